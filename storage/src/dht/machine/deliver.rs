//! Applying each delivered action to the catalog, and telling the roles that it concerns.

use std::sync::Arc;

use pulsetree_base::MemberId;
use pulsetree_pulse::{Delivery, Pulse, Revision, Summary, Synchronizer, Ticket};

use super::Dht;
use crate::catalog::{Action, Admission, Catalog, LeaseOp, Proposal, Refusal};
use crate::dht::fault::Fault;
use crate::dht::ids::Waiter;
use crate::dht::origin::Ordering;
use crate::dht::plan::{self, Plan};
use crate::dht::replica::{Decision, Job, Replica};
use crate::disk::StoreError;
use crate::model::{LeaseId, Level};
use crate::store::{Cost, cost_of_bytes};
use crate::txn::{Facts, Op};

/// What the delivery of an action costs, besides its reads and its bytes.
const ACTION_COST: Cost = 16;
/// How often the bytes of an action are passed over.
const DECODING_PASSES: Cost = 2;
/// What an action costs that may go through a whole table of the catalog.
const TABLE_COST: Cost = 10_000;

/// An action's place in the log.
#[derive(Clone, Copy)]
struct Entry {
    revision: Revision,
    origin: MemberId,
    /// Its ticket, if this run of this member proposed it.
    own: Option<Ticket>,
}

impl Dht {
    /// Delivers what the order has decided, for as long as there is time and room.
    pub(super) fn take_deliveries(&mut self, order: &mut Synchronizer) -> Result<(), Fault> {
        let (before, version) = (self.cx.delivered, self.catalog_version);
        self.begin_phase();
        if let Some(pulse) = self.delivering.take() {
            self.deliver_pulse(pulse, order)?;
            // Under load, this may be the only time in many turns that a pulse has just ended.
            self.capture_checkpoint(order);
        }
        while self.delivering.is_none()
            && self.cx.has_time(&self.store)
            && self.can_deliver()
            && let Some(delivery) = order.poll_delivery(self.cx.now)?
        {
            match delivery {
                Delivery::Pulse(pulse) => {
                    self.out.counters.pulses_delivered += 1;
                    self.store.meter.add(ACTION_COST);
                    self.deliver_pulse(pulse, order)?;
                }
                Delivery::Snapshot(state) => {
                    self.deliver_snapshot(order.summary().expect("it was just delivered"), &state)?;
                    self.chores.note_delivered(order);
                }
            }
        }
        self.watches.tell_watchers();
        if self.catalog_version != version {
            self.tick_at = self.cx.now;
        }
        if self.cx.delivered > before {
            for (from, revision, step) in self.commits.take_early(&self.cx) {
                self.commits.handle_step(&self.cx, &mut self.out, from, revision, step);
                self.carry_events();
            }
            self.origin.resume_repeats(&self.cx, &mut self.out);
            self.carry_events();
            self.server.note_delivered();
        }
        Ok(())
    }

    /// Works may await an entry that is yet to be delivered. So their memory holds delivery back
    /// only while some of them can get on by themselves.
    pub(super) fn can_deliver(&self) -> bool {
        self.cx.has_room(&self.store)
            && (self.replica.bytes() < 2 * self.cx.policy.works_bytes_max()
                || !self.scheduler.has_works())
    }

    /// In the middle of a pulse, the catalog does not match the order's summary.
    pub(super) fn capture_checkpoint(&mut self, order: &Synchronizer) {
        if self.delivering.is_none() {
            self.checkpointing.capture(&self.cx, &self.store, order);
        }
    }

    /// Delivers the rest of the pulse, or keeps it for a later turn.
    fn deliver_pulse(&mut self, pulse: Arc<Pulse>, order: &Synchronizer) -> Result<(), Fault> {
        let before = self.cx.delivered;
        for (revision, batch, ticket, bytes) in pulse.actions().skip_while(|it| it.0 <= before) {
            if !self.cx.has_time(&self.store) || !self.cx.has_room(&self.store) {
                self.delivering = Some(pulse.clone());
                return Ok(());
            }
            assert_eq!(revision, self.cx.delivered.next(), "actions are delivered without gaps");
            self.cx.delivered = revision;
            self.out.counters.actions_delivered += 1;
            self.store.meter.add(ACTION_COST + DECODING_PASSES * cost_of_bytes(bytes.len()));
            let is_own = batch.origin == self.cx.me && batch.incarnation == self.cx.incarnation;
            // Skipping it would part this member from those that understand it.
            let (action, checked_at) =
                Action::decode(bytes).map_err(|cause| Fault::Action { revision, cause })?;
            if self.cx.catalog.is_outdated(&action, checked_at) {
                if is_own {
                    self.origin.handle_outdated(&mut self.out, ticket);
                }
            } else if action.is_void_in(pulse.position.epoch) {
                if is_own {
                    self.origin.handle_void(ticket);
                }
            } else {
                self.deliver(
                    Entry { revision, origin: batch.origin, own: is_own.then_some(ticket) },
                    action,
                )?;
                self.carry_events();
            }
        }
        self.chores.note_delivered(order);
        self.follow_floor();
        Ok(())
    }

