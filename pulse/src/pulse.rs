//! What the log is made of.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId};
use pulsetree_quorum::Configuration;
use serde::{Deserialize, Serialize};

/// Declares a number that only counts up.
macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u64);

        impl $name {
            #[must_use]
            pub fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }

            #[must_use]
            pub fn previous(self) -> Self {
                Self(self.0.saturating_sub(1))
            }
        }
    };
}
pub(crate) use counter;

counter! {
    /// The number of an election. Each epoch has at most one root.
    Epoch
}

counter! {
    /// A pulse's place in the log, from 1.
    Number
}

counter! {
    /// An action's place in the order, from 1.
    Revision
}

counter! {
    /// An action's place among the actions that its origin has proposed since it started.
    Ticket
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one pulse. Two logs that hold the same position are equal up to it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position {
    pub epoch: Epoch,
    pub number: Number,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pulse {
    pub position: Position,
    /// The revision of the last action in or before this pulse.
    pub revision: Revision,
    pub configuration: Option<Configuration>,
    pub batches: Vec<Batch>,
}

impl Pulse {
    /// Each action with its revision, its batch and its ticket.
    pub fn actions(&self) -> impl Iterator<Item = (Revision, &Batch, Ticket, &Bytes)> {
        let first = self.revision.0.saturating_sub(self.action_count()) + 1;
        let actions = self.batches.iter().flat_map(|batch| {
            (0..).zip(&batch.actions).map(move |(offset, action)| {
                (batch, Ticket(batch.first.0.saturating_add(offset)), action)
            })
        });
        (first..).zip(actions).map(|(revision, (b, t, a))| (Revision(revision), b, t, a))
    }

    pub(crate) fn action_count(&self) -> u64 {
        self.batches.iter().map(|batch| batch.actions.len() as u64).sum()
    }

    /// About what it takes in memory or on disk.
    pub fn bytes(&self) -> usize {
        64 + self.batches.iter().map(Batch::bytes).sum::<usize>()
    }
}

/// Consecutive actions of one origin.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    pub origin: MemberId,
    pub incarnation: Incarnation,
    pub first: Ticket,
    pub actions: Vec<Bytes>,
}

impl Batch {
    /// The ticket after this batch's last.
    pub(crate) fn end(&self) -> Ticket {
        Ticket(self.first.0.saturating_add(self.actions.len() as u64))
    }

    pub(crate) fn bytes(&self) -> usize {
        32 + self.actions.iter().map(|action| 8 + action.len()).sum::<usize>()
    }
}

/// The highest epoch that a member has heard of, and whom it backed in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Promise {
    pub epoch: Epoch,
    pub candidate: Option<MemberId>,
}

/// All that the order needs to know of a prefix of the log.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Summary {
    pub position: Position,
    pub revision: Revision,
    pub configuration: Configuration,
    /// The next ticket due from each origin.
    pub(crate) origins: BTreeMap<MemberId, (Incarnation, Ticket)>,
}

impl Summary {
    /// The start of a new log, whose first action follows `revision`.
    pub fn founding(configuration: Configuration, revision: Revision) -> Self {
        Self { position: Position::default(), revision, configuration, origins: BTreeMap::new() }
    }

    pub(crate) fn extend(&mut self, pulse: &Pulse) {
        self.position = pulse.position;
        self.revision = pulse.revision;
        if let Some(configuration) = &pulse.configuration {
            self.configuration = configuration.clone();
        }
        for batch in &pulse.batches {
            self.origins.insert(batch.origin, (batch.incarnation, batch.end()));
        }
    }
}

/// Stands in for a decided prefix of the log.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Snapshot {
    pub summary: Summary,
    /// What the layer above made of that prefix.
    pub state: Bytes,
}
