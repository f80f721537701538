use serde::{Deserialize, Serialize};

use super::{Ballot, Vote};
use pulsetree_base::MemberId;

/// What one acceptor remembers of one transaction. One promise covers all its instances.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Acceptor<V> {
    promised: Option<Ballot>,
    accepted: Vec<Acceptance<V>>,
}

/// The last vote that an acceptor accepted in one participant's instance.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Acceptance<V> {
    pub participant: MemberId,
    pub ballot: Ballot,
    pub vote: Vote<V>,
}

impl<V> Default for Acceptor<V> {
    fn default() -> Self {
        Self { promised: None, accepted: Vec::new() }
    }
}

impl<V: Clone> Acceptor<V> {
    pub fn accepted(&self) -> &[Acceptance<V>] {
        &self.accepted
    }

    /// Promises to accept nothing below `ballot`, or names the promise that forbids it.
    pub fn promise(&mut self, ballot: Ballot) -> Result<Vec<Acceptance<V>>, Ballot> {
        self.accept(ballot, &[])?;
        Ok(self.accepted.clone())
    }

    /// Accepts `votes`, or names the promise that forbids it.
    pub fn accept(&mut self, ballot: Ballot, votes: &[(MemberId, Vote<V>)]) -> Result<(), Ballot> {
        if let Some(promised) = self.promised.filter(|&promised| promised > ballot) {
            return Err(promised);
        }
        self.promised = Some(ballot);
        for (participant, vote) in votes.iter().cloned() {
            self.accepted.retain(|old| old.participant != participant);
            self.accepted.push(Acceptance { participant, ballot, vote });
        }
        Ok(())
    }
}
