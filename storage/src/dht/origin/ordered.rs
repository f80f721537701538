//! What happens to this member's own requests between their delivery and their answers.

use pulsetree_pulse::{Revision, Ticket};

use super::{Ordered, Origin, Stage};
use crate::catalog::{Action, Admission, Observation, Refusal};
use crate::dht::context::Context;
use crate::dht::ids::RequestId;
use crate::dht::message::Wait;
use crate::dht::outbox::{Event, Gathered, Outbox};
use crate::dht::request::{Error, Lost, Reply, Request};

use crate::txn::{Failure, OpResult, Outcome, ReadPoint, Txn};

/// What the log has made of a transaction.
pub(in crate::dht) struct Ordering {
    pub admission: Admission,
    pub point: ReadPoint,
    pub is_one_phase: bool,
    pub is_firm: bool,
    /// This is known if it carried facts that still hold.
    pub outcome: Option<Outcome>,
    /// Whether it is interactive, and another write was ordered since its snapshot.
    pub is_overtaken: bool,
}

impl Origin {
    /// One of this member's own transactions was delivered. Returns its outcome if that is certain already.
    pub fn handle_ordered(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        ticket: Ticket,
        ordering: Ordering,
    ) -> Option<Outcome> {
        let id = self.by_ticket.remove(&ticket)?;
        // Unless it can be aborted, nothing but these facts decides it.
        let facts = self
            .take_prefetched_facts(out, id)
            .filter(|_| ordering.is_one_phase || ordering.is_firm);
        let outcome = ordering
            .outcome
            .clone()
            .or_else(|| Some(self.request(id)?.txn()?.decide(&facts?, ordering.point)));
        self.note_ordered(cx, out, id, Ordering { outcome: outcome.clone(), ..ordering });
        outcome
    }

    fn note_ordered(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
        Ordering { admission, point, is_one_phase, outcome, is_overtaken, .. }: Ordering,
    ) {
        // A repeat cannot lead the first attempt's commit, so it lets a replica wait for that.
        let (point, wait, awaits_decision) = match admission {
            Admission::New => (point, Wait::Earlier, !is_one_phase),
            Admission::Repeat(first) => (first, Wait::Itself, false),
            Admission::Reserved => return self.restart(id),
            Admission::Late => return self.reply(out, id, Err(Error::Timeout)),
            Admission::KeyReused => return self.reply(out, id, Err(Error::KeyReused)),
            Admission::Superseded => return self.reply(out, id, Err(Error::Superseded)),
        };
        let revision = point.after.next();
        let pending = self.requests.get_mut(&id).expect("only pending requests have tickets");
        pending.stage = Stage::Ordered(Box::new(Ordered {
            revision,
            is_repeat: admission != Admission::New,
            is_overtaken,
            awaits_decision,
            answer: None,
            certain_at: revision,
        }));
        self.by_revision.insert((revision, id));
        let txn = pending.request.txn().expect("it was ordered as a transaction");
        let reads = |outcome: &Outcome| {
            outcome.as_ref().is_ok_and(|path| txn.walk(path).any(|op| op.reads().is_some()))
        };
        if let Some(outcome) = outcome.filter(|it| admission == Admission::New && !reads(it)) {
            let gathered = without_reads(txn, outcome, revision);
            self.handle_gathered(cx, out, id, Ok(gathered));
        } else if !awaits_decision || !txn.footprint().read.is_empty() {
            self.evaluate(cx, out, None, id, point, wait);
        }
    }

    /// One of this member's own actions was passed over, because the accounts had been restricted.
    pub fn handle_outdated(&mut self, out: &mut Outbox, ticket: Ticket) {
        if let Some(id) = self.by_ticket.remove(&ticket) {
            self.reply(out, id, Err(Error::Restricted));
        }
    }

    /// One of this member's own actions reached the log in a later epoch than it was meant for. It is vetted again.
    pub fn handle_void(&mut self, ticket: Ticket) {
        if let Some(id) = self.by_ticket.remove(&ticket) {
            self.restart(id);
        }
    }

    pub fn handle_administered(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        ticket: Ticket,
        verdict: Result<(), Refusal>,
    ) {
        if let Some(id) = self.by_ticket.remove(&ticket) {
            // A join may have been logged in the form of a level that the cluster has just left.
            let is_outrun = matches!(
                (&verdict, self.request(id)),
                (Err(Refusal::OldRelease(needed)), Some(Request::Administer(Action::Join { level, .. })))
                    if level >= needed
            );
            if verdict == Err(Refusal::Reserved) || is_outrun {
                return self.restart(id);
            }
            let reply =
                Reply { revision: cx.catalog.last_write(), succeeded: true, results: Vec::new() };
            self.reply(out, id, verdict.map(|()| reply).map_err(Error::Refused));
        }
    }

