//! The log: pulses, the promise, acceptor records, and the peer's own settings.
//!
//! Changes are flushed to the [`Tail`], and go to redb together whenever that is full.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use pulsetree_pulse::{Archive, ArchiveError, LogWrite, Number, Pulse, Revision, Saved, Snapshot};
use pulsetree_quorum::codec;
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::tail::Tail;
use super::{DiskError, META, decode, decode_row, read_meta, seal, write_meta};
use crate::dht::{Journal, JournalWrite};

const CACHE_BYTES: usize = 4 << 20;

/// One row for each pulse, by number.
const PULSES: TableDefinition<u64, &[u8]> = TableDefinition::new("pulses");
/// One row for each journal write, by its highest revision and its place among the writes.
const JOURNAL: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("journal");

#[derive(Clone)]
pub struct LogFile(Arc<Shared>);

struct Shared {
    database: Database,
    /// `None` after a failure: a later change must never land without an earlier one.
    writer: Mutex<Option<Writer>>,
    /// The encoded pulses that only the tail has. Nobody holds this while waiting for the disk.
    recent: Mutex<BTreeMap<Number, Bytes>>,
}

struct Writer {
    tail: Tail,
    /// What the tail holds.
    changes: Vec<Change>,
}

/// Changes that become durable together, in this order.
#[derive(Default)]
pub struct LogBatch(Vec<Change>);

/// A record in the tail is a list of these. Their values are encoded.
#[derive(Serialize, Deserialize)]
enum Change {
    Set(String, Bytes),
    Pulse(Number, Bytes),
    /// Removes the pulses from the one to the other.
    Drop(Number, Number),
    /// Acceptor records, with their highest revision.
    Journal(Revision, Bytes),
    Floor(Revision),
}

impl LogFile {
    pub fn open(
        backend: impl StorageBackend,
        tail: impl StorageBackend,
    ) -> Result<Self, DiskError> {
        let database = super::open(backend, CACHE_BYTES, true, |write| {
            write.open_table(PULSES)?;
            write.open_table(JOURNAL)?;
            Ok(())
        })?;
        let (tail, records) = match read_meta(&database.begin_read()?.open_table(META)?, "lap")? {
            Some(lap) => Tail::open(tail, lap)?,
            None => (Tail::create(tail)?, Vec::new()),
        };
        let mut writer = Writer { tail, changes: Vec::new() };
        for record in records {
            writer.changes.extend(decode::<Vec<Change>>(&record)?);
        }
        writer.empty_into(&database, false)?;
        let (writer, recent) = (Mutex::new(Some(writer)), Mutex::default());
        Ok(Self(Arc::new(Shared { database, writer, recent })))
    }

    /// Returns once the changes are flushed.
    pub fn commit(&self, LogBatch(changes): LogBatch) -> Result<(), DiskError> {
        self.0.write(|writer| {
            let had_room = writer.tail.append(&codec::encode(&changes))?;
            let pulses = changes.iter().filter_map(|change| match change {
                Change::Pulse(number, pulse) => Some((*number, pulse.clone())),
                _ => None,
            });
            lock(&self.0.recent).extend(pulses);
            writer.changes.extend(changes);
            if had_room { Ok(()) } else { self.0.empty_tail(writer) }
        })
    }

    /// A view of all that was committed. It may have to write.
    fn read(&self) -> Result<ReadTransaction, DiskError> {
        self.0.write(|writer| self.0.empty_tail(writer))?;
        Ok(self.0.database.begin_read()?)
    }

    /// A value stored with [`LogBatch::set`].
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DiskError> {
        read_meta(&self.read()?.open_table(META)?, name)
    }

    pub fn base(&self) -> Result<Option<Snapshot>, DiskError> {
        self.get("base")
    }

    /// Reads and checks the whole log. `None` if it was never given a base.
    pub fn load(&self) -> Result<Option<Saved>, DiskError> {
        let Some(base) = self.base()? else { return Ok(None) };
        let promise = self.get("promise")?.unwrap_or_default();
        let mut saved = Saved::new(base, promise, self.get("decided")?.unwrap_or_default());
        let mut expected = saved.base.summary.position.number;
        for row in self.read()?.open_table(PULSES)?.range(..)? {
            let (number, row) = row?;
            expected = expected.next();
            if number.value() != expected.0 {
                return Err(DiskError::Damaged(format!("pulse {} is missing", expected.0)));
            }
            saved.push(&decode_row(&[&expected.0.to_le_bytes()], row.value())?);
        }
        Ok(Some(saved))
    }

