//! The TOML in which topologies are written.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::{Families, Host, Nat, Protocol, Shape, Topology};
use crate::wan::scope::check_name;
use crate::wan::{Error, Result};

const HOSTS_MAX: usize = 64;
/// In `Topology::shapes`: the link within a site, unless the file gives one.
const PLAIN: usize = 0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    default: Option<Spanned<LinkEntry>>,
    #[serde(default)]
    link: Vec<Spanned<LinkEntry>>,
    #[serde(default)]
    host: Vec<HostEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    between: Option<Spanned<Vec<String>>>,
    #[serde(default)]
    absent: bool,
    round_trip_ms: Option<Spanned<f64>>,
    delay_ms: Option<Spanned<f64>>,
    jitter_ms: Option<Spanned<f64>>,
    loss_percent: Option<Spanned<f64>>,
    bandwidth_mbit: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HostEntry {
    name: Spanned<String>,
    site: Option<Spanned<String>>,
    nat: Option<Nat>,
    shares_nat_with: Option<Spanned<String>>,
    #[serde(default)]
    ip: Families,
    blocked: Option<Protocol>,
    #[serde(default)]
    arguments: Vec<String>,
}

/// A cause, and where in the text it lies.
struct Fault(Range<usize>, String);

fn fault<T, V>(at: &Spanned<V>, cause: impl Into<String>) -> Result<T, Fault> {
    Err(Fault(at.span(), cause.into()))
}

/// A `[[link]]`: its ends, and an index into the shapes unless it is absent.
struct Rule {
    ends: Spanned<Vec<String>>,
    shape: Option<usize>,
}

pub(super) fn parse(bytes: &[u8]) -> Result<Topology> {
    // A byte-order mark overrides this guess, which rests on the first character being ASCII.
    let guess = match bytes.iter().take(2).position(|&byte| byte == 0) {
        Some(0) => encoding_rs::UTF_16BE,
        Some(_) => encoding_rs::UTF_16LE,
        None => encoding_rs::UTF_8,
    };
    let (text, encoding, is_spoiled) = guess.decode(bytes);
    let outcome = match text.find(char::REPLACEMENT_CHARACTER).filter(|_| is_spoiled) {
        Some(at) => Err(Fault(at..at, format!("not valid {}; save it as UTF-8", encoding.name()))),
        None => toml::from_str(&text)
            .map_err(|error| Fault(error.span().unwrap_or_default(), error.message().to_owned()))
            .and_then(|file| build(file, text.replace("\r\n", "\n"))),
    };
    outcome.map_err(|Fault(span, cause)| {
        let line = 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Error::Input(format!("line {line}: {}", cause.replace(char::is_control, "?")))
    })
}

fn build(file: File, source: String) -> Result<Topology, Fault> {
    let (hosts, uplinks) = hosts(file.host)?;
    let mut shapes = vec![Shape::default()];
    let mut keep = |entry| {
        Ok(shape(entry)?.map(|shape| {
            shapes.push(shape);
            shapes.len() - 1
        }))
    };
    if let Some(ends) = file.default.as_ref().and_then(|entry| entry.get_ref().between.as_ref()) {
        return fault(ends, "`between` belongs in a [[link]], not in [default]");
    }
    let default = file.default.as_ref().map_or(Ok(None), &mut keep)?;
    let mut rules = Vec::new();
    for entry in &file.link {
        let Some(ends) = entry.get_ref().between.clone() else {
            return fault(entry, "missing field `between`");
        };
        check_ends(&ends, &hosts, &uplinks)?;
        rules.push(Rule { ends, shape: keep(entry)? });
    }
    let row = |&from: &usize| {
        uplinks.iter().map(|&to| link(&hosts[from], &hosts[to], &rules, default)).collect()
    };
    let links = uplinks.iter().map(row).collect::<Result<_, _>>()?;
    Ok(Topology { source, hosts, uplinks, shapes, links })
}

