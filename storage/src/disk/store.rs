//! The store file: values in the order they were written, under a small index by key.
//!
//! Writes with random keys then scatter only the index. The values are also the stream of changes
//! that handoff and compaction read.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::{Revision, Snapshot};
use pulsetree_quorum::codec;
use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    StorageBackend, StorageError, TableDefinition, WriteTransaction,
};

use super::filter::Filter;
use super::index::{self, Direction, Index, Run};
use super::keys::{index_key, parse_index_key, parse_index_key_into, parse_value_key, value_key};
use super::pages::Pages;
use super::{DiskError, META, decode, insert_sorted, read_meta, seal, unseal, write_meta};
use crate::store::{Cursor, Disk, Head, Ledger, StoreError, StoreWrite, Version};
use crate::txn::{Key, LeaseId};

/// The system's own cache is behind it, and costs only a call and a checksum more.
const CACHE_BYTES: usize = 12 << 20;

/// A larger index would take long to read at the start, and overfill the filter.
const FILTERED_BLOCKS_MAX: u64 = 8192;

type LeaseKey = (i64, &'static [u8], u64);

/// (revision, key) → the value. The index has (key, revision) → the rest of its [`Head`].
const VALUES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("values");
/// (lease, key, revision) for each version that has a lease.
const LEASES: TableDefinition<LeaseKey, ()> = TableDefinition::new("leases");

#[derive(Clone)]
pub struct StoreFile {
    database: Arc<Database>,
    filter: Option<Arc<Filter>>,
}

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
                Index::open(write)?;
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
        let filter = super::guarded(|| filter(&database))?.map(Arc::new);
        Ok(Self { database: Arc::new(database), filter })
    }

    pub fn load(&self) -> Result<Stored, DiskError> {
        let meta = self.database.begin_read()?.open_table(META)?;
        let mut ledger: Ledger = read_meta(&meta, "ledger")?.unwrap_or_default();
        ledger.histories = read_meta(&meta, "histories")?.unwrap_or_default();
        ledger.ages = read_meta(&meta, "ages")?.unwrap_or_default();
        Ok(Stored { ledger, checkpoint: read_meta(&meta, "checkpoint")? })
    }

    pub fn reader(&self) -> Result<Arc<dyn Disk>, DiskError> {
        Ok(Arc::new(Reader::new(self.clone())?))
    }

    /// Returns once the changes are flushed.
    pub fn write(&self, changes: &StoreWrite) -> Result<(), DiskError> {
        if let Some(filter) = &self.filter {
            changes.versions.versions().for_each(|version| filter.insert(&version.key));
        }
        let mut write = self.database.begin_write()?;
        // Otherwise opening after a crash walks the whole file.
        write.set_quick_repair(true);
        write_leases(&write, changes)?;
        write_index(&write, changes)?;
        write_values(&write, changes)?;
        write_meta(&write, "ledger", &changes.ledger)?;
        write_meta(&write, "histories", &changes.ledger.histories)?;
        write_meta(&write, "ages", &changes.ledger.ages)?;
        if let Some(checkpoint) = &changes.checkpoint {
            write_meta(&write, "checkpoint", checkpoint)?;
        }
        Ok(write.commit()?)
    }
}

fn filter(database: &Database) -> Result<Option<Filter>, DiskError> {
    let index = index::Reader::new(&database.begin_read()?)?;
    if index.blocks()? > FILTERED_BLOCKS_MAX {
        return Ok(None);
    }
    let filter = Filter::new();
    index.each_key(|place| parse_index_key(place).map(|it| filter.insert(&it.key)))?;
    Ok(Some(filter))
}

fn write_leases(write: &WriteTransaction, changes: &StoreWrite) -> Result<(), DiskError> {
    let (mut leases, index) = (write.open_table(LEASES)?, Index::open(write)?);
    for version in changes.versions.versions() {
        if let Some(lease) = version.head.lease() {
            leases.insert((lease.0, &*version.key, version.head.revision.0), ())?;
        }
    }
    if leases.is_empty()? {
        return Ok(());
    }
    for Cursor { revision, key } in &changes.removals {
        let place = index_key(key, *revision);
        let stored =
            index.find(Direction::Backward, &place, Some(&place))?.map(head).transpose()?;
        let fresh = changes.versions.latest(key, *revision).map(|version| version.head);
        for lease in stored.into_iter().chain(fresh).filter_map(Head::lease) {
            leases.remove((lease.0, &**key, revision.0))?;
        }
    }
    Ok(())
}

