//! Small requests that cause a great deal of work. The world checks each turn's length and memory.

use std::sync::Arc;

use pulsetree_storage::catalog::Action;
use pulsetree_storage::dht::Reply;
use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::{Clause, Comparison, Guard, OpResult, Operand, Update};

use pulsetree_testbed::sim::Path;

use crate::support::*;

const MEBIBYTE: usize = 1 << 20;
const KEYS: usize = 20_000;

/// Turns of about a millisecond, so that a modest store is enough to overrun one.
fn short_turns() -> Conditions {
    with(|policy| (policy.turn_cost, policy.inline_cost, policy.scan_step) = (4000, 1024, 256))
}

fn key(index: usize) -> String {
    format!("k{index:05}")
}

fn with_many_keys(conditions: Conditions, peers: usize, replicas: u16) -> World {
    let mut world = cluster_in(conditions, &vec![1; peers], replicas);
    for first in (0..KEYS).step_by(1000) {
        let put = |index| Op::Put { key: key(index).into(), value: "v".into() };
        world.call(A, txn((first..first + 1000).map(put).collect())).unwrap();
    }
    world.run_for(5 * SECOND);
    world
}

fn visits(world: &World, member: MemberId) -> u64 {
    world.disk(member).contents().reads.visits()
}

fn guarded(guards: impl Iterator<Item = Guard>) -> Request {
    let then = vec![Op::Put { key: "passed".into(), value: "".into() }];
    let clauses = vec![Clause { guards: guards.collect(), then, otherwise: Vec::new() }];
    Request::Transact { txn: Arc::new(clauses.try_into().unwrap()), key: None }
}

/// Answers the requests, while another key is written and read without waiting for them.
fn meanwhile(world: &mut World, requests: Vec<Request>) -> Vec<Reply> {
    let epoch = world.core(A).unwrap().order().epoch();
    let ids: Vec<_> = requests.into_iter().map(|request| world.submit(A, request)).collect();
    let answer = |id| loop {
        let began = world.now();
        world.call(A, add(&["other"])).unwrap();
        world.call(A, get("other")).unwrap();
        assert!(world.now() - began < SECOND / 4, "another key waited {:?}", world.now() - began);
        match world.answer(id) {
            Some(answer) => break answer.unwrap().unwrap(),
            None => world.run_for(SECOND / 20),
        }
    };
    let replies = ids.into_iter().map(answer).collect();
    assert_eq!(world.core(A).unwrap().order().epoch(), epoch);
    replies
}

#[test]
fn a_thousand_guards_on_overlapping_ranges_read_each_key_once() {
    let mut world = with_many_keys(short_turns(), 3, 3);
    let guard = |index: usize, comparison, version| Guard {
        keys: Keys::Range { start: key(index).into(), end: Some(key(KEYS - index).into()) },
        comparison,
        operand: Operand::Version(version),
    };
    let before = visits(&world, B);
    let same = guarded((0..1000).map(|_| guard(0, Comparison::Greater, 0)));
    assert!(meanwhile(&mut world, vec![same])[0].succeeded);
    let varied = || guarded((0..1000).map(|it| guard(it, Comparison::NotEqual, 2 + it as u64)));
    assert!(meanwhile(&mut world, vec![varied()])[0].succeeded);
    assert!(visits(&world, B) - before < 8 * KEYS as u64, "{}", visits(&world, B) - before);

    world.call(A, put(&key(KEYS / 2), "again")).unwrap();
    assert!(!meanwhile(&mut world, vec![varied()])[0].succeeded);
}

#[test]
fn appends_to_large_values_are_written_a_few_at_a_time() {
    let mut world = cluster_in(with(|policy| policy.memtable_bytes = MEBIBYTE), &[1], 1);
    for index in 0..40 {
        world.insist(A, &put(&key(index), &"v".repeat(MEBIBYTE)));
    }
    let append = |index| Op::Update { key: key(index).into(), update: Update::Append("+".into()) };
    let replies = meanwhile(&mut world, vec![txn((0..40).map(append).collect()); 3]);
    for (reply, length) in replies.iter().zip(MEBIBYTE as i64 + 1..) {
        assert_eq!(reply.results, vec![OpResult::Updated(length); 40]);
    }
    assert!(read(&mut world, A, &key(39)).ends_with("v+++"));
}

