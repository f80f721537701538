//! From the transaction model back to the JSON that would make it.

use pulsetree_storage::txn::{self as model, Keys, Operand, Update};

use super::json::{self, Blob, Span};
use super::lower::raise_keys;
use crate::Comparison;

/// For what a tentative transaction may have.
pub(crate) fn clause(txn: &model::Txn, index: u16) -> json::Txn {
    let clause = &txn.clauses()[usize::from(index)];
    let [then, otherwise] = [&clause.then, &clause.otherwise]
        .map(|ops| ops.iter().filter_map(|it| op(txn, it)).collect());
    json::Txn { guards: clause.guards.iter().map(guard).collect(), then, otherwise }
}

fn guard(guard: &model::Guard) -> json::Guard {
    let Span { key, key_base64, prefix, prefix_base64, start, start_base64, end, end_base64 } =
        raise_keys(&guard.keys);
    let is = match guard.comparison {
        model::Comparison::Equal => None,
        model::Comparison::NotEqual => Some(Comparison::NotEqual),
        model::Comparison::Less => Some(Comparison::Less),
        model::Comparison::Greater => Some(Comparison::Greater),
    };
    let mut raised = json::Guard {
        key,
        key_base64,
        prefix,
        prefix_base64,
        start,
        start_base64,
        end,
        end_base64,
        is,
        ..Default::default()
    };
    match &guard.operand {
        Operand::Value(value) => (raised.value, raised.value_base64) = Blob::split(value),
        Operand::ModRevision(revision) => raised.mod_revision = Some(revision.0),
        Operand::CreateRevision(revision) => raised.create_revision = Some(revision.0),
        Operand::Version(version) => raised.version = Some(*version),
        Operand::Lease(lease) => raised.lease = Some(lease.0),
    }
    raised
}

fn op(txn: &model::Txn, op: &model::Op) -> Option<json::Op> {
    Some(match op {
        model::Op::Read { keys: Keys::One(key), .. } => crate::Op::get(key).0,
        model::Op::Read { keys, limit, .. } => {
            let Span { prefix, prefix_base64, start, start_base64, end, end_base64, .. } =
                raise_keys(keys);
            let limit = Some(*limit);
            json::Op::Range(json::Range {
                prefix,
                prefix_base64,
                start,
                start_base64,
                end,
                end_base64,
                limit,
                ..Default::default()
            })
        }
        model::Op::Put { key, value } => crate::Op::put(key, value).0,
        model::Op::Delete(keys) => json::Op::Delete(raise_keys(keys)),
        model::Op::Update { key, update: Update::Add(by) } => crate::Op::add(key, *by).0,
        model::Op::Update { key, update: Update::Min(value) } => crate::Op::min(key, *value).0,
        model::Op::Update { key, update: Update::Max(value) } => crate::Op::max(key, *value).0,
        model::Op::Update { key, update: Update::Append(value) } => crate::Op::append(key, value).0,
        model::Op::Nested(inner) => json::Op::Txn(clause(txn, *inner)),
        model::Op::Set { .. } | model::Op::Leased(..) | model::Op::Release(..) => return None,
    })
}
