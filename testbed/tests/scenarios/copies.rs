//! Copies that are resumed, overtaken by compaction, or stuck.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

use pulsetree::node::Message;
use pulsetree_storage::dht;
use pulsetree_storage::model::Keys;

use crate::support::*;

fn copied(world: &World) -> u64 {
    world.count(|counters| counters.versions_copied)
}

fn versions_at(world: &World, member: MemberId) -> usize {
    world.disk(member).contents().versions.versions().count()
}

/// C has 500 keys, and is down and stale.
fn with_stale_peer() -> World {
    let mut world = cluster_in(with(|policy| policy.stale_after = SECOND), &[1; 3], 3);
    fill(&mut world, 500, "old");
    world.run_for(5 * SECOND);
    world.crash(C, Crash::Kill);
    world.run_until("it is stale", |world| is_stale(world, C));
    world
}

/// Drops chunks while the cell is set.
fn block_chunks(world: &mut World) -> Rc<Cell<bool>> {
    let is_blocked = Rc::new(Cell::new(true));
    let switch = is_blocked.clone();
    world.tap(move |_, _, frame| {
        !(is_blocked.get() && matches!(message(frame), Some(Message::Dht(dht::Message::Chunk(..)))))
    });
    switch
}

fn assert_same(world: &mut World, member: MemberId, keys: usize) {
    assert_eq!(world.dump(member), world.dump(A));
    assert_eq!((world.dump(member).len(), dht(world, member).key_count()), (keys, keys as u64));
}

#[test]
fn a_stale_peer_keeps_its_copy_and_fetches_only_what_it_missed() {
    let mut world = with_stale_peer();
    fill(&mut world, 10, "new");
    let (before, is_blocked) = (copied(&world), block_chunks(&mut world));
    world.start(C);
    world.run_for(20 * SECOND);
    assert_eq!(versions_at(&world, C), 500);
    is_blocked.set(false);
    world.await_steady();
    assert_eq!(copied(&world) - before, 10);
    assert_same(&mut world, C, 500);
}

/// C is down while 111 keys are deleted, two replaced and one added, and the others compact that.
fn with_outrun_peer() -> World {
    let mut world = with_stale_peer();
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key1"))])).unwrap();
    fill(&mut world, 2, "new");
    compact(&mut world);
    world.run_until("it is compacted", |world| {
        versions_at(world, A) == 391 && versions_at(world, B) == 391
    });
    world
}

fn is_whole(world: &World, member: MemberId) -> bool {
    !is_stale(world, member) && catalog(world).ring().holding(member).current.len() == 512
}

#[test]
fn a_copy_that_compaction_has_passed_fetches_what_changed_and_finds_what_was_deleted() {
    let mut world = with_outrun_peer();
    let before = copied(&world);
    world.start(C);
    world.run_until("it is whole", |world| is_whole(world, C));
    assert_eq!(
        (
            copied(&world) - before,
            world.count(|it| it.keys_swept),
            world.count(|it| it.copies_restarted)
        ),
        (3, 110, 0)
    );
    assert_same(&mut world, C, 391);
    world.run_until("it has compacted too", |world| versions_at(world, C) == 391);
}

#[test]
fn a_copy_is_not_whole_before_its_sweep_even_after_a_restart_and_another_compaction() {
    let mut world = with_outrun_peer();
    world.tap(|_, _, frame| {
        !matches!(message(frame), Some(Message::Dht(dht::Message::Compared(..))))
    });
    world.start(C);
    world.run_for(10 * SECOND);
    // This key comes back after the revision of the sweep.
    world.call(A, put("key100", "again")).unwrap();
    world.run_for(10 * SECOND);
    assert!(catalog(&world).ring().holding(C).written().is_empty());
    world.crash(C, Crash::PowerLoss);
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key2"))])).unwrap();
    compact(&mut world);
    world.run_until("it is compacted", |world| {
        versions_at(world, A) == 282 && versions_at(world, B) == 282
    });
    world.untap();
    world.start(C);
    world.await_steady();
    assert_same(&mut world, C, 281);
    assert_eq!(world.count(|it| it.copies_restarted), 0);
}

#[test]
fn a_key_that_was_deleted_and_made_again_during_an_absence_is_counted_once() {
    let mut world = with_outrun_peer();
    world.call(A, put("key100", "again")).unwrap();
    world.start(C);
    world.await_steady();
    assert_same(&mut world, C, 392);
}

