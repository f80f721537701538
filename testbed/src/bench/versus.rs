//! The figures that have targets, each as a ratio to etcd's in the same run.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use pulsetree::etcd_proto::KeyValue;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::fleet::{Fleet, Store};
use super::load::{self, Load, Work};
use super::{Bench, BenchError, Part, Result, events, median, plot};
use crate::real::grpc::Channel;

pub(super) const PARTS: [Part; 11] = [
    Part::Puts,
    Part::Reads,
    Part::Swaps,
    Part::Pages,
    Part::LongRange,
    Part::Prefixes,
    Part::Updates,
    Part::Events,
    Part::Single,
    Part::Tail,
    Part::Failover,
];
const PUT_KEYS: u32 = 1_000_000;
const READ_KEYS: u32 = 100_000;
/// The number and the size of values that stand for the objects of Kubernetes.
const OBJECTS: u32 = 20_000;
const OBJECT_BYTES: usize = 4096;
const SHORT_RANGE_KEYS: u32 = 50_000;
const LONG_RANGE_KEYS: u32 = 500_000;
const LONG_PAGE_GROWTH_MAX: f64 = 2.0;
const SMALL_BYTES: usize = 16;
const LISTERS: usize = 4;
const FEW_CLIENTS: usize = 64;
/// After the kill, a new put is begun this often, since one that was sent to the dead leader may hang.
const PROBE_INTERVAL: Duration = Duration::from_millis(2);
const PROBES_MAX: usize = 10_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Figure {
    Puts,
    Reads,
    Swaps,
    Pages,
    PagesOnFive,
    ShortPage,
    LongPage,
    Prefixes,
    Updates,
    Events,
    Single,
    Tail,
    Failover,
    Memory,
}

impl Figure {
    /// Its name, and the ratios that it must reach and that it aims at. Above 1, more is better.
    fn target(self) -> (&'static str, f64, f64) {
        match self {
            Self::Puts => ("puts a second", 2.5, 4.0),
            Self::Reads => ("linearizable reads a second", 2.0, 2.7),
            Self::Swaps => ("swaps a second", 2.0, 3.0),
            Self::Pages => ("pages a second, 3 peers", 1.5, 3.0),
            Self::PagesOnFive => ("pages a second, 5 peers", 1.5, 3.0),
            Self::ShortPage => ("page of 50,000 keys, ms", 1.0, 0.5),
            Self::LongPage => ("page of 500,000 keys, ms", 1.0, 0.5),
            Self::Prefixes => ("prefix reads a second", 1.5, 2.5),
            Self::Updates => ("guarded updates a second", 2.5, 4.0),
            Self::Events => ("from put to event, ms", 1.0, 0.5),
            Self::Single => ("one client's median put, ms", 0.8, 0.5),
            Self::Tail => ("p99 at etcd's peak rate, ms", 0.5, 0.25),
            Self::Failover => ("kill to next commit, ms", 0.25, 0.1),
            Self::Memory => ("peak memory under puts, MB", 1.0, 0.5),
        }
    }
}

