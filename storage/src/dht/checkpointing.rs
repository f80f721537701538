//! Writing the store, with checkpoints, and trimming the log behind them.

use std::collections::VecDeque;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, Snapshot, Synchronizer};

use super::ages::Ages;
use super::context::Context;
use super::outbox::{Chore, Outbox};
use crate::catalog::{Action, Catalog, Holding};
use crate::disk::{CopyMode, History, Manifest, SlotState, StoreWrite};
use crate::model::{Level, Slot, SlotSet};
use crate::store::{Store, cost_of_bytes};

const BASES_MAX: usize = 4;
/// Each checkpoint writes the whole catalog. One that is larger than this is written less often in
/// proportion, or once the log has grown by so many times its size.
const CATALOG_BYTES_SMALL: usize = 256 << 10;
const INTERVALS_MAX: usize = 30;
const LOG_PER_CATALOG: usize = 2;

/// Invariants:
/// - A checkpoint is written only when every write at or below its revision has been applied.
/// - The log is trimmed only to a durable checkpoint that is below the floor.
pub(super) struct Checkpointing {
    durable: Checkpoint,
    /// The next checkpoint, which waits until all the writes before it have been applied.
    candidate: Option<Checkpoint>,
    writing: Option<Checkpoint>,
    written_at: Time,
    checkpointed_at: Time,
    /// Durable checkpoints, oldest first, that the log can be trimmed to once the floor passes them.
    bases: VecDeque<Snapshot>,
    /// The level that the store is written at. It does not fall while the log is replayed.
    level: Level,
    is_write_wanted: bool,
    /// How many writes have been confirmed.
    written: u64,
}

pub(super) struct Checkpoint {
    snapshot: Snapshot,
    pub holding: Holding,
    pub collectable: Revision,
    pub level: Level,
    /// The slots of which no copy is missing, so that an outdated one here has no more use.
    pub replaced: SlotSet,
    /// See [`Catalog::condemned`].
    pub condemned: Vec<(Revision, SlotSet)>,
}

impl Checkpoint {
    fn new(me: MemberId, snapshot: Snapshot, catalog: &Catalog) -> Self {
        let is_stale = catalog.members().get(&me).is_some_and(|me| me.stale);
        let awaited = catalog.ring().holdings().map(|(_, it)| it.target - it.current).collect();
        Self {
            snapshot,
            holding: catalog.ring().holding(me).clone(),
            collectable: catalog.collectable(),
            level: catalog.level(),
            condemned: catalog.condemned(me).collect(),
            replaced: if is_stale { SlotSet::NONE } else { SlotSet::ALL - awaited },
        }
    }

    pub fn revision(&self) -> Revision {
        self.snapshot.summary.revision
    }
}

impl Checkpointing {
    /// Gives the manifest its histories, if it was last written at level 1.
    pub fn new(
        now: Time,
        me: MemberId,
        snapshot: Snapshot,
        catalog: &Catalog,
        manifest: &mut Manifest,
    ) -> Self {
        let durable = Checkpoint::new(me, snapshot, catalog);
        let level = if manifest.histories.is_empty() { Level::FIRST } else { Level::SECOND };
        if manifest.histories.is_empty() {
            // At level 1 nothing is collected during a copy, so each was made as of this revision.
            let (collected, whole) = (durable.collectable, durable.holding.written());
            let compacted = manifest.compacted.revision.previous().min(collected);
            let history = |slot| History {
                compacted: if whole.contains(slot) { compacted } else { collected },
                collected,
                mode: CopyMode::Plain,
            };
            manifest.histories = Slot::all().map(history).collect();
            // That does not hold if the log has since jumped to a snapshot of a later level.
            for slot in (SlotSet::ALL - whole).iter().filter(|_| durable.level > Level::FIRST) {
                let grant = &mut manifest.slot_mut(slot).grant;
                *grant = grant.and(SlotState::VOID);
            }
        }
        Self {
            bases: [durable.snapshot.clone()].into(),
            durable,
            candidate: None,
            writing: None,
            written_at: now,
            checkpointed_at: now,
            level,
            is_write_wanted: false,
            written: 0,
        }
    }

    pub fn discard_candidate(&mut self) {
        self.candidate = None;
    }

    /// The last checkpoint that is on disk.
    pub fn durable(&self) -> &Checkpoint {
        &self.durable
    }

    /// Reports the durable checkpoint through the log, and trims the log behind the floor.
    pub fn report_and_trim(&mut self, cx: &Context, out: &mut Outbox, order: &mut Synchronizer) {
        let durable = self.durable.revision();
        let reported = cx.catalog.members().get(&cx.me).map(|member| member.checkpoint);
        // A report is no work, or an idle cluster would go on reporting its reports.
        if reported.is_some_and(|reported| reported < durable.min(cx.catalog.last_work()))
            && (cx.catalog.is_accountable(cx.me) || cx.catalog.owes_report(cx.me))
        {
            out.chore(Chore::Checkpointed, Action::Checkpointed(durable));
        }
        // Not the floor itself: pulses without actions share a revision, and a member whose
        // checkpoint is the floor may lack the later of them.
        while let Some(base) =
            self.bases.front().filter(|base| base.summary.revision < cx.catalog.floor())
        {
            // An earlier snapshot would show a stale member with slots that it cannot have.
            if base.summary.revision >= cx.catalog.last_stale() {
                order.trim(base.clone());
            }
            self.bases.pop_front();
        }
    }

