//! Noticing a member whose disk has gone back in time.
//!
//! Such a member may have forgotten promises, so it must not vote. Every member tells its
//! neighbours how many writes its disk has taken, and each new link opens with the neighbour
//! saying what it last heard. A restored copy or a clone then finds that it lacks something.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use pulsetree_quorum::{Incarnation, MemberId};
use serde::{Deserialize, Serialize};

use crate::Contact;

const LIVES_MAX: usize = 64;

/// One run of a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Life {
    pub incarnation: Incarnation,
    /// Drawn at the start, to tell apart two runs from copies of one disk.
    pub nonce: u64,
    /// The durable writes of this and all earlier runs.
    pub writes: u64,
}

impl Life {
    pub(super) fn is_later_than(self, other: Life) -> bool {
        (self.incarnation, self.writes) > (other.incarnation, other.writes)
    }
}

/// A member's own latest runs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lives {
    earlier: Vec<Life>,
    current: Life,
}

impl Lives {
    pub fn current(&self) -> Life {
        self.current
    }

    pub fn set_writes(&mut self, writes: u64) {
        self.current.writes = writes;
    }

    /// Starts a run. Store the result before saying anything.
    pub fn begin(&mut self, nonce: u64) {
        self.earlier.push(self.current);
        self.earlier.drain(..self.earlier.len().saturating_sub(LIVES_MAX));
        self.current = Life {
            incarnation: Incarnation(self.current.incarnation.0 + 1),
            nonce,
            ..self.current
        };
    }

    /// Whether this disk has all that it had in `known`, as far as it can tell.
    pub(super) fn includes(&self, known: Life) -> bool {
        let mut lives = self.earlier.iter().chain([&self.current]);
        match lives.find(|life| life.incarnation == known.incarnation) {
            Some(life) => life.nonce == known.nonce && life.writes >= known.writes,
            None => known.incarnation < self.current.incarnation,
        }
    }
}

/// What one member knows of another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acquaintance {
    pub contact: Contact,
    /// Known only of members that have been neighbours.
    pub life: Option<Life>,
    /// That of the last link to it.
    pub round_trip: Duration,
    /// Where a dial of it last worked.
    pub reached_at: Option<SocketAddr>,
}

pub type Book = BTreeMap<MemberId, Acquaintance>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_passes_and_an_older_copy_does_not() {
        let mut lives = Lives::default();
        lives.begin(1);
        lives.set_writes(5);
        let mut copy = lives.clone();
        lives.set_writes(6);
        let seen = lives.current();
        lives.begin(2);
        copy.begin(3);
        copy.set_writes(100);
        assert!(lives.includes(seen) && lives.includes(lives.current()));
        assert!(!copy.includes(seen), "it lacks the sixth write");
        assert!(!copy.includes(lives.current()), "another disk ran as that incarnation");
    }
}
