//! Watchers miss nothing, cost nothing while idle, and hold nobody up.

use std::cell::Cell;
use std::rc::Rc;

use pulsetree::node::Message;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Action;
use pulsetree_storage::dht::{self, Batch, Notice, Watch, WatchId};
use pulsetree_storage::model::Keys;

use crate::support::*;

fn watch(world: &mut World, member: MemberId, keys: Keys, from: Option<Revision>) -> WatchId {
    let watch = Watch::new(keys, from, true).unwrap();
    world.with_dht(member, |dht| dht.watch(watch)).unwrap().unwrap().0
}

fn one(key: &str) -> Keys {
    Keys::One(key.to_owned().into())
}

fn notice(world: &mut World, member: MemberId, id: WatchId) -> Notice {
    for _ in 0..5000 {
        if let Some(notice) = world.take(member, id) {
            return notice;
        }
        world.run_for(SECOND / 1000);
    }
    panic!("the watcher hears nothing");
}

fn batch(world: &mut World, member: MemberId, id: WatchId) -> Batch {
    let Notice::Events(batch) = notice(world, member, id) else { panic!("compacted") };
    batch
}

fn count_queries(world: &mut World) -> Rc<Cell<u32>> {
    let count = Rc::new(Cell::new(0));
    let counted = count.clone();
    world.tap(move |_, _, frame| {
        counted.set(
            counted.get()
                + u32::from(matches!(message(frame), Some(Message::Dht(dht::Message::Query(..))))),
        );
        true
    });
    count
}

#[test]
fn idle_watchers_ask_nothing_and_equal_ones_ask_once() {
    let mut world = cluster(&[1; 5], 2);
    let key = key_held_by(&world, &[B, C]);
    let idle: Vec<_> = (0..500)
        .map(|n| watch(&mut world, E, Keys::prefix(format!("idle/{n}").as_bytes()), None))
        .collect();
    let equal: Vec<_> = (0..500).map(|_| watch(&mut world, E, one(&key), None)).collect();
    let queries = count_queries(&mut world);
    world.call(A, lease_op(1, LeaseOp::Grant { seconds: 60 })).unwrap();
    world.call(A, put_leased("other", 1)).unwrap();
    world.call(A, lease_op(1, LeaseOp::Revoke)).unwrap();
    let revision = world.call(A, put(&key, "1")).unwrap().revision;
    assert!(equal.iter().all(|&id| batch(&mut world, E, id).events[0].revision() == revision));
    world.with_dht(E, |dht| dht.nudge(idle[7], revision));
    let Batch { events, through, .. } = batch(&mut world, E, idle[7]);
    assert_eq!((events.len(), through, queries.get()), (0, revision, 1));
}

#[test]
fn progress_waits_for_events_and_they_survive_the_replica_that_was_asked() {
    let mut world = cluster(&[1; 5], 2);
    let key = key_held_by(&world, &[B, C]);
    let id = watch(&mut world, E, one(&key), None);
    let asked = Rc::new(Cell::new(None));
    let noted = asked.clone();
    world.tap(move |from, _, frame| {
        let is_answer = matches!(message(frame), Some(Message::Dht(dht::Message::Answer(..))));
        noted.set(noted.get().or(is_answer.then_some(from)));
        !is_answer
    });
    let revision = world.call(A, put(&key, "1")).unwrap().revision;
    world.with_dht(E, |dht| dht.nudge(id, revision));
    world.run_for(SECOND / 5);
    assert_eq!(world.take(E, id), None);
    world.untap();
    world.crash(asked.get().unwrap(), Crash::PowerLoss);
    let Batch { events, through, .. } = batch(&mut world, E, id);
    assert_eq!((events[0].revision(), through), (revision, revision));
}

#[test]
fn stalled_watchers_give_way_and_later_miss_nothing() {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.chunk_bytes = 1600;
    let mut world = cluster_in(conditions, &[1; 3], 3);
    let keys: Vec<_> = (0..600).map(|n| format!("key{n}")).collect();
    let stalled: Vec<_> = keys.iter().map(|key| watch(&mut world, B, one(key), None)).collect();
    let brisk = watch(&mut world, B, one("brisk"), None);
    for round in ["a", "b"] {
        for key in keys.iter() {
            world.call(A, put(key, &round.repeat(1000))).unwrap();
        }
        world.run_for(2 * SECOND);
        let (revision, began) = (world.call(A, put("brisk", round)).unwrap().revision, world.now());
        assert_eq!(batch(&mut world, B, brisk).through, revision);
        assert!(world.now() - began < SECOND / 20);
    }
    for id in stalled {
        let mut values = Vec::new();
        while values.len() < 2 {
            values
                .extend(batch(&mut world, B, id).events.iter().map(|event| event.record.value[0]));
        }
        assert_eq!(values, b"ab");
    }
}

#[test]
fn watchers_of_keys_that_are_out_of_reach_hold_up_no_others_and_go_on_later() {
    let mut world = cluster(&[1; 5], 1);
    let (lost, kept) = (key_held_by(&world, &[B]), key_held_by(&world, &[C]));
    let keys: Vec<_> = (0..1500).map(|n| format!("{{{lost}}}{n}")).collect();
    let from = world.call(A, put(&keys[1499], "1")).unwrap().revision;
    world.crash(B, Crash::PowerLoss);
    let stranded: Vec<_> =
        keys.iter().map(|key| watch(&mut world, E, one(key), Some(from))).collect();
    let other = watch(&mut world, E, one(&kept), None);
    world.call(A, put(&kept, "1")).unwrap();
    assert_eq!(batch(&mut world, E, other).events.len(), 1);
    world.start(B);
    assert_eq!(batch(&mut world, E, stranded[1499]).events[0].revision(), from);
}

#[test]
fn a_slow_watcher_is_not_told_of_compaction_that_cost_it_nothing() {
    let mut world = cluster(&[1; 3], 3);
    let id = watch(&mut world, B, one("key"), None);
    world.call(A, put("key", "1")).unwrap();
    world.call(A, put("other", "1")).unwrap();
    let horizon = world.call(A, put("other", "2")).unwrap().revision;
    world.call(A, Request::Administer(Action::Compact(horizon))).unwrap();
    world.run_for(10 * SECOND);
    world.call(A, put("key", "2")).unwrap();
    world.run_for(SECOND);
    assert_eq!([(); 2].map(|()| batch(&mut world, B, id).events[0].record.version), [1, 2]);
}

#[test]
fn a_watch_may_start_at_the_horizon_but_not_before() {
    let mut world = cluster(&[1; 3], 3);
    let first = world.call(A, put("key", "old")).unwrap().revision;
    let horizon = world.call(A, txn(vec![Op::Delete(one("key"))])).unwrap().revision;
    world.call(A, Request::Administer(Action::Compact(horizon))).unwrap();
    for _ in 0..3 {
        world.call(A, put("other", "1")).unwrap();
        world.run_for(5 * SECOND);
    }
    let id = watch(&mut world, B, one("key"), Some(horizon));
    let events = batch(&mut world, B, id).events;
    assert!(events[0].is_deletion() && events[0].previous.as_ref().unwrap().value == "old");
    let id = watch(&mut world, B, one("key"), Some(first));
    assert_eq!(notice(&mut world, B, id), Notice::Compacted(horizon));
}
