//! Merging the files of the peers that survived the loss of a majority.
//!
//! Each slot is taken from the survivor with the latest checkpoint of it. The most advanced log
//! is then replayed over the result, to its very end: a pulse there may have been acknowledged,
//! and if it was not, its clients were never told that it would not be applied.

use std::collections::BTreeSet;

use pulsetree_base::{MemberId, MemberSet};
use pulsetree_pulse::{Archive, Number, Revision, Saved, Snapshot};

use super::Seeder;
use crate::catalog::{Action, Admission, Catalog};
use crate::disk::{CopyMode, DiskError, LogFile, Manifest, SlotState, StoreFile, Stored};
use crate::model::{Cursor, Key, Slot, SlotSet, Version};
use crate::store::Store;
use crate::txn::{Facts, Op, ReadPoint, Stride, Txn};

const STRIDE: Stride = Stride { keys: 4096, bytes: 8 << 20 };

pub struct Survivor {
    member: MemberId,
    log: LogFile,
    saved: Saved,
    store: StoreFile,
    checkpoint: Snapshot,
    catalog: Catalog,
    manifest: Manifest,
}

impl Survivor {
    pub fn open(member: MemberId, log: LogFile, store: StoreFile) -> Result<Self, DiskError> {
        let mut saved =
            log.load()?.ok_or_else(|| DiskError::Damaged("the log has no start".into()))?;
        let Stored { manifest, checkpoint } = store.load()?;
        let checkpoint = match checkpoint {
            Some(checkpoint) => checkpoint,
            None => saved.base.clone(),
        };
        let last = saved.last().number;
        saved.decided =
            saved.decided.max(checkpoint.summary.position.number).max(base(&saved)).min(last);
        let catalog = Catalog::decode(&checkpoint.state)
            .map_err(|error| DiskError::Damaged(error.to_string()))?;
        Ok(Self { member, log, saved, store, checkpoint, catalog, manifest })
    }

    /// If it holds the slot, or has kept it from when it did, the revision that it is whole up to.
    fn whole_through(&self, slot: Slot) -> Option<Revision> {
        if self.catalog.ring().holding(self.member).written().contains(slot) {
            return Some(self.revision());
        }
        let (state, history) =
            (self.manifest.slot(slot), self.manifest.histories.get(slot.index())?);
        let through = state.copied.revision.previous();
        let is_kept = state.grant.is_some()
            && state.grant != SlotState::VOID
            && history.mode == CopyMode::Plain;
        (is_kept && state.copied != Cursor::default() && through >= history.collected)
            .then_some(through)
    }

    fn revision(&self) -> Revision {
        self.checkpoint.summary.revision
    }

    /// Whether its log agrees with all that `other` knows to be decided.
    fn extends(&self, other: &Survivor) -> bool {
        let decided =
            other.saved.heads.iter().find(|head| head.position.number == other.saved.decided);
        let start = &other.saved.base.summary;
        let (position, revision) =
            decided.map_or((start.position, start.revision), |head| (head.position, head.revision));
        position.number < base(&self.saved) || self.saved.spans(position, revision)
    }
}

fn base(saved: &Saved) -> Number {
    saved.base.summary.position.number
}

/// What can be made of some survivors.
pub struct Salvage {
    survivors: Vec<Survivor>,
    /// The survivor whose log is followed to its end.
    best: usize,
    /// The survivor whose checkpoint the replay starts from.
    first: usize,
    /// The slots taken from each survivor.
    sources: Vec<SlotSet>,
    aborted: BTreeSet<Revision>,
    /// The catalog as of the end of the log.
    pub catalog: Catalog,
    /// The last revision of the log.
    pub revision: Revision,
    /// Slots that no survivor holds.
    pub lost: SlotSet,
    /// Slots held only by a survivor that had been away too long for the log to bring it up to date.
    pub outdated: SlotSet,
    /// Whether the survivors include a replica of every write that was ever acknowledged.
    pub is_log_complete: bool,
}

pub struct Salvaged {
    /// Transactions left out because their outcome depended on lost or outdated slots.
    pub undecidable: u64,
}

