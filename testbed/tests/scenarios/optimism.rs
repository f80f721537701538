//! Transactions that carry their facts. With one copy of each key, a story can name who holds what.

use std::sync::Arc;

use pulsetree::node::Message;
use pulsetree_storage::dht::{self, RequestId};
use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::{Clause, Comparison, Guard, Operand};

use crate::support::*;

/// Five peers, a key on D and a key on E, both "old". B, which holds neither, will be the origin.
fn setup() -> (World, [String; 2]) {
    setup_in(Conditions::default())
}

fn setup_in(conditions: Conditions) -> (World, [String; 2]) {
    let mut world = cluster_in(conditions, &[1; 5], 1);
    let keys = [D, E].map(|replica| key_held_by(&world, &[replica]));
    for key in &keys {
        world.call(A, put(key, "old")).unwrap();
    }
    // From the first of these on, the catalog keeps its table.
    world.call(A, copy_if_old(&keys, "old")).unwrap();
    assert_eq!(paths(&world), (1, 0, 0));
    (world, keys)
}

/// Writes the second key if the first is still "old".
fn copy_if_old([guarded, written]: &[String; 2], value: &str) -> Request {
    let guard = Guard {
        keys: Keys::One(guarded.clone().into()),
        comparison: Comparison::Equal,
        operand: Operand::Value("old".into()),
    };
    let then = vec![Op::Put { key: written.clone().into(), value: value.to_owned().into() }];
    let clauses = vec![Clause { guards: vec![guard], then, otherwise: Vec::new() }];
    Request::Transact { txn: Arc::new(clauses.try_into().unwrap()), key: None }
}

/// The hits, the misses, and the Paxos Commits.
fn paths(world: &World) -> (u64, u64, u64) {
    (
        world.count(|it| it.optimistic_commits),
        world.count(|it| it.optimistic_misses),
        world.count(|it| it.paxos_commits),
    )
}

/// B reads its facts, but nothing that it proposes reaches the root until the tap is removed.
fn submit_held_back(world: &mut World, request: Request) -> RequestId {
    world.tap(|from, _, frame| from != B || !matches!(message(frame), Some(Message::Order(_))));
    let id = world.submit(B, request);
    world.run_until("it is proposed", |world| world.core(B).unwrap().order().backlog_bytes() > 0);
    id
}

#[test]
fn an_undisturbed_transaction_needs_no_votes_even_among_other_writes() {
    let (mut world, keys) = setup();
    let write = submit_held_back(&mut world, copy_if_old(&keys, "new"));
    world.call(A, put("other", "1")).unwrap();
    world.untap();
    assert!(world.await_answer(write).unwrap().unwrap().succeeded);
    assert_eq!((read(&mut world, C, &keys[1]), paths(&world)), ("new".into(), (2, 0, 0)));
}

#[test]
fn any_kind_of_write_between_the_reading_and_the_order_brings_a_vote() {
    let disturbances: [fn(&str) -> Request; 3] = [
        |key| put(key, "changed"),
        |key| txn(vec![Op::Delete(Keys::prefix(key.as_bytes()))]),
        |_| lease_op(7, LeaseOp::Revoke),
    ];
    for disturb in disturbances {
        let (mut world, keys) = setup();
        world.call(A, lease_op(7, LeaseOp::Grant { seconds: 600 })).unwrap();
        let lease = Some(pulsetree_storage::model::LeaseId(7));
        world
            .call(A, txn(vec![Op::Set { key: keys[0].clone().into(), value: None, lease }]))
            .unwrap();
        let write = submit_held_back(&mut world, copy_if_old(&keys, "new"));
        world.call(A, disturb(&keys[0])).unwrap();
        world.untap();
        assert!(!world.await_answer(write).unwrap().unwrap().succeeded);
        assert_eq!((read(&mut world, C, &keys[1]), paths(&world)), ("old".into(), (1, 1, 1)));
    }
}

#[test]
fn a_write_that_the_table_has_forgotten_still_brings_a_vote() {
    let (mut world, keys) = setup();
    let write = submit_held_back(&mut world, copy_if_old(&keys, "new"));
    world.call(A, put(&keys[0], "changed")).unwrap();
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"none")); 20])).unwrap();
    world.untap();
    assert!(!world.await_answer(write).unwrap().unwrap().succeeded);
}

#[test]
fn a_replica_that_restarts_from_a_checkpoint_decides_as_the_others_do() {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.checkpoint_interval = SECOND / 10;
    let (mut world, keys) = setup_in(conditions);
    let write = submit_held_back(&mut world, copy_if_old(&keys, "new"));
    world.call(A, put("other", "1")).unwrap();
    // B cannot report its checkpoints, so the floor stays, and the table keeps that put.
    world.run_for(SECOND / 2);
    world.crash(E, Crash::Kill);
    world.start(E);
    world.run_for(SECOND / 10);
    world.untap();
    assert!(world.await_answer(write).unwrap().unwrap().succeeded);
    world.await_steady();
    let catalog = |member| world.core(member).unwrap().dht().catalog();
    assert!(catalog(A) == catalog(E));
    assert_eq!(world.count(|it| it.resolved_by_log + it.paxos_commits), 0);
    assert_eq!(read(&mut world, C, &keys[1]), "new");
}

#[test]
fn the_facts_include_an_earlier_write_that_is_still_undecided() {
    let (mut world, keys) = setup();
    // A guard on a range makes this one vote.
    let guard = Guard {
        keys: Keys::prefix(b"none"),
        comparison: Comparison::Equal,
        operand: Operand::Version(0),
    };
    let then = vec![Op::Put { key: keys[0].clone().into(), value: "changed".into() }];
    let clauses = vec![Clause { guards: vec![guard], then, otherwise: Vec::new() }];
    world.tap(|_, _, frame| step(frame).is_none());
    world.submit(A, Request::Transact { txn: Arc::new(clauses.try_into().unwrap()), key: None });
    world.run_for(SECOND / 20);
    let write = world.submit(B, copy_if_old(&keys, "new"));
    world.run_for(SECOND / 20);
    world.untap();
    assert!(!world.await_answer(write).unwrap().unwrap().succeeded);
}

#[test]
fn a_replica_that_gives_no_facts_delays_the_transaction_only_briefly() {
    let (mut world, keys) = setup();
    world
        .tap(|_, _, frame| !matches!(message(frame), Some(Message::Dht(dht::Message::Answer(..)))));
    let began = world.now();
    assert!(world.call(B, copy_if_old(&keys, "new")).unwrap().succeeded);
    assert!(world.now() - began < SECOND / 2);
    assert_eq!(paths(&world), (1, 0, 1));
}

#[test]
fn an_interactive_transaction_needs_neither_votes_nor_another_reading() {
    let (mut world, [d, e]) = setup();
    let snapshot = world.call(B, put("other", "1")).unwrap().revision;
    let read_set = pulsetree_storage::txn::ReadSet {
        snapshot,
        reads: vec![Keys::One(d.into())],
        sealed_after: snapshot,
        reservation: Default::default(),
        may_backdate: false,
    };
    let Request::Transact { txn, .. } = put(&e, "new") else { panic!() };
    let txn = Arc::new((*txn).clone().with_read_set(read_set).unwrap());
    world.call(A, put("other", "2")).unwrap();
    world.tap(|_, _, frame| !matches!(message(frame), Some(Message::Dht(_))));
    world.call(B, Request::Transact { txn, key: None }).unwrap();
    world.untap();
    assert_eq!((read(&mut world, C, &e), paths(&world)), ("new".into(), (2, 0, 0)));
}
