//! The bytes on the wire: they keep their meaning, and nothing that a peer sends may panic another.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use pulsetree::node::{Frame, Message};
use pulsetree_base::codec;
use pulsetree_testbed::sim::Workload;

use crate::support::*;

/// Runs a cluster through a crash and a join, passing every frame's bytes through `spoil`.
fn run(seed: u64, mut spoil: impl FnMut(&mut Vec<u8>) + 'static) {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.checkpoint_interval = SECOND / 5;
    conditions.tuning.mirrors = vec!["k".into()];
    if seed % 2 == 1 {
        conditions.delay = (10 * MILLISECOND, 15 * MILLISECOND);
        conditions.tuning.policy.scrub_interval = Some(SECOND);
    }
    let mut world = cluster_in(conditions, &[1; 4], 2);
    world.lies = true;
    let joiner = world.join(A, profile("joiner", 1), false);
    world.tap(move |_, _, frame| {
        let mut bytes = codec::encode(frame);
        spoil(&mut bytes);
        codec::decode::<Frame>(&bytes).map(|decoded| *frame = decoded).is_ok()
    });
    let (mut workload, mut rng) = (Workload::new(seed, 6), fastrand::Rng::with_seed(seed));
    for turn in 0..100 {
        let Some(&member) = rng.choice(&world.running()) else { return };
        world.submit(member, Request::Transact { txn: workload.generate().0, key: None });
        world.submit_tentative(member, workload.generate_tentative().0);
        world.run_for(SECOND / 25);
        match turn {
            30 => {
                for member in [A, joiner] {
                    world.crash(member, Crash::Kill);
                }
            }
            60 => {
                for member in [A, joiner] {
                    world.start(member);
                }
            }
            _ => {}
        }
    }
}

#[test]
fn every_frame_decodes_to_the_same_bytes_and_no_part_of_one_decodes() {
    let count = Rc::new(RefCell::new(0));
    let counted = count.clone();
    run(0, move |bytes| {
        assert_eq!(codec::encode(&codec::decode::<Frame>(bytes).unwrap()), *bytes);
        assert!(
            (0..bytes.len())
                .step_by(7)
                .all(|length| codec::decode::<Frame>(&bytes[..length]).is_err())
        );
        *counted.borrow_mut() += 1;
    });
    assert!(*count.borrow() > 1000);
}

#[test]
fn spoiled_frames_never_panic_a_peer() {
    let seeds = std::env::var("PULSETREE_HOSTILE_SEEDS").map_or(60, |count| count.parse().unwrap());
    let spoiled = Rc::new(RefCell::new(0));
    for seed in 0..seeds {
        println!("seed {seed}");
        let (mut rng, spoiled) = (fastrand::Rng::with_seed(seed), spoiled.clone());
        run(seed, move |bytes| {
            if rng.u8(0..30) == 0 {
                let (at, near) = (rng.usize(..bytes.len()), rng.u8(0..4));
                // Small changes mostly still decode; the last is the largest number there is.
                let replacement = match rng.u8(0..4) {
                    0 => vec![rng.u8(..)],
                    1 => vec![bytes[at].wrapping_add(near).wrapping_sub(2)],
                    2 => vec![near],
                    _ => codec::encode(&(u64::MAX - u64::from(near))),
                };
                bytes.splice(at..=at, replacement);
                *spoiled.borrow_mut() += u64::from(codec::decode::<Frame>(bytes).is_ok());
            }
        });
    }
    assert!(*spoiled.borrow() > 20 * seeds);
}

/// The variants that a frame is made of, such as `Data/Dht/Commit/Accept`.
fn kind(frame: &Frame) -> String {
    let name = |value: &dyn std::fmt::Debug| {
        format!("{value:?}").split(['(', ' ']).next().unwrap().to_owned()
    };
    let inner = message(frame).map(|message| match message {
        Message::Order(inner) => format!("Order/{}", name(inner)),
        Message::Dht(inner) => format!("Dht/{}", name(inner)),
        Message::Tunnel(_) => "Tunnel".to_owned(),
        Message::Call(_) => "Call".to_owned(),
        Message::Vitals(inner) => format!("Vitals/{}", name(inner)),
        Message::Tentative(inner) => format!("Tentative/{}", name(inner)),
    });
    [Some(name(frame)), inner, step(frame).map(|step| name(step))]
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
        .join("/")
}

#[test]
fn the_recorded_frames_of_each_protocol_version_keep_their_meaning() {
    let recorded = concat!(include_str!("frames-1.txt"), include_str!("frames-2.txt"));
    assert!(recorded.lines().count() > 20);
    for (expected, hex) in recorded.lines().map(|line| line.split_once(' ').unwrap()) {
        let bytes: Vec<u8> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        let frame: Frame = codec::decode(&bytes).unwrap();
        assert_eq!((kind(&frame).as_str(), codec::encode(&frame)), (expected, bytes));
    }
}

#[test]
#[ignore = "prints frames to record for a new version of the protocol"]
fn print_a_frame_of_each_kind() {
    let frames = Rc::new(RefCell::new(BTreeMap::new()));
    for seed in 0..30 {
        let frames = frames.clone();
        run(seed, move |bytes| {
            let mut frames = frames.borrow_mut();
            let kept: &mut Vec<u8> =
                frames.entry(kind(&codec::decode(bytes).unwrap())).or_default();
            // The fullest that is still short.
            if kept.is_empty() || (kept.len()..200).contains(&bytes.len()) {
                kept.clone_from(bytes);
            }
        });
    }
    for (kind, bytes) in frames.take() {
        println!("{kind} {}", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
    }
}
