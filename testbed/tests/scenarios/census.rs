//! Counts of ranges, which come from what the replicas remember of earlier counts.

use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::OpResult;

use crate::support::*;

fn count(world: &mut World, member: MemberId) -> u64 {
    let scan = Op::Scan { keys: Keys::prefix(b"k"), limit: 2, revision: None, with_values: false };
    match world.insist(member, &txn(vec![scan])).results[..] {
        [OpResult::Scanned { count, .. }] => count,
        ref results => panic!("{results:?}"),
    }
}

#[test]
fn counts_follow_creations_deletions_and_slots_that_leave_and_return() {
    let mut conditions = Conditions::default();
    conditions.tuning.policy.scan_step = 8;
    let mut world = cluster_in(conditions, &[1; 2], 1);
    let put = |index| Op::Put { key: format!("k{index:03}").into(), value: "1".into() };
    world.call(A, txn((0..300).map(put).collect())).unwrap();
    assert_eq!(count(&mut world, A), 300);
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"k10")), put(500)])).unwrap();
    assert_eq!(count(&mut world, B), 291);

    world.join(A, profile("p2", 1), false);
    world.await_steady();
    world.call(A, txn(vec![Op::Delete(Keys::prefix(b"k20"))])).unwrap();
    // The slots that C has taken are purged from A and B meanwhile.
    world.run_for(20 * SECOND);
    assert_eq!(count(&mut world, C), 281);
    world.call(A, Request::Administer(pulsetree_storage::catalog::Action::Leave(C))).unwrap();
    world.await_steady();
    assert_eq!(count(&mut world, A), 281);
}