pub(super) async fn run(bench: &mut Bench<'_>, parts: &[Part]) -> Result<()> {
    let mut found: BTreeMap<Figure, [Vec<f64>; 2]> = BTreeMap::new();
    for part in PARTS.into_iter().filter(|part| parts.contains(part)) {
        for _ in 0..bench.options.repeats {
            let mut peak = None;
            for store in bench.stores() {
                for (figure, value) in measure(bench, store, part, &mut peak).await? {
                    let side = usize::from(matches!(store, Store::Etcd(_)));
                    found.entry(figure).or_default()[side].push(value);
                }
            }
        }
    }
    if let Some(([short, _], [long, _])) =
        found.get(&Figure::ShortPage).zip(found.get(&Figure::LongPage))
    {
        let growth = median(long.iter().zip(short).map(|(long, short)| long / short).collect());
        let verdict = bench.verdict(growth <= LONG_PAGE_GROWTH_MAX);
        println!(
            "a page of ten times the keys takes {growth:.2} times as long; must {LONG_PAGE_GROWTH_MAX}: {verdict}"
        );
    }
    if bench.options.etcd.is_none() || found.is_empty() {
        return Ok(());
    }
    println!("\n{:<30}{:>10}{:>10}   ratio (lowest to highest)", "medians", "pulsetree", "etcd");
    let mut advantages = Vec::new();
    for (figure, [ours, theirs]) in found {
        let ratios: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours / theirs).collect();
        let [lowest, highest] =
            [f64::min, f64::max].map(|pick| ratios.iter().copied().fold(ratios[0], pick));
        let [ours, theirs, ratio] = [ours, theirs, ratios].map(median);
        let (name, must, aim) = figure.target();
        let advantage = |ratio: f64| if must > 1.0 { ratio } else { ratio.recip() };
        let verdict = bench.verdict(advantage(ratio) >= advantage(must));
        println!(
            "{name:<30}{ours:>10.2}{theirs:>10.2}   {ratio:.2} ({lowest:.2} to {highest:.2}); must {must}, aim {aim}: {verdict}"
        );
        advantages.push(plot::Bar { name, length: advantage(ratio) });
    }
    plot::bars(bench, "versus", "Times better than etcd", &advantages)
}

/// `peak` carries etcd's rate to pulsetree's turn.
async fn measure(
    bench: &Bench<'_>,
    store: Store<'_>,
    part: Part,
    peak: &mut Option<f64>,
) -> Result<Vec<(Figure, f64)>> {
    let mut fleet = store.start(if part == Part::Swaps { 5 } else { 3 }).await?;
    let puts = bench.load(Work::Put(PUT_KEYS));
    let run = async |title: &str, fleet: &Fleet, load: Load| {
        let measured = fleet.measure(load).await;
        measured.inspect(|measured| println!("{title:<9}{:<10}{measured}", store.name()))
    };
    // No store starts empty.
    let (stored, value_bytes) = match part {
        Part::Reads | Part::Swaps | Part::Prefixes => (0..READ_KEYS, puts.value_bytes),
        Part::Pages | Part::Updates => (0..OBJECTS, OBJECT_BYTES),
        Part::LongRange => (0..LONG_RANGE_KEYS, SMALL_BYTES),
        _ => (PUT_KEYS..PUT_KEYS + READ_KEYS, puts.value_bytes),
    };
    load::fill(&fleet.addresses(), stored.clone(), value_bytes).await?;
    let few = |work, clients| Load { work, clients, value_bytes, ..puts };
    Ok(match part {
        Part::Puts => {
            let measured = run("puts", &fleet, puts).await?;
            check_durable(&mut fleet, &measured.tally.written).await?;
            vec![(Figure::Puts, measured.rate), (Figure::Memory, measured.memory)]
        }
        Part::Reads => {
            vec![(
                Figure::Reads,
                run("reads", &fleet, bench.load(Work::Read(READ_KEYS))).await?.rate,
            )]
        }
        Part::Swaps => {
            let measured = run("swaps", &fleet, bench.load(Work::Swap(READ_KEYS))).await?;
            let mut numbers = BTreeSet::new();
            fleet
                .read_all(READ_KEYS, |record| numbers.extend(load::number_in(&record.value)))
                .await?;
            if !numbers.into_iter().eq(0..READ_KEYS) {
                return Err(BenchError::Wrong("the swaps lost a value"));
            }
            vec![(Figure::Swaps, measured.rate)]
        }
        Part::Pages => {
            let load = few(Work::Page(OBJECTS), LISTERS);
            let on_three = run("pages/3", &fleet, load).await?.rate;
            drop(fleet);
            let fleet = store.start(5).await?;
            load::fill(&fleet.addresses(), stored, value_bytes).await?;
            vec![
                (Figure::Pages, on_three),
                (Figure::PagesOnFive, run("pages/5", &fleet, load).await?.rate),
            ]
        }
        Part::LongRange => {
            let time = async |title, keys| {
                let load = Load { length: puts.length / 3, ..few(Work::Page(keys), 1) };
                run(title, &fleet, load).await.map(|it| it.tally.milliseconds_at(0.5))
            };
            vec![
                (Figure::ShortPage, time("short", SHORT_RANGE_KEYS).await?),
                (Figure::LongPage, time("long", LONG_RANGE_KEYS).await?),
            ]
        }
        Part::Prefixes => {
            let load = few(Work::Prefix(READ_KEYS), FEW_CLIENTS);
            vec![(Figure::Prefixes, run("prefixes", &fleet, load).await?.rate)]
        }
        Part::Updates => {
            let load = few(Work::Update(OBJECTS), FEW_CLIENTS);
            vec![(Figure::Updates, run("updates", &fleet, load).await?.rate)]
        }
        Part::Events => {
            let median = events::measure(fleet.addresses(), few(puts.work, FEW_CLIENTS)).await?;
            println!("events   {:<10}p50 {median:.2} ms", store.name());
            vec![(Figure::Events, median)]
        }
        Part::Single => {
            // At the leader, where etcd is quickest.
            let load = Load { clients: 1, length: puts.length / 3, ..puts };
            let at = vec![fleet.addresses().swap_remove(fleet.leader().await)];
            let tally = load.run(at, load.window()).await?;
            let [median, slow] = [0.5, 0.99].map(|share| tally.milliseconds_at(share));
            println!("single   {:<10}p50/p99 {median:.2}/{slow:.2} ms", store.name());
            vec![(Figure::Single, median)]
        }
        Part::Tail => {
            let load = Load { length: 4 * puts.length, rate: *peak, ..puts };
            let measured = run("tail", &fleet, load).await?;
            *peak = Some(measured.rate);
            vec![(Figure::Tail, measured.tally.milliseconds_at(0.99))]
        }
        _ => {
            let pause = fail_over(&mut fleet, puts).await?.as_secs_f64() * 1e3;
            println!("failover {:<10}{pause:.0} ms", store.name());
            vec![(Figure::Failover, pause)]
        }
    })
}

