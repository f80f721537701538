//! This member as an acceptor of Paxos Commit.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, WriteId};
use pulsetree_quorum::commit::{Acceptor, Vote};

use super::message::Step;
use super::{Dht, Message};
use crate::txn::{Facts, Outcome};

pub type AcceptorRecords = crate::disk::AcceptorRecords<Facts>;
pub type AcceptorWrite = crate::disk::AcceptorWrite<Facts>;

#[derive(Default)]
pub(super) struct Acceptors {
    acceptors: AcceptorRecords,
    /// Outcomes above the floor. One replaces the record in memory, as no ballot is needed after it.
    pub decided: BTreeMap<Revision, Outcome>,
    unwritten: BTreeSet<Revision>,
    /// Whether the disk has records that the floor has passed.
    must_collect: bool,
    highest_written: Revision,
    issued: WriteId,
    confirmed: WriteId,
    /// Answers, each waiting for the write that backs it.
    held: VecDeque<(WriteId, MemberId, Message)>,
}

impl Acceptors {
    pub fn new(acceptors: AcceptorRecords) -> Self {
        let highest_written = acceptors.records.keys().next_back().copied().unwrap_or_default();
        Self { acceptors, highest_written, ..Self::default() }
    }

    pub fn raise_floor(&mut self, floor: Revision) {
        if floor > self.acceptors.floor {
            self.must_collect |= self.highest_written > self.acceptors.floor;
            self.acceptors.floor = floor;
            self.acceptors.records = self.acceptors.records.split_off(&floor.next());
            self.decided = self.decided.split_off(&floor.next());
        }
    }

    pub fn note_decided(&mut self, revision: Revision, outcome: Outcome) {
        if revision > self.acceptors.floor {
            self.decided.insert(revision, outcome);
            if !self.unwritten.contains(&revision) {
                self.acceptors.records.remove(&revision);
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
            .filter_map(|at| Some((at, self.acceptors.records.get(&at)?.clone())));
        Some(AcceptorWrite {
            id: self.issued,
            records: records.collect(),
            floor: self.acceptors.floor,
        })
    }
}

impl Dht {
    /// Takes a step that is addressed to an acceptor. It need not have delivered the transaction.
    pub(super) fn act_as_acceptor(&mut self, from: MemberId, revision: Revision, step: Step) {
        let acceptors = &mut self.acceptors;
        if revision <= acceptors.acceptors.floor {
            return self.send(from, Message::Commit(revision, Step::Forgotten));
        }
        if let Some(outcome) = acceptors.decided.get(&revision).cloned() {
            return self.send(from, Message::Commit(revision, Step::Decided(outcome)));
        }
        if step == Step::Inquire {
            let accepted =
                acceptors.acceptors.records.get(&revision).map_or(&[][..], Acceptor::accepted);
            let cast = accepted.iter().filter(|acceptance| acceptance.vote != Vote::Absent);
            let voters = cast.map(|acceptance| acceptance.participant).collect();
            return self.send(from, Message::Commit(revision, Step::Undecided(voters)));
        }
        let acceptor = acceptors.acceptors.records.entry(revision).or_default();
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
                acceptors.unwritten.insert(revision);
                acceptors.held.push_back((
                    acceptors.issued.next(),
                    ballot.leader,
                    Message::Commit(revision, answer),
                ));
            }
            Err(promised) => self.send(from, Message::Commit(revision, Step::Rejected(promised))),
        }
    }

    /// All journal writes up to `id` are durable.
    pub fn handle_acceptors_stored(&mut self, id: WriteId) {
        self.acceptors.confirmed = self.acceptors.confirmed.max(id);
        while self
            .acceptors
            .held
            .front()
            .is_some_and(|(write, ..)| *write <= self.acceptors.confirmed)
        {
            let (_, to, message) = self.acceptors.held.pop_front().expect("just seen");
            self.send(to, message);
        }
    }
}
