//! Paxos Commit. With one copy of each key, a story can name who holds what.

use std::cell::RefCell;
use std::rc::Rc;

use crate::support::*;

/// Five peers, a key on D and a key on E. B, which holds neither, will be the origin.
fn setup() -> (World, [String; 2]) {
    let world = cluster_in(pessimistic(), &[1; 5], 1);
    let keys = [D, E].map(|replica| key_held_by(&world, &[replica]));
    (world, keys)
}

fn await_undecided(world: &mut World, member: MemberId) {
    world.run_until("the transaction is open", |world| {
        world.core(member).unwrap().dht().unfinished() > 0
    });
    world.run_for(SECOND / 50);
}

#[test]
fn one_group_commits_in_one_phase_and_two_slots_by_paxos_commit() {
    let (mut world, [d, e]) = setup();
    world.call(B, add(&["{g}a", "{g}b"])).unwrap();
    assert_eq!((world.count(|c| c.one_phase_commits), world.count(|c| c.paxos_commits)), (1, 0));
    world.call(B, add(&[&d, &e])).unwrap();
    assert_eq!((world.count(|c| c.one_phase_commits), world.count(|c| c.paxos_commits)), (1, 1));
}

#[test]
fn an_acceptor_answers_only_after_its_flush() {
    let (mut world, [d, e]) = setup();
    world.tap(|_, _, frame| step(frame).is_none());
    let write = world.submit(B, add(&[&d, &e]));
    await_undecided(&mut world, D);
    for member in world.running() {
        world.stall_disk(member, SECOND);
    }
    world.untap();
    world.run_for(SECOND * 9 / 10);
    assert_eq!((world.answer(write), world.count(|c| c.paxos_commits)), (None, 0));
    assert!(matches!(world.await_answer(write), Some(Ok(_))));
}

#[test]
fn an_acceptor_takes_over_from_a_dead_leader_and_keeps_its_commit() {
    let mut world = cluster_in(pessimistic(), &[1; 5], 1);
    let keys = [C, D, E].map(|replica| key_held_by(&world, &[replica]));
    let not_acceptors = Rc::new(RefCell::new(vec![C, D, E]));
    let seen = not_acceptors.clone();
    world.tap(move |from, _, frame| {
        if let Some(Step::Accepted(..)) = step(frame) {
            seen.borrow_mut().retain(|&member| member != from);
        }
        from != B || !matches!(step(frame), Some(Step::Decided(_)))
    });
    world.call(B, add(&[&keys[0], &keys[1], &keys[2]])).unwrap();
    world.run_for(SECOND / 50);
    // The client has its answer, and now the leader and a whole slot are absent.
    let absent = not_acceptors.borrow()[0];
    for member in [B, absent] {
        world.crash(member, Crash::Kill);
    }
    world.await_steady();
    assert!(world.count(|c| c.takeovers) > 0);
    world.start(absent);
    assert_eq!(keys.map(|key| read(&mut world, A, &key)), ["1"; 3]);
}

#[test]
fn a_dead_slot_aborts_the_transaction_rather_than_freeze_healthy_keys() {
    let (mut world, [d, e]) = setup();
    world.crash(E, Crash::PowerLoss);
    assert_eq!(world.call(B, add(&[&d, &e])), Err(Error::Aborted));
    world.call(B, add(&[&d])).unwrap();
    assert_eq!(world.call(B, add(&[&d, &e])), Err(Error::Unavailable));
    world.start(E);
    assert_eq!([read(&mut world, E, &d), read(&mut world, E, &e)], ["1", ""]);
}

#[test]
fn an_undecided_write_holds_up_only_its_own_keys() {
    let (mut world, [d, e]) = setup();
    world.tap(|_, _, frame| step(frame).is_none());
    world.submit(B, add(&[&d, &e]));
    await_undecided(&mut world, D);
    let (same, same_slot) =
        (world.submit(A, add(&[&d])), world.submit(A, add(&[&format!("{{{d}}}other")])));
    world.run_for(SECOND / 10);
    assert_eq!((world.answer(same).is_some(), world.answer(same_slot).is_some()), (false, true));
    world.untap();
    assert!(matches!(world.await_answer(same), Some(Ok(_))));
    assert_eq!(read(&mut world, A, &d), "2");
}