#[test]
fn a_copy_onto_a_full_disk_is_merged_and_never_emptied() {
    let mut world = with_outrun_peer();
    world.start(C);
    world.fill_disk(C, true);
    world.run_until("it has freed the space", |world| versions_at(world, C) < 400);
    world.fill_disk(C, false);
    world.run_until("it is whole", |world| {
        assert!(versions_at(world, C) >= 388);
        is_whole(world, C)
    });
    assert!(world.count(|counters| counters.copies_restarted) > 0);
    assert_same(&mut world, C, 391);
}

#[test]
fn a_kept_copy_that_lacks_a_key_is_found_out_and_copied_again() {
    let mut world = with_outrun_peer();
    lose(&world, C, "key7");
    world.start(C);
    world.await_steady();
    assert_eq!(
        (read_locally(&mut world, C, "key7"), world.count(|it| it.differences)),
        ("old".to_owned(), 1)
    );
}

#[test]
fn a_peer_that_returns_to_a_larger_cluster_gets_back_the_slots_that_it_has_kept() {
    let mut world = cluster_in(with(|policy| policy.stale_after = SECOND), &[1; 5], 3);
    fill(&mut world, 1000, "old");
    world.run_for(5 * SECOND);
    let held = catalog(&world).ring().holding(C).current;
    world.crash(C, Crash::Kill);
    world.run_until("others have its slots", |world| {
        is_stale(world, C) && !catalog(world).ring().is_handing_off()
    });
    compact(&mut world);
    world.run_for(10 * SECOND);
    world.start(C);
    world.await_steady();
    assert!((catalog(&world).ring().holding(C).current - held).len() <= 1);
    assert!(dht(&world, C).counters().versions_copied <= 10);
}

#[test]
fn a_copy_keeps_to_the_rate_at_either_end() {
    for is_at_source in [false, true] {
        let rate = std::num::NonZeroU64::new(100_000);
        let mut world =
            cluster_in(with(|policy| policy.copy_rate = rate.filter(|_| is_at_source)), &[1], 0);
        fill(&mut world, 1000, &"v".repeat(1000));
        world.run_for(10 * SECOND);
        world.conditions.tuning.policy.copy_rate = rate.filter(|_| !is_at_source);
        let (began, joiner) = (world.now(), world.join(A, profile("joiner", 0), false));
        world.run_until("it is whole", |world| {
            catalog(world).ring().holding(joiner).current.len() == 512
        });
        assert!((10..14).contains(&(world.now() - began).as_secs()), "{:?}", world.now() - began);
    }
}

#[test]
fn a_stuck_copy_holds_back_no_compaction_and_still_ends_right() {
    let mut world = cluster_in(with(|policy| policy.chunk_bytes = 400), &[1; 3], 0);
    fill(&mut world, 500, "old");
    let before = copied(&world);
    let joiner = world.join(A, profile("joiner", 1), false);
    world.run_until("half is copied", |world| copied(world) - before > 250);
    let is_blocked = block_chunks(&mut world);
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key1"))])).unwrap();
    compact(&mut world);
    world.run_until("all the others have compacted", |world| {
        [A, B, C].into_iter().all(|member| versions_at(world, member) == 390)
    });
    is_blocked.set(false);
    world.await_steady();
    assert_same(&mut world, joiner, 390);
}

#[test]
fn a_slow_copy_outlasts_compaction_without_starting_again() {
    let mut conditions = with(|policy| (policy.chunk_bytes, policy.retention) = (100, SECOND));
    conditions.delay = (SECOND / 20, SECOND / 20);
    let mut world = cluster_in(conditions, &[1; 3], 0);
    fill(&mut world, 1000, "old");
    world.run_for(10 * SECOND);
    let (joiner, collectable) =
        (world.join(A, profile("joiner", 0), false), catalog(&world).collectable());
    while catalog(&world).ring().holding(joiner).current.is_empty() {
        world.call(A, put("hot", "")).unwrap();
        world.run_for(SECOND / 2);
    }
    assert!(catalog(&world).collectable().0 > collectable.0 + 10);
    assert_eq!(world.count(|counters| counters.copies_restarted), 0);
    world.await_steady();
    assert_same(&mut world, joiner, 1001);
}

