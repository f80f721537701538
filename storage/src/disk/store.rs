//! The store file: values in the order they were written, under a small index by key.
//!
//! Writes with random keys then scatter only the index. The values are also the stream of changes
//! that handoff and compaction read.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::{Revision, Snapshot};
use redb::{
    AccessGuard, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, StorageBackend,
    StorageError, TableDefinition,
};

use super::pages::Pages;
use super::{DiskError, META, decode_row, encode_row, read_meta, write_meta};
use crate::store::{Cursor, Disk, Head, Ledger, Stamp, StoreError, StoreWrite};
use crate::txn::{Key, LeaseId, Timestamp};

const CACHE_BYTES: usize = 48 << 20;

type IndexKey = (&'static [u8], u64);
type ValueKey = (u64, &'static [u8]);
type LeaseKey = (i64, &'static [u8], u64);

/// (key, revision) → the stamp, or none for a deletion; and the timestamp, if it is backdated.
const INDEX: TableDefinition<IndexKey, &[u8]> = TableDefinition::new("index");
/// (revision, key) → the value.
const VALUES: TableDefinition<ValueKey, &[u8]> = TableDefinition::new("values");
/// (lease, key, revision) for each version that has a lease.
const LEASES: TableDefinition<LeaseKey, ()> = TableDefinition::new("leases");

#[derive(Clone)]
pub struct StoreFile(Arc<Database>);

/// What the last [`StoreWrite`]s left, besides versions.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    pub ledger: Ledger,
    pub checkpoint: Option<Snapshot>,
}

impl Stored {
    /// Whether the store was never written.
    pub fn is_blank(&self) -> bool {
        self.checkpoint.is_none() && self.ledger == Ledger::default()
    }
}

impl StoreFile {
    /// `sums` holds the checksums of `data`'s pages. If they do not fit but redb's own do, they are
    /// made anew.
    pub fn open(data: impl StorageBackend, sums: impl StorageBackend) -> Result<Self, DiskError> {
        let pages = Pages::new(data, sums).map_err(StorageError::from)?;
        let open = |verify_whole| {
            super::open(pages.clone(), CACHE_BYTES, verify_whole, |write| {
                write.open_table(INDEX)?;
                write.open_table(VALUES)?;
                write.open_table(LEASES)?;
                Ok(())
            })
        };
        let database = match open(false) {
            Err(DiskError::Damaged(_)) => {
                pages.distrust();
                let database = open(true)?;
                pages.rebuild().map_err(StorageError::from)?;
                database
            }
            opened => opened?,
        };
        Ok(Self(Arc::new(database)))
    }

    pub fn load(&self) -> Result<Stored, DiskError> {
        let meta = self.0.begin_read()?.open_table(META)?;
        Ok(Stored {
            ledger: read_meta(&meta, "ledger")?.unwrap_or_default(),
            checkpoint: read_meta(&meta, "checkpoint")?,
        })
    }

    pub fn reader(&self) -> Result<Box<dyn Disk>, DiskError> {
        Ok(Box::new(Reader::new(self.clone())?))
    }

    /// Returns once the changes are flushed.
    pub fn write(&self, changes: &StoreWrite) -> Result<(), DiskError> {
        let mut write = self.0.begin_write()?;
        // Otherwise opening after a crash walks the whole file.
        write.set_quick_repair(true);
        let (mut index, mut values) = (write.open_table(INDEX)?, write.open_table(VALUES)?);
        let mut leases = write.open_table(LEASES)?;
        let mut versions: Vec<_> = changes.versions.versions().collect();
        for version in &versions {
            let (key, revision) = (&*version.key, version.head.revision.0);
            index.insert(
                (key, revision),
                encode_row(
                    &[key, &revision.to_le_bytes()],
                    &(version.head.stamp, version.head.backdated),
                )
                .as_slice(),
            )?;
            if let Some(lease) = version.lease() {
                leases.insert((lease.0, key, revision), ())?;
            }
        }
        versions.sort_by_key(|version| version.head.revision);
        for version in versions {
            let (key, revision) = (&*version.key, version.head.revision.0);
            values.insert(
                (revision, key),
                encode_row(&[key, &revision.to_le_bytes()], &version.value).as_slice(),
            )?;
        }
        for Cursor { revision, key } in &changes.removals {
            if let Some(row) = index.remove((&**key, revision.0))?
                && let (Some(Stamp { lease, .. }), _) = decode_row::<(_, Option<Timestamp>)>(
                    &[key, &revision.0.to_le_bytes()],
                    row.value(),
                )?
                && lease != LeaseId::NONE
            {
                leases.remove((lease.0, &**key, revision.0))?;
            }
            values.remove((revision.0, &**key))?;
        }
        drop((index, values, leases));
        write_meta(&write, "ledger", &changes.ledger)?;
        if let Some(checkpoint) = &changes.checkpoint {
            write_meta(&write, "checkpoint", checkpoint)?;
        }
        Ok(write.commit()?)
    }
}

/// Holds one read transaction, renewed after each write so that freed pages can be reused.
struct Reader {
    index: ReadOnlyTable<IndexKey, &'static [u8]>,
    values: ReadOnlyTable<ValueKey, &'static [u8]>,
    leases: ReadOnlyTable<LeaseKey, ()>,
    file: StoreFile,
}

impl Reader {
    fn new(file: StoreFile) -> Result<Self, DiskError> {
        let read = file.0.begin_read()?;
        Ok(Self {
            index: read.open_table(INDEX)?,
            values: read.open_table(VALUES)?,
            leases: read.open_table(LEASES)?,
            file,
        })
    }
}

fn reading<T>(read: impl FnOnce() -> Result<T, DiskError>) -> Result<T, StoreError> {
    super::guarded(read).map_err(|error| StoreError(error.to_string()))
}

fn head(
    (found, row): (AccessGuard<'_, IndexKey>, AccessGuard<'_, &'static [u8]>),
) -> Result<Head, DiskError> {
    let (key, revision) = found.value();
    let (stamp, backdated) = decode_row(&[key, &revision.to_le_bytes()], row.value())?;
    Ok(Head { revision: Revision(revision), stamp, backdated })
}

impl Disk for Reader {
    fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        reading(|| {
            self.index.range((key, 0)..=(key, at.0))?.next_back().map(|row| head(row?)).transpose()
        })
    }

    fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        reading(|| {
            self.index
                .range((key, at.next().0)..=(key, u64::MAX))?
                .next()
                .map(|row| head(row?))
                .transpose()
        })
    }

    fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError> {
        reading(|| {
            let row = self.values.get((revision.0, key))?;
            let row = row.ok_or_else(|| DiskError::Damaged("a value is missing".into()))?;
            decode_row(&[key, &revision.0.to_le_bytes()], row.value())
        })
    }

    fn key_from(&self, from: &[u8]) -> Result<Option<Key>, StoreError> {
        reading(|| {
            let first = self.index.range((from, 0)..)?.next().transpose()?;
            Ok(first.map(|(found, _)| Bytes::copy_from_slice(found.value().0)))
        })
    }

    fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, StoreError> {
        reading(|| {
            let first = self.leases.range((lease.0, from, 0)..)?.next().transpose()?;
            let first = first.filter(|(found, _)| found.value().0 == lease.0);
            Ok(first.map(|(found, _)| Bytes::copy_from_slice(found.value().1)))
        })
    }

    fn changes(&self, from: &Cursor, count: usize) -> Result<Vec<Cursor>, StoreError> {
        reading(|| {
            let rows = self.values.range((from.revision.0, &*from.key)..)?.take(count);
            rows.map(|row| {
                let (found, _) = row?;
                let (revision, key) = found.value();
                Ok(Cursor { revision: Revision(revision), key: Bytes::copy_from_slice(key) })
            })
            .collect()
        })
    }

    fn refresh(&mut self) -> Result<(), StoreError> {
        *self = reading(|| Self::new(self.file.clone()))?;
        Ok(())
    }
}
