//! From the transaction model to JSON: its results, and the request that would make a transaction.

use pulsetree_storage::dht::Reply;
use pulsetree_storage::model::{Keys, LeaseId, Record};
use pulsetree_storage::tentative::is_tentative;
use pulsetree_storage::txn::{self as model, Operand, Update};

use crate::client::json::{self, Blob, Span};
use crate::{Comparison, Item, OpResult, TxnResponse};

/// Converts one clause. It handles only the operations that a tentative transaction may have.
pub(crate) fn clause(txn: &model::Txn, index: u16) -> json::Txn {
    let clause = &txn.clauses()[usize::from(index)];
    let [then, otherwise] = [&clause.then, &clause.otherwise]
        .map(|ops| ops.iter().filter_map(|it| op(txn, it)).collect());
    json::Txn { guards: clause.guards.iter().map(guard).collect(), then, otherwise }
}

fn guard(guard: &model::Guard) -> json::Guard {
    let Span { key, key_base64, prefix, prefix_base64, start, start_base64, end, end_base64 } =
        span_of(&guard.keys);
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
        model::Op::Read { keys, limit, with_values, .. } => {
            let Span { prefix, prefix_base64, start, start_base64, end, end_base64, .. } =
                span_of(keys);
            let limit = Some(*limit);
            json::Op::Range(json::Range {
                prefix,
                prefix_base64,
                start,
                start_base64,
                end,
                end_base64,
                limit,
                keys_only: (!with_values).then_some(true),
                ..Default::default()
            })
        }
        model::Op::Put { key, value } => crate::Op::put(key, value).0,
        model::Op::Delete(keys) => json::Op::Delete(span_of(keys)),
        model::Op::Update { key, update: Update::Add(by) } => crate::Op::add(key, *by).0,
        model::Op::Update { key, update: Update::Min(value) } => crate::Op::min(key, *value).0,
        model::Op::Update { key, update: Update::Max(value) } => crate::Op::max(key, *value).0,
        model::Op::Update { key, update: Update::Append(value) } => crate::Op::append(key, value).0,
        model::Op::Nested(inner) => json::Op::Txn(clause(txn, *inner)),
        model::Op::Set { .. }
        | model::Op::Scan { .. }
        | model::Op::Leased(..)
        | model::Op::Release(..) => return None,
    })
}

pub(crate) fn span_of(keys: &Keys) -> json::Span {
    let (mut span, first) = (json::Span::default(), Blob::split(keys.start()));
    match keys {
        Keys::One(_) => (span.key, span.key_base64) = first,
        _ if *keys == Keys::prefix(keys.start()) => (span.prefix, span.prefix_base64) = first,
        Keys::Range { end, .. } => {
            (span.start, span.start_base64) = first;
            (span.end, span.end_base64) = end.as_ref().map(Blob::split).unwrap_or_default();
        }
    }
    span
}

/// Gives the flat results the shape of the transaction.
pub(crate) fn response(txn: &model::Txn, reply: Reply) -> TxnResponse {
    let results = clause_results(txn, 0, reply.succeeded, &mut reply.results.into_iter());
    TxnResponse { succeeded: reply.succeeded, revision: reply.revision.0, results }
}

fn clause_results(
    txn: &model::Txn,
    index: u16,
    succeeded: bool,
    flat: &mut impl Iterator<Item = model::OpResult>,
) -> Vec<OpResult> {
    let clause = &txn.clauses()[usize::from(index)];
    let ops = if succeeded { &clause.then } else { &clause.otherwise };
    let results = ops.iter().map_while(|op| {
        Some(match (op, flat.next()?) {
            (model::Op::Nested(inner), model::OpResult::Nested(succeeded)) => {
                OpResult::Txn { succeeded, results: clause_results(txn, *inner, succeeded, flat) }
            }
            (op, other) => result(op, other),
        })
    });
    results.collect()
}

/// Converts the result of an operation that is not nested.
pub(crate) fn result(op: &model::Op, result: model::OpResult) -> OpResult {
    match (op, result) {
        (model::Op::Read { keys: Keys::One(_), .. }, model::OpResult::Read { mut records, .. }) => {
            OpResult::Get(records.pop().map(item))
        }
        (_, model::OpResult::Read { records, more }) => {
            OpResult::Range { items: records.into_iter().map(item).collect(), more }
        }
        (_, model::OpResult::Deleted(deleted)) => OpResult::Delete { deleted },
        (model::Op::Update { update, .. }, model::OpResult::Updated(value)) => match update {
            Update::Add(_) => OpResult::Add { value },
            Update::Min(_) => OpResult::Min { value },
            Update::Max(_) => OpResult::Max { value },
            Update::Append(_) => OpResult::Append { length: value.unsigned_abs() },
        },
        _ => OpResult::Put {},
    }
}

pub(crate) fn item(record: Record) -> Item {
    Item {
        key: record.key.into(),
        value: record.value.into(),
        mod_revision: record.mod_revision.0,
        create_revision: record.create_revision.0,
        version: record.version,
        lease: (record.lease != LeaseId::NONE).then_some(crate::LeaseId(record.lease.0)),
        tentative: is_tentative(record.mod_revision),
    }
}
