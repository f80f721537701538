//! A sorted map of many small entries, which stays quick under scattered writes however large it is.
//!
//! In one B-tree, each entry of a scattered batch would rewrite a page. Here the batch goes to a
//! small table of *recent* entries. Each write also moves a stretch of that table, going round it in
//! order of keys, to the large *main* one; those entries are close together, and share pages. An
//! entry with an empty value is a removal, on its way to the entry that it removes.

mod block;
mod scan;

use std::ops::Bound;

use redb::{
    ReadOnlyTable, ReadTransaction, ReadableTable, ReadableTableMetadata, Table, TableDefinition,
    WriteTransaction,
};

use super::{DiskError, META, read_meta, write_meta};
use block::Block;
pub(super) use block::Run;
pub(super) use scan::Direction;

type Bytes = &'static [u8];

const RECENT: TableDefinition<Bytes, Bytes> = TableDefinition::new("recent index");
const MAIN: TableDefinition<Bytes, Bytes> = TableDefinition::new("main index");
/// The key from which the next stretch is moved.
const MOVED: &str = "index moved to";
/// A write rewrites the fewest pages if the recent table has the geometric mean of the main one's
/// blocks and of half a batch's. This stands for the latter.
const HALF_BATCH_BLOCKS: u64 = 24;
/// Adjacent blocks are packed anew together, up to about this many.
const STRETCH_BLOCKS_MAX: usize = 64;
/// What an entry costs to copy, besides its bytes.
const ENTRY_OVERHEAD_BYTES: usize = 48;

pub(super) struct Index<T> {
    recent: T,
    main: T,
}

pub(super) type Reader = Index<ReadOnlyTable<Bytes, Bytes>>;

impl Reader {
    pub fn new(read: &ReadTransaction) -> Result<Self, DiskError> {
        Ok(Self { recent: read.open_table(RECENT)?, main: read.open_table(MAIN)? })
    }

    pub fn blocks(&self) -> Result<u64, DiskError> {
        Ok(self.recent.len()? + self.main.len()?)
    }

    /// Shows `look` every key, and perhaps some that were removed, in no order.
    pub fn each_key(
        &self,
        mut look: impl FnMut(&[u8]) -> Result<(), DiskError>,
    ) -> Result<(), DiskError> {
        for row in self.recent.iter()?.chain(self.main.iter()?) {
            let block = Block::new(row?);
            let view = block.view();
            (0..view.len()).try_for_each(|index| look(&view.entry(index).key.concat()))?;
        }
        Ok(())
    }
}

impl<'a> Index<Table<'a, Bytes, Bytes>> {
    pub fn open(write: &'a WriteTransaction) -> Result<Self, DiskError> {
        Ok(Self { recent: write.open_table(RECENT)?, main: write.open_table(MAIN)? })
    }

    /// `changes` may be in any order; of those with one key, the last counts.
    pub fn apply(&mut self, write: &WriteTransaction, mut changes: Run) -> Result<(), DiskError> {
        changes.sort();
        let size = (HALF_BATCH_BLOCKS * self.main.len()?).isqrt();
        let surplus = self.recent.len()?.saturating_sub(size) as usize;
        // Enough to gain on the batch, and never so much that a small write takes long.
        let blocks = surplus.min(2 * changes.blocks());
        if blocks > 0 {
            let from = read_meta(&write.open_table(META)?, MOVED)?.unwrap_or_default();
            write_meta(write, MOVED, &self.move_stretch(from, blocks)?)?;
        }
        merge(&mut self.recent, &changes, Removals::Keep)
    }

    /// Returns where the next starts.
    fn move_stretch(&mut self, mut from: Vec<u8>, blocks: usize) -> Result<Vec<u8>, DiskError> {
        let mut stretch = Run::default();
        for _ in 0..blocks {
            if self.recent.range(from.as_slice()..)?.next().is_none() {
                merge(&mut self.main, &std::mem::take(&mut stretch), Removals::Apply)?;
                from.clear();
            }
            let Some(row) = self.recent.range(from.as_slice()..)?.next() else { break };
            let block = Block::new(row?);
            for index in 0..block.view().len() {
                stretch.push_entry(block.view().entry(index));
            }
            from = block.first().to_vec();
            drop(block);
            self.recent.remove(from.as_slice())?;
        }
        merge(&mut self.main, &stretch, Removals::Apply).map(|()| from)
    }
}

