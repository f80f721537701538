//! Reading the store as a stream of events, for watchers.

use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::{Listing, ReadError, Reader};
use crate::model::{Cursor, Key, Keys, Record, SlotSet};

/// Most reads concern one recent revision, so a scan starts with steps this small.
const STEP_FIRST: usize = 16;
/// One step reads about this much of the file at most, and so much counts as a version looked at.
const LISTED_BYTES: usize = 1 << 20;
const SCANNED_BYTES: usize = 4096;
/// A single key's own versions are read in place of a scan, unless there are more than this.
const VERSIONS_MAX: usize = 256;

/// One write to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// For a deletion, only its key and its modify revision are set.
    pub record: Record,
    /// What it replaced, if there was anything and that was asked for.
    pub previous: Option<Record>,
}

impl Event {
    pub fn is_deletion(&self) -> bool {
        self.record.version == 0
    }

    pub fn revision(&self) -> Revision {
        self.record.mod_revision
    }

    pub fn bytes(&self) -> usize {
        self.record.bytes() + self.previous.as_ref().map_or(0, Record::bytes)
    }

    fn place(&self) -> (Revision, &Key) {
        (self.revision(), &self.record.key)
    }
}

/// Events in order of revision, then key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub events: Vec<Event>,
    /// If they were cut short, they are all that come before this.
    pub rest: Option<Cursor>,
}

impl Changes {
    /// Joins what disjoint sets of slots gave.
    pub(crate) fn merge(shares: impl Iterator<Item = Changes>) -> Self {
        let mut merged = Self::default();
        for share in shares {
            merged.events.extend(share.events);
            merged.rest = merged.rest.into_iter().chain(share.rest).min();
        }
        merged.events.sort_by(|a, b| a.place().cmp(&b.place()));
        merged.events.retain(|event| {
            merged.rest.as_ref().is_none_or(|rest| event.place() < (rest.revision, &rest.key))
        });
        merged
    }
}

/// Which events are wanted, and how much work they may take.
pub(crate) struct EventScan<'a> {
    pub keys: &'a Keys,
    pub slots: SlotSet,
    pub from: &'a Cursor,
    pub through: Revision,
    pub with_previous: bool,
    pub bytes_max: usize,
    pub scanned_max: usize,
    /// Whether the event that passes `bytes_max` is still included.
    pub may_overflow: bool,
}

impl Reader<'_> {
    pub fn events(&self, scan: &EventScan<'_>) -> Result<Changes, ReadError> {
        let (mut events, mut bytes, mut scanned, mut step) = (Vec::new(), 0, 0, STEP_FIRST);
        let list = |from: &Cursor, count| self.changes(from, scan.through, count, LISTED_BYTES);
        let mut listing = match self.own_versions(scan)? {
            Some(cursors) => Listing { cursors, rest: None, bytes: 0 },
            None => list(scan.from, step)?,
        };
        loop {
            for change in listing.cursors {
                if scanned > 0 && (bytes >= scan.bytes_max || scanned >= scan.scanned_max) {
                    return Ok(Changes { events, rest: Some(change) });
                }
                scanned += 1;
                if scan.keys.contains(&change.key) && scan.slots.holds_key(&change.key) {
                    let event = self.event(change.clone(), scan.with_previous)?;
                    bytes += event.bytes();
                    if bytes > scan.bytes_max && !scan.may_overflow {
                        return Ok(Changes { events, rest: Some(change) });
                    }
                    events.push(event);
                }
            }
            let Some(next) = listing.rest else { return Ok(Changes { events, rest: None }) };
            scanned += listing.bytes / SCANNED_BYTES;
            step = (4 * step).min(scan.scanned_max.saturating_sub(scanned) + 1);
            listing = list(&next, step)?;
        }
    }

    fn own_versions(&self, scan: &EventScan<'_>) -> Result<Option<Vec<Cursor>>, ReadError> {
        let Keys::One(key) = scan.keys else { return Ok(None) };
        let (mut versions, mut at) = (Vec::new(), scan.through);
        while versions.len() < VERSIONS_MAX {
            let version = self
                .head(key, at)?
                .map(|head| Cursor { revision: head.revision, key: key.clone() });
            let Some(version) = version.filter(|version| version >= scan.from) else {
                versions.reverse();
                return Ok(Some(versions));
            };
            at = version.revision.previous();
            versions.push(version);
        }
        Ok(None)
    }

    fn event(
        &self,
        Cursor { revision, key }: Cursor,
        with_previous: bool,
    ) -> Result<Event, ReadError> {
        let previous = if with_previous { self.record(&key, revision.previous())? } else { None };
        let deletion =
            || crate::model::Stamp::default().record(key.clone(), revision, Bytes::new());
        Ok(Event { record: self.record(&key, revision)?.unwrap_or_else(deletion), previous })
    }
}
