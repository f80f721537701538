//! Deciding where and when each read runs, so that no turn is long and no small request waits
//! behind a large one.
//!
//! What a read will cost is known only once it has run. So it is first tried at once, with a small
//! budget. If that is not enough it moves on to the next [`Queue`], where the budget is larger.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;

use super::budget::Queue;
use super::context::Context;
use super::ids::Waiter;
use super::message::REPORT_INTERVAL;
use super::outbox::{Outbox, Output};
use super::task::{Finding, ReadDone, ReadJob, Task};
use crate::disk::StoreError;
use crate::store::{Cost, Remote, Store};

/// How many [`ReadJob`]s may run at once.
pub const READ_JOBS_MAX: usize = 4;
/// A read in the short queue may take this many times what it may on the core's thread.
const SHORT_SCALE: Cost = 64;
/// Long work counts as getting on for this long after its last step.
const PROGRESS_AGE_MAX: Duration = Duration::from_secs(2);

/// Invariant: a waiter is in at most one place here, and then waits for nothing else.
#[derive(Default)]
pub(super) struct Scheduler {
    queues: [VecDeque<Waiter>; 4],
    /// Works that wait for the store to write what it has.
    awaiting_room: Vec<(Queue, Waiter)>,
    running: BTreeMap<u64, Running>,
    done: VecDeque<ReadDone>,
    issued: u64,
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
    pub const THREADED: [Self; 3] = [Self::Short, Self::LongWrite, Self::LongQuery];

