use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId};
use serde::{Deserialize, Serialize};

use super::link::DELAY_MAX;
use crate::Contact;

/// What one member tells all others about itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advert {
    pub member: MemberId,
    pub version: Version,
    pub contact: Contact,
    pub rank: Rank,
    /// Whether it cannot keep up, and so should have no children.
    pub is_lame: bool,
    /// Roughly how long frames wait on its most congested link.
    pub lag: Duration,
    /// The neighbours it hears, in rising order, with their round trips.
    pub links: Vec<(MemberId, Duration)>,
    /// (child, parent) pairs, if it takes itself for the anchor.
    pub tree: Vec<(MemberId, MemberId)>,
}

impl Advert {
    pub(super) fn round_trip(&self, neighbour: MemberId) -> Option<Duration> {
        let index = self.links.binary_search_by_key(&neighbour, |(member, _)| *member).ok()?;
        Some(self.links[index].1.min(DELAY_MAX))
    }

    pub(super) fn fingerprint(&self) -> u64 {
        let words = [u64::from(self.member.0), self.version.incarnation.0, self.version.sequence];
        xxhash_rust::xxh3::xxh3_64(words.map(u64::to_le_bytes).as_flattened())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    pub incarnation: Incarnation,
    pub sequence: u64,
}

/// A member's claim to anchor the tree. Later variants outrank earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Rank {
    /// It follows a root.
    Follower,
    /// It has no root, and knows this many pulses to be decided.
    Adrift { decided: u64 },
    /// It is the root of this epoch.
    Root { epoch: u64 },
}
