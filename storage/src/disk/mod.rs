//! The log, the store and the offline work, each in a redb file.
//!
//! redb verifies no checksums on ordinary reads, so rows carry their own, over their keys too. The
//! store is also verified page by page, which is all that its index has; the other two, whole when
//! they are opened.

mod filter;
mod index;
mod keys;
mod log;
mod offline;
mod pages;
mod store;
mod tail;

use std::io::ErrorKind;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};

use redb::{Database, ReadableTable, StorageBackend, Table, TableDefinition, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use log::{LogBatch, LogFile};
pub use offline::OfflineFile;
use pulsetree_quorum::codec;
pub use store::{StoreFile, Stored};

/// The version of everything in these files.
pub const FORMAT: u32 = 1;

/// Single values, by name.
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error("{0}")]
    Io(String),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error(
        "it has format {0}, and this pulsetree reads only format {FORMAT}; install a newer one"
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

/// Opens a file, or sets up an empty one with `create_tables`.
fn open(
    backend: impl StorageBackend,
    cache_bytes: usize,
    verify_whole: bool,
    create_tables: impl FnOnce(&WriteTransaction) -> Result<(), DiskError>,
) -> Result<Database, DiskError> {
    let mut builder = Database::builder();
    builder.set_cache_size(cache_bytes).set_check_integrity_on_open(verify_whole);
    let database = guarded(|| Ok(builder.create_with_backend(backend)?))?;
    let write = database.begin_write()?;
    let format = read_meta(&write.open_table(META)?, "format")?;
    match format {
        Some(FORMAT) => write.abort()?,
        Some(other) => return Err(DiskError::Format(other)),
        None => {
            write_meta(&write, "format", &FORMAT)?;
            create_tables(&write)?;
            write.commit()?;
        }
    }
    Ok(database)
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

/// Rows come in order of their keys. Those that fall in one gap go in at once, and fill their pages.
fn insert_sorted(
    table: &mut Table<'_, &'static [u8], &'static [u8]>,
    rows: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>,
) -> Result<(), DiskError> {
    let mut rows = rows.into_iter().peekable();
    while let Some((first, _)) = rows.peek() {
        let mut cursor = table.lower_bound_mut(Bound::Included(first.as_slice()))?;
        if cursor.peek_next()?.is_some_and(|(stored, _)| stored.value() == first) {
            cursor.remove_next()?;
        }
        let end = cursor.peek_next()?.map(|(stored, _)| stored.value().to_vec());
        while let Some((key, row)) =
            rows.next_if(|(key, _)| end.as_ref().is_none_or(|end| key < end))
        {
            cursor.insert_before(key.as_slice(), row.as_slice())?;
        }
        cursor.close()?;
    }
    Ok(())
}

fn checksum(key: &[&[u8]], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    key.iter().chain([&body]).for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

/// The body, then a CRC-32 of the row's key and that.
fn seal(key: &[&[u8]], mut body: Vec<u8>) -> Vec<u8> {
    body.extend(checksum(key, &body));
    body
}

fn unseal<'a>(key: &[&[u8]], row: &'a [u8]) -> Result<&'a [u8], DiskError> {
    let intact = row.split_last_chunk().filter(|(body, sum)| checksum(key, body) == **sum);
    let body = intact.map(|(body, _)| body);
    body.ok_or_else(|| DiskError::Damaged("a record fails its checksum".into()))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DiskError> {
    codec::decode(bytes).map_err(|error| DiskError::Damaged(error.to_string()))
}

fn encode_row<T: Serialize + ?Sized>(key: &[&[u8]], value: &T) -> Vec<u8> {
    seal(key, codec::encode(value))
}

fn decode_row<T: DeserializeOwned>(key: &[&[u8]], row: &[u8]) -> Result<T, DiskError> {
    decode(unseal(key, row)?)
}
