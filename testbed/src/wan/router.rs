//! The namespace that all uplinks meet in. It shapes the links, and cuts them.

use std::collections::BTreeSet;
use std::fmt;

use super::layout::{self, interface};
use super::namespace::Namespace;
use super::relay::{self, Relay};
use super::scope::Scope;
use super::topology::{Family, Shape, Topology};
use super::{Error, Result};

/// More than a virtual link carries. netem keeps packets in order only if it has a rate.
const UNLIMITED_BITS_PER_SECOND: f64 = 100e9;
const RELAY_TABLE: u8 = 100;

/// What gives the links their delay, jitter, loss and bandwidth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Shaper {
    Netem,
    Relay,
}

pub(super) enum Shaping {
    Needless,
    Netem,
    Relay { _running: Relay },
}

impl fmt::Display for Shaping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Needless => "links need no shaping",
            Self::Netem => "links are shaped by tc netem",
            Self::Relay { .. } => "links are shaped by the user-space relay",
        })
    }
}

pub(super) struct Router(Namespace);

impl Router {
    pub const PART: &str = "router";

    pub fn of(scope: &Scope) -> Self {
        Self(scope.namespace(Self::PART))
    }

    /// Once the uplinks exist. Without a `shaper` it takes netem if the kernel has it.
    pub fn start(&self, topology: &Topology, shaper: Option<Shaper>) -> Result<Shaping> {
        let count = topology.uplinks.len();
        let pairs = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
        let absent = pairs.filter(|&(from, to)| from != to && topology.links[from][to].is_none());
        // As on the internet, nothing tells a sender that its packet had nowhere to go.
        self.0.nft(&format!(
            "table inet links {{
                chain absent {{ type filter hook prerouting priority 0; }}
                chain cuts {{ type filter hook prerouting priority 1; }}
                chain classes {{ type filter hook forward priority 0; }}
                chain silence {{
                    type filter hook output priority 0
                    icmp type destination-unreachable drop
                    icmpv6 type destination-unreachable drop
                }}
            }}\n{}",
            drops("absent", topology, absent, "")
        ))?;
        if topology.directed_links().all(|(.., shape)| topology.shapes[shape].is_plain()) {
            return Ok(Shaping::Needless);
        }
        match shaper {
            Some(Shaper::Netem) => self.start_netem(topology),
            None if self.has_netem() => self.start_netem(topology),
            Some(Shaper::Relay) | None => self.start_relay(topology),
        }
    }

    fn has_netem(&self) -> bool {
        let script = "qdisc add dev lo root netem\nqdisc delete dev lo root";
        self.0.run(&["tc", "-batch", "-"], script).is_ok()
    }

    /// Towards each uplink, a class with its own netem for each link that ends there.
    fn start_netem(&self, topology: &Topology) -> Result<Shaping> {
        let (mut tc, mut nft, mut classes) = (String::new(), String::new(), BTreeSet::new());
        for device in (0..topology.uplinks.len()).map(interface) {
            tc += &format!("qdisc add dev {device} root handle 1: htb\n");
        }
        for (from, to, shape) in topology.directed_links() {
            let (source, device, class) = (interface(from), interface(to), shape + 1);
            if classes.insert((to, shape)) {
                tc += &format!(
                    "class add dev {device} parent 1: classid 1:{class:x} htb rate 100gbit \
                     burst 16mb cburst 16mb quantum 1514\n\
                     qdisc add dev {device} parent 1:{class:x} {}\n",
                    netem(&topology.shapes[shape])
                );
            }
            nft += &format!(
                "add rule inet links classes iifname {source} oifname {device} \
                 meta priority set \"1:{class:x}\"\n"
            );
        }
        self.0.run(&["tc", "-batch", "-"], &tc)?;
        self.0.nft(&nft).map(|()| Shaping::Netem)
    }

    fn start_relay(&self, topology: &Topology) -> Result<Shaping> {
        let relay = Relay::start(&self.0, topology)?;
        self.0.ip(&format!("link set dev {} txqueuelen 10000 up", relay::DEVICE))?;
        let mut script = format!("route add default dev {} table {RELAY_TABLE}\n", relay::DEVICE);
        for device in (0..topology.uplinks.len()).map(interface) {
            script += &format!("rule add iif {device} lookup {RELAY_TABLE}\n");
        }
        for family in ["-4", "-6"] {
            self.0.run(&["ip", family, "-batch", "-"], &script)?;
        }
        Ok(Shaping::Relay { _running: relay })
    }

    /// Drops every packet from the hosts `from` to the hosts `to`, but none that goes back.
    pub fn cut(&self, topology: &Topology, from: &[&str], to: &[&str]) -> Result<()> {
        self.0.nft(&drops("cuts", topology, crossings(topology, from, to)?, ""))
    }

    /// The same, for only the packets of over `bytes_max`, their IP headers included.
    pub fn drop_large(
        &self,
        topology: &Topology,
        from: &[&str],
        to: &[&str],
        bytes_max: u16,
    ) -> Result<()> {
        let large = format!("meta length > {bytes_max}");
        self.0.nft(&drops("cuts", topology, crossings(topology, from, to)?, &large))
    }

    /// Cuts the hosts of `side` off from the rest, both ways.
    pub fn partition(&self, topology: &Topology, side: &[&str]) -> Result<()> {
        let rest: Vec<_> = topology.names().filter(|name| !side.contains(name)).collect();
        let both_ways = [crossings(topology, side, &rest)?, crossings(topology, &rest, side)?];
        self.0.nft(&drops("cuts", topology, both_ways.concat(), ""))
    }

    pub fn heal(&self) -> Result<()> {
        self.0.nft("flush chain inet links cuts")
    }

    /// Each as `FROM>TO`.
    pub fn cuts(&self) -> Result<BTreeSet<String>> {
        let rules = self.0.run(&["nft", "list", "chain", "inet", "links", "cuts"], "")?;
        let comments = rules.lines().filter_map(|rule| rule.split_once(" comment "));
        Ok(comments.map(|(_, comment)| comment.trim_matches('"').to_owned()).collect())
    }
}

