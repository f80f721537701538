//! Writing the store, with checkpoints, and trimming the log behind them.

use std::collections::VecDeque;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, Snapshot, Synchronizer};

use super::{Chore, Dht};
use crate::catalog::{Action, Catalog, Holding};
use crate::disk::{History, Manifest, SlotState, StoreError, StoreWrite};
use crate::model::{Level, Slot, SlotSet};
use crate::store::cost_of_bytes;

const BASES_MAX: usize = 4;
/// Each checkpoint writes the whole catalog. One that is larger than this is written less often in
/// proportion, or once the log has grown by so many times its size.
const CATALOG_BYTES_SMALL: usize = 256 << 10;
const INTERVALS_MAX: usize = 30;
const LOG_PER_CATALOG: usize = 2;

pub(super) struct Checkpointing {
    pub durable: Checkpoint,
    /// Waits for the applied position to reach it.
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
            replaced: if is_stale { SlotSet::NONE } else { SlotSet::ALL - awaited },
        }
    }

    pub fn revision(&self) -> Revision {
        self.snapshot.summary.revision
    }
}

impl Checkpointing {
    /// Gives the ledger its histories, if it was last written at level 1.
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
                is_merging: false,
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
}

impl Dht {
    pub(super) fn keep_up(&mut self, order: &mut Synchronizer) -> Result<(), StoreError> {
        self.capture_checkpoint(order);
        let durable = self.checkpointing.durable.revision();
        let reported = self.catalog.members().get(&self.me).map(|member| member.checkpoint);
        // A report is no work, or an idle cluster would go on reporting its reports.
        if reported.is_some_and(|reported| reported < durable.min(self.catalog.last_work()))
            && self.catalog.is_accountable(self.me)
        {
            self.chore(order, Chore::Checkpointed, Action::Checkpointed(durable));
        }
        // Not the floor itself: pulses without actions share a revision, and a member whose
        // checkpoint is the floor may lack the later of them.
        while let Some(base) = self
            .checkpointing
            .bases
            .front()
            .filter(|base| base.summary.revision < self.catalog.floor())
        {
            // An earlier snapshot would show a stale member with slots that it cannot have.
            if base.summary.revision >= self.catalog.last_stale() {
                order.trim(base.clone());
            }
            self.checkpointing.bases.pop_front();
        }
        if self.can_collect() {
            self.collect()?;
        }
        Ok(())
    }

    pub(super) fn capture_checkpoint(&mut self, order: &Synchronizer) {
        let Checkpointing { durable, candidate: None, writing: None, .. } = &self.checkpointing
        else {
            return;
        };
        let summary = order.summary().filter(|_| self.delivering.is_none());
        if let Some(summary) = summary.filter(|it| it.position != durable.snapshot.summary.position)
            && self.is_checkpoint_due(order)
        {
            let snapshot = Snapshot { summary: summary.clone(), state: self.catalog.encode() };
            self.store.meter.add(cost_of_bytes(snapshot.state.len()));
            self.checkpointing.candidate = Some(Checkpoint::new(self.me, snapshot, &self.catalog));
        }
    }

    fn is_checkpoint_due(&self, order: &Synchronizer) -> bool {
        let (Checkpointing { durable, checkpointed_at, .. }, policy) =
            (&self.checkpointing, &self.policy);
        // Each step of a handoff waits for a checkpoint.
        let holding = self.holding();
        let has_moved = holding.grants != durable.holding.grants
            || !durable.holding.following.covers(holding.following);
        let catalog_bytes = durable.snapshot.state.len();
        let intervals = (catalog_bytes / CATALOG_BYTES_SMALL).clamp(1, INTERVALS_MAX) as u32;
        let is_worthwhile = || {
            let logged = order.log_bytes_after(durable.revision());
            let is_large = self.store.unwritten_bytes() >= policy.memtable_bytes;
            let bytes_min = (LOG_PER_CATALOG * catalog_bytes).min(policy.log_bytes_max / 16);
            if intervals == 1 { is_large } else { logged >= bytes_min }
        };
        has_moved
            || self.now - *checkpointed_at >= policy.checkpoint_interval * intervals
            || is_worthwhile()
    }

    /// The level that the store is written at.
    pub(super) fn store_level(&self) -> Level {
        self.checkpointing.level.max(self.catalog.level())
    }

    /// Has the store written soon, even if there is nothing new for it.
    pub fn request_store_write(&mut self) {
        self.checkpointing.is_write_wanted = true;
    }

    /// The number of the write that will carry what changes now.
    pub(super) fn next_write(&self) -> u64 {
        self.checkpointing.written + 1 + u64::from(self.store.is_writing())
    }

    pub(super) fn is_written(&self, write: u64) -> bool {
        write <= self.checkpointing.written
    }

    /// The next write to the store; confirm it with [`Self::handle_store_written`].
    pub fn take_store_write(&mut self) -> Option<StoreWrite> {
        if self.store.is_writing() {
            return None;
        }
        let applied = self.applied();
        let (level, has_bulk_room, checkpointing) =
            (self.store_level(), self.has_bulk_room(), &mut self.checkpointing);
        let checkpoint =
            checkpointing.candidate.take_if(|candidate| candidate.revision() <= applied);
        let unwritten = self.store.unwritten_bytes();
        // A checkpoint that is nearly ready gets a little time to share the write.
        let is_large = !has_bulk_room
            || (checkpointing.candidate.is_none() && unwritten >= self.policy.memtable_bytes);
        let is_due = unwritten > 0
            && self.now - checkpointing.written_at >= 2 * self.policy.checkpoint_interval;
        if !(checkpoint.is_some() || checkpointing.is_write_wanted || is_large || is_due) {
            return None;
        }
        let snapshot = checkpoint.as_ref().map(|checkpoint| checkpoint.snapshot.clone());
        if snapshot.is_some() {
            checkpointing.checkpointed_at = self.now;
        }
        (checkpointing.writing, checkpointing.written_at, checkpointing.is_write_wanted) =
            (checkpoint, self.now, false);
        let manifest = &mut self.store.manifest;
        manifest.delivered = manifest.delivered.max(self.delivered);
        manifest.ages = self.ages.to_stored(self.now, self.catalog.last_write());
        self.health.note_write_begun(self.now);
        Some(self.store.begin_write(snapshot, level))
    }

    pub fn handle_store_written(&mut self) -> Result<(), StoreError> {
        let checkpointing = &mut self.checkpointing;
        checkpointing.written += 1;
        if let Some(checkpoint) = checkpointing.writing.take() {
            checkpointing.bases.truncate(BASES_MAX - 1);
            checkpointing.bases.push_back(checkpoint.snapshot.clone());
            checkpointing.durable = checkpoint;
        }
        self.health.note_write_done(self.now);
        self.review_slots();
        self.handoff.resume_at = Some(self.now);
        self.store.end_write()
    }
}
