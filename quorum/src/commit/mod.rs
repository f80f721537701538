//! Paxos Commit for one transaction (Gray and Lamport, "Consensus on Transaction Commit").
//!
//! Each participant has a Paxos instance of its own, which chooses its [`Vote`]. All instances
//! share the transaction's acceptors. Round 0 of an instance belongs to its participant, which
//! therefore skips the first phase and sends its vote straight to the acceptors. They store it and
//! tell the leader. A vote is chosen once a majority of them accepted it in one ballot.
//!
//! Any peer may take over with a higher [`Ballot`]. After promises from a majority it proposes
//! again whatever they had accepted, and may propose [`Vote::Absent`] in the instances left empty.
//!
//! What the chosen votes mean for the transaction, when to take over and how messages travel is
//! left to the caller, which must store an [`Acceptor`] before sending the answer that changed it.

mod acceptor;
mod leader;

use serde::{Deserialize, Serialize};

pub use acceptor::{Acceptance, Acceptor};
pub use leader::Leader;

use pulsetree_base::{Incarnation, MemberId};

/// One attempt to get votes chosen. Acceptors answer to its leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ballot {
    pub round: u32,
    pub leader: MemberId,
    /// This keeps a restarted leader from proposing twice in one ballot.
    pub incarnation: Incarnation,
}

impl Ballot {
    /// The ballot in which participants vote by themselves.
    pub fn first(leader: MemberId) -> Self {
        Self { round: 0, leader, incarnation: Incarnation::default() }
    }
}

/// The value of one participant's instance.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Vote<V> {
    Cast(V),
    /// A leader gave up waiting for the participant.
    Absent,
}

/// Votes by participant.
pub type Votes<V> = Vec<(MemberId, Vote<V>)>;

#[cfg(test)]
mod tests {
    use super::*;

    const VOTER: MemberId = MemberId(9);

    fn leader(round: u32) -> Leader<u8> {
        Leader::new(Ballot { round, ..Ballot::first(MemberId(0)) }, (0..3).map(MemberId).collect())
    }

    #[test]
    fn one_acceptor_heard_twice_chooses_nothing() {
        let mut leader = leader(0);
        let (ballot, votes) = (leader.ballot(), vec![(VOTER, Vote::Cast(1))]);
        leader.handle_accepted(MemberId(1), ballot, votes.clone());
        leader.handle_accepted(MemberId(1), ballot, votes.clone());
        leader.handle_accepted(MemberId(7), ballot, votes.clone());
        assert_eq!(leader.chosen(VOTER), None);
        leader.handle_accepted(MemberId(2), ballot, votes);
        assert_eq!(leader.chosen(VOTER), Some(&Vote::Cast(1)));
    }

    #[test]
    fn a_takeover_keeps_a_vote_that_may_have_been_chosen() {
        let mut acceptors = [Acceptor::default(), Acceptor::default()];
        acceptors[0].accept(Ballot::first(MemberId(2)), &[(VOTER, Vote::Cast(1))]).unwrap();
        let mut leader = leader(1);
        leader.handle_promise(MemberId(1), acceptors[1].promise(leader.ballot()).unwrap());
        assert_eq!(leader.proposal([VOTER]), None);
        leader.handle_promise(MemberId(0), acceptors[0].promise(leader.ballot()).unwrap());
        assert_eq!(leader.proposal([VOTER]), Some(vec![(VOTER, Vote::Cast(1))]));
    }

    #[test]
    fn a_late_vote_cannot_overturn_absence() {
        let mut acceptor = Acceptor::default();
        let mut leader = leader(1);
        leader.handle_promise(MemberId(0), acceptor.promise(leader.ballot()).unwrap());
        leader.handle_promise(MemberId(1), Vec::new());
        assert_eq!(leader.proposal([VOTER]), Some(vec![(VOTER, Vote::Absent)]));
        let late = acceptor.accept(Ballot::first(MemberId(2)), &[(VOTER, Vote::Cast(1))]);
        assert_eq!(late, Err(leader.ballot()));
    }
}
