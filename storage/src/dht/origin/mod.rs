//! Seeing this member's own clients' requests through.

mod optimism;
mod ordered;
mod overwrites;
mod prefetch;
#[cfg(test)]
mod tests;
mod throttle;
pub(super) mod vet;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, SyncId, Synchronizer, Ticket};

use super::budget::MESSAGE_COST;
use super::combine::arrange;
use super::context::Context;
use super::ids::{RequestId, TaskId};
use super::levels::fit_to_level;
use super::message::{Query, Share, Wait, Want};
use super::outbox::{Event, Gathered, Outbox, Output, Purpose};
use super::proposer::propose;
use super::request::{DEADLINE_MAX, Error, Lost, REQUESTS_MAX, Reply, Request};
use super::server::Local;
use crate::catalog::{Action, LeaseOp, Proposal, Refusal, SpaceRefusal};
use crate::model::{SLOTS, Slot, SlotSet};
use crate::txn::{Facts, ReadPoint, Txn};
use optimism::{Observing, Odds};
pub(super) use ordered::Ordering;
use overwrites::Overwrites;
use prefetch::Prefetch;
use throttle::Throttle;

/// This leaves the API time to answer within five seconds.
const DEADLINE: Duration = Duration::from_millis(4500);
/// A request that waits for long work gets this much more time with each report that the work is
/// getting on, up to [`DEADLINE_MAX`].
const PROLONGATION: Duration = Duration::from_secs(3);
/// How long a request waits for an election, or for a replica of its keys.
const WAIT_MAX: Duration = Duration::from_secs(3);
/// Once peers have been missing for this long, requests that need them are refused at once.
const GRACE: Duration = Duration::from_millis(1500);

const BACKLOG_BYTES_MAX: usize = 32 << 20;
const ACCEPTORS_MIN: usize = 3;
const ACCEPTORS_MAX: usize = 7;

/// Invariants:
/// - Each request gets exactly one reply, by its deadline.
/// - A request that may be in the log fails only as "unknown", unless the log has shown its fate.
/// - A linearizable read sees every write that was acknowledged before it was submitted.
/// - No request succeeds if a restriction of the accounts comes between its submission and its place in the order.
/// - `by_ticket` and `by_revision` name only requests that are in the matching stage.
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
    throttle: Throttle,
    odds: Odds,
    prefetch_odds: Odds,
    overwrites: Overwrites,
}

struct Pending {
    request: Request,
    /// The last restriction of the accounts when it was submitted.
    checked_at: Revision,
    since: Time,
    deadline: Time,
    /// Its share of [`Origin::rewrites`].
    rewrites: usize,
    stage: Stage,
    gather: Option<TaskId>,
    observing: Observing,
    /// While there is one, `gather` is its gather.
    prefetch: Option<Box<Prefetch>>,
}

/// A read goes from `Waiting` to `Reading`, through `Syncing` if it is linearizable. A write goes
/// from `Waiting` through `Proposed` to `Ordered`. Before that it may be `Observing` once.
enum Stage {
    /// It has not started, or could not start and will be tried again.
    Waiting,
    /// It waits for the root to say how far the log has got.
    Syncing,
    /// It waits for the replicas.
    Reading,
    /// It waits for its facts, and goes on without them at this time.
    Observing { until: Time },
    /// It waits to be delivered.
    Proposed(Ticket),
    /// It has been delivered, and waits for its decision or its results.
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

impl Origin {
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Whether the request still waits for this gather.
    pub fn awaits(&self, id: RequestId, task: TaskId) -> bool {
        self.requests.get(&id).is_some_and(|pending| pending.gather == Some(task))
    }

    fn request(&self, id: RequestId) -> Option<&Request> {
        self.requests.get(&id).map(|pending| &pending.request)
    }

