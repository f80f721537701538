//! Running the reads that works, votes, queries and comparisons need: on this thread if the budget allows, and
//! otherwise through the scheduler.

use std::collections::BTreeMap;

use pulsetree_base::MemberId;

use super::Dht;
use crate::dht::budget::Queue;
use crate::dht::ids::Waiter;
use crate::dht::message::{Message, Tag};
use crate::dht::server::Local;
use crate::dht::task::{Finding, Next, Task};
use crate::disk::StoreError;
use crate::model::Level;

impl Dht {
    /// Takes the reads that other threads have finished, and runs those left from earlier turns.
    pub(super) fn resume_reads(&mut self) -> Result<(), StoreError> {
        self.begin_phase();
        while let Some((waiter, finding)) = self.scheduler.poll_finished(&self.cx)? {
            self.complete(waiter, finding)?;
        }
        self.scheduler.resume_works(&self.cx, &self.store);
        self.begin_phase();
        while self.cx.budget(&self.store).is_full()
            && let Some(waiter) = self.scheduler.next_in(&self.cx, &self.store, Queue::NextTurn)
        {
            self.advance(waiter)?;
        }
        Ok(())
    }

    /// Gives reads to the threads that are free.
    pub(super) fn start_reads(&mut self) {
        for (queue, id) in self.replica.take_unscheduled() {
            self.scheduler.push(queue, Waiter::Work(id));
        }
        for queue in Queue::THREADED {
            while self.scheduler.can_start(queue)
                && let Some(waiter) = self.scheduler.next_in(&self.cx, &self.store, queue)
            {
                if let Some(task) = self.task_of(waiter) {
                    self.scheduler.start(&self.cx, &mut self.out, &self.store, queue, waiter, task);
                }
            }
        }
    }

    /// Takes the next step for one that no longer waits, on this thread if the budget allows.
    pub(super) fn advance(&mut self, waiter: Waiter) -> Result<(), StoreError> {
        let budget = self.cx.budget(&self.store);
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

    /// The read that the waiter needs now. Without one, it has ended or waits for something else.
    fn task_of(&mut self, waiter: Waiter) -> Option<Task> {
        let Self { cx, out, store, replica, .. } = self;
        let next = match waiter {
            Waiter::Work(id) => return replica.task(id, store),
            Waiter::Inventory(task) => {
                return self.inventories.get(&task).map(|(stretch, stride)| Task::Inventory {
                    stretch: stretch.clone(),
                    stride: *stride,
                });
            }
            Waiter::Vote(revision) => {
                self.commits.next_for_vote(cx, replica, &store.meter, revision)
            }
            Waiter::Query(id) => self.server.next_for(cx, out, Local { store, replica }, id),
        };
        match next {
            Next::Read(task) => return Some(task),
            Next::After(blocker) => replica.wait(blocker, waiter),
            Next::Nothing => {}
        }
        None
    }

    fn complete(&mut self, waiter: Waiter, finding: Finding) -> Result<(), StoreError> {
        let Self { cx, out, store, .. } = self;
        match (waiter, finding) {
            (Waiter::Work(id), finding) => self.replica.complete(store, id, finding)?,
            (Waiter::Vote(revision), Finding::Facts(facts)) => {
                self.commits.cast_vote(cx, out, revision, facts)
            }
            (Waiter::Query(id), Finding::Share(share)) => {
                self.server.answer(cx, out, store, id, Ok(share))
            }
            (Waiter::Inventory(task), Finding::Inventory(inventory)) => {
                self.inventories.remove(&task);
                if self.sweeper.awaits(task) {
                    self.sweeper.handle_inventory(cx, out, inventory)
                } else if self.scrubber.awaits(task) {
                    self.scrubber.handle_inventory(cx, out, store, inventory)
                } else {
                    self.source.handle_inventory(cx, out, store, task, &inventory)
                }
            }
            _ => unreachable!("a finding is of its task's kind"),
        }
        Ok(())
    }

    /// Drops the queries that their askers have given up, wherever they wait.
    pub(super) fn expire_queries(&mut self) {
        if self.server.expire(&self.cx) {
            let is_kept =
                |it: &Waiter| !matches!(it, Waiter::Query(id) if !self.server.is_parked(*id));
            self.replica.retain_waiters(is_kept);
            self.scheduler.retain(is_kept);
        }
    }

    /// Tells those who wait for long work here that it is getting on, so that they go on waiting.
    pub(super) fn report_progress(&mut self) {
        self.scheduler.observe(&self.cx);
        if self.is_store_stalled() || !self.scheduler.take_report(&self.cx) {
            return;
        }
        let cx = &self.cx;
        let can_tell = |member| cx.catalog.level() >= Level::SECOND || member == cx.me;
        let mut waiting: BTreeMap<MemberId, (Vec<Tag>, Vec<_>)> = BTreeMap::new();
        for asker in self.server.prolong(cx, can_tell) {
            waiting.entry(asker.member).or_default().0.push(asker.tag);
        }
        for (member, revision) in self.commits.awaited_votes(cx).filter(|(it, _)| can_tell(*it)) {
            waiting.entry(member).or_default().1.push(revision);
        }
        for (member, (queries, votes)) in waiting {
            self.out.send(cx, member, Message::Working { queries, votes });
        }
    }
}
