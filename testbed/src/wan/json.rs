//! Between the checker's transactions and those of the HTTP API.

use pulsetree::{Error, ErrorKind, Item, OpResult as Answer, TxnResponse};
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::Reply;
use pulsetree_storage::model::{Keys, LeaseId, Record};
use pulsetree_storage::txn::{Comparison, Failure, Guard, Op, OpResult, Operand, Txn, Update};
use serde_json::{Value, json};

use crate::history::Verdict;

/// Its keys and values must be text, as the workload's are.
pub(super) fn request(txn: &Txn) -> pulsetree::Txn {
    serde_json::from_value(clause(txn, 0)).expect("the API takes every transaction")
}

fn clause(txn: &Txn, index: u16) -> Value {
    let clause = &txn.clauses()[usize::from(index)];
    let ops = |ops: &[Op]| ops.iter().map(|one| op(txn, one)).collect::<Value>();
    let guards: Value = clause.guards.iter().map(guard).collect();
    json!({"if": guards, "then": ops(&clause.then), "else": ops(&clause.otherwise)})
}

fn guard(guard: &Guard) -> Value {
    let mut object = keys(&guard.keys);
    object["is"] = json!(match guard.comparison {
        Comparison::Equal => "equal",
        Comparison::NotEqual => "not_equal",
        Comparison::Less => "less",
        Comparison::Greater => "greater",
    });
    match &guard.operand {
        Operand::Value(value) => object["value"] = text(value),
        Operand::ModRevision(revision) => object["mod_revision"] = json!(revision.0),
        Operand::CreateRevision(revision) => object["create_revision"] = json!(revision.0),
        Operand::Version(version) => object["version"] = json!(version),
        Operand::Lease(lease) => object["lease"] = json!(lease.0),
    }
    object
}

fn op(txn: &Txn, op: &Op) -> Value {
    match op {
        Op::Read { keys: read, limit, revision, with_values: true } => {
            let mut object = keys(read);
            object["revision"] = json!(revision.map(|revision| revision.0));
            if let Keys::One(_) = read {
                return json!({"get": object});
            }
            object["limit"] = json!(limit);
            json!({"range": object})
        }
        Op::Put { key, value } => json!({"put": {"key": text(key), "value": text(value)}}),
        Op::Update { key, update } => match update {
            Update::Add(by) => json!({"add": {"key": text(key), "by": by}}),
            Update::Min(value) => json!({"min": {"key": text(key), "value": value}}),
            Update::Max(value) => json!({"max": {"key": text(key), "value": value}}),
            Update::Append(value) => json!({"append": {"key": text(key), "value": text(value)}}),
        },
        Op::Delete(doomed) => json!({"delete": keys(doomed)}),
        Op::Nested(inner) => json!({"txn": clause(txn, *inner)}),
        _ => unreachable!("the workload has no leases"),
    }
}

fn keys(keys: &Keys) -> Value {
    match keys {
        Keys::One(key) => json!({"key": text(key)}),
        Keys::Range { start, end } => {
            json!({"start": text(start), "end": end.as_deref().map(text)})
        }
    }
}

fn text(bytes: &[u8]) -> Value {
    std::str::from_utf8(bytes).expect("the workload is text").into()
}

/// Fails on an answer that no sound request should get.
pub(super) fn verdict(outcome: Result<TxnResponse, Error>) -> Result<Verdict, Error> {
    let error = match outcome {
        Ok(TxnResponse { succeeded, revision, results, .. }) => {
            let results = results.into_iter().flat_map(flatten).collect();
            return Ok(Verdict::Done(Reply { revision: Revision(revision), succeeded, results }));
        }
        Err(error) => error,
    };
    // The API names the key of a failed addition only in its message, in quotes.
    let key = error.to_string().split('"').nth(1).unwrap_or_default().to_owned().into();
    Ok(match (error.code(), error.kind()) {
        (_, ErrorKind::Unknown) => Verdict::Unknown,
        ("not_a_number", _) => Verdict::Failed(Failure::NotANumber(key)),
        ("overflow", _) => Verdict::Failed(Failure::Overflow(key)),
        ("idempotency_key_reused" | "superseded", _) => return Err(error),
        ("future_revision", _) | (_, ErrorKind::NotDone) => Verdict::NotDone,
        _ => return Err(error),
    })
}

fn flatten(answer: Answer) -> Vec<OpResult> {
    let read = |items: Vec<_>, more| OpResult::Read {
        records: items.into_iter().map(record).collect(),
        more,
    };
    vec![match answer {
        Answer::Get(item) => read(Vec::from_iter(item), false),
        Answer::Range { items, more, .. } => read(items, more),
        Answer::Put { .. } => OpResult::Put,
        Answer::Add { value, .. } | Answer::Min { value, .. } | Answer::Max { value, .. } => {
            OpResult::Updated(value)
        }
        Answer::Append { length, .. } => OpResult::Updated(length as i64),
        Answer::Delete { deleted, .. } => OpResult::Deleted(deleted),
        Answer::Txn { succeeded, results, .. } => {
            let inner = results.into_iter().flat_map(flatten);
            return [OpResult::Nested(succeeded)].into_iter().chain(inner).collect();
        }
        other => unreachable!("the workload asks for nothing like {other:?}"),
    }]
}

pub(super) fn record(item: Item) -> Record {
    Record {
        key: item.key.into(),
        value: item.value.into(),
        create_revision: Revision(item.create_revision),
        mod_revision: Revision(item.mod_revision),
        version: item.version,
        lease: LeaseId(item.lease.map_or(0, |lease| lease.0)),
    }
}
