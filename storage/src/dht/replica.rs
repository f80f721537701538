//! Applying delivered transactions to this member's slots.
//!
//! A write that cannot be applied yet becomes a *work*. Whatever comes later and touches the same
//! keys waits for it; nothing else does. Versions make a write harmless to earlier readers, so
//! waits only point backwards and cannot deadlock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use pulsetree_pulse::Revision;

use super::budget::{Budget, Queue};
use super::ids::{Waiter, WorkId};
use super::policy::Policy;
use super::task::{Finding, Task};
use crate::disk::StoreError;
use crate::model::{INTERNAL, Key, Keys, LeaseId, SlotSet, successor};
use crate::store::{Cost, Meter, Store};
use crate::txn::{Op, Outcome, Path, ReadPoint, Stride, Txn};

/// The end of a lease with more keys than this waits for, and holds up, all that share their prefix.
const RELEASED_KEYS_MAX: usize = 512;

/// Looking for the works that something must wait for may take this long.
const SEARCH_COST_MAX: Cost = 100_000;

/// Invariants:
/// - Each key's versions reach the store in the order of their revisions.
/// - `by_key` and `wide` together name every unfinished work that may write.
/// - Whatever waits, waits for an unfinished work.
#[derive(Default)]
pub(super) struct Replica {
    stride: Stride,
    /// No work writes while the store has this much in memory.
    unwritten_bytes_max: usize,
    /// Works that need a read for which there was no budget, or room in the store.
    unscheduled: Vec<(Queue, WorkId)>,
    /// What the works hold in memory, and their [rewrites](Txn::rewrites).
    bytes: usize,
    rewrites: usize,
    works: BTreeMap<WorkId, Work>,
    /// The works that may write each single key.
    by_key: BTreeMap<Key, BTreeSet<WorkId>>,
    /// The works that may write ranges.
    wide: BTreeSet<WorkId>,
    waiters: BTreeMap<WorkId, Vec<Waiter>>,
    woken: VecDeque<Waiter>,
    barriers: BTreeMap<WorkId, SlotSet>,
}

struct Work {
    slots: SlotSet,
    /// `None` for a barrier, which stands for the writes that a handoff has yet to bring.
    job: Option<Job>,
}

#[derive(Clone)]
pub(super) struct Job {
    pub txn: Arc<Txn>,
    pub point: ReadPoint,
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
    Queued(Queue),
}

impl Replica {
    pub fn new(policy: &Policy) -> Self {
        Self {
            stride: Stride { keys: policy.scan_step, bytes: policy.memtable_bytes / 4 },
            unwritten_bytes_max: policy.unwritten_bytes_max(),
            ..Self::default()
        }
    }

    /// Takes this member's part in a transaction. With no slots, that is only to await the decision.
    pub fn admit(
        &mut self,
        store: &mut Store,
        job: Job,
        slots: SlotSet,
        budget: Budget,
    ) -> Result<(), StoreError> {
        let revision = job.point.after.next();
        let barred = slots & self.barred();
        if !barred.is_empty() {
            self.start(store, WorkId { revision, barred: true }, job.clone(), barred, budget)?;
        }
        self.start(store, WorkId { revision, barred: false }, job, slots - barred, budget)
    }

    /// Deletes the keys in `slots` that have a lease, all of which are in `scope`.
    pub fn release(
        &mut self,
        store: &mut Store,
        point: ReadPoint,
        lease: LeaseId,
        scope: Keys,
        slots: SlotSet,
        budget: Budget,
    ) -> Result<(), StoreError> {
        let job = |keys: Vec<Keys>| {
            let txn = Txn::of(keys.into_iter().map(|keys| Op::Release(keys, lease)).collect());
            Job {
                txn: Arc::new(txn.expect("the keys are few, and were valid")),
                point,
                decision: Decision::Local(SlotSet::NONE),
            }
        };
        // The keys of a slot that is being copied are not known yet.
        let (revision, barred) = (point.after.next(), slots & self.barred());
        if !barred.is_empty() {
            self.start(
                store,
                WorkId { revision, barred: true },
                job(vec![scope.clone()]),
                barred,
                budget,
            )?;
        }
        let keys = self.leased(store, lease, point.after)?.unwrap_or_else(|| vec![scope]);
        self.start(store, WorkId { revision, barred: false }, job(keys), slots - barred, budget)
    }

