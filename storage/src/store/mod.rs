//! The versioned store: every version of every key that this member holds, until compaction.
//!
//! New versions gather in memory and go to the [`Disk`] in bulk. They need not be durable sooner,
//! since the log can rebuild them. A version never changes, so applying a write again is harmless,
//! and a read as of some revision can run on another thread while later versions arrive.

mod cache;
mod census;
mod effects;
mod events;
mod inventory;
mod meter;
mod reader;
mod scan;

use std::sync::{Arc, PoisonError, RwLock};

use pulsetree_pulse::{Revision, Snapshot};

pub(crate) use effects::{Effects, Write};
pub(crate) use events::EventScan;
pub use events::{Changes, Event};
pub(crate) use inventory::Inventory;
pub use inventory::{Digest, Digests, Split, Stretch};
pub use meter::Cost;
pub(crate) use meter::{Meter, Remote, SEEK_COST, cost_of_bytes};
pub(crate) use reader::{Listing, ReadError, Reader, Tables};
pub(crate) use scan::Scan;

use self::cache::Cache;
use self::census::SharedCensus;
use crate::disk::{Disk, Manifest, StoreError, StoreWrite};
use crate::model::{Cursor, Head, INTERNAL, Key, Level, Slot, SlotSet, Version};

/// What a removal counts for in the size of a write.
const REMOVAL_BYTES: usize = 200;
const SEGMENT_KEYS: usize = 1024;

pub struct Store {
    tables: Tables,
    removals: Vec<Cursor>,
    /// The removals of the write in flight.
    removing: Vec<Cursor>,
    /// About the size of the next write.
    unwritten_bytes: usize,
    pub(crate) manifest: Manifest,
    /// Versions up to here may be stored already: replay and handoff can both bring them again.
    maybe_stored: Revision,
    /// All the work done on the core's thread.
    pub(crate) meter: Meter,
}

impl Store {
    pub fn new(disk: Arc<dyn Disk>, manifest: Manifest) -> Self {
        Self {
            tables: Tables {
                disk,
                fresh: Arc::default(),
                flushing: None,
                cache: Arc::new(Cache::new()),
                census: Arc::new(SharedCensus::new(SEGMENT_KEYS, manifest.highest)),
                generation: 0,
            },
            removals: Vec::new(),
            removing: Vec::new(),
            unwritten_bytes: 0,

            maybe_stored: manifest.highest,
            manifest,
            meter: Meter::default(),
        }
    }

    /// Sets how many keys a segment of the census has. Call it before the first read.
    pub(crate) fn set_segment_keys(&mut self, keys: usize) {
        let census = SharedCensus::new(keys.clamp(1, SEGMENT_KEYS), self.manifest.highest);
        (self.tables.census, self.tables.generation) = (Arc::new(census), 0);
    }

