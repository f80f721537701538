//! Noticing a member whose disk has gone back in time.
//!
//! Such a member may have forgotten promises, so it must not vote. Every member tells its
//! neighbours how many writes its disk has taken, and each new link opens with the neighbour
//! saying what it last heard. A restored copy or a clone then finds that it lacks something.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId};
use serde::{Deserialize, Serialize};

use crate::Contact;

const INCARNATIONS_MAX: usize = 64;

/// How far a member's disk has got in one incarnation, which is one run of its process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskMark {
    pub incarnation: Incarnation,
    /// Drawn at the start, to tell apart two runs from copies of one disk.
    pub nonce: u64,
    /// The durable writes of this and all earlier runs.
    pub writes: u64,
}

impl DiskMark {
    pub(super) fn is_later_than(self, other: DiskMark) -> bool {
        (self.incarnation, self.writes) > (other.incarnation, other.writes)
    }
}

/// The marks of a member's own latest incarnations.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnations {
    earlier: Vec<DiskMark>,
    current: DiskMark,
}

impl Incarnations {
    pub fn current(&self) -> DiskMark {
        self.current
    }

    pub fn set_writes(&mut self, writes: u64) {
        self.current.writes = writes;
    }

    /// Starts a run. Store the result before saying anything.
    pub fn begin(&mut self, nonce: u64) {
        self.earlier.push(self.current);
        self.earlier.drain(..self.earlier.len().saturating_sub(INCARNATIONS_MAX));
        self.current = DiskMark {
            incarnation: Incarnation(self.current.incarnation.0 + 1),
            nonce,
            ..self.current
        };
    }

    /// Whether this disk has all that it had in `known`, as far as it can tell.
    pub fn includes(&self, known: DiskMark) -> bool {
        let mut incarnations = self.earlier.iter().chain([&self.current]);
        match incarnations.find(|disk_mark| disk_mark.incarnation == known.incarnation) {
            Some(disk_mark) => disk_mark.nonce == known.nonce && disk_mark.writes >= known.writes,
            None => known.incarnation < self.current.incarnation,
        }
    }
}

/// What one member knows of another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    pub contact: Contact,
    /// Known only of members that have been neighbours.
    pub disk_mark: Option<DiskMark>,
    /// The round trip of the last link to it.
    pub round_trip: Duration,
    /// Where a dial of it last worked.
    pub reached_at: Option<SocketAddr>,
}

pub type PeerTable = BTreeMap<MemberId, PeerRecord>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_passes_and_an_older_copy_does_not() {
        let mut incarnations = Incarnations::default();
        incarnations.begin(1);
        incarnations.set_writes(5);
        let mut copy = incarnations.clone();
        incarnations.set_writes(6);
        let seen = incarnations.current();
        incarnations.begin(2);
        copy.begin(3);
        copy.set_writes(100);
        assert!(incarnations.includes(seen) && incarnations.includes(incarnations.current()));
        assert!(!copy.includes(seen), "it lacks the sixth write");
        assert!(!copy.includes(incarnations.current()), "another disk ran as that incarnation");
    }
}
