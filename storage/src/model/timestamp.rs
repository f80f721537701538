//! Places in the serial order of transactions.

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

/// A place in the serial order. There is room between those of two revisions.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Timestamp(u128);

impl Timestamp {
    pub(crate) fn of(revision: Revision) -> Self {
        Self(u128::from(revision.0) << 64)
    }

    /// No reader that is marked with `revision` stands later than this.
    pub(crate) fn of_mark(revision: Revision) -> Self {
        Self(Self::of(revision).0 | 1 << 63)
    }

    pub(crate) fn between(self, later: Self) -> Option<Self> {
        Some(Self(self.0.midpoint(later.0))).filter(|&middle| self < middle && middle < later)
    }
}