    fn is_outdated(&self, cx: &Context, id: RequestId) -> bool {
        self.requests.get(&id).is_some_and(|pending| pending.checked_at < restricted(cx))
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

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    pub fn review_throttle(&mut self, cx: &Context, out: &mut Outbox, order: &Synchronizer) {
        self.throttle.review(cx, out, order);
    }

    pub fn submit(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        now: Time,
        id: RequestId,
        request: Request,
    ) {
        if self.requests.len() >= request.share(REQUESTS_MAX) {
            return out.outputs.push_back(Output::Reply(id, Err(Error::Overloaded)));
        } else if cx.catalog.is_closed() {
            return out.outputs.push_back(Output::Reply(id, Err(SpaceRefusal::Deleted.into())));
        }
        let (since, deadline, stage) = (now, now + DEADLINE, Stage::Waiting);
        let (gather, observing, prefetch) = Default::default();
        let checked_at = restricted(cx);
        let pending = Pending {
            request,
            checked_at,
            since,
            deadline,
            rewrites: 0,
            stage,
            gather,
            observing,
            prefetch,
        };
        assert!(self.requests.insert(id, pending).is_none(), "each request has an id of its own");
        self.unstarted.push(id);
    }

    /// Starts the waiting requests, for as long as there is time. `is_stalled` says that delivery
    /// has been waiting for this member's store for too long.
    pub fn start_waiting(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        order: &mut Synchronizer,
        is_stalled: bool,
    ) {
        let mut unstarted = std::mem::take(&mut self.unstarted);
        let txn_of = |id| match self.request(id)? {
            Request::Transact { txn, .. } => Some(&**txn),
            _ => None,
        };
        if let Some((arranged, spared)) = arrange(&unstarted, txn_of) {
            out.counters.combined += spared;
            unstarted = arranged;
        }
        let mut unstarted = unstarted.into_iter();
        while cx.has_time(local.store)
            && let Some(id) = unstarted.next()
        {
            local.store.meter.add(MESSAGE_COST);
            let Some(Pending { request, since, stage: Stage::Waiting, .. }) =
                self.requests.get(&id)
            else {
                continue;
            };
            let (request, waited) = (request.clone(), cx.now - *since);
            let may_return = cx.now - cx.view_changed_at < GRACE;
            match self.start(cx, out, local, order, id, request, is_stalled) {
                Ok(stage) => {
                    self.requests.entry(id).and_modify(|pending| pending.stage = stage);
                }
                Err(Error::NoPrimary)
                    if waited < WAIT_MAX && (may_return || cx.reaches_majority) => {}
                Err(Error::Unavailable) if waited < WAIT_MAX && may_return => {}
                Err(Error::Throttled | Error::Reserved | Error::Refused(Refusal::Reserved))
                    if waited < WAIT_MAX => {}
                Err(Error::Refused(Refusal::LevelTooLow(_, names)))
                    if names.is_empty() && waited < WAIT_MAX => {}
                Err(Error::Refused(Refusal::Reserved)) => self.reply(out, id, Err(Error::Reserved)),
                Err(error) => self.reply(out, id, Err(error)),
            }
        }
        self.unstarted.extend(unstarted);
    }

    #[expect(clippy::too_many_arguments, reason = "each is lent for a check of its own")]
    fn start(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        order: &mut Synchronizer,
        id: RequestId,
        request: Request,
        is_stalled: bool,
    ) -> Result<Stage, Error> {
        self.end_prefetch(out, id);
        if self.is_outdated(cx, id) {
            return Err(Error::Restricted);
        }
        let is_unlogged = matches!(&request, Request::Transact { txn, .. } if is_unlogged(cx, txn));
        // Its reads were of one revision, which was the latest at some time after it began.
        if let Some(read_set) = request.txn().and_then(|txn| txn.read_set()).filter(|_| is_unlogged)
        {
            self.reply(
                out,
                id,
                Ok(Reply { revision: read_set.snapshot, succeeded: true, results: Vec::new() }),
            );
            return Ok(Stage::Reading);
        }
        let is_local =
            matches!(request, Request::ReadLocal(_) | Request::ReadBy(..) | Request::Preview(..));
        if !is_local && !cx.is_primary {
            return Err(Error::NoPrimary);
        } else if !is_local && is_stalled && !request.is_renewal() {
            return Err(Error::Stalled);
        }
        let footprint = request.txn().map(|txn| txn.footprint());
        let touched = footprint.map_or(SlotSet::NONE, |f| f.deciding | f.written | f.read);
        if !cx.served().covers(touched) {
            return Err(Error::Unavailable);
        }
        let action = match request {
            Request::ReadLocal(_) => {
                self.read(cx, out, local, id, cx.catalog.last_write(), Wait::None);
                return Ok(Stage::Reading);
            }
            Request::ReadBy(_, revision) => {
                self.read(cx, out, local, id, revision, Wait::None);
                return Ok(Stage::Reading);
            }
            Request::Preview(_, snapshot) if snapshot < cx.catalog.horizon() => {
                return Err(Error::Unreadable(Lost::Compacted));
            }
            Request::Preview(_, snapshot) => {
                self.read(cx, out, local, id, snapshot, Wait::Earlier);
                return Ok(Stage::Reading);
            }
            Request::Transact { txn, .. } if is_unlogged => {
                self.prefetch_results(cx, out, id, &txn);
                self.syncs.0 = order.sync();
                self.by_sync.push_back((self.syncs.0, id));
                return Ok(Stage::Syncing);
            }
            _ if order.backlog_bytes() > request.share(BACKLOG_BYTES_MAX) => {
                return Err(Error::Overloaded);
            }
            Request::Transact { .. }
            | Request::Administer(Action::Lease(..) | Action::Compact(_) | Action::Reserve(..))
                if cx.is_log_full(order) =>
            {
                return Err(Error::LogFull);
            }
            Request::Transact { txn, key } if cx.catalog.bars(&txn, key) => {
                return Err(Error::Reserved);
            }
            Request::Administer(Action::Lease(_, LeaseOp::Grant { .. }))
                if self.throttle.refuses_growth() =>
            {
                return Err(Error::NoSpace);
            }
            Request::Transact { txn, .. } if self.observe(cx, out, local, id, &txn) => {
                return Ok(Self::observing(cx));
            }
            Request::Transact { txn, key } => {
                self.throttle.admit(cx, local, &txn, self.rewrites)?;
                let Self { requests, rewrites, .. } = self;
                if let Some(pending) = requests.get_mut(&id).filter(|it| it.rewrites == 0) {
                    pending.rewrites = txn.rewrites();
                    *rewrites += pending.rewrites;
                }
                let may_need_votes =
                    footprint.is_some_and(|footprint| !footprint.deciding.is_empty());
                let acceptors = if may_need_votes { choose_acceptors(cx, id) } else { Vec::new() };
                let key = key.map(|key| (key, cx.catalog.unused_at(key, &txn)));
                let observation = self.take_observation(id);
                let is_firm = observation.is_none() && prefetch::may_be_firm(cx, &txn);
                if observation.is_none() {
                    self.prefetch_facts(cx, out, id, &txn, is_firm);
                }
                let proposal = Proposal { txn, acceptors, key };
                if is_firm { Action::Firm(proposal) } else { Action::of(proposal, observation) }
            }
            Request::Administer(Action::Raise(level)) if level <= cx.catalog.level() => {
                let revision = cx.catalog.last_write();
                self.reply(out, id, Ok(Reply { revision, succeeded: true, results: Vec::new() }));
                return Ok(Stage::Reading);
            }
            Request::Administer(mut action) => {
                vet::vet(cx, &action, order)?;
                if let Action::Replicate(_, epoch) = &mut action {
                    *epoch = order.epoch();
                }
                fit_to_level(cx, action)?
            }
        };
        let ticket = propose(cx, &local.store.meter, order, &action);
        self.by_ticket.insert(ticket, id);
        Ok(Stage::Proposed(ticket))
    }

    /// Has a request that came to nothing start again, as long as it may wait.
    fn restart(&mut self, id: RequestId) {
        self.requests.entry(id).and_modify(|pending| pending.stage = Stage::Waiting);
        self.unstarted.push(id);
    }

    /// The reads that waited for this sync may run once `revision` has been delivered.
    pub fn handle_synced(&mut self, sync: SyncId, revision: Revision) {
        self.syncs.1 = self.syncs.1.max(sync);
        let answered = self.by_sync.partition_point(|(first, _)| *first <= sync);
        self.synced.extend(self.by_sync.drain(..answered).map(|(_, id)| (revision, id)));
    }

    /// Runs the linearizable reads whose revisions have been delivered, for as long as there is time.
    pub fn read_synced(&mut self, cx: &Context, out: &mut Outbox, local: Local<'_>) {
        while cx.has_time(local.store)
            && let Some(&(_, id)) = self.synced.front().filter(|(at, _)| *at <= cx.delivered)
        {
            self.synced.pop_front();
            local.store.meter.add(MESSAGE_COST);
            // The isolation of its keys may have changed meanwhile.
            match self.request(id).and_then(Request::txn) {
                _ if self.is_outdated(cx, id) => self.reply(out, id, Err(Error::Restricted)),
                Some(txn) if !is_unlogged(cx, txn) => self.restart(id),
                _ => {
                    if !self.use_prefetched_results(cx, out, id) {
                        self.read(cx, out, local, id, cx.catalog.last_write(), Wait::Earlier)
                    }
                }
            }
        }
    }

    fn read(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        id: RequestId,
        revision: Revision,
        wait: Wait,
    ) {
        let Some(pending) = self.requests.get_mut(&id) else { return };
        pending.stage = Stage::Reading;
        self.evaluate(cx, out, Some(local), id, cx.catalog.point(revision), wait);
    }

    /// Gets the request's results as of `point`. With `local`, it first tries this member's own
    /// slots, which is all that most reads need.
    fn evaluate(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Option<Local<'_>>,
        id: RequestId,
        point: ReadPoint,
        wait: Wait,
    ) {
        let pending = self.requests.get_mut(&id).expect("the caller found it");
        let txn = pending.request.txn().expect("only transactions are evaluated").clone();
        let footprint = txn.footprint();
        let mut slots = footprint.deciding | footprint.read;
        if wait == Wait::Itself && !footprint.deciding.is_empty() {
            slots |= footprint.written;
        }
        if slots.is_empty() {
            let gathered =
                ordered::without_reads(&txn, txn.decide(&Facts::default(), point), point.after);
            return self.handle_gathered(cx, out, id, Ok(gathered));
        }
        let query = Query { txn, point, slots, want: Want::Results(None), wait };
        match local.and_then(|local| local.answer_at_once(cx, &query)) {
            Some(Share { facts, results, changes, delivered, .. }) => {
                // This member had all the facts, so its results are those of the right path.
                let (outcome, results) =
                    (query.txn.decide(&facts, point), results.ok_or(Lost::TooLarge));
                let gathered =
                    Gathered { facts, outcome, results, changes, at: point.after, delivered };
                self.handle_gathered(cx, out, id, Ok(gathered));
            }
            None => pending.gather = Some(out.gather(Purpose::Request(id), query)),
        }
    }

    /// What the request waits for is getting on.
    pub fn prolong(&mut self, cx: &Context, id: RequestId) {
        // A prefetch is not what holds a request up before its place in the order is known.
        let is_held_up =
            |it: &&mut Pending| !matches!(it.stage, Stage::Syncing | Stage::Proposed(_));
        if let Some(Pending { since, deadline, .. }) = self.requests.get_mut(&id).filter(is_held_up)
        {
            *deadline = (cx.now + PROLONGATION).clamp(*deadline, *since + DEADLINE_MAX);
        }
    }

    /// Prolongs the requests that were ordered at `revision`.
    pub fn prolong_at(&mut self, cx: &Context, revision: Revision) {
        for id in self.ordered_at(revision) {
            self.prolong(cx, id);
        }
    }

    /// Retries the waiting requests and ends the overdue ones.
    pub fn attend(&mut self, cx: &Context, out: &mut Outbox) {
        let is_cut_off = !cx.reaches_majority && cx.now - cx.view_changed_at >= GRACE;
        let (mut ended, mut impatient) = (Vec::new(), Vec::new());
        self.unstarted.clear();
        for (&id, pending) in &self.requests {
            let is_overdue = cx.now >= pending.deadline;
            match pending.stage {
                Stage::Waiting if is_overdue => ended.push((id, Error::Overloaded)),
                Stage::Waiting => self.unstarted.push(id),
                Stage::Observing { until } if cx.now >= until && !is_overdue => impatient.push(id),
                Stage::Syncing if is_cut_off || (is_overdue && !cx.is_primary) => {
                    ended.push((id, Error::NoPrimary))
                }
                _ if !is_overdue => {}
                Stage::Syncing => ended.push((id, Error::Unanswered)),
                Stage::Reading | Stage::Observing { .. } => ended.push((id, Error::Unavailable)),
                Stage::Proposed(_) | Stage::Ordered(_) => ended.push((id, Error::Timeout)),
            }
        }
        for id in impatient {
            self.end_observing(out, id, None);
        }
        if !ended.is_empty() {
            for (id, error) in ended {
                self.reply(out, id, Err(error));
            }
            self.by_sync.retain(|(_, id)| self.requests.contains_key(id));
        }
    }

    fn reply(&mut self, out: &mut Outbox, id: RequestId, answer: Result<Reply, Error>) {
        let Some(pending) = self.requests.remove(&id) else { return };
        self.rewrites -= pending.rewrites;
        match pending.stage {
            Stage::Proposed(ticket) => drop(self.by_ticket.remove(&ticket)),
            Stage::Ordered(ordered) => {
                self.by_revision.remove(&(ordered.revision, id));
            }
            _ => {}
        }
        out.events.extend(pending.gather.map(Event::EndGather));
        // A read that went through the log has no outcome to be in doubt about.
        let is_read = pending.request.txn().is_some_and(|txn| txn.is_read_only());
        let answer = answer.map_err(|error| match error {
            Error::Unreported(_, lost) if is_read => Error::Unreadable(lost),
            Error::Timeout if is_read => Error::Unanswered,
            error => error,
        });
        out.outputs.push_back(Output::Reply(id, answer));
    }
}

fn restricted(cx: &Context) -> Revision {
    cx.catalog.security().accounts.restricted
}

/// Whether the transaction can be answered without an entry in the log.
fn is_unlogged(cx: &Context, txn: &Txn) -> bool {
    txn.is_read_only() && !cx.catalog.prefixes().must_log(txn)
}

/// Chooses this member and then the nearest others, leaving those with stalled disks for last.
/// Among equally near members it walks the ring from the request's place on it, to spread the load.
fn choose_acceptors(cx: &Context, id: RequestId) -> Vec<MemberId> {
    let wanted = cx.catalog.copies().clamp(ACCEPTORS_MIN, ACCEPTORS_MAX);
    let start = Slot::of(&(id.0 ^ (u64::from(cx.me.0) << 48)).to_le_bytes()).index();
    let distance = |member| {
        let current = cx.catalog.ring().holding(member).current;
        let mut walk = Slot::all().skip(start).chain(Slot::all()).take(if current.is_empty() {
            0
        } else {
            SLOTS
        });
        walk.position(|slot| current.contains(slot)).unwrap_or(SLOTS)
    };
    let members = cx.catalog.members().keys().copied();
    let mut others: Vec<_> =
        members.filter(|&member| member != cx.me && cx.view.reaches(member)).collect();
    others.sort_by_cached_key(|&member| {
        (cx.view.stalled.contains(member), cx.view.round_trips[&member], distance(member))
    });
    [cx.me].into_iter().chain(others).take(wanted).collect()
}
