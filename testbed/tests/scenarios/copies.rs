//! Copies that are resumed, overtaken by compaction, or stuck.

use std::cell::Cell;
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

#[test]
fn a_copy_that_compaction_has_passed_is_merged_and_never_emptied() {
    let mut world = with_stale_peer();
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key1"))])).unwrap();
    fill(&mut world, 2, "new");
    compact(&mut world);
    world.run_until("it is compacted", |world| {
        versions_at(world, A) == 391 && versions_at(world, B) == 391
    });
    world.start(C);
    world.run_until("it is whole", |world| {
        assert!(versions_at(world, C) >= 388);
        !is_stale(world, C) && catalog(world).ring().holding(C).current.len() == 512
    });
    assert!(world.count(|counters| counters.copies_restarted) > 0);
    assert_same(&mut world, C, 391);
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
