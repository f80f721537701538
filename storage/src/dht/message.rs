//! What members say to each other about transactions and slots.

use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberSet};
use pulsetree_pulse::Revision;
use pulsetree_quorum::commit::{Acceptance, Ballot, Votes};
use serde::{Deserialize, Serialize};

use super::ids::TaskId;
use crate::model::{Cursor, Level, SlotSet, Version};
use crate::store::{Changes, Digests, Split, Stretch};
use crate::txn::{Facts, Op, OpResult, Outcome, Path, ReadPoint, Txn};

/// How often a member sends [`Message::Working`].
pub(super) const REPORT_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Paxos Commit for the transaction at this revision.
    Commit(Revision, Step),
    Query(Tag, Box<Query>),
    Answer(Tag, Result<Box<Share>, Unanswered>),
    Fetch(Tag, Box<Fetch>),
    /// `None` if the member asked cannot serve the fetch.
    Chunk(Tag, Option<Chunk>),
    /// A member tells the root that one of its open transactions reads at this revision.
    Hold(Revision),
    /// The versions that the fetch or the comparison asks for have been compacted.
    Compacted(Tag),
    /// The sender is getting on with long work, which these queries and these votes wait for.
    Working {
        queries: Vec<Tag>,
        votes: Vec<Revision>,
    },
    /// A query whose results may take only so many bytes.
    QueryWithin(Tag, Box<Query>, u32),
    /// They take this many.
    Oversize(Tag, u32),
    /// Asks for the digests of a stretch, or of as much of its start as one read covers.
    Compare(Tag, Box<Stretch>, Split),
    /// `None` if the member asked does not have the stretch whole.
    Compared(Tag, Option<Box<Digests>>),
}

impl Message {
    /// The level that the cluster must have before this is sent.
    pub fn level(&self) -> Level {
        match self {
            Self::Query(_, query) => query.txn.level(),
            Self::Commit(..)
            | Self::Answer(..)
            | Self::Fetch(..)
            | Self::Chunk(..)
            | Self::Hold(_) => Level::FIRST,
            Self::Compacted(_)
            | Self::Working { .. }
            | Self::QueryWithin(..)
            | Self::Oversize(..)
            | Self::Compare(..)
            | Self::Compared(..) => Level::SECOND,
        }
    }
}

/// Matches an answer with its question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub incarnation: Incarnation,
    pub task: TaskId,
    pub attempt: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Prepare(Ballot),
    Promise(Ballot, Vec<Acceptance<Facts>>),
    Accept(Ballot, Votes<Facts>),
    Accepted(Ballot, Votes<Facts>),
    /// The acceptor has promised this higher ballot.
    Rejected(Ballot),
    /// The transaction is below the acceptor's floor. That is not the same as having no votes.
    Forgotten,
    /// Asks for the decision, if there is one.
    Inquire,
    /// The acceptor knows no decision, but has accepted these participants' votes. This is only a
    /// hint.
    Undecided(MemberSet),
    /// The outcome. It is never an abort for absence, which only the log announces.
    Decided(Outcome),
}

/// Asks a replica to evaluate a transaction on some of its slots, without changing anything.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub txn: Arc<Txn>,
    pub point: ReadPoint,
    pub slots: SlotSet,
    pub want: Want,
    pub wait: Wait,
}

impl Query {
    /// The writes up to here must be finished first.
    pub(super) fn through(&self) -> Revision {
        if self.wait == Wait::Itself { self.point.after.next() } else { self.point.after }
    }

    /// The oldest revision that it reads at.
    pub(super) fn oldest(&self) -> Revision {
        let Self { txn, point, want, .. } = self;
        let past = txn.ops().filter_map(Op::revision);
        // Reads below the horizon fail the transaction, so their results are never used.
        past.filter(|revision| *want != Want::Facts && *revision >= point.horizon)
            .chain(if let Want::Events { from, .. } = want {
                Some(from.revision.previous())
            } else {
                None
            })
            // What an interactive transaction is judged by reaches back to the horizon.
            .chain(txn.read_set().map(|_| point.horizon))
            .fold(point.after, Ord::min)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Want {
    Facts,
    /// Facts, and the results of this path or else of the likeliest one.
    Results(Option<Path>),
    /// About this many bytes of the events from here to the query's revision, for the keys that it reads.
    Events {
        from: Cursor,
        with_previous: bool,
        bytes: u32,
        /// Whether to scan far, and to send the first event however large it is.
        is_long: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    /// Wait for nothing; say how far back an answer could be given.
    None,
    /// Wait for earlier writes to the same keys.
    Earlier,
    /// Wait for those, and also until the transaction itself has been applied.
    Itself,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub facts: Facts,
    pub path: Path,
    /// The results of that path, or `None` if they were not wanted or are too large.
    pub results: Option<Vec<OpResult>>,
    pub changes: Changes,
    /// How far the replica had delivered.
    pub delivered: Revision,
}

impl Share {
    pub(super) fn result_bytes(&self) -> usize {
        self.results.as_deref().map_or(0, OpResult::bytes_of)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unanswered {
    /// Ask another replica.
    Elsewhere,
    /// It could answer at once for this earlier revision.
    Behind(Revision),
    Compacted,
}

/// Asks for the next versions of some slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    pub slots: SlotSet,
    pub from: Cursor,
    /// Up to here, only the versions that are live here are wanted.
    pub collectable: Revision,
    /// About how much is wanted.
    pub bytes: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub versions: Vec<Version>,
    pub next: Cursor,
    /// Whether the source has nothing more yet.
    pub drained: bool,
}