fn hosts(entries: Vec<HostEntry>) -> Result<(Vec<Host>, Vec<usize>), Fault> {
    let (mut hosts, mut uplinks) = (Vec::<Host>::new(), Vec::new());
    for entry in &entries {
        for name in [&entry.name].into_iter().chain(&entry.site) {
            check_name(name.get_ref()).or_else(|cause| fault(name, cause))?;
        }
        let name = entry.name.get_ref().clone();
        if hosts.len() == HOSTS_MAX {
            return fault(&entry.name, format!("a topology may have at most {HOSTS_MAX} hosts"));
        }
        if hosts.iter().any(|host| host.name == name) {
            return fault(&entry.name, format!("there is already a host {name:?}"));
        }
        if entries.iter().any(|other| other.site.as_ref().map(Spanned::get_ref) == Some(&name)) {
            return fault(&entry.name, format!("{name:?} names both a host and a site"));
        }
        let mut host = Host {
            name,
            site: entry.site.clone().map(Spanned::into_inner),
            uplink: uplinks.len(),
            nat: entry.nat.unwrap_or_default(),
            ip: entry.ip,
            blocked: entry.blocked,
            arguments: entry.arguments.clone(),
        };
        if let Some(other) = &entry.shares_nat_with {
            let is_it = |host: &&Host| host.name == *other.get_ref() && host.nat != Nat::None;
            let Some(owner) = hosts.iter().find(is_it) else {
                return fault(other, "`shares_nat_with` must name an earlier host behind NAT");
            };
            if entry.nat.is_some() || entry.site.is_some() {
                return fault(other, "a host that shares a NAT takes `nat` and `site` from it");
            }
            (host.uplink, host.nat, host.site) = (owner.uplink, owner.nat, owner.site.clone());
        } else {
            uplinks.push(hosts.len());
        }
        if host.nat != Nat::None && host.ip != Families::V4 {
            return fault(&entry.name, "a host behind NAT has only IPv4");
        }
        hosts.push(host);
    }
    if hosts.is_empty() {
        return Err(Fault(0..0, "a topology needs at least one [[host]]".to_owned()));
    }
    Ok((hosts, uplinks))
}

fn shape(spanned: &Spanned<LinkEntry>) -> Result<Option<Shape>, Fault> {
    let entry = spanned.get_ref();
    let number = |value: &Option<Spanned<f64>>, name, range: RangeInclusive<f64>| match value {
        Some(value) if entry.absent => fault(value, format!("an absent link has no `{name}`")),
        Some(value) if !range.contains(value.get_ref()) => {
            fault(value, format!("`{name}` must be from {} to {}", range.start(), range.end()))
        }
        _ => Ok(value.as_ref().map(|value| *value.get_ref())),
    };
    if let (Some(_), Some(second)) = (&entry.round_trip_ms, &entry.delay_ms) {
        return fault(second, "give `round_trip_ms` or `delay_ms`, not both");
    }
    let round_trip = number(&entry.round_trip_ms, "round_trip_ms", 0.0..=10_000.0)?;
    let delay = number(&entry.delay_ms, "delay_ms", 0.0..=5_000.0)?;
    let delay = delay.or(round_trip.map(|both_ways| both_ways / 2.0)).unwrap_or_default();
    let jitter = number(&entry.jitter_ms, "jitter_ms", 0.0..=delay)?.unwrap_or_default();
    let loss = number(&entry.loss_percent, "loss_percent", 0.0..=50.0)?.unwrap_or_default();
    let bandwidth = number(&entry.bandwidth_mbit, "bandwidth_mbit", 0.1..=10_000.0)?;
    Ok((!entry.absent).then(|| Shape {
        delay: Duration::from_secs_f64(delay.abs() / 1e3),
        jitter: Duration::from_secs_f64(jitter.abs() / 1e3),
        loss: loss / 100.0,
        bits_per_second: bandwidth.map(|megabits| megabits * 1e6),
    }))
}

fn check_ends(ends: &Spanned<Vec<String>>, hosts: &[Host], uplinks: &[usize]) -> Result<(), Fault> {
    let [first, second] = &ends.get_ref()[..] else {
        return fault(ends, "`between` takes two names, of hosts or sites");
    };
    for end in [first, second] {
        match hosts.iter().position(|host| host.name == *end) {
            Some(_) if first == second => return fault(ends, "a host has no link to itself"),
            Some(host) if !uplinks.contains(&host) => {
                return fault(ends, format!("{end:?} has the links of the NAT that it shares"));
            }
            None if hosts.iter().all(|host| host.site.as_ref() != Some(end)) => {
                return fault(ends, format!("there is no host or site {end:?}"));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Of the rules that join two hosts, the one that names more of them counts.
fn link(
    a: &Host,
    b: &Host,
    rules: &[Rule],
    default: Option<usize>,
) -> Result<Option<usize>, Fault> {
    if a.name == b.name {
        return Ok(None);
    }
    let fit = |host: &Host, end: &String| {
        (host.name == *end).then_some(1).or((host.site.as_ref() == Some(end)).then_some(0))
    };
    let fitting = rules.iter().filter_map(|rule| {
        let both = |first: usize| {
            Some(fit(a, &rule.ends.get_ref()[first])? + fit(b, &rule.ends.get_ref()[1 - first])?)
        };
        Some((both(0).max(both(1))?, rule))
    });
    let mut fitting: Vec<(u8, &Rule)> = fitting.collect();
    fitting.sort_by_key(|&(fit, _)| fit);
    match fitting[..] {
        [.., (earlier, _), (later, rule)] if earlier == later => {
            fault(&rule.ends, format!("an earlier link also joins {} and {}", a.name, b.name))
        }
        [.., (_, rule)] => Ok(rule.shape),
        [] if a.site.is_some() && a.site == b.site => Ok(Some(PLAIN)),
        [] => Ok(default),
    }
}
