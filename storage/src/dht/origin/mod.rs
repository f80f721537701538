//! Seeing this member's own clients' requests through.

mod ordered;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, SyncId, Synchronizer, Ticket};

use super::gather::Purpose;
use super::message::{Query, Wait, Want};
use super::{Dht, Error, Lost, MESSAGE_COST, Output, Reply, Request, RequestId};
use crate::catalog::{Action, LeaseOp, Proposal, Refusal};
use crate::model::{SLOTS, Slot, SlotSet};
use crate::txn::{Facts, ReadPoint, Txn};

/// Leaves the API time to answer within five seconds.
const DEADLINE: Duration = Duration::from_millis(4500);
/// A request that waits for long work gets this much more time with each report that the work is
/// getting on, up to [`DEADLINE_MAX`].
const PROLONGATION: Duration = Duration::from_secs(3);
/// No request waits longer.
pub const DEADLINE_MAX: Duration = Duration::from_secs(60);
/// How long a request waits for an election, or for a holder of its keys.
const WAIT_MAX: Duration = Duration::from_secs(3);
/// Once peers have been missing for this long, requests that need them are refused at once.
const GRACE: Duration = Duration::from_millis(1500);
pub(super) const REQUESTS_MAX: usize = 8192;
const BACKLOG_BYTES_MAX: usize = 32 << 20;
const ACCEPTORS_MIN: usize = 3;
const ACCEPTORS_MAX: usize = 7;

#[derive(Default)]
pub(super) struct Origin {
    requests: BTreeMap<RequestId, Pending>,
    /// Requests to try to start in the next turn.
    unstarted: Vec<RequestId>,
    by_ticket: BTreeMap<Ticket, RequestId>,
    by_sync: VecDeque<(SyncId, RequestId)>,
    /// The last sync that was asked for, and the last that was answered.
    syncs: (SyncId, SyncId),
    /// Reads whose sync has been answered, each with the revision that must be delivered first.
    synced: VecDeque<(Revision, RequestId)>,
    /// The [rewrites](Txn::rewrites) of the requests that have been proposed.
    rewrites: usize,
    by_revision: BTreeSet<(Revision, RequestId)>,
    /// Repeats that wait for this member to deliver as much as the replicas had.
    behind: Vec<RequestId>,
}

struct Pending {
    request: Request,
    since: Time,
    deadline: Time,
    /// Its share of [`Origin::rewrites`].
    rewrites: usize,
    /// Its share of the window, for results that wait for a decision.
    reserved: usize,
    stage: Stage,
    gather: Option<u64>,
}

enum Stage {
    Waiting,
    Syncing,
    Reading,
    Proposed(Ticket),
    Ordered(Box<Ordered>),
}

struct Ordered {
    revision: Revision,
    is_repeat: bool,
    /// Whether it is interactive, and another write was ordered since its snapshot.
    is_overtaken: bool,
    awaits_decision: bool,
    /// The answer, unless the transaction is aborted for absence.
    answer: Option<Result<Reply, Error>>,
    /// Any such abort is in the log at or before this.
    certain_at: Revision,
}

impl Request {
    /// A linearizable read of no keys.
    pub fn nothing() -> Self {
        let txn = Txn::of(Vec::new()).expect("an empty transaction is valid");
        Self::Transact { txn: Arc::new(txn), key: None }
    }

    /// Renewals have room beyond the others', or one client's load would end another's lease.
    fn share(&self, limit: usize) -> usize {
        if self.is_renewal() { 2 * limit } else { limit }
    }

    fn is_renewal(&self) -> bool {
        matches!(self, Self::Administer(Action::Lease(_, LeaseOp::Renew)))
    }

    fn txn(&self) -> Option<&Arc<Txn>> {
        match self {
            Self::Transact { txn, .. }
            | Self::ReadLocal(txn)
            | Self::ReadBy(txn, _)
            | Self::Preview(txn, _) => Some(txn),
            Self::Administer(_) => None,
        }
    }
}

impl Origin {
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn request(&self, id: RequestId) -> Option<&Request> {
        self.requests.get(&id).map(|pending| &pending.request)
    }

    pub fn has_unstarted(&self, delivered: Revision) -> bool {
        !self.unstarted.is_empty() || self.synced.front().is_some_and(|(at, _)| *at <= delivered)
    }

    fn ordered_at(&self, revision: Revision) -> Vec<RequestId> {
        let range =
            self.by_revision.range((revision, RequestId(0))..=(revision, RequestId(u64::MAX)));
        range.map(|(_, id)| *id).collect()
    }

