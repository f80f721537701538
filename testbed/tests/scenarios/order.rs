//! The total order, the primary component and the tree.

use std::cell::Cell;
use std::cmp::Ordering;
use std::rc::Rc;

use pulsetree::node::{Frame, Message};
use pulsetree_pulse::Message as Order;
use pulsetree_quorum::Configuration;
use pulsetree_storage::dht::Fault;
use pulsetree_testbed::sim::SimDisk;

use crate::support::*;

fn last(world: &World, member: MemberId) -> u64 {
    world.core(member).unwrap().order().last().number.0
}

fn epoch(world: &World, member: MemberId) -> u64 {
    world.core(member).unwrap().order().epoch().0
}

/// Root A creates pulses and is cut off. The rest create different ones, whose root delivers them
/// and crashes. The survivor meets A, whose pulse numbers may be as high or higher.
#[test]
fn two_roots_cannot_undo_a_delivered_pulse() {
    let leads: Vec<_> = (0..24).map(|run| two_roots(1 + run % 8, SECOND / 7 * run / 8)).collect();
    assert!(leads.contains(&Ordering::Equal) && leads.contains(&Ordering::Greater), "{leads:?}");
}

/// Returns how A's last pulse number compared with the survivor's when they met.
fn two_roots(pulses: u32, delay: Duration) -> Ordering {
    let mut world = cluster(&[1, 1, 1], 3);
    world.run_for(delay);
    world.partition(&[A]);
    for _ in 0..pulses {
        world.submit(A, put("colour", "from the old root"));
        world.run_for(SECOND / 100);
    }
    // Only the new root learns what is decided, or the survivor would simply tell A.
    world.tap(|_, _, frame| {
        if let Frame::Data { message: Message::Order(Order::Append(append)), .. } = frame {
            (append.decided, append.stored_by) = Default::default();
        }
        true
    });
    world.run_until("the rest elect a root", |world| world.root().is_some_and(|root| root != A));
    let root = world.root().unwrap();
    let survivor = if root == B { C } else { B };
    world.call(root, put("colour", "from the new root")).unwrap();
    world.crash(root, Crash::PowerLoss);
    // A forgets its clients' requests, so that only its log can speak for them.
    world.crash(A, Crash::PowerLoss);
    world.start(A);
    let lead = last(&world, A).cmp(&last(&world, survivor));

    world.untap();
    world.heal();
    assert_eq!(read(&mut world, A, "colour"), "from the new root");
    world.start(root);
    world.await_steady();
    assert_eq!(read(&mut world, root, "colour"), "from the new root");
    lead
}

#[test]
fn the_heavier_side_of_a_split_commits_and_the_other_refuses() {
    let mut world = cluster(&[1, 3, 1], 3);
    world.partition(&[B]);
    world.run_for(3 * SECOND);
    world.call(B, put("colour", "red")).unwrap();
    for member in [A, C] {
        assert_eq!(world.call(member, put("colour", "blue")), Err(Error::NoPrimary));
        assert_eq!(world.call(member, get("colour")), Err(Error::NoPrimary));
        assert_eq!(value(&world.call(member, local(get("colour"))).unwrap().results), "");
    }
    world.heal();
    world.await_steady();
    assert_eq!(value(&world.call(C, local(get("colour"))).unwrap().results), "red");
}

#[test]
fn nothing_is_acknowledged_before_a_majority_has_flushed_it() {
    let mut world = cluster(&[1, 1, 1], 3);
    for member in [B, C] {
        world.stall_disk(member, SECOND);
    }
    let write = world.submit(A, put("a", "1"));
    world.run_for(SECOND * 9 / 10);
    assert_eq!(world.answer(write), None);
    assert!(matches!(world.await_answer(write), Some(Ok(_))));
}

#[test]
fn an_acknowledgement_that_arrives_twice_counts_once() {
    let mut world = cluster(&[1, 1, 1, 1, 1], 0);
    for member in [C, D, E] {
        world.stall_disk(member, SECOND);
    }
    world.tap(|_, _, frame| {
        if let Frame::Data { message: Message::Order(Order::Ack { marks, .. }), .. } = frame {
            marks.extend(marks.clone());
        }
        true
    });
    let write = world.submit(A, put("a", "1"));
    world.run_for(SECOND * 9 / 10);
    assert_eq!(world.answer(write), None);
}

