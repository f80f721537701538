//! Checkpoints, and collecting what they make needless: the log, old versions and released slots.
//!
//! Whatever is removed is chosen from the last durable checkpoint, never from the live catalog, so
//! that replay after a crash finds all it reads.

use std::collections::VecDeque;

use pulsetree_pulse::{Revision, Snapshot, Synchronizer};
use pulsetree_quorum::Time;

use super::{Chore, Dht};
use crate::catalog::{Catalog, Holding};
use crate::store::{Cursor, SlotState, StoreError, StoreWrite};
use crate::{Action, Slot, SlotSet};

const BASES_MAX: usize = 4;

pub(super) struct Upkeep {
    durable: Checkpoint,
    /// Waits for the applied position to reach it.
    candidate: Option<Checkpoint>,
    writing: Option<Checkpoint>,
    written_at: Time,
    /// Durable checkpoints, oldest first, that the log can be trimmed to once the floor passes them.
    bases: VecDeque<Snapshot>,
    purge: Option<Purge>,
    /// Slots whose removal is not durable yet.
    purged: SlotSet,
    purged_writing: SlotSet,
}

struct Checkpoint {
    snapshot: Snapshot,
    holding: Holding,
    collectable: Revision,
}

struct Purge {
    slots: SlotSet,
    cursor: Cursor,
}

impl Upkeep {
    pub fn new(now: Time, snapshot: Snapshot, catalog: &Catalog, holding: Holding) -> Self {
        Self {
            bases: [snapshot.clone()].into(),
            durable: Checkpoint { snapshot, holding, collectable: catalog.collectable() },
            candidate: None,
            writing: None,
            written_at: now,
            purge: None,
            purged: SlotSet::NONE,
            purged_writing: SlotSet::NONE,
        }
    }

    pub fn durable_holding(&self) -> &Holding {
        &self.durable.holding
    }

    pub fn durable_revision(&self) -> Revision {
        self.durable.snapshot.summary.revision
    }

    pub fn discard_candidate(&mut self) {
        self.candidate = None;
    }

    pub fn is_purging(&self) -> bool {
        self.purge.is_some() || !(self.purged | self.purged_writing).is_empty()
    }
}

impl Dht {
    pub(super) fn keep_up(&mut self, order: &mut Synchronizer) -> Result<(), StoreError> {
        self.capture_checkpoint(order);
        let durable = self.upkeep.durable_revision();
        let reported = self.catalog.members().get(&self.me).map(|member| member.checkpoint);
        // A report is no work, or an idle cluster would go on reporting its reports.
        if reported.is_some_and(|reported| reported < durable.min(self.catalog.last_work()))
            && self.catalog.is_accountable(self.me)
        {
            self.chore(order, Chore::Checkpointed, Action::Checkpointed(durable));
        }
        // Not the floor itself: pulses without actions share a revision, and a member whose
        // checkpoint is the floor may lack the later of them.
        while let Some(base) =
            self.upkeep.bases.front().filter(|base| base.summary.revision < self.catalog.floor())
        {
            // An earlier snapshot would show a stale member with slots that it cannot have.
            if base.summary.revision >= self.catalog.last_stale() {
                order.trim(base.clone());
            }
            self.upkeep.bases.pop_front();
        }
        if self.can_collect() {
            self.collect()?;
        }
        Ok(())
    }

    fn capture_checkpoint(&mut self, order: &Synchronizer) {
        let Upkeep { durable, candidate: None, writing: None, written_at, .. } = &self.upkeep
        else {
            return;
        };
        let Some(summary) =
            order.summary().filter(|summary| summary.position != durable.snapshot.summary.position)
        else {
            return;
        };
        // Each step of a handoff waits for a checkpoint.
        let holding = self.holding();
        let has_moved = holding.grants != durable.holding.grants
            || !durable.holding.following.covers(holding.following);
        let is_large = self.store.unwritten_bytes() >= self.policy.memtable_bytes;
        if has_moved || is_large || self.now - *written_at >= self.policy.checkpoint_interval {
            let snapshot = Snapshot { summary: summary.clone(), state: self.catalog.encode() };
            let (holding, collectable) = (holding.clone(), self.catalog.collectable());
            self.upkeep.candidate = Some(Checkpoint { snapshot, holding, collectable });
        }
    }