    fn jobs_max(self) -> usize {
        if self == Self::Short { READ_JOBS_MAX - 2 } else { 1 }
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

    pub fn can_start(&self, queue: Queue) -> bool {
        !self.queues[queue as usize].is_empty()
            && self.running.values().filter(|it| it.queue == queue).count() < queue.jobs_max()
    }

    /// Whether a read on another thread has stood still for this long.
    pub fn is_hung_for(&self, time: Duration, now: Time) -> bool {
        self.running.values().any(|it| it.seen.0.is_some() && now - it.seen.1 > time)
    }

    /// Whether anything here can be done at once.
    pub fn has_work(&self, cx: &Context, store: &Store) -> bool {
        !self.done.is_empty()
            || !self.queues[Queue::NextTurn as usize].is_empty()
            || (!self.awaiting_room.is_empty() && cx.has_bulk_room(store))
            || Queue::THREADED.into_iter().any(|queue| self.can_start(queue))
    }

    /// The next waiter in the queue. Works are set aside while the store has no room for them.
    pub fn next_in(&mut self, cx: &Context, store: &Store, queue: Queue) -> Option<Waiter> {
        loop {
            match self.queues[queue as usize].pop_front()? {
                waiter @ Waiter::Work(_) if !cx.has_bulk_room(store) => {
                    self.awaiting_room.push((queue, waiter))
                }
                waiter => return Some(waiter),
            }
        }
    }

    /// Puts the works that were set aside back at the heads of their queues, if there is room now.
    pub fn resume_works(&mut self, cx: &Context, store: &Store) {
        if cx.has_bulk_room(store) {
            for (queue, waiter) in self.awaiting_room.drain(..).rev() {
                self.queues[queue as usize].push_front(waiter);
            }
        }
    }

    /// Gives the waiter's read to a free thread of this queue.
    pub fn start(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &Store,
        queue: Queue,
        waiter: Waiter,
        task: Task,
    ) {
        let budget = match queue {
            Queue::Short => SHORT_SCALE.saturating_mul(cx.policy.inline_cost),
            _ => Cost::MAX,
        };
        self.issued += 1;
        let (id, remote) = (self.issued, Arc::<Remote>::default());
        let running = Running { queue, waiter, remote: remote.clone(), seen: (Some(0), cx.now) };
        self.running.insert(id, running);
        assert!(self.running.len() <= READ_JOBS_MAX, "there is a thread for each job");
        out.counters.long_reads += 1;
        let job = ReadJob { id, task, tables: store.share(), budget, remote };
        out.outputs.push_back(Output::Read(Box::new(job)));
    }

    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn handle_read(&mut self, done: ReadDone) {
        self.done.push_back(done);
    }

    /// The next read that another thread has finished. One that ran out of budget moves to a long queue.
    pub fn poll_finished(&mut self, cx: &Context) -> Result<Option<(Waiter, Finding)>, StoreError> {
        while let Some(ReadDone { id, finding }) = self.done.pop_front() {
            let running = self.running.remove(&id).expect("each job ends once");
            self.progressed_at = Some(cx.now);
            match (finding?, running.waiter) {
                (Some(finding), waiter) => return Ok(Some((waiter, finding))),
                (None, _) if running.remote.is_cancelled() => {}
                (None, waiter @ (Waiter::Query(_) | Waiter::Inventory(_))) => {
                    self.push(Queue::LongQuery, waiter)
                }
                (None, waiter) => self.push(Queue::LongWrite, waiter),
            }
        }
        Ok(None)
    }

    /// Looks at how far the other threads have got.
    pub fn observe(&mut self, cx: &Context) {
        for Running { remote, seen, .. } in self.running.values_mut() {
            if remote.spent() != seen.0 {
                *seen = (remote.spent(), cx.now);
            }
        }
    }

    /// Whether long work is getting on, and it is time to tell those who wait for it.
    pub fn take_report(&mut self, cx: &Context) -> bool {
        let is_progressing = !self.running.is_empty()
            || !self.awaiting_room.is_empty()
            || self.progressed_at.is_some_and(|at| cx.now - at <= PROGRESS_AGE_MAX);
        let is_due = is_progressing && cx.now - self.reported_at >= REPORT_INTERVAL;
        if is_due {
            self.reported_at = cx.now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::ids::QueryId;
    use crate::dht::message::{Query, Wait};
    use crate::dht::testing::*;
    use crate::model::SlotSet;
    use crate::testing::{get, txn};
    use crate::txn::Stride;

    #[test]
    fn a_long_query_leaves_a_thread_free_for_long_writes() {
        let ((cx, mut out, store), mut scheduler) = (member(A), Scheduler::default());
        let task = Task::Answer { query: cx.query("a", Wait::Earlier), stride: Stride::default() };
        scheduler.start(&cx, &mut out, &store, Queue::LongQuery, Waiter::Query(QueryId(1)), task);
        scheduler.push(Queue::LongQuery, Waiter::Query(QueryId(2)));
        scheduler.push(Queue::LongWrite, Waiter::Vote(START));
        assert!(!scheduler.can_start(Queue::LongQuery) && scheduler.can_start(Queue::LongWrite));
    }

    #[test]
    fn a_read_that_runs_out_of_budget_moves_to_the_queue_without_a_limit() {
        let ((mut cx, mut out, store), mut scheduler) = (member(A), Scheduler::default());
        let (waiter, mut queue) = (Waiter::Query(QueryId(1)), Queue::Short);
        cx.policy.inline_cost = 0;
        for is_finished in [false, true] {
            let two_keys = txn(vec![get("a"), get("b")]);
            let query =
                Query { slots: SlotSet::ALL, txn: two_keys, ..cx.query("a", Wait::Earlier) };
            let task = Task::Answer { query, stride: Stride::default() };
            scheduler.start(&cx, &mut out, &store, queue, waiter, task);
            let Some(Output::Read(job)) = out.outputs.pop_front() else { panic!("no job") };
            scheduler.handle_read(job.run());
            assert_eq!(scheduler.poll_finished(&cx).unwrap().is_some(), is_finished);
            queue = Queue::LongQuery;
            assert_eq!(scheduler.next_in(&cx, &store, queue), (!is_finished).then_some(waiter));
        }
    }
}