#[test]
fn a_heavy_joiner_gets_its_vote_only_through_a_joint_configuration() {
    let mut world = cluster(&[1], 3);
    let joiner = world.join(A, profile("heavy", 3), false);
    world.await_steady();
    let disk = world.disk(joiner).contents();
    let changes: Vec<_> =
        disk.pulses.values().filter_map(|pulse| pulse.configuration.as_ref()).collect();
    assert!(
        matches!(changes[..], [Configuration::Joint { .. }, Configuration::Stable(_)]),
        "{changes:?}"
    );
}

/// B completes a majority by itself and answers its client while the root still waits to hear.
#[test]
fn a_read_at_the_root_sees_a_write_that_another_peer_acknowledged_first() {
    let mut world = cluster(&[1, 1, 1], 3);
    world.stall_disk(C, SECOND);
    world.tap(|from, _, frame| {
        from != B || !matches!(message(frame), Some(Message::Order(Order::Ack { .. })))
    });
    world.call(B, put("a", "1")).unwrap();
    assert!(world.core(A).unwrap().order().decided().0 < last(&world, A));
    assert_eq!(read(&mut world, A, "a"), "1");
}

#[test]
fn a_deposed_root_that_does_not_know_it_serves_no_stale_read() {
    let mut world = cluster(&[1, 1, 1], 3);
    world.pause(A, 5 * SECOND);
    world.partition(&[A]);
    world.run_until("the rest elect a root", |world| world.root() != Some(A));
    world.insist(B, &put("a", "1"));
    let read = world.submit(A, get("a"));
    world.run_for(5 * SECOND);
    assert_eq!(world.await_answer(read), Some(Err(Error::NoPrimary)));

    // The same while its own timers give it no hint.
    let mut world = cluster(&[1, 1, 1], 3);
    world.tap(|from, to, frame| message(frame).is_none() || (from != A && to != A));
    let read = world.submit(A, get("a"));
    world.run_for(SECOND);
    assert_eq!(world.answer(read), None);
}

#[test]
fn three_voters_commit_in_one_round_trip_from_any_peer() {
    let one_way = Duration::from_millis(50);
    let mut world = cluster_in(
        Conditions { delay: (one_way, one_way), ..Conditions::default() },
        &[1, 1, 1],
        3,
    );
    for member in [A, B, C] {
        let write = world.submit(member, put("a", "1"));
        world.run_for(2 * one_way + Duration::from_millis(8));
        assert!(matches!(world.answer(write), Some(Some(Ok(_)))), "at {member}");
    }
}

#[test]
fn an_idle_cluster_writes_nothing() {
    let mut world = cluster(&[1, 1, 1], 2);
    world.call(B, add(&["a", "b", "c"])).unwrap();
    world.run_for(20 * SECOND);
    let writes = |world: &World| [A, B, C].map(|member| world.disk(member).contents().flushes);
    let before = writes(&world);
    assert_eq!(read(&mut world, C, "a"), "1");
    world.run_for(60 * SECOND);
    assert_eq!(writes(&world), before);
}

#[test]
fn a_flapping_peer_does_not_depose_the_root() {
    let mut world = cluster(&[1, 1, 1], 3);
    let before = epoch(&world, A);
    for seconds in [1, 2, 5, 20] {
        world.partition(&[B]);
        world.run_for(seconds * SECOND);
        world.heal();
        world.await_steady();
        world.crash(B, Crash::Kill);
        world.start(B);
        world.await_steady();
    }
    assert_eq!(epoch(&world, B), before);
}

#[test]
fn only_the_children_of_a_lost_peer_move_and_the_epoch_stays() {
    let mut world = cluster(&[1; 15], 3);
    let tree = |world: &World| world.core(A).unwrap().mesh().component().tree.clone();
    let (old, before) = (tree(&world), epoch(&world, A));
    let lost = *old.values().find(|&&parent| parent != A).unwrap();
    world.crash(lost, Crash::PowerLoss);
    world.run_for(5 * SECOND);
    let new = tree(&world);
    assert_eq!((new.len(), epoch(&world, A)), (13, before));
    assert!(new.iter().all(|(child, parent)| old[child] == *parent || old[child] == lost));
    assert!(new.values().all(|parent| new.values().filter(|other| *other == parent).count() <= 4));
    for member in world.running() {
        world.call(member, add(&["a", "b"])).unwrap();
    }
}

#[test]
fn peers_whose_links_form_only_a_chain_all_commit() {
    let mut world = cluster(&[1; 5], 2);
    for (a, b) in
        (0..5_u16).flat_map(|a| (0..5).map(move |b| (a, b))).filter(|(a, b)| a.abs_diff(*b) > 1)
    {
        world.cut(MemberId(a), MemberId(b));
    }
    world.run_for(3 * SECOND);
    for member in [A, B, C, D, E] {
        world.call(member, add(&["a", "b", "c", "d"])).unwrap();
    }
    assert_eq!(read(&mut world, E, "d"), "5");
}

