//! Saving round trips on a WAN: probes, direct acknowledgements and prefetches.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use pulsetree::node::Message;
use pulsetree_pulse::Message as Order;
use pulsetree_quorum::commit::Ballot;
use pulsetree_storage::dht::Message as Dht;
use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::{Clause, Comparison, Guard, OpResult, Operand};

use crate::support::*;

const ROUND_TRIP: Duration = Duration::from_millis(100);

/// Five peers with three copies, 100 ms apart. A is the root, and the key is not at B.
fn setup() -> (World, String) {
    let world = spread(5, |_, _| 100);
    assert_eq!(world.root(), Some(A));
    let holding = catalog(&world).ring().holding(B).current;
    let mut keys = (0..).map(|number| format!("k{number}"));
    let key = keys
        .find(|key| !holding.contains(pulsetree_storage::model::Slot::of(key.as_bytes())))
        .unwrap();
    (world, key)
}

fn range() -> Request {
    txn(vec![Op::Read { keys: Keys::prefix(b"k"), limit: 100, revision: None, with_values: true }])
}

fn guarded(guard: Keys, key: &str, value: &str) -> Request {
    let guards =
        vec![Guard { keys: guard, comparison: Comparison::Equal, operand: Operand::Version(0) }];
    let then = vec![Op::Put { key: key.to_owned().into(), value: value.to_owned().into() }];
    Request::Transact {
        txn: Arc::new(vec![Clause { guards, then, otherwise: Vec::new() }].try_into().unwrap()),
        key: None,
    }
}

fn create(key: &str) -> Request {
    guarded(Keys::One(key.to_owned().into()), key, "created")
}

/// Puts `key` and some others, which start with `stem`, unless one of them has been written nine times.
fn across(key: &str, stem: &str, others: usize) -> Request {
    let keys = || (0..others).map(|number| format!("{stem}{number}")).chain([key.to_owned()]);
    let guard = |key: String| Guard {
        keys: Keys::One(key.into()),
        comparison: Comparison::Less,
        operand: Operand::Version(9),
    };
    let guards = keys().map(guard).collect();
    let then = keys().map(|key| Op::Put { key: key.into(), value: "across".into() }).collect();
    Request::Transact {
        txn: Arc::new(vec![Clause { guards, then, otherwise: Vec::new() }].try_into().unwrap()),
        key: None,
    }
}

fn order(frame: &pulsetree::node::Frame) -> Option<&Order> {
    if let Message::Order(inner) = message(frame)? { Some(inner) } else { None }
}

/// Keeps the log from B until the tap is removed, while its probes and queries get through.
fn hold_back_the_log(world: &mut World) {
    world.tap(|_, to, frame| to != B || !matches!(order(frame), Some(Order::Append(_))));
}

#[test]
fn reads_take_one_round_trip_and_writes_one_and_a_half() {
    let (mut world, key) = setup();
    for (request, most) in [
        (create(&key), 1.6),
        (put(&key, "1"), 1.6),
        (get(&key), 1.1),
        (range(), 1.1),
        (across(&key, "elsewhere", 3), 1.6),
    ] {
        let took = timed(&mut world, B, request.clone());
        assert!(took <= ROUND_TRIP.mul_f32(most), "{request:?} took {took:?}");
        world.run_for(SECOND);
    }
}

#[test]
fn writes_to_other_keys_do_not_delay_a_read() {
    let (mut world, key) = setup();
    let mut began = None;
    for step in 0..200 {
        world.submit(C, put(&format!("other{step}"), ""));
        world.run_for(10 * MILLISECOND);
        match began {
            None if step == 100 => began = Some((world.now(), world.submit(B, get(&key)))),
            Some((at, id)) if world.answer(id).is_some() => {
                return assert!(world.now() - at <= ROUND_TRIP.mul_f32(1.15));
            }
            _ => {}
        }
    }
    panic!("the read was not answered");
}

#[test]
fn any_kind_of_write_that_the_asker_has_not_delivered_overtakes_its_prefetch() {
    let (mut world, key) = setup();
    world.call(A, lease_op(1, LeaseOp::Grant { seconds: 600 })).unwrap();
    let delete = || txn(vec![Op::Delete(Keys::prefix(b"k"))]);
    for (write, expected) in [
        (put(&key, "1"), 1),
        (delete(), 0),
        (put_leased(&key, 1), 1),
        (lease_op(1, LeaseOp::Revoke), 0),
    ] {
        world.run_for(SECOND);
        hold_back_the_log(&mut world);
        let written = world.call(A, write).unwrap().revision;
        let reads = [get(&key), range()].map(|read| world.submit(B, read));
        world.run_for(2 * ROUND_TRIP);
        world.untap();
        for id in reads {
            let reply = world.await_answer(id).unwrap().unwrap();
            assert!(
                matches!(&reply.results[..], [OpResult::Read { records, .. }] if records.len() == expected)
                    && reply.revision >= written,
                "{reply:?}"
            );
        }
    }
    assert_eq!(world.count(|it| it.prefetch_misses), 8);
}

#[test]
fn a_prefetch_that_holds_carries_the_confirmed_revision() {
    let (mut world, key) = setup();
    hold_back_the_log(&mut world);
    let written = world.call(A, put("other", "")).unwrap().revision;
    let id = world.submit(B, get(&key));
    world.run_for(2 * ROUND_TRIP);
    world.untap();
    assert_eq!(
        (world.await_answer(id).unwrap().unwrap().revision, world.count(|it| it.prefetch_hits)),
        (written, 1)
    );
}