fn crossings(topology: &Topology, from: &[&str], to: &[&str]) -> Result<Vec<(usize, usize)>> {
    let uplink = |name| topology.index(name).map(|host| topology.hosts[host].uplink);
    let mut pairs = Vec::new();
    for (a, b) in from.iter().flat_map(|a| to.iter().map(move |b| (a, b))) {
        if uplink(a)? == uplink(b)? {
            return Err(Error::Input(format!("{a} and {b} share an uplink, and cannot be parted")));
        }
        pairs.push((uplink(a)?, uplink(b)?));
    }
    if pairs.is_empty() {
        return Err(Error::Input("a cut needs hosts on both sides".to_owned()));
    }
    Ok(pairs)
}

/// `only` is a further match in the words of nftables, or empty.
fn drops(
    chain: &str,
    topology: &Topology,
    pairs: impl IntoIterator<Item = (usize, usize)>,
    only: &str,
) -> String {
    let mut script = String::new();
    for (from, to) in pairs {
        let [sender, receiver] = [from, to].map(|end| &topology.hosts[topology.uplinks[end]].name);
        for (family, word) in [(Family::V4, "ip"), (Family::V6, "ip6")] {
            script += &format!(
                "add rule inet links {chain} iifname {} {word} daddr {} {only} drop \
                 comment \"{sender}>{receiver}\"\n",
                interface(from),
                layout::prefixed(layout::public(family, to, 0)),
            );
        }
    }
    script
}

fn netem(shape: &Shape) -> String {
    format!(
        "netem limit {} delay {}us {}us loss {:.4}% rate {:.0}bit",
        shape.packets_max(),
        shape.delay.as_micros(),
        shape.jitter.as_micros(),
        shape.loss * 100.0,
        shape.bits_per_second.unwrap_or(UNLIMITED_BITS_PER_SECOND),
    )
}