/// Copies a stretch to the main table of a replacement of the file, without the removals.
pub(super) fn copy(
    read: &ReadTransaction,
    write: &WriteTransaction,
    from: Option<&[u8]>,
    mut bytes: usize,
) -> Result<Option<Vec<u8>>, DiskError> {
    let (mut entries, mut next) = (Run::default(), None);
    Reader::new(read)?.walk(from.unwrap_or_default(), None, |key, value| {
        if bytes == 0 {
            next = Some(key.to_vec());
        } else {
            entries.push(key, value);
            bytes = bytes.saturating_sub(key.len() + value.len() + ENTRY_OVERHEAD_BYTES);
        }
        Ok(next.is_none())
    })?;
    merge(&mut write.open_table(MAIN)?, &entries, Removals::Apply).map(|()| next)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Removals {
    Keep,
    Apply,
}

/// Rewrites each block that a change falls in.
fn merge(
    table: &mut Table<'_, Bytes, Bytes>,
    changes: &Run,
    removals: Removals,
) -> Result<(), DiskError> {
    // The entries of the adjacent blocks that were taken out, and the key of the block after them.
    let (mut merged, mut following) = (Run::default(), None::<Vec<u8>>);
    let (mut taken, mut next) = (Vec::<Vec<u8>>::new(), 0);
    while next < changes.len() {
        let mut cursor = table.upper_bound(Bound::Included(changes.key(next)))?;
        let row = match cursor.peek_prev()? {
            None => cursor.next()?,
            row => row,
        };
        let block = row.map(Block::new);
        let is_adjacent = block.as_ref().map(Block::first) == following.as_deref();
        if merged.len() + taken.len() > 0 && (!is_adjacent || merged.blocks() > STRETCH_BLOCKS_MAX)
        {
            drop((block, cursor));
            replace(table, &mut taken, &mut merged)?;
            continue;
        }
        following = cursor.peek_next()?.map(|(first, _)| first.value().to_vec());
        let (view, mut kept) = (block.as_ref().map(Block::view), 0);
        let mut keep_until = |merged: &mut Run, (end, is_replaced): (usize, bool)| {
            if let Some(view) = view {
                for at in kept..end {
                    merged.push_entry(view.entry(at));
                }
            }
            kept = end + usize::from(is_replaced);
        };
        while next < changes.len() && following.as_deref().is_none_or(|end| changes.key(next) < end)
        {
            let (key, value) = (changes.key(next), changes.value(next));
            keep_until(&mut merged, view.map_or((0, false), |view| view.search(key)));
            if removals == Removals::Keep || !value.is_empty() {
                merged.push(key, value);
            }
            next += 1;
        }
        keep_until(&mut merged, (view.map_or(0, |view| view.len()), false));
        taken.extend(block.map(|block| block.first().to_vec()));
    }
    replace(table, &mut taken, &mut merged)
}

/// Puts `entries` in the place of some adjacent blocks, and empties both.
fn replace(
    table: &mut Table<'_, Bytes, Bytes>,
    blocks: &mut Vec<Vec<u8>>,
    entries: &mut Run,
) -> Result<(), DiskError> {
    if let Some((first, last)) = blocks.first().zip(blocks.last()) {
        table.retain_in(first.as_slice()..=last.as_slice(), |_, _| false)?;
    }
    blocks.clear();
    super::insert_sorted(table, entries.pack())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use redb::backends::InMemoryBackend;
    use redb::{Database, ReadableDatabase};

    use super::*;

    /// Most are short and alike, and some longer than a block.
    fn key(rng: &mut fastrand::Rng, spread: u32) -> Vec<u8> {
        let mut key = rng.u32(..spread).to_string().into_bytes();
        let padding = match rng.u16(..1000) {
            0 => 8000,
            1..300 => rng.usize(..80),
            _ => 0,
        };
        key.resize(key.len() + padding, 0);
        key
    }

    #[test]
    fn it_agrees_with_a_map_while_it_grows_and_shrinks() {
        for (seed, spread) in [(0, 300), (1, 30_000), (2, u32::MAX)] {
            let (mut rng, mut model) = (fastrand::Rng::with_seed(seed), BTreeMap::new());
            let database = Database::builder().create_with_backend(InMemoryBackend::new()).unwrap();
            let mut sizes_max = (0, 0);
            for round in 0..120 {
                let mut changes = Run::default();
                for _ in 0..if round % 3 == 0 { rng.usize(..3) } else { rng.usize(..1500) } {
                    let key = key(&mut rng, spread);
                    if rng.u8(..120) < round {
                        let stored = model.range(key.clone()..).next().map(|(key, _)| key).cloned();
                        let key = stored.unwrap_or(key);
                        changes.push(&key, &[]);
                        model.remove(&key);
                    } else {
                        let value = vec![rng.u8(..); rng.usize(1..40)];
                        changes.push(&key, &value);
                        model.insert(key, value);
                    }
                }
                let write = database.begin_write().unwrap();
                Index::open(&write).unwrap().apply(&write, changes).unwrap();
                write.commit().unwrap();

                let index = Reader::new(&database.begin_read().unwrap()).unwrap();
                sizes_max.0 = sizes_max.0.max(index.recent.len().unwrap());
                sizes_max.1 = sizes_max.1.max(index.main.len().unwrap());
                let owned = |(key, value): (&Vec<u8>, &Vec<u8>)| (key.clone(), value.clone());
                for _ in 0..200 {
                    let mut ends = [key(&mut rng, spread), key(&mut rng, spread)];
                    ends.sort();
                    let ([from, to], mut range) =
                        (&ends, model.range(ends[0].clone()..=ends[1].clone()));
                    let first = index.find(Direction::Forward, from, Some(to)).unwrap();
                    assert!(first == range.clone().next().map(owned), "seed {seed}");
                    let last = index.find(Direction::Backward, to, Some(from)).unwrap();
                    assert!(last == range.next_back().map(owned), "seed {seed}");
                }
                if round % 20 == 19 {
                    let first = index.find(Direction::Forward, &[], None).unwrap();
                    let all = std::iter::successors(first, |(key, _)| {
                        index.find(Direction::Forward, &[key, &[0][..]].concat(), None).unwrap()
                    });
                    assert!(all.eq(model.iter().map(owned)), "seed {seed}");
                }
            }
            assert!(spread < 1000 || sizes_max.0 < sizes_max.1, "seed {seed}: {sizes_max:?}");
        }
    }
}