#[test]
fn deleted_keys_are_passed_once_however_often_a_transaction_names_them() {
    let mut world = with_many_keys(short_turns(), 3, 3);
    let delete = Op::Delete(Keys::prefix(b"k"));
    let replies = meanwhile(&mut world, vec![txn(vec![delete.clone()]); 2]);
    assert_eq!(replies[0].results, [OpResult::Deleted(KEYS as u64)]);
    assert_eq!(replies[1].results, [OpResult::Deleted(0)]);

    world.run_for(5 * SECOND);
    let first = Op::Read { keys: Keys::prefix(b"k"), limit: 1, revision: None, with_values: true };
    for op in [delete, first] {
        let before = visits(&world, A);
        meanwhile(&mut world, vec![txn(vec![op; 1000])]);
        assert!(visits(&world, A) - before < 30 * KEYS as u64, "{}", visits(&world, A) - before);
    }
}

#[test]
fn many_long_reads_at_once_leave_the_turns_short() {
    let mut world = with_many_keys(short_turns(), 3, 3);
    let keys = Keys::prefix(b"k");
    let page = txn(vec![Op::Read { keys, limit: 500, revision: None, with_values: true }]);
    for reply in meanwhile(&mut world, vec![page; 300]) {
        assert_eq!(value(&reply.results).len(), 500);
    }
}

#[test]
fn many_large_results_at_once_do_not_fill_the_links() {
    let mut world = cluster_in(with(|policy| policy.window_bytes = 2 * MEBIBYTE), &[1; 5], 2);
    for index in 0..20 {
        world.insist(A, &put(&key(index), &"v".repeat(20_000)));
    }
    let bits_per_second = Some(200_000_000);
    world.set_paths(move |_, _| Path { delay: SECOND / 1000, bits_per_second, is_closed: false });
    let keys = Keys::prefix(b"k");
    let page = Op::Read { keys, limit: 20, revision: None, with_values: true };
    let write = Op::Put { key: "written".into(), value: "".into() };
    for request in [txn(vec![page.clone()]), txn(vec![page, write])] {
        for reply in meanwhile(&mut world, vec![request; 200]) {
            assert!(
                matches!(&reply.results[0], OpResult::Read { records, .. } if records.len() == 20)
            );
        }
    }
}

#[test]
fn a_read_that_waits_for_room_outlasts_a_compaction() {
    let mut world = cluster_in(with(|policy| policy.window_bytes = 100_000), &[1; 5], 2);
    let key = key_held_by(&world, &[B, C]);
    world.call(A, put(&key, &"v".repeat(50_000))).unwrap();
    world.set_paths(|_, _| Path { delay: SECOND / 20, bits_per_second: None, is_closed: false });
    let reads: Vec<_> = (0..200).map(|_| world.submit(A, get(&key))).collect();
    let revision = world.call(A, put("later", "")).unwrap().revision;
    world.call(A, Request::Administer(Action::Compact(revision))).unwrap();
    world.run_for(60 * SECOND);
    assert!(reads.iter().all(|&id| matches!(world.answer(id), Some(Some(Ok(_))))));
}

#[test]
fn a_request_waits_beyond_its_deadline_only_while_its_work_gets_on() {
    let mut world = with_many_keys(short_turns(), 5, 2);
    world.conditions.visit = Duration::from_micros(150);
    let operand = Operand::Value("v".into());
    let request = guarded(
        [Guard { keys: Keys::prefix(b"k"), comparison: Comparison::Equal, operand }].into_iter(),
    );
    let began = world.now();
    assert!(world.call(B, request.clone()).unwrap().succeeded);
    assert!(world.now() - began > 10 * SECOND, "{:?}", world.now() - began);

    let (id, began) = (world.submit(B, request), world.now());
    world.run_for(SECOND);
    world.partition(&[B]);
    world.conditions.visit = Duration::ZERO;
    assert_eq!(world.await_answer(id), Some(Err(Error::Timeout)));
    assert!(world.now() - began < 61 * SECOND);
}

