//! Leases end when they should, and take just their keys with them.

use pulsetree_storage::model::LeaseId;
use pulsetree_storage::txn::Failure;

use crate::support::*;

fn has_lease(world: &World) -> bool {
    world.cores().any(|core| core.dht().lease(LeaseId(1)).is_some())
}

fn leased(weights: &[u32], seconds: u64) -> World {
    let mut world = cluster(weights, 3);
    world.call(B, lease_op(1, LeaseOp::Grant { seconds })).unwrap();
    world.call(B, put_leased("lock", 1)).unwrap();
    world
}

#[test]
fn a_lease_runs_out_on_time_and_takes_only_its_own_keys() {
    let mut world = leased(&[1; 5], 3);
    let granted_at = world.now();
    for key in ["again", "lock2"].iter() {
        world.call(C, put_leased(key, 1)).unwrap();
    }
    world.call(D, put("again", "plain")).unwrap();
    world.run_until("it runs out", |world| !has_lease(world));
    assert!((SECOND * 29 / 10..SECOND * 34 / 10).contains(&(world.now() - granted_at)));
    assert_eq!(["lock", "lock2", "again"].map(|key| read(&mut world, E, key)), ["", "", "plain"]);
    assert_eq!(
        world.call(B, put_leased("late", 1)),
        Err(Error::Failed(Failure::NoLease(LeaseId(1))))
    );
}

#[test]
fn a_lease_that_is_renewed_outlives_any_change_of_root() {
    let mut world = leased(&[1; 5], 1);
    for turn in 0..12 {
        let root = world.root().unwrap();
        world.run_for(SECOND * 6 / 10);
        world.crash(root, if turn % 2 == 0 { Crash::PowerLoss } else { Crash::Kill });
        world.insist(world.running()[0], &lease_op(1, LeaseOp::Renew));
        world.start(root);
    }
    assert_eq!(read(&mut world, B, "lock"), "leased");
}

#[test]
fn no_lease_runs_out_while_nobody_could_renew_it() {
    let mut world = leased(&[1; 3], 2);
    for member in [A, B] {
        world.partition(&[member]);
    }
    world.run_for(60 * SECOND);
    world.heal();
    world.await_steady();
    world.run_for(SECOND);
    world.call(C, lease_op(1, LeaseOp::Renew)).unwrap();
}

#[test]
fn a_dead_lease_ends_though_roots_change_faster_than_it_lasts() {
    let mut world = leased(&[1; 5], 5);
    let granted_at = world.now();
    while has_lease(&world) {
        assert!(world.now() - granted_at < 15 * SECOND);
        let root = world.root().unwrap();
        world.partition(&[root]);
        world.run_until("another is root", |world| world.root().is_some_and(|new| new != root));
        world.heal();
        world.run_for(SECOND);
    }
}

#[test]
fn a_long_lease_ends_though_all_peers_restart_more_often() {
    let mut world = leased(&[1; 2], 400);
    let granted_at = world.now();
    while has_lease(&world) {
        assert!(world.now() - granted_at < 800 * SECOND);
        for member in [A, B] {
            world.crash(member, Crash::Kill);
        }
        for member in [A, B] {
            world.start(member);
        }
        world.await_steady();
        let until = world.now() + 130 * SECOND;
        while has_lease(&world) && world.now() < until {
            world.run_for(SECOND);
        }
    }
    assert!(world.now() - granted_at >= 400 * SECOND);
}

#[test]
fn a_lapse_that_a_renewal_overtakes_is_void() {
    let mut world = leased(&[1; 3], 60);
    let granted = world.core(B).unwrap().dht().catalog().leases().get(LeaseId(1)).unwrap().renewed;
    world.call(B, lease_op(1, LeaseOp::Renew)).unwrap();
    world.call(A, lease_op(1, LeaseOp::Lapse(granted))).unwrap();
    assert_eq!(read(&mut world, C, "lock"), "leased");
}

#[test]
fn a_revoke_waits_for_an_undecided_put_under_its_lease_and_holds_up_no_other_key() {
    let mut world = cluster_in(pessimistic(), &[1; 5], 2);
    let (key, counter) = (key_held_by(&world, &[B, C]), key_held_by(&world, &[D, E]));
    let bystander = format!("key{{{key}}}");
    world.call(A, lease_op(1, LeaseOp::Grant { seconds: 600 })).unwrap();
    world.call(A, put_leased("key", 1)).unwrap();
    world.tap(|_, _, frame| step(frame).is_none());
    let set =
        Op::Set { key: key.clone().into(), value: Some("leased".into()), lease: Some(LeaseId(1)) };
    let undecided = world.submit(A, txn(vec![set, Op::add(counter.into(), 1)]));
    world.run_for(SECOND / 20);
    world.call(A, lease_op(1, LeaseOp::Revoke)).unwrap();
    world.call(A, put(&bystander, "free")).unwrap();
    assert_eq!(read(&mut world, B, &bystander), "free");
    assert!(world.answer(undecided).is_none() && world.core(B).unwrap().dht().unfinished() == 2);
    world.untap();
    world.await_answer(undecided).unwrap().unwrap();
    assert_eq!(read(&mut world, B, &key), "");
}
