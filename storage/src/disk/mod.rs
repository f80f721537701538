//! The log, the store and the offline work, each in a redb file.
//!
//! redb verifies no checksums on ordinary reads, so every row carries its own, over its key too.
//! The store is also verified page by page; the other two, whole when they are opened.

mod log;
mod offline;
mod pages;
mod store;

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

use redb::{Database, ReadableTable, StorageBackend, TableDefinition, WriteTransaction};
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

fn checksum(key: &[&[u8]], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    key.iter().chain([&body]).for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

/// The encoded value, then a CRC-32 of the row's key and that.
fn encode_row<T: Serialize + ?Sized>(key: &[&[u8]], value: &T) -> Vec<u8> {
    let mut row = codec::encode(value);
    row.extend(checksum(key, &row));
    row
}

fn decode_row<T: DeserializeOwned>(key: &[&[u8]], row: &[u8]) -> Result<T, DiskError> {
    let intact = row.split_last_chunk().filter(|(body, sum)| checksum(key, body) == **sum);
    let (body, _) =
        intact.ok_or_else(|| DiskError::Damaged("a record fails its checksum".into()))?;
    codec::decode(body).map_err(|error| DiskError::Damaged(error.to_string()))
}
