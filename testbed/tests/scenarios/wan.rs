//! Long, thin and missing links, and many peers.

use std::collections::BTreeSet;

use pulsetree_storage::catalog::Profile;
use pulsetree_testbed::sim::Path;
use pulsetree_testbed::sim::scale::Scale;

use crate::support::*;

fn tree(world: &World) -> Vec<(MemberId, MemberId)> {
    let root = world.core(world.root().unwrap()).unwrap();
    root.mesh().component().tree.clone().into_iter().collect()
}

fn epochs(world: &World) -> BTreeSet<u64> {
    world.cores().map(|core| core.order().epoch().0).collect()
}

fn big_put(index: usize, bytes: usize) -> Request {
    put(&format!("big{index}"), &"x".repeat(bytes))
}

#[test]
fn five_peers_in_a_chain_all_commit_across_slots() {
    let mut world = cluster_in(pessimistic(), &[1; 5], 2);
    for (a, b) in
        (0..5_u16).flat_map(|a| (0..5).map(move |b| (a, b))).filter(|(a, b)| a.abs_diff(*b) > 1)
    {
        world.cut(MemberId(a), MemberId(b));
    }
    world.run_until("only the chain is left", |world| {
        world.link_count(A) + world.link_count(C) + world.link_count(E) == 4
    });
    let keys: Vec<_> = (0..12).map(|index| format!("k{index}")).collect();
    let transfer = add(&keys.iter().map(String::as_str).collect::<Vec<_>>());
    for member in world.running() {
        world.call(member, transfer.clone()).unwrap();
    }
    assert_eq!((read(&mut world, E, "k0"), world.count(|it| it.paxos_commits)), ("5".into(), 5));
}

#[test]
fn a_cross_slot_transaction_takes_three_round_trips() {
    let mut world = spread(5, |_, _| 100);
    let keys: Vec<_> = (0..12).map(|index| format!("k{index}")).collect();
    let transfer = add(&keys.iter().map(String::as_str).collect::<Vec<_>>());
    for member in world.running() {
        let took = timed(&mut world, member, transfer.clone());
        assert!(took <= 320 * MILLISECOND, "{member} took {took:?}");
        world.run_for(SECOND);
    }
}

/// Oregon and California, 20 ms apart, then three peers in Virginia, 90 ms from both.
fn coasts(a: u16, b: u16) -> u32 {
    match (a < 2, b < 2) {
        (true, true) => 20,
        (false, false) => 1,
        _ => 90,
    }
}

#[test]
fn the_root_moves_to_the_majority_and_the_tree_crosses_the_continent_once() {
    let mut world = spread(5, coasts);
    assert!(world.root().unwrap() >= C);
    let crossings = tree(&world).into_iter().filter(|(a, b)| coasts(a.0, b.0) == 90).count();
    assert_eq!(crossings, 1);
    assert!(timed(&mut world, D, put("a", "1")) < 20 * MILLISECOND);

    let preferred = world.join(C, Profile { root_priority: 1, ..profile("far", 1) }, false);
    world.set_paths(move |a, b| {
        let round_trip = if a == preferred || b == preferred { 200 } else { coasts(a.0, b.0) };
        Path { delay: MILLISECOND * round_trip / 2, ..Path::default() }
    });
    world.run_until("priority wins over distance", |world| world.root() == Some(preferred));
    let before = epochs(&world).last().copied();
    world.run_for(30 * SECOND);
    assert_eq!((world.root(), epochs(&world).last().copied()), (Some(preferred), before));
}

#[test]
fn neither_root_nor_tree_moves_under_jitter_at_any_distance() {
    for round_trip in [0, 10, 100, 600] {
        let mut world = spread(7, move |a, b| round_trip * (4 + u32::from(a + b) % 3) / 6);
        let before = (epochs(&world), tree(&world));
        world.conditions.delay.1 = MILLISECOND * (40 + round_trip / 2);
        for turn in 0..60 {
            world.call(MemberId(turn % 7), put("a", "1")).unwrap();
            world.run_for(SECOND / 2);
            assert_eq!((epochs(&world), tree(&world)), before, "at {round_trip} ms");
        }
    }
}

fn thin(bits_per_second: u64) -> impl Fn(MemberId, MemberId) -> Path {
    move |_, _| Path {
        delay: 20 * MILLISECOND,
        bits_per_second: Some(bits_per_second),
        is_closed: false,
    }
}

#[test]
fn a_copy_that_fills_a_thin_link_deposes_nobody_and_lets_writes_through() {
    for (bits_per_second, values) in [(10_000_000, 1000), (500_000, 60)] {
        let mut world = cluster(&[1], 3);
        for index in 0..values {
            world.call(A, big_put(index, 20_000)).unwrap();
        }
        world.run_for(10 * SECOND);
        world.set_paths(thin(bits_per_second));
        let (before, began) = (epochs(&world), world.now());
        world.join(A, profile("joiner", 1), false);
        while world.cores().any(|core| core.is_rebalancing()) {
            assert!(timed(&mut world, A, put("a", "1")) < 2 * SECOND);
            world.run_for(SECOND / 4);
        }
        let least = SECOND.mul_f64(values as f64 * 160_000.0 / bits_per_second as f64);
        assert!((least..2 * least).contains(&(world.now() - began)), "{:?}", world.now() - began);
        assert_eq!(epochs(&world), before);
    }
}

