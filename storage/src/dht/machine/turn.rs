//! The order of a turn, and which role gets each message and event.

use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, Synchronizer};
use pulsetree_quorum::Configuration;

use super::Dht;
use crate::catalog::Action;
use crate::dht::budget::{MESSAGE_COST, Phase, Queue};
use crate::dht::fault::Fault;
use crate::dht::health::Awaited;
use crate::dht::ids::Waiter;
use crate::dht::levels;
use crate::dht::message::{Message, Query, Step};
use crate::dht::outbox::{Chore, Event, Purpose};
use crate::dht::proposer::propose;
use crate::dht::replica::Decision;
use crate::dht::server::{Asker, Local};
use crate::disk::StoreError;
use crate::model::Level;

/// How often timeouts are looked at while anything is under way.
const TICK: Duration = Duration::from_millis(25);

impl Dht {
    /// Takes what `order` has delivered, acts on the inputs and the time, and proposes to `order`.
    pub fn turn(&mut self, now: Time, order: &mut Synchronizer) -> Result<(), Fault> {
        self.cx.now = now;
        let can_renew = order.root(now).is_some() && !self.cx.is_log_full(order);
        self.lease_timers.advance(&self.cx, can_renew.then(|| order.epoch()));
        // Long work gets its turn first, or a backlog would take all the room in the store.
        self.resume_reads()?;
        self.start_reads();
        self.take_deliveries(order)?;
        self.follow_order(order);
        self.drain_inbox()?;
        let is_tick = now >= self.tick_at;
        if is_tick {
            self.tick(order)?;
        }
        self.advance_copies(is_tick)?;
        self.chores.propose(&self.cx, &mut self.out, &self.store.meter, order);
        self.start_requests(order);
        self.watches.advance(&self.cx, &mut self.out);
        self.carry_events();
        self.drain_inbox()?;
        self.start_reads();
        self.maintain_store(order)?;
        self.chores.propose(&self.cx, &mut self.out, &self.store.meter, order);
        for action in self.out.proposals.drain(..) {
            propose(&self.cx, &self.store.meter, order, &action);
        }
        assert!(self.out.events.is_empty(), "every event is carried in its own turn");
        Ok(())
    }

