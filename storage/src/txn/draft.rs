//! An interactive transaction before its commit: what it has read, and what it means to write.

use std::collections::BTreeSet;

use pulsetree_pulse::Revision;

use super::conflict::Access;
use super::{Invalid, OPERATIONS_MAX, Op, OpResult, READS_MAX, ReadSet, Txn, VALUE_BYTES_MAX};
use crate::model::{Keys, LeaseId, successor};

/// The most that its reads' keys and its writes may take. It must fit one action.
pub const DRAFT_BYTES_MAX: usize = VALUE_BYTES_MAX + (16 << 10);

const ENTRY_BYTES: usize = 160;

#[derive(Clone, Debug)]
pub struct Draft {
    snapshot: Revision,
    reservation: LeaseId,
    reads: BTreeSet<Keys>,
    writes: Vec<Op>,
    bytes: usize,
}

impl Draft {
    pub fn new(snapshot: Revision, reservation: LeaseId) -> Self {
        Self { snapshot, reservation, reads: BTreeSet::new(), writes: Vec::new(), bytes: 0 }
    }

    pub fn snapshot(&self) -> Revision {
        self.snapshot
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        self.bytes + ENTRY_BYTES * (self.reads.len() + self.writes.len())
    }

    /// A read that names the snapshot, as a later page does, is one like any other.
    pub fn claim(&self, ops: &mut [Op]) {
        for op in ops {
            if let Op::Read { revision, .. } = op {
                revision.take_if(|revision| *revision == self.snapshot);
            }
        }
    }

    /// What to [preview](crate::dht::Request::Preview) for some more operations, which may not nest:
    /// their reads, among the writes that those would see. `None` if they only write.
    pub fn preview(&self, ops: &[Op]) -> Result<Option<Txn>, Invalid> {
        Txn::of(ops.to_vec())?;
        let reads: Vec<_> =
            ops.iter().filter(|op| op.writes().is_none()).filter_map(Op::reads).collect();
        let is_seen =
            |op: &&Op| op.writes().is_none_or(|keys| reads.iter().any(|it| it.overlaps(&keys)));
        let ops: Vec<_> = self.writes.iter().chain(ops).filter(is_seen).cloned().collect();
        (!ops.is_empty()).then(|| Txn::of(ops)).transpose()
    }

    /// Takes the operations, with the results of their preview, or else changes nothing. Returns
    /// the result of each that reads. What this transaction has written has revisions and version 0 in those.
    pub fn extend(
        &mut self,
        ops: Vec<Op>,
        previewed: Vec<OpResult>,
    ) -> Result<Vec<Option<OpResult>>, Invalid> {
        let mut pages =
            previewed.into_iter().filter(|result| matches!(result, OpResult::Read { .. }));
        let (mut results, mut reads, written) = (Vec::new(), BTreeSet::new(), self.writes.len());
        for op in ops {
            let Op::Read { keys, revision, .. } = op else {
                self.writes.push(op);
                results.push(None);
                continue;
            };
            let mut page = pages.next();
            if let Some(OpResult::Read { records, more }) = &mut page {
                // Those would tell of the key's past, which it has not read.
                for own in records.iter_mut().filter(|it| it.mod_revision > self.snapshot) {
                    (own.mod_revision, own.create_revision, own.version) = Default::default();
                }
                // A page that is cut short says nothing of the keys after it.
                let end = records.last().filter(|_| *more).map(|last| successor(&last.key));
                let seen = end.map_or(keys.clone(), |end| Keys::Range {
                    start: keys.start().clone(),
                    end: Some(end),
                });
                reads.extend(Some(seen).filter(|seen| revision.is_none() && self.needs(seen)));
            }
            results.push(page);
        }
        let grown =
            reads.iter().map(Keys::bytes).chain(self.writes[written..].iter().map(Op::bytes));
        let bytes = self.bytes + grown.sum::<usize>();
        let is_large = self.writes.len() > OPERATIONS_MAX
            || self.reads.len() + reads.len() > READS_MAX
            || bytes > DRAFT_BYTES_MAX;
        let checked =
            if is_large { Err(Invalid::LargeDraft) } else { Txn::of(self.writes.clone()) };
        checked.inspect_err(|_| self.writes.truncate(written))?;
        self.reads.extend(reads);
        self.bytes = bytes;
        Ok(results)
    }

    /// Whether reading `keys` tells it anything new of the snapshot.
    fn needs(&self, keys: &Keys) -> bool {
        let is_replaced = |key| {
            self.writes
                .iter()
                .filter_map(Op::access)
                .any(|(how, own)| how == Access::Replace && own.contains(key))
        };
        !self.reads.contains(keys) && !matches!(keys, Keys::One(key) if is_replaced(key))
    }

    /// The transaction to commit, at a peer that has delivered the writes up to `latest`.
    pub fn commit(&self, latest: Revision, is_interval: impl Fn(&Keys) -> bool) -> Txn {
        let reads = Keys::union(self.reads.iter().cloned().collect());
        // Backdating a write of a range would take a scan of all of it in one go.
        let may_move = |keys: Keys| matches!(keys, Keys::One(_)) && is_interval(&keys);
        let may_backdate = !reads.is_empty()
            && reads.iter().all(&is_interval)
            && self.writes.iter().filter_map(Op::writes).all(may_move);
        let &Self { snapshot, reservation, .. } = self;
        let read_set = ReadSet {
            snapshot,
            reads,
            sealed_after: latest.max(snapshot),
            reservation,
            may_backdate,
        };
        Txn::of(self.writes.clone())
            .and_then(|txn| txn.with_read_set(read_set))
            .expect("it was checked as it grew")
    }
}
