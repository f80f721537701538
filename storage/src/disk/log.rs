//! The log file: pulses, the promise, acceptor records, and the peer's own settings.

use std::sync::Arc;

use pulsetree_pulse::{Archive, ArchiveError, LogWrite, Number, Pulse, Saved, Snapshot};
use redb::{
    Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, WriteTransaction,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{DiskError, META, decode_row, encode_row, read_meta, write_meta};
use crate::dht::{Journal, JournalWrite};

const CACHE_BYTES: usize = 8 << 20;

/// One row for each pulse, by number.
const PULSES: TableDefinition<u64, &[u8]> = TableDefinition::new("pulses");
/// One row for each journal write, by its highest revision and its place among the writes.
const JOURNAL: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("journal");

#[derive(Clone)]
pub struct LogFile(Arc<Database>);

/// Changes that become durable together.
pub struct LogBatch(WriteTransaction);

impl LogFile {
    pub fn open(backend: impl StorageBackend) -> Result<Self, DiskError> {
        let database = super::open(backend, CACHE_BYTES, true, |write| {
            write.open_table(PULSES)?;
            write.open_table(JOURNAL)?;
            Ok(())
        })?;
        Ok(Self(Arc::new(database)))
    }

    /// A value stored with [`LogBatch::set`].
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DiskError> {
        read_meta(&self.0.begin_read()?.open_table(META)?, name)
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
        for row in self.0.begin_read()?.open_table(PULSES)?.range(..)? {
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
        for row in self.0.begin_read()?.open_table(JOURNAL)?.range(..)? {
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

    pub fn begin(&self) -> Result<LogBatch, DiskError> {
        Ok(LogBatch(self.0.begin_write()?))
    }

    fn read_pulse(&self, number: Number) -> Result<Pulse, DiskError> {
        let table = self.0.begin_read()?.open_table(PULSES)?;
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

impl LogBatch {
    pub fn set<T: Serialize>(&mut self, name: &str, value: &T) -> Result<(), DiskError> {
        write_meta(&self.0, name, value)
    }

    pub fn write_log(&mut self, write: &LogWrite) -> Result<(), DiskError> {
        if let Some(promise) = &write.promise {
            self.set("promise", promise)?;
        }
        self.set("decided", &write.decided)?;
        let mut pulses = self.0.open_table(PULSES)?;
        if write.clear {
            pulses.retain(|_, _| false)?;
        }
        if let Some(first) = write.pulses.first() {
            pulses.retain_in(first.position.number.0.., |_, _| false)?;
        }
        for pulse in &write.pulses {
            let number = pulse.position.number.0;
            pulses.insert(number, encode_row(&[&number.to_le_bytes()], pulse).as_slice())?;
        }
        if let Some(base) = &write.base {
            pulses.retain_in(..=base.summary.position.number.0, |_, _| false)?;
            write_meta(&self.0, "base", base)?;
        }
        Ok(())
    }

    pub fn write_journal(&mut self, write: &JournalWrite) -> Result<(), DiskError> {
        let (floor, place) = {
            let meta = self.0.open_table(META)?;
            (read_meta(&meta, "floor")?, read_meta(&meta, "journal writes")?.unwrap_or(0_u64) + 1)
        };
        let mut journal = self.0.open_table(JOURNAL)?;
        if let Some(highest) = write.records.iter().map(|(revision, _)| revision.0).max() {
            journal.insert(
                (highest, place),
                encode_row(&[&place.to_le_bytes()], &write.records).as_slice(),
            )?;
            write_meta(&self.0, "journal writes", &place)?;
        }
        if floor < Some(write.floor) {
            journal.retain_in(..=(write.floor.0, u64::MAX), |_, _| false)?;
            write_meta(&self.0, "floor", &write.floor)?;
        }
        Ok(())
    }

    /// Returns once the changes are flushed.
    pub fn commit(self) -> Result<(), DiskError> {
        Ok(self.0.commit()?)
    }
}
