//! The versioned store: every version of every key that this member holds, until compaction.
//!
//! New versions gather in memory and go to the [`Disk`] in bulk. They need not be durable sooner,
//! since the log can rebuild them. A version never changes, so applying a write again is harmless.

mod cache;
mod events;
mod memtable;

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::{Revision, Snapshot};
use serde::{Deserialize, Serialize};

pub(crate) use events::Tail;
pub use events::{Changes, Event};
pub use memtable::Memtable;

use crate::txn::{Effects, INTERNAL, Key, Keys, LeaseId, Record, Timestamp, successor};
use crate::{SLOTS, Slot, SlotSet};

/// One write to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub key: Key,
    pub head: Head,
    pub value: Bytes,
}

impl Version {
    pub fn cursor(&self) -> Cursor {
        Cursor { revision: self.head.revision, key: self.key.clone() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub revision: Revision,
    /// `None` marks a deletion.
    pub stamp: Option<Stamp>,
    /// Where it stands in the serial order, if that is before its revision.
    pub backdated: Option<Timestamp>,
}

impl Head {
    pub(crate) fn lease(self) -> Option<LeaseId> {
        self.stamp.map(|stamp| stamp.lease).filter(|&lease| lease != LeaseId::NONE)
    }

    pub(crate) fn timestamp(self) -> Timestamp {
        self.backdated.unwrap_or(Timestamp::of(self.revision))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub created: Revision,
    pub version: u64,
    pub lease: LeaseId,
}

impl Stamp {
    pub(crate) fn record(self, key: Key, mod_revision: Revision, value: Bytes) -> Record {
        Record {
            key,
            value,
            create_revision: self.created,
            mod_revision,
            version: self.version,
            lease: self.lease,
        }
    }
}

/// A place among all versions, in order of revision and then key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub revision: Revision,
    pub key: Key,
}

impl Cursor {
    /// The first place after all the versions of `revision`.
    pub(crate) fn after(revision: Revision) -> Self {
        Self { revision: revision.next(), key: Key::new() }
    }

    pub(crate) fn next(&self) -> Self {
        Self { revision: self.revision, key: successor(&self.key) }
    }
}

/// The local disk failed or is damaged. The member must stop.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot read the store: {0}")]
pub struct StoreError(pub String);

/// Reads the versions of confirmed [`StoreWrite`]s.
pub trait Disk: Send {
    /// The last version of `key` at or before `at`.
    fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError>;
    /// The first version of `key` after `at`.
    fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError>;
    /// The value of a version that exists.
    fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError>;
    /// The first key at or after `from` that has any version.
    fn key_from(&self, from: &[u8]) -> Result<Option<Key>, StoreError>;
    /// The first key at or after `from` that has any version under `lease`.
    fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, StoreError>;
    /// The first `count` versions at or after `from`.
    fn changes(&self, from: &Cursor, count: usize) -> Result<Vec<Cursor>, StoreError>;
    /// A write was confirmed; reads must see it from now on.
    fn refresh(&mut self) -> Result<(), StoreError>;
}

/// Changes to make durable, all or none, in the order of the fields.
#[derive(Clone, Debug)]
pub struct StoreWrite {
    pub versions: Arc<Memtable>,
    pub removals: Vec<Cursor>,
    pub ledger: Ledger,
    /// With this write, the store holds every version up to the snapshot's revision.
    pub checkpoint: Option<Snapshot>,
}

/// What the stored versions amount to. Written together with them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    slots: Vec<SlotState>,
    /// The highest revision of any version.
    highest: Revision,
    /// How far its member had delivered. After a restart, work that an abort in the log had
    /// ended may be missing although delivery has not reached that abort again.
    pub(crate) delivered: Revision,
    /// Versions before this have had their predecessors removed.
    pub(crate) compacted: Cursor,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SlotState {
    /// The grant under which its versions were stored. Without one it has none.
    pub grant: Option<Revision>,
    /// How far it has been copied under that grant.
    pub copied: Cursor,
    pub keys: u64,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            slots: vec![SlotState::default(); SLOTS],
            highest: Revision(0),
            delivered: Revision(0),
            compacted: Cursor::default(),
        }
    }
}

impl Ledger {
    pub(crate) fn slot(&self, slot: Slot) -> &SlotState {
        &self.slots[slot.index()]
    }

    pub(crate) fn slot_mut(&mut self, slot: Slot) -> &mut SlotState {
        &mut self.slots[slot.index()]
    }
}

