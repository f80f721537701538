//! A live key as clients see it.

use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::Key;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    pub key: Key,
    pub value: Bytes,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// How often the key was written since it was last absent.
    pub version: u64,
    pub lease: LeaseId,
}

impl Record {
    pub(crate) fn bytes(&self) -> usize {
        32 + self.key.len() + self.value.len()
    }
}

/// Names a lease. Keys that are put under one are deleted when it ends.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct LeaseId(pub i64);

impl LeaseId {
    /// A key without a lease has this id.
    pub const NONE: Self = Self(0);
}

impl std::fmt::Display for LeaseId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
