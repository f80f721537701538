use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::Update;
use crate::model::{Key, Keys, LeaseId};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Op {
    /// At most `limit` records, as of `revision` if one is given.
    Read {
        keys: Keys,
        limit: u32,
        revision: Option<Revision>,
        with_values: bool,
    },
    /// Takes the key out of any lease.
    Put {
        key: Key,
        value: Bytes,
    },
    Delete(Keys),
    /// The key keeps its lease.
    Update {
        key: Key,
        update: Update,
    },
    /// Runs the later clause with this index.
    Nested(u16),
    /// A put that may name a lease. `None` keeps what the key has, and fails if there is no key.
    Set {
        key: Key,
        value: Option<Bytes>,
        lease: Option<LeaseId>,
    },
    /// Reads a page of those of the keys that had the lease before the transaction, without values.
    Leased(Keys, LeaseId),
    /// Deletes those of the keys that have the lease. Only the end of a lease brings it, and never
    /// with operations of other kinds.
    Release(Keys, LeaseId),
    /// A read that also counts all of its keys. Each replica sends only about its share of `limit`, so
    /// the page may be a little short. Where that cannot be done, it runs as a [`Self::Read`].
    Scan {
        keys: Keys,
        limit: u32,
        revision: Option<Revision>,
        with_values: bool,
    },
}

impl Op {
    pub fn get(key: Key) -> Self {
        Self::Read { keys: Keys::One(key), limit: 1, revision: None, with_values: true }
    }

    pub fn add(key: Key, by: i64) -> Self {
        Self::Update { key, update: Update::Add(by) }
    }

    /// The revision that it reads at, if it names one.
    pub(crate) fn revision(&self) -> Option<Revision> {
        if let Self::Read { revision, .. } | Self::Scan { revision, .. } = self {
            *revision
        } else {
            None
        }
    }

    /// The most records that it returns, if it names a limit.
    pub(crate) fn limit(&self) -> Option<u32> {
        if let Self::Read { limit, .. } | Self::Scan { limit, .. } = self {
            Some(*limit)
        } else {
            None
        }
    }

    /// About what it takes in an action.
    pub(crate) fn bytes(&self) -> usize {
        let value = match self {
            Self::Put { value, .. }
            | Self::Set { value: Some(value), .. }
            | Self::Update { update: Update::Append(value), .. } => value.len(),
            _ => 0,
        };
        value + self.writes().or_else(|| self.reads()).map_or(0, |keys| keys.bytes())
    }

    /// The keys that it may change.
    pub(crate) fn writes(&self) -> Option<Keys> {
        match self {
            Self::Put { key, .. } | Self::Update { key, .. } | Self::Set { key, .. } => {
                Some(Keys::One(key.clone()))
            }
            Self::Delete(keys) | Self::Release(keys, _) => Some(keys.clone()),
            Self::Read { .. } | Self::Scan { .. } | Self::Nested(_) | Self::Leased(..) => None,
        }
    }

    /// The keys that its result depends on.
    pub(crate) fn reads(&self) -> Option<Keys> {
        match self {
            Self::Read { keys, .. } | Self::Scan { keys, .. } | Self::Leased(keys, _) => {
                Some(keys.clone())
            }
            Self::Put { .. } | Self::Set { .. } | Self::Release(..) => None,
            _ => self.writes(),
        }
    }

    /// The key that it puts under a lease, and that lease.
    pub(crate) fn attaches(&self) -> Option<(&Key, LeaseId)> {
        match self {
            Self::Set { key, lease: Some(lease), .. } if *lease != LeaseId::NONE => {
                Some((key, *lease))
            }
            _ => None,
        }
    }
}