    /// Gives `None` if `read` needs more than `budget`.
    pub(crate) fn try_read<T>(
        &self,
        budget: Cost,
        read: impl FnOnce(&Reader<'_>) -> Result<T, ReadError>,
    ) -> Result<Option<T>, StoreError> {
        let (Self { tables, meter, .. }, remote) = (self, None);
        let limit = meter.spent().saturating_add(budget);
        Reader { tables, meter, limit, remote }.run(read)
    }

    /// Runs a read that bounds itself, and so needs no budget.
    pub(crate) fn read<T>(
        &self,
        read: impl FnOnce(&Reader<'_>) -> Result<T, ReadError>,
    ) -> Result<T, StoreError> {
        Ok(self.try_read(Cost::MAX, read)?.expect("no read spends the largest budget"))
    }

    /// Returns the tables as they are now, for a read on another thread.
    pub(crate) fn share(&self) -> Tables {
        self.tables.clone()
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
                    self.note_in_census(&version, write.was_live);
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
        self.insert_unless_stored(version, |before| before.stamp.is_some())
    }

    /// Stores a version unless it is there, for a key whose earlier versions have all been
    /// [discarded](Self::discard).
    pub(crate) fn insert_first(&mut self, version: Version) -> Result<(), StoreError> {
        self.insert_unless_stored(version, |_| false)
    }

    fn insert_unless_stored(
        &mut self,
        version: Version,
        is_counted: impl FnOnce(Head) -> bool,
    ) -> Result<(), StoreError> {
        self.maybe_stored = self.maybe_stored.max(version.head.revision);
        let before = self.read(|reader| reader.head(&version.key, version.head.revision))?;
        if before.is_none_or(|head| head.revision < version.head.revision) {
            self.forget_counts(version.head.revision);
            self.insert(version, before.is_some_and(is_counted));
        }
        Ok(())
    }

    fn note_in_census(&self, Version { key, head, .. }: &Version, was_live: bool) {
        if was_live != head.stamp.is_some() && !key.starts_with(INTERNAL) {
            self.tables.census.write().note(key, Slot::of(key), head.revision, !was_live);
        }
    }

    fn insert(&mut self, version: Version, was_live: bool) {
        self.count_key(&version.key, was_live, version.head.stamp.is_some());
        self.manifest.highest = self.manifest.highest.max(version.head.revision);
        self.tables.cache.note_inserted(&version);
        self.meter.add(SEEK_COST / 2);
        let mut fresh = self.tables.fresh.write().unwrap_or_else(PoisonError::into_inner);
        let before = fresh.bytes();
        fresh.insert(version);
        self.unwritten_bytes += fresh.bytes() - before;
    }

    fn count_key(&mut self, key: &[u8], was_live: bool, is_live: bool) {
        if !key.starts_with(INTERNAL) {
            let keys = &mut self.manifest.slot_mut(Slot::of(key)).keys;
            *keys = (*keys + u64::from(is_live)).saturating_sub(u64::from(was_live));
        }
    }

    /// Removes a version with the next write. Until then it can still be read.
    pub(crate) fn remove(&mut self, version: Cursor) {
        self.unwritten_bytes += REMOVAL_BYTES + version.key.len();
        self.removals.push(version);
    }

    /// Removes a version that may be its key's last, so that the key no longer counts.
    pub(crate) fn discard(&mut self, version: Cursor) -> Result<(), StoreError> {
        let last = self.read(|reader| reader.head(&version.key, Revision(u64::MAX)))?;
        let was_live = last.is_some_and(|it| it.revision == version.revision && it.stamp.is_some());
        self.count_key(&version.key, was_live, false);
        self.forget_counts(version.revision);
        self.remove(version);
        Ok(())
    }

    /// Versions up to `revision` have come or gone other than by applying the log and compacting.
    pub(crate) fn forget_counts(&mut self, revision: Revision) {
        self.tables.generation = self.tables.census.write().clear(revision);
    }

    pub(crate) fn key_count(&self, slots: SlotSet) -> u64 {
        slots.iter().map(|slot| self.manifest.slot(slot).keys).sum()
    }

    pub(crate) fn unwritten_bytes(&self) -> usize {
        self.unwritten_bytes
    }

    /// How many versions the next write removes.
    pub(crate) fn removal_count(&self) -> usize {
        self.removals.len()
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.tables.flushing.is_some()
    }

    pub(crate) fn begin_write(&mut self, checkpoint: Option<Snapshot>, level: Level) -> StoreWrite {
        assert!(!self.is_writing(), "one write at a time");
        // A read on another thread keeps its own table, which nothing changes from now on.
        let fresh = match Arc::try_unwrap(std::mem::take(&mut self.tables.fresh)) {
            Ok(fresh) => RwLock::into_inner(fresh).unwrap_or_else(PoisonError::into_inner),
            Err(shared) => shared.read().unwrap_or_else(PoisonError::into_inner).clone(),
        };
        let versions = self.tables.flushing.insert(Arc::new(fresh)).clone();
        self.removing.clone_from(&self.removals);
        self.unwritten_bytes = 0;
        let mut manifest = self.manifest.clone();
        if level < Level::SECOND {
            manifest.histories.clear();
        }
        let removals = std::mem::take(&mut self.removals);
        StoreWrite { versions, removals, manifest, checkpoint, level }
    }

    pub(crate) fn end_write(&mut self) -> Result<(), StoreError> {
        self.tables.flushing = None;
        for version in self.removing.drain(..) {
            self.tables.cache.note_removed(&version);
        }
        self.tables.disk = self.tables.disk.latest()?;
        Ok(())
    }
}
