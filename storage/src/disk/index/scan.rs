//! Finding entries in the two tables as if they were one.

use std::cmp::Ordering;
use std::ops::{Bound, Range};

use redb::{Cursor, ReadableTable};

use super::block::Block;
use super::{Bytes, Index};
use crate::disk::DiskError;

type Found = Option<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::disk) enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// `Less` if `a` is met first.
    fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        if self == Self::Forward { a.cmp(b) } else { b.cmp(a) }
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Index<T> {
    /// The key and value of the first entry on the way from one key to another, both included.
    pub fn find(
        &self,
        direction: Direction,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> Result<Found, DiskError> {
        let mut found = None;
        self.merge(direction, from, to, |key, value| {
            found = Some((key.to_vec(), value.to_vec()));
            Ok(false)
        })?;
        Ok(found)
    }

    /// Shows `visit` each entry from one key to another, both included, until it returns false.
    /// Returns how many removals it passed.
    pub fn walk(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        visit: impl FnMut(&[u8], &[u8]) -> Result<bool, DiskError>,
    ) -> Result<usize, DiskError> {
        self.merge(Direction::Forward, from, to, visit)
    }

    fn merge(
        &self,
        direction: Direction,
        from: &[u8],
        to: Option<&[u8]>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, DiskError>,
    ) -> Result<usize, DiskError> {
        let mut recent = Scan::new(&self.recent, direction, from, to)?;
        let mut main = Scan::new(&self.main, direction, from, to)?;
        let (mut has_newer, mut has_older, mut removals) = (recent.next()?, main.next()?, 0);
        loop {
            let order = match (has_newer, has_older) {
                (false, false) => return Ok(removals),
                (true, false) => Ordering::Less,
                (false, true) => Ordering::Greater,
                (true, true) => direction.compare(&recent.key, &main.key),
            };
            let Scan { key, value, .. } = if order.is_gt() { &main } else { &recent };
            if value.is_empty() {
                removals += 1;
            } else if !visit(key, value)? {
                return Ok(removals);
            }
            if order.is_le() {
                has_newer = recent.next()?;
            }
            if order.is_ge() {
                has_older = main.next()?;
            }
        }
    }
}

/// A walk through one table.
struct Scan<'a> {
    cursor: Cursor<'a, Bytes, Bytes>,
    direction: Direction,
    to: Option<&'a [u8]>,
    block: Option<Block<'a>>,
    /// The block's entries that are still to come.
    left: Range<usize>,
    /// The entry that it is at.
    key: Vec<u8>,
    value: Vec<u8>,
}

impl<'a> Scan<'a> {
    fn new(
        table: &'a impl ReadableTable<Bytes, Bytes>,
        direction: Direction,
        from: &[u8],
        to: Option<&'a [u8]>,
    ) -> Result<Self, DiskError> {
        let mut cursor = table.upper_bound(Bound::Included(from))?;
        let row = if direction == Direction::Forward { cursor.peek_prev() } else { cursor.prev() };
        let block = row?.map(Block::new);
        let left = block.as_ref().map(Block::view).map_or(0..0, |view| {
            let (index, is_there) = view.search(from);
            match direction {
                Direction::Forward => index..view.len(),
                Direction::Backward => 0..index + usize::from(is_there),
            }
        });
        Ok(Self { cursor, direction, to, block, left, key: Vec::new(), value: Vec::new() })
    }

    /// Returns whether there was another entry.
    fn next(&mut self) -> Result<bool, DiskError> {
        let is_forward = self.direction == Direction::Forward;
        if self.left.is_empty() {
            let row = if is_forward { self.cursor.next() } else { self.cursor.prev() };
            self.block = row?.map(Block::new);
            self.left = 0..self.block.as_ref().map_or(0, |block| block.view().len());
        }
        let index = if is_forward { self.left.next() } else { self.left.next_back() };
        let Some((block, index)) = self.block.as_ref().zip(index) else { return Ok(false) };
        let entry = block.view().entry(index);
        entry.key[0].clone_into(&mut self.key);
        self.key.extend_from_slice(entry.key[1]);
        entry.value.clone_into(&mut self.value);
        Ok(self.to.is_none_or(|to| self.direction.compare(to, &self.key).is_ge()))
    }
}