#[test]
fn lost_acceptors_neither_block_nor_reverse_a_commit() {
    // A alone is a majority, so the cluster outlives the acceptors.
    let mut world = cluster_in(pessimistic(), &[9, 1, 1, 1, 1, 1, 1], 1);
    let [d, e] = [D, E].map(|replica| key_held_by(&world, &[replica]));
    world.partition(&[A, B, C, D, E]);
    world.run_for(3 * SECOND);
    world.tap(|_, _, frame| !matches!(step(frame), Some(Step::Decided(_))));
    world.call(B, add(&[&d, &e])).unwrap();
    world.tap(|_, _, frame| step(frame).is_none());
    for member in [B, C] {
        world.crash(member, Crash::Kill);
    }
    assert_eq!([read(&mut world, A, &d), read(&mut world, A, &e)], ["1", "1"]);
    assert_eq!(world.count(|c| c.resolved_by_log), 1);
}

#[test]
fn a_stalled_leader_cannot_abort_what_has_committed_and_been_forgotten() {
    let mut world = cluster_in(pessimistic(), &[1; 5], 1);
    let witness = world.join(
        A,
        pulsetree_storage::catalog::Profile { witness: true, ..profile("w", 0) },
        false,
    );
    world.await_steady();
    let [d, e] = [D, E].map(|replica| key_held_by(&world, &[replica]));
    world.tap(move |_, to, frame| to != witness || step(frame).is_none());
    world.submit(witness, add(&[&d, &e]));
    await_undecided(&mut world, D);
    world.pause(witness, 30 * SECOND);
    world.run_for(20 * SECOND);
    assert!(
        [A, B, C, D, E].iter().all(|&member| world
            .disk(member)
            .contents()
            .acceptors
            .records
            .is_empty())
    );
    world.crash(E, Crash::Kill);
    world.untap();
    world.run_for(30 * SECOND);
    world.start(E);
    assert_eq!([read(&mut world, witness, &d), read(&mut world, witness, &e)], ["1", "1"]);
    assert_eq!(world.count(|c| c.aborted_for_absence), 0);
}

#[test]
fn a_returning_peer_learns_a_chain_of_decisions_that_only_disks_remember() {
    let mut world = cluster_in(pessimistic(), &[1; 5], 3);
    let keys: Vec<String> = (0..8).map(|index| format!("key{index}")).collect();
    let write = add(&keys.iter().map(String::as_str).collect::<Vec<_>>());
    world.crash(E, Crash::Kill);
    for _ in 0..50 {
        world.insist(B, &write);
    }
    world.run_for(10 * SECOND);
    for member in [A, B, C, D] {
        world.crash(member, Crash::Kill);
        world.start(member);
    }
    world.start(E);
    let started = world.now();
    world.await_steady();
    assert!(world.now() - started < 2 * SECOND, "{:?}", world.now() - started);
    assert!(world.dump(E).iter().all(|record| record.value == "50"));
}

#[test]
fn a_repeat_that_overtakes_an_abort_is_not_told_done() {
    let (mut world, [d, e]) = setup();
    let keyed = keyed(add(&[&d, &e]));
    // E's vote never arrives, though it answers questions.
    world.tap(|from, _, frame| from != E || step(frame).is_none());
    world.submit(B, keyed.clone());
    await_undecided(&mut world, E);
    let repeat = world.submit(C, keyed.clone());
    world.run_for(SECOND / 10);
    world.crash(E, Crash::Kill);
    assert_eq!(world.await_answer(repeat), Some(Err(Error::Aborted)));

    world.untap();
    world.start(E);
    let first = world.insist(A, &keyed);
    assert_eq!(world.call(C, keyed), Ok(first));
    assert_eq!([read(&mut world, A, &d), read(&mut world, A, &e)], ["1", "1"]);
}

