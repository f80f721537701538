//! Whether bad links, which break nothing, cause elections or move the tree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pulsetree::{Client, Status};

use super::{Bench, Store, calm, note, put_many, uniform};
use crate::wan::{Error, POLL_INTERVAL, Result, Task, Testbed, ensure, until};

const JOINER: &str = "joiner";
const SLOW_JOINER: &str = "
link = [{ between = ['joiner', 'old'], round_trip_ms = 40, bandwidth_mbit = 10 }]
host = [
    { name = 'p0', site = 'old', arguments = ['--zone=p0'] },
    { name = 'p1', site = 'old', arguments = ['--zone=p1'] },
    { name = 'p2', site = 'old', arguments = ['--zone=p2'] },
    { name = 'joiner' },
]";
/// What the cluster holds when the joiner comes: 30 MB.
const VALUES: usize = 3000;
const VALUE_BYTES: usize = 10_000;
const COPY_TIME_MAX: Duration = Duration::from_secs(300);
const PUT_GAP: Duration = Duration::from_millis(50);

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let length = Duration::from_secs(bench.options.seconds.into());
    for (title, link) in [
        (
            "Five voters, 100 ms apart, with 2% loss and 10 ms of jitter each way",
            "round_trip_ms = 100, jitter_ms = 10, loss_percent = 2",
        ),
        ("Five voters, 600 ms apart", "round_trip_ms = 600"),
    ] {
        bench.testbed(title, &uniform(5, link))?.explained(|testbed| {
            // A tree that never stands still is counted below.
            let before = calm(testbed).or_else(|_| testbed.statuses())?;
            let end = Instant::now() + length;
            watch(bench, testbed, &before, |_| Ok(Instant::now() >= end))
        })?;
    }
    let network = bench.network("A fourth peer joins over 10 Mbit/s", SLOW_JOINER)?;
    Testbed::empty(network, bench.binary)?.explained(|testbed| slot_copy(bench, testbed))
}

fn slot_copy(bench: &mut Bench, testbed: &mut Testbed) -> Result<()> {
    ["p0", "p1", "p2"].iter().try_for_each(|name| testbed.join(name))?;
    testbed.await_steady()?;
    let fill = |_| testbed.call("p0", |client| put_many(client, VALUES / 20, VALUE_BYTES));
    (0..20).map(fill).collect::<Vec<_>>().into_iter().try_for_each(Task::wait)?;
    let (before, began) = (calm(testbed)?, Instant::now());
    testbed.start(JOINER)?;
    until("the joiner answers", || testbed.status(JOINER))?;
    watch(bench, testbed, &before, |statuses| {
        ensure(began.elapsed() < COPY_TIME_MAX, || "the copy does not end".to_owned())?;
        Ok(statuses.iter().all(|peer| peer.primary && !peer.rebalancing && peer.peers.len() == 4))
    })?;
    let (received, seconds) = (testbed.network.traffic()?[JOINER].received, began.elapsed());
    note("seconds that the join took", seconds.as_secs_f64());
    note("Mbit/s that the joiner received", received as f64 * 8e-6 / seconds.as_secs_f64());
    Ok(())
}

/// Counts what changes until `is_over`, with a client at each peer of `before`.
fn watch(
    bench: &mut Bench,
    testbed: &mut Testbed,
    before: &[Status],
    is_over: impl Fn(&[Status]) -> Result<bool>,
) -> Result<()> {
    let watching = Arc::new(());
    let start = |peer: &Status| testbed.call(&peer.name, |client| trickle(client, &watching));
    let clients: Vec<_> = before.iter().map(start).collect();
    let epoch = |statuses: &[Status]| statuses.iter().map(|peer| peer.epoch).max().unwrap_or(0);
    let place = |peer: &Status| (peer.name.clone(), peer.parent.clone());
    let (mut parents, mut moves) = (BTreeMap::from_iter(before.iter().map(place)), 0);
    let after = loop {
        testbed.check_running()?;
        let statuses = testbed.statuses()?;
        for (name, parent) in statuses.iter().map(place) {
            // A joiner's first parent is no change.
            if parent.is_some() || parents.contains_key(&name) {
                moves += u32::from(
                    parents.insert(name, parent.clone()).is_some_and(|old| old != parent),
                );
            }
        }
        if is_over(&statuses)? {
            break statuses;
        }
        std::thread::sleep(POLL_INTERVAL);
    };
    drop(watching);
    let outcomes: Vec<_> = clients.into_iter().flat_map(Task::wait).collect();
    let done = outcomes.iter().filter(|outcome| outcome.is_ok()).count();
    ensure(done > 0, || "no put committed".to_owned())?;
    bench.judge("elections", (epoch(&after) - epoch(before)) as f64, 0.0);
    bench.judge("changes of a peer's parent", moves.into(), 0.0);
    println!("         {done} of {} puts committed", outcomes.len());
    Ok(())
}

/// Puts for as long as `watching` lives.
fn trickle(
    client: Client,
    watching: &Arc<()>,
) -> impl Future<Output = Vec<Result<(), Error>>> + use<> {
    let watching = Arc::downgrade(watching);
    async move {
        let mut outcomes = Vec::new();
        while watching.strong_count() > 0 {
            outcomes.push(client.put_random(256).await);
            tokio::time::sleep(PUT_GAP).await;
        }
        outcomes
    }
}
