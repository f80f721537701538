//! What operations return, and how the shares of several replicas become one result.

use serde::{Deserialize, Serialize};

use super::{Op, RANGE_LIMIT_MAX};
use crate::model::{Key, Record};

/// The most that one replica returns for one transaction.
pub const RESULT_BYTES_MAX: usize = 8 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum OpResult {
    /// The records are in key order. With `more`, the range goes on after the last of them.
    Read {
        records: Vec<Record>,
        more: bool,
    },
    Put,
    Deleted(u64),
    /// See [`Update`](super::Update).
    Updated(i64),
    /// Whether the clause's guards held. The results of its operations follow.
    Nested(bool),
    /// The result of a read, with the number of keys in its whole range.
    Scanned {
        records: Vec<Record>,
        more: bool,
        count: u64,
    },
}

impl OpResult {
    /// About what these results take together.
    pub fn bytes_of(results: &[Self]) -> usize {
        results.iter().map(Self::bytes).sum()
    }

    pub fn bytes(&self) -> usize {
        if let Self::Read { records, .. } | Self::Scanned { records, .. } = self {
            records.iter().map(Record::bytes).sum()
        } else {
            0
        }
    }
}

/// Joins what disjoint sets of slots gave for one operation. `blank` is what no slots give.
pub(crate) fn merge(op: &Op, blank: OpResult, shares: impl Iterator<Item = OpResult>) -> OpResult {
    let mut merged = blank;
    // Beyond the end of a share that was cut short, its keys would be missing.
    let mut known_through: Option<Key> = None;
    for share in shares {
        if let (OpResult::Scanned { count, .. }, OpResult::Scanned { count: theirs, .. }) =
            (&mut merged, &share)
        {
            *count = count.saturating_add(*theirs);
        }
        match (&mut merged, share) {
            (OpResult::Read { records, more }, OpResult::Read { records: theirs, more: cut })
            | (
                OpResult::Scanned { records, more, .. },
                OpResult::Scanned { records: theirs, more: cut, .. },
            ) => {
                let end = theirs.last().filter(|_| cut).map(|record| record.key.clone());
                known_through = known_through.into_iter().chain(end).min();
                *more |= cut;
                records.extend(theirs);
            }
            (OpResult::Deleted(count), OpResult::Deleted(theirs)) => {
                *count = count.saturating_add(theirs)
            }
            // Every share but that of the key's own slot is 0.
            (OpResult::Updated(sum), OpResult::Updated(theirs)) => *sum |= theirs,
            _ => {}
        }
    }
    if let OpResult::Read { records, more } | OpResult::Scanned { records, more, .. } = &mut merged
    {
        let limit = op.limit().unwrap_or(RANGE_LIMIT_MAX);
        records.sort_by(|a, b| a.key.cmp(&b.key));
        records.retain(|record| known_through.as_ref().is_none_or(|end| record.key <= *end));
        *more |= records.len() > limit as usize;
        records.truncate(limit as usize);
    }
    merged
}
