//! Asking distant replicas at once, while a read waits for the root or a write for its place in the order.
//!
//! They are asked as of the last write that this member has delivered, and wait for the undecided writes
//! before that. Their answer also holds at a later revision if nothing in between may have written its keys.

use std::sync::Arc;

use pulsetree_pulse::Revision;

use super::{Origin, Stage};
use crate::dht::context::Context;
use crate::dht::ids::RequestId;
use crate::dht::message::{Query, Wait, Want};
use crate::dht::outbox::{Event, Gathered, Outbox, Purpose};
use crate::dht::plan::{is_needed_by_majorities, is_one_phase};
use crate::dht::request::Lost;
use crate::model::{Keys, Level};
use crate::txn::{Facts, OpResult, Txn};

/// This bounds the work of checking an answer.
const PARTS_MAX: usize = 32;

pub(super) struct Prefetch {
    at: Revision,
    state: State,
}

#[expect(clippy::large_enum_variant, reason = "its prefetch is boxed")]
enum State {
    Asked,
    Answered(Gathered),
    /// The answer is still to come, and will hold at this revision.
    Confirmed(Revision),
}

/// Whether to log a write as firm, so that its facts alone decide it although it would need votes.
pub(super) fn may_be_firm(cx: &Context, txn: &Txn) -> bool {
    let footprint = txn.footprint();
    cx.view.is_wide()
        && cx.has_settled_voters
        && cx.catalog.level() >= Level::SECOND
        && txn.read_set().is_none()
        && txn.parts() <= PARTS_MAX
        && !is_one_phase(cx.catalog.ring(), footprint)
        && is_needed_by_majorities(&cx.catalog, footprint.deciding)
}

impl Origin {
    /// Begins to fetch the results of a linearizable read, if that can save time.
    pub(super) fn prefetch_results(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
        txn: &Arc<Txn>,
    ) {
        // Whether a revision that it names exists, or is compacted, depends on when it runs.
        // At level 1, nothing bounds the memory of the results that wait.
        if txn.ops().all(|op| op.revision().is_none()) && cx.catalog.level() >= Level::SECOND {
            self.prefetch(cx, out, id, txn, Want::Results(None));
        }
    }

    /// Begins to fetch the facts of a write whose answer may need nothing else.
    pub(super) fn prefetch_facts(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
        txn: &Txn,
        is_firm: bool,
    ) {
        let is_plain =
            txn.read_set().is_none() && txn.clauses()[0].then.iter().all(|op| op.reads().is_none());
        if is_firm
            || (cx.view.is_wide() && is_plain && is_one_phase(cx.catalog.ring(), txn.footprint()))
        {
            self.prefetch(cx, out, id, &Arc::new(txn.without_written_values()), Want::Facts);
        }
    }

    fn prefetch(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
        txn: &Arc<Txn>,
        want: Want,
    ) {
        let footprint = txn.footprint();
        let slots = if want == Want::Facts {
            footprint.deciding
        } else {
            footprint.deciding | footprint.read
        };
        if (cx.holding().current.covers(slots) && !(want == Want::Facts && may_be_firm(cx, txn)))
            || !cx.view.is_wide()
            || txn.parts() > PARTS_MAX
            || !self.prefetch_odds.is_worth_trying()
        {
            return;
        }
        let (pending, at) =
            (self.requests.get_mut(&id).expect("the caller found it"), cx.catalog.last_write());
        let query = Query {
            txn: txn.clone(),
            point: cx.catalog.point(at),
            slots,
            want,
            wait: Wait::Earlier,
        };
        pending.gather = Some(out.gather(Purpose::Request(id), query));
        pending.prefetch = Some(Box::new(Prefetch { at, state: State::Asked }));
        self.overwrites.keep_until(pending.deadline);
    }

    /// The action at `revision` may write these keys.
    pub fn note_writes(
        &mut self,
        cx: &Context,
        revision: Revision,
        written: impl IntoIterator<Item = Keys>,
    ) {
        self.overwrites.note(cx.now, revision, written);
    }

