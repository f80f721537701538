//! How many round trips each kind of request takes, with one client at each peer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::requests::{KEYS, Kind, PREFIX, Requests, WATCHED, WRITE_INTERVAL};
use super::{Bench, calm, note};
use crate::wan::etcd::Etcd;
use crate::wan::{Error, Network, Result, Task};
use crate::wan::{ensure, median, milliseconds, probe};

const THREE_SITES: &str = include_str!("../../../topologies/three-sites.toml");
const FIVE_SITES: &str = include_str!("../../../topologies/five-sites.toml");
const EVENT_TIMEOUT: Duration = Duration::from_secs(10);
const SAMPLES: usize = 21;

/// Each kind, with the round trips that it may take away from the root.
const ON_THREE: &[(Kind, f64)] = &[(Kind::Get, 1.1), (Kind::Put, 1.25)];
const ON_FIVE: &[(Kind, f64)] = &[
    (Kind::Get, 1.1),
    (Kind::Range, 1.2),
    (Kind::Put, 1.6),
    (Kind::GuardedPut, 1.6),
    (Kind::Transaction, 2.1),
];

enum Work {
    Fill,
    Time(Kind),
    /// Puts other keys at a steady rate, until this is set.
    Write(Arc<AtomicBool>),
    Watch(Sender<Instant>),
    PutWatched,
}

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    for (title, toml, kinds) in [
        ("Three voters, 100 ms apart", THREE_SITES, ON_THREE),
        ("Five voters, 100 ms apart", FIVE_SITES, ON_FIVE),
    ] {
        let mut testbed = bench.testbed(title, toml)?;
        let ours = testbed.explained(|testbed| {
            let (unit, statuses) = (round_trip(&testbed.network)?, calm(testbed)?);
            let root = statuses.iter().position(|peer| peer.root.as_ref() == Some(&peer.name));
            let root = root.ok_or_else(|| Error::Check("there is no root".into()))?;
            let start = |peer: usize, work| {
                testbed.call(&statuses[peer].name, |client| carry_out(client, work))
            };
            let rows = measure(start, statuses.len(), root, unit, kinds)?;
            let epoch = testbed.status(&statuses[0].name)?.epoch;
            ensure(epoch == statuses[0].epoch, || {
                "the root changed during the measurement".to_owned()
            })
            .map(|()| rows)
        })?;
        drop(testbed);
        for Row { name, at_root, elsewhere, limit } in ours {
            note(&format!("round trips of {name}, at the root"), at_root);
            let what = format!("round trips of {name}, at the slowest other peer");
            match limit {
                Some(limit) => bench.judge(&what, elsewhere, limit),
                None => note(&what, elsewhere),
            }
        }
        if let Some(binary) = &bench.options.etcd {
            let etcd = Etcd::start(bench.network("etcd likewise", toml)?, binary)?;
            let (unit, size) = (round_trip(&etcd.network)?, etcd.network.topology.names().count());
            let start = |member, work| etcd.call(member, |gateway| carry_out(gateway, work));
            for Row { name, at_root, elsewhere, .. } in
                measure(start, size, etcd.leader()?, unit, kinds)?
            {
                note(&format!("round trips of {name}, at the leader"), at_root);
                note(&format!("round trips of {name}, at the slowest other member"), elsewhere);
            }
        }
    }
    Ok(())
}

/// Median times, in round trips.
struct Row {
    name: String,
    at_root: f64,
    elsewhere: f64,
    limit: Option<f64>,
}

/// `start` begins some work at one peer.
fn measure(
    start: impl Fn(usize, Work) -> Task<Result<Duration>>,
    peers: usize,
    root: usize,
    unit: Duration,
    kinds: &[(Kind, f64)],
) -> Result<Vec<Row>> {
    start(root, Work::Fill).wait()?;
    let mut rows = Vec::new();
    for is_busy in [false, true] {
        let stop = Arc::new(AtomicBool::new(!is_busy));
        let writer = start(root, Work::Write(stop.clone()));
        for &(kind, limit) in kinds {
            // A quiet cluster has no other writes, so those are timed at one peer after another.
            let tasks = (0..peers).map(|peer| start(peer, Work::Time(kind)));
            let times: Result<Vec<_>> = match is_busy || matches!(kind, Kind::Get | Kind::Range) {
                true => Vec::from_iter(tasks).into_iter().map(Task::wait).collect(),
                false => tasks.map(Task::wait).collect(),
            };
            let mut times = times.inspect_err(|_| stop.store(true, Ordering::Relaxed))?;
            let [at_root, elsewhere] =
                [times.remove(root), times.into_iter().max().unwrap_or_default()]
                    .map(|it| it.div_duration_f64(unit));
            let name = format!("a {}{}", kind.name(), if is_busy { " among writes" } else { "" });
            rows.push(Row { name, at_root, elsewhere, limit: Some(limit) });
        }
        stop.store(true, Ordering::Relaxed);
        writer.wait()?;
    }
    let [putter, watcher] = [1, 2].map(|step| (root + step) % peers);
    let [at_root, elsewhere] = [root, putter]
        .map(|peer| time_events(&start, peer, watcher).map(|it| it.div_duration_f64(unit)));
    rows.push(Row {
        name: "a put until its event at another site".to_owned(),
        at_root: at_root?,
        elsewhere: elsewhere?,
        limit: None,
    });
    Ok(rows)
}

fn time_events(
    start: impl Fn(usize, Work) -> Task<Result<Duration>>,
    putter: usize,
    watcher: usize,
) -> Result<Duration> {
    let (sender, events) = channel();
    let watch = start(watcher, Work::Watch(sender));
    let next = || {
        events
            .recv_timeout(EVENT_TIMEOUT)
            .map_err(|_| Error::Check("an event has not come".to_owned()))
    };
    next()?;
    let sample = |_| {
        let began = Instant::now();
        start(putter, Work::PutWatched).wait()?;
        Ok(next()? - began)
    };
    let times = (0..SAMPLES).map(sample).collect::<Result<_>>()?;
    drop(events);
    start(putter, Work::PutWatched).wait()?;
    watch.wait().map(|_| median(times).unwrap_or_default())
}

/// Returns the median time of a request, if the work is to time one.
async fn carry_out(store: impl Requests, work: Work) -> Result<Duration> {
    let (mut times, mut puts) = (Vec::new(), JoinSet::new());
    let mut put = |key: String| {
        let store = store.clone();
        puts.spawn(async move { store.set(&key, b"1").await });
    };
    match work {
        Work::Fill => (0..KEYS).map(|number| format!("{PREFIX}{number}")).for_each(put),
        Work::Write(stop) => {
            while !stop.load(Ordering::Relaxed) {
                put(format!("other{}", fastrand::u32(..)));
                tokio::time::sleep(WRITE_INTERVAL).await;
            }
        }
        Work::Watch(times) => store.report_events(times).await?,
        Work::PutWatched => put(format!("{WATCHED}{}", fastrand::u32(..))),
        Work::Time(kind) => {
            for _ in 0..SAMPLES {
                let began = Instant::now();
                store.perform(kind).await?;
                times.push(began.elapsed());
            }
        }
    }
    puts.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(median(times).unwrap_or_default())
}

fn round_trip(network: &Network) -> Result<Duration> {
    let found = probe::measure(network)?.iter().filter_map(|link| link.round_trip).collect();
    let time = median(found).ok_or_else(|| Error::Check("no link answers".to_owned()))?;
    note("measured round trip, ms", milliseconds(time));
    Ok(time)
}
