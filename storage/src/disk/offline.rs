//! The file for offline work: tentative transactions, their outcomes, and mirrors.

use std::sync::Arc;

use bytes::Bytes;
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{DiskError, META, decode_row, encode_row, guarded, read_meta, write_meta};
use crate::store::StoreError;
use crate::tentative::{Rows, ShelfWrite};
use crate::txn::Key;

const CACHE_BYTES: usize = 8 << 20;
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

#[derive(Clone)]
pub struct OfflineFile(Arc<Database>);

impl OfflineFile {
    pub fn open(backend: impl StorageBackend) -> Result<Self, DiskError> {
        let database = super::open(backend, CACHE_BYTES, true, |write| {
            Ok(write.open_table(ROWS).map(drop)?)
        })?;
        Ok(Self(Arc::new(database)))
    }

    /// The cluster that it belongs to. A new file is given to `cluster`.
    pub fn owner<T: Serialize + DeserializeOwned>(&self, cluster: T) -> Result<T, DiskError> {
        if let Some(owner) = read_meta(&self.0.begin_read()?.open_table(META)?, "cluster")? {
            return Ok(owner);
        }
        let write = self.0.begin_write()?;
        write_meta(&write, "cluster", &cluster)?;
        write.commit()?;
        Ok(cluster)
    }

    /// Returns once the changes are flushed.
    pub fn write(&self, changes: &ShelfWrite) -> Result<(), DiskError> {
        let write = self.0.begin_write()?;
        let mut rows = write.open_table(ROWS)?;
        for (key, row) in changes.iter() {
            match row {
                Some(row) => rows.insert(&key[..], encode_row(&[key], row).as_slice())?,
                None => rows.remove(&key[..])?,
            };
        }
        drop(rows);
        Ok(write.commit()?)
    }
}

impl Rows for OfflineFile {
    fn first(&self, from: &[u8]) -> Result<Option<(Key, Bytes)>, StoreError> {
        let read = || {
            let rows = self.0.begin_read()?.open_table(ROWS)?;
            let Some((key, row)) = rows.range(from..)?.next().transpose()? else { return Ok(None) };
            Ok(Some((Key::copy_from_slice(key.value()), decode_row(&[key.value()], row.value())?)))
        };
        guarded(read).map_err(|error| StoreError(format!("offline.redb: {error}")))
    }
}
