//! Peers that run and are connected, but whose disks are slow, hung or full.

use pulsetree::node::Message;
use pulsetree_storage::catalog::Action;
use pulsetree_storage::dht;
use pulsetree_storage::model::Keys;

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

/// The log holds 100 of the large values, and the store's memory 6.
fn small() -> Conditions {
    with(|policy| {
        (policy.log_bytes_max, policy.memtable_bytes) = (10_000_000, 200_000);
        policy.stale_after = 5 * SECOND;
    })
}

fn put_large(index: usize) -> Request {
    put(&format!("large{index}"), &"v".repeat(100_000))
}

fn assert_large(world: &mut World, member: MemberId, count: usize) {
    for index in 0..count {
        assert_eq!(read(world, member, &format!("large{index}")).len(), 100_000);
    }
}

#[test]
fn a_slow_copy_that_is_needed_slows_the_writers_and_outlives_the_other() {
    let mut world = cluster_in(small(), &[1; 3], 3);
    world.crash(C, Crash::Kill);
    world.run_until("it is stale", |world| is_stale(world, C));
    world.slow_down(B, File::Store, 6 * SECOND);
    for index in 0..200 {
        world.call(A, put_large(index)).unwrap();
    }
    assert!(dht(&world, A).is_throttling() && !is_stale(&world, B));
    world.crash(A, Crash::PowerLoss);
    world.start(C);
    assert_large(&mut world, C, 200);
}

#[test]
fn a_read_waits_for_the_rest_of_a_pulse_that_the_store_has_no_room_for() {
    let mut world = cluster(&[1; 3], 3);
    world.conditions.tuning.policy.memtable_bytes = 2000;
    world.crash(B, Crash::Kill);
    world.start(B);
    world.await_steady();
    world.run_for(10 * SECOND);
    // The others have room. If they wrote checkpoints, further pulses would report those.
    for member in [A, B, C] {
        world.hang(member, File::Store, SECOND / 2);
    }
    world.call(A, put("first", "")).unwrap();
    world.run_for(SECOND / 50);
    let put = |index| put(&format!("k{index}"), &"v".repeat(1000));
    let writes: Vec<_> = (0..50).map(|index| world.submit(A, put(index))).collect();
    world.run_for(SECOND / 50);
    assert!(writes.iter().all(|&id| matches!(world.answer(id), Some(Some(Ok(_))))));
    assert!(dht(&world, B).delivered() < dht(&world, A).delivered());
    assert_eq!(dht(&world, A).delivered(), catalog(&world).last_write(), "another pulse follows");
    assert_eq!(read(&mut world, B, "k49").len(), 1000);
}

#[test]
fn a_hung_copy_that_is_needed_is_kept_until_the_log_is_full() {
    let mut world = cluster_in(small(), &[1; 3], 3);
    world.crash(C, Crash::Kill);
    world.run_until("it is stale", |world| is_stale(world, C));
    world.hang(B, File::Store, HOUR);
    let count = (0..200).take_while(|&index| world.call(A, put_large(index)).is_ok()).count();
    assert_eq!(
        (world.call(A, put_large(count)), is_stale(&world, B)),
        (Err(Error::LogFull), false)
    );
    world.crash(A, Crash::PowerLoss);
    world.hang(B, File::Store, Duration::ZERO);
    world.start(C);
    assert_large(&mut world, C, count);
}

#[test]
fn a_hung_copy_that_is_not_needed_holds_nobody_up_and_does_not_fill_its_disk() {
    let mut world = cluster_in(small(), &[1; 3], 3);
    world.hang(B, File::Store, HOUR);
    for index in 0..300 {
        world.call(A, put_large(index)).unwrap();
        assert!(!dht(&world, A).is_throttling());
        world.run_for(SECOND / 10);
    }
    let logged: usize = world.disk(B).contents().pulses.values().map(|pulse| pulse.bytes()).sum();
    assert!(is_stale(&world, B) && logged < 23_000_000, "{logged}");
    world.hang(B, File::Store, Duration::ZERO);
    world.await_steady();
    assert_eq!(dht(&world, B).key_count(), 300);
}

#[test]
fn a_hung_one_of_two_copies_is_replaced_before_it_is_given_up() {
    let mut world = cluster_in(small(), &[1; 3], 2);
    world.hang(B, File::Store, HOUR);
    for index in 0..200 {
        world.insist(A, &put_large(index));
        world.run_for(SECOND / 10);
    }
    let held = |member| catalog(&world).ring().holding(member).current.len();
    assert_eq!((is_stale(&world, B), held(A), held(C)), (true, 512, 512));
    world.hang(B, File::Store, Duration::ZERO);
    world.await_steady();
    assert!(dht(&world, B).key_count() > 0);
    assert_large(&mut world, B, 200);
}

#[test]
fn a_root_whose_store_hangs_makes_way_and_leases_still_end() {
    let mut world = cluster_in(small(), &[1; 3], 3);
    world.call(B, lease_op(1, LeaseOp::Grant { seconds: 3 })).unwrap();
    world.call(B, put_leased("leased", 1)).unwrap();
    world.hang(A, File::Store, HOUR);
    for index in 0..40 {
        world.call(B, put_large(index)).unwrap();
    }
    world.run_for(8 * SECOND);
    assert_eq!(read(&mut world, B, "leased"), "");
    assert!(world.root() != Some(A) && world.core(A).unwrap().is_disk_stalled(world.now()));
    assert_eq!(world.call(A, get("leased")), Err(Error::Stalled));

    world.hang(A, File::Store, Duration::ZERO);
    world.run_until("the preferred root is back", |world| world.root() == Some(A));
}