    /// A snapshot has taken the place of some writes.
    pub fn note_unknown_writes(&mut self, cx: &Context) {
        self.overwrites.forget_through(cx.catalog.last_write());
    }

    pub(super) fn handle_prefetched(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
        gathered: Result<Gathered, Lost>,
    ) {
        let pending = self.requests.get_mut(&id).expect("the caller found it");
        let Prefetch { at, state } = *pending.prefetch.take().expect("the caller found it");
        match (state, gathered.ok().filter(|it| it.outcome.is_ok() && it.results.is_ok())) {
            (State::Confirmed(at), Some(gathered)) => {
                self.handle_gathered(cx, out, id, Ok(Gathered { at, ..gathered }))
            }
            (State::Confirmed(_), None) => self.restart_unfetched(out, id),
            (_, Some(gathered)) => {
                let bytes = gathered.results.as_deref().map_or(0, OpResult::bytes_of);
                out.events.extend(
                    pending
                        .gather
                        .filter(|_| bytes > 0)
                        .map(|task| Event::ResultsHeld(task, bytes)),
                );
                pending.prefetch =
                    Some(Box::new(Prefetch { at, state: State::Answered(gathered) }));
            }
            (_, None) => out.events.extend(pending.gather.take().map(Event::EndGather)),
        }
    }

    /// Whatever went wrong must be found again at the right revision.
    fn restart_unfetched(&mut self, out: &mut Outbox, id: RequestId) {
        let pending = self.requests.get_mut(&id).expect("the caller found it");
        out.events.extend(pending.gather.take().map(Event::EndGather));
        pending.stage = Stage::Syncing;
        self.synced.push_front((Revision(0), id));
    }

    /// Takes the request's prefetch if none of its keys has been written since, and otherwise ends it.
    fn take_valid(&mut self, out: &mut Outbox, id: RequestId) -> Option<Box<Prefetch>> {
        let pending = self.requests.get_mut(&id)?;
        let prefetch = pending.prefetch.take()?;
        let txn = pending.request.txn()?;
        let is_valid = txn
            .deciding_keys()
            .chain(txn.revealed())
            .all(|keys| self.overwrites.is_unwritten_after(prefetch.at, &keys));
        self.prefetch_odds.note(is_valid);
        out.counters.prefetch_hits += u64::from(is_valid);
        out.counters.prefetch_misses += u64::from(!is_valid);
        out.events.extend(pending.gather.take_if(|_| !is_valid).map(Event::EndGather));
        is_valid.then_some(prefetch)
    }

    /// The read may run now. Returns whether its prefetch answers it.
    pub(super) fn use_prefetched_results(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        id: RequestId,
    ) -> bool {
        let Some(mut prefetch) = self.take_valid(out, id) else { return false };
        let (pending, at) =
            (self.requests.get_mut(&id).expect("it had a prefetch"), cx.catalog.last_write());
        pending.stage = Stage::Reading;
        match std::mem::replace(&mut prefetch.state, State::Confirmed(at)) {
            State::Answered(gathered) => {
                self.handle_gathered(cx, out, id, Ok(Gathered { at, ..gathered }))
            }
            _ => pending.prefetch = Some(prefetch),
        }
        true
    }

    /// The write is being delivered, and has not been noted yet. Returns its facts, if they have come and still hold.
    pub(super) fn take_prefetched_facts(
        &mut self,
        out: &mut Outbox,
        id: RequestId,
    ) -> Option<Facts> {
        let state = self.take_valid(out, id)?.state;
        out.events.extend(self.requests.get_mut(&id)?.gather.take().map(Event::EndGather));
        if let State::Answered(gathered) = state { Some(gathered.facts) } else { None }
    }

    pub(super) fn end_prefetch(&mut self, out: &mut Outbox, id: RequestId) {
        if let Some(pending) = self.requests.get_mut(&id).filter(|it| it.prefetch.is_some()) {
            pending.prefetch = None;
            out.events.extend(pending.gather.take().map(Event::EndGather));
        }
    }
}
