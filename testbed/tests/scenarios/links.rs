//! Links that carry small frames, and stick at the first large one.

use pulsetree_testbed::sim::Path;

use crate::support::*;

fn large_put() -> Request {
    put("large", &"x".repeat(4000))
}

/// Whether either end would send by the link between the two.
fn is_used(world: &World, a: MemberId, b: MemberId) -> bool {
    [(a, b), (b, a)].iter().any(|&(from, to)| world.core(from).unwrap().mesh().is_neighbour(to))
}

/// For a minute, in which the link is tried many times, no write has to wait for a timeout.
fn assert_relayed_for_good(world: &mut World, a: MemberId, b: MemberId) {
    let epoch = world.core(a).unwrap().order().epoch();
    for turn in 0..240 {
        let id = world.submit([a, b][turn % 2], large_put());
        world.run_for(SECOND / 4);
        assert!(matches!(world.answer(id), Some(Some(Ok(_)))), "write {turn} is held up");
        assert!(!is_used(world, a, b), "the link is back at write {turn}");
    }
    assert_eq!(world.core(a).unwrap().order().epoch(), epoch);
}

#[test]
fn a_link_that_drops_large_frames_either_way_gives_way_to_a_relay_until_it_is_mended() {
    for ways in [[(A, C)].as_slice(), &[(C, A)], &[(A, C), (C, A)]] {
        let mut world = cluster(&[1; 3], 3);
        for &(from, to) in ways.iter() {
            world.drop_large_frames(from, to);
        }
        world.call(C, put("small", "1")).unwrap();
        assert!(is_used(&world, A, C));
        world.insist(C, &large_put());
        world.run_until("the link is given up", |world| !is_used(world, A, C));
        world.await_steady();
        assert_relayed_for_good(&mut world, A, C);
        world.heal();
        world.run_until("the link is back", |world| is_used(world, A, C));
        world.call(C, large_put()).unwrap();
    }
}

#[test]
fn a_peer_joins_although_large_frames_from_the_root_do_not_reach_it() {
    let mut world = cluster(&[1; 3], 3);
    world.call(A, large_put()).unwrap();
    world.drop_large_frames(A, D);
    assert_eq!(world.join(B, profile("joiner", 1), false), D);
    world.await_steady();
    assert_relayed_for_good(&mut world, A, D);
}

#[test]
fn what_was_stuck_for_a_moment_arrives_on_the_same_connection() {
    let mut world = cluster(&[1; 2], 2);
    world.drop_large_frames(A, B);
    let id = world.submit(A, large_put());
    world.run_for(SECOND / 2);
    assert!(world.answer(id).is_none());
    world.heal();
    world.run_for(SECOND / 50);
    assert!(matches!(world.answer(id), Some(Some(Ok(_)))));
}

#[test]
fn a_long_and_very_thin_link_passes_its_probe() {
    let mut world = cluster(&[1; 2], 2);
    world.crash(B, Crash::Kill);
    world.set_paths(|_, _| Path {
        delay: SECOND * 3 / 10,
        bits_per_second: Some(32_000),
        is_closed: false,
    });
    world.start(B);
    world.await_steady();
    for _ in 0..60 {
        world.run_for(SECOND / 2);
        assert!(is_used(&world, A, B));
    }
}

#[test]
fn a_link_with_a_round_trip_of_seconds_comes_up_in_the_end() {
    let mut world = cluster(&[1; 2], 2);
    world.crash(B, Crash::Kill);
    world.set_paths(|_, _| Path { delay: SECOND * 7 / 2, bits_per_second: None, is_closed: false });
    world.start(B);
    world.run_for(SECOND * 120);
    assert!(is_used(&world, A, B));
}

#[test]
fn a_quiet_cluster_sends_half_as_much_and_replaces_a_frozen_root_as_soon() {
    let measure = |level| {
        let mut world = cluster_in(with(|policy| policy.level_max = level), &[1; 3], 3);
        world.run_for(20 * SECOND);
        let beats = std::rc::Rc::new(std::cell::Cell::new(0));
        let counted = beats.clone();
        world.tap(move |_, _, frame| {
            counted
                .set(counted.get() + u32::from(matches!(frame, pulsetree::node::Frame::Beat(_))));
            true
        });
        world.run_for(10 * SECOND);
        let (beats, began) = (beats.get(), world.now());
        world.pause(A, 60 * SECOND);
        world.run_until("another is the root", |world| {
            [B, C].iter().any(|&it| world.core(it).unwrap().order().is_root())
        });
        (beats, world.now() - began)
    };
    let (brisk, quiet) = (measure(Level::FIRST), measure(Level::LATEST));
    assert!(
        quiet.0 * 2 < brisk.0 && quiet.1 <= brisk.1 + SECOND / 5 && quiet.1 < SECOND * 3 / 2,
        "{brisk:?} {quiet:?}"
    );
}
