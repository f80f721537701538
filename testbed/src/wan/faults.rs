//! Random transactions at real peers under a schedule of faults, and the check of their history.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pulsetree::{Client, Consistency, Range};
use pulsetree_base::Time;
use pulsetree_storage::model::Record;
use rustix::process::Signal;

use super::topology::Nat;
use super::{Error, Result, Testbed, Topology, ensure, json, until};
use crate::history::{self, Kind, Operation, Verdict};
use crate::sim::Workload;

pub(super) const KEYS: usize = 12;
pub(super) const CLIENTS_PER_PEER: usize = 3;
/// Bounds the history, which takes the checker quadratic time.
const PAUSE_MILLISECONDS: std::ops::Range<u64> = 20..120;
const FAULT_MILLISECONDS: std::ops::Range<u64> = 1500..5000;
const CALM_MILLISECONDS: std::ops::Range<u64> = 1500..3500;

#[derive(Clone, Debug, PartialEq)]
enum Fault {
    Partition(Vec<String>),
    /// These hosts hear the rest, but are not heard.
    OneWayCut(Vec<String>),
    Kill(Vec<String>),
    Freeze(String),
    NewAddress(String),
}

#[derive(Debug, PartialEq)]
struct Step {
    /// Before the fault.
    calm: Duration,
    fault: Fault,
    length: Duration,
}

/// Goes through the kinds of fault in rounds, each in a new order, until `length` is filled.
fn schedule(topology: &Topology, seed: u64, length: Duration) -> Vec<Step> {
    let (mut rng, mut steps, mut kinds) = (fastrand::Rng::with_seed(seed), Vec::new(), Vec::new());
    let mut left = length;
    while !left.is_zero() {
        if kinds.is_empty() {
            kinds = (if topology.uplinks.len() > 1 { 0..5 } else { 2..5 }).collect();
            rng.shuffle(&mut kinds);
        }
        let mut uplinks: Vec<_> = (0..topology.uplinks.len()).collect();
        rng.shuffle(&mut uplinks);
        uplinks.truncate(rng.usize(1..uplinks.len().max(2)));
        let side = topology.hosts.iter().filter(|host| uplinks.contains(&host.uplink));
        let side: Vec<_> = side.map(|host| host.name.clone()).collect();
        // Nobody could find the only open host at a new address.
        let is_open = |nat| matches!(nat, Nat::None | Nat::Forwarded);
        let open = topology.heads().filter(|head| is_open(head.nat)).count();
        let movable = topology.heads().filter(|head| open > 1 || !is_open(head.nat));
        let fault = match (kinds.pop(), rng.choice(movable.collect::<Vec<_>>())) {
            (Some(0), _) => Fault::Partition(side),
            (Some(1), _) => Fault::OneWayCut(side),
            (Some(2), _) => Fault::Kill(side),
            (Some(3), Some(host)) => Fault::NewAddress(host.name.clone()),
            _ => Fault::Freeze(side[0].clone()),
        };
        let [calm, length] = [CALM_MILLISECONDS, FAULT_MILLISECONDS]
            .map(|span| Duration::from_millis(rng.u64(span)));
        left = left.saturating_sub(calm + length);
        steps.push(Step { calm, fault, length });
    }
    steps
}

impl Step {
    fn inflict(&self, testbed: &mut Testbed) -> Result<()> {
        let all = testbed.names();
        let split = |side: &Vec<String>| -> (Vec<_>, Vec<_>) {
            all.iter().map(String::as_str).partition(|name| side.iter().any(|ours| ours == name))
        };
        match &self.fault {
            Fault::Partition(side) => testbed.network.partition(&split(side).0)?,
            Fault::OneWayCut(side) => testbed.network.cut(&split(side).0, &split(side).1)?,
            Fault::Kill(names) => {
                for name in names.iter() {
                    testbed.kill(name);
                }
            }
            Fault::Freeze(name) => testbed.signal(name, Signal::STOP)?,
            Fault::NewAddress(name) => testbed.network.change_address(name)?,
        }
        std::thread::sleep(self.length);
        match &self.fault {
            Fault::Partition(_) | Fault::OneWayCut(_) => testbed.network.heal(),
            Fault::Kill(names) => names.iter().try_for_each(|name| testbed.start(name)),
            Fault::Freeze(name) => testbed.signal(name, Signal::CONT),
            Fault::NewAddress(_) => Ok(()),
        }
    }
}