    /// The keys that have `lease` at `at`, or may get it from unfinished work, unless there are many.
    fn leased(
        &self,
        store: &Store,
        lease: LeaseId,
        at: Revision,
    ) -> Result<Option<Vec<Keys>>, StoreError> {
        let ops = self.works.values().flat_map(|work| &work.job).flat_map(|job| job.txn.ops());
        let attached = ops
            .inspect(|_| store.meter.add(1))
            .filter_map(Op::attaches)
            .filter(|(_, theirs)| *theirs == lease);
        let mut keys: BTreeSet<Key> = attached.map(|(key, _)| key.clone()).collect();
        let mut from = Key::new();
        // The index also has the keys that once had it.
        for _ in 0..2 * self.stride.keys {
            if keys.len() > RELEASED_KEYS_MAX.min(self.stride.keys) {
                break;
            }
            let Some(key) = store.read(|store| store.leased_from(lease, &from))? else {
                return Ok(Some(keys.into_iter().map(Keys::One).collect()));
            };
            from = successor(&key);
            let stamp = store.read(|store| store.head(&key, at))?.and_then(|head| head.stamp);
            keys.extend(stamp.is_some_and(|stamp| stamp.lease == lease).then_some(key));
        }
        Ok(None)
    }

    fn start(
        &mut self,
        store: &mut Store,
        id: WorkId,
        mut job: Job,
        slots: SlotSet,
        budget: Budget,
    ) -> Result<(), StoreError> {
        let progress = self.attempt(store, &mut job, slots, budget)?;
        if matches!(progress, Progress::Finished) {
            return Ok(());
        }
        for keys in job.txn.ops().filter_map(Op::writes).filter(|keys| slots.meets(keys.slots())) {
            match keys {
                Keys::One(key) => self.by_key.entry(key).or_default().insert(id),
                Keys::Range { .. } => self.wide.insert(id),
            };
        }
        self.bytes += job.txn.bytes();
        self.rewrites += job.txn.rewrites();
        let replaced = self.works.insert(id, Work { slots, job: Some(job) });
        assert!(replaced.is_none(), "each revision is delivered once");
        self.note(id, progress);
        Ok(())
    }

    fn note(&mut self, id: WorkId, progress: Progress) {
        match progress {
            Progress::Finished => self.finish(id),
            Progress::Undecided => {}
            Progress::Blocked(blocker) => self.wait(blocker, Waiter::Work(id)),
            Progress::Queued(queue) => self.unscheduled.push((queue, id)),
        }
    }

    /// The works that must now be scheduled.
    pub fn take_unscheduled(&mut self) -> Vec<(Queue, WorkId)> {
        std::mem::take(&mut self.unscheduled)
    }

    /// Takes the job as far as the budget allows.
    fn attempt(
        &self,
        store: &mut Store,
        job: &mut Job,
        slots: SlotSet,
        budget: Budget,
    ) -> Result<Progress, StoreError> {
        loop {
            let task = match self.next_task(job, slots, &store.meter) {
                Ok(task) => task,
                Err(progress) => return Ok(progress),
            };
            if matches!(task, Task::Write { .. })
                && store.unwritten_bytes() >= self.unwritten_bytes_max
            {
                return Ok(Progress::Queued(Queue::NextTurn));
            }
            let Some(finding) = budget.run(&task, store)? else {
                return Ok(Progress::Queued(budget.next_queue()));
            };
            if let Some(progress) = job.take(finding, store)? {
                return Ok(progress);
            }
        }
    }

    /// The read that the job needs next, or why it needs none now.
    fn next_task(&self, job: &Job, slots: SlotSet, meter: &Meter) -> Result<Task, Progress> {
        let Job { txn, point, decision } = job;
        let unless_blocked =
            |blocker: Option<WorkId>| blocker.map(Progress::Blocked).map_or(Ok(()), Err);
        let (path, from) = match decision {
            Decision::Awaited => return Err(Progress::Undecided),
            Decision::Aborted | Decision::Known(Err(_)) => return Err(Progress::Finished),
            Decision::Local(deciding) => {
                unless_blocked(self.blocker(txn.deciding_keys(), *deciding, point.after, meter))?;
                return Ok(Task::Observe { txn: txn.clone(), point: *point, slots: *deciding });
            }
            Decision::Known(Ok(path)) => {
                let written = txn.walk(path).filter_map(Op::writes);
                unless_blocked(self.blocker(written, slots, point.after, meter))?;
                (path.clone(), Key::new())
            }
            Decision::Applying(path, from) => (path.clone(), from.clone()),
        };
        Ok(Task::Write { txn: txn.clone(), point: *point, slots, path, from, stride: self.stride })
    }