#[test]
fn a_component_without_a_majority_spreads_what_was_delivered() {
    let mut world = cluster(&[1; 5], 0);
    world.partition(&[E]);
    world.call(D, put("a", "1")).unwrap();
    world.heal();
    world.partition(&[D, E]);
    for member in [A, B, C] {
        world.crash(member, Crash::PowerLoss);
    }
    world.run_for(5 * SECOND);
    assert_eq!(value(&world.call(E, local(get("a"))).unwrap().results), "1");
    assert_eq!(world.call(E, get("a")), Err(Error::NoPrimary));
}

#[test]
fn a_stalled_disk_moves_the_root_and_holds_up_nobody_else() {
    let mut world = cluster(&[1, 1, 1], 3);
    world.stall_disk(A, 60 * SECOND);
    let started = world.now();
    world.insist(B, &put("a", "1"));
    world.insist(B, &put("a", "2"));
    world.run_until("the root moves", |world| world.root().is_some_and(|root| root != A));
    assert!(world.now() - started < 4 * SECOND);
    // A is preferred, but must not get the role back while it cannot store.
    for _ in 0..20 {
        world.run_for(SECOND);
        world.call(C, add(&["a"])).unwrap();
        assert_ne!(world.root(), Some(A));
    }
}

#[test]
fn a_disk_put_back_from_an_older_copy_never_votes() {
    let mut world = cluster(&[1, 1, 1], 3);
    let copy = SimDisk::with(world.disk(B).contents().clone());
    world.crash(C, Crash::Kill);
    world.call(A, put("a", "known to A and B only")).unwrap();
    world.crash(B, Crash::Kill);
    world.replace_disk(B, copy);
    let has_spoken = Rc::new(Cell::new(false));
    let spoken = has_spoken.clone();
    world.tap(move |from, _, frame| {
        spoken.set(spoken.get() || (from == B && message(frame).is_some()));
        true
    });
    for member in [B, C] {
        world.start(member);
    }
    world.run_until("B stops", |world| world.halt(B).is_some());
    assert!(matches!(world.halt(B), Some(Fault::Outdated(_))) && !has_spoken.get());
    assert_eq!(read(&mut world, C, "a"), "known to A and B only");
}

#[test]
fn the_children_of_a_peer_with_a_hung_disk_get_another_parent() {
    let mut world = cluster(&[1; 6], 0);
    let tree = world.core(A).unwrap().mesh().component().tree.clone();
    let (&child, &inner) = tree.iter().find(|(_, parent)| **parent != A).unwrap();
    world.stall_disk(inner, 100 * SECOND);
    let started = world.now();
    // Far more than the hung peer may be sent.
    for _ in 0..12 {
        world.insist(child, &put("a", &"x".repeat(1 << 20)));
    }
    assert!(world.now() - started < 10 * SECOND);
}

/// The joiner refuses the only candidate that the others accept, and has no vote in its own log.
#[test]
fn a_joiner_that_holds_the_highest_log_does_not_deadlock_the_election() {
    let mut world = cluster(&[1, 1, 1], 3);
    world.join(A, profile("joiner", 0), false);
    world.await_steady();
    let carries_pulses = |frame: &Frame, which: fn(&pulsetree_pulse::Pulse) -> bool| matches!(message(frame), Some(Message::Order(Order::Append(append))) if append.pulses.iter().any(|pulse| which(pulse)));
    // Only A stores the joint configuration, and only D the next root's first pulse.
    world.tap(move |_, to, frame| {
        !carries_pulses(frame, |pulse| pulse.configuration.is_some())
            && (to == D || !carries_pulses(frame, |pulse| pulse.position.epoch.0 > 1))
    });
    let change = pulsetree_storage::catalog::Change {
        weight: Some(pulsetree_quorum::Weight(1)),
        ..Default::default()
    };
    world
        .call(
            A,
            Request::Administer(pulsetree_storage::catalog::Action::Change { member: D, change }),
        )
        .unwrap();
    world.run_for(SECOND / 2);
    assert!(matches!(world.core(A).unwrap().order().configuration(), Configuration::Joint { .. }));
    world.crash(A, Crash::Kill);
    world.run_until("D has a later pulse", |world| {
        world.core(D).unwrap().order().last().epoch.0 > 1
    });
    world.crash(world.root().unwrap(), Crash::Kill);
    world.untap();
    world.start(A);
    world.insist(A, &put("a", "1"));
}
