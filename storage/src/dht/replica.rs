//! Applying delivered transactions to this member's slots.
//!
//! A write that cannot be applied yet becomes a *work*. Whatever comes later and touches the same
//! keys waits for it; nothing else does. Versions make a write harmless to earlier readers, so
//! waits only point backwards and cannot deadlock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use pulsetree_pulse::Revision;

use crate::SlotSet;
use crate::store::{Store, StoreError};
use crate::txn::{INTERNAL, Key, Keys, LeaseId, Moment, Op, Outcome, Path, Txn, successor};

/// The end of a lease with more keys than this waits for, and holds up, all that share their prefix.
const RELEASED_KEYS_MAX: usize = 512;

#[derive(Default)]
pub(super) struct Replica {
    /// How many keys of a range are deleted at a time.
    step: usize,
    /// Works that have more to delete in a later turn.
    partial: Vec<WorkId>,
    works: BTreeMap<WorkId, Work>,
    /// The works that may write each single key.
    by_key: BTreeMap<Key, BTreeSet<WorkId>>,
    /// The works that may write ranges.
    wide: BTreeSet<WorkId>,
    waiters: BTreeMap<WorkId, Vec<Waiter>>,
    woken: VecDeque<Waiter>,
    barriers: BTreeMap<WorkId, SlotSet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WorkId {
    revision: Revision,
    /// A transaction's writes to slots behind a barrier are a work of their own, so that a slow
    /// copy does not hold up its other keys.
    barred: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiter {
    Work(WorkId),
    Vote(Revision),
    Query(u64),
}

struct Work {
    slots: SlotSet,
    /// `None` for a barrier, which stands for the writes that a handoff has yet to bring.
    job: Option<Job>,
}

#[derive(Clone)]
pub(super) struct Job {
    pub txn: Arc<Txn>,
    pub moment: Moment,
    pub decision: Decision,
}

#[derive(Clone)]
pub(super) enum Decision {
    /// One phase: this member works it out from these slots.
    Local(SlotSet),
    Awaited,
    Known(Outcome),
    /// It takes this path, and the keys before this one have been written.
    Applying(Path, Key),
    Aborted,
}

enum Progress {
    Finished,
    Undecided,
    Blocked(WorkId),
    Partial(Decision),
}

impl Replica {
    pub fn new(step: usize) -> Self {
        Self { step, ..Self::default() }
    }

    /// Takes this member's part in a transaction. With no slots, that is only to await the decision.
    pub fn admit(&mut self, store: &mut Store, job: Job, slots: SlotSet) -> Result<(), StoreError> {
        let revision = job.moment.after.next();
        let barred = slots & self.barred();
        if !barred.is_empty() {
            self.start(store, WorkId { revision, barred: true }, job.clone(), barred)?;
        }
        self.start(store, WorkId { revision, barred: false }, job, slots - barred)
    }

    /// Deletes the keys in `slots` that have a lease, all of which are in `scope`.
    pub fn release(
        &mut self,
        store: &mut Store,
        moment: Moment,
        lease: LeaseId,
        scope: Keys,
        slots: SlotSet,
    ) -> Result<(), StoreError> {
        let job = |keys: Vec<Keys>| {
            let txn = Txn::of(keys.into_iter().map(|keys| Op::Release(keys, lease)).collect());
            Job {
                txn: Arc::new(txn.expect("the keys are few, and were valid")),
                moment,
                decision: Decision::Local(SlotSet::NONE),
            }
        };
        // The keys of a slot that is being copied are not known yet.
        let (revision, barred) = (moment.after.next(), slots & self.barred());
        if !barred.is_empty() {
            self.start(store, WorkId { revision, barred: true }, job(vec![scope.clone()]), barred)?;
        }
        let keys = self.leased(store, lease, moment.after)?.unwrap_or_else(|| vec![scope]);
        self.start(store, WorkId { revision, barred: false }, job(keys), slots - barred)
    }

    /// The keys that have `lease` at `at`, or may get it from unfinished work, unless there are many.
    fn leased(
        &self,
        store: &Store,
        lease: LeaseId,
        at: Revision,
    ) -> Result<Option<Vec<Keys>>, StoreError> {
        let ops = self.works.values().flat_map(|work| &work.job).flat_map(|job| job.txn.ops());
        let attached = ops.filter_map(Op::attaches).filter(|(_, theirs)| *theirs == lease);
        let mut keys: BTreeSet<Key> = attached.map(|(key, _)| key.clone()).collect();
        let mut from = Key::new();
        // The index also has the keys that once had it.
        for _ in 0..8 * self.step {
            if keys.len() > RELEASED_KEYS_MAX.min(self.step) {
                break;
            }
            let Some(key) = store.key_from(Some(lease), &from)? else {
                return Ok(Some(keys.into_iter().map(Keys::One).collect()));
            };
            from = successor(&key);
            let stamp = store.head(&key, at)?.and_then(|head| head.stamp);
            keys.extend(stamp.is_some_and(|stamp| stamp.lease == lease).then_some(key));
        }
        Ok(None)
    }

    fn start(
        &mut self,
        store: &mut Store,
        id: WorkId,
        job: Job,
        slots: SlotSet,
    ) -> Result<(), StoreError> {
        let progress = self.attempt(store, &job, slots)?;
        if matches!(progress, Progress::Finished) {
            return Ok(());
        }
        for keys in job.txn.ops().filter_map(Op::writes).filter(|keys| slots.meets(keys.slots())) {
            match keys {
                Keys::One(key) => self.by_key.entry(key).or_default().insert(id),
                Keys::Range { .. } => self.wide.insert(id),
            };
        }
        self.works.insert(id, Work { slots, job: Some(job) });
        self.note(id, progress);
        Ok(())
    }

    fn note(&mut self, id: WorkId, progress: Progress) {
        match progress {
            Progress::Finished => self.finish(id),
            Progress::Undecided => {}
            Progress::Blocked(blocker) => self.wait(blocker, Waiter::Work(id)),
            Progress::Partial(decision) => {
                if let Some(job) = self.works.get_mut(&id).and_then(|work| work.job.as_mut()) {
                    job.decision = decision;
                    self.partial.push(id);
                }
            }
        }
    }

    pub fn has_partial(&self) -> bool {
        !self.partial.is_empty()
    }

    /// Lets one partly applied work take another step.
    pub fn resume_partial(&mut self) {
        self.woken.extend(self.partial.pop().map(Waiter::Work));
    }

    fn attempt(
        &self,
        store: &mut Store,
        job: &Job,
        slots: SlotSet,
    ) -> Result<Progress, StoreError> {
        let Job { txn, moment, decision } = job;
        let mut from = Key::new();
        let outcome = match decision {
            Decision::Applying(path, rest) => {
                from = rest.clone();
                Ok(path.clone())
            }
            Decision::Awaited => return Ok(Progress::Undecided),
            Decision::Aborted => return Ok(Progress::Finished),
            Decision::Known(outcome) => outcome.clone(),
            Decision::Local(deciding) => {
                match self.blocker(txn.deciding_keys(), *deciding, moment.after) {
                    Some(blocker) => return Ok(Progress::Blocked(blocker)),
                    None => txn.decide(&txn.observe(store, *moment, *deciding)?, *moment),
                }
            }
        };
        if let Ok(path) = outcome {
            if let Some(blocker) =
                self.blocker(txn.walk(&path).filter_map(Op::writes), slots, moment.after)
            {
                return Ok(Progress::Blocked(blocker));
            }
            let effects = txn.effects(&path, store, *moment, slots, &from, self.step)?;
            if let Some(rest) = store.apply(moment.after.next(), effects)? {
                return Ok(Progress::Partial(Decision::Applying(path, rest)));
            }
        }
        Ok(Progress::Finished)
    }

    pub fn decide(&mut self, revision: Revision, decision: &Decision) {
        for id in [false, true].map(|barred| WorkId { revision, barred }) {
            if let Some(job) = self.works.get_mut(&id).and_then(|work| work.job.as_mut())
                && matches!(job.decision, Decision::Awaited)
            {
                job.decision = decision.clone();
                self.woken.push_back(Waiter::Work(id));
            }
        }
    }

    /// Advances woken works, until some other waiter is next.
    pub fn poll_woken(&mut self, store: &mut Store) -> Result<Option<Waiter>, StoreError> {
        while let Some(waiter) = self.woken.pop_front() {
            let Waiter::Work(id) = waiter else { return Ok(Some(waiter)) };
            let Some(Work { slots, job: Some(job) }) = self.works.get(&id) else { continue };
            let progress = self.attempt(store, job, *slots)?;
            self.note(id, progress);
        }
        Ok(None)
    }

    fn finish(&mut self, id: WorkId) {
        let job = self.works.remove(&id).and_then(|work| work.job);
        for keys in job.iter().flat_map(|job| job.txn.ops()).filter_map(Op::writes) {
            if let Some(writers) = self.by_key.get_mut(keys.start())
                && writers.remove(&id)
                && writers.is_empty()
            {
                self.by_key.remove(keys.start());
            }
        }
        self.wide.remove(&id);
        self.woken.extend(self.waiters.remove(&id).unwrap_or_default());
    }

    /// The last unfinished work up to `through` that may write any of `keys` in `slots`.
    pub fn blocker(
        &self,
        keys: impl Iterator<Item = Keys>,
        slots: SlotSet,
        through: Revision,
    ) -> Option<WorkId> {
        if self.works.is_empty() {
            return None;
        }
        let earlier = ..=WorkId { revision: through, barred: true };
        let blockers = keys.filter_map(|keys| {
            let slots = Some(slots & keys.slots()).filter(|slots| !slots.is_empty())?;
            let written = self
                .by_key
                .range(keys.start().clone()..)
                // A range may go on beyond the internal keys.
                .take_while(|(key, _)| keys.contains(key) || key.starts_with(INTERNAL))
                .filter(|(key, _)| keys.contains(key));
            let written = written.filter(|(key, _)| slots.holds_key(key));
            let single =
                written.filter_map(|(_, writers)| writers.range(earlier).next_back()).max();
            let wide = self.wide.range(earlier).rfind(|id| {
                let Work { slots: theirs, job } = &self.works[id];
                let overlaps =
                    |job: &Job| job.txn.ops().filter_map(Op::writes).any(|w| w.overlaps(&keys));
                theirs.meets(slots) && job.as_ref().is_none_or(overlaps)
            });
            single.max(wide).copied()
        });
        blockers.max()
    }

    pub fn wait(&mut self, blocker: WorkId, waiter: Waiter) {
        self.waiters.entry(blocker).or_default().push(waiter);
    }

    pub fn retain_waiters(&mut self, keep: impl Fn(&Waiter) -> bool) {
        self.waiters.values_mut().for_each(|waiters| waiters.retain(&keep));
    }

    /// Holds back later work on `slots` until they have been copied through `revision`.
    pub fn bar(&mut self, revision: Revision, slots: SlotSet) {
        let id = WorkId { revision, barred: true };
        self.works.insert(id, Work { slots, job: None });
        self.wide.insert(id);
        self.barriers.insert(id, slots);
    }

    fn barred(&self) -> SlotSet {
        self.barriers.values().copied().collect()
    }

    pub fn lift_barriers(&mut self, store: &Store) {
        let uncopied = self.uncopied(store);
        let lifted = self.barriers.iter().filter(|(_, slots)| !slots.meets(uncopied));
        for id in lifted.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.barriers.remove(&id);
            self.finish(id);
        }
    }

    /// The slots whose copy has not reached their barrier.
    pub fn uncopied(&self, store: &Store) -> SlotSet {
        let slots = self.barriers.iter().flat_map(|(id, slots)| {
            slots.iter().filter(|&slot| store.ledger.slot(slot).copied.revision <= id.revision)
        });
        slots.collect()
    }

    /// The highest revision with nothing unfinished at or below it.
    pub fn applied(&self, delivered: Revision) -> Revision {
        self.works.keys().next().map_or(delivered, |id| id.revision.previous())
    }

    /// The same, for some slots only.
    pub fn applied_in(&self, slots: SlotSet, delivered: Revision) -> Revision {
        let first = self.works.iter().find(|(_, work)| work.slots.meets(slots));
        first.map_or(delivered, |(id, _)| id.revision.previous())
    }

    pub fn unfinished(&self) -> usize {
        self.works.len()
    }
}
