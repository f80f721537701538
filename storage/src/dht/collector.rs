//! Removing what is no longer needed from the store: old versions, and released slots.
//!
//! Whatever is removed is chosen from the last durable checkpoint, never from the live catalog, so
//! that replay after a crash finds all it reads.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;

use super::checkpointing::{Checkpoint, Checkpointing};
use super::context::Context;
use super::outbox::{Chore, Event, Outbox};
use crate::catalog::Action;
use crate::disk::{History, SlotState, StoreError};
use crate::model::{Cursor, Level, SlotSet};
use crate::store::{Listing, ReadError, Reader, Store};

/// How long a source keeps versions for a copy that has stopped moving.
const PIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Invariants:
/// - Compaction touches only whole slots, and never passes the durable checkpoint's collectable revision.
/// - Compaction keeps the last version of every live key.
/// - A purged slot gets no new grant until its removals are on disk.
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

impl Collector {
    /// Gives the slots' data to their new grants, and starts to purge what no grant can use.
    ///
    /// An outdated copy stays until it has been replaced. If it is granted again, the new copy goes
    /// on from it. At level 1 that cannot be, so there it makes way for the new one.
    pub fn review_slots(&mut self, store: &mut Store, checkpointing: &Checkpointing) {
        let purged = self.purged.filter(|&(_, write)| !checkpointing.is_written(write));
        self.purged = purged;
        let (durable, mut outdated) = (checkpointing.durable(), SlotSet::NONE);
        for &(revision, slots) in &durable.condemned {
            for slot in slots.iter() {
                let grant = &mut store.manifest.slot_mut(slot).grant;
                if grant.is_some_and(|grant| grant < revision) {
                    *grant = SlotState::VOID;
                }
            }
        }
        let (whole, can_resume) = (durable.holding.written(), durable.level >= Level::SECOND);
        for slot in (SlotSet::ALL - purged.unwrap_or_default().0).iter() {
            let (grant, state) = (durable.holding.grant_of(slot), store.manifest.slot_mut(slot));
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

        if self.purge.is_none() && !outdated.is_empty() {
            let through = Revision(u64::MAX);
            self.purge = Some(Pass { slots: outdated, cursor: Cursor::default(), through });
        }
        self.compaction.take_if(|pass| !whole.covers(pass.slots));
        self.note_compacted(store, durable);
    }

    fn note_compacted(&mut self, store: &mut Store, durable: &Checkpoint) {
        let (manifest, whole) = (&mut store.manifest, durable.holding.written());
        self.compacted = whole.iter().map(|slot| manifest.history(slot).compacted).min();
        if let Some(compacted) = self.compacted {
            manifest.compacted = Cursor::after(compacted);
        }
    }

    /// Keeps the versions after `revision` for as long as the member's copy moves on.
    pub fn pin(&mut self, cx: &Context, member: MemberId, revision: Revision, at: &Cursor) {
        let earlier = self.pins.get(&member).filter(|pin| pin.at == *at);
        let moved_at = earlier.map_or(cx.now, |pin| pin.moved_at);
        self.pins.insert(member, Pin { revision, at: at.clone(), moved_at });
    }

    /// How far compaction may go.
    fn compactable(&self, cx: &Context, durable: &Checkpoint) -> Revision {
        let timeout = PIN_TIMEOUT.min(cx.policy.stale_after);
        let is_copying = |member| {
            let holding = cx.catalog.ring().holding(member);
            holding.granted() != holding.current
        };
        let pins = self.pins.iter();
        pins.filter(|(member, pin)| cx.now - pin.moved_at < timeout && is_copying(**member))
            .fold(durable.collectable, |through, (_, pin)| through.min(pin.revision))
    }

    /// Compaction spares what the write at the horizon replaced, so that a watch can start there.
    /// If that write deleted most of the store and is the last, no space would ever come back.
    pub fn collect_at_horizon(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &Store,
        applied: Revision,
    ) -> Result<(), StoreError> {
        let horizon = cx.catalog.horizon();
        if cx.catalog.level() < Level::SECOND
            || cx.catalog.watch_horizon() > horizon
            || self.compacted != Some(horizon.previous())
            || applied < horizon
        {
            return Ok(());
        }
        if self.weighed.0 != horizon {
            self.weighed = (horizon, store.read(|store| replaced_much(cx, store, horizon))?);
        }
        if self.weighed.1 {
            out.chore(Chore::Collect, Action::Collect(horizon));
        }
        Ok(())
    }

    pub fn can_collect(&self, cx: &Context, store: &Store, durable: &Checkpoint) -> bool {
        let Self { purge, purged, compaction, compacted, .. } = self;
        let can_compact = || {
            compaction.is_some() || compacted.is_some_and(|it| it < self.compactable(cx, durable))
        };
        purged.is_none()
            && (purge.is_some() || can_compact())
            && store.unwritten_bytes() < cx.policy.memtable_bytes
            && !must_write_removals(cx, store)
    }

    /// Takes one bounded step of purging, or else of compaction.
    pub fn collect(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        checkpointing: &Checkpointing,
    ) -> Result<(), StoreError> {
        match self.purge.take() {
            Some(purge) => self.purge(cx, out, store, purge, checkpointing.next_write(store))?,
            None => self.compact(cx, store, checkpointing.durable())?,
        }
        if must_write_removals(cx, store) {
            out.emit(Event::StoreWriteWanted);
        }
        Ok(())
    }

    fn purge(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &mut Store,
        pass: Pass,
        next_write: u64,
    ) -> Result<(), StoreError> {
        let Listing { cursors, rest, .. } = list(cx, store, &pass)?;
        for change in cursors {
            store.remove(change);
        }
        if let Some(cursor) = rest {
            self.purge = Some(Pass { cursor, ..pass });
            return Ok(());
        }
        store.forget_counts(cx.delivered);
        for slot in pass.slots.iter() {
            *store.manifest.slot_mut(slot) = SlotState::default();
            *store.manifest.history_mut(slot) = History::default();
        }
        // A removal that is still queued would hit the slot's next copy.
        self.purged = Some((pass.slots, next_write));
        out.emit(Event::StoreWriteWanted);
        Ok(())
    }

    /// Only whole slots are compacted. In one that is being copied, a deletion could be removed
    /// before the versions that it hides had arrived.
    fn compact(
        &mut self,
        cx: &Context,
        store: &mut Store,
        durable: &Checkpoint,
    ) -> Result<(), StoreError> {
        let pass = self.compaction.take().unwrap_or_else(|| {
            let (slots, through) = (durable.holding.written(), self.compactable(cx, durable));
            for slot in slots.iter() {
                let history = store.manifest.history_mut(slot);
                history.collected = history.collected.max(through);
            }
            Pass { slots, cursor: Cursor::after(self.compacted.unwrap_or_default()), through }
        });
        let Listing { cursors, rest, .. } = list(cx, store, &pass)?;
        for change in cursors {
            let head = |at| store.read(|store| store.head(&change.key, at));
            let (older, own) = (head(change.revision.previous())?, head(change.revision)?);
            if let Some(older) = older {
                store.remove(Cursor { revision: older.revision, key: change.key.clone() });
            }
            if own.is_some_and(|head| head.stamp.is_none()) {
                store.remove(change);
            }
        }
        let done = rest.as_ref().map_or(pass.through, |rest| rest.revision.previous());
        for slot in pass.slots.iter() {
            let history = store.manifest.history_mut(slot);
            history.compacted = history.compacted.max(done);
        }
        self.compaction = rest.map(|cursor| Pass { cursor, ..pass });
        self.note_compacted(store, durable);
        Ok(())
    }
}

/// Whether the write at `revision` replaced more than one step of compaction removes.
fn replaced_much(cx: &Context, store: &Reader<'_>, revision: Revision) -> Result<bool, ReadError> {
    let (count, bytes_max, before) =
        (cx.policy.scan_step, cx.policy.memtable_bytes, revision.previous());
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

/// A write copies each page that it removes from, so on a full disk it takes only one step.
fn must_write_removals(cx: &Context, store: &Store) -> bool {
    cx.is_low_on_space(cx.me) && store.removal_count() > cx.policy.scan_step / 2
}

/// The pass's next versions, of its own slots.
fn list(
    cx: &Context,
    store: &Store,
    Pass { slots, cursor, through }: &Pass,
) -> Result<Listing, StoreError> {
    let (count, bytes) = (cx.policy.scan_step, cx.policy.memtable_bytes);
    let mut listing = store.read(|store| store.changes(cursor, *through, count, bytes))?;
    listing.cursors.retain(|change| slots.holds_key(&change.key));
    Ok(listing)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::replica::Decision;
    use crate::dht::testing::*;

    /// The key `a` has versions at revisions 10, 20 and 30, and the horizon has passed them all.
    /// Returns the revisions that one step of compaction removes.
    fn removed(pin: Option<u64>) -> Vec<u64> {
        let ((mut cx, mut out, mut store), mut collector) = (member(A), Collector::default());
        for revision in [10, 20, 30] {
            store.insert_copy(version("a", revision, "value")).unwrap();
        }
        cx.transact(Vec::new(), Decision::Aborted);
        let compacted = cx.apply(A, Action::Compact(START));
        for member in [A, B, C] {
            cx.apply(member, Action::Checkpointed(compacted));
        }
        let checkpointing =
            Checkpointing::new(cx.now, A, snapshot(&cx), &cx.catalog, &mut store.manifest);
        if let Some(revision) = pin {
            cx.admit(MemberId(3));
            collector.pin(&cx, MemberId(3), Revision(revision), &Cursor::default());
        }
        collector.review_slots(&mut store, &checkpointing);
        collector.collect(&cx, &mut out, &mut store, &checkpointing).unwrap();
        store.begin_write(None, Level::LATEST).removals.iter().map(|it| it.revision.0).collect()
    }

    #[test]
    fn compaction_keeps_the_last_version_and_those_that_a_copy_still_needs() {
        assert_eq!([removed(None), removed(Some(25))], [vec![10, 20], vec![10]]);
    }
}
