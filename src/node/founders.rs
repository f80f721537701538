//! Choosing the one founder among empty peers that all have the same settings.
//!
//! Each asks every bootstrap address who is there. A peer founds the cluster only if all of them
//! answer, enough peers are there, none has a cluster, each knows of it, and its own rank is the lowest.
//! The others go on asking to join. So two peers cannot both found: each would have had to hear from the
//! other. A peer that is wiped meanwhile gets a new rank, which is why a round is also void if a lower
//! rank has asked during it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_overlay::net::{Address, Found, Identity, Token, canvass};

use super::join;
use crate::text::counted;

const ROUND_INTERVAL: Duration = Duration::from_millis(300);
/// No request to join starts like this, so a peer that has a cluster refuses it as malformed. A
/// candidate follows it with its rank.
pub(super) const QUESTION: &[u8] = b"\xffwho is there?";
/// This is followed by the rank of the peer that says so. No answer of a member starts like it.
const EMPTY: &[u8] = b"\xffan empty peer";
const ASKERS_MAX: usize = 1024;

/// A byte that is 1 if the peer cannot be a founder, followed by its key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(Vec<u8>);

/// A peer while it has no cluster.
pub(super) struct Candidate<'a> {
    identity: &'a Identity,
    rank: Rank,
    /// How many peers are to found the cluster, if this one may.
    expected: Option<usize>,
    /// Whether a peer with a lower rank has asked during the present round.
    is_outranked: Cell<bool>,
    askers: RefCell<BTreeSet<Rank>>,
}

/// What one round of asking has found.
#[derive(Default)]
struct Round {
    others: BTreeSet<Rank>,
    /// Whether this peer is in the list, or else all the others have asked it.
    is_known: bool,
    has_cluster: bool,
    silent: Vec<String>,
}

impl<'a> Candidate<'a> {
    /// A peer that would not both vote and hold keys is not `fit` to found.
    pub fn new(identity: &'a Identity, expected: Option<usize>, is_fit: bool) -> Self {
        let rank = Rank([&[u8::from(!is_fit)], &identity.key()[..]].concat());
        Self {
            identity,
            rank,
            expected,
            is_outranked: Cell::new(false),
            askers: RefCell::default(),
        }
    }

    /// Answers a peer that has proved the token.
    pub fn answer(&self, request: &[u8]) -> Bytes {
        match (self.expected, request.strip_prefix(QUESTION)) {
            (Some(_), Some(rank @ [_, ..])) => {
                let (rank, mut askers) = (Rank(rank.to_vec()), self.askers.borrow_mut());
                self.is_outranked.set(self.is_outranked.get() || rank < self.rank);
                if askers.len() >= ASKERS_MAX {
                    askers.clear();
                }
                askers.insert(rank);
                [EMPTY, &self.rank.0].concat().into()
            }
            (Some(_), _) => join::later("that peer is waiting for the others to found the cluster"),
            (None, _) => join::later(
                "that peer has no cluster either, and is waiting to join one. Start the first peer without --bootstrap, or all of them with --expect and their number",
            ),
        }
    }

    /// Returns when this peer is to found the cluster. It must then answer nobody any more.
    pub async fn await_turn(&self, token: &Token, addresses: &[&Address]) {
        let Some(expected) = self.expected else { return std::future::pending().await };
        let mut told = None;
        loop {
            self.is_outranked.set(false);
            let round = self.ask(token, addresses).await;
            if round.chooses(&self.rank, expected) && !self.is_outranked.get() {
                return;
            }
            let news = (round.others.len() + 1, round.silent);
            if !round.has_cluster && told.as_ref() != Some(&news) {
                let silent = Some(news.1.join(", ")).filter(|it| !it.is_empty());
                let hint = if silent.is_none() && news.0 < expected {
                    "; --bootstrap must lead to all of them"
                } else {
                    ""
                };
                tracing::info!(
                    silent,
                    "waiting to found the cluster: {} of {expected} can be heard{hint}",
                    counted(news.0 as u64, "peer")
                );
                told = Some(news);
            }
            tokio::time::sleep(ROUND_INTERVAL).await;
        }
    }

    async fn ask(&self, token: &Token, addresses: &[&Address]) -> Round {
        let question = Bytes::from([QUESTION, &self.rank.0].concat());
        let asks = addresses
            .iter()
            .map(|address| canvass(self.identity, token, address, question.clone()));
        let mut round = Round::default();
        for (address, canvass) in addresses.iter().zip(futures::future::join_all(asks).await) {
            round.silent.extend((!canvass.is_complete).then(|| address.to_string()));
            for found in canvass.found {
                match found {
                    Found::Itself => round.is_known = true,
                    Found::Other(_, answer) => match answer.strip_prefix(EMPTY) {
                        Some(rank) => drop(round.others.insert(Rank(rank.to_vec()))),
                        None => round.has_cluster = true,
                    },
                }
            }
        }
        round.is_known |= round.others.is_subset(&self.askers.borrow());
        round
    }
}

impl Round {
    fn chooses(&self, own: &Rank, expected: usize) -> bool {
        let is_complete =
            self.silent.is_empty() && self.others.len() + 1 >= expected && self.is_known;
        is_complete && !self.has_cluster && self.others.first().is_none_or(|lowest| own < lowest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_lowest_of_all_the_listed_peers_founds() {
        let round = |others: &str| Round {
            others: others.bytes().map(|it| Rank(vec![it])).collect(),
            is_known: true,
            ..Round::default()
        };
        let chooses = |round: Round| round.chooses(&Rank(b"b".into()), 3);
        assert!(chooses(round("cd")) && chooses(round("cde")));
        assert!(!chooses(round("ad")) && !chooses(round("c")));
        assert!(
            !chooses(Round { is_known: false, ..round("cd") }),
            "another such peer could found too"
        );
        assert!(!chooses(Round { has_cluster: true, ..round("cd") }));
        assert!(!chooses(Round { silent: vec!["e".into()], ..round("cd") }));
    }
}