#[test]
fn a_prefetch_waits_for_an_earlier_write_that_its_replica_has_not_seen_decided() {
    let (mut world, key) = setup();
    world.tap(|_, _, frame| !matches!(step(frame), Some(Step::Decided(_))));
    world.call(B, guarded(Keys::prefix(b"none"), &key, "1")).unwrap();
    assert_eq!(read(&mut world, B, &key), "1");
}

#[test]
fn a_guarded_write_is_not_answered_from_facts_that_a_write_before_it_has_changed() {
    let (mut world, key) = setup();
    let (first, second) = (world.submit(A, create(&key)), world.submit(B, create(&key)));
    assert_eq!(
        [first, second].map(|id| world.await_answer(id).unwrap().unwrap().succeeded),
        [true, false]
    );
}

/// Rewrites the answers to B's probes, and drops the root's own confirmations. Returns whether a read is answered.
fn is_confirmed_despite(
    change: impl Fn(MemberId, &mut pulsetree_pulse::Epoch, &mut Option<Box<pulsetree_pulse::Sealed>>)
    + 'static,
) -> bool {
    let (mut world, key) = setup();
    world.tap(move |from, _, frame| {
        if let pulsetree::node::Frame::Data {
            message: Message::Order(Order::Probed { promised, sealed, .. }),
            ..
        } = frame
        {
            change(from, promised, sealed);
        }
        !matches!(order(frame), Some(Order::Synced { .. }))
    });
    let id = world.submit(B, get(&key));
    world.run_for(SECOND);
    world.answer(id).is_some()
}

#[test]
fn a_root_is_not_confirmed_by_voters_that_have_promised_a_later_epoch() {
    assert!(is_confirmed_despite(|_, _, _| ()));
    assert!(!is_confirmed_despite(|from, promised, _| promised.0 += u64::from(from != A)));
}

#[test]
fn a_root_that_has_handed_over_does_not_answer_for_its_successor() {
    let (mut world, key) = setup();
    let answers = Rc::new(Cell::new(0));
    let counted = answers.clone();
    world.tap(move |from, _, frame| {
        if let Some(Order::Probed { promised, sealed, .. }) = order(frame).filter(|_| from == A) {
            assert!(
                sealed.as_ref().is_none_or(|it| it.position.epoch == *promised)
                    && (promised.0 == 1) == sealed.is_some()
            );
            counted.set(counted.get() + usize::from(sealed.is_none()));
        }
        true
    });
    world.retire(A);
    for _ in 0..100 {
        world.submit(B, get(&key));
        world.submit(E, get(&key));
        world.run_for(10 * MILLISECOND);
    }
    assert!(answers.get() > 0 && world.root() != Some(A));
}

#[test]
fn a_read_goes_through_the_root_when_its_probes_are_lost() {
    let (mut world, key) = setup();
    world.tap(|_, _, frame| !matches!(order(frame), Some(Order::Probed { .. })));
    assert!(timed(&mut world, B, get(&key)) <= 6 * ROUND_TRIP);
}

#[test]
fn a_read_waits_for_a_write_that_only_its_origin_knows_to_be_decided() {
    let (mut world, key) = setup();
    // The root hears of nobody's disk, and so has decided nothing. B has not even been sent the write.
    world.tap(|_, to, frame| {
        !(matches!(order(frame), Some(Order::Ack { .. }))
            || to == B && matches!(order(frame), Some(Order::Append(_))))
    });
    world.call(C, put(&key, "1")).unwrap();
    let id = world.submit(B, get(&key));
    world.run_for(2 * ROUND_TRIP);
    world.untap();
    assert_eq!(value(&world.await_answer(id).unwrap().unwrap().results), "1");
}

#[test]
fn a_firm_transaction_that_was_answered_survives_its_origin_and_the_silence_of_all_its_replicas() {
    let (mut world, key) = setup();
    world.tap(|_, _, frame| step(frame).is_none());
    // No peer has all these keys.
    assert!(world.call(B, across(&key, "elsewhere", 14)).unwrap().succeeded);
    assert_eq!(world.count(|it| it.foreseen_commits), 1);
    world.crash(B, Crash::Kill);
    // No vote is ever chosen, and no facts are found, so in the end every replica counts as absent.
    world.tap(|_, _, frame| {
        !matches!(
            message(frame),
            Some(Message::Dht(
                Dht::Answer(..)
                    | Dht::Commit(_, Step::Accept(Ballot { round: 0, .. }, _) | Step::Decided(_))
            ))
        )
    });
    world.run_for(120 * SECOND);
    assert!(world.count(|it| it.absent_votes) > 3);
    world.untap();
    assert_eq!(
        (read(&mut world, A, "elsewhere1"), world.count(|it| it.aborted_for_absence)),
        ("across".to_owned(), 0)
    );
}

#[test]
fn a_transaction_is_not_firm_where_a_majority_could_lack_its_replicas() {
    let mut world = spread(7, |_, _| 100);
    world.call(B, across("key", "elsewhere", 3)).unwrap();
    assert_eq!(world.count(|it| it.foreseen_commits), 0);
}