#[test]
fn writes_that_overload_a_thin_link_depose_nobody() {
    let mut world = spread_over(3, thin(2_000_000));
    let before = (epochs(&world), tree(&world));
    // The largest values take six seconds each on this link.
    for (index, member) in world.running().into_iter().cycle().take(6).enumerate() {
        world.submit(member, big_put(index, 1_500_000));
    }
    world.run_for(SECOND);
    world.await_steady();
    assert_eq!((epochs(&world), tree(&world)), before);
    assert_eq!(read(&mut world, B, "big5").len(), 1_500_000);
}

#[test]
fn peers_that_reach_only_one_other_find_it_among_many() {
    let hub = MemberId(19);
    let mut world = spread(24, |_, _| 0);
    let all = world.running();
    for &member in all.iter() {
        world.crash(member, Crash::Kill);
    }
    for (&a, &b) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
        if a != hub && b != hub {
            world.cut(a, b);
        }
    }
    for &member in all.iter() {
        world.start(member);
    }
    world.await_steady();
    world.run_for(25 * SECOND);
    assert_eq!(world.link_count(hub), 23);
    world.call(A, add(&["a", "b", "c"])).unwrap();
}

#[test]
fn a_majority_behind_one_nat_finds_the_only_public_peer() {
    let is_inside = |member: MemberId| member.0 > 8 && !member.0.is_multiple_of(8);
    let mut world = spread(31, |_, _| 0);
    let all = world.running();
    for &member in all.iter() {
        world.crash(member, Crash::Kill);
    }
    world.set_paths(move |from, to| Path {
        is_closed: to != A && !(is_inside(from) && is_inside(to)),
        ..Path::default()
    });
    for &member in all.iter() {
        world.start(member);
    }
    world.run_for(10 * SECOND);
    assert!(world.cores().all(|core| core.mesh().component().members.len() == 31));
}

#[test]
fn a_link_that_stays_full_moves_neither_root_nor_tree() {
    let mut world = spread_over(5, thin(4_000_000));
    let (before, root) = ((epochs(&world), tree(&world)), world.root().unwrap());
    for turn in 0..300 {
        world.submit(root, big_put(turn % 10, 120_000));
        world.run_for(SECOND / 5);
        assert_eq!((epochs(&world), tree(&world)), before);
    }
    let round_trips = &world.core(root).unwrap().mesh().component().round_trips;
    assert!(
        round_trips.values().all(|round_trip| *round_trip < 50 * MILLISECOND),
        "{round_trips:?}"
    );
}

#[test]
fn forty_peers_need_no_more_links_than_sixteen_and_commit_under_churn() {
    let mut scale = Scale::new(1);
    let (small, large) = (scale.grow_to(16), scale.grow_to(40));
    large.check_growth_from(small).unwrap();
    assert!(large.links <= small.links && large.children <= 4, "{large}");
    scale.churn();
}

#[test]
fn a_peer_knows_when_it_is_the_only_way_between_others() {
    let mut world = cluster(&[1; 3], 0);
    let only_ways =
        |world: &World| [A, B, C].map(|it| world.core(it).unwrap().mesh().is_only_way());
    assert_eq!(only_ways(&world), [false; 3]);
    world.cut(A, C);
    world.run_until("the link is missed", |world| only_ways(world) == [false, true, false]);
}

/// The joiner is nearest to everyone, but the others have forgotten that its join was decided.
#[test]
fn no_pulse_has_to_pass_through_a_peer_that_the_root_does_not_know_yet() {
    let mut conditions = Conditions::default();
    conditions.tuning.fan_out = 1;
    let mut world = cluster_in(conditions, &[1; 3], 0);
    world.set_paths(|from, to| Path {
        delay: MILLISECOND * if from == D || to == D { 1 } else { 30 },
        ..Path::default()
    });
    world.join(A, profile("joiner", 1), false);
    for member in [A, B, C] {
        world.crash(member, Crash::PowerLoss);
    }
    for member in [A, B, C] {
        world.start(member);
    }
    world.tap(|_, _, frame| !matches!(message(frame), Some(pulsetree::node::Message::Order(_))));
    world.run_for(5 * SECOND);
    let (catalog, component) =
        world.core(A).map(|it| (it.dht().catalog(), it.mesh().component())).unwrap();
    assert!(catalog.named("joiner").is_none() && component.members.contains(D));
    assert_eq!((component.anchor, component.children(D).count()), (A, 0));
    world.untap();
    world.insist(A, &put("colour", "red"));
}