    /// Runs `step` on a work's job, and notes any progress that it returns.
    fn with_job<E>(
        &mut self,
        id: WorkId,
        step: impl FnOnce(&Self, &mut Job, SlotSet) -> Result<Option<Progress>, E>,
    ) -> Result<(), E> {
        let Some(Work { slots, job: Some(job) }) = self.works.get(&id) else { return Ok(()) };
        let mut job = job.clone();
        let progress = step(self, &mut job, *slots)?;
        self.works.entry(id).and_modify(|work| work.job = Some(job));
        if let Some(progress) = progress {
            self.note(id, progress);
        }
        Ok(())
    }

    pub fn advance(
        &mut self,
        store: &mut Store,
        id: WorkId,
        budget: Budget,
    ) -> Result<(), StoreError> {
        self.with_job(id, |replica, job, slots| {
            replica.attempt(store, job, slots, budget).map(Some)
        })
    }

    /// The work's next read, for another thread. Give its finding to [`Self::complete`].
    pub fn task(&mut self, id: WorkId, store: &Store) -> Option<Task> {
        let Work { slots, job } = self.works.get(&id)?;
        let next = self.next_task(job.as_ref()?, *slots, &store.meter);
        next.map_err(|progress| self.note(id, progress)).ok()
    }

    pub fn complete(
        &mut self,
        store: &mut Store,
        id: WorkId,
        finding: Finding,
    ) -> Result<(), StoreError> {
        let next_turn = Progress::Queued(Queue::NextTurn);
        self.with_job(id, |_, job, _| Ok(job.take(finding, store)?.or(Some(next_turn))))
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

    /// The next that no longer waits for another work or for a decision.
    pub fn poll_woken(&mut self) -> Option<Waiter> {
        self.woken.pop_front()
    }

    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty() || !self.unscheduled.is_empty()
    }

    fn finish(&mut self, id: WorkId) {
        let job = self.works.remove(&id).and_then(|work| work.job);
        if let Some(Job { txn, .. }) = &job {
            self.bytes -= txn.bytes();
            self.rewrites -= txn.rewrites();
        }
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
        meter: &Meter,
    ) -> Option<WorkId> {
        if self.works.is_empty() {
            return None;
        }
        let (earlier, began) = (..=WorkId { revision: through, barred: true }, meter.spent());
        let has_time = || meter.spent() - began <= SEARCH_COST_MAX;
        let mut blocker = None;
        for keys in keys {
            let slots = slots & keys.slots();
            if slots.is_empty() {
                continue;
            }
            // A range may go on beyond the internal keys.
            let near = self.by_key.range(keys.start().clone()..);
            let near = near.take_while(|(key, _)| {
                (keys.contains(key) || key.starts_with(INTERNAL)) && has_time()
            });
            let written = near
                .inspect(|_| meter.add(1))
                .filter(|(key, _)| keys.contains(key) && slots.holds_key(key));
            let single =
                written.filter_map(|(_, writers)| writers.range(earlier).next_back()).max();
            let wide = self.wide.range(earlier).rev().take_while(|_| has_time()).find(|id| {
                let Work { slots: theirs, job } = &self.works[id];
                meter.add(job.as_ref().map_or(1, |job| job.txn.parts() as Cost));
                let overlaps =
                    |job: &Job| job.txn.ops().filter_map(Op::writes).any(|w| w.meets(&keys));
                theirs.meets(slots) && job.as_ref().is_none_or(overlaps)
            });
            blocker = blocker.max(single.max(wide).copied());
            if !has_time() {
                // Waiting for too much is safe. Whoever waits looks again afterwards.
                return self.works.range(earlier).next_back().map(|(&id, _)| id);
            }
        }
        blocker
    }

