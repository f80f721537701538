//! One open redb file, with the checksums of its pages if it has them.

use std::sync::Arc;

use redb::{Builder, Database, StorageBackend, StorageError};

use super::Schema;
use super::pages::Pages;
use super::sparse::Sparse;
use crate::disk::{Backend, DiskError, Format, META, guarded};

/// Whoever has a read transaction must keep this for as long.
pub(in crate::disk) struct Instance {
    pub database: Database,
    pub(super) data: Sparse,
    pub(super) sums: Option<Pages>,
}

impl Instance {
    /// Opens a file, or sets up an empty one. Without `sums` it is verified whole. If they do not
    /// fit but redb's own checksums do, they are made anew.
    pub(super) fn open(
        data: Arc<dyn Backend>,
        sums: Option<Arc<dyn Backend>>,
        schema: &Schema,
    ) -> Result<Self, DiskError> {
        let data = Sparse::new(data).map_err(StorageError::from)?;
        let Some(file) = &sums else {
            return Ok(Self { database: open(data.clone(), schema, true)?, data, sums: None });
        };
        let pages = Pages::new(data.clone(), file.clone()).map_err(StorageError::from)?;
        let database = match open(pages.clone(), schema, false) {
            Err(DiskError::Damaged(_)) => {
                pages.distrust();
                let database = open(pages.clone(), schema, true)?;
                pages.rebuild().map_err(StorageError::from)?;
                database
            }
            opened => opened?,
        };
        Ok(Self { database, data, sums: Some(pages) })
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &Arc<dyn Backend>> {
        [&self.data.file].into_iter().chain(self.sums.as_ref().map(Pages::file))
    }

    pub(super) fn length(&self) -> Result<u64, DiskError> {
        Ok(self.data.len().map_err(StorageError::from)?)
    }

    /// Commits nothing but the state of the allocator, after freeing what no reader needs any more.
    pub(super) fn commit_allocator(&self) -> Result<(), DiskError> {
        let mut write = self.database.begin_write()?;
        write.set_quick_repair(true);
        Ok(write.commit()?)
    }
}

fn open(
    backend: impl StorageBackend,
    schema: &Schema,
    verify_whole: bool,
) -> Result<Database, DiskError> {
    let mut builder = Builder::new();
    builder.set_cache_size(schema.cache_bytes).set_check_integrity_on_open(verify_whole);
    let database = guarded(|| Ok(builder.create_with_backend(backend)?))?;
    let write = database.begin_write()?;
    let format = Format::read(&write.open_table(META)?)?;
    if format.is_some() {
        write.abort()?;
    } else {
        Format::First.write(&write)?;
        (schema.create_tables)(&write)?;
        write.commit()?;
    }
    Ok(database)
}
