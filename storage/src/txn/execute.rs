//! The results and the writes of a path on some slots.

use super::run::Run;
use super::{Op, OpResult, Path, RESULT_BYTES_MAX, ReadPoint, Txn};
use crate::model::{Key, Keys, SlotSet};
use crate::store::{Effects, ReadError, Reader};

/// How much of a transaction's writes is worked out at once.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stride {
    /// The keys that it deletes by range or by lease.
    pub keys: usize,
    /// The bytes of values that the transaction does not carry itself.
    pub bytes: usize,
}

impl Op {
    /// Its result on no slots at all.
    pub(crate) fn blank_result(&self, path: &Path) -> OpResult {
        match self {
            Op::Read { .. } | Op::Leased(..) => OpResult::Read { records: Vec::new(), more: false },
            Op::Scan { .. } => OpResult::Scanned { records: Vec::new(), more: false, count: 0 },
            Op::Put { .. } | Op::Set { .. } => OpResult::Put,
            Op::Delete(_) | Op::Release(..) => OpResult::Deleted(0),
            Op::Update { .. } => OpResult::Updated(0),
            Op::Nested(clause) => OpResult::Nested(path.succeeded(*clause)),
        }
    }
}

// Neither call changes anything. On a path that `decide` would fail, what they return means nothing.
impl Txn {
    /// One result for each operation on the path; `None` if they are too large.
    pub(crate) fn results(
        &self,
        path: &Path,
        store: &Reader<'_>,
        point: ReadPoint,
        slots: SlotSet,
    ) -> Result<Option<Vec<OpResult>>, ReadError> {
        let (mut run, mut results, mut bytes) = (Run::new(store, point, slots), Vec::new(), 0);
        for op in self.walk(path) {
            let mut result = match op {
                Op::Read { keys, limit, revision, with_values } => {
                    let (records, more) =
                        run.read(keys, *limit as usize, *revision, *with_values, bytes)?;
                    OpResult::Read { records, more }
                }
                // What it counted at any other revision would mislead later counts.
                Op::Scan { keys, limit, revision, with_values }
                    if revision.is_none_or(|it| point.check(it).is_ok()) =>
                {
                    run.scan(keys, *limit as usize, *revision, *with_values, bytes)?
                }
                Op::Leased(keys, lease) => run.leased(keys, *lease, bytes)?,
                Op::Delete(keys) => OpResult::Deleted(run.count(keys)?),
                _ => op.blank_result(path),
            };
            run.write(op)?;
            if let Op::Update { key, update } = op {
                result = OpResult::Updated(run.updated(key, update)?);
            }
            bytes += result.bytes();
            if bytes > RESULT_BYTES_MAX {
                return Ok(None);
            }
            results.push(result);
        }
        Ok(Some(results))
    }

    /// One stride of the writes to the keys from `from` on.
    pub(crate) fn effects(
        &self,
        path: &Path,
        store: &Reader<'_>,
        point: ReadPoint,
        slots: SlotSet,
        from: &Key,
        stride: Stride,
    ) -> Result<Effects, ReadError> {
        let mut run = Run::new(store, point, slots);
        let is_done = |op: &&Op| matches!(op.writes(), Some(Keys::One(key)) if key < *from);
        for op in self.walk(path).filter(|op| from.is_empty() || !is_done(op)) {
            run.write(op)?;
        }
        Ok(Effects { backdated: path.backdated, ..run.into_effects(from, stride)? })
    }
}
