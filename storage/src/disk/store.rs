//! The store file: values in the order they were written, under a small index by key.
//!
//! Writes with random keys then scatter only the index. The values are also the stream of changes
//! that handoff and compaction read.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use pulsetree_base::codec;
use pulsetree_pulse::{Revision, Snapshot};
use redb::{
    ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition, WriteTransaction,
};

use super::filter::Filter;
use super::index::{self, Direction, Index, Run};
use super::keys::{index_key, parse_index_key, parse_index_key_into, parse_value_key, value_key};
use super::values::{self, Repacker};
use super::volume::{Instance, Schema, Volume, copy_rows};
use super::{
    Backend, Disk, DiskError, Format, META, Manifest, StoreError, StoreWrite, decode, lock,
    read_meta, write_meta,
};
use crate::model::{Cursor, Head, Key, LeaseId, Level, Version};

/// A write takes out this much of the pieces of removed values, and as much again as it adds.
const DISCARD_BYTES: usize = 8 << 20;
/// During a sweep, a write stores this much anew, and likewise as much again.
const REPACK_BYTES: usize = 2 << 20;

/// A larger index would take long to read at the start, and overfill the filter.
const FILTERED_BLOCKS_MAX: u64 = 8192;

type LeaseKey = (i64, &'static [u8], u64);

/// (lease, key, revision) for each version that has a lease.
const LEASES: TableDefinition<LeaseKey, ()> = TableDefinition::new("leases");

const SCHEMA: Schema = Schema {
    name: "the store",
    // The system's own cache is behind it, and costs only a call and a checksum more.
    cache_bytes: 12 << 20,
    create_tables: |write| {
        Index::open(write)?;
        write.open_table(LEASES)?;
        values::create(write)
    },
    // The leases follow the index, in which a removal looks up its lease.
    copies: &[
        index::copy,
        |read, write, from, bytes| copy_rows(LEASES, read, write, from, bytes),
        values::copy,
    ],
};

#[derive(Clone)]
pub struct StoreFile(Arc<Shared>);

struct Shared {
    volume: Volume,
    filter: Option<Filter>,
    wants_write: AtomicBool,
    repacker: Mutex<Repacker>,
}

/// What the last [`StoreWrite`]s left, besides versions.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    pub manifest: Manifest,
    pub checkpoint: Option<Snapshot>,
}

impl Stored {
    /// Whether the store was never written.
    pub fn is_blank(&self) -> bool {
        self.checkpoint.is_none() && self.manifest == Manifest::default()
    }
}

impl StoreFile {
    /// `sums` holds the checksums of `data`'s pages. If they do not fit but redb's own do, they are
    /// made anew.
    pub fn open(data: impl Backend, sums: impl Backend) -> Result<Self, DiskError> {
        let volume = Volume::open(Arc::new(data), Some(Arc::new(sums)), &SCHEMA)?;
        let (filter, has_garbage) =
            super::guarded(|| volume.read(|read| Ok((filter(read)?, values::has_garbage(read)?))))?;
        let (wants_write, repacker) = (has_garbage.into(), Mutex::new(Repacker::new()));
        Ok(Self(Arc::new(Shared { volume, filter, wants_write, repacker })))
    }

    pub fn load(&self) -> Result<Stored, DiskError> {
        self.0.volume.read(|read| {
            let meta = read.open_table(META)?;
            let mut manifest: Manifest = read_meta(&meta, "ledger")?.unwrap_or_default();
            manifest.histories = read_meta(&meta, "histories")?.unwrap_or_default();
            manifest.ages = read_meta(&meta, "ages")?.unwrap_or_default();
            Ok(Stored { manifest, checkpoint: read_meta(&meta, "checkpoint")? })
        })
    }

    pub fn reader(&self) -> Result<Arc<dyn Disk>, DiskError> {
        Ok(Arc::new(Reader::new(self.clone())?))
    }

