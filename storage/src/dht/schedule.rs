//! Deciding where and when each read runs, so that no turn is long and no small request waits
//! behind a large one.
//!
//! What a read will cost is known only once it has run. So it is first tried at once, with a small
//! budget. If that is not enough it moves on to the next [`Queue`], where the budget is larger.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};

use super::message::Tag;
use super::replica::Waiter;
use super::task::{Finding, ReadDone, ReadJob, Task};
use super::{Dht, Message, Output};
use crate::disk::StoreError;
use crate::model::Level;
use crate::store::{Cost, Remote, Store};
use crate::txn::Txn;

/// How many [`ReadJob`]s may run at once.
pub const READ_JOBS_MAX: usize = 4;
/// A read in the short queue may take this many times what it may on the core's thread.
const SHORT_SCALE: Cost = 64;
/// Even late in a turn, each part of a transaction may take this fraction of that.
const PART_SHARE: Cost = 64;
/// Long work counts as getting on for this long after its last step.
const PROGRESS_AGE_MAX: Duration = Duration::from_secs(2);
pub(super) const REPORT_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// For the core's thread: it came late in a turn, and has not had the full budget.
    NextTurn,
    /// For other threads, with a limit of some tens of milliseconds.
    Short,
    /// These two have no limit. They are apart, so that no query holds up the log.
    LongWrite,
    LongQuery,
}

/// What one read may take on the core's thread.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    inline_cost: Cost,
    is_full: bool,
}

/// Invariant: a waiter is in at most one place here, and then waits for nothing else.
#[derive(Default)]
pub(super) struct Scheduler {
    queues: [VecDeque<Waiter>; 4],
    /// Works that wait for the store to write what it has.
    awaiting_room: Vec<(Queue, Waiter)>,
    running: BTreeMap<u64, Running>,
    done: VecDeque<ReadDone>,
    issued: u64,
    /// The reading of the meter when this part of the turn began.
    phase_began: Cost,
    progressed_at: Option<Time>,
    reported_at: Time,
}

struct Running {
    queue: Queue,
    waiter: Waiter,
    remote: Arc<Remote>,
    /// What it had spent when that was last seen to change.
    seen: (Option<Cost>, Time),
}

impl Drop for Running {
    fn drop(&mut self) {
        self.remote.cancel();
    }
}

impl Queue {
    const THREADED: [Self; 3] = [Self::Short, Self::LongWrite, Self::LongQuery];

    fn jobs_max(self) -> usize {
        if self == Self::Short { READ_JOBS_MAX - 2 } else { 1 }
    }
}

impl Budget {
    pub fn of(self, txn: &Txn) -> Cost {
        let parts = (1 + txn.parts() as Cost).saturating_mul(self.inline_cost / PART_SHARE);
        parts.saturating_add(if self.is_full { self.inline_cost } else { 0 })
    }

    /// Only enough for keys that the request names one by one.
    pub fn least(self) -> Self {
        Self { is_full: false, ..self }
    }

    pub fn run(self, task: &Task, store: &Store) -> Result<Option<Finding>, StoreError> {
        store.try_read(self.of(task.txn()), |reader| task.run(reader))
    }

    /// Where a read goes for which this was not enough.
    pub fn next_queue(self) -> Queue {
        if self.is_full { Queue::Short } else { Queue::NextTurn }
    }
}

impl Scheduler {
    pub fn push(&mut self, queue: Queue, waiter: Waiter) {
        self.queues[queue as usize].push_back(waiter);
    }

    /// Stops the reads of the waiters that are not to be kept.
    pub fn retain(&mut self, keep: impl Fn(&Waiter) -> bool) {
        for queue in &mut self.queues {
            queue.retain(&keep);
        }
        for running in self.running.values().filter(|running| !keep(&running.waiter)) {
            running.remote.cancel();
        }
    }

    /// Whether any work is here, which will therefore finish without anything more from the log.
    pub fn has_works(&self) -> bool {
        let running = self.running.values().map(|running| &running.waiter);
        !self.awaiting_room.is_empty()
            || running.chain(self.queues.iter().flatten()).any(|it| matches!(it, Waiter::Work(_)))
    }

    fn can_start(&self, queue: Queue) -> bool {
        !self.queues[queue as usize].is_empty()
            && self.running.values().filter(|it| it.queue == queue).count() < queue.jobs_max()
    }

    /// Whether a read on another thread has stood still for this long.
    pub fn is_hung_for(&self, time: Duration, now: Time) -> bool {
        self.running.values().any(|it| it.seen.0.is_some() && now - it.seen.1 > time)
    }

    fn is_progressing(&self, now: Time) -> bool {
        !self.running.is_empty()
            || !self.awaiting_room.is_empty()
            || self.progressed_at.is_some_and(|at| now - at <= PROGRESS_AGE_MAX)
    }
}

impl Dht {
    /// Starts a part of the turn, which has a budget of its own so that no other can starve it.
    pub(super) fn begin_phase(&mut self) {
        self.scheduler.phase_began = self.store.meter.spent();
    }

    fn phase_cost(&self) -> Cost {
        self.store.meter.spent() - self.scheduler.phase_began
    }

    /// Whether this part of the turn may take another step.
    pub(super) fn has_time(&self) -> bool {
        self.phase_cost() <= self.policy.turn_cost
    }

    /// The second half of each part is kept for small requests.
    pub(super) fn budget(&self) -> Budget {
        let is_full = self.phase_cost() <= self.policy.turn_cost / 2;
        Budget { inline_cost: self.policy.inline_cost, is_full }
    }

    /// It is acted on in the next turn.
    pub fn handle_read(&mut self, done: ReadDone) {
        self.scheduler.done.push_back(done);
    }

