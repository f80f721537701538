//! Copies that have come to differ, and the scrubs that find them.

use std::sync::Arc;

use pulsetree::node::Message;
use pulsetree_pulse::Message as Order;
use pulsetree_storage::catalog::Action;
use pulsetree_storage::model::{Slot, Version};

use crate::support::*;

fn scrubbed(peers: usize, replicas: u16) -> World {
    let conditions =
        with(|policy| (policy.scrub_interval, policy.scan_step) = (Some(10 * SECOND), 50));
    let mut world = cluster_in(conditions, &vec![1; peers], replicas);
    fill(&mut world, 300, "right");
    world.run_for(5 * SECOND);
    world
}

/// Gives the key this value on the peer's disk, or takes it away.
fn damage(world: &mut World, member: MemberId, key: &str, value: Option<&'static str>) {
    world.crash(member, Crash::Kill);
    let version = lose(world, member, key);
    if let Some(value) = value {
        Arc::make_mut(&mut world.disk(member).contents().versions)
            .insert(Version { value: value.into(), ..version });
    }
    world.start(member);
}

fn holder(world: &World, key: &str) -> MemberId {
    let slot = Slot::of(key.as_bytes());
    catalog(world).ring().holdings().filter(|(_, it)| it.current.contains(slot)).last().unwrap().0
}

#[test]
fn a_copy_that_two_others_contradict_is_copied_anew_and_nothing_else_is() {
    for (peers, value) in [(3, None), (3, Some("wrong")), (5, Some("wrong"))] {
        let mut world = scrubbed(peers, 3);
        let (odd, before) = (holder(&world, "key250"), world.count(|it| it.versions_copied));
        damage(&mut world, odd, "key250", value);
        assert_ne!(read_locally(&mut world, odd, "key250"), "right");
        world.run_for(60 * SECOND);
        world.await_steady();
        assert_eq!(
            (holder(&world, "key250"), read_locally(&mut world, odd, "key250")),
            (odd, "right".to_owned())
        );
        assert_eq!(
            (dht(&world, odd).counters().slots_condemned, world.count(|it| it.slots_condemned)),
            (1, 1)
        );
        assert!(world.count(|it| it.versions_copied) - before < 10);
        assert!(
            world
                .cores()
                .all(|core| core.dht().differing().is_empty() && core.dht().counters().scrubs > 1)
        );
    }
}

#[test]
fn a_difference_that_no_third_copy_settles_is_reported_and_left_until_it_has_gone() {
    for replicas in [2, 3] {
        let mut world = scrubbed(replicas.into(), replicas);
        damage(&mut world, B, "key7", Some("wrong"));
        if replicas == 3 {
            damage(&mut world, C, "key7", Some("also wrong"));
        }
        world.run_for(30 * SECOND);
        assert!(world.cores().all(|core| core.dht().differing().len() == 1));
        assert_eq!(
            (world.count(|it| it.slots_condemned), read_locally(&mut world, A, "key7")),
            (0, "right".to_owned())
        );
        world.call(A, put("key7", "again")).unwrap();
        world.run_for(30 * SECOND);
        assert!(world.cores().all(|core| core.dht().differing().is_empty()));
    }
}

#[test]
fn a_replica_that_is_behind_is_not_taken_for_one_that_differs() {
    let mut world = scrubbed(3, 3);
    world.tap(|_, to, frame| match message(frame) {
        Some(Message::Order(Order::Append(append))) => to != B || append.pulses.is_empty(),
        _ => true,
    });
    fill(&mut world, 300, "later");
    world.run_for(30 * SECOND);
    assert_eq!(world.count(|it| it.differences), 0);
}

#[test]
fn two_copies_that_are_wrong_alike_do_not_outvote_three() {
    let mut world = scrubbed(5, 5);
    for member in [A, B] {
        damage(&mut world, member, "key7", Some("wrong"));
    }
    world.run_for(90 * SECOND);
    world.await_steady();
    assert_eq!(
        [A, B, C, D, E].map(|it| (
            read_locally(&mut world, it, "key7") == "right",
            dht(&world, it).counters().slots_condemned
        )),
        [(true, 1), (true, 1), (true, 0), (true, 0), (true, 0)]
    );
}

#[test]
fn a_condemned_copy_is_not_gone_on_from_after_a_crash_or_a_long_absence() {
    for (writes, absence) in [(0, 1), (1, 1), (2, 1), (0, 400)] {
        let mut world = cluster(&[1; 3], 3);
        fill(&mut world, 10, "right");
        world.run_for(5 * SECOND);
        damage(&mut world, C, "key7", Some("wrong"));
        world.await_steady();
        let (slots, at, checkpoints) = (
            Slot::of(b"key7").into(),
            catalog(&world).last_write(),
            world.disk(C).contents().checkpoints,
        );
        if writes == 0 {
            world.crash(C, Crash::Kill);
        }
        world.call(A, Request::Administer(Action::Condemn { member: C, slots, at })).unwrap();
        if writes > 0 {
            world.run_until("it has a checkpoint", |world| {
                world.disk(C).contents().checkpoints >= checkpoints + writes
            });
            world.crash(C, Crash::Kill);
        }
        world.run_for(absence * SECOND);
        world.start(C);
        world.await_steady();
        assert_eq!(read_locally(&mut world, C, "key7"), "right");
    }
}