fn write_index(write: &WriteTransaction, changes: &StoreWrite) -> Result<(), DiskError> {
    let (mut run, mut body) = (Run::default(), Vec::new());
    for Version { key, head, .. } in changes.versions.versions() {
        body.clear();
        codec::encode_into(&(head.stamp, head.backdated), &mut body);
        run.push(&index_key(key, head.revision), &body);
    }
    for Cursor { revision, key } in &changes.removals {
        run.push(&index_key(key, *revision), &[]);
    }
    Index::open(write)?.apply(write, run)
}

fn write_values(write: &WriteTransaction, changes: &StoreWrite) -> Result<(), DiskError> {
    let mut values = write.open_table(VALUES)?;
    let mut versions: Vec<_> = changes.versions.versions().collect();
    versions.sort_by_key(|version| version.head.revision);
    let row = |Version { key, head, value }: &Version| {
        let (key, mut body) = (value_key(head.revision, key), Vec::with_capacity(value.len() + 4));
        body.extend_from_slice(value);
        let row = seal(&[&key], body);
        (key, row)
    };
    insert_sorted(&mut values, versions.into_iter().map(row))?;
    for Cursor { revision, key } in &changes.removals {
        values.remove(value_key(*revision, key).as_slice())?;
    }
    Ok(())
}

/// Holds one read transaction, renewed after each write so that freed pages can be reused.
struct Reader {
    index: index::Reader,
    values: ReadOnlyTable<&'static [u8], &'static [u8]>,
    leases: ReadOnlyTable<LeaseKey, ()>,
    file: StoreFile,
}

impl Reader {
    fn new(file: StoreFile) -> Result<Self, DiskError> {
        let read = file.database.begin_read()?;
        Ok(Self {
            index: index::Reader::new(&read)?,
            values: read.open_table(VALUES)?,
            leases: read.open_table(LEASES)?,
            file,
        })
    }
}

fn reading<T>(read: impl FnOnce() -> Result<T, DiskError>) -> Result<T, StoreError> {
    super::guarded(read).map_err(|error| StoreError(error.to_string()))
}

fn head((key, body): (Vec<u8>, Vec<u8>)) -> Result<Head, DiskError> {
    let (stamp, backdated) = decode(&body)?;
    Ok(Head { revision: parse_index_key(&key)?.revision, stamp, backdated })
}

impl Disk for Reader {
    fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        if self.file.filter.as_ref().is_some_and(|filter| !filter.may_have(key)) {
            return Ok(None);
        }
        let [from, to] = [at, Revision(0)].map(|revision| index_key(key, revision));
        reading(|| self.index.find(Direction::Backward, &from, Some(&to))?.map(head).transpose())
    }

    fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        let [from, to] = [at.next(), Revision(u64::MAX)].map(|revision| index_key(key, revision));
        reading(|| self.index.find(Direction::Forward, &from, Some(&to))?.map(head).transpose())
    }

    fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError> {
        reading(|| {
            let key = value_key(revision, key);
            let row = self.values.get(key.as_slice())?;
            let row = row.ok_or_else(|| DiskError::Damaged("a value is missing".into()))?;
            unseal(&[&key], row.value()).map(Bytes::copy_from_slice)
        })
    }

    fn walk(
        &self,
        from: &[u8],
        end: Option<&[u8]>,
        visit: &mut dyn FnMut(&[u8], Head) -> bool,
    ) -> Result<usize, StoreError> {
        let [from, to] = [Some(from), end].map(|key| Some(index_key(key?, Revision(0))));
        let mut key = Vec::new();
        reading(|| {
            self.index.walk(&from.unwrap_or_default(), to.as_deref(), |place, body| {
                let revision = parse_index_key_into(place, &mut key)?;
                let (stamp, backdated) = decode(body)?;
                Ok(end != Some(&key) && visit(&key, Head { revision, stamp, backdated }))
            })
        })
    }

    fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, StoreError> {
        reading(|| {
            let first = self.leases.range((lease.0, from, 0)..)?.next().transpose()?;
            let first = first.filter(|(found, _)| found.value().0 == lease.0);
            Ok(first.map(|(found, _)| Bytes::copy_from_slice(found.value().1)))
        })
    }

    fn changes(
        &self,
        from: &Cursor,
        visit: &mut dyn FnMut(Cursor, usize) -> bool,
    ) -> Result<(), StoreError> {
        reading(|| {
            for row in self.values.range(value_key(from.revision, &from.key).as_slice()..)? {
                let (key, row) = row?;
                if !visit(parse_value_key(key.value())?, key.value().len() + row.value().len()) {
                    break;
                }
            }
            Ok(())
        })
    }

    fn latest(&self) -> Result<Arc<dyn Disk>, StoreError> {
        reading(|| self.file.reader())
    }
}
