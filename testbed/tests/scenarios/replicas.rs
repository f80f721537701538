//! Handoff, stale replicas and collection.

use pulsetree_storage::catalog::{Action, Change, Profile};
use pulsetree_storage::model::Keys;

use crate::support::*;

#[test]
fn a_joiner_copies_history_and_the_old_replica_drops_it() {
    let mut world = cluster(&[1], 1);
    fill(&mut world, 200, "old");
    let revision = world.dump(A)[0].mod_revision;
    fill(&mut world, 200, "new");
    let joiner = world.join(A, profile("joiner", 0), false);
    world.await_steady();
    world.run_for(5 * SECOND);
    assert_eq!(stored_versions(&world), 400);

    world
        .call(
            A,
            Request::Administer(Action::Change {
                member: joiner,
                change: Change { weight: Some(pulsetree_quorum::Weight(5)), ..Change::default() },
            }),
        )
        .unwrap();
    world.await_steady();
    let key = key_held_by(&world, &[joiner]);
    world.crash(A, Crash::Kill);
    let past = txn(vec![Op::Read {
        keys: Keys::One(key.into()),
        limit: 1,
        revision: Some(revision),
        with_values: true,
    }]);
    assert_eq!(value(&world.insist(joiner, &past).results), "old");
}

#[test]
fn a_copy_resumes_from_another_source_and_after_a_crash() {
    let slow = with(|policy| (policy.chunk_bytes, policy.memtable_bytes) = (100, 2000));
    let mut world = cluster_in(slow, &[1, 1, 1], 0);
    fill(&mut world, 1000, "x");
    let joiner = world.join(A, profile("joiner", 0), false);
    let copied = |world: &World| world.count(|counters| counters.versions_copied);
    world.run_until("a third is copied", |world| copied(world) > 300);
    world.crash(C, Crash::Kill);
    world.run_until("two thirds are copied", |world| copied(world) > 600);
    world.crash(joiner, Crash::PowerLoss);
    world.start(joiner);
    world.await_steady();
    assert_eq!(world.core(joiner).unwrap().dht().key_count(), 1000);
    assert!((1000..1100).contains(&copied(&world)), "{} were copied", copied(&world));
}

#[test]
fn a_key_deleted_while_a_replica_was_stale_does_not_come_back() {
    let mut world = cluster_in(
        with(|policy| (policy.stale_after, policy.retention) = (SECOND, SECOND)),
        &[1, 1, 1],
        3,
    );
    fill(&mut world, 50, "x");
    world.run_for(5 * SECOND);
    world.crash(C, Crash::PowerLoss);
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key1"))])).unwrap();
    for _ in 0..5 {
        world.call(A, put("tick", "")).unwrap();
        world.run_for(5 * SECOND);
    }
    world.run_for(10 * SECOND);
    // What the last write replaced is kept, for a watch that starts at the horizon.
    assert_eq!((is_stale(&world, C), stored_versions(&world)), (true, 2 * (40 + 1)));
    world.start(C);
    world.await_steady();
    assert_eq!((world.count(|counters| counters.snapshots), world.dump(C).len()), (1, 40));
}

#[test]
fn the_last_replica_of_a_slot_is_never_given_up() {
    let mut world = cluster_in(with(|policy| policy.stale_after = SECOND), &[1, 1, 1], 1);
    let key = key_held_by(&world, &[C]);
    world.crash(C, Crash::PowerLoss);
    // Acknowledged from the log, before its replica is missed.
    world.call(A, put(&key, "kept")).unwrap();
    let other = key_held_by(&world, &[A]);
    for _ in 0..10 {
        world.call(A, put(&other, "")).unwrap();
        world.run_for(5 * SECOND);
    }
    assert!(!is_stale(&world, C));
    world.start(C);
    assert_eq!(read(&mut world, C, &key), "kept");
}