    /// Takes a checkpoint if one is due. Call it only between the deliveries of two pulses.
    pub fn capture(&mut self, cx: &Context, store: &Store, order: &Synchronizer) {
        let Self { durable, candidate: None, writing: None, .. } = &self else {
            return;
        };

        if let Some(summary) =
            order.summary().filter(|it| it.position != durable.snapshot.summary.position)
            && self.is_due(cx, store, order)
        {
            let snapshot = Snapshot { summary: summary.clone(), state: cx.catalog.encode() };
            store.meter.add(cost_of_bytes(snapshot.state.len()));
            self.candidate = Some(Checkpoint::new(cx.me, snapshot, &cx.catalog));
        }
    }

    fn is_due(&self, cx: &Context, store: &Store, order: &Synchronizer) -> bool {
        let (Self { durable, checkpointed_at, .. }, policy) = (self, &cx.policy);
        // Each step of a handoff waits for a checkpoint.
        let holding = cx.holding();
        let has_moved = holding.grants != durable.holding.grants
            || !durable.holding.following.covers(holding.following);
        let catalog_bytes = durable.snapshot.state.len();
        let intervals = (catalog_bytes / CATALOG_BYTES_SMALL).clamp(1, INTERVALS_MAX) as u32;
        let is_worthwhile = || {
            let logged = order.log_bytes_after(durable.revision());
            let is_large = store.unwritten_bytes() >= policy.memtable_bytes;
            let bytes_min = (LOG_PER_CATALOG * catalog_bytes).min(policy.log_bytes_max / 16);
            if intervals == 1 { is_large } else { logged >= bytes_min }
        };
        has_moved
            || cx.now - *checkpointed_at >= policy.checkpoint_interval * intervals
            || is_worthwhile()
    }

    /// The level that the store is written at.
    pub fn store_level(&self, cx: &Context) -> Level {
        self.level.max(cx.catalog.level())
    }

    /// Has the store written soon, even if there is nothing new for it.
    pub fn request_write(&mut self) {
        self.is_write_wanted = true;
    }

    /// The number of the write that will carry what changes now.
    pub fn next_write(&self, store: &Store) -> u64 {
        self.written + 1 + u64::from(store.is_writing())
    }

    pub fn is_written(&self, write: u64) -> bool {
        write <= self.written
    }

    /// The next write to the store, if one is due. Nothing at or below `applied` is unfinished.
    pub fn take_write(
        &mut self,
        cx: &Context,
        store: &mut Store,
        applied: Revision,
        ages: &Ages,
    ) -> Option<StoreWrite> {
        if store.is_writing() {
            return None;
        }

        let checkpoint = self.candidate.take_if(|candidate| candidate.revision() <= applied);
        let unwritten = store.unwritten_bytes();
        // A checkpoint that is nearly ready gets a little time to share the write.
        let is_large = !cx.has_bulk_room(store)
            || (self.candidate.is_none() && unwritten >= cx.policy.memtable_bytes);
        let is_due = unwritten > 0 && cx.now - self.written_at >= 2 * cx.policy.checkpoint_interval;
        if !(checkpoint.is_some() || self.is_write_wanted || is_large || is_due) {
            return None;
        }
        let snapshot = checkpoint.as_ref().map(|checkpoint| checkpoint.snapshot.clone());
        if snapshot.is_some() {
            self.checkpointed_at = cx.now;
        }
        (self.writing, self.written_at, self.is_write_wanted) = (checkpoint, cx.now, false);
        let manifest = &mut store.manifest;
        manifest.delivered = manifest.delivered.max(cx.delivered);
        manifest.ages = ages.to_stored(cx.now, cx.catalog.last_write());

        Some(store.begin_write(snapshot, self.store_level(cx)))
    }

    pub fn handle_written(&mut self) {
        self.written += 1;
        if let Some(checkpoint) = self.writing.take() {
            assert!(checkpoint.revision() >= self.durable.revision(), "checkpoints only advance");
            self.bases.truncate(BASES_MAX - 1);
            self.bases.push_back(checkpoint.snapshot.clone());
            self.durable = checkpoint;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::dht::testing::*;

    #[test]
    fn a_checkpoint_waits_until_all_before_it_is_applied_and_counts_once_it_is_written() {
        let (mut cx, _, mut store) = member(A);
        let mut checkpointing =
            Checkpointing::new(cx.now, A, snapshot(&cx), &cx.catalog, &mut store.manifest);
        let revision = cx.apply(A, Action::Expire(START));
        checkpointing.candidate = Some(Checkpoint::new(A, snapshot(&cx), &cx.catalog));
        let mut take =
            |applied| checkpointing.take_write(&cx, &mut store, applied, &Ages::default());
        assert!(take(START).is_none());
        assert_eq!(take(revision).unwrap().checkpoint, Some(snapshot(&cx)));
        assert_eq!(checkpointing.durable().revision(), START);
        checkpointing.handle_written();
        assert_eq!(checkpointing.durable().revision(), revision);
    }
}
