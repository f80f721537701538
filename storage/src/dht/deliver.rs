//! What each delivered action means to this member.

use std::sync::Arc;

use pulsetree_base::{MemberId, codec};
use pulsetree_pulse::{Delivery, Pulse, Revision, Summary, Synchronizer, Ticket};

use super::plan::Plan;
use super::replica::{Decision, Job, Replica};
use super::{Dht, Fault};
use crate::catalog::{Action, Admission, Catalog, Proposal};
use crate::disk::StoreError;
use crate::model::{Level, SlotSet};
use crate::store::{Cost, cost_of_bytes};
use crate::txn::{Footprint, Op};

/// What delivery costs besides its reads: for each action, for its bytes, and for one that may go
/// through a whole table of the catalog.
const ACTION_COST: Cost = 16;
const DECODING_PASSES: Cost = 2;
const TABLE_COST: Cost = 10_000;

impl Dht {
    /// Delivers what the order has decided, for as long as there is time and room.
    pub(super) fn take_deliveries(&mut self, order: &mut Synchronizer) -> Result<(), Fault> {
        let (before, version) = (self.delivered, self.catalog_version);
        self.begin_phase();
        if let Some(pulse) = self.delivering.take() {
            self.deliver_pulse(pulse, order)?;
            // Under load, this may be the only time in many turns that a pulse has just ended.
            self.capture_checkpoint(order);
        }
        while self.delivering.is_none()
            && self.has_time()
            && self.can_deliver()
            && let Some(delivery) = order.poll_delivery(self.now)?
        {
            match delivery {
                Delivery::Pulse(pulse) => {
                    self.counters.pulses_delivered += 1;
                    self.store.meter.add(ACTION_COST);
                    self.deliver_pulse(pulse, order)?;
                }
                Delivery::Snapshot(state) => {
                    self.deliver_snapshot(order.summary().expect("it was just delivered"), &state)?;
                    self.ticket_undelivered = order.ticket_undelivered();
                }
            }
        }
        self.watches.tell_watchers();
        if self.catalog_version != version {
            self.tick_at = self.now;
        }
        if self.delivered > before {
            self.resume_early_steps();
            self.resume_repeats();
            self.parking.note_delivered();
        }
        Ok(())
    }

    /// Works may await an entry that is yet to be delivered. So their memory holds delivery back
    /// only while some of them can get on by themselves.
    pub(super) fn can_deliver(&self) -> bool {
        self.has_room()
            && (self.replica.bytes() < 2 * self.works_bytes_max() || !self.scheduler.has_works())
    }

    /// Delivers the rest of the pulse, or keeps it for a later turn.
    fn deliver_pulse(&mut self, pulse: Arc<Pulse>, order: &Synchronizer) -> Result<(), Fault> {
        let before = self.delivered;
        for (revision, batch, ticket, bytes) in pulse.actions().skip_while(|it| it.0 <= before) {
            if !self.has_time() || !self.has_room() {
                self.delivering = Some(pulse.clone());
                return Ok(());
            }
            self.counters.actions_delivered += 1;
            self.store.meter.add(ACTION_COST + DECODING_PASSES * cost_of_bytes(bytes.len()));
            self.delivered = revision;
            let own = (batch.origin == self.me && batch.incarnation == self.incarnation)
                .then_some(ticket);
            // Skipping it would part this member from those that understand it.
            let action: Action =
                codec::decode(bytes).map_err(|cause| Fault::Action { revision, cause })?;
            if !action.is_void_in(pulse.position.epoch) {
                self.deliver(revision, batch.origin, own, action)?;
            }
        }
        self.ticket_undelivered = order.ticket_undelivered();
        self.follow_floor();
        Ok(())
    }

    fn deliver(
        &mut self,
        revision: Revision,
        origin: MemberId,
        own: Option<Ticket>,
        action: Action,
    ) -> Result<(), Fault> {
        match action {
            Action::Transact(proposal) | Action::Interactive(proposal) => {
                self.deliver_transaction(revision, origin, own, proposal)?
            }
            Action::Resolve { revision: ended, outcome } => {
                if self.catalog.resolve(revision, ended, outcome.is_none()) {
                    let counter = match outcome {
                        Some(_) => &mut self.counters.resolved_by_log,
                        None => &mut self.counters.aborted_for_absence,
                    };
                    *counter += u64::from(origin == self.me);
                    self.conclude(ended, outcome);
                }
            }
            Action::Lease(id, lease_op) => {
                let verdict = self.deliver_lease_op(revision, id, lease_op)?;
                own.into_iter()
                    .for_each(|ticket| self.handle_administered(ticket, verdict.clone()));
            }
            Action::Checkpointed(through)
                if origin == self.me && through > self.checkpointing.durable.revision() =>
            {
                return Err(Fault::Outdated("it once reported a later checkpoint"));
            }
            Action::Raise(level) if level > Level::LATEST => return Err(Fault::Level(level)),
            action => {
                if !matches!(action, Action::Checkpointed(_) | Action::Reserve(..)) {
                    self.store.meter.add(TABLE_COST);
                }
                let level = self.catalog.level();
                let (before, was_stale) = (self.holding().following, self.is_marked_stale());
                let reserved = if let Action::Reserve(id, _) = action { Some(id) } else { None };
                self.catalog_version += u64::from(!matches!(
                    action,
                    Action::Checkpointed(_) | Action::Reserve(..) | Action::Tick { .. }
                ));
                let verdict = self.catalog.apply(revision, origin, action);
                if let Some(id) = reserved {
                    self.time_lease(revision, id);
                }
                if let Some(ticket) = own {
                    self.handle_administered(ticket, verdict);
                }
                if self.catalog.level() > level {
                    tracing::info!("the cluster is now at level {}", self.catalog.level());
                }
                self.follow_lease_clock();
                let followed = self.holding().following - before;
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
            }
        }
        Ok(())
    }

