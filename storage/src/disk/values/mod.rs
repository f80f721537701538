//! The store's values, by revision and key.
//!
//! A row is the value with its checksum. In the second format, that of a large value is instead a
//! [`Reference`] to its pieces, which is marked by having its checksum inverted. The rows are then
//! small, so listing or removing them reads no large value.

mod pieces;
mod repack;

use bytes::Bytes;
use pulsetree_base::codec;
use redb::{
    ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata, TableDefinition,
    TableError, WriteTransaction,
};

use super::volume::read_rows;
use super::{DiskError, Format, checksum, decode, insert_sorted, seal_copy, unseal};
use pieces::{GARBAGE, PIECES, Reference};
pub(super) use repack::Repacker;

const VALUES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("values");

/// Rows up to this size leave little of a leaf unused, and need no second lookup.
const INLINE_BYTES_MAX: usize = 600;
const REFERENCE_ROW_BYTES_MAX: usize = 40;

/// Values with their keys, in the order of the keys.
type Values = Vec<(Vec<u8>, Bytes)>;

pub(super) struct Reader {
    pub rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    /// The first format has none.
    pieces: Option<ReadOnlyTable<u64, &'static [u8]>>,
}

impl Reader {
    pub fn new(read: &ReadTransaction) -> Result<Self, DiskError> {
        Ok(Self { rows: read.open_table(VALUES)?, pieces: optional(read.open_table(PIECES))? })
    }

    pub fn get(&self, key: &[u8]) -> Result<Bytes, DiskError> {
        let row = self.rows.get(key)?.ok_or_else(missing)?;
        value(self.pieces.as_ref(), key, row.value())
    }
}

fn value(
    pieces: Option<&impl ReadableTable<u64, &'static [u8]>>,
    key: &[u8],
    row: &[u8],
) -> Result<Bytes, DiskError> {
    match parse_reference(key, row)? {
        Some(reference) => Ok(reference.read(pieces.ok_or_else(missing)?)?.into()),
        None => unseal(&[key], row).map(Bytes::copy_from_slice),
    }
}

fn missing() -> DiskError {
    DiskError::Damaged("a value is missing".into())
}

fn optional<T>(table: Result<T, TableError>) -> Result<Option<T>, DiskError> {
    match table {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

pub(super) fn create(write: &WriteTransaction) -> Result<(), DiskError> {
    Ok(write.open_table(VALUES).map(drop)?)
}

fn count(read: &ReadTransaction) -> Result<u64, DiskError> {
    Ok(read.open_table(VALUES)?.len()?)
}

/// Whether pieces of removed values remain, which later calls of [`remove`] take out.
pub(super) fn has_garbage(read: &ReadTransaction) -> Result<bool, DiskError> {
    optional(read.open_table(GARBAGE))?.map_or(Ok(false), |garbage| Ok(!garbage.is_empty()?))
}

/// A key that is stored already must have the same value.
pub(super) fn insert(
    write: &WriteTransaction,
    format: Format,
    values: Values,
) -> Result<(), DiskError> {
    let is_large = |value: &[u8]| format >= Format::Second && value.len() > INLINE_BYTES_MAX;
    let (mut rows, mut fresh) = (write.open_table(VALUES)?, Vec::with_capacity(values.len()));
    for (key, value) in values {
        // Replacing a reference would leave its pieces behind.
        if !is_large(&value) || rows.get(key.as_slice())?.is_none() {
            fresh.push((key, value));
        }
    }
    let large: Vec<_> = fresh.iter().map(|(_, it)| &it[..]).filter(|it| is_large(it)).collect();
    let references = if large.is_empty() { Vec::new() } else { pieces::append(write, &large)? };
    let mut references = references.iter();
    let row = |(key, value): (Vec<u8>, Bytes)| {
        let row = match is_large(&value).then(|| references.next()).flatten() {
            Some(reference) => reference_row(&key, reference),
            None => seal_copy(&[&key], &value),
        };
        (key, row)
    };
    insert_sorted(&mut rows, fresh.into_iter().map(row))
}

/// Removes the values, but reads only about `bytes` of pieces. Returns whether some remain.
pub(super) fn remove(
    write: &WriteTransaction,
    format: Format,
    keys: impl Iterator<Item = Vec<u8>>,
    bytes: usize,
) -> Result<bool, DiskError> {
    let (mut rows, mut places) = (write.open_table(VALUES)?, Vec::new());
    for key in keys {
        if let Some(row) = rows.remove(key.as_slice())? {
            places.extend(parse_reference(&key, row.value())?.map(|it| it.places()));
        }
    }
    if format >= Format::Second { pieces::discard(write, places, bytes) } else { Ok(false) }
}

/// Copies a stretch to a replacement of the file. Large values of the first format go into pieces
/// there, if it has the second.
pub(super) fn copy(
    read: &ReadTransaction,
    write: &WriteTransaction,
    from: Option<&[u8]>,
    bytes: usize,
) -> Result<Option<Vec<u8>>, DiskError> {
    let Reader { rows, pieces } = Reader::new(read)?;
    let (values, next) = read_stretch(&rows, pieces.as_ref(), from, bytes)?;
    insert(write, Format::First.raise(write)?, values).map(|()| next)
}

/// Stores a stretch anew, in a file of the second format. Returns where the next starts.
pub(super) fn repack(
    write: &WriteTransaction,
    from: &[u8],
    bytes: usize,
) -> Result<Option<Vec<u8>>, DiskError> {
    let (values, next) = read_stretch(
        &write.open_table(VALUES)?,
        Some(&write.open_table(PIECES)?),
        Some(from),
        bytes,
    )?;
    remove(write, Format::Second, values.iter().map(|(key, _)| key.clone()), 2 * bytes)?;
    insert(write, Format::Second, values).map(|()| next)
}

fn read_stretch(
    rows: &impl ReadableTable<&'static [u8], &'static [u8]>,
    pieces: Option<&impl ReadableTable<u64, &'static [u8]>>,
    from: Option<&[u8]>,
    bytes: usize,
) -> Result<(Values, Option<Vec<u8>>), DiskError> {
    let mut values = Vec::new();
    let next = read_rows(rows, from, bytes, |key, row| {
        let value = value(pieces, key, row)?;
        let length = value.len();
        values.push((key.to_vec(), value));
        Ok(length)
    })?;
    Ok((values, next))
}

fn reference_row(key: &[u8], reference: &Reference) -> Vec<u8> {
    let mut row = codec::encode(reference);
    row.extend(checksum(&[key], &row).map(|byte| !byte));
    row
}

fn parse_reference(key: &[u8], row: &[u8]) -> Result<Option<Reference>, DiskError> {
    let short = row.split_last_chunk().filter(|_| row.len() <= REFERENCE_ROW_BYTES_MAX);
    let marked = short.filter(|(body, sum)| checksum(&[key], body).map(|byte| !byte) == **sum);
    marked.map(|(body, _)| decode(body)).transpose()
}