#[test]
fn overload_is_refused_at_once() {
    let mut world = cluster_in(pessimistic(), &[1, 1, 1], 3);
    for member in [A, B, C] {
        world.stall_disk(member, SECOND);
    }
    let writes: Vec<_> = (0..10_000).map(|_| world.submit(B, put("a", "1"))).collect();
    world.run_for(SECOND / 100);
    let refused =
        writes.iter().filter(|&&id| world.answer(id) == Some(Some(Err(Error::Overloaded)))).count();
    assert_eq!(refused, 10_000 - 8192);
    world.await_steady();
    assert_eq!(world.dump(A)[0].version, 8192);
}

#[test]
fn an_attempt_that_was_stuck_for_longer_than_the_window_is_not_applied_again() {
    let mut world = cluster_in(pessimistic(), &[1, 1, 1], 3);
    let keyed = keyed(add(&["n"]));
    world.partition(&[B]);
    assert_eq!(world.call(B, keyed.clone()), Err(Error::Timeout));
    world.call(C, keyed).unwrap();
    world.run_for(700 * SECOND);
    world.heal();
    world.await_steady();
    assert_eq!(read(&mut world, B, "n"), "1");
}

#[test]
fn votes_are_recovered_although_what_the_transaction_reads_has_fallen_below_the_horizon() {
    let mut conditions = pessimistic();
    conditions.tuning.policy.retention = 30 * SECOND;
    let mut world = cluster_in(conditions, &[1; 5], 1);
    let [d, e] = [D, E].map(|replica| key_held_by(&world, &[replica]));
    let revision = world.call(A, put("old", "1")).unwrap().revision;
    world.call(A, put("old", "2")).unwrap();
    world.run_for(10 * SECOND);
    let past = Op::Read {
        with_values: true,
        keys: pulsetree_storage::model::Keys::One("old".into()),
        limit: 1,
        revision: Some(revision),
    };
    let [d_op, e_op] = [&d, &e].map(|key| Op::add(key.clone().into(), 1));
    world.tap(|_, _, frame| !matches!(message(frame), Some(pulsetree::node::Message::Dht(_))));
    world.submit(B, txn(vec![d_op, e_op, past]));
    world.run_until("it is compacted", |world| {
        world.core(D).unwrap().dht().catalog().horizon() > revision
    });
    world.tap(|_, _, frame| step(frame).is_none());
    assert_eq!([read(&mut world, A, &d), read(&mut world, A, &e)], ["1", "1"]);
}

/// Five peers with three copies of each key, and a transaction in which all of them could vote.
fn setup_thrift(thrifty_commits: usize) -> (World, Request) {
    let mut conditions = pessimistic();
    conditions.tuning.policy.thrifty_commits = thrifty_commits;
    (cluster_in(conditions, &[1; 5], 3), add(&["a", "b", "c", "d", "e", "f"]))
}

#[test]
fn thrift_spares_most_of_the_votes() {
    let [thrifty, lavish] = [0, usize::MAX].map(|thrifty_commits| {
        let (mut world, request) = setup_thrift(thrifty_commits);
        let accepts = Rc::new(RefCell::new(0));
        let seen = accepts.clone();
        world.tap(move |_, _, frame| {
            *seen.borrow_mut() += usize::from(matches!(step(frame), Some(Step::Accept(..))));
            true
        });
        let began = world.now();
        world.call(B, request).unwrap();
        assert!(world.now() - began < SECOND / 10);
        accepts.take()
    });
    assert!(thrifty > 0 && 2 * thrifty < lavish, "{thrifty} and {lavish}");
}

#[test]
fn a_mute_member_soon_ends_thrift_and_causes_no_takeover() {
    let mut held_up = 0;
    for mute in [A, C, D, E] {
        let (mut world, request) = setup_thrift(0);
        world.tap(move |from, _, frame| from != mute || step(frame).is_none());
        let mut slow = 0;
        for _ in 0..10 {
            let began = world.now();
            world.call(B, request.clone()).unwrap();
            slow += usize::from(world.now() - began > SECOND / 10);
        }
        assert!(slow <= 3, "{slow} were slow without {mute}");
        assert_eq!(world.count(|c| c.takeovers + c.resolved_by_log), 0);
        assert_eq!(read(&mut world, B, "a"), "10");
        held_up += slow;
    }
    assert!(held_up > 0, "no commit relied on a mute member");
}
