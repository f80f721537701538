//! Where etcd 3.7 leaves its answer open, or breaks what its documentation promises.

use crate::support::*;

/// Makes etcd sort all of a range, and give whole records. It leaves ties in any order. Given a target
/// but no order, it applies the limit before the sort, against its documentation. And with `keys_only`
/// it leaves out the leases too.
pub fn widen(op: &mut Op) {
    match op {
        Op::RequestRange(range) if range.sort_target != 0 => {
            (range.limit, range.keys_only) = (0, false)
        }
        Op::RequestRange(range) => range.keys_only = false,
        Op::RequestTxn(txn) => {
            for item in
                txn.success.iter_mut().chain(&mut txn.failure).flat_map(|it| &mut it.request)
            {
                widen(item);
            }
        }
        _ => {}
    }
}

/// Undoes that in the response. It keeps etcd's order, apart from putting ties in the order of keys.
pub fn narrow(op: &Op, response: &mut Response) {
    match (op, response) {
        (Op::RequestRange(range), Response::ResponseRange(response)) if range.sort_target != 0 => {
            let rank = |kv: &KeyValue| match range.sort_target {
                4 => (0, kv.value.clone()),
                target => (
                    [kv.version, kv.create_revision, kv.mod_revision][target as usize - 1],
                    Bytes::new(),
                ),
            };
            for ties in response.kvs.chunk_by_mut(|a, b| rank(a) == rank(b)) {
                ties.sort_by(|a, b| a.key.cmp(&b.key));
            }
            response.more = (1..response.kvs.len() as i64).contains(&range.limit);
            response.kvs.truncate(if response.more { range.limit as usize } else { usize::MAX });
            clear_values(range, response);
        }
        (Op::RequestRange(range), Response::ResponseRange(response)) => {
            clear_values(range, response)
        }
        (Op::RequestTxn(txn), Response::ResponseTxn(response)) => {
            let branch = if response.succeeded { &txn.success } else { &txn.failure };
            for (op, it) in branch.iter().zip(&mut response.responses) {
                narrow(op.request.as_ref().unwrap(), it.response.as_mut().unwrap());
            }
        }
        _ => {}
    }
}

fn clear_values(range: &RangeRequest, response: &mut RangeResponse) {
    for kv in response.kvs.iter_mut().filter(|_| range.keys_only) {
        kv.value.clear();
    }
}

/// The puts and deletions in any branch, each with the choices that lead to it.
fn writes<'a>(
    txn: &'a TxnRequest,
    path: &[(usize, usize)],
    found: &mut Vec<(Vec<(usize, usize)>, &'a Op)>,
) {
    for (branch, ops) in [&txn.success, &txn.failure].into_iter().enumerate() {
        for (index, op) in ops.iter().flat_map(|op| &op.request).enumerate() {
            let path = [path, &[(branch, index)]].concat();
            match op {
                Op::RequestTxn(inner) => writes(inner, &path, found),
                op => found.push((path, op)),
            }
        }
    }
}

/// etcd promises to refuse a transaction that could both put and delete a key. It overlooks that
/// if the deletion has no end, or is nested after a nested put.
pub fn puts_and_deletes_a_key(txn: &TxnRequest) -> bool {
    let mut all = Vec::new();
    writes(txn, &[], &mut all);
    all.iter().flat_map(|a| all.iter().map(move |b| (a, b))).any(|((here, a), (there, b))| {
        let (Op::RequestPut(put), Op::RequestDeleteRange(it)) = (a, b) else { return false };
        let is_covered = put.key == it.key && it.range_end.is_empty()
            || put.key >= it.key && (it.range_end == [0].as_slice() || put.key < it.range_end);
        is_covered && here.iter().zip(there).find(|(a, b)| a != b).is_some_and(|(a, b)| a.0 == b.0)
    })
}

/// Whether a put may lack both its key and its lease. etcd then names the lease, and pulsetree the key.
pub fn may_lack_both(op: &Op) -> bool {
    match op {
        Op::RequestPut(put) => put.ignore_value && put.lease != 0,
        Op::RequestTxn(txn) => {
            txn.success.iter().chain(&txn.failure).flat_map(|it| &it.request).any(may_lack_both)
        }
        _ => false,
    }
}
