//! This member as an acceptor of Paxos Commit.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, WriteId};
use pulsetree_quorum::commit::{Acceptor, Vote};

use super::context::Context;
use super::message::{Message, Step};
use super::outbox::Outbox;
use crate::txn::{Facts, Outcome};

pub type AcceptorRecords = crate::disk::AcceptorRecords<Facts>;
pub type AcceptorWrite = crate::disk::AcceptorWrite<Facts>;

/// Invariants:
/// - A promise or an acceptance is told to nobody before the record that backs it is on disk.
/// - Nothing is promised or accepted at or below the floor, where records may have been removed.
#[derive(Default)]
pub(super) struct Acceptors {
    stored: AcceptorRecords,
    /// Outcomes above the floor. One replaces the record in memory, as no ballot is needed after it.
    decided: BTreeMap<Revision, Outcome>,
    unwritten: BTreeSet<Revision>,
    /// Whether the disk has records that the floor has passed.
    must_collect: bool,
    highest_written: Revision,
    issued: WriteId,

    /// Answers, each waiting for the write that backs it.
    held: VecDeque<(WriteId, MemberId, Message)>,
}

impl Acceptors {
    pub fn new(stored: AcceptorRecords) -> Self {
        let highest_written = stored.records.keys().next_back().copied().unwrap_or_default();
        Self { stored, highest_written, ..Self::default() }
    }

    pub fn raise_floor(&mut self, floor: Revision) {
        if floor > self.stored.floor {
            self.must_collect |= self.highest_written > self.stored.floor;
            self.stored.floor = floor;
            self.stored.records = self.stored.records.split_off(&floor.next());
            self.decided = self.decided.split_off(&floor.next());
        }
    }

    pub fn note_decided(&mut self, revision: Revision, outcome: Outcome) {
        if revision > self.stored.floor {
            self.decided.insert(revision, outcome);
            if !self.unwritten.contains(&revision) {
                self.stored.records.remove(&revision);
            }
        }
    }

    pub fn take_write(&mut self) -> Option<AcceptorWrite> {
        if self.unwritten.is_empty() && !std::mem::take(&mut self.must_collect) {
            return None;
        }
        self.issued = self.issued.next();
        let revisions = std::mem::take(&mut self.unwritten);
        self.highest_written =
            self.highest_written.max(revisions.last().copied().unwrap_or_default());
        let records = revisions
            .into_iter()
            .filter_map(|at| Some((at, self.stored.records.get(&at)?.clone())));
        Some(AcceptorWrite {
            id: self.issued,
            records: records.collect(),
            floor: self.stored.floor,
        })
    }

    pub fn decision(&self, revision: Revision) -> Option<&Outcome> {
        self.decided.get(&revision)
    }

    /// Takes a step that is addressed to an acceptor. This member need not have delivered the transaction.
    pub fn handle_step(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        from: MemberId,
        revision: Revision,
        step: Step,
    ) {
        let mut reply = |step| out.send(cx, from, Message::Commit(revision, step));
        if revision <= self.stored.floor {
            return reply(Step::Forgotten);
        } else if let Some(outcome) = self.decision(revision) {
            return reply(Step::Decided(outcome.clone()));
        } else if step == Step::Inquire {
            let accepted = self.stored.records.get(&revision).map_or(&[][..], Acceptor::accepted);
            let cast = accepted.iter().filter(|acceptance| acceptance.vote != Vote::Absent);
            return reply(Step::Undecided(cast.map(|acceptance| acceptance.participant).collect()));
        }
        let acceptor = self.stored.records.entry(revision).or_default();
        let answer = match step {
            Step::Prepare(ballot) => {
                acceptor.promise(ballot).map(|accepted| (ballot, Step::Promise(ballot, accepted)))
            }
            Step::Accept(ballot, votes) => {
                acceptor.accept(ballot, &votes).map(|()| (ballot, Step::Accepted(ballot, votes)))
            }
            _ => unreachable!("not a step for an acceptor"),
        };
        match answer {
            Ok((ballot, answer)) => {
                self.unwritten.insert(revision);
                let message = Message::Commit(revision, answer);
                self.held.push_back((self.issued.next(), ballot.leader, message));
            }
            Err(promised) => reply(Step::Rejected(promised)),
        }
    }

    /// All the writes up to `id` are durable.
    pub fn handle_stored(&mut self, cx: &Context, out: &mut Outbox, id: WriteId) {
        assert!(id <= self.issued, "only a write that was taken can be stored");
        let backed = self.held.partition_point(|(write, ..)| *write <= id);
        for (_, to, message) in self.held.drain(..backed) {
            out.send(cx, to, message);
        }
    }
}

#[cfg(test)]
mod tests {
    use pulsetree_quorum::commit::Ballot;

    use super::*;

    use crate::dht::testing::*;

    #[test]
    fn a_vote_is_confirmed_to_the_leader_only_after_its_flush() {
        let ((cx, mut out, _), mut acceptors) = (member(C), Acceptors::default());
        let (ballot, votes) = (Ballot::first(A), vec![(B, Vote::Cast(Facts::default()))]);
        acceptors.handle_step(&cx, &mut out, B, START, Step::Accept(ballot, votes.clone()));
        let write = acceptors.take_write().unwrap();
        assert_eq!((write.records.len(), out.sent()), (1, Vec::new()));
        acceptors.handle_stored(&cx, &mut out, write.id);
        assert_eq!(out.sent(), [(A, Message::Commit(START, Step::Accepted(ballot, votes)))]);
    }

    #[test]
    fn a_vote_that_comes_after_a_takeover_is_rejected() {
        let ((cx, mut out, _), mut acceptors) = (member(C), Acceptors::default());
        let later = Ballot { round: 1, leader: B, incarnation: cx.incarnation };
        acceptors.handle_step(&cx, &mut out, B, START, Step::Prepare(later));
        acceptors.handle_step(&cx, &mut out, A, START, Step::Accept(Ballot::first(A), Vec::new()));
        assert_eq!(out.sent(), [(A, Message::Commit(START, Step::Rejected(later)))]);
    }

    #[test]
    fn below_the_floor_it_says_that_it_has_forgotten_and_promises_nothing() {
        let ((cx, mut out, _), mut acceptors) = (member(C), Acceptors::default());
        acceptors.raise_floor(START);
        acceptors.handle_step(&cx, &mut out, A, START, Step::Prepare(Ballot::first(A)));
        assert_eq!(out.sent(), [(A, Message::Commit(START, Step::Forgotten))]);
        assert!(acceptors.take_write().is_none());
    }
}
