//! The log: pulses, the promise, acceptor records, and the peer's own settings.
//!
//! Changes are flushed to the [`WriteAheadLog`], and go to redb together whenever that is full.
//!
//! redb reads the rows that it removes, and every commit waits meanwhile. So acceptor records below
//! the floor, and in the second format pulses that the base covers, are removed in steps.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use pulsetree_base::codec;
use pulsetree_pulse::{Archive, ArchiveError, LogWrite, Number, Pulse, Revision, Saved, Snapshot};
use redb::{
    Key, KeyRange, ReadTransaction, ReadableTable, StorageBackend, Table, TableDefinition,
    WriteTransaction,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::volume::{Schema, Volume, copy_rows};
use super::wal::WriteAheadLog;
use super::{AcceptorRecords, AcceptorWrite};
use super::{
    Backend, DiskError, Format, META, decode, decode_row, exclusively, lock, read_meta, seal_copy,
    write_meta,
};

/// One step removes about this much from each table.
const TRIM_BYTES: usize = 8 << 20;
/// What a row costs to remove, besides its bytes.
const ROW_OVERHEAD_BYTES: usize = 256;

/// One row for each pulse, by number.
const PULSES: TableDefinition<u64, &[u8]> = TableDefinition::new("pulses");
/// One row for each write of acceptor records, by its highest revision and its place among the writes.
const ACCEPTORS: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("journal");

/// The last pulse that the base covers. Rows up to it are left over, and mean nothing.
const TRIMMED: &str = "trimmed";

const SCHEMA: Schema = Schema {
    name: "the log",
    cache_bytes: 4 << 20,
    create_tables: |write| {
        write.open_table(PULSES)?;
        write.open_table(ACCEPTORS)?;
        Ok(())
    },
    copies: &[
        |read, write, from, bytes| copy_rows(PULSES, read, write, from, bytes),
        |read, write, from, bytes| copy_rows(ACCEPTORS, read, write, from, bytes),
    ],
};

#[derive(Clone)]
pub struct LogFile(Arc<Shared>);

struct Shared {
    volume: Volume,
    /// `None` after a failure.
    writer: Mutex<Option<Writer>>,
    /// The encoded pulses that only the write-ahead log has. Nobody holds this while waiting for the disk.
    recent: Mutex<BTreeMap<Number, Bytes>>,
}

struct Writer {
    wal: WriteAheadLog,
    /// What the write-ahead log holds.
    changes: Vec<Change>,
    format: Format,
    /// Whether rows may be left that are to be removed.
    is_trimming: bool,
}

/// Changes that become durable together, in this order.
#[derive(Default)]
pub struct LogBatch {
    changes: Vec<Change>,
    raises_format: bool,
}

/// A record in the write-ahead log is a list of these. Their values are encoded.
#[derive(Serialize, Deserialize)]
enum Change {
    Set(String, Bytes),
    Pulse(Number, Bytes),
    /// Removes the pulses from the one to the other.
    Drop(Number, Number),
    /// Acceptor records, with their highest revision.
    Acceptors(Revision, Bytes),
    Floor(Revision),
}

impl Change {
    /// Its encoding is a little larger.
    fn value_bytes(&self) -> usize {
        match self {
            Self::Set(_, value) | Self::Pulse(_, value) | Self::Acceptors(_, value) => value.len(),
            Self::Drop(..) | Self::Floor(_) => 0,
        }
    }

    /// The last pulse that it removes, if it removes those that a base covers.
    fn trim(&self) -> Option<Number> {
        match *self {
            Self::Drop(Number(0), last) if last != Number(u64::MAX) => Some(last),
            _ => None,
        }
    }
}

impl LogFile {
    pub fn open(backend: impl Backend, wal: impl StorageBackend) -> Result<Self, DiskError> {
        let volume = Volume::open(Arc::new(backend), None, &SCHEMA)?;
        let (lap, format) = volume.read(|read| {
            let meta = read.open_table(META)?;
            Ok((read_meta(&meta, "lap")?, Format::read(&meta)?.unwrap_or(Format::First)))
        })?;
        let (wal, records) = match lap {
            Some(lap) => WriteAheadLog::open(wal, lap)?,
            None => (WriteAheadLog::create(wal)?, Vec::new()),
        };
        let mut writer = Writer { wal, changes: Vec::new(), format, is_trimming: false };
        for record in records {
            writer.changes.extend(decode::<Vec<Change>>(&record)?);
        }
        writer.empty_into(&volume, false)?;
        let (writer, recent) = (Mutex::new(Some(writer)), Mutex::default());
        Ok(Self(Arc::new(Shared { volume, writer, recent })))
    }

    /// Returns once the changes are flushed.
    pub fn write(&self, LogBatch { changes, raises_format }: LogBatch) -> Result<(), DiskError> {
        exclusively(&self.0.writer, |writer| {
            let is_raised = raises_format && writer.format < Format::Second;
            // An idle log's write-ahead log never fills, and a trim that stayed there would free nothing.
            let frees = changes.iter().any(|it| it.trim().is_some()) && self.0.volume.is_large()?;
            let may_fit = writer.wal.has_room(changes.iter().map(Change::value_bytes).sum());
            let is_flushed =
                !is_raised && !frees && may_fit && writer.wal.append(&codec::encode(&changes))?;
            let pulses = changes.iter().filter_map(|change| match change {
                Change::Pulse(number, pulse) => Some((*number, pulse.clone())),
                _ => None,
            });
            lock(&self.0.recent).extend(pulses);
            writer.changes.extend(changes);
            if is_raised {
                writer.format = Format::Second;
            }
            if is_flushed { Ok(()) } else { self.0.empty_wal(writer) }
        })
    }

    /// Takes a bounded step of giving space back. Call it again at the time that it returns, and
    /// after each commit.
    pub fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError> {
        exclusively(&self.0.writer, |writer| {
            if writer.is_trimming {
                writer.is_trimming = self.0.volume.write(trim)?;
                return Ok(Some(now));
            }
            let shrunk = self.0.volume.shrink(now)?;
            writer.is_trimming = shrunk.is_replaced;
            Ok(shrunk.next)
        })
    }

    /// Looks at all that was committed. It may have to write.
    fn read<T>(
        &self,
        look: impl FnOnce(&ReadTransaction) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        exclusively(&self.0.writer, |writer| {
            if writer.changes.is_empty() { Ok(()) } else { self.0.empty_wal(writer) }
        })?;
        self.0.volume.read(look)
    }

    /// A value stored with [`LogBatch::set`].
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DiskError> {
        self.read(|read| read_meta(&read.open_table(META)?, name))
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
        self.read(|read| {
            let trimmed: Option<u64> = read_meta(&read.open_table(META)?, TRIMMED)?;
            for row in read.open_table(PULSES)?.range(trimmed.map_or(0, |last| last + 1)..)? {
                let (number, row) = row?;
                expected = expected.next();
                if number.value() != expected.0 {
                    return Err(DiskError::Damaged(format!("pulse {} is missing", expected.0)));
                }
                saved.push(&decode_row(&[&expected.0.to_le_bytes()], row.value())?);
            }
            Ok(Some(saved))
        })
    }

    pub fn load_acceptors<V: DeserializeOwned>(&self) -> Result<AcceptorRecords<V>, DiskError> {
        let mut writes: Vec<(u64, Vec<_>)> = Vec::new();
        self.read(|read| {
            for row in read.open_table(ACCEPTORS)?.range(..)? {
                let (key, row) = row?;
                let (_, place) = key.value();
                writes.push((place, decode_row(&[&place.to_le_bytes()], row.value())?));
            }
            Ok(())
        })?;
        writes.sort_by_key(|(place, _)| *place);
        let mut acceptors = AcceptorRecords {
            floor: self.get("floor")?.unwrap_or_default(),
            records: BTreeMap::new(),
        };
        for (revision, acceptor) in writes.into_iter().flat_map(|(_, records)| records) {
            if revision > acceptors.floor {
                acceptors.records.insert(revision, acceptor);
            }
        }
        Ok(acceptors)
    }

    fn read_pulse(&self, number: Number) -> Result<Pulse, DiskError> {
        if let Some(pulse) = lock(&self.0.recent).get(&number) {
            return decode(pulse);
        }
        self.0.volume.read(|read| {
            let table = read.open_table(PULSES)?;
            let row = table.get(number.0)?;
            let row = row.ok_or_else(|| DiskError::Damaged("the pulse is missing".into()))?;
            decode_row(&[&number.0.to_le_bytes()], row.value())
        })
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
    fn empty_wal(&self, writer: &mut Writer) -> Result<(), DiskError> {
        writer.empty_into(&self.volume, false)?;
        lock(&self.recent).clear();
        Ok(())
    }
}

/// Damage to the write-ahead log's last record looks like a write that was cut short, so none is left there.
impl Drop for Shared {
    fn drop(&mut self) {
        let close = |writer: &mut Writer| writer.empty_into(&self.volume, true);
        let _ = super::guarded(|| exclusively(&self.writer, close));
    }
}

impl Writer {
    fn empty_into(&mut self, volume: &Volume, is_closing: bool) -> Result<(), DiskError> {
        let (mut changes, lap) =
            (std::mem::take(&mut self.changes), self.wal.start_lap(is_closing));
        // Under a light load most pulses are trimmed before the write-ahead log is full, and need no row.
        if let Some(index) = changes.iter().rposition(|change| change.trim().is_some()) {
            let (later, last) = (changes.split_off(index + 1), changes[index].trim());
            changes.retain(|it| !matches!(it, Change::Pulse(number, _) if Some(*number) <= last));
            changes.extend(later);
        }
        self.is_trimming = volume.write(|write| {
            apply(write, self.format.raise(write)?, &changes)?;
            write_meta(write, "lap", &lap)?;
            trim(write)
        })?;
        Ok(())
    }
}

fn apply(write: &WriteTransaction, format: Format, changes: &[Change]) -> Result<(), DiskError> {
    let (mut pulses, mut acceptors) = (write.open_table(PULSES)?, write.open_table(ACCEPTORS)?);
    let (mut meta, mut named) = (write.open_table(META)?, BTreeMap::new());
    let mut floor: Revision = read_meta(&meta, "floor")?.unwrap_or_default();
    let mut place: u64 = read_meta(&meta, "journal writes")?.unwrap_or_default();
    let mut trimmed = None;
    for change in changes {
        match change {
            Change::Set(name, value) => drop(named.insert(name, value)),
            Change::Pulse(Number(number), pulse) => {
                pulses.insert(number, seal_copy(&[&number.to_le_bytes()], pulse).as_slice())?;
            }
            Change::Drop(..) if format >= Format::Second && change.trim().is_some() => {
                trimmed = change.trim();
            }
            Change::Drop(first, last) => pulses.retain_in(first.0..=last.0, |_, _| false)?,
            Change::Acceptors(highest, records) => {
                place += 1;
                let row = seal_copy(&[&place.to_le_bytes()], records);
                acceptors.insert((highest.0, place), row.as_slice())?;
            }
            Change::Floor(raised) => floor = floor.max(*raised),
        }
    }
    for (name, value) in named {
        meta.insert(name.as_str(), seal_copy(&[name.as_bytes()], value).as_slice())?;
    }
    drop(meta);
    trimmed.iter().try_for_each(|last| write_meta(write, TRIMMED, &last.0))?;
    write_meta(write, "floor", &floor)?;
    write_meta(write, "journal writes", &place)
}

/// Removes some of the rows that are left over, and returns whether there may be more.
fn trim(write: &WriteTransaction) -> Result<bool, DiskError> {
    let meta = write.open_table(META)?;
    let floor: Revision = read_meta(&meta, "floor")?.unwrap_or_default();
    let mut has_more = remove_some(&mut write.open_table(ACCEPTORS)?, ..=(floor.0, u64::MAX))?;
    if let Some(last) = read_meta::<u64>(&meta, TRIMMED)? {
        has_more |= remove_some(&mut write.open_table(PULSES)?, ..=last)?;
    }
    Ok(has_more)
}

fn remove_some<K: Key + 'static>(
    table: &mut Table<'_, K, &'static [u8]>,
    keys: impl KeyRange<K>,
) -> Result<bool, DiskError> {
    let (mut removed, mut bytes) = (table.extract_if(keys, |_, _| true)?, 0);
    while bytes < TRIM_BYTES {
        let Some(row) = removed.next() else { break };
        bytes += row?.1.value().len() + ROW_OVERHEAD_BYTES;
    }
    removed.close()?;
    Ok(bytes >= TRIM_BYTES)
}

impl LogBatch {
    /// Gives the log the second format with this batch, if it has the first.
    pub fn raise_format(&mut self) {
        self.raises_format = true;
    }

    pub fn set<T: Serialize>(&mut self, name: &str, value: &T) {
        self.changes.push(Change::Set(name.to_owned(), codec::encode(value).into()));
    }

    pub fn write_log(&mut self, write: &LogWrite) {
        if let Some(promise) = &write.promise {
            self.set("promise", promise);
        }
        self.set("decided", &write.decided);
        let first = write.pulses.first().map(|pulse| pulse.position.number);
        // What a new base covers is removed with it, below.
        let uncovered = write.base.as_ref().map(|base| base.summary.position.number.next());
        let replaced = if write.clear { uncovered.or(Some(Number(0))) } else { first };
        self.changes.extend(replaced.map(|first| Change::Drop(first, Number(u64::MAX))));
        for pulse in &write.pulses {
            let mut bytes = Vec::with_capacity(pulse.bytes());
            codec::encode_into(pulse, &mut bytes);
            self.changes.push(Change::Pulse(pulse.position.number, bytes.into()));
        }
        if let Some(base) = &write.base {
            self.changes.push(Change::Drop(Number(0), base.summary.position.number));
            self.set("base", base);
        }
    }

    pub fn write_acceptors<V: Serialize>(&mut self, write: &AcceptorWrite<V>) {
        let highest = write.records.iter().map(|(revision, _)| *revision).max();
        self.changes
            .extend(highest.map(|it| Change::Acceptors(it, codec::encode(&write.records).into())));
        self.changes.push(Change::Floor(write.floor));
    }
}
