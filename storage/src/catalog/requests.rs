//! The table that makes a repeated request take effect once.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize, Serializer};

use super::RequestKey;
use crate::txn::ReadPoint;

/// Beyond this many keys the oldest are forgotten early. Changing it changes what a log means.
pub const REQUEST_KEYS_MAX: usize = 100_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "(BTreeMap<Revision, Entry>, Revision)")]
pub(super) struct Requests {
    entries: BTreeMap<Revision, Entry>,
    revisions: BTreeMap<[u8; 16], Revision>,
    /// The revision of the last key that was forgotten.
    forgotten: Revision,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    key: RequestKey,
    horizon: Revision,
    lapsed: u128,
    marked: Option<Revision>,
    aborted: bool,
}

/// What became of a delivered request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    New,
    /// It was delivered before, at this moment.
    Repeat(ReadPoint),
    /// Its key was used for a different request.
    KeyReused,
    /// Its key has moved on to a later sequence number.
    Superseded,
    /// It was so long on its way that another attempt may have run and been forgotten.
    Late,
    /// It may write a key that is reserved for another.
    Reserved,
}

impl Requests {
    /// A revision by which `key` had not been used for its request, given all up to `delivered`.
    pub fn unused_at(&self, key: RequestKey, delivered: Revision) -> Revision {
        let used = self
            .revisions
            .get(&key.id)
            .filter(|revision| self.entries[revision].key.sequence >= key.sequence);
        used.map_or(delivered, |revision| revision.previous())
    }

    /// Whether [`Self::admit`] would find that the request has run, or can no longer.
    pub fn has_seen(&self, key: RequestKey) -> bool {
        let entry = self.revisions.get(&key.id).map(|revision| &self.entries[revision]);
        entry.is_some_and(|entry| (entry.key.sequence, !entry.aborted) > (key.sequence, false))
    }

    pub fn admit(&mut self, key: RequestKey, unused_at: Revision, point: ReadPoint) -> Admission {
        if let Some(&revision) = self.revisions.get(&key.id) {
            let entry = &self.entries[&revision];
            match key.sequence.cmp(&entry.key.sequence) {
                Ordering::Less => return Admission::Superseded,
                Ordering::Equal if key.digest != entry.key.digest => return Admission::KeyReused,
                Ordering::Equal if !entry.aborted => {
                    return Admission::Repeat(ReadPoint {
                        after: revision.previous(),
                        horizon: entry.horizon,
                        lapsed: entry.lapsed,
                        marked: entry.marked,
                    });
                }
                _ => self.entries.remove(&revision),
            };
        } else if unused_at < self.forgotten {
            return Admission::Late;
        }
        let revision = point.after.next();
        self.revisions.insert(key.id, revision);
        self.entries.insert(
            revision,
            Entry {
                key,
                horizon: point.horizon,
                lapsed: point.lapsed,
                marked: point.marked,
                aborted: false,
            },
        );
        if self.entries.len() > REQUEST_KEYS_MAX {
            self.expire(self.oldest().unwrap_or_default());
        }
        Admission::New
    }

    /// The request at `revision` did nothing, so a repeat of it may run.
    pub fn abort(&mut self, revision: Revision) {
        self.entries.entry(revision).and_modify(|entry| entry.aborted = true);
    }

    pub fn expire(&mut self, through: Revision) {
        while let Some(entry) = self.entries.first_entry().filter(|entry| *entry.key() <= through) {
            self.forgotten = *entry.key();
            self.revisions.remove(&entry.remove().key.id);
        }
    }

    pub fn oldest(&self) -> Option<Revision> {
        self.entries.keys().next().copied()
    }
}

impl Serialize for Requests {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.entries, self.forgotten).serialize(serializer)
    }
}

impl From<(BTreeMap<Revision, Entry>, Revision)> for Requests {
    fn from((entries, forgotten): (BTreeMap<Revision, Entry>, Revision)) -> Self {
        let revisions = entries.iter().map(|(&revision, entry)| (entry.key.id, revision)).collect();
        Self { entries, revisions, forgotten }
    }
}
