//! One seed's run: a random cluster under random work and faults, then healed and checked.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use pulsetree::node::Tuning;
use pulsetree_base::MemberId;
use pulsetree_storage::catalog::{Action, Catalog, Profile, Replicas};
use pulsetree_storage::dht::{Policy, Request};
use pulsetree_storage::model::{Level, Slot};
use pulsetree_storage::txn::{Op, Txn};

use super::clients::Clients;
use super::lease_clients::LeaseClients;
use super::nemesis::Nemesis;
use super::tentative_clients::TentativeClients;
use super::watchers::Watchers;
use super::{Conditions, Path, Report, Workload, World, profile};
use crate::history::{self, Log, MARKER, Verdict};

/// How long after healing every request and join must have ended.
const DRAIN_MAX: Duration = Duration::from_secs(120);

/// Panics if any guarantee is broken.
pub fn run(seed: u64) -> Report {
    let mut rng = fastrand::Rng::with_seed(seed);
    let replicas = NonZeroU16::new(rng.choice([0, 1, 1, 2, 2, 2, 3, 3, 3]).expect("not empty"));
    let founder = Profile { root_priority: rng.i32(-1..=1), ..profile("founder", rng.u32(1..=2)) };
    let mut world = World::found(
        rng.u64(..),
        conditions(&mut rng),
        founder,
        replicas.map_or(Replicas::All, Replicas::Count),
    );
    if rng.u8(0..4) == 0 {
        // Peers along a line, so that trees and roots move to suit the distances.
        let places = [(); 16].map(|()| rng.u64(0..4) * 15);
        let place = move |member: MemberId| places[usize::from(member.0) % places.len()];
        world.set_paths(move |from, to| Path {
            delay: Duration::from_millis(place(from).abs_diff(place(to))),
            ..Path::default()
        });
    }
    let scans = world.cores().all(|founder| founder.dht().catalog().level() >= Level::SECOND);
    let mut tentative_clients = TentativeClients::default();
    tentative_clients.pause_max = rng
        .choice([None, None, Some(60), Some(400)])
        .expect("not empty")
        .map(Duration::from_millis);
    // The founder has started already.
    for member in (1..64).filter(|_| tentative_clients.pause_max.is_some()) {
        let prefixes: &[&'static str] =
            rng.choice([&[][..], &["k"], &["k"], &["k1", "k{g}"]]).expect("not empty");
        world
            .mirrors
            .insert(MemberId(member), prefixes.iter().map(|&prefix| prefix.into()).collect());
    }
    let mut nemesis = Nemesis::new(&mut world);
    for _ in 0..rng.choice([0, 1, 2, 2, 2, 3, 3, 4, 4, 4, 5, 6, 8]).expect("not empty") {
        let profile = nemesis.profile(&mut world);
        world.join(Catalog::FOUNDER, profile, false);
    }
    if rng.u8(0..4) > 0 {
        world.await_steady();
    }
    let mut workload = Workload::new(rng.u64(..), rng.usize(2..12));
    workload.leases = rng.i64(-2..=3).max(0);
    workload.scans = scans;
    workload.is_bulky = rng.u8(0..5) == 0;
    workload.interactive = rng.choice([0, 2, 5, 8]).expect("not empty");
    workload.isolates = workload.interactive > 0 && rng.u8(0..3) > 0;
    let (mut lease_clients, mut watchers) =
        (LeaseClients::new(workload.leases), Watchers::default());
    for _ in 0..rng.u8(0..4) {
        let (keys, with_previous) = (workload.keys(1 + rng.u8(0..2)), rng.bool());
        // Twins share their fetches.
        for _ in 0..rng.u8(1..=2) {
            watchers.add(
                keys.clone(),
                with_previous,
                world.now() + Duration::from_secs(rng.u64(0..3)),
            );
        }
    }
    let mut clients =
        Clients::new(rng.usize(2..8), workload, Duration::from_millis(rng.u64(100..1000)));
    let calm_at = world.now() + Duration::from_millis(rng.u64(2000..8000));
    loop {
        let is_stormy = world.now() < calm_at;
        let next = nemesis.attend(&mut world, is_stormy).min(clients.attend(&mut world, is_stormy));
        lease_clients.attend(&mut world, is_stormy);
        tentative_clients.attend(&mut world, &mut clients.workload, is_stormy);
        watchers.attend(&mut world, None);
        if !is_stormy {
            world.conditions.loss = 0.0;
            if clients.is_idle() && tentative_clients.is_idle() && nemesis.is_idle() {
                break;
            }
            assert!(
                world.now() - calm_at < DRAIN_MAX,
                "requests or joins never end\n{}",
                world.describe()
            );
        }
        let answers = world.answers.len();
        while world.answers.len() == answers && world.step(next) {}
    }
    check(
        &mut world,
        &clients,
        &mut lease_clients,
        &mut watchers,
        &mut tentative_clients,
        nemesis.rollbacks > 0,
    );
    let mut report = report(&world, &clients, nemesis.rollbacks);
    report.0.extend([
        ("leases that ran out", lease_clients.lapses),
        ("tentative transactions committed", tentative_clients.committed),
        ("tentative transactions aborted", tentative_clients.aborted),
        ("tentative transactions accepted while cut off", tentative_clients.accepted_cut_off),
        ("events watched", watchers.events()),
        ("batches of events that ended inside a revision", watchers.partial_batches),
        ("watchers told of compaction", watchers.compactions()),
    ]);
    report
}

pub(super) fn conditions(rng: &mut fastrand::Rng) -> Conditions {
    let mut range = |choices: &[(u64, u64)]| {
        let (least, most) = choices[rng.usize(..choices.len())];
        (Duration::from_micros(least), Duration::from_micros(most))
    };
    let delay = range(&[(50, 1000), (50, 20_000), (5_000, 30_000), (20_000, 120_000)]);
    let flush = range(&[(100, 1000), (100, 20_000), (2_000, 100_000)]);
    // Small limits, so that a few hundred writes reach every kind of collection.
    let mut seconds =
        |short: u64, odds: u8| Duration::from_secs(if rng.u8(0..odds) == 0 { 3600 } else { short });
    let (retention, stale_after) = (seconds(1, 3), seconds(1, 2));
    let policy = Policy {
        retention,
        stale_after,
        request_window: Duration::from_secs(600),
        log_bytes_max: if rng.u8(0..4) == 0 { 12_000 } else { 1 << 20 },
        checkpoint_interval: Duration::from_millis(rng.u64(200..2000)),
        memtable_bytes: rng.usize(2_000..40_000),
        chunk_bytes: rng.usize(100..4000),
        window_bytes: 1 << rng.u32(8..26),
        scan_step: rng.choice([2, 3, 20, 200]).expect("not empty"),
        turn_cost: rng.choice([20, 300, 100_000]).expect("not empty"),
        inline_cost: rng.choice([0, 40, 640, 4096]).expect("not empty"),
        level_max: if rng.u8(0..3) == 0 { Level::FIRST } else { Level::LATEST },
        thrifty_commits: rng.choice([0, 0, 1, usize::MAX]).expect("not empty"),
        is_optimistic: rng.u8(0..3) > 0,
        backlog_bytes: rng.choice([20_000, 1 << 20, 1 << 20]).expect("not empty"),
        copy_rate: NonZeroU64::new(rng.choice([0, 0, 0, 50_000]).expect("not empty")),
        scrub_interval: rng.bool().then(|| Duration::from_secs(2)),
        ..Policy::default()
    };
    let loss = rng.choice([0.0, 0.0, 0.002, 0.02]).expect("not empty");
    Conditions {
        delay,
        flush,
        visit: Duration::from_nanos(rng.choice([150, 150, 5000]).expect("not empty")),
        loss,
        tuning: Tuning { fan_out: rng.usize(1..=4), policy, mirrors: Vec::new() },
    }
}

/// After healing: every peer writes and reads, all copies agree, and the history holds.
pub(super) fn check(
    world: &mut World,
    clients: &Clients,
    lease_clients: &mut LeaseClients,
    watchers: &mut Watchers,
    tentative_clients: &mut TentativeClients,
    has_rolled_back: bool,
) {
    world.await_steady();
    world.run_until("every lease has run out", |world| {
        world.cores().all(|core| core.dht().catalog().leases().iter().next().is_none())
    });
    for (member, peer) in &world.peers {
        assert!(peer.halt.is_none(), "{member} halted: {:?}", peer.halt);
    }
    TentativeClients::await_settled(world);
    // A write at each peer follows all that its clients left in doubt.
    for member in world.running() {
        let add = Op::add(format!("{}alive{member}", char::from(MARKER)).into(), 1);
        let txn = Arc::new(Txn::of(vec![add]).expect("valid"));
        if world.core(member).is_some() {
            world.insist(member, &Request::Transact { txn, key: None });
        }
    }
    world.await_steady();
    TentativeClients::await_settled(world);
    let watched = watchers.finish(world);
    let running = world.running();
    let last = world.dump(running[0]);
    // A disk learns that a pulse is decided only with a later write.
    let written = last.iter().map(|record| record.mod_revision).max().unwrap_or_default();
    world.run_until("the last write is decided on a disk", |world| {
        world.agreement.revision() >= written
    });
    let isolations = world.agreement.actions().filter_map(|(revision, _, action)| match action {
        Action::Isolate(prefix, isolation) => Some((revision, (prefix, isolation))),
        _ => None,
    });
    let puts = world.agreement.actions().filter_map(|(revision, _, action)| {
        let keys = action.txn().filter(|txn| txn.read_set().is_some())?.clauses()[0]
            .then
            .iter()
            .filter_map(|op| if let Op::Put { key, .. } = op { Some(key.clone()) } else { None });
        Some((revision, keys.collect()))
    });
    let log = Log {
        tenures: lease_clients.check(world),
        isolations: isolations.collect(),
        puts: puts.collect(),
    };
    let history = [&clients.history[..], &tentative_clients.history].concat();
    if let Err(anomaly) = history::check_all(&history, &log, &watched, &last) {
        panic!("{anomaly}");
    }
    for member in running {
        // A peer reads from its own slots first.
        assert!(world.dump(member) == last, "{member} holds other data");
        let dht = world.core(member).expect("it answered").dht();
        let current = dht.catalog().ring().holding(member).current;
        let held = last.iter().filter(|record| current.contains(Slot::of(&record.key))).count();
        assert_eq!(dht.key_count(), held as u64, "{member} miscounts its keys");
    }
    assert_eq!(world.count(|counters| counters.differences), 0, "some copies have differed");
    tentative_clients.check(world, &last, has_rolled_back);
    world.agreement.check_origins();
}

fn report(world: &World, clients: &Clients, rollbacks: u64) -> Report {
    let verdicts = |counts: fn(&Verdict) -> bool| {
        clients.history.iter().filter(|op| counts(&op.verdict)).count() as u64
    };
    let logged = |counts: fn(&Action) -> bool| {
        world.agreement.actions().filter(|(.., it)| counts(it)).count() as u64
    };
    let catalog = world.cores().next().expect("someone runs").dht().catalog();
    Report(BTreeMap::from([
        ("requests done", verdicts(|verdict| matches!(verdict, Verdict::Done(_)))),
        ("requests failed on the data", verdicts(|verdict| matches!(verdict, Verdict::Failed(_)))),
        ("requests not done", verdicts(|verdict| matches!(verdict, Verdict::NotDone))),
        ("requests unknown", verdicts(|verdict| matches!(verdict, Verdict::Unknown))),
        ("requests repeated", clients.repeats),
        ("one-phase commits", world.count(|counters| counters.one_phase_commits)),
        ("optimistic commits", world.count(|counters| counters.optimistic_commits)),
        ("optimistic misses", world.count(|counters| counters.optimistic_misses)),
        ("prefetches that held", world.count(|counters| counters.prefetch_hits)),
        ("prefetches that were overtaken", world.count(|counters| counters.prefetch_misses)),
        ("Paxos commits", world.count(|counters| counters.paxos_commits)),
        ("Paxos commits during handoff", world.count(|counters| counters.during_handoff)),
        ("Paxos commits taken over", world.count(|counters| counters.takeovers)),
        ("Paxos commits resolved by the log", world.count(|counters| counters.resolved_by_log)),
        ("Paxos commits aborted for absence", world.count(|counters| counters.aborted_for_absence)),
        ("absent votes proposed", world.count(|counters| counters.absent_votes)),
        ("attempts with the acceptors lost", world.count(|counters| counters.acceptors_lost)),
        ("interactive commits", world.count(|counters| counters.interactive_commits)),
        ("interactive commits promoted", world.count(|counters| counters.promoted)),
        ("interactive commits backdated", world.count(|counters| counters.backdated)),
        ("interactive conflicts", world.count(|counters| counters.conflicts)),
        ("disks put back and refused", rollbacks),
        ("versions copied", world.count(|counters| counters.versions_copied)),
        ("copies that were swept", world.count(|counters| counters.sweeps)),
        ("deletions that sweeps found", world.count(|counters| counters.keys_swept)),
        ("scrubs", world.count(|counters| counters.scrubs)),
        ("firm commits without votes", world.count(|counters| counters.foreseen_commits)),
        ("reads on other threads", world.count(|counters| counters.long_reads)),
        ("results asked for again", world.count(|counters| counters.results_deferred)),
        ("runs that raised the level", logged(|action| matches!(action, Action::Raise(_))).min(1)),
        (
            "copies given up",
            logged(|action| matches!(action, Action::Stale(_) | Action::GiveUp(..))),
        ),
        ("snapshots installed", world.count(|counters| counters.snapshots)),
        ("crashes", world.past.len() as u64),
        ("epochs", world.cores().map(|core| core.order().epoch().0).max().unwrap_or_default()),
        ("peers removed", u64::from(catalog.issued()) - catalog.members().len() as u64),
        ("runs that compacted", u64::from(catalog.collectable().0 > 0)),
    ]))
}