    pub fn wait(&mut self, blocker: WorkId, waiter: Waiter) {
        assert!(self.works.contains_key(&blocker), "a finished work wakes nobody");
        self.waiters.entry(blocker).or_default().push(waiter);
    }

    pub fn retain_waiters(&mut self, keep: impl Fn(&Waiter) -> bool) {
        for waiters in self.waiters.values_mut() {
            waiters.retain(&keep);
        }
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
            slots.iter().filter(|&slot| store.manifest.slot(slot).copied.revision <= id.revision)
        });
        slots.collect()
    }

    /// The highest revision with nothing unfinished at or below it.
    pub fn applied(&self, delivered: Revision) -> Revision {
        self.works.keys().next().map_or(delivered, |id| id.revision.previous())
    }

    /// The highest revision with nothing unfinished in these slots at or below it.
    pub fn applied_in(&self, slots: SlotSet, delivered: Revision) -> Revision {
        let first = self.works.iter().find(|(_, work)| work.slots.meets(slots));
        first.map_or(delivered, |(id, _)| id.revision.previous())
    }

    pub fn unfinished(&self) -> usize {
        self.works.len()
    }

    /// What the unfinished works hold in memory.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn rewrites(&self) -> usize {
        self.rewrites
    }
}

impl Job {
    /// Takes the finding of its last task. Returns `None` if the next may follow at once.
    fn take(
        &mut self,
        finding: Finding,
        store: &mut Store,
    ) -> Result<Option<Progress>, StoreError> {
        match (finding, &self.decision) {
            (Finding::Facts(facts), _) => {
                self.decision = Decision::Known(self.txn.decide(&facts, self.point))
            }
            (
                Finding::Effects(effects),
                Decision::Known(Ok(path)) | Decision::Applying(path, _),
            ) => {
                let Some(rest) = store.apply(self.point.after.next(), effects)? else {
                    return Ok(Some(Progress::Finished));
                };
                self.decision = Decision::Applying(path.clone(), rest);
                return Ok(Some(Progress::Queued(Queue::Short)));
            }
            _ => unreachable!("a finding is of its task's kind"),
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::testing::*;
    use crate::model::{Cursor, Slot};

    fn value(store: &Store, name: &str) -> Option<Key> {
        store.read(|it| it.record(&key(name), Revision(u64::MAX))).unwrap().map(|it| it.value)
    }

    fn run_woken(replica: &mut Replica, store: &mut Store, budget: Budget) {
        while let Some(Waiter::Work(id)) = replica.poll_woken() {
            replica.advance(store, id, budget).unwrap();
        }
    }

    #[test]
    fn an_undecided_write_holds_up_later_writes_to_its_keys_and_nothing_else() {
        let (mut cx, _, mut store) = member(A);
        let (mut replica, budget) = (Replica::new(&cx.policy), cx.budget(&store));
        let alone = || Decision::Local(SlotSet::NONE);
        for (name, decision) in [("a", Decision::Awaited), ("a", alone()), ("b", alone())] {
            let job = cx.transact(vec![put(name, "1")], decision);
            replica.admit(&mut store, job, SlotSet::ALL, budget).unwrap();
        }
        assert_eq!((value(&store, "a"), value(&store, "b")), (None, Some(key("1"))));
        assert_eq!(replica.applied(cx.delivered), START);
        replica.decide(START.next(), &Decision::Aborted);
        run_woken(&mut replica, &mut store, budget);
        assert_eq!(
            (value(&store, "a"), replica.applied(cx.delivered)),
            (Some(key("1")), cx.delivered)
        );
    }

    #[test]
    fn a_write_behind_a_barrier_waits_until_the_copy_has_reached_it() {
        let (mut cx, _, mut store) = member(A);
        let (mut replica, budget, slot) =
            (Replica::new(&cx.policy), cx.budget(&store), Slot::of(b"a"));
        replica.bar(START, slot.into());
        let job = cx.transact(vec![put("a", "1")], Decision::Local(SlotSet::NONE));
        replica.admit(&mut store, job, slot.into(), budget).unwrap();
        for (copied, written) in [(START.previous(), None), (START, Some(key("1")))] {
            store.manifest.slot_mut(slot).copied = Cursor::after(copied);
            replica.lift_barriers(&store);
            run_woken(&mut replica, &mut store, budget);
            assert_eq!(value(&store, "a"), written);
        }
    }
}