    /// Returns once the changes are flushed. The first at the second level raises the file's format.
    pub fn write(&self, changes: &StoreWrite) -> Result<(), DiskError> {
        if let Some(filter) = &self.0.filter {
            for version in changes.versions.versions() {
                filter.insert(&version.key);
            }
        }
        let allowed = if changes.level >= Level::SECOND { Format::Second } else { Format::First };
        let (volume, mut repacker) = (&self.0.volume, lock(&self.0.repacker));
        let repack_bytes = REPACK_BYTES + changes.versions.bytes();
        let sweep = repacker.from.as_deref().filter(|_| volume.has_room(repack_bytes));
        let (format, has_garbage, swept) = volume.write(|write| {
            let format = allowed.raise(write)?;
            write_leases(write, changes)?;
            write_index(write, changes)?;
            write_meta(write, "ledger", &changes.manifest)?;
            write_meta(write, "histories", &changes.manifest.histories)?;
            write_meta(write, "ages", &changes.manifest.ages)?;
            if let Some(checkpoint) = &changes.checkpoint {
                write_meta(write, "checkpoint", checkpoint)?;
            }
            let swept = sweep.map(|from| values::repack(write, from, repack_bytes)).transpose()?;
            Ok((format, write_values(write, format, changes)?, swept))
        })?;
        self.0.wants_write.store(has_garbage, Ordering::Relaxed);
        repacker.note_removals(changes.removals.len());
        match swept {
            Some(next) => repacker.advance(volume, next),
            None if format >= Format::Second && !has_garbage => repacker.review(volume),
            None => Ok(()),
        }
    }

    /// Takes a bounded step of giving space back. Call it again at the time that it returns, and
    /// after each write.
    pub fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError> {
        let shrunk = self.0.volume.shrink(now)?;
        let mut repacker = lock(&self.0.repacker);
        // A replacement has full leaves.
        repacker.from.take_if(|_| shrunk.is_replaced);
        let can_sweep = repacker.from.is_some() && self.0.volume.has_room(REPACK_BYTES);
        self.0.wants_write.fetch_or(shrunk.is_replaced || can_sweep, Ordering::Relaxed);
        Ok(shrunk.next)
    }

    /// The file needs at most this much of the disk. This never waits for the disk.
    pub fn used_bytes(&self) -> u64 {
        self.0.volume.used_bytes()
    }

    /// Gives back the blocks of all the pages that are free now, from any thread.
    pub fn punch_all(&self) -> Result<(), DiskError> {
        self.0.volume.punch_all()
    }

    /// Whether giving space back needs another write, even an empty one, with readers renewed
    /// after it. Each request is told once.
    pub fn take_write_request(&self) -> bool {
        self.0.wants_write.swap(false, Ordering::Relaxed)
    }
}

fn filter(read: &ReadTransaction) -> Result<Option<Filter>, DiskError> {
    let index = index::Reader::new(read)?;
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

/// Returns whether pieces of removed values remain.
fn write_values(
    write: &WriteTransaction,
    format: Format,
    changes: &StoreWrite,
) -> Result<bool, DiskError> {
    let mut versions: Vec<_> = changes.versions.versions().collect();
    versions.sort_by_key(|version| version.head.revision);
    let row = |it: &Version| (value_key(it.head.revision, &it.key), it.value.clone());
    values::insert(write, format, versions.into_iter().map(row).collect())?;
    let removals = changes.removals.iter().map(|it| value_key(it.revision, &it.key));
    values::remove(write, format, removals, DISCARD_BYTES + changes.versions.bytes())
}

/// Holds one read transaction, renewed after each write so that freed pages can be reused.
struct Reader {
    index: index::Reader,
    values: values::Reader,
    leases: ReadOnlyTable<LeaseKey, ()>,
    /// It is dropped after the tables, which need it open.
    _instance: Arc<Instance>,
    file: StoreFile,
}

impl Reader {
    fn new(file: StoreFile) -> Result<Self, DiskError> {
        let instance = file.0.volume.current();
        let read = instance.database.begin_read()?;
        Ok(Self {
            index: index::Reader::new(&read)?,
            values: values::Reader::new(&read)?,
            leases: read.open_table(LEASES)?,
            _instance: instance,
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
        if self.file.0.filter.as_ref().is_some_and(|filter| !filter.may_have(key)) {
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
        reading(|| self.values.get(&value_key(revision, key)))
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
            for row in self.values.rows.range(value_key(from.revision, &from.key).as_slice()..)? {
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
