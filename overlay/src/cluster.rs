//! Telling clusters apart, and which of two is the older.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::net::random;

/// A cluster that has run for this long is in use in its own right, however it began.
const YOUTH: Duration = Duration::from_secs(24 * 3600);

/// Seven random bytes, three that tell the [`Origin`], and six with the time of founding in
/// milliseconds since 1970. An id whose three bytes tell no origin is random throughout, and counts
/// as older than any that has a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterId(pub [u8; 16]);

/// What a cluster was founded from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A peer was started on an empty directory, which may have been an accident.
    Empty,
    /// A backup, or the survivors of another cluster.
    Data,
}

impl Origin {
    fn tag(self) -> [u8; 3] {
        match self {
            Self::Empty => [0x9d, 0x71, 0xe0],
            Self::Data => [0x9d, 0x71, 0xda],
        }
    }
}

impl ClusterId {
    /// This is what a peer claims while it has no cluster.
    pub const NONE: Self = Self([0; 16]);

    pub fn generate(origin: Origin, since_1970: Duration) -> Self {
        let mut bytes: [u8; 16] = random();
        bytes[7..10].copy_from_slice(&origin.tag());
        bytes[10..].copy_from_slice(&since_1970.as_millis().to_be_bytes()[10..]);
        Self(bytes)
    }

    fn founding(self) -> Option<(Origin, Duration)> {
        let origin =
            [Origin::Empty, Origin::Data].into_iter().find(|it| it.tag() == self.0[7..10])?;
        let millis = self.0[10..].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        Some((origin, Duration::from_millis(millis)))
    }

    pub fn began_empty(self) -> bool {
        matches!(self.founding(), Some((Origin::Empty, _)))
    }

    /// Whether this cluster began lately, on an empty directory, and after `other`. It never holds
    /// both ways.
    pub fn may_stand_in_for(self, other: Self, since_1970: Duration) -> bool {
        let Some((Origin::Empty, founded)) = self.founding() else { return false };
        since_1970.abs_diff(founded) < YOUTH && other.founding().is_none_or(|(_, at)| at < founded)
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_young_cluster_from_an_empty_directory_stands_in_for_an_older_one() {
        let (now, moment) = (Duration::from_secs(1_800_000_000), Duration::from_millis(1));
        let young = ClusterId::generate(Origin::Empty, now);
        let older = [Origin::Empty, Origin::Data].map(|it| ClusterId::generate(it, now - moment));
        for older in older.into_iter().chain([ClusterId([0xff; 16])]) {
            assert!(young.may_stand_in_for(older, now) && !older.may_stand_in_for(young, now));
            assert!(!young.may_stand_in_for(older, now + YOUTH));
            assert!(!ClusterId::generate(Origin::Data, now).may_stand_in_for(older, now));
        }
    }
}