    pub fn load_journal(&self) -> Result<Journal, DiskError> {
        let mut writes: Vec<(u64, Vec<_>)> = Vec::new();
        for row in self.read()?.open_table(JOURNAL)?.range(..)? {
            let (key, row) = row?;
            let (_, place) = key.value();
            writes.push((place, decode_row(&[&place.to_le_bytes()], row.value())?));
        }
        writes.sort_by_key(|(place, _)| *place);
        let mut journal =
            Journal { floor: self.get("floor")?.unwrap_or_default(), ..Journal::default() };
        for (revision, acceptor) in writes.into_iter().flat_map(|(_, records)| records) {
            if revision > journal.floor {
                journal.records.insert(revision, acceptor);
            }
        }
        Ok(journal)
    }

    fn read_pulse(&self, number: Number) -> Result<Pulse, DiskError> {
        if let Some(pulse) = lock(&self.0.recent).get(&number) {
            return decode(pulse);
        }
        let table = self.0.database.begin_read()?.open_table(PULSES)?;
        let row = table
            .get(number.0)?
            .ok_or_else(|| DiskError::Damaged("the pulse is missing".into()))?;
        decode_row(&[&number.0.to_le_bytes()], row.value())
    }
}

impl Archive for LogFile {
    fn pulse(&self, number: Number) -> Result<Arc<Pulse>, ArchiveError> {
        super::guarded(|| self.read_pulse(number))
            .map(Arc::new)
            .map_err(|error| ArchiveError { number, cause: error.to_string() })
    }
}

impl Shared {
    fn write(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let mut place = lock(&self.writer);
        let mut writer = place.take().ok_or(redb::Error::PreviousIo)?;
        work(&mut writer).map(|()| *place = Some(writer))
    }

    fn empty_tail(&self, writer: &mut Writer) -> Result<(), DiskError> {
        if !writer.changes.is_empty() {
            writer.empty_into(&self.database, false)?;
            lock(&self.recent).clear();
        }
        Ok(())
    }
}

/// Damage to the tail's last record looks like a write that was cut short, so none is left there.
impl Drop for Shared {
    fn drop(&mut self) {
        let _ = super::guarded(|| self.write(|writer| writer.empty_into(&self.database, true)));
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Writer {
    fn empty_into(&mut self, database: &Database, is_closing: bool) -> Result<(), DiskError> {
        let write = database.begin_write()?;
        let (mut pulses, mut journal) = (write.open_table(PULSES)?, write.open_table(JOURNAL)?);
        let (mut meta, mut named) = (write.open_table(META)?, BTreeMap::new());
        let mut floor: Revision = read_meta(&meta, "floor")?.unwrap_or_default();
        let mut place: u64 = read_meta(&meta, "journal writes")?.unwrap_or_default();
        let row = |key: &[u8], body: &Bytes| seal(&[key], body.to_vec());
        for change in self.changes.drain(..) {
            match change {
                Change::Set(name, value) => drop(named.insert(name, value)),
                Change::Pulse(Number(number), pulse) => {
                    pulses.insert(number, row(&number.to_le_bytes(), &pulse).as_slice())?;
                }
                Change::Drop(first, last) => pulses.retain_in(first.0..=last.0, |_, _| false)?,
                Change::Journal(highest, records) => {
                    place += 1;
                    journal.insert(
                        (highest.0, place),
                        row(&place.to_le_bytes(), &records).as_slice(),
                    )?;
                }
                Change::Floor(raised) => floor = floor.max(raised),
            }
        }
        journal.retain_in(..=(floor.0, u64::MAX), |_, _| false)?;
        for (name, value) in named {
            meta.insert(name.as_str(), row(name.as_bytes(), &value).as_slice())?;
        }
        drop((pulses, journal, meta));
        write_meta(&write, "floor", &floor)?;
        write_meta(&write, "journal writes", &place)?;
        write_meta(&write, "lap", &self.tail.start_lap(is_closing))?;
        Ok(write.commit()?)
    }
}

impl LogBatch {
    pub fn set<T: Serialize>(&mut self, name: &str, value: &T) {
        self.0.push(Change::Set(name.to_owned(), codec::encode(value).into()));
    }

    pub fn write_log(&mut self, write: &LogWrite) {
        write.promise.iter().for_each(|promise| self.set("promise", promise));
        self.set("decided", &write.decided);
        let first = write.pulses.first().map(|pulse| pulse.position.number);
        let replaced = if write.clear { Some(Number(0)) } else { first };
        self.0.extend(replaced.map(|first| Change::Drop(first, Number(u64::MAX))));
        for pulse in &write.pulses {
            let mut bytes = Vec::with_capacity(pulse.bytes());
            codec::encode_into(pulse, &mut bytes);
            self.0.push(Change::Pulse(pulse.position.number, bytes.into()));
        }
        if let Some(base) = &write.base {
            self.0.push(Change::Drop(Number(0), base.summary.position.number));
            self.set("base", base);
        }
    }

    pub fn write_journal(&mut self, write: &JournalWrite) {
        let highest = write.records.iter().map(|(revision, _)| *revision).max();
        self.0.extend(highest.map(|it| Change::Journal(it, codec::encode(&write.records).into())));
        self.0.push(Change::Floor(write.floor));
    }
}
