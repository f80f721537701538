//! How many round trips a write takes, with one client at a time.

use std::time::{Duration, Instant};

use super::{Bench, Store, calm, note};
use crate::wan::etcd::Etcd;
use crate::wan::{Error, Network, Result, Testbed};
use crate::wan::{cross_slot_transaction, ensure, median, milliseconds, probe};

const THREE_SITES: &str = include_str!("../../../topologies/three-sites.toml");
const FIVE_SITES: &str = include_str!("../../../topologies/five-sites.toml");
const SAMPLES: usize = 41;
const VALUE_BYTES: usize = 256;
const PLACES: [&str; 2] = ["at the root", "at the slowest other peer"];

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let mut testbed = bench.testbed("Three voters, 100 ms apart", THREE_SITES)?;
    let ratios = testbed.explained(|testbed| {
        in_round_trips(testbed, |testbed, name| testbed.call(name, time_puts).wait())
    })?;
    for ((place, ratio), limit) in PLACES.iter().zip(ratios).zip([1.1, 1.25]) {
        bench.judge(&format!("round trips of a put {place}"), ratio, limit);
    }
    drop(testbed);

    if let Some(binary) = &bench.options.etcd {
        let etcd = Etcd::start(bench.network("etcd likewise", THREE_SITES)?, binary)?;
        let (unit, leader) = (round_trip(&etcd.network)?, etcd.leader()?);
        let times = (0..3).map(|member| etcd.call(member, time_puts).wait());
        let [there, elsewhere] = ratios_of(times.collect::<Result<_>>()?, leader, unit);
        note("round trips of a put at the leader", there);
        note("round trips of a put at the slowest other member", elsewhere);
    }

    let mut testbed = bench.testbed("Five voters, 100 ms apart", FIVE_SITES)?;
    let ratios = testbed.explained(|testbed| in_round_trips(testbed, time_transactions))?;
    for (place, ratio) in PLACES.iter().zip(ratios) {
        bench.judge(&format!("round trips of a cross-slot transaction {place}"), ratio, 3.2);
    }
    let statuses = testbed.statuses()?;
    let spanning: u64 =
        statuses.iter().map(|it| it.counters.paxos_commits + it.counters.optimistic_commits).sum();
    note("share of them that no one peer could decide", spanning as f64 / (5 * SAMPLES) as f64);
    Ok(())
}

/// The median time of a request, at each of [`PLACES`].
fn in_round_trips(
    testbed: &mut Testbed,
    time: impl Fn(&Testbed, &str) -> Result<Duration>,
) -> Result<[f64; 2]> {
    let (unit, statuses) = (round_trip(&testbed.network)?, calm(testbed)?);
    let times = statuses.iter().map(|peer| time(testbed, &peer.name)).collect::<Result<_>>()?;
    let epoch = testbed.status(&statuses[0].name)?.epoch;
    ensure(epoch == statuses[0].epoch, || "the root changed during the measurement".to_owned())?;
    let root = statuses.iter().position(|peer| peer.root.as_ref() == Some(&peer.name));
    Ok(ratios_of(times, root.ok_or_else(|| Error::Check("there is no root".into()))?, unit))
}

fn ratios_of(mut times: Vec<Duration>, root: usize, unit: Duration) -> [f64; 2] {
    let at_root = times.remove(root);
    [at_root, times.into_iter().max().unwrap_or_default()].map(|time| time.div_duration_f64(unit))
}

fn round_trip(network: &Network) -> Result<Duration> {
    let found = probe::measure(network)?.iter().filter_map(|link| link.round_trip).collect();
    let time = median(found).ok_or_else(|| Error::Check("no link answers".to_owned()))?;
    note("measured round trip, ms", milliseconds(time));
    Ok(time)
}

async fn time_puts(store: impl Store) -> Result<Duration> {
    time(|| store.put_random(VALUE_BYTES)).await
}

fn time_transactions(testbed: &Testbed, name: &str) -> Result<Duration> {
    let task = testbed.call(name, async |client| {
        let commit = || async {
            let response = client.txn(&cross_slot_transaction()).await?;
            ensure(response.succeeded, || "a new key was not absent".to_owned())
        };
        time(commit).await
    });
    task.wait()
}

async fn time<F: Future<Output = Result<()>>>(request: impl Fn() -> F) -> Result<Duration> {
    let mut times = Vec::new();
    for _ in 0..SAMPLES {
        let began = Instant::now();
        request().await?;
        times.push(began.elapsed());
    }
    Ok(median(times).expect("there are samples"))
}
