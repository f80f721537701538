//! Removing what is no longer needed from the store: old versions, and released slots.
//!
//! Whatever is removed is chosen from the last durable checkpoint, never from the live catalog, so
//! that replay after a crash finds all it reads.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, Synchronizer};

use super::{Chore, Dht};
use crate::catalog::Action;
use crate::disk::{History, SlotState, StoreError};
use crate::model::{Cursor, Level, SlotSet};
use crate::store::{Listing, ReadError, Reader};

/// How long a source keeps versions for a copy that has stopped moving.
const PIN_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Collector {
    purge: Option<Pass>,
    /// Slots that have been purged, with the write that makes that durable.
    purged: Option<(SlotSet, u64)>,
    compaction: Option<Pass>,
    /// How far all the whole slots have been compacted, if there are any.
    compacted: Option<Revision>,
    /// The last horizon whose write has been weighed, and whether it replaced a great deal.
    weighed: (Revision, bool),
    /// The copies that this member is a source of.
    pins: BTreeMap<MemberId, Pin>,
}

/// A walk through the versions of some slots.
struct Pass {
    slots: SlotSet,
    cursor: Cursor,
    through: Revision,
}

struct Pin {
    /// Compaction must not pass this.
    revision: Revision,
    at: Cursor,
    moved_at: Time,
}

impl Dht {
    /// Gives the slots' data to their new grants, and starts to purge what no grant can use.
    ///
    /// An outdated copy stays until it has been replaced. If it is granted again, the new copy goes
    /// on from it. At level 1 that cannot be, so there it makes way for the new one.
    pub(super) fn review_slots(&mut self) {
        let purged = self.collector.purged.filter(|&(_, write)| !self.is_written(write));
        self.collector.purged = purged;
        let (durable, mut outdated) = (&self.checkpointing.durable, SlotSet::NONE);
        let (whole, can_resume) = (durable.holding.written(), durable.level >= Level::SECOND);
        for slot in (SlotSet::ALL - purged.unwrap_or_default().0).iter() {
            let (grant, state) =
                (durable.holding.grant_of(slot), self.store.manifest.slot_mut(slot));
            let is_resumed = can_resume && grant.is_some() && state.grant != SlotState::VOID;
            if state.grant.is_none() || state.grant == grant || is_resumed {
                state.grant = grant;
            } else if grant.is_some() || durable.replaced.contains(slot) {
                state.grant = SlotState::VOID;
                outdated.insert(slot);
            } else if !can_resume {
                state.grant = SlotState::VOID;
            }
            if whole.contains(slot) {
                state.copied =
                    Cursor::after(durable.revision()).max(std::mem::take(&mut state.copied));
            }
        }
        let collector = &mut self.collector;
        if collector.purge.is_none() && !outdated.is_empty() {
            let through = Revision(u64::MAX);
            collector.purge = Some(Pass { slots: outdated, cursor: Cursor::default(), through });
        }
        collector.compaction.take_if(|pass| !whole.covers(pass.slots));
        self.note_compacted();
    }

    fn note_compacted(&mut self) {
        let (manifest, whole) =
            (&mut self.store.manifest, self.checkpointing.durable.holding.written());
        self.collector.compacted = whole.iter().map(|slot| manifest.history(slot).compacted).min();
        if let Some(compacted) = self.collector.compacted {
            manifest.compacted = Cursor::after(compacted);
        }
    }

    /// Keeps the versions after `revision` for as long as the member's copy moves on.
    pub(super) fn pin(&mut self, member: MemberId, revision: Revision, at: &Cursor) {
        let earlier = self.collector.pins.get(&member).filter(|pin| pin.at == *at);
        let moved_at = earlier.map_or(self.now, |pin| pin.moved_at);
        self.collector.pins.insert(member, Pin { revision, at: at.clone(), moved_at });
    }

    /// How far compaction may go.
    fn compactable(&self) -> Revision {
        let timeout = PIN_TIMEOUT.min(self.policy.stale_after);
        let is_copying = |member| {
            let holding = self.catalog.ring().holding(member);
            holding.granted() != holding.current
        };
        let pins = self.collector.pins.iter();
        pins.filter(|(member, pin)| self.now - pin.moved_at < timeout && is_copying(**member))
            .fold(self.checkpointing.durable.collectable, |through, (_, pin)| {
                through.min(pin.revision)
            })
    }

