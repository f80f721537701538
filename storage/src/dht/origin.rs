//! Seeing this member's own clients' requests through.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_pulse::{Revision, SyncId, Synchronizer, Ticket};
use pulsetree_quorum::{MemberId, Time};

use super::gather::{Gathered, Purpose};
use super::message::{Patience, Query, Want};
use super::{Dht, Error, Lost, Output, Reply, Request, RequestId};
use crate::catalog::{Admission, Refusal};
use crate::store::Changes;
use crate::txn::{Facts, Moment, Outcome, Txn};
use crate::{Action, Proposal, SLOTS, Slot, SlotSet, Tenure};

/// Leaves the API time to answer within five seconds.
const DEADLINE: Duration = Duration::from_millis(4500);
/// How long a request waits for an election, or for a holder of its keys.
const WAIT_MAX: Duration = Duration::from_secs(3);
/// Once peers have been missing for this long, requests that need them are refused at once.
const GRACE: Duration = Duration::from_millis(1500);
const REQUESTS_MAX: usize = 8192;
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
    by_revision: BTreeSet<(Revision, RequestId)>,
    /// Repeats that wait for this member to deliver as much as the replicas had.
    behind: Vec<RequestId>,
}

struct Pending {
    request: Request,
    since: Time,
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
        if let Self::Administer(Action::Lease(_, Tenure::Renew)) = self { 2 * limit } else { limit }
    }

    fn txn(&self) -> Option<&Arc<Txn>> {
        match self {
            Self::Transact { txn, .. } | Self::ReadLocal(txn) => Some(txn),
            Self::Administer(_) => None,
        }
    }
}

impl Origin {
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn has_unstarted(&self) -> bool {
        !self.unstarted.is_empty()
    }
}

