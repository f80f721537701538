//! Versions of keys, and places among them.

use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::{Key, LeaseId, Record, Timestamp, successor};

/// One write to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub key: Key,
    pub head: Head,
    pub value: Bytes,
}

impl Version {
    /// About what it takes in a message.
    pub(crate) fn bytes(&self) -> usize {
        32 + self.key.len() + self.value.len()
    }

    pub fn cursor(&self) -> Cursor {
        Cursor { revision: self.head.revision, key: self.key.clone() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub revision: Revision,
    /// `None` marks a deletion.
    pub stamp: Option<Stamp>,
    /// Where it stands in the serial order, if that is before its revision.
    pub backdated: Option<Timestamp>,
}

impl Head {
    pub(crate) fn lease(self) -> Option<LeaseId> {
        self.stamp.map(|stamp| stamp.lease).filter(|&lease| lease != LeaseId::NONE)
    }

    pub(crate) fn timestamp(self) -> Timestamp {
        self.backdated.unwrap_or(Timestamp::of(self.revision))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub created: Revision,
    pub version: u64,
    pub lease: LeaseId,
}

impl Stamp {
    pub(crate) fn record(self, key: Key, mod_revision: Revision, value: Bytes) -> Record {
        Record {
            key,
            value,
            create_revision: self.created,
            mod_revision,
            version: self.version,
            lease: self.lease,
        }
    }
}

/// A place among all versions, in order of revision and then key.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cursor {
    pub revision: Revision,
    pub key: Key,
}

impl Cursor {
    /// The first place after all the versions of `revision`.
    pub(crate) fn after(revision: Revision) -> Self {
        Self { revision: revision.next(), key: Key::new() }
    }

    pub(crate) fn next(&self) -> Self {
        Self { revision: self.revision, key: successor(&self.key) }
    }
}
