//! Counting work, so that no turn takes long.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

/// Work is counted in the time that it takes to pass one entry of an index, which is about a
/// tenth of a microsecond.
pub type Cost = u64;

/// What it costs to find a key.
pub(crate) const SEEK_COST: Cost = 16;
const BYTES_PER_COST: usize = 128;

/// What it costs to read or to produce so many bytes.
pub(crate) fn cost_of_bytes(bytes: usize) -> Cost {
    (bytes / BYTES_PER_COST) as Cost
}

/// The work done so far.
#[derive(Default)]
pub(crate) struct Meter(Cell<Cost>);

impl Meter {
    pub fn spent(&self) -> Cost {
        self.0.get()
    }

    pub fn add(&self, cost: Cost) {
        self.0.set(self.0.get() + cost);
    }
}

/// Lets the core follow a read on another thread, and cancel it.
#[derive(Default)]
pub(crate) struct Remote {
    spent: AtomicU64,
    is_cancelled: AtomicBool,
}

impl Remote {
    /// For the reader, which has spent so much.
    pub(super) fn may_go_on(&self, spent: Cost) -> bool {
        self.spent.store(spent, Ordering::Relaxed);
        !self.is_cancelled()
    }

    pub fn finish(&self) {
        self.spent.store(Cost::MAX, Ordering::Relaxed);
    }

    /// `None` once the read has finished.
    pub fn spent(&self) -> Option<Cost> {
        Some(self.spent.load(Ordering::Relaxed)).filter(|&spent| spent < Cost::MAX)
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}