impl Salvage {
    /// Reads the survivors, of which there must be at least one, and changes nothing.
    pub fn plan(survivors: Vec<Survivor>) -> Result<Self, DiskError> {
        let sound = (0..survivors.len())
            .filter(|&index| survivors.iter().all(|other| survivors[index].extends(other)));
        let best = sound.max_by_key(|&index| survivors[index].saved.last());
        let best = best.ok_or_else(|| {
            DiskError::Damaged("the survivors' logs contradict each other".into())
        })?;
        // Other logs may reach further back.
        let mut start = base(&survivors[best].saved);
        while let Some(earlier) =
            survivors.iter().find(|s| base(&s.saved) < start && s.saved.decided >= start)
        {
            start = base(&earlier.saved);
        }
        let is_fresh = |survivor: &Survivor| survivor.checkpoint.summary.position.number >= start;
        let mut newest_first: Vec<usize> = (0..survivors.len()).collect();
        newest_first.sort_by_key(|&index| {
            std::cmp::Reverse(survivors[index].checkpoint.summary.position.number)
        });
        let (mut sources, mut lost, mut outdated) =
            (vec![SlotSet::NONE; survivors.len()], SlotSet::ALL, SlotSet::NONE);
        for &index in &newest_first {
            let survivor = &survivors[index];
            sources[index] = lost & survivor.catalog.ring().holding(survivor.member).written();
            lost -= sources[index];
            if !is_fresh(survivor) {
                outdated |= sources[index];
            }
        }
        // Where no copy is up to date, the latest is taken. A stale survivor may have kept it.
        for slot in (lost | outdated).iter() {
            let kept = (0..survivors.len())
                .filter_map(|it| Some((survivors[it].whole_through(slot)?, it)));
            if let Some((_, index)) = kept.max() {
                for slots in sources.iter_mut() {
                    *slots -= SlotSet::from_iter([slot]);
                }
                sources[index].insert(slot);
                outdated.insert(slot);
            }
        }
        lost -= outdated;
        let first = newest_first.into_iter().rfind(|&index| is_fresh(&survivors[index]));
        let first =
            first.ok_or_else(|| DiskError::Damaged("no survivor's store fits the log".into()))?;
        let (catalog, revision) = (survivors[first].catalog.clone(), survivors[first].revision());
        let aborted = BTreeSet::new();
        let mut salvage = Self {
            survivors,
            best,
            first,
            sources,
            aborted,
            catalog,
            revision,
            lost,
            outdated,
            is_log_complete: false,
        };
        let mut aborted = BTreeSet::new();
        (salvage.catalog, salvage.revision) = salvage.replay(&mut aborted, |_, _, _| Ok(()))?;
        salvage.aborted = aborted;
        // Every majority meets the survivors unless the others are a majority by themselves.
        let ours: MemberSet = salvage.survivors.iter().map(|survivor| survivor.member).collect();
        let others = salvage
            .catalog
            .members()
            .keys()
            .copied()
            .filter(|&member| !ours.contains(member))
            .collect();
        salvage.is_log_complete = !salvage.catalog.voters().is_majority(&others);
        Ok(salvage)
    }

    /// Shows `visit` each transaction that is no repeat, with its facts if the log has them. It also
    /// notes the transactions that were aborted.
    fn replay(
        &self,
        aborted: &mut BTreeSet<Revision>,
        mut visit: impl FnMut(&Txn, ReadPoint, Option<Facts>) -> Result<(), DiskError>,
    ) -> Result<(Catalog, Revision), DiskError> {
        let (first, best) = (&self.survivors[self.first], &self.survivors[self.best]);
        let (mut catalog, mut last) = (first.catalog.clone(), first.revision());
        for number in (first.checkpoint.summary.position.number.0 + 1..=best.saved.last().number.0)
            .map(Number)
        {
            let replica = self
                .survivors
                .iter()
                .find(|s| base(&s.saved) < number && number <= s.saved.decided);
            let pulse = replica
                .unwrap_or(best)
                .log
                .pulse(number)
                .map_err(|error| DiskError::Damaged(error.to_string()))?;
            for (revision, batch, _, bytes) in pulse.actions() {
                let (action, checked_at) =
                    Action::decode(bytes).map_err(|error| DiskError::Damaged(error.to_string()))?;
                match action {
                    _ if catalog.is_outdated(&action, checked_at) => {}
                    Action::Transact(proposal)
                    | Action::Interactive(proposal)
                    | Action::Firm(proposal) => {
                        if let (point, Admission::New) = catalog.admit(revision, &proposal) {
                            visit(&proposal.txn, point, None)?;
                        }
                    }
                    Action::Optimistic { proposal, observation, .. } => {
                        let facts = catalog.confirm(&proposal.txn, observation);
                        if let (point, Admission::New) = catalog.admit(revision, &proposal) {
                            visit(&proposal.txn, point, facts)?;
                        }
                    }
                    Action::Resolve { revision: resolved, outcome } => {
                        if catalog.resolve(revision, resolved, outcome.is_none())
                            && outcome.is_none()
                        {
                            aborted.insert(resolved);
                        }
                    }
                    Action::Lease(id, lease_op) => {
                        if let Ok(Some(scope)) = catalog.lease(revision, id, lease_op) {
                            let txn = Txn::of(vec![Op::Release(scope, id)])
                                .expect("a stem is a valid prefix");
                            visit(&txn, catalog.point(revision.previous()), None)?;
                        }
                    }
                    action if action.is_void_in(pulse.position.epoch) => {}
                    // A refused change is no concern here.
                    action => drop(catalog.apply(revision, batch.origin, action)),
                }
            }
            last = pulse.revision;
        }
        Ok((catalog, last))
    }

