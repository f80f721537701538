//! Counting work, so that no turn takes long.

use std::cell::Cell;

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