    fn deliver(&mut self, entry: Entry, action: Action) -> Result<(), Fault> {
        let is_mine = entry.origin == self.cx.me;
        let verdict = match action {
            Action::Transact(proposal) | Action::Interactive(proposal) => {
                return Ok(self.deliver_transaction(entry, proposal, None, false)?);
            }
            Action::Firm(proposal) => {
                return Ok(self.deliver_transaction(entry, proposal, None, true)?);
            }
            Action::Optimistic { proposal, observation, .. } => {
                let facts = self.cx.catalog.confirm(&proposal.txn, observation);
                if entry.own.is_some() {
                    self.origin.note_observation(&mut self.out, facts.is_some());
                }
                return Ok(self.deliver_transaction(entry, proposal, facts, false)?);
            }
            Action::Resolve { revision: ended, outcome } => {
                if self.cx.catalog.resolve(entry.revision, ended, outcome.is_none()) {
                    let counters = &mut self.out.counters;
                    counters.resolved_by_log += u64::from(is_mine && outcome.is_some());
                    counters.aborted_for_absence += u64::from(is_mine && outcome.is_none());
                    self.commits.conclude(&mut self.out, ended, outcome);
                }
                return Ok(());
            }
            Action::Checkpointed(through)
                if is_mine && through > self.checkpointing.durable().revision() =>
            {
                return Err(Fault::Outdated("it once reported a later checkpoint"));
            }
            Action::Raise(level) if level > Level::LATEST => return Err(Fault::Level(level)),
            Action::Lease(id, lease_op) => self.deliver_lease_op(entry.revision, id, lease_op)?,
            action => self.deliver_change(entry, action),
        };
        if let Some(ticket) = entry.own {
            self.origin.handle_administered(&self.cx, &mut self.out, ticket, verdict);
        }
        Ok(())
    }

    /// With `facts`, which are those of all its slots, it needs neither votes nor reads to be decided.
    fn deliver_transaction(
        &mut self,
        Entry { revision, origin, own }: Entry,
        proposal: Proposal,
        facts: Option<Facts>,
        is_firm: bool,
    ) -> Result<(), StoreError> {
        let Self { cx, out, store, replica, .. } = self;
        let is_overtaken =
            proposal.txn.read_set().is_some_and(|it| it.snapshot < cx.catalog.last_write());
        let (point, admission) = cx.catalog.admit(revision, &proposal);
        let (ring, footprint) = (cx.catalog.ring(), proposal.txn.footprint());
        let outcome = facts.map(|facts| proposal.txn.decide(&facts, point));
        let is_one_phase = outcome.is_some() || plan::is_one_phase(ring, footprint);
        let foreseen = own.and_then(|ticket| {
            let outcome = outcome.clone();
            let ordering =
                Ordering { admission, point, is_one_phase, is_firm, outcome, is_overtaken };
            self.origin.handle_ordered(cx, out, ticket, ordering)
        });
        if admission != Admission::New {
            return Ok(());
        }
        let Proposal { txn, acceptors, .. } = proposal;
        self.origin.note_writes(cx, revision, txn.ops().filter_map(Op::writes));
        let groups = self.watches.note_writes(revision, txn.ops().filter_map(Op::writes));
        store.meter.add((groups + txn.parts()) as Cost);
        let (budget, written) = (cx.budget(store), cx.holding().written() & footprint.written);
        if is_one_phase {
            out.counters.one_phase_commits += u64::from(origin == cx.me);
            let decision = outcome.map_or(Decision::Local(footprint.deciding), Decision::Known);
            let job = Job { txn, point, decision };
            return if written.is_empty() {
                Ok(())
            } else {
                replica.admit(store, job, written, budget)
            };
        }
        if origin == cx.me {
            let followers = ring.holdings().filter(|(_, it)| it.following.meets(footprint.written));
            out.counters.during_handoff += followers.count() as u64;
        }
        let participants = plan::participants(ring, footprint);
        if participants.iter().any(|(member, _)| *member == cx.me) {
            let job = Job { txn: txn.clone(), point, decision: Decision::Awaited };
            replica.admit(store, job, written, budget)?;
        }
        let plan = Plan {
            txn,
            point,
            origin,
            acceptors,
            deciding: footprint.deciding,
            participants,
            is_firm,
        };
        if let Some(outcome) = foreseen {
            out.counters.foreseen_commits += 1;
            self.commits.announce(cx, out, &plan, outcome);
            return Ok(());
        }
        self.join_commit(plan)
    }

    /// Takes this member's part in a Paxos Commit, if it has one.
    fn join_commit(&mut self, plan: Plan) -> Result<(), StoreError> {
        let revision = plan.point.after.next();
        if !plan.succession().any(|member| member == self.cx.me) {
            return Ok(());
        } else if let Some(outcome) = self.acceptors.decision(revision) {
            self.commits.conclude(&mut self.out, revision, Some(outcome.clone()));
            return Ok(());
        }
        // The origin's question about the results goes out ahead of the votes.
        self.carry_events();
        self.commits.open(&self.cx, plan);
        self.advance(Waiter::Vote(revision))
    }