impl Dht {
    /// Starts a request, which gets exactly one [`Output::Reply`] within five seconds.
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        if self.origin.requests.len() >= request.share(REQUESTS_MAX) {
            return self.outputs.push_back(Output::Reply(id, Err(Error::Overloaded)));
        }
        self.origin
            .requests
            .insert(id, Pending { request, since: now, stage: Stage::Waiting, gather: None });
        self.origin.unstarted.push(id);
    }

    pub(super) fn start_requests(&mut self, order: &mut Synchronizer) {
        for id in std::mem::take(&mut self.origin.unstarted) {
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
                Err(error) => self.reply(id, Err(error)),
            }
        }
    }

    fn start(
        &mut self,
        order: &mut Synchronizer,
        id: RequestId,
        request: Request,
    ) -> Result<Stage, Error> {
        if !self.is_primary && !matches!(request, Request::ReadLocal(_)) {
            return Err(Error::NoPrimary);
        }
        let footprint = request.txn().map(|txn| txn.footprint());
        let touched = footprint.map_or(SlotSet::NONE, |f| f.deciding | f.written | f.read);
        if !self.catalog.ring().served_where(|member| self.view.reaches(member)).covers(touched) {
            return Err(Error::Unavailable);
        }
        let action = match request {
            Request::ReadLocal(_) => {
                self.read(id, Patience::None);
                return Ok(Stage::Reading);
            }
            Request::Transact { txn, .. } if txn.is_read_only() => {
                self.origin.by_sync.push_back((order.sync(), id));
                return Ok(Stage::Syncing);
            }
            _ if order.backlog_bytes() > request.share(BACKLOG_BYTES_MAX) => {
                return Err(Error::Overloaded);
            }
            Request::Transact { .. }
            | Request::Administer(Action::Lease(..) | Action::Compact(_))
                if self.is_log_full(order) =>
            {
                return Err(Error::LogFull);
            }
            Request::Transact { txn, key } => {
                let may_need_votes =
                    footprint.is_some_and(|footprint| !footprint.deciding.is_empty());
                let acceptors = if may_need_votes { self.choose_acceptors(id) } else { Vec::new() };
                let key = key.map(|key| (key, self.catalog.unused_at(key)));
                Action::Transact(Proposal { txn, acceptors, key })
            }
            Request::Administer(action) => {
                self.vet(&action)?;
                action
            }
        };
        let ticket = super::propose(order, &action);
        self.origin.by_ticket.insert(ticket, id);
        Ok(Stage::Proposed(ticket))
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
        others.sort_by_cached_key(|&member| (self.view.round_trips[&member], distance(member)));
        [self.me].into_iter().chain(others).take(wanted).collect()
    }

    pub fn handle_synced(&mut self, sync: SyncId) {
        while let Some(&(_, id)) = self.origin.by_sync.front().filter(|(first, _)| *first <= sync) {
            self.origin.by_sync.pop_front();
            self.read(id, Patience::Earlier);
        }
    }

    fn read(&mut self, id: RequestId, patience: Patience) {
        let Some(pending) = self.origin.requests.get_mut(&id) else { return };
        pending.stage = Stage::Reading;
        let moment = self.catalog.moment(self.catalog.last_write());
        self.evaluate_request(id, moment, patience);
    }

    fn evaluate_request(&mut self, id: RequestId, moment: Moment, patience: Patience) {
        let txn = self.origin.requests[&id]
            .request
            .txn()
            .expect("only transactions are evaluated")
            .clone();
        let footprint = txn.footprint();
        let mut slots = footprint.deciding | footprint.read;
        if patience == Patience::Itself && !footprint.deciding.is_empty() {
            slots |= footprint.written;
        }
        if slots.is_empty() {
            let outcome = txn.decide(&Facts::default(), moment);
            return self.handle_gathered(id, Ok(without_reads(&txn, outcome, moment.after)));
        }
        let query = Query { txn, moment, slots, want: Want::Results(None), patience };
        let task = self.gather(Purpose::Request(id), query);
        self.origin.requests.entry(id).and_modify(|pending| pending.gather = Some(task));
    }

    /// One of this member's own transactions was delivered.
    pub(super) fn handle_ordered(
        &mut self,
        ticket: Ticket,
        admission: Admission,
        moment: Moment,
        is_one_phase: bool,
    ) {
        let Some(id) = self.origin.by_ticket.remove(&ticket) else { return };
        // A repeat cannot lead the first attempt's commit, so it lets a replica wait for that.
        let (moment, patience, awaits_decision) = match admission {
            Admission::New => (moment, Patience::Earlier, !is_one_phase),
            Admission::Repeat(first) => (first, Patience::Itself, false),
            Admission::Late => return self.reply(id, Err(Error::Timeout)),
            Admission::KeyReused => return self.reply(id, Err(Error::KeyReused)),
            Admission::Superseded => return self.reply(id, Err(Error::Superseded)),
        };
        let revision = moment.after.next();
        let pending =
            self.origin.requests.get_mut(&id).expect("only pending requests have tickets");
        pending.stage = Stage::Ordered(Box::new(Ordered {
            revision,
            is_repeat: admission != Admission::New,
            awaits_decision,
            answer: None,
            certain_at: revision,
        }));
        self.origin.by_revision.insert((revision, id));
        if !awaits_decision
            || pending.request.txn().is_some_and(|txn| !txn.footprint().read.is_empty())
        {
            self.evaluate_request(id, moment, patience);
        }
    }

    pub(super) fn handle_administered(&mut self, ticket: Ticket, verdict: Result<(), Refusal>) {
        if let Some(id) = self.origin.by_ticket.remove(&ticket) {
            let reply =
                Reply { revision: self.catalog.last_write(), succeeded: true, results: Vec::new() };
            self.reply(id, verdict.map(|()| reply).map_err(Error::Refused));
        }
    }

    pub(super) fn handle_gathered(&mut self, id: RequestId, gathered: Result<Gathered, Lost>) {
        let Some(pending) = self.origin.requests.get_mut(&id) else { return };
        let Stage::Ordered(ordered) = &mut pending.stage else {
            let answer = gathered.map_err(Error::Unreadable).and_then(|gathered| {
                let revision = gathered.at;
                answer(gathered, revision, Error::Unreadable)
            });
            return self.reply(id, answer);
        };
        let revision = ordered.revision;
        let unreported = |lost| Error::Unreported(revision, lost);
        if let Ok(gathered) = &gathered
            && ordered.is_repeat
        {
            ordered.certain_at = gathered.delivered;
        }
        let answer = gathered
            .map_err(unreported)
            .and_then(|gathered| answer(gathered, revision, unreported));
        ordered.answer = Some(answer);
        self.reply_if_certain(id);
    }

    /// A Paxos Commit ended; with `None`, in an abort.
    pub(super) fn handle_concluded(&mut self, revision: Revision, outcome: Option<&Outcome>) {
        let range = self
            .origin
            .by_revision
            .range((revision, RequestId(0))..=(revision, RequestId(u64::MAX)));
        for id in range.map(|(_, id)| *id).collect::<Vec<_>>() {
            let Some(outcome) = outcome else {
                self.reply(id, Err(Error::Aborted));
                continue;
            };
            let pending =
                self.origin.requests.get_mut(&id).expect("only pending requests are indexed");
            if let Stage::Ordered(ordered) = &mut pending.stage {
                ordered.awaits_decision = false;
            }
            match pending.request.txn().filter(|_| pending.gather.is_none()) {
                Some(txn) => {
                    let gathered = without_reads(txn, outcome.clone(), revision);
                    self.handle_gathered(id, Ok(gathered));
                }
                None => self.reply_if_certain(id),
            }
        }
    }

    fn reply_if_certain(&mut self, id: RequestId) {
        let Some(Stage::Ordered(ordered)) = self.origin.requests.get_mut(&id).map(|p| &mut p.stage)
        else {
            return;
        };
        if ordered.certain_at > self.delivered {
            self.origin.behind.push(id);
        } else if let Some(answer) = ordered.answer.take_if(|_| !ordered.awaits_decision) {
            self.reply(id, answer);
        }
    }

    pub(super) fn resume_repeats(&mut self) {
        std::mem::take(&mut self.origin.behind)
            .into_iter()
            .for_each(|id| self.reply_if_certain(id));
    }

    /// A snapshot skipped part of the log, and with it the fate of the writes under way.
    pub(super) fn forget_ordered(&mut self) {
        let under_way =
            self.origin.by_ticket.values().chain(self.origin.by_revision.iter().map(|(_, id)| id));
        for id in under_way.copied().collect::<Vec<_>>() {
            self.reply(id, Err(Error::Timeout));
        }
    }

    /// Retries the waiting requests and ends the overdue ones.
    pub(super) fn attend_requests(&mut self) {
        let is_cut_off = !self.reaches_majority && self.now - self.view_changed_at >= GRACE;
        let mut ended = Vec::new();
        for (&id, pending) in &self.origin.requests {
            let is_overdue = self.now - pending.since >= DEADLINE;
            match pending.stage {
                Stage::Waiting => self.origin.unstarted.push(id),
                Stage::Syncing if is_cut_off || (is_overdue && !self.is_primary) => {
                    ended.push((id, Error::NoPrimary))
                }
                _ if !is_overdue => {}
                Stage::Syncing => ended.push((id, Error::Overloaded)),
                Stage::Reading => ended.push((id, Error::Unavailable)),
                Stage::Proposed(_) | Stage::Ordered(_) => ended.push((id, Error::Timeout)),
            }
        }
        if !ended.is_empty() {
            ended.into_iter().for_each(|(id, error)| self.reply(id, Err(error)));
            self.origin.by_sync.retain(|(_, id)| self.origin.requests.contains_key(id));
        }
    }

    fn reply(&mut self, id: RequestId, answer: Result<Reply, Error>) {
        let Some(pending) = self.origin.requests.remove(&id) else { return };
        match pending.stage {
            Stage::Proposed(ticket) => drop(self.origin.by_ticket.remove(&ticket)),
            Stage::Ordered(ordered) => {
                self.origin.by_revision.remove(&(ordered.revision, id));
            }
            _ => {}
        }
        pending.gather.map(|task| self.gathers.remove(&task));
        self.outputs.push_back(Output::Reply(id, answer));
    }
}

/// What gathering would give for a transaction whose results depend on no data.
fn without_reads(txn: &Txn, outcome: Outcome, at: Revision) -> Gathered {
    let results =
        outcome.iter().flat_map(|path| txn.walk(path).map(|op| op.blank_result(path))).collect();
    Gathered { outcome, results: Ok(results), changes: Changes::default(), at, delivered: at }
}

fn answer(
    gathered: Gathered,
    revision: Revision,
    lost: impl Fn(Lost) -> Error,
) -> Result<Reply, Error> {
    let succeeded = gathered.outcome?.succeeded(0);
    Ok(Reply { revision, succeeded, results: gathered.results.map_err(lost)? })
}
