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
        let mut recent = Scan::new(&self.recent, direction, from, to)?;
        let mut main = Scan::new(&self.main, direction, from, to)?;
        let (mut newer, mut older) = (recent.next()?, main.next()?);
        loop {
            let Some((key, value)) = &newer else { return Ok(older) };
            match older
                .as_ref()
                .map_or(Ordering::Less, |(theirs, _)| direction.compare(key, theirs))
            {
                Ordering::Greater => return Ok(older),
                _ if !value.is_empty() => return Ok(newer),
                Ordering::Equal => older = main.next()?,
                Ordering::Less => {}
            }
            newer = recent.next()?;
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
        Ok(Self { cursor, direction, to, block, left })
    }

    fn next(&mut self) -> Result<Found, DiskError> {
        let is_forward = self.direction == Direction::Forward;
        if self.left.is_empty() {
            let row = if is_forward { self.cursor.next() } else { self.cursor.prev() };
            self.block = row?.map(Block::new);
            self.left = 0..self.block.as_ref().map_or(0, |block| block.view().len());
        }
        let index = if is_forward { self.left.next() } else { self.left.next_back() };
        let Some((block, index)) = self.block.as_ref().zip(index) else { return Ok(None) };
        let entry = block.view().entry(index);
        let key = entry.key.concat();
        let is_beyond = self.to.is_some_and(|to| self.direction.compare(to, &key).is_lt());
        Ok((!is_beyond).then(|| (key, entry.value.to_vec())))
    }
}
