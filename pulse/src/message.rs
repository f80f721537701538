//! What members say to each other about the order.

use std::sync::Arc;

use pulsetree_base::{Incarnation, MemberId, MemberSet};
use serde::{Deserialize, Serialize};

use crate::pulse::{Batch, Epoch, Number, Position, Pulse, Snapshot, counter};

counter! {
    /// Names a call of [`Synchronizer::sync`](crate::Synchronizer::sync).
    SyncId
}

counter! {
    /// One wave down the tree and back, by which a root learns that it is still followed.
    Round
}

/// How far one member has followed the root of an epoch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Mark {
    /// Its disk holds the root's log up to here.
    pub stored: Number,
    pub round: Round,
}

/// Members, grouped by their marks.
pub(crate) type Marks = Vec<(Mark, MemberSet)>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Message {
    /// Origin to root.
    Submit(Batch),
    /// Parent to child.
    Append(Append),
    /// Parent to a child that needs pulses it has trimmed.
    Snapshot {
        epoch: Epoch,
        snapshot: Box<Snapshot>,
    },
    /// Child to parent: it has stored the feed `through` here, and its subtree has these marks.
    Ack {
        epoch: Epoch,
        through: Number,
        marks: Marks,
    },
    /// Child to parent: an append of this `feed` did not fit its log.
    Resume {
        feed: u64,
        after: Number,
    },
    /// To a root, from a member that has promised this later epoch.
    Outdated(Epoch),
    /// Candidate to voters.
    Poll(Poll),
    Answer {
        poll: Poll,
        granted: bool,
        promised: Epoch,
    },
    /// From the root of this epoch to the successor it picked.
    TakeOver(Epoch),
    /// To the root: what is your last sealed pulse?
    Sync {
        incarnation: Incarnation,
        id: SyncId,
    },
    Synced {
        incarnation: Incarnation,
        id: SyncId,
        sealed: Position,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Append {
    /// The sender's promised epoch.
    pub epoch: Epoch,
    /// Whose log this is. Without a root, all the pulses are decided.
    pub root: Option<MemberId>,
    /// Changes whenever the parent rewinds, so that it rewinds once for each gap.
    pub feed: u64,
    pub previous: Position,
    pub pulses: Vec<Arc<Pulse>>,
    pub decided: Number,
    pub round: Round,
    /// Who is known to have stored undecided pulses.
    pub stored_by: Marks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Poll {
    pub epoch: Epoch,
    /// The end of the candidate's log.
    pub last: Position,
    /// Whether it asks for a promise, or only whether one would be given.
    pub binding: bool,
}

/// A message that no correct member sends. It changed nothing that matters.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub(crate) &'static str);