pub struct Store {
    disk: Box<dyn Disk>,
    fresh: Memtable,
    /// The versions of the write in flight.
    flushing: Option<Arc<Memtable>>,
    removals: Vec<Cursor>,
    /// The removals of the write in flight.
    removing: Vec<Cursor>,
    latest: cache::Latest,
    pub(crate) ledger: Ledger,
    /// Versions up to here may be stored already: replay and handoff can both bring them again.
    maybe_stored: Revision,
}

impl Store {
    pub fn new(disk: Box<dyn Disk>, ledger: Ledger) -> Self {
        let maybe_stored = ledger.highest;
        Self {
            disk,
            fresh: Memtable::default(),
            flushing: None,
            removals: Vec::new(),
            removing: Vec::new(),
            latest: cache::Latest::new(),
            ledger,
            maybe_stored,
        }
    }

    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        [&self.fresh].into_iter().chain(self.flushing.as_deref())
    }

    pub(crate) fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        if let Some(head) = self.latest.get(key, at, |head, _| head) {
            return Ok(Some(head));
        }
        let recent =
            self.memtables().filter_map(|table| table.latest(key, at)).map(|version| version.head);
        let recent = recent.max_by_key(|head| head.revision);
        // A key's versions are inserted oldest first, and those on disk are never inserted again.
        if recent.is_some() { Ok(recent) } else { self.disk.head(key, at) }
    }

    pub(crate) fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        let recent =
            self.memtables().filter_map(|table| table.next(key, at)).map(|version| version.head);
        Ok(recent.chain(self.disk.head_after(key, at)?).min_by_key(|head| head.revision))
    }

    pub(crate) fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError> {
        let mut recent = self.memtables().filter_map(|table| table.latest(key, revision));
        match recent.find(|version| version.head.revision == revision) {
            Some(version) => Ok(version.value.clone()),
            None => self.disk.value(key, revision),
        }
    }

    pub(crate) fn record(&self, key: &Key, at: Revision) -> Result<Option<Record>, StoreError> {
        let Some(Head { revision, stamp: Some(stamp), .. }) = self.head(key, at)? else {
            return Ok(None);
        };
        Ok(Some(stamp.record(key.clone(), revision, self.value(key, revision)?)))
    }

    /// The same, for a client, who may well ask again.
    pub(crate) fn read(&self, key: &Key, at: Revision) -> Result<Option<Record>, StoreError> {
        let record = |head: Head, value: &Bytes| {
            head.stamp.map(|stamp| stamp.record(key.clone(), head.revision, value.clone()))
        };
        if let Some(record) = self.latest.get(key, at, record) {
            return Ok(record);
        }
        match self.head(key, Revision(u64::MAX))? {
            None => Ok(None),
            Some(last) if last.revision > at => self.record(key, at),
            Some(last) => {
                let value = self.value(key, last.revision)?;
                self.latest.keep(key, last, value.clone());
                Ok(record(last, &value))
            }
        }
    }

    /// The keys in `slots` that are live at `at`, in order.
    pub(crate) fn scan<'a>(
        &'a self,
        keys: &'a Keys,
        at: Revision,
        slots: SlotSet,
    ) -> impl Iterator<Item = Result<(Key, Head), StoreError>> + 'a {
        self.scan_under(None, keys, at, slots)
    }

    /// The same, but with a `lease` only those that then had it.
    pub(crate) fn scan_under<'a>(
        &'a self,
        lease: Option<LeaseId>,
        keys: &'a Keys,
        at: Revision,
        slots: SlotSet,
    ) -> impl Iterator<Item = Result<(Key, Head), StoreError>> + 'a {
        let is_wanted = move |head: &Head| {
            head.stamp.is_some_and(|stamp| lease.is_none_or(|lease| stamp.lease == lease))
        };
        let live =
            move |key: Key| Ok(self.head(&key, at)?.filter(is_wanted).map(|head| (key, head)));
        self.keys(lease, keys, slots).filter_map(move |key| key.and_then(live).transpose())
    }

    /// Those of `keys` in `slots` that may have any version, or with a `lease` any under it, in order.
    pub(crate) fn keys<'a>(
        &'a self,
        lease: Option<LeaseId>,
        keys: &'a Keys,
        slots: SlotSet,
    ) -> impl Iterator<Item = Result<Key, StoreError>> + 'a {
        let mut from = slots.meets(keys.slots()).then(|| keys.start().clone());
        // The disk's next key. Finding it may be slow, after many removals.
        let mut stored: Option<Option<Key>> = None;
        let mut next = move || {
            while let Some(start) = from.take() {
                if let Keys::One(_) = keys {
                    return Ok(Some(start));
                }
                if stored.as_ref().is_none_or(|key| key.as_ref().is_some_and(|key| *key < start)) {
                    stored = Some(self.stored_key_from(lease, &start)?);
                }
                let candidates =
                    self.recent_keys_from(lease, &start).chain(stored.clone().flatten());
                let Some(key) = candidates.min() else { break };
                if !keys.contains(&key) {
                    // The range may go on beyond the internal keys.
                    from = Keys::prefix(INTERNAL).end().filter(|_| key.starts_with(INTERNAL));
                    continue;
                }
                from = Some(successor(&key));
                if slots.holds_key(&key) {
                    return Ok(Some(key));
                }
            }
            Ok(None)
        };
        std::iter::from_fn(move || next().transpose())
    }

    /// The first key at or after `from` that has any version, or with a `lease` any under it.
    pub(crate) fn key_from(
        &self,
        lease: Option<LeaseId>,
        from: &[u8],
    ) -> Result<Option<Key>, StoreError> {
        Ok(self.recent_keys_from(lease, from).chain(self.stored_key_from(lease, from)?).min())
    }

    fn stored_key_from(
        &self,
        lease: Option<LeaseId>,
        from: &[u8],
    ) -> Result<Option<Key>, StoreError> {
        lease.map_or_else(|| self.disk.key_from(from), |lease| self.disk.leased_from(lease, from))
    }

    fn recent_keys_from(&self, lease: Option<LeaseId>, from: &[u8]) -> impl Iterator<Item = Key> {
        self.memtables().filter_map(move |table| {
            lease.map_or_else(|| table.key_from(from), |lease| table.leased_from(lease, from))
        })
    }

    /// The first `count` versions at or after `from`.
    pub(crate) fn changes(&self, from: &Cursor, count: usize) -> Result<Vec<Cursor>, StoreError> {
        let mut changes = self.disk.changes(from, count)?;
        changes.extend(self.memtables().flat_map(|table| table.changes(from, count)));
        changes.sort();
        changes.dedup();
        changes.truncate(count);
        Ok(changes)
    }

    /// Stores a transaction's writes under its revision. Returns where any further ones start.
    pub(crate) fn apply(
        &mut self,
        revision: Revision,
        effects: Effects,
    ) -> Result<Option<Key>, StoreError> {
        for (key, write) in effects.writes {
            if write.was_live || write.live.is_some() {
                let (stamp, value) = write.live.unzip();
                let version = Version {
                    key,
                    head: Head { revision, stamp, backdated: effects.backdated },
                    value: value.unwrap_or_default(),
                };
                if revision > self.maybe_stored {
                    self.insert(version, write.was_live);
                } else {
                    self.insert_copy(version)?;
                }
            }
        }
        Ok(effects.rest)
    }

    /// Stores a version unless it is there. The key's earlier versions must be.
    pub(crate) fn insert_copy(&mut self, version: Version) -> Result<(), StoreError> {
        self.maybe_stored = self.maybe_stored.max(version.head.revision);
        let before = self.head(&version.key, version.head.revision)?;
        if before.is_none_or(|head| head.revision < version.head.revision) {
            self.insert(version, before.is_some_and(|head| head.stamp.is_some()));
        }
        Ok(())
    }

    fn insert(&mut self, version: Version, was_live: bool) {
        if !version.key.starts_with(INTERNAL) {
            let keys = &mut self.ledger.slot_mut(Slot::of(&version.key)).keys;
            *keys = (*keys + u64::from(version.head.stamp.is_some()))
                .saturating_sub(u64::from(was_live));
        }
        self.ledger.highest = self.ledger.highest.max(version.head.revision);
        self.latest.note_inserted(&version);
        self.fresh.insert(version);
    }

    /// Removes a version with the next write. Until then it can still be read.
    pub(crate) fn remove(&mut self, version: Cursor) {
        self.removals.push(version);
    }

    pub(crate) fn key_count(&self, slots: SlotSet) -> u64 {
        slots.iter().map(|slot| self.ledger.slot(slot).keys).sum()
    }

    /// About the size of the next write.
    pub(crate) fn unwritten_bytes(&self) -> usize {
        self.fresh.bytes() + self.removals.len() * 200
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.flushing.is_some()
    }

    pub(crate) fn begin_write(&mut self, checkpoint: Option<Snapshot>) -> StoreWrite {
        assert!(self.flushing.is_none(), "one write at a time");
        let versions = self.flushing.insert(Arc::new(std::mem::take(&mut self.fresh))).clone();
        self.removing.clone_from(&self.removals);
        StoreWrite {
            versions,
            removals: std::mem::take(&mut self.removals),
            ledger: self.ledger.clone(),
            checkpoint,
        }
    }

    pub(crate) fn end_write(&mut self) -> Result<(), StoreError> {
        self.flushing = None;
        self.removing.drain(..).for_each(|version| self.latest.note_removed(&version));
        self.disk.refresh()
    }
}
