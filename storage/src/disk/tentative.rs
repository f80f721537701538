//! The file for offline work: tentative transactions, their outcomes, and mirrors.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use redb::{ReadTransaction, ReadableTable, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::volume::{Schema, Volume, copy_rows};
use super::{
    Backend, DiskError, META, Rows, StoreError, TableWrite, decode_row, encode_row, guarded,
    read_meta, write_meta,
};
use crate::model::Key;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

const SCHEMA: Schema = Schema {
    name: "the file for offline work",
    cache_bytes: 8 << 20,
    create_tables: |write| Ok(write.open_table(ROWS).map(drop)?),
    copies: &[|read, write, from, bytes| copy_rows(ROWS, read, write, from, bytes)],
};

#[derive(Clone)]
pub struct TentativeFile(Arc<Volume>);

impl TentativeFile {
    pub fn open(backend: impl Backend) -> Result<Self, DiskError> {
        Ok(Self(Arc::new(Volume::open(Arc::new(backend), None, &SCHEMA)?)))
    }

    /// The cluster that it belongs to. A new file is given to `cluster`.
    pub fn owner<T: Serialize + DeserializeOwned>(&self, cluster: T) -> Result<T, DiskError> {
        match self.0.read(|read| read_meta(&read.open_table(META)?, "cluster"))? {
            Some(owner) => Ok(owner),
            None => self.0.write(|write| write_meta(write, "cluster", &cluster)).map(|()| cluster),
        }
    }

    /// Returns once the changes are flushed.
    pub fn write(&self, changes: &TableWrite) -> Result<(), DiskError> {
        self.0.write(|write| {
            let mut rows = write.open_table(ROWS)?;
            for (key, row) in changes.iter() {
                match row {
                    Some(row) => rows.insert(&key[..], encode_row(&[key], row).as_slice())?,
                    None => rows.remove(&key[..])?,
                };
            }
            Ok(())
        })
    }

    /// Takes a bounded step of giving space back. Call it again at the time that it returns, and
    /// after each write.
    pub fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError> {
        Ok(self.0.shrink(now)?.next)
    }
}

impl Rows for TentativeFile {
    fn first(&self, from: &[u8]) -> Result<Option<(Key, Bytes)>, StoreError> {
        let look = |read: &ReadTransaction| {
            let rows = read.open_table(ROWS)?;
            let Some((key, row)) = rows.range(from..)?.next().transpose()? else { return Ok(None) };
            Ok(Some((Key::copy_from_slice(key.value()), decode_row(&[key.value()], row.value())?)))
        };
        guarded(|| self.0.read(look)).map_err(|error| StoreError(format!("offline.redb: {error}")))
    }
}
