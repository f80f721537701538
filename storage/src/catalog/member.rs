use std::num::NonZeroU16;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Replicas {
    Count(NonZeroU16),
    All,
}

/// What a peer says of itself when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub key: Bytes,
    pub name: String,
    pub weight: Weight,
    pub zone: Option<String>,
    pub witness: bool,
    pub root_priority: i32,
}

impl Profile {
    /// A peer with the default settings.
    pub fn new(key: Bytes, name: String) -> Self {
        Self { key, name, weight: Weight(1), zone: None, witness: false, root_priority: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub profile: Profile,
    pub stale: bool,
    pub leaving: bool,
    /// It needs nothing from the log, or from acceptors, up to this revision.
    pub checkpoint: Revision,
}

impl Member {
    pub(super) fn takes_slots(&self) -> bool {
        !(self.stale || self.leaving || self.profile.witness)
    }
}