    pub fn handle_gathered(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
        gathered: Result<Gathered, Lost>,
    ) {
        let Some(pending) = self.requests.get_mut(&id) else { return };
        if pending.prefetch.is_some() {
            return self.handle_prefetched(cx, out, id, gathered);
        }
        if let Stage::Observing { .. } = pending.stage {
            let found = gathered.ok().map(|Gathered { at, facts, .. }| Observation { at, facts });
            return self.end_observing(out, id, found);
        }
        // A compaction has overtaken the read while it waited. A later revision will do as well.
        if let (Request::Transact { .. }, Stage::Reading, Err(Lost::Compacted)) =
            (&pending.request, &pending.stage, &gathered)
        {
            return self.restart(id);
        }
        let Stage::Ordered(ordered) = &mut pending.stage else {
            let answer = gathered.map_err(Error::Unreadable).and_then(|gathered| {
                let revision = gathered.at;
                answer(gathered, revision, Error::Unreadable)
            });
            return self.reply(out, id, answer);
        };
        let revision = ordered.revision;
        let unreported = |lost| Error::Unreported(revision, lost);
        if let Ok(gathered) = &gathered
            && ordered.is_repeat
        {
            ordered.certain_at = gathered.delivered;
        }
        if let Ok(Gathered { outcome, .. }) = &gathered
            && !ordered.is_repeat
            && pending.request.txn().is_some_and(|txn| txn.read_set().is_some())
        {
            let counters = &mut out.counters;
            counters.interactive_commits += u64::from(outcome.is_ok());
            counters.promoted += u64::from(outcome.is_ok() && ordered.is_overtaken);
            counters.backdated +=
                u64::from(outcome.as_ref().is_ok_and(|path| path.backdated.is_some()));
            counters.conflicts +=
                u64::from(matches!(outcome, Err(Failure::Conflict(_) | Failure::SnapshotGone(_))));
        }
        let answer = gathered
            .map_err(unreported)
            .and_then(|gathered| answer(gathered, revision, unreported));
        let bytes = answer.as_ref().map_or(0, |reply| OpResult::bytes_of(&reply.results));
        if let Some(task) = pending.gather.filter(|_| bytes > 0) {
            out.emit(Event::ResultsHeld(task, bytes));
        }
        ordered.answer = Some(answer);
        self.reply_if_certain(cx, out, id);
    }

    /// A Paxos Commit ended; with `None`, in an abort.
    pub fn handle_concluded(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        revision: Revision,
        outcome: Option<&Outcome>,
    ) {
        for id in self.ordered_at(revision) {
            let Some(outcome) = outcome else {
                self.reply(out, id, Err(Error::Aborted));
                continue;
            };
            let pending = self.requests.get_mut(&id).expect("only pending requests are indexed");
            if let Stage::Ordered(ordered) = &mut pending.stage {
                ordered.awaits_decision = false;
            }
            match pending.request.txn().filter(|_| pending.gather.is_none()) {
                Some(txn) => {
                    let gathered = without_reads(txn, outcome.clone(), revision);
                    self.handle_gathered(cx, out, id, Ok(gathered));
                }
                None => self.reply_if_certain(cx, out, id),
            }
        }
    }

    fn reply_if_certain(&mut self, cx: &Context, out: &mut Outbox, id: RequestId) {
        let Some(Stage::Ordered(ordered)) = self.requests.get_mut(&id).map(|p| &mut p.stage) else {
            return;
        };
        if ordered.certain_at > cx.delivered {
            self.behind.push(id);
        } else if let Some(answer) = ordered.answer.take_if(|_| !ordered.awaits_decision) {
            self.reply(out, id, answer);
        }
    }

    pub fn resume_repeats(&mut self, cx: &Context, out: &mut Outbox) {
        for id in std::mem::take(&mut self.behind) {
            self.reply_if_certain(cx, out, id);
        }
    }

    /// A snapshot skipped part of the log, and with it the fate of the writes under way.
    pub fn forget_ordered(&mut self, out: &mut Outbox) {
        let under_way = self.by_ticket.values().chain(self.by_revision.iter().map(|(_, id)| id));
        for id in under_way.copied().collect::<Vec<_>>() {
            self.reply(out, id, Err(Error::Timeout));
        }
    }
}

/// What gathering would give for a transaction whose results depend on no data.
pub fn without_reads(txn: &Txn, outcome: Outcome, at: Revision) -> Gathered {
    let results =
        outcome.iter().flat_map(|path| txn.walk(path).map(|op| op.blank_result(path))).collect();
    let (facts, changes) = Default::default();
    Gathered { facts, outcome, results: Ok(results), changes, at, delivered: at }
}

fn answer(
    gathered: Gathered,
    revision: Revision,
    lost: impl Fn(Lost) -> Error,
) -> Result<Reply, Error> {
    let succeeded = gathered.outcome?.succeeded(0);
    Ok(Reply { revision, succeeded, results: gathered.results.map_err(lost)? })
}
