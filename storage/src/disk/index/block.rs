//! Many small entries packed into one row of about a page.
//!
//! The row's key is the first entry's. Its value is, in little-endian 16-bit numbers: the count of
//! entries; the length of the prefix that their keys share; and for each entry, where its key and
//! where its value end. Then come each key without that prefix and its value.

use std::ops::Range;

use redb::AccessGuard;

use crate::model::shared_length;

/// A row of this size, with its key, just fills one of redb's pages.
const ROW_BYTES: usize = 4080;
const NUMBER_BYTES: usize = size_of::<u16>();

pub(super) type Guard<'a> = AccessGuard<'a, &'static [u8]>;

/// Entries in order of their keys, in one buffer.
#[derive(Default)]
pub(in crate::disk) struct Run {
    bytes: Vec<u8>,
    /// Where each starts, where its key ends, and where its value ends.
    places: Vec<[usize; 3]>,
}

pub(super) struct Block<'a> {
    first: Guard<'a>,
    row: Guard<'a>,
}

/// Its key is the two parts together.
#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub key: [&'a [u8]; 2],
    pub value: &'a [u8],
}

impl Run {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.push_entry(Entry { key: [key, &[]], value });
    }

    pub(super) fn push_entry(&mut self, Entry { key, value }: Entry<'_>) {
        let start = self.bytes.len();
        for part in key.into_iter().chain([value]) {
            self.bytes.extend_from_slice(part);
        }
        self.places.push([start, self.bytes.len() - value.len(), self.bytes.len()]);
    }

    /// Puts them in order, after pushes in any. Of those with one key, the last pushed stays.
    pub(super) fn sort(&mut self) {
        let key = |&[start, end, _]: &[usize; 3]| &self.bytes[start..end];
        self.places.sort_by(|a, b| key(a).cmp(key(b)));
        self.places.dedup_by(|later, kept| {
            let is_same = key(later) == key(kept);
            if is_same {
                *kept = *later;
            }
            is_same
        });
    }

    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    /// About how many blocks they would fill.
    pub(super) fn blocks(&self) -> usize {
        self.bytes.len().div_ceil(ROW_BYTES)
    }

    pub(super) fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.places[index][0]..self.places[index][1]]
    }

    pub(super) fn value(&self, index: usize) -> &[u8] {
        &self.bytes[self.places[index][1]..self.places[index][2]]
    }

    /// Empties it into full blocks, each with its key. The last two are evened out.
    pub(super) fn pack(&mut self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let (mut rows, mut start) = (Vec::new(), 0);
        while start < self.len() {
            let (fitting, left) = (self.fitting(start), self.len() - start);
            let end = start + if fitting < left { fitting.min(left.div_ceil(2)) } else { left };
            rows.push((self.key(start).to_vec(), self.encode(start..end)));
            start = end;
        }
        self.bytes.clear();
        self.places.clear();
        rows
    }

    /// How many from `start` on fit in a block; at least one.
    fn fitting(&self, start: usize) -> usize {
        let first = self.key(start);
        let (mut prefix, mut bytes) = (first, 2 * NUMBER_BYTES + first.len());
        let fits = |&index: &usize| {
            let key = self.key(index);
            if !key.starts_with(prefix) {
                prefix = &prefix[..shared_length(prefix, key)];
            }
            bytes += 2 * NUMBER_BYTES + key.len() + self.value(index).len();
            bytes - (index + 1 - start) * prefix.len() <= ROW_BYTES
        };
        (start..self.len()).take_while(fits).count().max(1)
    }

    fn encode(&self, entries: Range<usize>) -> Vec<u8> {
        let number = |value: usize| u16::try_from(value).expect("a block is small").to_le_bytes();
        let first = self.key(entries.start);
        let shared = shared_length(first, self.key(entries.end - 1));
        let mut row = Vec::with_capacity(ROW_BYTES);
        row.extend([entries.len(), shared].map(number).as_flattened());
        row.resize(2 * NUMBER_BYTES * (entries.len() + 1), 0);
        for (place, index) in (1..).zip(entries) {
            let [start, key_end, end] = self.places[index];
            row.extend_from_slice(&self.bytes[start + shared..end]);
            let ends = [row.len() - (end - key_end), row.len()].map(number);
            row[2 * NUMBER_BYTES * place..][..2 * NUMBER_BYTES]
                .copy_from_slice(ends.as_flattened());
        }
        row
    }
}

impl<'a> Block<'a> {
    pub fn new((first, row): (Guard<'a>, Guard<'a>)) -> Self {
        Self { first, row }
    }

    pub fn first(&self) -> &[u8] {
        self.first.value()
    }

    pub fn view(&self) -> View<'_> {
        let view = View { prefix: &[], row: self.row.value() };
        View { prefix: &self.first()[..view.number(1)], ..view }
    }
}

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    prefix: &'a [u8],
    row: &'a [u8],
}

impl<'a> View<'a> {
    fn number(self, place: usize) -> usize {
        u16::from_le_bytes([self.row[NUMBER_BYTES * place], self.row[NUMBER_BYTES * place + 1]])
            .into()
    }

    pub fn len(self) -> usize {
        self.number(0)
    }

    pub fn entry(self, index: usize) -> Entry<'a> {
        let start = match index {
            0 => 2 * NUMBER_BYTES * (self.len() + 1),
            _ => self.number(2 * index + 1),
        };
        let (key_end, end) = (self.number(2 * index + 2), self.number(2 * index + 3));
        Entry { key: [self.prefix, &self.row[start..key_end]], value: &self.row[key_end..end] }
    }

    /// The index of the first entry at or after `key`, and whether it has that very key.
    pub fn search(self, key: &[u8]) -> (usize, bool) {
        let Some(suffix) = key.strip_prefix(self.prefix) else {
            return (if key < self.prefix { 0 } else { self.len() }, false);
        };
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.entry(middle).key[1].cmp(suffix) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return (middle, true),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        (low, false)
    }
}