    fn deliver_lease_op(
        &mut self,
        revision: Revision,
        id: LeaseId,
        lease_op: LeaseOp,
    ) -> Result<Result<(), Refusal>, StoreError> {
        let Self { cx, store, .. } = self;
        let scope = match cx.catalog.lease(revision, id, lease_op) {
            Ok(scope) => scope,
            Err(refusal) => return Ok(Err(refusal)),
        };
        self.lease_timers.follow(cx, revision, id);
        if let Some(scope) = scope {
            self.origin.note_writes(cx, revision, [scope.clone()]);
            let groups = self.watches.note_writes(revision, [scope.clone()]);
            store.meter.add(groups as Cost);
            let (point, slots) =
                (cx.catalog.point(revision.previous()), cx.holding().written() & scope.slots());
            if !slots.is_empty() {
                self.replica.release(store, point, id, scope, slots, cx.budget(store))?;
            }
        }
        Ok(Ok(()))
    }

    /// Delivers an action that changes only the catalog.
    fn deliver_change(
        &mut self,
        Entry { revision, origin, .. }: Entry,
        action: Action,
    ) -> Result<(), Refusal> {
        let is_frequent = matches!(action, Action::Checkpointed(_) | Action::Reserve(..));
        if !is_frequent {
            self.store.meter.add(TABLE_COST);
        }
        self.catalog_version += u64::from(!is_frequent && !matches!(action, Action::Tick { .. }));
        let (level, following) = (self.cx.catalog.level(), self.cx.holding().following);
        let was_stale = self.is_marked_stale();
        let reserved = if let Action::Reserve(id, _) = action { Some(id) } else { None };
        let accused = matches!(action, Action::Condemn { .. }).then(|| self.cx.holding().current);
        let verdict = self.cx.catalog.apply(revision, origin, action);
        if let Some(slots) =
            accused.map(|held| held - self.cx.holding().current).filter(|it| !it.is_empty())
        {
            tracing::warn!(
                slots = slots.len(),
                "this peer's copy of some keys differs from most others, so it copies them anew; check its disk and its memory"
            );
            self.out.counters.slots_condemned += slots.len() as u64;
        }
        if let Some(id) = reserved {
            self.lease_timers.follow(&self.cx, revision, id);
        }
        if self.cx.catalog.level() > level {
            tracing::info!("the cluster is now at level {}", self.cx.catalog.level());
        }
        self.lease_timers.follow_clock(&self.cx);
        let followed = self.cx.holding().following - following;
        if !followed.is_empty() {
            self.replica.bar(revision, followed);
            self.replica.lift_barriers(&self.store);
        }
        if self.is_marked_stale() && !was_stale {
            tracing::warn!(
                "this peer has fallen too far behind, and will copy its keys from the others"
            );
            self.abandon_slots(revision);
        }
        verdict
    }

    fn is_marked_stale(&self) -> bool {
        self.cx.catalog.members().get(&self.cx.me).is_some_and(|member| member.stale)
    }

    /// The decisions that unfinished work awaits may be forgotten, and its slots are void anyway.
    fn abandon_slots(&mut self, revision: Revision) {
        self.replica = Replica::new(&self.cx.policy);
        self.checkpointing.discard_candidate();
        self.commits.close_through(&mut self.out, revision);
    }

    /// Jumps ahead to a snapshot, which is sent only to a member that holds no slots in it.
    fn deliver_snapshot(&mut self, summary: &Summary, state: &[u8]) -> Result<(), Fault> {
        let (revision, known) = (summary.revision, self.cx.catalog.last_write());
        self.cx.catalog = decode_catalog(revision, state)?;
        if !self.cx.holding().written().is_empty() {
            return Err(Fault::Outdated("its log ends before what it once applied"));
        }
        self.cx.delivered = revision;
        self.catalog_version += 1;
        self.out.counters.snapshots += 1;
        self.abandon_slots(revision);
        self.origin.forget_ordered(&mut self.out);
        self.origin.note_unknown_writes(&self.cx);
        self.lease_timers.restart(&self.cx);
        self.watches.note_gap(known, self.cx.catalog.last_write());
        self.follow_floor();
        Ok(())
    }

    fn follow_floor(&mut self) {
        self.acceptors.raise_floor(self.cx.catalog.floor());
        self.commits.close_through(&mut self.out, self.cx.catalog.floor());
        self.carry_events();
    }
}

pub(super) fn decode_catalog(revision: Revision, state: &[u8]) -> Result<Catalog, Fault> {
    let catalog = Catalog::decode(state).map_err(|cause| Fault::Action { revision, cause })?;
    if catalog.level() > Level::LATEST { Err(Fault::Level(catalog.level())) } else { Ok(catalog) }
}