    fn is_marked_stale(&self) -> bool {
        self.catalog.members().get(&self.me).is_some_and(|member| member.stale)
    }

    /// The decisions that unfinished work awaits may be forgotten, and its slots are void anyway.
    fn abandon_slots(&mut self, revision: Revision) {
        self.replica = Replica::new(&self.policy);
        self.checkpointing.discard_candidate();
        self.close_commits(revision);
    }

    fn deliver_transaction(
        &mut self,
        revision: Revision,
        origin: MemberId,
        own: Option<Ticket>,
        proposal: Proposal,
    ) -> Result<(), StoreError> {
        let is_overtaken =
            proposal.txn.read_set().is_some_and(|it| it.snapshot < self.catalog.last_write());
        let (point, admission) = self.catalog.admit(revision, &proposal);
        let footprint = proposal.txn.footprint();
        let is_one_phase = self.is_one_phase(footprint);
        if let Some(ticket) = own {
            self.handle_ordered(ticket, admission, point, is_one_phase, is_overtaken);
        }
        if admission != Admission::New {
            return Ok(());
        }
        let Proposal { txn, acceptors, .. } = proposal;
        let groups = self.watches.note_writes(revision, txn.ops().filter_map(Op::writes));
        self.store.meter.add((groups + txn.parts()) as Cost);
        let budget = self.budget();
        let written = self.holding().written() & footprint.written;
        if is_one_phase {
            self.counters.one_phase_commits += u64::from(origin == self.me);
            let job = Job { txn, point, decision: Decision::Local(footprint.deciding) };
            return if written.is_empty() {
                Ok(())
            } else {
                self.replica.admit(&mut self.store, job, written, budget)
            };
        }
        let mut participants = Vec::new();
        for (member, holding) in self.catalog.ring().holdings() {
            let voted = holding.current & footprint.deciding;
            if !voted.is_empty() || holding.written().meets(footprint.written) {
                participants.push((member, voted));
            }
            self.counters.during_handoff +=
                u64::from(origin == self.me && holding.following.meets(footprint.written));
        }
        if participants.iter().any(|(member, _)| *member == self.me) {
            let job = Job { txn: txn.clone(), point, decision: Decision::Awaited };
            self.replica.admit(&mut self.store, job, written, budget)?;
        }
        let plan =
            Plan { txn, point, origin, acceptors, deciding: footprint.deciding, participants };
        if plan.succession().any(|member| member == self.me) {
            self.open_commit(plan)
        } else {
            Ok(())
        }
    }

    /// Whether everyone who must write can work the outcome out alone.
    fn is_one_phase(&self, Footprint { deciding, written, .. }: Footprint) -> bool {
        deciding == SlotSet::NONE
            || (deciding | written).len() == 1
            || self
                .catalog
                .ring()
                .holdings()
                .all(|(_, h)| !h.written().meets(written) || h.current.covers(deciding))
    }

    /// Jumps ahead to a snapshot, which is sent only to a member that holds no slots in it.
    fn deliver_snapshot(&mut self, summary: &Summary, state: &[u8]) -> Result<(), Fault> {
        let (revision, known) = (summary.revision, self.catalog.last_write());
        self.catalog = decode_catalog(revision, state)?;
        if !self.holding().written().is_empty() {
            return Err(Fault::Outdated("its log ends before what it once applied"));
        }
        self.delivered = revision;
        self.catalog_version += 1;
        self.counters.snapshots += 1;
        self.abandon_slots(revision);
        self.forget_ordered();
        self.restart_timers();
        self.watches.note_gap(known, self.catalog.last_write());
        self.follow_floor();
        Ok(())
    }

    fn follow_floor(&mut self) {
        self.acceptors.raise_floor(self.catalog.floor());
        self.close_commits(self.catalog.floor());
    }
}

pub(super) fn decode_catalog(revision: Revision, state: &[u8]) -> Result<Catalog, Fault> {
    let catalog = Catalog::decode(state).map_err(|cause| Fault::Action { revision, cause })?;
    if catalog.level() > Level::LATEST { Err(Fault::Level(catalog.level())) } else { Ok(catalog) }
}