    pub(super) fn has_scheduled_work(&self) -> bool {
        let Scheduler { queues, awaiting_room, done, .. } = &self.scheduler;
        !done.is_empty()
            || !queues[Queue::NextTurn as usize].is_empty()
            || (!awaiting_room.is_empty() && self.has_bulk_room())
            || Queue::THREADED.into_iter().any(|queue| self.scheduler.can_start(queue))
    }

    /// Takes the reads that other threads have finished, and runs those left from earlier turns.
    pub(super) fn resume_reads(&mut self) -> Result<(), StoreError> {
        self.begin_phase();
        while let Some(ReadDone { id, finding }) = self.scheduler.done.pop_front() {
            let running = self.scheduler.running.remove(&id).expect("each job ends once");
            self.scheduler.progressed_at = Some(self.now);
            match (finding?, running.waiter) {
                (Some(finding), waiter) => self.complete(waiter, finding)?,
                (None, _) if running.remote.is_cancelled() => {}
                (None, waiter @ Waiter::Query(_)) => self.scheduler.push(Queue::LongQuery, waiter),
                (None, waiter) => self.scheduler.push(Queue::LongWrite, waiter),
            }
        }
        if self.has_bulk_room() {
            for (queue, waiter) in
                std::mem::take(&mut self.scheduler.awaiting_room).into_iter().rev()
            {
                self.scheduler.queues[queue as usize].push_front(waiter);
            }
        }
        self.begin_phase();
        while self.budget().is_full
            && let Some(waiter) = self.next_in(Queue::NextTurn)
        {
            self.advance(waiter)?;
        }
        Ok(())
    }

    /// Gives reads to the threads that are free.
    pub(super) fn start_reads(&mut self) {
        self.queue_long_works();
        for queue in Queue::THREADED {
            while self.scheduler.can_start(queue)
                && let Some(waiter) = self.next_in(queue)
            {
                let Some(task) = self.task_of(waiter) else { continue };
                let budget = match queue {
                    Queue::Short => SHORT_SCALE.saturating_mul(self.policy.inline_cost),
                    _ => Cost::MAX,
                };
                self.scheduler.issued += 1;
                let (id, remote) = (self.scheduler.issued, Arc::<Remote>::default());
                self.scheduler.running.insert(
                    id,
                    Running { queue, waiter, remote: remote.clone(), seen: (Some(0), self.now) },
                );
                self.counters.long_reads += 1;
                let job = ReadJob { id, task, tables: self.store.share(), budget, remote };
                self.outputs.push_back(Output::Read(Box::new(job)));
            }
        }
    }

    fn queue_long_works(&mut self) {
        for (queue, id) in self.replica.take_unscheduled() {
            self.scheduler.push(queue, Waiter::Work(id));
        }
    }

    fn next_in(&mut self, queue: Queue) -> Option<Waiter> {
        loop {
            match self.scheduler.queues[queue as usize].pop_front()? {
                waiter @ Waiter::Work(_) if !self.has_bulk_room() => {
                    self.scheduler.awaiting_room.push((queue, waiter))
                }
                waiter => return Some(waiter),
            }
        }
    }

    /// Takes the next step for one that no longer waits, on this thread if the budget allows.
    pub(super) fn advance(&mut self, waiter: Waiter) -> Result<(), StoreError> {
        let budget = self.budget();
        self.store.meter.add(1);
        if let Waiter::Work(id) = waiter {
            return self.replica.advance(&mut self.store, id, budget);
        }
        let Some(task) = self.task_of(waiter) else { return Ok(()) };
        match budget.run(&task, &self.store)? {
            Some(finding) => self.complete(waiter, finding)?,
            None => self.scheduler.push(budget.next_queue(), waiter),
        }
        Ok(())
    }

    /// The read that it needs now. Without one, it has been answered or waits for something else.
    fn task_of(&mut self, waiter: Waiter) -> Option<Task> {
        match waiter {
            Waiter::Work(id) => self.replica.task(id, &self.store),
            Waiter::Vote(revision) => self.vote_task(revision),
            Waiter::Query(id) => self.query_task(id),
        }
    }

    fn complete(&mut self, waiter: Waiter, finding: Finding) -> Result<(), StoreError> {
        match (waiter, finding) {
            (Waiter::Work(id), finding) => self.replica.complete(&mut self.store, id, finding)?,
            (Waiter::Vote(revision), Finding::Facts(facts)) => self.cast_vote(revision, facts),
            (Waiter::Query(id), Finding::Share(share)) => self.answer_query(id, Ok(share)),
            _ => unreachable!("a finding is of its task's kind"),
        }
        Ok(())
    }

    /// Tells those who wait for long work here that it is getting on, so that they wait for it.
    pub(super) fn report_progress(&mut self) {
        for Running { remote, seen, .. } in self.scheduler.running.values_mut() {
            if remote.spent() != seen.0 {
                *seen = (remote.spent(), self.now);
            }
        }
        if !self.scheduler.is_progressing(self.now)
            || self.is_store_stalled()
            || self.now - self.scheduler.reported_at < REPORT_INTERVAL
        {
            return;
        }
        self.scheduler.reported_at = self.now;
        let mut waiting: BTreeMap<MemberId, (Vec<Tag>, Vec<_>)> = BTreeMap::new();
        let (me, is_understood) = (self.me, self.catalog.level() >= Level::SECOND);
        for (asker, tag) in
            self.parking.prolong(self.now, self.delivered, |asker| is_understood || asker == me)
        {
            waiting.entry(asker).or_default().0.push(tag);
        }
        for (member, revision) in self.awaited_votes().filter(|(it, _)| is_understood || *it == me)
        {
            waiting.entry(member).or_default().1.push(revision);
        }
        for (member, (queries, votes)) in waiting {
            self.send(member, Message::Working { queries, votes });
        }
    }
}
