//! The files. The log, the store and the tentative work each have a redb file of their own.
//!
//! redb verifies no checksums on ordinary reads, so rows carry their own, over their keys too. The
//! store is also verified page by page, which is all that its index has; the other two, whole when
//! they are opened.

mod backend;
mod filter;
mod format;
mod index;
mod interface;
mod keys;
mod log;
mod manifest;
mod memtable;
mod store;
mod tentative;
mod values;
mod volume;
mod wal;

use std::io::ErrorKind;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{Key, ReadableTable, Table, TableDefinition, Value, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use backend::{Backend, NamedFile};
use format::Format;
pub use interface::{
    AcceptorRecords, AcceptorWrite, Disk, Rows, StoreError, StoreWrite, TableWrite,
};
pub use log::{LogBatch, LogFile};
pub(crate) use manifest::{CopyMode, SlotState};
pub use manifest::{History, Manifest};
pub use memtable::Memtable;
use pulsetree_base::codec;
pub use store::{StoreFile, Stored};
pub use tentative::TentativeFile;

/// The size of redb's pages.
const PAGE_BYTES: usize = 4096;

/// Single values, by name.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("{0}")]
    Io(String),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error(
        "it has format {0}, and this pulsetree reads only formats up to {latest}; install a newer one",
        latest = Format::LATEST as u32
    )]
    Format(u32),
}

impl<E: Into<redb::Error>> From<E> for DiskError {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Io(error)
                if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                Self::Io(error.to_string())
            }
            error @ (redb::Error::PreviousIo
            | redb::Error::Backend(_)
            | redb::Error::DatabaseAlreadyOpen) => Self::Io(error.to_string()),
            error => Self::Damaged(error.to_string()),
        }
    }
}

/// redb may panic on a page that makes no sense. The file is not used again after any error.
pub fn guarded<T>(work: impl FnOnce() -> Result<T, DiskError>) -> Result<T, DiskError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(DiskError::Damaged("redb cannot make sense of it".into())))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Works with a writer, which is gone after a failure: a later change must never land without an
/// earlier one.
fn exclusively<W, T>(
    writer: &Mutex<Option<W>>,
    work: impl FnOnce(&mut W) -> Result<T, DiskError>,
) -> Result<T, DiskError> {
    let mut place = lock(writer);
    let mut writer = place.take().ok_or(redb::Error::PreviousIo)?;
    work(&mut writer).inspect(|_| *place = Some(writer))
}

fn read_meta<T: DeserializeOwned>(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> Result<Option<T>, DiskError> {
    table.get(name)?.map(|row| decode_row(&[name.as_bytes()], row.value())).transpose()
}

fn write_meta<T: Serialize>(
    write: &WriteTransaction,
    name: &str,
    value: &T,
) -> Result<(), DiskError> {
    write.open_table(META)?.insert(name, encode_row(&[name.as_bytes()], value).as_slice())?;
    Ok(())
}

/// Encoded rows come in order of their keys. Those that fall in one gap go in at once, and fill their
/// pages.
fn insert_sorted<K: Key + 'static, V: Value + 'static>(
    table: &mut Table<'_, K, V>,
    rows: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
) -> Result<(), DiskError> {
    let encode = |key: &K::SelfType<'_>| K::as_bytes(key).as_ref().to_vec();
    let mut rows = rows.into_iter().peekable();
    while let Some((first, _)) = rows.peek() {
        let mut cursor = table.lower_bound_mut(Bound::Included(K::from_bytes(first)))?;
        if cursor.peek_next()?.is_some_and(|(stored, _)| encode(&stored.value()) == *first) {
            cursor.remove_next()?;
        }
        let end = cursor.peek_next()?.map(|(stored, _)| encode(&stored.value()));
        while let Some((key, row)) =
            rows.next_if(|(key, _)| end.as_ref().is_none_or(|end| K::compare(key, end).is_lt()))
        {
            cursor.insert_before(K::from_bytes(&key), V::from_bytes(&row))?;
        }
        cursor.close()?;
    }
    Ok(())
}

fn checksum(key: &[&[u8]], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    for part in key.iter().chain([&body]) {
        hasher.update(part);
    }
    hasher.finalize().to_le_bytes()
}

/// The body, then a CRC-32 of the row's key and that.
fn seal(key: &[&[u8]], mut body: Vec<u8>) -> Vec<u8> {
    body.extend(checksum(key, &body));
    body
}

fn seal_copy(key: &[&[u8]], body: &[u8]) -> Vec<u8> {
    [body, &checksum(key, body)].concat()
}

fn unseal<'a>(key: &[&[u8]], row: &'a [u8]) -> Result<&'a [u8], DiskError> {
    let intact = row.split_last_chunk().filter(|(body, sum)| checksum(key, body) == **sum);
    let body = intact.map(|(body, _)| body);
    body.ok_or_else(|| DiskError::Damaged("a record fails its checksum".into()))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DiskError> {
    codec::decode_stored(bytes).map_err(|error| DiskError::Damaged(error.to_string()))
}

fn encode_row<T: Serialize + ?Sized>(key: &[&[u8]], value: &T) -> Vec<u8> {
    seal(key, codec::encode(value))
}

fn decode_row<T: DeserializeOwned>(key: &[&[u8]], row: &[u8]) -> Result<T, DiskError> {
    decode(unseal(key, row)?)
}
