//! Reads which pages of a redb file are free.
//!
//! redb has no call for that, but a commit with quick repair stores its allocator in a system table.
//! If anything there is not as expected this gives no answer, so no page is taken for free on a guess.

use redb::StorageBackend;

use super::layout::{Commit, Table, size_at};
use super::page_set::PageSet;

const ALLOCATOR_TABLE: &str = "allocator_state";
/// The pages that commits have replaced, and that a read transaction may still need.
const PENDING_TABLE: &str = "data_pages_unreachable";
/// The allocator table's keys are a kind and a number.
const REGION_KIND: u8 = 3;
const TRANSACTION_KIND: u8 = 5;

/// Which pages were in use at redb's last commit.
pub(super) struct Allocation {
    /// Counted from the start of the file.
    pub free: PageSet,
    pub used_pages: u64,
    /// Whether a later commit will free more, once old read transactions have ended.
    pub has_pending: bool,
}

/// The last commit must have had quick repair, and no other may be under way.
pub(super) fn read(file: &dyn StorageBackend) -> Option<Allocation> {
    let mut commit = Commit::last(file)?;
    let tables = commit.rows(commit.system_tables)?;
    let has_pending = Table::find(&tables, PENDING_TABLE)?.rows > 0;
    let (mut free, mut pages, mut is_current) = (PageSet::default(), 0, false);
    for (key, row) in commit.rows(Table::find(&tables, ALLOCATOR_TABLE)?.root?)? {
        match *key.first()? {
            REGION_KIND => {
                pages +=
                    read_region(&row, commit.region_start(size_at(&key, 1)? as u64), &mut free)?;
            }
            TRANSACTION_KIND => is_current = row == commit.id,
            _ => {}
        }
    }
    commit.node(commit.tables)?;
    let is_sound = is_current && !commit.seen.iter().any(|&page| free.contains(page));
    let used_pages = pages.checked_sub(free.len())?;
    is_sound.then_some(Allocation { free, used_pages, has_pending })
}

/// Adds the free pages of a region's buddy allocator, and returns how many pages the region has.
///
/// The allocator is its highest order, its page count, where each order's bitmap ends, and those. A
/// bitmap is a tree: its height, where each level ends, and the levels from the root down. The last
/// is a count of blocks, and a bit for each that is clear if the block is free.
fn read_region(region: &[u8], first_page: u64, free: &mut PageSet) -> Option<u64> {
    let (orders, pages) = (usize::from(*region.first()?) + 1, size_at(region, 4)?);
    let mut start = 8 + 4 * orders;
    for order in 0..orders {
        let end = size_at(region, 8 + 4 * order)?;
        let tree = region.get(std::mem::replace(&mut start, end)..end)?;
        let level = match size_at(tree, 0)? {
            0 => return None,
            1 => tree.get(8..)?,
            height => tree.get(size_at(tree, 4 * (height - 1))?..)?,
        };
        let blocks = size_at(level, 0).filter(|&it| Some(it) == pages.checked_shr(order as u32))?;
        let bits = level.get(4..4 + blocks.div_ceil(8))?;
        for (index, byte) in bits.iter().enumerate().filter(|(_, byte)| **byte != u8::MAX) {
            let block_numbers = (8 * index..blocks).take(8);
            for block in block_numbers.filter(|block| byte >> (block % 8) & 1 == 0) {
                let first = first_page + ((block as u64) << order);
                free.insert(first..first + (1 << order));
            }
        }
    }
    Some(pages as u64)
}
