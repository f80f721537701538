//! Reading the store within a budget, on the core's thread or on another.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use bytes::Bytes;
use pulsetree_pulse::Revision;

use super::cache::Cache;
use super::census::SharedCensus;
use super::meter::{Cost, Meter, Remote, SEEK_COST, cost_of_bytes};
use crate::disk::{Disk, Memtable, StoreError};
use crate::model::{Cursor, Head, Key, LeaseId, Record};

/// Larger values are not cached when a range reads them. Finding them costs little beside their bytes.
const LISTED_BYTES_MAX: usize = 16 << 10;

/// Where versions are. A clone keeps all that were there when it was made, and may gain later ones.
#[derive(Clone)]
pub(crate) struct Tables {
    pub(super) disk: Arc<dyn Disk>,
    /// No reader holds the lock for more than one short step.
    pub(super) fresh: Arc<RwLock<Memtable>>,
    /// The versions of the write in flight.
    pub(super) flushing: Option<Arc<Memtable>>,
    pub(super) cache: Arc<Cache>,
    pub(super) census: Arc<SharedCensus>,
    /// The census describes these tables only while it has this generation.
    pub(super) generation: u64,
}

pub(crate) struct Reader<'a> {
    pub(super) tables: &'a Tables,

    pub(super) meter: &'a Meter,
    /// The reading of the meter beyond which no further read begins.
    pub(super) limit: Cost,
    /// This is set unless the reader is on the core's thread.
    pub(super) remote: Option<&'a Remote>,
}

#[derive(Debug)]
pub(crate) enum ReadError {
    Store(StoreError),
    /// The budget is spent, or nobody wants the answer any more.
    Stopped,
}

/// Some versions' places, in order.
pub(crate) struct Listing {
    pub cursors: Vec<Cursor>,
    /// Where to go on, unless these are all.
    pub rest: Option<Cursor>,
    /// What the file had to read for them.
    pub bytes: usize,
}

impl From<StoreError> for ReadError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl Tables {
    /// Gives `None` if `read` needs more than `budget`, or if it is cancelled meanwhile.
    pub fn try_read<T>(
        &self,
        budget: Cost,
        remote: &Remote,
        read: impl FnOnce(&Reader<'_>) -> Result<T, ReadError>,
    ) -> Result<Option<T>, StoreError> {
        let (meter, remote) = (&Meter::default(), Some(remote));
        Reader { tables: self, meter, limit: budget, remote }.run(read)
    }

    pub(super) fn fresh(&self) -> RwLockReadGuard<'_, Memtable> {
        self.fresh.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// What `look` finds in each table in memory, the newer first.
    fn recent<T>(&self, look: impl Fn(&Memtable) -> Option<T>) -> impl Iterator<Item = T> {
        [look(&self.fresh()), self.flushing.as_deref().and_then(&look)].into_iter().flatten()
    }
}

impl Reader<'_> {
    pub(super) fn run<T>(
        &self,
        read: impl FnOnce(&Self) -> Result<T, ReadError>,
    ) -> Result<Option<T>, StoreError> {
        match read(self) {
            Ok(found) => Ok(Some(found)),
            Err(ReadError::Stopped) => Ok(None),
            Err(ReadError::Store(error)) => Err(error),
        }
    }

    /// Counts work that is about to be done. The last step may pass the budget, since the size of
    /// a value is known only once it has been read.
    pub fn charge(&self, cost: Cost) -> Result<(), ReadError> {
        if self.meter.spent() > self.limit
            || self.remote.is_some_and(|remote| !remote.may_go_on(self.meter.spent()))
        {
            return Err(ReadError::Stopped);
        }
        self.meter.add(cost);
        Ok(())
    }

    /// Counts bytes that have been read or produced.
    pub fn count_bytes(&self, bytes: usize) {
        self.meter.add(cost_of_bytes(bytes));
    }

    /// The cache, unless this reader's tables may be too old to tell which version is a key's last.
    fn last_versions(&self) -> Option<&Cache> {
        self.remote.is_none().then_some(&self.tables.cache)
    }

    /// The last version of `key` at or before `at`.
    pub fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, ReadError> {
        self.charge(SEEK_COST)?;
        if let Some(head) = self.last_versions().and_then(|it| it.last(key, at, |head, _| head)) {
            return Ok(Some(head));
        }
        let recent = self.tables.recent(|table| Some(table.latest(key, at)?.head));
        let recent = recent.max_by_key(|head| head.revision);
        // A key's versions are inserted oldest first, and those on disk are never inserted again.
        Ok(if recent.is_some() { recent } else { self.tables.disk.head(key, at)? })
    }

