//! Converting the JSON of requests to the transaction model.

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::model::{Keys, LeaseId};
use pulsetree_storage::txn::{self as model, Clause, Invalid, OPERATIONS_MAX, Operand, Update};

use super::error::ApiError;
use crate::Comparison;
use crate::client::json::{self, Blob};

pub(super) const LIMIT_DEFAULT: u32 = 1000;

pub(super) fn txn(txn: json::Txn) -> Result<model::Txn, ApiError> {
    let mut clauses = Vec::new();
    clause(txn, &mut clauses)?;
    Ok(clauses.try_into()?)
}

/// The JSON parser has limited the depth.
fn clause(txn: json::Txn, clauses: &mut Vec<Clause>) -> Result<u16, ApiError> {
    let index = clauses.len();
    if index > OPERATIONS_MAX {
        return Err(Invalid::TooMany.into());
    }
    clauses.push(Clause::default());
    let guards = txn.guards.into_iter().map(guard).collect::<Result<_, _>>()?;
    let mut ops =
        |ops: Vec<json::Op>| ops.into_iter().map(|it| op(it, clauses)).collect::<Result<_, _>>();
    clauses[index] = Clause { guards, then: ops(txn.then)?, otherwise: ops(txn.otherwise)? };
    Ok(index as u16)
}

fn guard(guard: json::Guard) -> Result<model::Guard, ApiError> {
    let keys = keys(
        Blob::optional("key", guard.key, guard.key_base64)?,
        Blob::optional("prefix", guard.prefix, guard.prefix_base64)?,
        Blob::optional("start", guard.start, guard.start_base64)?,
        Blob::optional("end", guard.end, guard.end_base64)?,
    )?;
    let operands = [
        Blob::optional("value", guard.value, guard.value_base64)?.map(Operand::Value),
        guard.mod_revision.map(Revision).map(Operand::ModRevision),
        guard.create_revision.map(Revision).map(Operand::CreateRevision),
        guard.version.map(Operand::Version),
        guard.lease.map(LeaseId).map(Operand::Lease),
    ];
    let mut operands = operands.into_iter().flatten();
    let (Some(operand), None) = (operands.next(), operands.next()) else {
        return Err(
            "a guard needs exactly one of `value`, `mod_revision`, `create_revision`, `version` and `lease`"
                .into(),
        );
    };
    let comparison = match guard.is.unwrap_or_default() {
        Comparison::Equal => model::Comparison::Equal,
        Comparison::NotEqual => model::Comparison::NotEqual,
        Comparison::Less => model::Comparison::Less,
        Comparison::Greater => model::Comparison::Greater,
    };
    Ok(model::Guard { keys, comparison, operand })
}

fn op(op: json::Op, clauses: &mut Vec<Clause>) -> Result<model::Op, ApiError> {
    Ok(match op {
        json::Op::Get(get) => model::Op::Read {
            keys: Keys::One(Blob::required("key", get.key, get.key_base64)?),
            limit: 1,
            revision: get.revision.map(Revision),
            with_values: true,
        },
        json::Op::Range(range) => {
            let keys = keys(
                None,
                Blob::optional("prefix", range.prefix, range.prefix_base64)?,
                Blob::optional("start", range.start, range.start_base64)?,
                Blob::optional("end", range.end, range.end_base64)?,
            )?;
            page(
                keys,
                Blob::optional("after", range.after, range.after_base64)?,
                range.limit,
                range.revision,
                range.keys_only == Some(true),
            )
        }
        json::Op::Put(fields) => put(
            Blob::required("key", fields.key, fields.key_base64)?,
            Blob::required("value", fields.value, fields.value_base64)?,
            fields.lease,
        ),
        json::Op::Add(add) => update(add.key, add.key_base64, Update::Add(add.by))?,
        json::Op::Min(min) => update(min.key, min.key_base64, Update::Min(min.value))?,
        json::Op::Max(max) => update(max.key, max.key_base64, Update::Max(max.value))?,
        json::Op::Append(json::Append { key, key_base64, value, value_base64 }) => {
            update(key, key_base64, Update::Append(Blob::required("value", value, value_base64)?))?
        }
        json::Op::Delete(doomed) => model::Op::Delete(span(doomed)?),
        json::Op::Txn(nested) => model::Op::Nested(clause(nested, clauses)?),
    })
}

fn update(
    key: Option<String>,
    base64: Option<String>,
    update: Update,
) -> Result<model::Op, String> {
    Ok(model::Op::Update { key: Blob::required("key", key, base64)?, update })
}

pub(super) fn span(span: json::Span) -> Result<Keys, ApiError> {
    keys(
        Blob::optional("key", span.key, span.key_base64)?,
        Blob::optional("prefix", span.prefix, span.prefix_base64)?,
        Blob::optional("start", span.start, span.start_base64)?,
        Blob::optional("end", span.end, span.end_base64)?,
    )
}

pub(super) fn put(key: Bytes, value: Bytes, lease: Option<i64>) -> model::Op {
    match lease {
        Some(lease) => model::Op::Set { key, value: Some(value), lease: Some(LeaseId(lease)) },
        None => model::Op::Put { key, value },
    }
}

pub(super) fn page(
    keys: Keys,
    after: Option<Bytes>,
    limit: Option<u32>,
    revision: Option<u64>,
    keys_only: bool,
) -> model::Op {
    let keys = after.into_iter().fold(keys, |keys, after| keys.after(&after));
    model::Op::Read {
        keys,
        limit: limit.unwrap_or(LIMIT_DEFAULT),
        revision: revision.map(Revision),
        with_values: !keys_only,
    }
}

pub(super) fn keys(
    key: Option<Bytes>,
    prefix: Option<Bytes>,
    start: Option<Bytes>,
    end: Option<Bytes>,
) -> Result<Keys, ApiError> {
    match (key, prefix, start, end) {
        (Some(key), None, None, None) => Ok(Keys::One(key)),
        (None, Some(prefix), None, None) => Ok(Keys::prefix(&prefix)),
        (None, None, Some(start), end) => Ok(Keys::Range { start, end }),
        _ => Err(json::ONE_KIND_OF_KEYS.into()),
    }
}