/// Fails on an anomaly, on a peer that ends or never comes back, or on fewer than `writes_min`
/// acknowledged writes.
pub(super) fn run(
    testbed: &mut Testbed,
    seed: u64,
    length: Duration,
    writes_min: usize,
) -> Result<()> {
    let steps = schedule(&testbed.network.topology, seed, length);
    let (names, start) = (testbed.names(), Instant::now());
    let end = start + steps.iter().map(|step| step.calm + step.length).sum::<Duration>();
    let workload = Arc::new(Mutex::new(Workload::new(seed, KEYS)));
    let places = names.iter().flat_map(|name| [name; CLIENTS_PER_PEER]);
    let clients: Vec<_> = places
        .map(|name| {
            testbed.call(name, |client| {
                transact(client, workload.clone(), start, move |_| Instant::now() < end)
            })
        })
        .collect();
    for step in &steps {
        std::thread::sleep(step.calm);
        let (at, length) = (start.elapsed().as_secs_f64(), step.length.as_secs_f64());
        println!("{at:>6.1} s  {:?} for {length:.1} s", step.fault);
        testbed.check_running()?;
        step.inflict(testbed)?;
    }
    let mut history = Vec::new();
    for client in clients {
        history.extend(client.wait()?);
    }
    // A peer's writes keep their order, so after these no earlier one can take effect.
    for name in &names {
        until(&format!("{name} commits again"), || {
            testbed.check_running()?;
            Ok(testbed.call(name, async |client| client.put("~last", "").await).wait()?)
        })?;
    }
    testbed.await_steady()?;
    let last = until("the data is read", || Ok(testbed.call(&names[0], read_all).wait()?))?;
    let writes = check(&history, &last)?;
    ensure(writes >= writes_min, || format!("only {writes} writes committed, not {writes_min}"))
}

/// Returns how many writes were acknowledged.
pub(super) fn check(history: &[Operation], last: &[Record]) -> Result<usize> {
    history::check(history, last).map_err(|anomaly| Error::Check(anomaly.to_string()))?;

    let count = |is_it: fn(&Operation) -> bool| history.iter().filter(|one| is_it(one)).count();
    let writes =
        count(|one| matches!((&one.kind, &one.verdict), (Kind::Write(_), Verdict::Done(_))));
    println!(
        "{} requests are strictly serializable: {writes} writes and {} reads done, \
         {} failed on the data, {} not done, {} unknown",
        history.len(),
        count(|one| matches!(one.verdict, Verdict::Done(_))) - writes,
        count(|one| matches!(one.verdict, Verdict::Failed(_))),
        count(|one| matches!(one.verdict, Verdict::NotDone)),
        count(|one| matches!(one.verdict, Verdict::Unknown)),
    );
    Ok(writes)
}

/// Goes on for as long as `goes_on` holds. Times count from `start`.
pub(super) async fn transact(
    client: Client,
    workload: Arc<Mutex<Workload>>,
    start: Instant,
    goes_on: impl Fn(&[Operation]) -> bool,
) -> Result<Vec<Operation>, pulsetree::Error> {
    let (local, mut history) = (client.with_consistency(Consistency::Local), Vec::new());
    let workload = || workload.lock().expect("no panic holds the lock");
    while goes_on(&history) {
        let (txn, kind) = workload().generate();
        let asked = if matches!(kind, Kind::LocalRead) { &local } else { &client };
        let began = Time::ZERO + start.elapsed();
        let verdict = json::verdict(asked.txn(&json::request(&txn)).await)?;
        let ended = Time::ZERO + start.elapsed();
        if let Verdict::Done(reply) = &verdict {
            let mut workload = workload();
            workload.revision = workload.revision.max(reply.revision);
        }
        history.push(Operation { txn, kind, began, ended, verdict });
        tokio::time::sleep(Duration::from_millis(fastrand::u64(PAUSE_MILLISECONDS))).await;
    }
    Ok(history)
}

pub(super) async fn read_all(client: Client) -> Result<Vec<Record>, pulsetree::Error> {
    let (mut next, mut records) = (Some(Range::prefix("")), Vec::new());
    while let Some(range) = next {
        let page = client.range(&range).await?;
        next = range.next(&page);
        records.extend(page.items.into_iter().map(json::record));
    }
    Ok(records)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_a_schedule_with_every_kind_of_fault() {
        let topology = Topology::parse(include_str!("../../topologies/homes.toml")).unwrap();
        let of = |seed| schedule(&topology, seed, Duration::from_secs(40));
        assert_eq!(of(1), of(1));
        assert_ne!(of(1), of(2));
        let kinds: std::collections::HashSet<_> =
            of(1).iter().map(|step| std::mem::discriminant(&step.fault)).collect();
        assert_eq!(kinds.len(), 5);
    }
}
