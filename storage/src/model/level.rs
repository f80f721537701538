//! Cluster levels, which let peers of different releases work together.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What all members of a cluster understand: which actions, which messages and which files.
///
/// A peer understands all levels up to [`Level::LATEST`] at any time, but logs, sends and stores
/// only what the level in its catalog allows. That level never falls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Level(pub u32);

impl Level {
    /// Peer protocol 1 and data directory 1.
    pub const FIRST: Self = Self(1);
    /// Adds a logged clock for leases, reports of low disk space and of long work, compaction
    /// during copies, copies that resume, reads that count their range, users, spaces, and data directory 2.
    pub const SECOND: Self = Self(2);
    pub const LATEST: Self = Self::SECOND;
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
