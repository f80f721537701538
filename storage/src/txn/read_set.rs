//! What an interactive transaction read, and where in the serial order that lets it stand.
//!
//! Every version has a *timestamp*: that of its revision, unless its transaction was backdated. A
//! transaction must follow the versions that it read, and precede those that have replaced them.
//! If none has been replaced, it stands at its own revision, whatever else has been written since
//! its snapshot. Otherwise it conflicts, unless all its keys are under interval isolation and there
//! is room before the first replacement, yet after every version and read mark of what it writes.

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::{Failure, Op, ReadPoint, Txn};
use crate::model::{Head, Keys, LeaseId, SlotSet, Timestamp};
use crate::store::{ReadError, Reader};

pub const READS_MAX: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ReadSet {
    pub snapshot: Revision,
    /// None overlaps another.
    pub reads: Vec<Keys>,
    /// No attempt to commit it is at or before this, however late a repeat comes.
    pub sealed_after: Revision,
    /// The reservation that lets it write what others may not.
    pub reservation: LeaseId,
    /// Whether the replicas of the keys that it only writes vote too, as backdating needs.
    pub may_backdate: bool,
}

/// The timestamps that some slots allow a transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Interval {
    after: Timestamp,
    /// The timestamp that it must precede, with the index of the read that was replaced then.
    before: Option<(Timestamp, u16)>,
}

impl Interval {
    pub fn narrow(&mut self, other: Interval) {
        self.after = self.after.max(other.after);
        self.before = self.before.into_iter().chain(other.before).min();
    }
}

impl Txn {
    /// The keys whose versions bound its interval, besides those that it read.
    pub(super) fn bounding_writes(&self) -> impl Iterator<Item = Keys> {
        let may_backdate = self.read_set().is_some_and(|read_set| read_set.may_backdate);
        self.ops().filter(move |_| may_backdate).filter_map(Op::writes)
    }

    pub(super) fn observe_interval(
        &self,
        store: &Reader<'_>,
        point: ReadPoint,
        slots: SlotSet,
    ) -> Result<Option<Interval>, ReadError> {
        let Some(read_set) = self.read_set().filter(|read_set| read_set.snapshot >= point.horizon)
        else {
            return Ok(None);
        };
        // Replicas differ in which deletions they have collected below the horizon.
        let mut interval = Interval { after: Timestamp::of(point.horizon), before: None };
        let timestamp = |head: Option<Head>| head.map(Head::timestamp).unwrap_or_default();
        for (index, keys) in (0..).zip(&read_set.reads) {
            for found in store.scan_all(keys, read_set.snapshot, slots) {
                let found = found?;
                let next = match keys {
                    Keys::One(key) => store.head_after(key, read_set.snapshot)?,
                    Keys::Range { .. } => found.next,
                };
                let next = next.filter(|next| next.revision <= point.after);
                interval.narrow(Interval {
                    after: timestamp(found.head),
                    before: next.map(|next| (next.timestamp(), index)),
                });
            }
        }
        for keys in self.bounding_writes() {
            for found in store.scan_all(&keys, point.after, slots) {
                interval.after = interval.after.max(timestamp(found?.head));
            }
        }
        Ok(Some(interval))
    }

    /// The timestamp of its writes, if that is not its revision's.
    pub(super) fn place(
        &self,
        interval: Option<Interval>,
        point: ReadPoint,
    ) -> Result<Option<Timestamp>, Failure> {
        let Some(read_set) = self.read_set().filter(|read_set| !read_set.reads.is_empty()) else {
            return Ok(None);
        };
        if read_set.snapshot < point.horizon {
            return Err(Failure::SnapshotGone(read_set.reads[0].clone()));
        }
        let Some(Interval { after, before: Some((before, index)) }) = interval else {
            return Ok(None);
        };
        let after = match point.marked {
            Some(_) if self.is_read_only() => Some(after),
            None if self.is_read_only() => Some(Timestamp::of(read_set.snapshot)),
            Some(mark) if read_set.may_backdate => Some(after.max(Timestamp::of_mark(mark))),
            _ => None,
        };
        let replaced =
            || read_set.reads.get(usize::from(index)).unwrap_or(&read_set.reads[0]).clone();
        after
            .and_then(|after| after.between(before))
            .map(Some)
            .ok_or_else(|| Failure::Conflict(replaced()))
    }
}