#[test]
fn each_file_that_hangs_is_noticed() {
    for file in File::ALL {
        let mut world = cluster(&[1; 3], 3);
        world.hang(B, file, HOUR);
        let Request::Transact { txn, .. } = put("key", "") else { panic!() };
        world.submit_tentative(B, txn);
        world.call(A, put("key", "")).unwrap();
        world.run_until("another peer knows", |world| world.core(A).unwrap().mesh().is_lame(B));
    }
}

#[test]
fn a_peer_that_gets_no_answer_from_the_log_says_so() {
    let mut world = cluster(&[1; 3], 3);
    world.tap(|from, _, frame| {
        !(from == B
            && matches!(
                message(frame),
                Some(Message::Order(pulsetree_pulse::Message::Sync { .. }))
            ))
    });
    assert_eq!(world.call(B, get("key")), Err(Error::Unanswered));
    world.run_until("it is stuck", |world| dht(world, B).is_stuck());
    world.untap();
    world.run_until("it gets on", |world| !dht(world, B).is_stuck());
}

#[test]
fn a_joiner_that_fails_during_its_copy_takes_no_majority_with_it() {
    let mut world = cluster(&[1], 3);
    fill(&mut world, 100, "x");
    world.tap(|_, _, frame| !matches!(message(frame), Some(Message::Dht(dht::Message::Chunk(..)))));
    let joiners = ["one", "two"].map(|name| world.join(A, profile(name, 1), false));
    world.run_for(10 * SECOND);
    for joiner in joiners {
        world.crash(joiner, Crash::Kill);
    }
    world.run_for(5 * SECOND);
    world.call(A, put("key", "")).unwrap();
    for joiner in joiners {
        world.call(A, Request::Administer(Action::Leave(joiner))).unwrap();
    }
    world.run_until("they are gone", |world| catalog(world).members().len() == 1);
}

#[test]
fn a_lease_ends_within_its_bound_however_often_peers_restart() {
    for (seconds, all_at_once) in [(5, false), (5, true), (100, false), (100, true)] {
        let mut world = cluster(&[1; 3], 3);
        let began = world.now();
        world.call(A, lease_op(1, LeaseOp::Grant { seconds })).unwrap();
        world.call(A, put_leased("leased", 1)).unwrap();
        let bound = Duration::from_secs(2 * seconds + 3 * seconds.min(60));
        for turn in 0.. {
            world.run_until("there is a root", |world| {
                world.cores().all(|it| it.dht().is_primary())
            });
            world.run_for(SECOND);
            if read(&mut world, A, "leased").is_empty() {
                break;
            }
            assert!(SECOND * turn < bound, "a lease of {seconds} s outlives {turn} restarts");
            for member in
                [A, B, C].into_iter().filter(|it| all_at_once || u32::from(it.0) == turn % 3)
            {
                world.crash(member, Crash::Kill);
                world.start(member);
            }
        }
        assert!(world.now() - began >= Duration::from_secs(seconds));
    }
}

#[test]
fn full_disks_refuse_growth_only_when_the_cluster_needs_them() {
    let mut world = cluster(&[1; 3], 3);
    world.call(A, lease_op(1, LeaseOp::Grant { seconds: 100 })).unwrap();
    world.fill_disk(B, true);
    world.run_until("it is known", |world| dht(world, A).is_low_on_space(B));
    world.run_for(SECOND);
    let revision = world.call(A, put("key", "")).unwrap().revision;

    world.fill_disk(C, true);
    world.run_until("growth is refused", |world| dht(world, A).refuses_growth());
    assert_eq!(world.call(A, put("key", "")), Err(Error::NoSpace));
    assert_eq!(world.call(A, lease_op(2, LeaseOp::Grant { seconds: 1 })), Err(Error::NoSpace));
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b""))])).unwrap();
    world.call(A, lease_op(1, LeaseOp::Renew)).unwrap();
    world.call(A, Request::Administer(Action::Compact(revision))).unwrap();
    world.fill_disk(C, false);
    world.insist(A, &put("key", ""));
}

#[test]
fn a_deposed_root_cannot_give_up_a_copy_later() {
    let mut world = cluster_in(small(), &[1; 3], 3);
    world.crash(B, Crash::Kill);
    world.run_for(4 * SECOND);
    world.tap(|from, _, frame| {
        !(from == A
            && matches!(message(frame), Some(Message::Order(pulsetree_pulse::Message::Append(_)))))
    });
    world.run_until("it is proposed", |world| world.core(A).unwrap().order().backlog_bytes() > 0);
    world.partition(&[A]);
    world.start(B);
    world.insist(B, &put("key", ""));
    world.untap();
    world.heal();
    world.run_until("it is delivered", |world| {
        assert!(!is_stale(world, B));
        world.core(A).unwrap().order().backlog_bytes() == 0
    });
    world.await_steady();
    assert_eq!(catalog(&world).ring().holding(B).grants.len(), 1);
}

#[test]
fn a_full_disk_is_freed_of_an_outdated_copy_once_the_keys_are_deleted() {
    let mut world = cluster_in(small(), &[1; 3], 3);
    fill(&mut world, 300, "x");
    world.run_for(5 * SECOND);
    world.crash(C, Crash::Kill);
    world.run_until("it is stale", |world| is_stale(world, C));
    world.call(A, put("new", "")).unwrap();
    world.start(C);
    world.fill_disk(C, true);
    let versions = |world: &World| world.disk(C).contents().versions.versions().count();
    world.run_for(20 * SECOND);
    assert_eq!(versions(&world), 300);
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"key"))])).unwrap();
    compact(&mut world);
    world.run_until("it is freed", |world| versions(world) == 0);
    world.fill_disk(C, false);
    world.await_steady();
    assert_eq!(world.dump(C), world.dump(A));
}
