//! Reads the trees of a redb file's last commit, for what redb has no call for.
//!
//! This follows version 3 of redb's file format, and verifies redb's checksums on the way. If anything
//! is not as expected it gives no answer.

use std::ops::Range;

use redb::StorageBackend;
use xxhash_rust::xxh3::xxh3_128;

use crate::disk::PAGE_BYTES;

const FILE_VERSION: u8 = 3;
const PRIMARY_FLAG: u8 = 1;
const TWO_PHASE_FLAG: u8 = 4;
const SLOT_BYTES: usize = 128;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;

pub(super) struct Commit<'a> {
    file: &'a dyn StorageBackend,
    region_header_pages: u64,
    region_data_pages: u64,
    pub id: [u8; 8],
    /// The trees of our tables and of redb's own, by name.
    pub tables: Link,
    pub system_tables: Link,
    /// The first page of each node that has been read.
    pub seen: Vec<u64>,
}

/// Leads to a node of a tree whose values vary in size.
#[derive(Clone, Copy)]
pub(super) struct Link {
    number: u64,
    pub checksum: u128,
    /// The size of the tree's keys, if that is fixed.
    key_bytes: Option<usize>,
}

pub(super) struct Table {
    pub rows: u64,
    pub root: Option<Link>,
}

pub(super) type Rows = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) enum Node {
    Branch(Vec<Link>),
    /// The size comes from its first page, unverified.
    Leaf {
        used_bytes: usize,
    },
}

impl Link {
    fn at(bytes: &[u8], number: usize, checksum: usize, key_bytes: Option<usize>) -> Option<Self> {
        let checksum = u128::from_le_bytes(array_at(bytes, checksum)?);
        Some(Self { number: u64::from_le_bytes(array_at(bytes, number)?), checksum, key_bytes })
    }
}

impl Table {
    /// A definition is its type; its row count; and its root and its keys' size, each after a flag.
    pub fn find(tables: &Rows, name: &str) -> Option<Self> {
        let (_, bytes) = tables.iter().find(|(found, _)| found == name.as_bytes())?;
        let key_bytes = (*bytes.get(42)? != 0).then_some(size_at(bytes, 43)?);
        let root = (bytes[9] != 0).then_some(Link::at(bytes, 10, 18, key_bytes)?);
        Some(Self { rows: u64::from_le_bytes(array_at(bytes, 1)?), root })
    }
}

impl<'a> Commit<'a> {
    /// It must have had two phases, and no other may be made while this is used.
    pub fn last(file: &'a dyn StorageBackend) -> Option<Self> {
        let mut header = [0; 64 + 2 * SLOT_BYTES];
        file.read(0, &mut header).ok()?;
        let flags = header[9];
        let slot = &header[64 + SLOT_BYTES * usize::from(flags & PRIMARY_FLAG)..][..SLOT_BYTES];
        let is_known = slot[..3] == [FILE_VERSION, 1, 1]
            && flags & TWO_PHASE_FLAG != 0
            && size_at(&header, 12)? == PAGE_BYTES
            && u128::from_le_bytes(array_at(slot, 112)?) == xxh3_128(&slot[..112]);
        is_known.then_some(Self {
            file,
            region_header_pages: size_at(&header, 16)? as u64,
            region_data_pages: size_at(&header, 20)? as u64,
            id: array_at(slot, 104)?,
            tables: Link::at(slot, 8, 16, None)?,
            system_tables: Link::at(slot, 40, 48, None)?,
            seen: Vec::new(),
        })
    }

    /// Pages are counted from the start of the file.
    pub fn region_start(&self, region: u64) -> u64 {
        1 + region * (self.region_header_pages + self.region_data_pages) + self.region_header_pages
    }

    pub fn pages_of(&self, Link { number, .. }: Link) -> Range<u64> {
        let order = number >> 59;
        let index = number & (0xf_ffff >> order);
        let start = self.region_start(number >> 20 & 0xf_ffff) + (index << order);
        start..start + (1 << order)
    }

    fn read(&mut self, pages: Range<u64>) -> Option<Vec<u8>> {
        self.file.len().ok().filter(|length| pages.end <= length / PAGE_BYTES as u64)?;
        let mut bytes = vec![0; (pages.end - pages.start) as usize * PAGE_BYTES];
        self.file.read(pages.start * PAGE_BYTES as u64, &mut bytes).ok()?;
        self.seen.push(pages.start);
        Some(bytes)
    }

    /// A node is its type, and from its third byte the count of its keys.
    pub fn node(&mut self, link: Link) -> Option<Node> {
        let pages = self.pages_of(link);
        let first = self.read(pages.start..pages.start + 1)?;
        let count = count_of(&first)?;
        if first[0] == LEAF {
            let used_bytes = size_at(&first, value_ends(link, count) + 4 * (count - 1))?;
            return Some(Node::Leaf { used_bytes });
        }
        // The children's checksums; their numbers; where each key ends, if they vary; the keys.
        let bytes = if pages.end - pages.start == 1 { first } else { self.read(pages)? };
        let (numbers, keys) = (8 + 16 * (count + 1), 8 + 24 * (count + 1));
        let end = match link.key_bytes {
            Some(key_bytes) => keys + key_bytes * count,
            None => size_at(&bytes, keys + 4 * (count - 1))?,
        };
        let bytes =
            bytes.get(..end).filter(|it| xxh3_128(it) == link.checksum && it[0] == BRANCH)?;
        let child = |index| Link::at(bytes, numbers + 8 * index, 8 + 16 * index, link.key_bytes);
        (0..=count).map(child).collect::<Option<_>>().map(Node::Branch)
    }

    /// All rows of a tree.
    pub fn rows(&mut self, link: Link) -> Option<Rows> {
        let end = match self.node(link)? {
            Node::Leaf { used_bytes } => used_bytes,
            Node::Branch(children) => {
                let rows = children.into_iter().map(|child| self.rows(child));
                return Some(rows.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect());
            }
        };
        // Where each key ends, if they vary; where each value ends; the keys; the values.
        let bytes = self.read(self.pages_of(link))?;
        let bytes = bytes.get(..end).filter(|it| xxh3_128(it) == link.checksum)?;
        let count = count_of(bytes)?;
        let keys = value_ends(link, count) + 4 * count;
        let key_end = |index: usize| match link.key_bytes {
            Some(key_bytes) => Some(keys + key_bytes * (index + 1)),
            None => size_at(bytes, 4 + 4 * index),
        };
        let mut starts = (keys, key_end(count - 1)?);
        let row = |index| {
            let ends = (key_end(index)?, size_at(bytes, value_ends(link, count) + 4 * index)?);
            let (key, value) = std::mem::replace(&mut starts, ends);
            Some((bytes.get(key..ends.0)?.to_vec(), bytes.get(value..ends.1)?.to_vec()))
        };
        (0..count).map(row).collect()
    }
}

fn count_of(node: &[u8]) -> Option<usize> {
    Some(u16::from_le_bytes(array_at(node, 2)?).into()).filter(|&count| count > 0)
}

/// The offset in a leaf of the ends of its values.
fn value_ends(link: Link, count: usize) -> usize {
    if link.key_bytes.is_some() { 4 } else { 4 + 4 * count }
}

fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

pub(super) fn size_at(bytes: &[u8], offset: usize) -> Option<usize> {
    array_at(bytes, offset).map(|it| u32::from_le_bytes(it) as usize)
}