    /// Compaction spares what the write at the horizon replaced, so that a watch can start there.
    /// If that write deleted most of the store and is the last, no space would ever come back.
    pub(super) fn collect_at_horizon(
        &mut self,
        order: &mut Synchronizer,
    ) -> Result<(), StoreError> {
        let horizon = self.catalog.horizon();
        if self.catalog.level() < Level::SECOND
            || self.catalog.watch_horizon() > horizon
            || self.collector.compacted != Some(horizon.previous())
            || self.applied() < horizon
        {
            return Ok(());
        }
        if self.collector.weighed.0 != horizon {
            self.collector.weighed =
                (horizon, self.store.read(|store| self.replaced_much(store, horizon))?);
        }
        if self.collector.weighed.1 {
            self.chore(order, Chore::Collect, Action::Collect(horizon));
        }
        Ok(())
    }

    fn replaced_much(&self, store: &Reader<'_>, revision: Revision) -> Result<bool, ReadError> {
        let (count, bytes_max, before) =
            (self.policy.scan_step, self.policy.memtable_bytes, revision.previous());
        let (listing, mut bytes) =
            (store.changes(&Cursor::after(before), revision, count, bytes_max)?, 0);
        for Cursor { key, .. } in &listing.cursors {
            bytes += store.record(key, before)?.map_or(0, |record| record.bytes());
            if bytes >= bytes_max {
                return Ok(true);
            }
        }
        Ok(listing.rest.is_some() && bytes > 0)
    }

    pub(super) fn can_collect(&self) -> bool {
        let Collector { purge, purged, compaction, compacted, .. } = &self.collector;
        let can_compact =
            || compaction.is_some() || compacted.is_some_and(|it| it < self.compactable());
        purged.is_none()
            && (purge.is_some() || can_compact())
            && self.store.unwritten_bytes() < self.policy.memtable_bytes
            && !self.must_write_removals()
    }

    /// A write copies each page that it removes from, so on a full disk it takes only one step.
    fn must_write_removals(&self) -> bool {
        self.is_low_on_space(self.me) && self.store.removal_count() > self.policy.scan_step / 2
    }

    /// Takes one bounded step of purging, or else of compaction.
    pub(super) fn collect(&mut self) -> Result<(), StoreError> {
        match self.collector.purge.take() {
            Some(purge) => self.purge(purge)?,
            None => self.compact()?,
        }
        if self.must_write_removals() {
            self.request_store_write();
        }
        Ok(())
    }

    /// The pass's next versions, of its own slots.
    fn list(&self, Pass { slots, cursor, through }: &Pass) -> Result<Listing, StoreError> {
        let (count, bytes) = (self.policy.scan_step, self.policy.memtable_bytes);
        let mut listing = self.store.read(|store| store.changes(cursor, *through, count, bytes))?;
        listing.cursors.retain(|change| slots.holds_key(&change.key));
        Ok(listing)
    }

    fn purge(&mut self, pass: Pass) -> Result<(), StoreError> {
        let Listing { cursors, rest, .. } = self.list(&pass)?;
        for change in cursors {
            self.store.remove(change);
        }
        if let Some(cursor) = rest {
            self.collector.purge = Some(Pass { cursor, ..pass });
            return Ok(());
        }
        for slot in pass.slots.iter() {
            *self.store.manifest.slot_mut(slot) = SlotState::default();
            *self.store.manifest.history_mut(slot) = History::default();
        }
        // A removal that is still queued would hit the slot's next copy.
        self.collector.purged = Some((pass.slots, self.next_write()));
        self.request_store_write();
        Ok(())
    }

    /// Only whole slots are compacted. In one that is being copied, a deletion could be removed
    /// before the versions that it hides had arrived.
    fn compact(&mut self) -> Result<(), StoreError> {
        let pass = self.collector.compaction.take().unwrap_or_else(|| {
            let (slots, through) =
                (self.checkpointing.durable.holding.written(), self.compactable());
            for slot in slots.iter() {
                let history = self.store.manifest.history_mut(slot);
                history.collected = history.collected.max(through);
            }
            Pass {
                slots,
                cursor: Cursor::after(self.collector.compacted.unwrap_or_default()),
                through,
            }
        });
        let Listing { cursors, rest, .. } = self.list(&pass)?;
        for change in cursors {
            let head = |at| self.store.read(|store| store.head(&change.key, at));
            let (older, own) = (head(change.revision.previous())?, head(change.revision)?);
            if let Some(older) = older {
                self.store.remove(Cursor { revision: older.revision, key: change.key.clone() });
            }
            if own.is_some_and(|head| head.stamp.is_none()) {
                self.store.remove(change);
            }
        }
        let done = rest.as_ref().map_or(pass.through, |rest| rest.revision.previous());
        for slot in pass.slots.iter() {
            let history = self.store.manifest.history_mut(slot);
            history.compacted = history.compacted.max(done);
        }
        self.collector.compaction = rest.map(|cursor| Pass { cursor, ..pass });
        self.note_compacted();
        Ok(())
    }
}
