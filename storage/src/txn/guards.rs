//! Testing guards against stored keys.
//!
//! However many guards there are and however their ranges overlap, each key is read once. The ends
//! of the ranges cut the keys into segments. A segment's records are read in batches, and each
//! guard is tested on a whole batch at once.

use std::cmp::Ordering;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::{Comparison, Guard, Operand};
use crate::model::{Head, INTERNAL, Key, Keys, LeaseId, Record, SlotSet};
use crate::store::{Cost, ReadError, Reader};

/// Batches start with one record, since a guard that fails mostly does so at once, and double.
const BATCH_MAX: usize = 1024;
const BATCH_BYTES_MAX: usize = 4 << 20;

/// What some slots' keys make of a guard. Merging takes the greater.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(super) enum Seen {
    #[default]
    NoKey,
    AllPass,
    OneFails,
}

/// Returns one finding for each guard.
pub(super) fn observe(
    guards: &[&Guard],
    store: &Reader<'_>,
    at: Revision,
    slots: SlotSet,
) -> Result<Vec<Seen>, ReadError> {
    let mut sweep = Sweep { guards, store, at, slots, seen: vec![Seen::NoKey; guards.len()] };
    let (mut single, ranges): (Vec<usize>, Vec<usize>) =
        (0..guards.len()).partition(|&index| matches!(guards[index].keys, Keys::One(_)));
    single.sort_by_key(|&index| &guards[index].keys);
    for same in single.chunk_by(|&a, &b| guards[a].keys == guards[b].keys) {
        sweep.test(&guards[same[0]].keys, same.to_vec())?;
    }
    if ranges.is_empty() {
        return Ok(sweep.seen);
    }

    // The internal keys are a segment of their own, since ranges that span them leave them out.
    let internal = Keys::prefix(INTERNAL);
    let all = ranges.iter().map(|&index| &guards[index].keys).chain([&internal]);
    let mut bounds: Vec<Key> =
        all.flat_map(|it| [Some(it.start().clone()), it.end()]).flatten().collect();
    bounds.sort();
    bounds.dedup();
    for (place, start) in bounds.iter().enumerate() {
        store.charge(ranges.len() as Cost / 4)?;
        let covering = ranges.iter().copied().filter(|&index| guards[index].keys.contains(start));
        let segment = Keys::Range { start: start.clone(), end: bounds.get(place + 1).cloned() };
        sweep.test(&segment, covering.collect())?;
    }
    Ok(sweep.seen)
}

struct Sweep<'a> {
    guards: &'a [&'a Guard],
    store: &'a Reader<'a>,
    at: Revision,
    slots: SlotSet,
    seen: Vec<Seen>,
}

impl Sweep<'_> {
    /// `open` are the indexes of the guards that cover all of `keys`.
    fn test(&mut self, keys: &Keys, mut open: Vec<usize>) -> Result<(), ReadError> {
        let (mut live, mut size) = (self.store.scan(keys, self.at, self.slots), 1);
        let mut batch = Vec::new();
        loop {
            open.retain(|&index| self.seen[index] != Seen::OneFails);
            if open.is_empty() {
                return Ok(());
            }
            let with_values =
                open.iter().any(|&it| matches!(self.guards[it].operand, Operand::Value(_)));
            let mut bytes = 0;
            batch.clear();
            while batch.len() < size
                && bytes < BATCH_BYTES_MAX
                && let Some(found) = live.next()
            {
                let (key, Head { revision, stamp, .. }) = found?;
                let value =
                    if with_values { self.store.value(&key, revision)? } else { Bytes::new() };
                bytes += value.len();
                batch.push(stamp.unwrap_or_default().record(key, revision, value));
            }
            if batch.is_empty() {
                return Ok(());
            }
            self.store.charge(open.len() as Cost)?;
            let mut sorted_by = None;
            // Guards on one part of a record are next to each other, and share a sort.
            open.sort_by_key(|&index| self.guards[index].operand.part());
            for &index in &open {
                let guard = self.guards[index];
                if sorted_by.replace(guard.operand.part()) != Some(guard.operand.part()) {
                    batch.sort_unstable_by(|a, b| guard.operand.order(a, b));
                }
                self.seen[index] =
                    if guard.accepts_all(&batch) { Seen::AllPass } else { Seen::OneFails };
            }
            size = BATCH_MAX.min(2 * size);
        }
    }
}

impl Operand {
    /// Tells apart the parts of a record that operands stand for.
    fn part(&self) -> u8 {
        match self {
            Self::Value(_) => 0,
            Self::ModRevision(_) => 1,
            Self::CreateRevision(_) => 2,
            Self::Version(_) => 3,
            Self::Lease(_) => 4,
        }
    }

    /// Orders two records by that part.
    fn order(&self, a: &Record, b: &Record) -> Ordering {
        match self {
            Self::Value(_) => a.value.cmp(&b.value),
            Self::ModRevision(_) => a.mod_revision.cmp(&b.mod_revision),
            Self::CreateRevision(_) => a.create_revision.cmp(&b.create_revision),
            Self::Version(_) => a.version.cmp(&b.version),
            Self::Lease(_) => a.lease.cmp(&b.lease),
        }
    }
}

impl Guard {
    /// Whether the guard holds, given the live records among its keys.
    pub(crate) fn holds_on<'a>(&self, records: impl Iterator<Item = &'a Record>) -> bool {
        let mut passes = records.map(|record| self.accepts(record));
        passes.next().unwrap_or_else(|| self.passes_absent()) && passes.all(|it| it)
    }

    /// `sorted` is in the order of the part that it looks at.
    fn accepts_all(&self, sorted: &[Record]) -> bool {
        match self.comparison {
            Comparison::NotEqual => sorted.binary_search_by(|record| self.compare(record)).is_err(),
            _ => sorted.first().into_iter().chain(sorted.last()).all(|record| self.accepts(record)),
        }
    }

    fn accepts(&self, record: &Record) -> bool {
        self.comparison.accepts(self.compare(record))
    }

    fn compare(&self, record: &Record) -> Ordering {
        match &self.operand {
            Operand::Value(value) => record.value.cmp(value),
            Operand::ModRevision(revision) => record.mod_revision.cmp(revision),
            Operand::CreateRevision(revision) => record.create_revision.cmp(revision),
            Operand::Version(version) => record.version.cmp(version),
            Operand::Lease(lease) => record.lease.cmp(lease),
        }
    }

    pub(super) fn passes_absent(&self) -> bool {
        match self.operand {
            Operand::Value(_) => false,
            Operand::ModRevision(Revision(number))
            | Operand::CreateRevision(Revision(number))
            | Operand::Version(number) => self.comparison.accepts(0.cmp(&number)),
            Operand::Lease(lease) => self.comparison.accepts(LeaseId::NONE.cmp(&lease)),
        }
    }
}

impl Comparison {
    fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::Greater => ordering.is_gt(),
        }
    }
}