#[test]
fn a_full_log_gives_up_a_laggard_or_else_refuses_writes_but_not_control() {
    let small = || with(|policy| policy.log_bytes_max = 100_000);
    let write = |world: &mut World, key: &str| {
        world.run_for(SECOND / 2);
        world.call(A, put(key, &"x".repeat(2000))).map(drop)
    };
    let mut world = cluster_in(small(), &[1, 1, 1], 3);
    world.crash(C, Crash::Kill);
    assert_eq!((0..100).try_for_each(|_| write(&mut world, "a")), Ok(()));
    assert!(is_stale(&world, C) && !is_stale(&world, B));

    let mut world = cluster_in(small(), &[1, 1, 1], 1);
    let key = key_held_by(&world, &[A]);
    world.crash(C, Crash::Kill);
    assert_eq!((0..100).try_for_each(|_| write(&mut world, &key)), Err(Error::LogFull));
    world.join(A, Profile { witness: true, ..profile("witness", 1) }, false);
    world.start(C);
    world.insist(A, &put(&key, "again"));
}

#[test]
fn overwrites_leave_the_log_the_journal_and_the_store_bounded() {
    let mut world = cluster_in(with(|policy| policy.retention = SECOND), &[1; 4], 2);
    for _ in 0..1000 {
        world.call(B, add(&["a", "b", "c", "d"])).unwrap();
        world.run_for(SECOND / 10);
    }
    for member in world.running() {
        let disk = world.disk(member).contents();
        assert!(
            disk.pulses.len() < 150
                && disk.acceptors.records.len() < 100
                && disk.versions.versions().count() < 400
        );
    }
    world.call(B, put("last", "")).unwrap();
    world.run_for(20 * SECOND);
    assert_eq!(stored_versions(&world), 2 * 5);
}

#[test]
fn a_request_key_is_forgotten_after_its_window() {
    let mut world = cluster_in(with(|policy| policy.request_window = 10 * SECOND), &[1], 1);
    let keyed = keyed(add(&["n"]));
    for (pause, expected) in [(0, "1"), (9, "1"), (3, "2")] {
        world.run_for(pause * SECOND);
        world.call(A, keyed.clone()).unwrap();
        assert_eq!(read(&mut world, A, "n"), expected);
    }
}

#[test]
fn a_peer_is_not_replaced_while_its_fellow_replicas_are_down() {
    let mut world = cluster(&[1; 5], 2);
    let fellow = [A, B, C, D].into_iter().rfind(|&other| {
        let ring = world.core(A).unwrap().dht().catalog().ring();
        ring.holding(other).current.meets(ring.holding(E).current)
    });
    for member in [E, fellow.unwrap()] {
        world.crash(member, Crash::Kill);
    }
    world.run_for(SECOND);
    let profile = Profile { name: "p4".into(), ..profile("new key", 1) };
    let refusal = world.call(world.root().unwrap(), world.join_request(profile, true));
    assert_eq!(refusal, Err(pulsetree_storage::catalog::Refusal::LastCopy("p4".into()).into()));
}

#[test]
fn a_copy_that_is_slower_than_the_writes_still_ends() {
    let mut conditions = with(|policy| policy.scan_step = 4);
    conditions.delay = (SECOND / 100, SECOND / 100);
    let mut world = cluster_in(conditions, &[1], 2);
    let joiner = world.join(A, profile("joiner", 0), false);
    let is_following = |world: &World| {
        !world.core(A).unwrap().dht().catalog().ring().holding(joiner).written().is_empty()
    };
    for turn in 0.. {
        assert!(turn < 1000, "the copy is still chasing");
        fill(&mut world, 10, "x");
        world.run_for(SECOND / 100);
        if is_following(&world) {
            break;
        }
    }
    world.await_steady();
    assert_eq!(world.dump(joiner), world.dump(A));
}

#[test]
fn a_large_delete_is_applied_in_bounded_steps_and_seen_at_once() {
    let mut world =
        cluster_in(with(|policy| (policy.scan_step, policy.memtable_bytes) = (10, 4000)), &[1], 1);
    fill(&mut world, 1000, "x");
    world.run_for(5 * SECOND);
    let before = world.disk(A).contents().flushes;
    let put = Op::Put { key: "key500".into(), value: "kept".into() };
    let reply = world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key")), put])).unwrap();
    assert_eq!(reply.results[0], pulsetree_storage::txn::OpResult::Deleted(1000));
    assert_eq!(
        world.dump(A).iter().map(|record| (&record.value[..], record.version)).collect::<Vec<_>>(),
        [(&b"kept"[..], 1)]
    );
    assert!(world.disk(A).contents().flushes - before > 10);
}
