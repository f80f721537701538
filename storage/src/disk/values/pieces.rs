//! Values cut into pieces that fill redb's pages.
//!
//! redb gives a row a power of two of pages, and never lets one span two leaves, so whole values would
//! take up to twice their size. Here each is cut where a leaf will be full. A piece's key is its *place*
//! in an imagined sequence of such leaves, so the last piece shows how much room the last leaf has.
//! If redb divides the leaves otherwise, some room is lost and nothing else.

use std::ops::Range;

use redb::{ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};

use crate::disk::{DiskError, PAGE_BYTES};

pub(super) const PIECES: TableDefinition<u64, &[u8]> = TableDefinition::new("pieces");
/// The start and end of each range of places whose values were removed, but whose pieces remain.
/// redb reads what it removes, so one write takes out only so many.
pub(super) const GARBAGE: TableDefinition<u64, u64> = TableDefinition::new("garbage pieces");

const LEAF_HEAD_BYTES: u64 = 4;
const LEAF_BYTES: u64 = PAGE_BYTES as u64 - LEAF_HEAD_BYTES;
/// A row's key, and where its value ends.
const ROW_HEAD_BYTES: u64 = 12;
/// A piece of this size fills sixteen pages, which are read and written in one call.
const LARGE_BYTES: usize = 16 * PAGE_BYTES - (LEAF_HEAD_BYTES + ROW_HEAD_BYTES) as usize;

/// If the last leaf that it adds has less than this, redb evens it out with the one before, which then
/// stays half empty.
const LAST_LEAF_BYTES_MIN: usize = PAGE_BYTES / 3;

/// Where a value is.
#[derive(Serialize, Deserialize)]
pub(super) struct Reference {
    start: u64,
    /// How many places it spans.
    span: u64,
    length: usize,
    /// A CRC-32 of the value.
    sum: [u8; 4],
}

impl Reference {
    pub fn places(&self) -> Range<u64> {
        self.start..self.start + self.span
    }

    pub fn read(
        &self,
        pieces: &impl ReadableTable<u64, &'static [u8]>,
    ) -> Result<Vec<u8>, DiskError> {
        let mut value = Vec::with_capacity(self.length);
        for piece in pieces.range(self.places())? {
            value.extend_from_slice(piece?.1.value());
        }
        if value.len() != self.length || crc32fast::hash(&value).to_le_bytes() != self.sum {
            return Err(DiskError::Damaged("a value fails its checksum".into()));
        }
        Ok(value)
    }
}

/// The place that follows a piece.
fn after(place: u64, piece: &[u8]) -> u64 {
    if piece.len() == LARGE_BYTES {
        return place + LEAF_BYTES;
    }
    let end = place + ROW_HEAD_BYTES + piece.len() as u64;
    let leaf_end = end.next_multiple_of(LEAF_BYTES);
    if leaf_end - end > ROW_HEAD_BYTES { end } else { leaf_end }
}

/// Stores the values after all others.
pub(super) fn append(
    write: &WriteTransaction,
    values: &[&[u8]],
) -> Result<Vec<Reference>, DiskError> {
    let mut pieces = write.open_table(PIECES)?;
    let mut place = pieces.last()?.map_or(0, |(place, piece)| after(place.value(), piece.value()));
    let mut cursor = pieces.upper_bound_mut(std::ops::Bound::<u64>::Unbounded)?;
    let mut references = Vec::with_capacity(values.len());
    let mut unwritten: usize = values.iter().map(|value| value.len()).sum();
    for &value in values {
        let (start, mut rest) = (place, value);
        while !rest.is_empty() {
            let room = match place % LEAF_BYTES {
                0 if rest.len() >= LARGE_BYTES + LAST_LEAF_BYTES_MIN => LARGE_BYTES,
                taken => (LEAF_BYTES - taken - ROW_HEAD_BYTES) as usize,
            };
            let is_cut = rest.len() > room;
            let size = match unwritten.saturating_sub(LAST_LEAF_BYTES_MIN) {
                most @ 1.. if is_cut => room.min(most),
                _ => room.min(rest.len()),
            };
            let (piece, later) = rest.split_at(size);
            cursor.insert_before(place, piece)?;
            place =
                if is_cut { (place + 1).next_multiple_of(LEAF_BYTES) } else { after(place, piece) };
            (rest, unwritten) = (later, unwritten - size);
        }
        let sum = crc32fast::hash(value).to_le_bytes();
        references.push(Reference { start, span: place - start, length: value.len(), sum });
    }
    cursor.close()?;
    Ok(references)
}

/// Removes the pieces in `ranges`, and then older garbage, until it has read about `bytes`. The rest
/// becomes garbage. Returns whether there is any.
pub(super) fn discard(
    write: &WriteTransaction,
    mut ranges: Vec<Range<u64>>,
    mut bytes: usize,
) -> Result<bool, DiskError> {
    let (mut pieces, mut garbage) = (write.open_table(PIECES)?, write.open_table(GARBAGE)?);
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|later, kept| {
        let is_adjacent = kept.end == later.start;
        if is_adjacent {
            kept.end = later.end;
        }
        is_adjacent
    });
    let mut ranges = ranges.into_iter();
    loop {
        let range = match ranges.next() {
            Some(range) => range,
            None if bytes == 0 => break,
            None => match garbage.pop_first()? {
                Some((start, end)) => start.value()..end.value(),
                None => break,
            },
        };
        let rest = remove(&mut pieces, range, &mut bytes)?;
        if !rest.is_empty() {
            garbage.insert(rest.start, rest.end)?;
        }
    }
    Ok(!garbage.is_empty()?)
}

/// Returns the places that are left when `bytes` runs out. They keep their last piece, so that
/// [`append`] never gives them to another value.
fn remove(
    pieces: &mut Table<'_, u64, &'static [u8]>,
    mut places: Range<u64>,
    bytes: &mut usize,
) -> Result<Range<u64>, DiskError> {
    // However small the pieces, their leaf is written anew.
    *bytes = bytes.saturating_sub(PAGE_BYTES);
    if *bytes == 0 {
        return Ok(places);
    }
    let mut removed = pieces.extract_if(places.clone(), |_, _| true)?;
    while *bytes > 0 && !places.is_empty() {
        let (place, piece) =
            removed.next().ok_or_else(|| DiskError::Damaged("a piece is missing".into()))??;
        places.start = after(place.value(), piece.value());
        *bytes = bytes.saturating_sub(piece.value().len());
    }
    removed.close()?;
    Ok(places)
}