    pub fn poll_timeout(&self, order: &Synchronizer) -> Option<Time> {
        let Self { cx, store, .. } = self;
        let has_work = !self.out.inbox.is_empty()
            || self.origin.has_unstarted(cx.delivered)
            || self.server.has_due()
            || self.replica.has_woken()
            || self.scheduler.has_work(cx, store)
            || self.watches.can_fetch(cx)
            || self.collector.can_collect(cx, store, self.checkpointing.durable());
        let can_deliver = match self.delivering {
            Some(_) => cx.has_room(store),
            None => order.has_delivery() && self.can_deliver(),
        };
        if has_work || can_deliver {
            return Some(cx.now);
        }
        let is_busy = !(self.origin.is_idle() && self.commits.is_idle());
        [
            is_busy.then_some(self.tick_at),
            self.handoff.poll_timeout(),
            self.sweeper.poll_timeout(cx, store),
            self.source.poll_timeout(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Lets the roles that copy and compare slots take their next steps.
    fn advance_copies(&mut self, is_tick: bool) -> Result<(), StoreError> {
        let Self { cx, out, store, checkpointing, replica, .. } = self;
        if is_tick || self.sweeper.poll_timeout(cx, store).is_some() {
            self.sweeper.advance(cx, out, store)?;
        }
        if is_tick || self.handoff.poll_timeout().is_some() {
            self.handoff.advance(cx, out, store, checkpointing, replica)?;
        }
        if is_tick {
            self.scrubber.advance(cx, out, checkpointing.durable().revision());
        }
        self.source.advance(cx, out, Local { store, replica })?;
        self.carry_events();
        Ok(())
    }

    /// Starts a part of the turn, with a budget of its own.
    pub(super) fn begin_phase(&mut self) {
        self.cx.phase = Phase::begin(&self.store);
    }

    /// Notes whether this member is in the primary component, and whether the log is getting on.
    fn follow_order(&mut self, order: &Synchronizer) {
        let cx = &mut self.cx;
        cx.reaches_majority = order.reaches_majority();
        let is_primary = order.root(cx.now).is_some() && cx.catalog.members().contains_key(&cx.me);
        if is_primary != std::mem::replace(&mut cx.is_primary, is_primary) {
            self.tick_at = cx.now;
            self.commits.review(cx);
        }
        let delivered = self.out.counters.actions_delivered + self.out.counters.pulses_delivered;
        let awaited = Awaited {
            own_actions: (order.backlog_bytes() > 0).then(|| order.ticket_undelivered().0),
            syncs: self.origin.awaited_sync().map(|sync| sync.0),
            deliveries: (order.has_delivery() || self.delivering.is_some()).then_some(delivered),
        };
        self.health.watch_progress(cx, awaited);
    }

    /// Lets each role look at its timeouts.
    fn tick(&mut self, order: &mut Synchronizer) -> Result<(), StoreError> {
        self.tick_at = self.cx.now + TICK;
        self.report_progress();
        self.origin.review_throttle(&self.cx, &mut self.out, order);
        self.origin.attend(&self.cx, &mut self.out);
        self.carry_events();
        assert!(!(self.origin.is_idle() && self.gathers.holds_results()), "results have leaked");
        self.begin_phase();
        while let Some(revision) = self.commits.next_due(&self.cx) {
            if self.commits.handle_timeout(&self.cx, &mut self.out, revision) {
                self.advance(Waiter::Vote(revision))?;
            }
            self.carry_events();
        }
        self.gathers.retry(&self.cx, &mut self.out);
        self.expire_queries();
        self.watches.attend(&self.cx, &mut self.out);
        self.carry_events();
        self.lease_timers.shorten(&self.cx);
        self.attend_cluster(order);
        let applied = self.applied();
        self.collector.collect_at_horizon(&self.cx, &mut self.out, &self.store, applied)
    }

    /// Does this member's duties to the cluster, and the root's if it is the root.
    fn attend_cluster(&mut self, order: &mut Synchronizer) {
        let is_stalled = self.is_store_stalled();
        let Self { cx, out, root_tasks, .. } = self;
        root_tasks.observe(cx, out, order);
        cx.has_settled_voters = cx.view.is_wide()
            && *order.configuration() == Configuration::Stable(cx.catalog.voters());
        let is_set_aside = cx.catalog.draining().contains(&cx.me)
            || cx.catalog.members().get(&cx.me).is_some_and(|me| me.stale && !me.leaving);
        if is_set_aside && !is_stalled && !order.has_delivery() {
            let is_told = cx.catalog.level() >= Level::SECOND;
            out.chore(
                Chore::Return,
                if is_told {
                    Action::ReturnWith(self.store.manifest.resumable())
                } else {
                    Action::Return
                },
            );
        }
        if !order.is_root() || !cx.is_primary {
            return;
        }
        // A root that is still replaying would act on an old catalog. One whose store has stalled
        // may never finish that, and must still make way.
        let is_replaying = order.summary().is_none_or(|it| it.position.epoch < order.epoch());
        if !is_replaying || is_stalled {
            root_tasks.yield_to_better_root(cx, order);
        }
        if !is_replaying {
            root_tasks.reconfigure(cx, order);
            levels::raise(cx, out, order);
            self.lease_timers.lapse(cx, out);
            root_tasks.maintain(cx, out, order);
        }
    }

    fn start_requests(&mut self, order: &mut Synchronizer) {
        let local = Local { store: &self.store, replica: &self.replica };
        self.cx.phase = Phase::begin(local.store);
        self.origin.read_synced(&self.cx, &mut self.out, local);
        self.cx.phase = Phase::begin(local.store);
        let is_stalled = self.health.is_delivery_stalled(&self.cx, local.store);
        self.origin.start_waiting(&self.cx, &mut self.out, local, order, is_stalled);
        self.carry_events();
    }

    /// Takes a checkpoint, trims the log, and removes old versions, as far as each is due.
    fn maintain_store(&mut self, order: &mut Synchronizer) -> Result<(), StoreError> {
        self.capture_checkpoint(order);
        let Self { cx, out, store, checkpointing, collector, .. } = self;
        checkpointing.report_and_trim(cx, out, order);
        if collector.can_collect(cx, store, checkpointing.durable()) {
            collector.collect(cx, out, store, checkpointing)?;
            self.carry_events();
        }
        Ok(())
    }

    /// Handles messages and woken waiters alternately, until there are none or the time is up.
    fn drain_inbox(&mut self) -> Result<(), StoreError> {
        self.begin_phase();
        while self.cx.has_time(&self.store) {
            let waiter =
                self.replica.poll_woken().or_else(|| self.server.poll_due().map(Waiter::Query));
            let message = self.out.inbox.pop_front();
            if waiter.is_none() && message.is_none() {
                break;
            }
            if let Some(waiter) = waiter {
                self.advance(waiter)?;
            }
            if let Some((from, message)) = message {
                self.store.meter.add(MESSAGE_COST);
                self.route(from, message)?;
                self.carry_events();
            }
        }
        Ok(())
    }

    /// Gives a message to the role that it is for.
    fn route(&mut self, from: MemberId, message: Message) -> Result<(), StoreError> {
        let Self { cx, out, store, .. } = self;
        match message {
            Message::Commit(revision, step) => self.route_step(from, revision, step),
            Message::Query(tag, query) => {
                self.route_query(Asker { member: from, tag, allowance: u32::MAX }, query)?
            }
            Message::QueryWithin(tag, query, allowance) => {
                self.route_query(Asker { member: from, tag, allowance }, query)?
            }
            Message::Oversize(tag, bytes) => self.gathers.handle_oversize(cx, out, tag, bytes),
            Message::Answer(tag, answer) => self.gathers.handle_answer(cx, out, from, tag, answer),
            Message::Fetch(tag, fetch) => self.source.handle_fetch(
                cx,
                out,
                Local { store, replica: &self.replica },
                from,
                tag,
                fetch,
            )?,
            Message::Chunk(tag, chunk) => {
                self.handoff.handle_chunk(cx, out, store, &self.checkpointing, tag, chunk)?
            }
            Message::Compare(tag, stretch, split) => self.source.handle_compare(
                cx,
                out,
                Local { store, replica: &self.replica },
                from,
                tag,
                *stretch,
                split,
            ),
            Message::Compared(tag, digests) => {
                self.sweeper.handle_compared(cx, out, store, tag, digests.as_deref());
                self.scrubber.handle_compared(cx, out, tag, digests.as_deref());
            }
            Message::Compacted(tag) => {
                self.handoff.handle_compacted(cx, tag);
                self.sweeper.handle_compacted(cx, store, tag);
                self.scrubber.handle_compared(cx, out, tag, None);
            }
            Message::Hold(revision) => self.root_tasks.note_hold(cx, from, revision),
            Message::Working { queries, votes } => {
                for tag in queries {
                    self.gathers.await_answer(cx, out, tag);
                }
                for revision in votes {
                    self.commits.await_vote(revision);
                    self.origin.prolong_at(cx, revision);
                }
            }
        }
        Ok(())
    }

    fn route_step(&mut self, from: MemberId, revision: Revision, step: Step) {
        let Self { cx, out, commits, acceptors, .. } = self;
        if let Step::Prepare(ballot) = step
            && from != cx.me
        {
            commits.note_ballot(cx, revision, ballot);
        }
        match step {
            Step::Prepare(_) | Step::Accept(..) | Step::Inquire => {
                acceptors.handle_step(cx, out, from, revision, step)
            }
            Step::Decided(outcome) => commits.conclude(out, revision, Some(outcome)),
            step => commits.handle_step(cx, out, from, revision, step),
        }
    }

    fn route_query(&mut self, asker: Asker, query: Box<Query>) -> Result<(), StoreError> {
        let local = Local { store: &self.store, replica: &self.replica };
        match self.server.handle_query(&self.cx, &mut self.out, local, asker, query) {
            Some(id) => self.advance(Waiter::Query(id)),
            None => Ok(()),
        }
    }

    /// Gives each waiting event to the roles that it concerns.
    pub(super) fn carry_events(&mut self) {
        let Self { cx, out, .. } = self;
        while let Some(event) = out.events.pop_front() {
            match event {
                Event::Gather(task, purpose, query) => {
                    self.gathers.start(cx, out, task, purpose, query)
                }
                Event::EndGather(task) => self.gathers.end(cx, out, task),
                Event::ResultsHeld(task, bytes) => self.gathers.hold_results(task, bytes),
                Event::Gathered(task, Purpose::Request(id), gathered) => {
                    if self.origin.awaits(id, task) {
                        self.origin.handle_gathered(cx, out, id, gathered)
                    }
                }
                Event::Gathered(_, Purpose::Recovery(revision), gathered) => {
                    if let Ok(gathered) = gathered {
                        self.commits.resolve_through_log(out, revision, Some(gathered.outcome));
                    }
                }
                Event::Gathered(task, Purpose::Watch, gathered) => {
                    self.watches.handle_events(cx, out, task, gathered.map(|it| it.changes))
                }
                Event::Progress(id) => self.origin.prolong(cx, id),
                Event::Concluded(revision, outcome) => {
                    let decision = outcome.clone().map_or(Decision::Aborted, Decision::Known);
                    self.replica.decide(revision, &decision);
                    self.origin.handle_concluded(cx, out, revision, outcome.as_ref());
                    if let Some(outcome) = outcome {
                        self.acceptors.note_decided(revision, outcome);
                    }
                }
                Event::ChunkStored => self.replica.lift_barriers(&self.store),
                Event::Pin(member, revision, at) => self.collector.pin(cx, member, revision, &at),
                Event::Inventory(task, stretch, stride) => {
                    self.inventories.insert(task, (stretch, stride));
                    self.scheduler.push(Queue::Short, Waiter::Inventory(task));
                }
                Event::StoreWriteWanted => self.checkpointing.request_write(),
            }
        }
    }
}
