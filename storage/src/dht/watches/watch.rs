//! What a watcher asks for, and what it is told.

use std::sync::Arc;

use pulsetree_pulse::Revision;

use crate::model::Keys;
use crate::store::Event;
use crate::txn::{Invalid, Op, Txn};

/// What a watcher wants.
#[derive(Clone, Debug)]
pub struct Watch {
    pub(super) txn: Arc<Txn>,
    pub(super) keys: Keys,
    pub(super) from: Option<Revision>,
    pub(super) with_previous: bool,
}

impl Watch {
    pub fn keys(&self) -> &Keys {
        &self.keys
    }

    /// The events of `keys` at `from` and later; with `None`, after this member's last write.
    pub fn new(keys: Keys, from: Option<Revision>, with_previous: bool) -> Result<Self, Invalid> {
        let read = Op::Read { keys: keys.clone(), limit: 1, revision: None, with_values: false };
        Ok(Self { txn: Arc::new(Txn::of(vec![read])?), keys, from, with_previous })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Events(Batch),
    /// Events are missing, and the watcher has ended. This is the oldest revision to watch from.
    Compacted(Revision),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    /// The events, in order of revision and then of key.
    pub events: Arc<[Event]>,
    /// With these, the watcher has had all its events up to here.
    pub through: Revision,
    /// Whether it has had only some of the events of the revision after `through`, which is larger
    /// than a page. The batch that ends that revision may be empty.
    pub is_partial: bool,
}
