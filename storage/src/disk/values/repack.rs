//! When to store the values anew, so that they fill their leaves again.
//!
//! Values are appended, so the room that a removed one leaves among others is never reused, and redb
//! joins two leaves only when one is under a third full. Once they are mostly empty, a *sweep* goes
//! through all values, a stretch with each write. It needs room for that stretch only. It also puts
//! the large values of the first format into pieces.

use redb::TableHandle;

use super::{PIECES, VALUES};
use crate::disk::DiskError;
use crate::disk::volume::Volume;

/// Leaves that are fuller than this on average stay as they are.
const FILL_MAX: f64 = 0.6;
/// Long keys fill leaves badly even after a sweep. The next waits for this share of what it left.
const FILL_FALL: f64 = 0.75;
const UNUSED_BYTES_MIN: f64 = (2 << 20) as f64;
/// The leaves are looked at again when a part in this many of the values has been removed.
const REMOVED_SHARE: u64 = 16;

pub(in crate::disk) struct Repacker {
    /// The key at which the sweep goes on, if there is one.
    pub from: Option<Vec<u8>>,
    /// Since the leaves were last looked at.
    removals: u64,
    fill_max: f64,
}

impl Repacker {
    pub fn new() -> Self {
        Self { from: None, removals: u64::MAX, fill_max: FILL_MAX }
    }

    pub fn note_removals(&mut self, count: usize) {
        self.removals = self.removals.saturating_add(count as u64);
    }

    /// Notes a step of the sweep, which goes on at `next` or has ended.
    pub fn advance(&mut self, volume: &Volume, next: Option<Vec<u8>>) -> Result<(), DiskError> {
        self.from = next;
        if self.from.is_none()
            && let Some(fill) = volume.fill(&[VALUES.name(), PIECES.name()])?
        {
            self.fill_max = FILL_MAX.min(FILL_FALL * fill.used_bytes / fill.leaf_bytes);
        }
        Ok(())
    }

    /// Starts a sweep if one is worth its cost. It must follow a write.
    pub fn review(&mut self, volume: &Volume) -> Result<(), DiskError> {
        if self.from.is_some() || self.removals <= volume.read(super::count)? / REMOVED_SHARE {
            return Ok(());
        }
        self.removals = 0;
        let sparse = volume.fill(&[VALUES.name(), PIECES.name()])?.filter(|fill| {
            fill.used_bytes < self.fill_max * fill.leaf_bytes
                && fill.leaf_bytes - fill.used_bytes > UNUSED_BYTES_MIN
        });
        self.from = sparse.map(|_| Vec::new());
        Ok(())
    }
}