#[test]
fn peers_that_restart_more_often_than_the_retention_still_compact() {
    let mut world = cluster_in(with(|policy| policy.retention = 60 * SECOND), &[1; 3], 3);
    let [_, revision] = [(); 2].map(|()| world.call(A, put("key", "")).unwrap().revision);
    for round in 1..=8 {
        world.run_for(10 * SECOND);
        assert!(round >= 6 || catalog(&world).horizon() < revision);
        for member in [A, B, C] {
            world.crash(member, Crash::PowerLoss);
            world.start(member);
        }
    }
    world.run_for(5 * SECOND);
    assert_eq!(catalog(&world).horizon(), revision);
}

#[test]
fn a_large_deletion_at_the_horizon_is_collected_and_a_small_one_can_be_watched() {
    for (keys, left, is_watchable) in [(100, 0, false), (2, 4, true)] {
        let mut world = cluster_in(with(|policy| policy.memtable_bytes = 100_000), &[1; 3], 3);
        fill(&mut world, keys, &"v".repeat(2000));
        let revision = world.call(A, txn(vec![Op::Delete(Keys::prefix(b""))])).unwrap().revision;
        world
            .call(A, Request::Administer(pulsetree_storage::catalog::Action::Compact(revision)))
            .unwrap();
        world.run_for(30 * SECOND);
        assert_eq!(
            (versions_at(&world, B), catalog(&world).watch_horizon() == revision),
            (left, is_watchable)
        );
        let mut session = Session::begin(&mut world, B);
        assert_eq!(
            (session.snapshot(), session.get(&mut world, "key0")),
            (revision, String::new())
        );
        session.put("key0", "again");
        assert_eq!(session.commit(&mut world), Ok(()));
    }
}

#[test]
fn a_peer_that_keeps_leaving_while_keys_come_and_go_ends_with_just_the_live_ones() {
    let (mut swept, mut merged) = (0, 0);
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let conditions = with(|policy| {
            (policy.stale_after, policy.retention, policy.checkpoint_interval) =
                (SECOND, SECOND, SECOND / 4);
            (policy.scan_step, policy.chunk_bytes, policy.scrub_interval) =
                (rng.usize(2..12), rng.usize(100..2000), Some(3 * SECOND));
        });
        let delay = (MILLISECOND, MILLISECOND * rng.u32(2..40));
        let mut world = cluster_in(
            Conditions { delay, loss: 0.002, ..conditions },
            &vec![1; rng.usize(3..6)],
            3,
        );
        let mut live: BTreeSet<_> = (0..200).map(|number| format!("key{number}")).collect();
        fill(&mut world, 200, "old");
        for _ in 0..60 {
            let key = format!("key{}", rng.u8(..200));
            match rng.u8(..10) {
                0..3 => {
                    world.insist(A, &put(&key, "new"));
                    live.insert(key);
                }
                3..6 => {
                    world.insist(A, &txn(vec![Op::Delete(Keys::prefix(key.as_bytes()))]));
                    live.retain(|it| !it.starts_with(&key));
                }
                _ if world.core(C).is_none() => {
                    world.run_for(3 * SECOND);
                    world.start(C);
                    world.fill_disk(C, rng.u8(..6) == 0);
                }
                6 => {}
                _ => world.crash(C, Crash::PowerLoss),
            }
            world.run_for(MILLISECOND * rng.u32(..1500));
            if rng.bool() {
                world.run_for(2 * SECOND);
            }
            world.fill_disk(C, false);
        }
        if world.core(C).is_none() {
            world.start(C);
        }
        world.await_steady();
        let scrubs = dht(&world, C).counters().scrubs;
        world.run_until("it has been scrubbed", |world| dht(world, C).counters().scrubs > scrubs);
        let keys = world.dump(C).into_iter().map(|it| String::from_utf8(it.key.into()).unwrap());
        assert_eq!(
            (keys.collect::<BTreeSet<_>>(), world.count(|it| it.differences)),
            (live, 0),
            "seed {seed}"
        );
        assert!(world.dump(C) == world.dump(A), "seed {seed}");
        (swept, merged) = (
            swept + world.count(|it| it.keys_swept),
            merged + world.count(|it| it.copies_restarted),
        );
    }
    assert!(swept > 100 && merged > 0, "{swept} {merged}");
}