    /// The next write to the store; confirm it with [`Self::handle_store_written`].
    pub fn take_store_write(&mut self) -> Option<StoreWrite> {
        if self.store.is_writing() {
            return None;
        }
        let applied = self.applied();
        let upkeep = &mut self.upkeep;
        let checkpoint =
            upkeep.candidate.take_if(|candidate| candidate.snapshot.summary.revision <= applied);
        // A checkpoint that is nearly ready gets a little time to share the write.
        let bytes_max =
            self.policy.memtable_bytes * if upkeep.candidate.is_some() { 3 } else { 2 } / 2;
        let unwritten = self.store.unwritten_bytes();
        let is_due =
            unwritten > 0 && self.now - upkeep.written_at >= 2 * self.policy.checkpoint_interval;
        if checkpoint.is_none() && upkeep.purged.is_empty() && unwritten < bytes_max && !is_due {
            return None;
        }
        let snapshot = checkpoint.as_ref().map(|checkpoint| checkpoint.snapshot.clone());
        (upkeep.writing, upkeep.written_at) = (checkpoint, self.now);
        upkeep.purged_writing = std::mem::take(&mut upkeep.purged);
        self.store.ledger.delivered = self.store.ledger.delivered.max(self.delivered);
        Some(self.store.begin_write(snapshot))
    }

    pub fn handle_store_written(&mut self) -> Result<(), StoreError> {
        let upkeep = &mut self.upkeep;
        upkeep.purged_writing = SlotSet::NONE;
        if let Some(checkpoint) = upkeep.writing.take() {
            upkeep.bases.truncate(BASES_MAX - 1);
            upkeep.bases.push_back(checkpoint.snapshot.clone());
            upkeep.durable = checkpoint;
        }
        self.review_slots();
        self.handoff.resume_at = Some(self.now);
        self.store.end_write()
    }

    /// Opens empty slots for their new grants, and starts to purge those stored under old ones.
    pub(super) fn review_slots(&mut self) {
        let upkeep = &mut self.upkeep;
        let mut outdated = SlotSet::NONE;
        for slot in Slot::all().filter(|&slot| !upkeep.purged.contains(slot)) {
            let grant = upkeep.durable.holding.grant_of(slot);
            let state = self.store.ledger.slot_mut(slot);
            if state.grant.is_none() {
                state.grant = grant;
            } else if state.grant != grant {
                outdated.insert(slot);
            }
        }
        if upkeep.purge.is_none() && !outdated.is_empty() {
            upkeep.purge = Some(Purge { slots: outdated, cursor: Cursor::default() });
        }
    }

    pub(super) fn can_collect(&self) -> bool {
        let may_compact = !self.upkeep.is_purging()
            && self.store.ledger.compacted.revision <= self.upkeep.durable.collectable;
        (self.upkeep.purge.is_some() || may_compact)
            && self.store.unwritten_bytes() < self.policy.memtable_bytes
    }

    /// Takes one bounded step of purging, or else of compaction. The two never overlap, since a
    /// removal queued by compaction could outlive the purge and hit the slot's next copy.
    fn collect(&mut self) -> Result<(), StoreError> {
        let step = self.policy.scan_step;
        if let Some(Purge { slots, cursor }) = self.upkeep.purge.take() {
            let changes = self.store.changes(&cursor, step)?;
            match changes.last().filter(|_| changes.len() == step) {
                Some(last) => self.upkeep.purge = Some(Purge { slots, cursor: last.next() }),
                None => {
                    slots
                        .iter()
                        .for_each(|slot| *self.store.ledger.slot_mut(slot) = SlotState::default());
                    self.upkeep.purged |= slots;
                }
            }
            changes
                .into_iter()
                .filter(|change| slots.holds_key(&change.key))
                .for_each(|change| self.store.remove(change));
            return Ok(());
        }
        let through = self.upkeep.durable.collectable;
        let mut changes = self.store.changes(&self.store.ledger.compacted, step)?;
        changes.retain(|change| change.revision <= through);
        self.store.ledger.compacted = changes
            .last()
            .filter(|_| changes.len() == step)
            .map_or(Cursor::after(through), Cursor::next);
        for change in changes {
            if let Some(older) = self.store.head(&change.key, change.revision.previous())? {
                self.store.remove(Cursor { revision: older.revision, key: change.key.clone() });
            }
            if self
                .store
                .head(&change.key, change.revision)?
                .is_some_and(|head| head.stamp.is_none())
            {
                self.store.remove(change);
            }
        }
        Ok(())
    }
}