    /// The first that has been asked for and not answered.
    pub fn awaited_sync(&self) -> Option<SyncId> {
        (self.syncs.0 > self.syncs.1).then(|| self.syncs.1.next())
    }

    pub fn rewrites(&self) -> usize {
        self.rewrites
    }
}

impl Dht {
    /// Starts a request, which gets exactly one [`Output::Reply`]: within five seconds, or within
    /// [`DEADLINE_MAX`] if it waits for long work that is getting on.
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        if self.origin.requests.len() >= request.share(REQUESTS_MAX) {
            return self.outputs.push_back(Output::Reply(id, Err(Error::Overloaded)));
        }
        let (since, deadline, stage) = (now, now + DEADLINE, Stage::Waiting);
        self.origin.requests.insert(
            id,
            Pending { request, since, deadline, rewrites: 0, reserved: 0, stage, gather: None },
        );
        self.origin.unstarted.push(id);
    }

    pub(super) fn start_requests(&mut self, order: &mut Synchronizer) {
        self.read_synced();
        self.begin_phase();
        let unstarted = std::mem::take(&mut self.origin.unstarted);
        let mut unstarted = self.arrange(unstarted).into_iter();
        while self.has_time()
            && let Some(id) = unstarted.next()
        {
            self.store.meter.add(MESSAGE_COST);
            let Some(Pending { request, since, stage: Stage::Waiting, .. }) =
                self.origin.requests.get(&id)
            else {
                continue;
            };
            let (request, waited) = (request.clone(), self.now - *since);
            let may_return = self.now - self.view_changed_at < GRACE;
            match self.start(order, id, request) {
                Ok(stage) => {
                    self.origin.requests.entry(id).and_modify(|pending| pending.stage = stage);
                }
                Err(Error::NoPrimary)
                    if waited < WAIT_MAX && (may_return || self.reaches_majority) => {}
                Err(Error::Unavailable) if waited < WAIT_MAX && may_return => {}
                Err(Error::Throttled | Error::Reserved | Error::Refused(Refusal::Reserved))
                    if waited < WAIT_MAX => {}
                Err(Error::Refused(Refusal::LevelTooLow(_, names)))
                    if names.is_empty() && waited < WAIT_MAX => {}
                Err(Error::Refused(Refusal::Reserved)) => self.reply(id, Err(Error::Reserved)),
                Err(error) => self.reply(id, Err(error)),
            }
        }
        self.origin.unstarted.extend(unstarted);
    }

    fn start(
        &mut self,
        order: &mut Synchronizer,
        id: RequestId,
        request: Request,
    ) -> Result<Stage, Error> {
        let is_unlogged =
            matches!(&request, Request::Transact { txn, .. } if self.is_unlogged(txn));
        // Its reads were of one revision, which was the latest at some time after it began.
        if let Some(read_set) = request.txn().and_then(|txn| txn.read_set()).filter(|_| is_unlogged)
        {
            self.reply(
                id,
                Ok(Reply { revision: read_set.snapshot, succeeded: true, results: Vec::new() }),
            );
            return Ok(Stage::Reading);
        }
        let is_local =
            matches!(request, Request::ReadLocal(_) | Request::ReadBy(..) | Request::Preview(..));
        if !is_local && !self.is_primary {
            return Err(Error::NoPrimary);
        } else if !is_local && self.is_delivery_stalled() && !request.is_renewal() {
            return Err(Error::Stalled);
        }
        let footprint = request.txn().map(|txn| txn.footprint());
        let touched = footprint.map_or(SlotSet::NONE, |f| f.deciding | f.written | f.read);
        if !self.catalog.ring().served_where(|member| self.view.reaches(member)).covers(touched) {
            return Err(Error::Unavailable);
        }
        let action = match request {
            Request::ReadLocal(_) => {
                self.read(id, self.catalog.last_write(), Wait::None);
                return Ok(Stage::Reading);
            }
            Request::ReadBy(_, revision) => {
                self.read(id, revision, Wait::None);
                return Ok(Stage::Reading);
            }
            Request::Preview(_, snapshot) if snapshot < self.catalog.horizon() => {
                return Err(Error::Unreadable(Lost::Compacted));
            }
            Request::Preview(_, snapshot) => {
                self.read(id, snapshot, Wait::Earlier);
                return Ok(Stage::Reading);
            }
            Request::Transact { .. } if is_unlogged => {
                self.origin.syncs.0 = order.sync();
                self.origin.by_sync.push_back((self.origin.syncs.0, id));
                return Ok(Stage::Syncing);
            }
            _ if order.backlog_bytes() > request.share(BACKLOG_BYTES_MAX) => {
                return Err(Error::Overloaded);
            }
            Request::Transact { .. }
            | Request::Administer(Action::Lease(..) | Action::Compact(_) | Action::Reserve(..))
                if self.is_log_full(order) =>
            {
                return Err(Error::LogFull);
            }
            Request::Transact { txn, key } if self.catalog.bars(&txn, key) => {
                return Err(Error::Reserved);
            }
            Request::Administer(Action::Lease(_, LeaseOp::Grant { .. }))
                if self.refuses_growth() =>
            {
                return Err(Error::NoSpace);
            }
            Request::Transact { txn, key } => {
                self.admit_write(&txn)?;
                let Origin { requests, rewrites, .. } = &mut self.origin;
                if let Some(pending) = requests.get_mut(&id).filter(|it| it.rewrites == 0) {
                    pending.rewrites = txn.rewrites();
                    *rewrites += pending.rewrites;
                }
                let may_need_votes =
                    footprint.is_some_and(|footprint| !footprint.deciding.is_empty());
                let acceptors = if may_need_votes { self.choose_acceptors(id) } else { Vec::new() };
                let key = key.map(|key| (key, self.catalog.unused_at(key, &txn)));
                let action =
                    if txn.read_set().is_some() { Action::Interactive } else { Action::Transact };
                action(Proposal { txn, acceptors, key })
            }
            Request::Administer(Action::Raise(level)) if level <= self.catalog.level() => {
                let revision = self.catalog.last_write();
                self.reply(id, Ok(Reply { revision, succeeded: true, results: Vec::new() }));
                return Ok(Stage::Reading);
            }
            Request::Administer(action) => {
                self.vet(&action, order)?;
                self.fit_to_level(action)?
            }
        };
        let ticket = self.propose(order, &action);
        self.origin.by_ticket.insert(ticket, id);
        Ok(Stage::Proposed(ticket))
    }

    fn is_unlogged(&self, txn: &Txn) -> bool {
        txn.is_read_only() && !self.catalog.prefixes().must_log(txn)
    }

    /// Has a request that came to nothing start again, as long as it may wait.
    fn restart(&mut self, id: RequestId) {
        self.origin.requests.entry(id).and_modify(|pending| pending.stage = Stage::Waiting);
        self.origin.unstarted.push(id);
    }

    /// This member, then the live holders found by walking the ring from the request's place on it.
    fn choose_acceptors(&self, id: RequestId) -> Vec<MemberId> {
        let wanted = self.catalog.copies().clamp(ACCEPTORS_MIN, ACCEPTORS_MAX);
        let start = Slot::of(&(id.0 ^ (u64::from(self.me.0) << 48)).to_le_bytes()).index();
        let distance = |member| {
            let current = self.catalog.ring().holding(member).current;
            let mut walk = Slot::all().skip(start).chain(Slot::all()).take(if current.is_empty() {
                0
            } else {
                SLOTS
            });
            walk.position(|slot| current.contains(slot)).unwrap_or(SLOTS)
        };
        let members = self.catalog.members().keys().copied();
        let mut others: Vec<_> =
            members.filter(|&member| member != self.me && self.view.reaches(member)).collect();
        others.sort_by_cached_key(|&member| {
            (self.view.stalled.contains(member), self.view.round_trips[&member], distance(member))
        });
        [self.me].into_iter().chain(others).take(wanted).collect()
    }

    pub fn handle_synced(&mut self, sync: SyncId) {
        // The order counts a pulse as delivered once it has handed it over.
        let revision = self.delivering.as_ref().map_or(self.delivered, |pulse| pulse.revision);
        let origin = &mut self.origin;
        origin.syncs.1 = origin.syncs.1.max(sync);
        let answered = origin.by_sync.partition_point(|(first, _)| *first <= sync);
        origin.synced.extend(origin.by_sync.drain(..answered).map(|(_, id)| (revision, id)));
    }

    fn read_synced(&mut self) {
        self.begin_phase();
        while self.has_time()
            && let Some(&(_, id)) =
                self.origin.synced.front().filter(|(at, _)| *at <= self.delivered)
        {
            self.origin.synced.pop_front();
            self.store.meter.add(MESSAGE_COST);
            // The isolation of its keys may have changed meanwhile.
            match self.origin.request(id).and_then(Request::txn) {
                Some(txn) if !self.is_unlogged(txn) => self.restart(id),
                _ => self.read(id, self.catalog.last_write(), Wait::Earlier),
            }
        }
    }

    fn read(&mut self, id: RequestId, revision: Revision, wait: Wait) {
        let Some(pending) = self.origin.requests.get_mut(&id) else { return };
        pending.stage = Stage::Reading;
        self.evaluate_request(id, self.catalog.point(revision), wait);
    }

    fn evaluate_request(&mut self, id: RequestId, point: ReadPoint, wait: Wait) {
        let Pending { request, stage, .. } = &self.origin.requests[&id];
        let txn = request.txn().expect("only transactions are evaluated").clone();
        // The others come here in the middle of a delivery.
        let is_read = matches!(stage, Stage::Reading);
        let footprint = txn.footprint();
        let mut slots = footprint.deciding | footprint.read;
        if wait == Wait::Itself && !footprint.deciding.is_empty() {
            slots |= footprint.written;
        }
        if slots.is_empty() {
            let outcome = txn.decide(&Facts::default(), point);
            return self
                .handle_gathered(id, Ok(ordered::without_reads(&txn, outcome, point.after)));
        }
        let query = Query { txn, point, slots, want: Want::Results(None), wait };
        if is_read && let Some(gathered) = self.gather_at_once(&query) {
            return self.handle_gathered(id, Ok(gathered));
        }
        let task = self.gather(Purpose::Request(id), query);
        self.origin.requests.entry(id).and_modify(|pending| pending.gather = Some(task));
    }

    /// What the request waits for is getting on.
    pub(super) fn prolong(&mut self, id: RequestId) {
        if let Some(Pending { since, deadline, .. }) = self.origin.requests.get_mut(&id) {
            *deadline = (self.now + PROLONGATION).clamp(*deadline, *since + DEADLINE_MAX);
        }
    }

    /// The same, for the requests that were ordered at `revision`.
    pub(super) fn prolong_at(&mut self, revision: Revision) {
        for id in self.origin.ordered_at(revision) {
            self.prolong(id);
        }
    }

    /// Retries the waiting requests and ends the overdue ones.
    pub(super) fn attend_requests(&mut self) {
        let is_cut_off = !self.reaches_majority && self.now - self.view_changed_at >= GRACE;
        let mut ended = Vec::new();
        self.origin.unstarted.clear();
        for (&id, pending) in &self.origin.requests {
            let is_overdue = self.now >= pending.deadline;
            match pending.stage {
                Stage::Waiting if is_overdue => ended.push((id, Error::Overloaded)),
                Stage::Waiting => self.origin.unstarted.push(id),
                Stage::Syncing if is_cut_off || (is_overdue && !self.is_primary) => {
                    ended.push((id, Error::NoPrimary))
                }
                _ if !is_overdue => {}
                Stage::Syncing => ended.push((id, Error::Unanswered)),
                Stage::Reading => ended.push((id, Error::Unavailable)),
                Stage::Proposed(_) | Stage::Ordered(_) => ended.push((id, Error::Timeout)),
            }
        }
        if !ended.is_empty() {
            for (id, error) in ended {
                self.reply(id, Err(error));
            }
            self.origin.by_sync.retain(|(_, id)| self.origin.requests.contains_key(id));
        }
    }

    fn reply(&mut self, id: RequestId, answer: Result<Reply, Error>) {
        let Some(mut pending) = self.origin.requests.remove(&id) else { return };
        self.window.reserve(&mut pending.reserved, 0, 0);
        self.origin.rewrites -= pending.rewrites;
        match pending.stage {
            Stage::Proposed(ticket) => drop(self.origin.by_ticket.remove(&ticket)),
            Stage::Ordered(ordered) => {
                self.origin.by_revision.remove(&(ordered.revision, id));
            }
            _ => {}
        }
        pending.gather.map(|task| self.end_gather(task));
        self.admit_gathers();
        // A read that went through the log has no outcome to be in doubt about.
        let is_read = pending.request.txn().is_some_and(|txn| txn.is_read_only());
        let answer = answer.map_err(|error| match error {
            Error::Unreported(_, lost) if is_read => Error::Unreadable(lost),
            Error::Timeout if is_read => Error::Unanswered,
            error => error,
        });
        self.outputs.push_back(Output::Reply(id, answer));
    }
}