    /// The first version of `key` after `at`.
    pub fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, ReadError> {
        self.charge(SEEK_COST)?;
        let recent = self.tables.recent(|table| Some(table.next(key, at)?.head));
        Ok(recent.chain(self.tables.disk.head_after(key, at)?).min_by_key(|head| head.revision))
    }

    /// The value of a version that exists.
    pub fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, ReadError> {
        self.charge(SEEK_COST)?;
        let mut recent = self.tables.recent(|table| {
            let version = table.latest(key, revision).filter(|it| it.head.revision == revision)?;
            Some(version.value.clone())
        });
        let value = recent.next().map_or_else(|| self.tables.disk.value(key, revision), Ok)?;
        self.count_bytes(value.len());
        Ok(value)
    }

    /// The value of a version that a client's range has found. The client may well ask again, and
    /// so this uses the cache.
    pub fn listed_value(&self, key: &[u8], head: Head) -> Result<Bytes, ReadError> {
        if let Some(value) = self.tables.cache.value(key, head.revision) {
            self.charge(SEEK_COST + cost_of_bytes(value.len()))?;
            return Ok(value);
        }
        let value = self.value(key, head.revision)?;
        if value.len() <= LISTED_BYTES_MAX {
            self.tables.cache.keep(key, head, value.clone(), false);
        }
        Ok(value)
    }

    pub fn record(&self, key: &Key, at: Revision) -> Result<Option<Record>, ReadError> {
        let Some(Head { revision, stamp: Some(stamp), .. }) = self.head(key, at)? else {
            return Ok(None);
        };
        Ok(Some(stamp.record(key.clone(), revision, self.value(key, revision)?)))
    }

    /// Reads a record for a client, who may well ask again, and so uses the cache.
    pub fn read(&self, key: &Key, at: Revision) -> Result<Option<Record>, ReadError> {
        let Some(cache) = self.last_versions() else { return self.record(key, at) };
        let record = |head: Head, value: &Bytes| {
            head.stamp.map(|stamp| stamp.record(key.clone(), head.revision, value.clone()))
        };
        if let Some(record) = cache.last(key, at, record) {
            self.charge(SEEK_COST + cost_of_bytes(record.as_ref().map_or(0, Record::bytes)))?;
            return Ok(record);
        }
        match self.head(key, Revision(u64::MAX))? {
            None => Ok(None),
            Some(last) if last.revision > at => self.record(key, at),
            Some(last) => {
                let value = self.value(key, last.revision)?;
                cache.keep(key, last, value.clone(), true);
                Ok(record(last, &value))
            }
        }
    }

    /// The first key at or after `from` that has any version under `lease`.
    pub fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, ReadError> {
        self.charge(SEEK_COST)?;
        let recent = self.tables.recent(|table| table.leased_from(lease, from));
        Ok(recent.chain(self.tables.disk.leased_from(lease, from)?).min())
    }

    /// The versions from `from` on and up to `through`: at most `count`, and no more once the file
    /// has read `bytes_max` for them. It makes progress however small those are.
    pub fn changes(
        &self,
        from: &Cursor,
        through: Revision,
        count: usize,
        bytes_max: usize,
    ) -> Result<Listing, ReadError> {
        self.charge(SEEK_COST)?;
        let (count, mut cursors, mut bytes, mut rest) = (count.max(1), Vec::new(), 0, None);
        if from.revision <= through {
            self.tables.disk.changes(from, &mut |cursor, read| {
                bytes += read;
                if cursor.revision > through {
                    return false;
                }
                rest = (cursors.len() + 1 >= count || bytes >= bytes_max).then(|| cursor.next());
                cursors.push(cursor);
                rest.is_none()
            })?;
        }
        let is_listed =
            |it: &&Cursor| it.revision <= through && rest.as_ref().is_none_or(|rest| *it < rest);
        let list = |table: &Memtable| {
            Some(Vec::from_iter(
                table.changes_from(from).take_while(is_listed).take(count).cloned(),
            ))
        };
        cursors.extend(self.tables.recent(list).flatten());
        self.meter.add(cursors.len() as Cost + cost_of_bytes(bytes));
        cursors.sort();
        cursors.dedup();
        if cursors.len() >= count {
            cursors.truncate(count);
            rest = cursors.last().map(Cursor::next);
        }
        Ok(Listing { cursors, rest, bytes })
    }
}