    pub fn run(&self, seeder: &mut Seeder) -> Result<Salvaged, DiskError> {
        seeder.keep_leases(self.catalog.leases().iter().map(|(id, lease)| (id, lease.seconds)));
        for (survivor, &slots) in
            self.survivors.iter().zip(&self.sources).filter(|(_, slots)| !slots.is_empty())
        {
            copy(survivor, slots, seeder)?;
        }
        let slots_where = |counts: &dyn Fn(&Survivor) -> bool| -> SlotSet {
            let sources = self.survivors.iter().zip(&self.sources);
            sources
                .filter(|(survivor, _)| counts(survivor))
                .map(|(_, slots)| *slots - self.outdated)
                .collect()
        };
        let mut undecidable = 0;
        self.replay(&mut BTreeSet::new(), |txn, point, logged| {
            let footprint = txn.footprint();
            let oldest = txn.read_set().map_or(point.after, |_| point.horizon);
            let written =
                footprint.written & slots_where(&|survivor| survivor.revision() <= point.after);
            if written.is_empty() || self.aborted.contains(&point.after.next()) {
                return Ok(());
            }
            let readable = slots_where(&|survivor| survivor.catalog.collectable() <= oldest);
            let facts = match logged {
                _ if readable.covers(footprint.deciding) => {
                    seeder.store.read(|store| txn.observe(store, point, SlotSet::ALL))?
                }
                // Logged facts may rest on a transaction that has been left out.
                Some(facts) if undecidable == 0 => facts,
                _ => {
                    undecidable += 1;
                    return Ok(());
                }
            };
            if let Ok(path) = txn.decide(&facts, point) {
                let mut rest = Some(Key::new());
                while let Some(from) = rest {
                    let effects = seeder
                        .store
                        .read(|store| txn.effects(&path, store, point, written, &from, STRIDE))?;
                    rest = seeder.store.apply(point.after.next(), effects)?;
                    seeder.write_if_large()?;
                }
            }
            Ok(())
        })?;
        Ok(Salvaged { undecidable })
    }
}

/// Copies the slots as far as they are whole. Later versions may be only part of the story.
fn copy(survivor: &Survivor, slots: SlotSet, seeder: &mut Seeder) -> Result<(), DiskError> {
    let store = Store::new(survivor.store.reader()?, Default::default());
    let through = |slot| survivor.whole_through(slot).filter(|_| slots.contains(slot));
    let is_wanted = |it: &Cursor| Some(it.revision) <= through(Slot::of(&it.key));
    let last = slots.iter().filter_map(through).max().unwrap_or_default();
    let mut rest = Some(Cursor::default());
    while let Some(from) = rest {
        let listing = store.read(|store| store.changes(&from, last, STRIDE.keys, STRIDE.bytes))?;
        for Cursor { revision, key } in listing.cursors.into_iter().filter(is_wanted) {
            let (head, value) =
                store.read(|it| Ok((it.head(&key, revision)?, it.value(&key, revision)?)))?;
            let head = head.ok_or_else(|| DiskError::Damaged("a key is missing".into()))?;
            seeder.insert_version(Version { key, head, value })?;
        }
        rest = listing.rest;
    }
    Ok(())
}
