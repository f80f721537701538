//! What members say to each other about the order.

use std::sync::Arc;

use pulsetree_base::{Incarnation, MemberId, MemberSet};
use pulsetree_quorum::Configuration;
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
    /// An origin sends its actions to the root.
    Submit(Batch),
    /// A parent sends its log to a child.
    Append(Append),
    /// A parent sends this to a child that needs pulses which it has trimmed.
    Snapshot {
        epoch: Epoch,
        snapshot: Box<Snapshot>,
    },
    /// A child tells its parent that it has stored the feed `through` here, and its subtree has these marks.
    Ack {
        epoch: Epoch,
        through: Number,
        marks: Marks,
    },
    /// A child tells its parent that an append of this `feed` did not fit its log.
    Resume {
        feed: u64,
        after: Number,
    },
    /// A member tells a root that it has promised this later epoch.
    Outdated(Epoch),
    /// A candidate asks a voter to back it.
    Poll(Poll),
    Answer {
        poll: Poll,
        granted: bool,
        promised: Epoch,
    },
    /// The root of this epoch sends this to the successor that it has picked.
    TakeOver(Epoch),
    /// An origin asks the root for its last sealed pulse.
    Sync {
        incarnation: Incarnation,
        id: SyncId,
    },
    Synced {
        incarnation: Incarnation,
        id: SyncId,
        sealed: Position,
    },
    /// An origin asks a voter which epoch it has promised, and the root also how far its log has got.
    Probe {
        incarnation: Incarnation,
        id: SyncId,
    },
    /// It answers this probe and all the origin's earlier ones. Only an acting root gives `sealed`.
    Probed {
        incarnation: Incarnation,
        id: SyncId,
        promised: Epoch,
        /// The number of the last pulse in its log.
        last: Number,
        sealed: Option<Box<Sealed>>,
    },
    /// A voter tells a waiting member directly that its disk holds the log of this epoch's root up to here.
    Stored {
        epoch: Epoch,
        through: Number,
    },
}

impl Message {
    /// Whether it may be sent only with [`View::has_shortcuts`](crate::View::has_shortcuts), or in answer to one that is.
    pub fn is_shortcut(&self) -> bool {
        matches!(self, Self::Probe { .. } | Self::Probed { .. } | Self::Stored { .. })
    }
}

/// The end of a root's log, and the configuration that is in force there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Sealed {
    pub position: Position,
    pub configuration: Configuration,
    /// The later pulses of the log are all of the root's own epoch, and of that configuration.
    pub settled: Number,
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
