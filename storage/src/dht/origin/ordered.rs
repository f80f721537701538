//! From the delivery of this member's own requests to their answers.

use pulsetree_pulse::{Revision, Ticket};

use super::{Ordered, Stage};
use crate::catalog::{Action, Admission, Refusal};
use crate::dht::gather::Gathered;
use crate::dht::message::Wait;
use crate::dht::{Dht, Error, Lost, Reply, Request, RequestId};
use crate::store::Changes;
use crate::txn::{Failure, OpResult, Outcome, ReadPoint, Txn};

impl Dht {
    /// One of this member's own transactions was delivered.
    pub(in crate::dht) fn handle_ordered(
        &mut self,
        ticket: Ticket,
        admission: Admission,
        point: ReadPoint,
        is_one_phase: bool,
        is_overtaken: bool,
    ) {
        let Some(id) = self.origin.by_ticket.remove(&ticket) else { return };
        // A repeat cannot lead the first attempt's commit, so it lets a replica wait for that.
        let (point, wait, awaits_decision) = match admission {
            Admission::New => (point, Wait::Earlier, !is_one_phase),
            Admission::Repeat(first) => (first, Wait::Itself, false),
            Admission::Reserved => return self.restart(id),
            Admission::Late => return self.reply(id, Err(Error::Timeout)),
            Admission::KeyReused => return self.reply(id, Err(Error::KeyReused)),
            Admission::Superseded => return self.reply(id, Err(Error::Superseded)),
        };
        let revision = point.after.next();
        let pending =
            self.origin.requests.get_mut(&id).expect("only pending requests have tickets");
        pending.stage = Stage::Ordered(Box::new(Ordered {
            revision,
            is_repeat: admission != Admission::New,
            is_overtaken,
            awaits_decision,
            answer: None,
            certain_at: revision,
        }));
        self.origin.by_revision.insert((revision, id));
        if !awaits_decision
            || pending.request.txn().is_some_and(|txn| !txn.footprint().read.is_empty())
        {
            self.evaluate_request(id, point, wait);
        }
    }

    pub(in crate::dht) fn handle_administered(
        &mut self,
        ticket: Ticket,
        verdict: Result<(), Refusal>,
    ) {
        if let Some(id) = self.origin.by_ticket.remove(&ticket) {
            // A join may have been logged in the form of a level that the cluster has just left.
            let is_outrun = matches!(
                (&verdict, self.origin.request(id)),
                (Err(Refusal::OldRelease(needed)), Some(Request::Administer(Action::Join { level, .. })))
                    if level >= needed
            );
            if verdict == Err(Refusal::Reserved) || is_outrun {
                return self.restart(id);
            }
            let reply =
                Reply { revision: self.catalog.last_write(), succeeded: true, results: Vec::new() };
            self.reply(id, verdict.map(|()| reply).map_err(Error::Refused));
        }
    }

    pub(in crate::dht) fn handle_gathered(
        &mut self,
        id: RequestId,
        gathered: Result<Gathered, Lost>,
    ) {
        let Some(pending) = self.origin.requests.get_mut(&id) else { return };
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
            return self.reply(id, answer);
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
            let counters = &mut self.counters;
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
        let bytes = answer.iter().flat_map(|reply| &reply.results).map(OpResult::bytes).sum();
        self.window.reserve(&mut pending.reserved, bytes, 1);
        ordered.answer = Some(answer);
        self.reply_if_certain(id);
    }

    /// A Paxos Commit ended; with `None`, in an abort.
    pub(in crate::dht) fn handle_concluded(
        &mut self,
        revision: Revision,
        outcome: Option<&Outcome>,
    ) {
        for id in self.origin.ordered_at(revision) {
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

    pub(in crate::dht) fn resume_repeats(&mut self) {
        std::mem::take(&mut self.origin.behind)
            .into_iter()
            .for_each(|id| self.reply_if_certain(id));
    }

    /// A snapshot skipped part of the log, and with it the fate of the writes under way.
    pub(in crate::dht) fn forget_ordered(&mut self) {
        let under_way =
            self.origin.by_ticket.values().chain(self.origin.by_revision.iter().map(|(_, id)| id));
        for id in under_way.copied().collect::<Vec<_>>() {
            self.reply(id, Err(Error::Timeout));
        }
    }
}

/// What gathering would give for a transaction whose results depend on no data.
pub(super) fn without_reads(txn: &Txn, outcome: Outcome, at: Revision) -> Gathered {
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
