//! Confirming the root from the origin, in one round trip.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pulsetree_base::{MemberId, MemberSet};

use crate::context::Context;
use crate::log::Log;
use crate::message::{Sealed, SyncId};
use crate::pulse::{Epoch, Number, Position};

/// If a majority takes more members than this, a round through the tree is cheaper.
const TARGETS_MAX: usize = 8;

/// An origin remembers its own answers to so many probes.
const OWN_MAX: usize = 1024;

/// What a member has said about a sync. It was said after that sync and all earlier ones had been asked for,
/// and so counts for them all.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Answer {
    pub id: SyncId,
    pub promised: Epoch,
    /// The number of the last pulse in its log.
    pub last: Number,
}

/// The latest answers to an origin's probes.
///
/// A pulse that was decided before a sync was asked for is in some log of every majority. So the sync need not
/// wait for the pulses that none of a majority had when it answered, although the root has sealed them.
///
/// Invariant: a sync is confirmed only if, since it was asked for, an acting root has named the end of its
/// log, and a majority of that log's configuration has had no later epoch than that root's.
#[derive(Default)]
pub(crate) struct Probes {
    answers: BTreeMap<MemberId, Answer>,
    /// This member's own answers, the oldest first. Its latest is a round trip ahead of the others'.
    own: VecDeque<Answer>,
    root: Option<(SyncId, Sealed)>,
}

impl Probes {
    /// Whom to ask: the root, the nearest voters that complete a majority, and one more.
    /// With that one, a majority need not include the root, whose log is ahead of the others'.
    pub fn targets(cx: &Context, log: &Log, root: MemberId) -> Option<Vec<MemberId>> {
        if !cx.view.has_shortcuts || root == cx.me {
            return None;
        }
        let (configuration, mut targets) = (log.configuration(), vec![root]);
        let mut counted: MemberSet = [cx.me, root].into_iter().collect();
        let mut voters = cx
            .view
            .nearest
            .iter()
            .copied()
            .filter(|&it| it != cx.me && it != root && configuration.is_voter(it));
        while !configuration.is_majority(&counted) {
            let voter = voters.next().filter(|_| targets.len() < TARGETS_MAX)?;
            counted.insert(voter);
            targets.push(voter);
        }
        targets.extend(voters.next().filter(|_| targets.len() > 1));
        Some(targets)
    }

    pub fn note_own(&mut self, answer: Answer) {
        self.own.drain(..self.own.len().saturating_sub(OWN_MAX));
        self.own.push_back(answer);
    }

    pub fn note_answer(&mut self, from: MemberId, answer: Answer, sealed: Option<Sealed>) {
        let (id, known) = (answer.id, self.answers.entry(from).or_default());
        *known = answer.max(*known);
        let is_newer = |sealed: &Sealed| {
            self.root.as_ref().is_none_or(|(at, known)| {
                (known.position.epoch, *at) <= (sealed.position.epoch, id)
            })
        };
        if let Some(sealed) = sealed.filter(is_newer) {
            self.root = Some((id, sealed));
        }
    }

    /// The syncs after `done` that are confirmed, each with a pulse that it need not wait beyond. That holds
    /// for earlier syncs too.
    pub fn confirmed(&self, me: MemberId, done: SyncId) -> Vec<(SyncId, Position)> {
        let Some((asked, Sealed { position, configuration, settled })) = &self.root else {
            return Vec::new();
        };
        let ids: BTreeSet<_> =
            self.answers.values().map(|it| it.id.min(*asked)).filter(|&id| id > done).collect();
        let needed = |id: SyncId| {
            let own = self.own.get(self.own.partition_point(|it| it.id < id));
            let last = |member| {
                let answer = if member == me { own } else { self.answers.get(&member) };
                answer
                    .filter(|it| it.id >= id && it.promised <= position.epoch)
                    .map(|it| Reverse(it.last))
            };
            let Reverse(number) = configuration.reached(last)?;
            Some((id, Position { number: number.max(*settled).min(position.number), ..*position }))
        };
        ids.into_iter().filter_map(needed).collect()
    }
}

#[cfg(test)]
mod tests {
    use pulsetree_quorum::{Configuration, Voters, Weight};

    use super::*;
    use crate::testing::*;

    fn sealed(configuration: Configuration) -> Option<Sealed> {
        Some(Sealed { position: position(1, 5), configuration, settled: Number(2) })
    }

    fn answer(id: u64, promised: u64, last: u64) -> Answer {
        Answer { id: SyncId(id), promised: Epoch(promised), last: Number(last) }
    }

    /// The syncs that B finds confirmed, with the numbers of their pulses.
    fn confirmed(probes: &Probes) -> Vec<(u64, u64)> {
        probes.confirmed(B, SyncId(0)).into_iter().map(|(id, it)| (id.0, it.number.0)).collect()
    }

    #[test]
    fn a_sync_needs_the_root_and_a_majority_that_answered_after_it_was_asked() {
        let mut probes = Probes::default();
        probes.note_own(answer(1, 1, 5));
        probes.note_answer(C, answer(3, 2, 5), None);
        assert_eq!(confirmed(&probes), []);
        probes.note_answer(A, answer(2, 1, 5), sealed(founding().configuration));
        assert_eq!(confirmed(&probes), []);
        probes.note_own(answer(3, 1, 5));
        probes.note_answer(A, answer(3, 1, 5), None);
        assert_eq!(confirmed(&probes), [(2, 5)], "it had abdicated by the third");
    }

    #[test]
    fn a_sync_waits_for_the_longest_log_of_a_majority_and_for_what_the_root_has_settled() {
        for (own, other, needed) in [(3, 4, 4), (4, 0, 4), (0, 1, 2), (9, 9, 5)] {
            let mut probes = Probes::default();
            probes.note_own(answer(1, 1, own));
            probes.note_own(answer(2, 1, 9));
            probes.note_answer(A, answer(1, 1, 5), sealed(founding().configuration));
            probes.note_answer(C, answer(1, 1, other), None);
            assert_eq!(confirmed(&probes), [(1, needed)]);
        }
    }

    #[test]
    fn the_majority_is_that_of_the_roots_configuration() {
        let voters =
            |members: &[MemberId]| members.iter().map(|&it| (it, Weight(1))).collect::<Voters>();
        let mut probes = Probes::default();
        probes.note_answer(
            A,
            answer(1, 1, 5),
            sealed(Configuration::Joint { old: voters(&[A, B, C]), new: voters(&[C]) }),
        );
        probes.note_own(answer(1, 1, 5));
        assert_eq!(confirmed(&probes), []);
        probes.note_answer(C, answer(1, 0, 0), None);
        assert_eq!(confirmed(&probes), [(1, 5)]);
    }
}
