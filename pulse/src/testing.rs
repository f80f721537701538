//! The setting for the tests of the roles: a cluster of the three equal voters A, B and C.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId, MemberSet, Time};
use pulsetree_quorum::{Configuration, Weight};

use crate::context::{Context, Outbox, Output, View};
use crate::log::{Archive, ArchiveError, Log, Saved};
use crate::message::{Mark, Message, Round};
use crate::pulse::{
    Batch, Epoch, Number, Position, Promise, Pulse, Revision, Snapshot, Summary, Ticket,
};

pub const A: MemberId = MemberId(0);
pub const B: MemberId = MemberId(1);
pub const C: MemberId = MemberId(2);

struct NoArchive;

impl Archive for NoArchive {
    fn pulse(&self, number: Number) -> Result<Arc<Pulse>, ArchiveError> {
        Err(ArchiveError { number, cause: "these logs fit in memory".into() })
    }
}

pub fn founding() -> Summary {
    let voters = [A, B, C].map(|member| (member, Weight(1))).into_iter().collect();
    Summary::founding(Configuration::Stable(voters), Revision(0))
}

/// A member that reaches all, and has stored one pulse of each of these epochs. None is decided.
pub fn member(me: MemberId, epochs: &[u64]) -> (Context, Log, Outbox) {
    let view = View { reachable: set(&[A, B, C]), candidates: vec![A, B, C], ..View::default() };
    let promise = Promise { epoch: Epoch(*epochs.last().unwrap_or(&0)), candidate: None };
    let base = Snapshot { summary: founding(), state: Bytes::new() };
    let mut log = Log::new(Saved::new(base, promise, Number(0)), &founding(), Box::new(NoArchive));
    for (number, &epoch) in (1..).zip(epochs) {
        log.append(pulse(epoch, number));
    }
    flush(&mut log);
    (Context { me, incarnation: Incarnation(1), now: Time::ZERO, view }, log, Outbox::default())
}

pub fn flush(log: &mut Log) {
    if let Some(write) = log.take_write(Time::ZERO) {
        log.confirm(write.id);
    }
}

pub fn position(epoch: u64, number: u64) -> Position {
    Position { epoch: Epoch(epoch), number: Number(number) }
}

/// A pulse without actions.
pub fn pulse(epoch: u64, number: u64) -> Arc<Pulse> {
    let position = position(epoch, number);
    Arc::new(Pulse { position, revision: Revision(0), configuration: None, batches: Vec::new() })
}

pub fn batch(origin: MemberId, first: u64, actions: &[&'static str]) -> Batch {
    let actions = actions.iter().map(|&action| action.into()).collect();
    Batch { origin, incarnation: Incarnation(1), first: Ticket(first), actions }
}

pub fn set(members: &[MemberId]) -> MemberSet {
    members.iter().copied().collect()
}

pub fn mark(stored: u64, round: u64) -> Mark {
    Mark { stored: Number(stored), round: Round(round) }
}

impl Context {
    pub fn wait(&mut self, milliseconds: u64) {
        self.now = self.now + Duration::from_millis(milliseconds);
    }
}

impl Outbox {
    /// Takes all the outputs, and returns the messages among them.
    pub fn sent(&mut self) -> Vec<(MemberId, Message)> {
        let sent = self.outputs.drain(..).filter_map(|output| match output {
            Output::Send { to, message } => Some((to, message)),
            Output::Synced(_) => None,
        });
        sent.collect()
    }
}