#[test]
fn compacting_and_copying_large_values_reads_little_besides() {
    for level in [Level::FIRST, Level::LATEST] {
        let mut conditions = short_turns();
        conditions.tuning.policy.level_max = level;
        let mut world = cluster_in(conditions, &[1], 2);
        let (value, mut revisions) = ("v".repeat(MEBIBYTE / 4), Vec::new());
        revisions.extend((0..200).map(|_| world.call(A, put("key", &value)).unwrap().revision));
        world.run_for(5 * SECOND);
        let bytes_read = |world: &World| world.disk(A).contents().reads.bytes() as usize;

        let before = bytes_read(&world);
        world.call(A, Request::Administer(Action::Compact(revisions[10]))).unwrap();
        world.run_until("it is compacted", |world| stored_versions(world) == 191);
        assert!(bytes_read(&world) - before < 15 * value.len());

        let before = bytes_read(&world);
        world.join(A, profile("joiner", 1), false);
        world.await_steady();
        assert_eq!(world.count(|counters| counters.versions_copied), 191);
        assert!(bytes_read(&world) - before < 3 * 191 * value.len());
    }
}

#[test]
fn a_large_catalog_is_written_in_proportion_to_the_log() {
    let mut world = cluster(&[1], 1);
    for first in (1..=60_000).step_by(5000) {
        let grant =
            |id: i64| world.submit(A, lease_op(id << 32, LeaseOp::Grant { seconds: 1 << 20 }));
        let last = (first..first + 5000).map(grant).last().unwrap();
        world.await_answer(last).unwrap().unwrap();
    }
    world.run_for(30 * SECOND);
    let (catalog_bytes, before) =
        (catalog(&world).encode().len(), world.disk(A).contents().checkpoints);
    for _ in 0..60 {
        world.call(A, put("key", "")).unwrap();
        world.run_for(SECOND);
    }
    let checkpoints = world.disk(A).contents().checkpoints - before;
    assert!(
        catalog_bytes > MEBIBYTE && (1..=8).contains(&checkpoints),
        "{checkpoints} of {catalog_bytes}"
    );
}

#[test]
fn a_tentative_request_that_would_look_at_too_much_is_refused() {
    let mut world = cluster(&[1; 3], 3);
    world.partition(&[C]);
    let tentative = |world: &mut World, ops: Vec<Op>| {
        let Request::Transact { txn, .. } = txn(ops) else { panic!() };
        world.call_tentative(C, txn).map(|accepted| accepted.reply.results)
    };
    tentative(
        &mut world,
        vec![Op::Put { key: "large".into(), value: vec![b'v'; MEBIBYTE / 2].into() }],
    )
    .unwrap();
    for first in (0..5000).step_by(500) {
        let put = |index| Op::Put { key: key(index).into(), value: "v".into() };
        let append = |_| Op::Update { key: "large".into(), update: Update::Append("+".into()) };
        tentative(&mut world, (first..first + 500).map(put).chain((0..400).map(append)).collect())
            .unwrap();
    }
    let large = tentative(&mut world, vec![Op::get("large".into())]).unwrap();
    assert_eq!(value(&large).len(), MEBIBYTE / 2 + 4000);
    let page = |index| {
        let keys = Keys::Range { start: key(index).into(), end: Some("l".into()) };
        Op::Read { keys, limit: 4000, revision: None, with_values: false }
    };
    let refusal = tentative(&mut world, (0..900).map(page).collect());
    assert_eq!(refusal, Err(pulsetree_storage::tentative::Error::TooCostly));
}