/// Every acknowledged key must be there after all peers were killed.
async fn check_durable(fleet: &mut Fleet, written: &[u32]) -> Result<()> {
    fleet.crash().await?;
    let mut missing: BTreeSet<_> = written.iter().copied().collect();
    let written = missing.len();
    let strike = |record: KeyValue| {
        load::number_in(&record.value).map(|number| missing.remove(&number));
    };
    fleet.read_all(PUT_KEYS, strike).await?;
    match missing.len() {
        0 => Ok(()),
        lost => Err(BenchError::Lost { written, found: written - lost }),
    }
}

/// How long after the leader is killed a put, begun since, is acknowledged by another peer.
async fn fail_over(fleet: &mut Fleet, puts: Load) -> Result<Duration> {
    fleet.measure(Load { clients: 3, length: Duration::from_secs(1), ..puts }).await?;
    let (leader, mut channels) = (fleet.leader().await, Vec::new());
    for (_, address) in fleet.addresses().iter().enumerate().filter(|(peer, _)| *peer != leader) {
        channels.push(Channel::connect(address).await?);
    }
    let killed = Instant::now();
    fleet.kill(leader);
    let (mut probes, mut interval) = (JoinSet::new(), tokio::time::interval(PROBE_INTERVAL));
    for channel in channels.into_iter().cycle().take(PROBES_MAX) {
        probes.spawn(async move {
            channel.put(load::put(load::key(0), Bytes::new())).await.map(|_| killed.elapsed())
        });
        interval.tick().await;
        let ended = std::iter::from_fn(|| probes.try_join_next());
        if let Some(pause) = ended.flatten().flatten().min() {
            return Ok(pause);
        }
    }
    Err(BenchError::Wrong("nothing committed after the leader was killed"))
}
