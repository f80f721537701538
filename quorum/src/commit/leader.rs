use std::collections::BTreeMap;

use super::{Acceptance, Ballot, Vote, Votes};
use pulsetree_base::{MemberId, MemberSet};

/// Runs one ballot, and learns the votes chosen in it or in any other.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Leader<V> {
    ballot: Ballot,
    acceptors: MemberSet,
    promisers: MemberSet,
    /// What this ballot must propose, by participant. Fixed once a majority has promised.
    bound: BTreeMap<MemberId, (Ballot, Vote<V>)>,
    tallies: BTreeMap<(MemberId, Ballot), MemberSet>,
    chosen: BTreeMap<MemberId, Vote<V>>,
}

impl<V: Clone> Leader<V> {
    pub fn new(ballot: Ballot, acceptors: MemberSet) -> Self {
        Self {
            ballot,
            acceptors,
            promisers: MemberSet::new(),
            bound: BTreeMap::new(),
            tallies: BTreeMap::new(),
            chosen: BTreeMap::new(),
        }
    }

    pub fn ballot(&self) -> Ballot {
        self.ballot
    }

    /// The vote known to be chosen for `participant`.
    pub fn chosen(&self, participant: MemberId) -> Option<&Vote<V>> {
        self.chosen.get(&participant)
    }

    /// Takes an acceptor's promise for this ballot.
    pub fn handle_promise(&mut self, from: MemberId, accepted: Vec<Acceptance<V>>) {
        if !self.acceptors.contains(from) || self.is_prepared() {
            return;
        }
        self.promisers.insert(from);
        for Acceptance { participant, ballot, vote } in accepted {
            if self.bound.get(&participant).is_none_or(|(highest, _)| *highest < ballot) {
                self.bound.insert(participant, (ballot, vote));
            }
        }
    }

    /// The votes to propose, once a majority has promised: those already accepted, and absence for
    /// the other `suspects`.
    pub fn proposal(&self, suspects: impl IntoIterator<Item = MemberId>) -> Option<Votes<V>> {
        let kept = self.bound.iter().map(|(&participant, (_, vote))| (participant, vote.clone()));
        let absent = suspects.into_iter().filter(|suspect| !self.bound.contains_key(suspect));
        self.is_prepared()
            .then(|| kept.chain(absent.map(|suspect| (suspect, Vote::Absent))).collect())
    }

    /// Takes an acceptor's word that it stored `votes` in `ballot`.
    pub fn handle_accepted(&mut self, from: MemberId, ballot: Ballot, votes: Votes<V>) {
        if !self.acceptors.contains(from) {
            return;
        }
        for (participant, vote) in votes {
            let tally = self.tallies.entry((participant, ballot)).or_default();
            tally.insert(from);
            if tally.len() * 2 > self.acceptors.len() {
                self.chosen.insert(participant, vote);
            }
        }
    }

    fn is_prepared(&self) -> bool {
        self.promisers.len() * 2 > self.acceptors.len()
    }
}
