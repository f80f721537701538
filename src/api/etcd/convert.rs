//! etcd's checks on requests, and the operations that those become.

use std::collections::BTreeSet;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::model::{Keys, LeaseId};
use pulsetree_storage::txn::{Clause, Comparison, Guard, Op, Operand, Txn};

use super::proto::compare::{CompareResult, CompareTarget};
use super::proto::request_op::Request;
use super::proto::{Compare, DeleteRangeRequest, PutRequest, RequestOp, TxnRequest};
use super::selection::Selection;
use super::status::{self, Status};

/// No end means one key, and a zero byte means all the rest.
pub(super) fn keys(key: &Bytes, end: &Bytes) -> Result<Keys, Status> {
    let start = key.clone();
    match **end {
        _ if key.is_empty() => Err(status::EMPTY_KEY),
        [] => Ok(Keys::One(start)),
        [0] => Ok(Keys::Range { start, end: None }),
        _ => Ok(Keys::Range { start, end: Some(end.max(key).clone()) }),
    }
}

/// Adds a read of what it replaces, if that is wanted, and then the write.
pub(super) fn put(request: &PutRequest, ops: &mut Vec<Op>) -> Result<(), Status> {
    let (key, value) = (request.key.clone(), request.value.clone());
    let &PutRequest { lease, ignore_value, ignore_lease, .. } = request;
    let op = match (lease, ignore_value, ignore_lease) {
        _ if key.is_empty() => return Err(status::EMPTY_KEY),
        (0, false, false) => Op::Put { key, value },
        (_, true, _) if !value.is_empty() => return Err(status::VALUE_GIVEN),
        (_, _, true) if lease != 0 => return Err(status::LEASE_GIVEN),
        _ => Op::Set {
            key,
            value: (!ignore_value).then_some(value),
            lease: (!ignore_lease).then_some(LeaseId(lease)),
        },
    };
    if request.prev_kv {
        ops.push(Op::get(request.key.clone()));
    }
    ops.push(op);
    Ok(())
}

/// Likewise.
pub(super) fn delete(request: &DeleteRangeRequest, ops: &mut Vec<Op>) -> Result<(), Status> {
    let keys = keys(&request.key, &request.range_end)?;
    if request.prev_kv {
        ops.push(Selection::all(keys.clone(), None).first_read());
    }
    ops.push(Op::Delete(keys));
    Ok(())
}

pub(super) fn txn(request: &TxnRequest) -> Result<Txn, Status> {
    let mut clauses = Vec::with_capacity(1);
    clause(request, &mut clauses)?;
    let txn = clauses.try_into()?;
    Writes::of_either(request)?;
    Ok(txn)
}

/// Decoding has bounded the depth, and the number of clauses.
fn clause(request: &TxnRequest, clauses: &mut Vec<Clause>) -> Result<u16, Status> {
    let index = clauses.len();
    clauses.push(Clause::default());
    clauses[index] = Clause {
        guards: request.compare.iter().map(guard).collect::<Result<_, _>>()?,
        then: branch(&request.success, clauses)?,
        otherwise: branch(&request.failure, clauses)?,
    };
    index.try_into().map_err(|_| status::TOO_MANY)
}

fn branch(requests: &[RequestOp], clauses: &mut Vec<Clause>) -> Result<Vec<Op>, Status> {
    let mut ops = Vec::with_capacity(requests.len());
    for request in requests {
        match request.request.as_ref().ok_or(status::NO_KEY)? {
            Request::RequestRange(range) => ops.push(Selection::new(range)?.first_read()),
            Request::RequestPut(request) => put(request, &mut ops)?,
            Request::RequestDeleteRange(request) => delete(request, &mut ops)?,
            Request::RequestTxn(inner) => ops.push(Op::Nested(clause(inner, clauses)?)),
        }
    }
    Ok(ops)
}

fn guard(compare: &Compare) -> Result<Guard, Status> {
    let keys = keys(&compare.key, &compare.range_end)?;
    let comparison = match compare.result.try_into().map_err(Status::malformed)? {
        CompareResult::Equal => Comparison::Equal,
        CompareResult::NotEqual => Comparison::NotEqual,
        CompareResult::Less => Comparison::Less,
        CompareResult::Greater => Comparison::Greater,
    };
    let operand = match compare.target.try_into().map_err(Status::malformed)? {
        CompareTarget::Value => Ok(Operand::Value(compare.value.clone())),
        CompareTarget::Lease => Ok(Operand::Lease(LeaseId(compare.lease))),
        CompareTarget::Version => compare.version.try_into().map(Operand::Version),
        CompareTarget::Mod => {
            compare.mod_revision.try_into().map(Revision).map(Operand::ModRevision)
        }
        CompareTarget::Create => {
            compare.create_revision.try_into().map(Revision).map(Operand::CreateRevision)
        }
    };
    // What is stored is greater than any negative number, so such a guard always or never holds.
    let (comparison, operand) = match (comparison, operand) {
        (_, Ok(operand)) => (comparison, operand),
        (Comparison::Greater | Comparison::NotEqual, _) => {
            (Comparison::Less, Operand::Version(u64::MAX))
        }
        (Comparison::Less | Comparison::Equal, _) => (Comparison::Less, Operand::Version(0)),
    };
    Ok(Guard { keys, comparison, operand })
}

/// What some operations may write. A key that is put may not be written again on the same path.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a Bytes>,
    deletes: Vec<Keys>,
}

impl<'a> Writes<'a> {
    fn of_either(request: &'a TxnRequest) -> Result<Self, Status> {
        let mut writes = Self::of_all(&request.success)?;
        writes.extend(Self::of_all(&request.failure)?);
        Ok(writes)
    }

    fn of_all(requests: &'a [RequestOp]) -> Result<Self, Status> {
        let mut all = Self::default();
        for request in requests.iter().filter_map(|op| op.request.as_ref()) {
            let mut own = Self::default();
            match request {
                Request::RequestRange(_) => {}
                Request::RequestPut(put) => own.puts.extend([&put.key]),
                Request::RequestDeleteRange(it) => own.deletes.push(keys(&it.key, &it.range_end)?),
                Request::RequestTxn(inner) => own = Self::of_either(inner)?,
            }
            if !all.puts.is_disjoint(&own.puts) || all.deletes_any(&own) || own.deletes_any(&all) {
                return Err(status::DUPLICATE_KEY);
            }
            all.extend(own);
        }
        Ok(all)
    }

    fn deletes_any(&self, other: &Self) -> bool {
        self.deletes.iter().any(|keys| {
            other
                .puts
                .range::<&Bytes, _>(keys.start()..)
                .next()
                .is_some_and(|key| keys.contains(key))
        })
    }

    fn extend(&mut self, other: Self) {
        self.puts.extend(other.puts);
        self.deletes.extend(other.deletes);
    }
}
