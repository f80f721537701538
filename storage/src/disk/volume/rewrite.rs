//! Copying a file's rows to its replacement, a stretch at a time, while both take every write.
//!
//! Each stretch is read from the latest commit, so the replacement agrees with the file up to where
//! the copy has got. Nothing depends on it until it is whole and has been renamed.

use std::ops::Bound;
use std::sync::Arc;

use redb::{
    Durability, Key, ReadTransaction, ReadableDatabase, ReadableTable, StorageError,
    TableDefinition, Value, WriteTransaction,
};

use super::{Instance, Schema};
use crate::disk::{Backend, DiskError, META, insert_sorted};

/// What a row costs to copy, besides its bytes.
const ROW_OVERHEAD_BYTES: usize = 64;

/// Copies about so many bytes of a table, from a key on or else from its start. Returns the key at
/// which to go on, unless it has reached the end.
pub(in crate::disk) type CopyRows = fn(
    &ReadTransaction,
    &WriteTransaction,
    Option<&[u8]>,
    usize,
) -> Result<Option<Vec<u8>>, DiskError>;

pub(super) struct Rewrite {
    target: Instance,
    copies: &'static [CopyRows],
    /// Where the first of those goes on.
    from: Option<Vec<u8>>,
    cleanup: Cleanup,
}

/// Removes the replacements of these files, unless they have been renamed.
struct Cleanup(Vec<Arc<dyn Backend>>);

impl Drop for Cleanup {
    fn drop(&mut self) {
        // What stays is removed at the next start.
        for file in &self.0 {
            drop(file.remove_replacement());
        }
    }
}

impl Rewrite {
    pub fn begin(source: &Instance, schema: &Schema) -> Result<Self, DiskError> {
        let cleanup = Cleanup(source.files().cloned().collect());
        let sums = source.sums.as_ref().map(|sums| sums.file().create_replacement()).transpose()?;
        let target = Instance::open(source.data.file.create_replacement()?, sums, schema)?;
        let write = target.database.begin_write()?;
        copy_rows(META, &source.database.begin_read()?, &write, None, usize::MAX)?;
        write.commit()?;
        Ok(Self { target, copies: schema.copies, from: None, cleanup })
    }

    /// Makes a change that the source has had. The next step flushes it.
    pub fn repeat(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        let mut write = self.target.database.begin_write()?;
        write.set_durability(Durability::None)?;
        change(&write)?;
        Ok(write.commit()?)
    }

    /// Copies about `bytes`, and returns whether the replacement is now whole and durable.
    pub fn step(&mut self, source: &Instance, bytes: usize) -> Result<bool, DiskError> {
        let Some((copy, rest)) = self.copies.split_first() else {
            self.target.commit_allocator()?;
            source.files().try_for_each(|file| file.check_name())?;
            return Ok(true);
        };
        let write = self.target.database.begin_write()?;
        self.from = copy(&source.database.begin_read()?, &write, self.from.as_deref(), bytes)?;
        write.commit()?;
        if self.from.is_none() {
            self.copies = rest;
        }
        Ok(false)
    }

    /// Puts the whole replacement in the source's place. After a failure either may have the name.
    pub fn finish(mut self, source: &Instance) -> Result<Instance, DiskError> {
        // The two renames are not atomic together. A crash between them finds no checksums, which
        // are then made anew, rather than those of the other file.
        if let Some(sums) = &source.sums {
            sums.erase().map_err(StorageError::from)?;
        }
        source.files().try_for_each(|file| file.rename_replacement())?;
        self.cleanup.0.clear();
        Ok(self.target)
    }
}

/// A [`CopyRows`] for a table whose rows stay as they are.
pub(in crate::disk) fn copy_rows<K: Key, V: Value>(
    table: TableDefinition<K, V>,
    read: &ReadTransaction,
    write: &WriteTransaction,
    from: Option<&[u8]>,
    bytes: usize,
) -> Result<Option<Vec<u8>>, DiskError> {
    let mut rows = Vec::new();
    let next = read_rows(&read.open_table(table)?, from, bytes, |key, row| {
        rows.push((key.to_vec(), row.to_vec()));
        Ok(row.len())
    })?;
    insert_sorted(&mut write.open_table(table)?, rows).map(|()| next)
}

/// Gives `take` the encoded rows of a stretch. It returns how many bytes of values it has kept.
pub(in crate::disk) fn read_rows<K: Key + 'static, V: Value + 'static>(
    table: &impl ReadableTable<K, V>,
    from: Option<&[u8]>,
    mut bytes: usize,
    mut take: impl FnMut(&[u8], &[u8]) -> Result<usize, DiskError>,
) -> Result<Option<Vec<u8>>, DiskError> {
    let start = from.map_or(Bound::Unbounded, |from| Bound::Included(K::from_bytes(from)));
    let mut cursor = table.lower_bound(start)?;
    while let Some((key, row)) = cursor.next()? {
        let (key, row) = (key.value(), row.value());
        let (key, row) = (K::as_bytes(&key), V::as_bytes(&row));
        if bytes == 0 {
            return Ok(Some(key.as_ref().to_vec()));
        }
        let cost = take(key.as_ref(), row.as_ref())? + key.as_ref().len() + ROW_OVERHEAD_BYTES;
        bytes = bytes.saturating_sub(cost);
    }
    Ok(None)
}
