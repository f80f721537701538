//! Filling the store of a new cluster, offline: from a backup, or from what survives of an old one.

mod salvage;

pub use salvage::{Salvage, Salvaged, Survivor};

use std::collections::{BTreeMap, BTreeSet};

use pulsetree_pulse::Revision;

use crate::disk::{DiskError, StoreError, StoreFile};
use crate::model::{Head, Keys, LeaseId, Level, Record, SlotSet, Stamp, Version};
use crate::store::Store;

const WRITE_BYTES: usize = 32 << 20;

/// Writes versions into an empty store, in bounded memory.
pub struct Seeder {
    store: Store,
    file: StoreFile,
    /// The leases that the new cluster needs, each with its seconds.
    leases: BTreeMap<LeaseId, u64>,
    /// The leases that any version names.
    seen: BTreeSet<LeaseId>,
}

impl From<StoreError> for DiskError {
    fn from(error: StoreError) -> Self {
        Self::Damaged(error.0)
    }
}

impl Seeder {
    pub fn new(file: StoreFile) -> Result<Self, DiskError> {
        Ok(Self {
            store: Store::new(file.reader()?, file.load()?.manifest),
            file,
            leases: BTreeMap::new(),
            seen: BTreeSet::new(),
        })
    }

    /// Keys under any other lease get one of a second: it had ended, or was about to.
    pub fn keep_leases(&mut self, leases: impl IntoIterator<Item = (LeaseId, u64)>) {
        self.leases.extend(leases);
    }

    pub fn insert(&mut self, record: Record) -> Result<(), DiskError> {
        let stamp =
            Stamp { created: record.create_revision, version: record.version, lease: record.lease };
        let head = Head { revision: record.mod_revision, stamp: Some(stamp), backdated: None };
        self.insert_version(Version { key: record.key, head, value: record.value })
    }

    fn insert_version(&mut self, version: Version) -> Result<(), DiskError> {
        self.seen.extend(version.head.lease());
        self.store.insert_copy(version)?;
        self.write_if_large()
    }

    fn write_if_large(&mut self) -> Result<(), DiskError> {
        if self.store.unwritten_bytes() < WRITE_BYTES { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> Result<(), DiskError> {
        self.file.write(&self.store.begin_write(None, Level::LATEST))?;
        Ok(self.store.end_write()?)
    }

    /// Makes everything durable, and returns how many keys are live, and their leases.
    pub fn finish(mut self) -> Result<(u64, BTreeMap<LeaseId, u64>), DiskError> {
        self.write()?;
        let everything = Keys::prefix(b"");
        for &lease in &self.seen {
            let first = self.store.read(|store| {
                store
                    .scan_leased(lease, &everything, Revision(u64::MAX), SlotSet::ALL)
                    .next()
                    .transpose()
            });
            first?.map(|_| self.leases.entry(lease).or_insert(1));
        }
        Ok((self.store.key_count(SlotSet::ALL), self.leases))
    }
}
