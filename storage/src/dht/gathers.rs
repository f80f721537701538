//! Evaluating a transaction at one revision by asking one replica of each slot.
//!
//! Replicas keep old versions, so this one mechanism serves reads, fetches the results of a write
//! or of its repeat, recovers the votes of a transaction that has lost its acceptors, and feeds watchers.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

use super::context::Context;
use super::ids::TaskId;
use super::message::{Message, Query, Share, Tag, Unanswered, Want};
use super::outbox::{Event, Gathered, Outbox, Purpose};
use super::request::Lost;
use super::window::Window;
use crate::model::{Level, SlotSet};
use crate::store::Changes;
use crate::txn::{Facts, Op, OpResult, Path, RESULT_BYTES_MAX, merge};

const RETRY_AFTER: Duration = Duration::from_millis(600);
const RETRY_DOUBLINGS_MAX: u32 = 4;

/// Invariants:
/// - Each slot of a gather is either unasked, or in exactly one of its parts.
/// - All the parts that a gather's result is made from were read at one revision.
/// - The window's reserved bytes are the sum of the gathers' shares and the held results' shares.
pub(super) struct Gathers {
    gathers: BTreeMap<TaskId, Gather>,
    /// The share of the window that each finished gather has, while its results wait for a decision.
    held: BTreeMap<TaskId, usize>,
    window: Window,
}

struct Gather {
    purpose: Purpose,
    /// Its slots are those that nobody has been asked about yet.
    query: Query,
    parts: Vec<Part>,
    attempts: u32,
    timeouts: u32,
    /// Replicas that have failed to answer.
    shunned: MemberSet,
    /// How many bytes of results each replica may send. `None` if it is outside the window.
    allowance: Option<usize>,
    /// Its share of the window.
    reserved: usize,
    /// Whether it waits for room there.
    is_queued: bool,
}

struct Part {
    attempt: u32,
    member: MemberId,
    slots: SlotSet,
    sent_at: Time,
    share: Option<Box<Share>>,
}

impl Gathers {
    pub fn new(window_bytes: usize) -> Self {
        Self { gathers: BTreeMap::new(), held: BTreeMap::new(), window: Window::new(window_bytes) }
    }

    pub fn start(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        task: TaskId,
        purpose: Purpose,
        query: Query,
    ) {
        assert!(!query.slots.is_empty(), "a query of no slots needs no replica");
        let is_limited = matches!(purpose, Purpose::Request(_))
            && query.want != Want::Facts
            && cx.catalog.level() >= Level::SECOND
            && !query.txn.footprint().read.is_empty();
        let gather = Gather {
            purpose,
            query,
            parts: Vec::new(),
            attempts: 0,
            timeouts: 0,
            shunned: MemberSet::new(),
            allowance: is_limited.then(|| self.window.guess()),
            reserved: 0,
            is_queued: false,
        };
        self.gathers.insert(task, gather);
        self.ask(cx, out, task);
    }

    /// Counts the results of a finished gather against the window, until that gather is ended.
    pub fn hold_results(&mut self, task: TaskId, bytes: usize) {
        self.window.reserve(self.held.entry(task).or_default(), bytes, 1);
    }

    pub fn holds_results(&self) -> bool {
        !self.held.is_empty()
    }

    /// Hands the unasked slots to reachable replicas: this member, then the nearest, and last any
    /// whose disk has stalled.
    fn ask(&mut self, cx: &Context, out: &mut Outbox, task: TaskId) {
        while let Some(gather) = self.gathers.get_mut(&task).filter(|it| !it.is_queued) {
            let choices = cx.catalog.ring().holdings().filter_map(|(member, holding)| {
                let slots = holding.current & gather.query.slots;
                let round_trip = cx.view.round_trips.get(&member)?;
                // Equally good replicas take turns.
                let turn = (u64::from(member.0) + 1).wrapping_mul(task.0) % 7;
                let cost = (
                    cx.view.stalled.contains(member),
                    member != cx.me,
                    *round_trip,
                    Reverse(slots.len()),
                    turn,
                );
                (!slots.is_empty() && !gather.shunned.contains(member))
                    .then_some((cost, member, slots))
            });
            let Some((_, member, slots)) = choices.min_by_key(|(cost, ..)| *cost) else { return };
            gather.query.slots -= slots;
            gather.attempts += 1;
            gather.parts.push(Part {
                attempt: gather.attempts,
                member,
                slots,
                sent_at: cx.now,
                share: None,
            });
            let tag = Tag { incarnation: cx.incarnation, task, attempt: gather.attempts };
            let query = Box::new(Query { slots, ..gather.query.clone() });
            if let Some(allowance) = gather.allowance {
                self.window.reserve(&mut gather.reserved, allowance, gather.parts.len());
            }
            let message = match gather.allowance.filter(|&bytes| bytes < RESULT_BYTES_MAX) {
                Some(bytes) => Message::QueryWithin(tag, query, bytes as u32),
                None => Message::Query(tag, query),
            };
            out.send(cx, member, message);
        }
    }

    /// A replica has more than was allowed. The gather starts over once the window has room: it
    /// keeps no share meanwhile, or those that wait could fill the window between them.
    pub fn handle_oversize(&mut self, cx: &Context, out: &mut Outbox, tag: Tag, bytes: u32) {
        let is_current = |gather: &&mut Gather| {
            tag.incarnation == cx.incarnation
                && gather.parts.iter().any(|part| part.attempt == tag.attempt)
        };
        let Some(gather) = self.gathers.get_mut(&tag.task).filter(is_current) else { return };
        let Some(allowance) = &mut gather.allowance else { return };
        let bytes = (bytes as usize).min(RESULT_BYTES_MAX);
        // The other replicas are likely to have about as much.
        *allowance = (bytes + bytes / 2).max(*allowance);
        gather.withdraw(|_| true);
        gather.is_queued = true;
        self.window.note_result(bytes);
        self.window.release(&mut gather.reserved);
        self.window.enqueue(tag.task);
        out.counters.results_deferred += 1;
        self.admit_queued(cx, out);
    }

    fn admit_queued(&mut self, cx: &Context, out: &mut Outbox) {
        while let Some(task) = self.window.admit() {
            let Some(gather) = self.gathers.get_mut(&task) else { continue };
            gather.is_queued = false;
            if let Purpose::Request(id) = gather.purpose {
                out.emit(Event::Progress(id));
            }
            self.ask(cx, out, task);
        }
    }

    /// Stops the gather if it is under way, and gives its share of the window to others.
    pub fn end(&mut self, cx: &Context, out: &mut Outbox, task: TaskId) {
        let reserved = self.gathers.remove(&task).map(|gather| gather.reserved);
        if let Some(mut reserved) = reserved.or_else(|| self.held.remove(&task)) {
            self.window.release(&mut reserved);
            self.admit_queued(cx, out);
        }
    }

    pub fn handle_answer(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        from: MemberId,
        tag: Tag,
        answer: Result<Box<Share>, Unanswered>,
    ) {
        let Some(gather) =
            self.gathers.get_mut(&tag.task).filter(|_| tag.incarnation == cx.incarnation)
        else {
            return;
        };
        let Some(part) = gather.parts.iter_mut().find(|part| part.attempt == tag.attempt) else {
            return;
        };
        match answer {
            Ok(share) => {
                if gather.allowance.is_some() {
                    self.window.note_result(share.result_bytes());
                }
                part.share = Some(share);
            }
            Err(Unanswered::Behind(applied)) if applied < gather.query.point.after => {
                gather.query.point.after = applied;
                gather.withdraw(|_| true);
            }
            Err(Unanswered::Elsewhere | Unanswered::Behind(_)) => {
                gather.shunned.insert(from);
                gather.withdraw(|part| part.attempt == tag.attempt);
            }
            Err(Unanswered::Compacted) => {
                return self.finish(cx, out, tag.task, Err(Lost::Compacted));
            }
        }
        match gather.conclude() {
            Some(gathered) => self.finish(cx, out, tag.task, Ok(gathered)),
            None => self.ask(cx, out, tag.task),
        }
    }

    /// The replica is getting on with the query, so nobody else is asked yet.
    pub fn await_answer(&mut self, cx: &Context, out: &mut Outbox, tag: Tag) {
        if let Some(gather) =
            self.gathers.get_mut(&tag.task).filter(|_| tag.incarnation == cx.incarnation)
            && let Some(part) = gather.parts.iter_mut().find(|part| part.attempt == tag.attempt)
        {
            part.sent_at = cx.now;
            if gather.reserved > 0 {
                self.window.note_progress();
            }
            if let Purpose::Request(id) = gather.purpose {
                out.emit(Event::Progress(id));
            }
        }
    }

    fn finish(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        task: TaskId,
        gathered: Result<Gathered, Lost>,
    ) {
        let purpose = self.gathers[&task].purpose;
        self.end(cx, out, task);
        out.emit(Event::Gathered(task, purpose, gathered));
    }

    /// Asks elsewhere about the slots of replicas that are silent or gone.
    pub fn retry(&mut self, cx: &Context, out: &mut Outbox) {
        let timeout = cx.view.timeout(RETRY_AFTER, 4);
        let mut waiting = Vec::new();
        for (&task, gather) in &mut self.gathers {
            if !gather.query.slots.is_empty() {
                // Every replica has had its turn.
                gather.shunned = MemberSet::new();
            }
            let timeout = timeout * (1 << gather.timeouts.min(RETRY_DOUBLINGS_MAX));
            let has_failed = |part: &Part| {
                part.share.is_none()
                    && (cx.now - part.sent_at > timeout || !cx.view.reaches(part.member))
            };
            if gather.parts.iter().any(has_failed) {
                gather.timeouts += 1;
                gather.shunned.extend(
                    gather.parts.iter().filter(|part| has_failed(part)).map(|part| part.member),
                );
                gather.withdraw(has_failed);
            }
            waiting.extend((!gather.query.slots.is_empty()).then_some(task));
        }
        for task in waiting {
            self.ask(cx, out, task);
        }
        // Asking fewer replicas than before may have made room.
        self.admit_queued(cx, out);
        let is_idle = self.gathers.is_empty() && self.held.is_empty();
        assert!(self.window.is_empty() || !is_idle, "room has leaked");
        for task in self.window.take_advancing() {
            if let Some(&Gather { purpose: Purpose::Request(id), .. }) = self.gathers.get(&task) {
                out.emit(Event::Progress(id));
            }
        }
    }
}

impl Gather {
    /// Makes the slots of some parts unasked again. Late answers to them are ignored.
    fn withdraw(&mut self, which: impl Fn(&Part) -> bool) {
        self.query.slots |=
            self.parts.extract_if(.., |part| which(part)).map(|part| part.slots).collect();
    }

    fn conclude(&mut self) -> Option<Gathered> {
        let shares: Vec<&Share> =
            self.parts.iter().map(|part| part.share.as_deref()).collect::<Option<_>>()?;
        if !self.query.slots.is_empty() {
            return None;
        }
        let mut facts = Facts::default();
        for share in &shares {
            facts.merge(&share.facts);
        }
        let delivered = shares.iter().map(|share| share.delivered).max()?;
        let outcome = self.query.txn.decide(&facts, self.query.point);
        let results = match &outcome {
            Ok(path) if matches!(self.query.want, Want::Results(_)) => self.results(path)?,
            _ => Ok(Vec::new()),
        };
        let changes =
            Changes::merge(self.parts.drain(..).filter_map(|part| Some(part.share?.changes)));
        Some(Gathered { facts, outcome, results, changes, at: self.query.point.after, delivered })
    }

    /// `None` if some replica guessed another path and must be asked again.
    fn results(&mut self, path: &Path) -> Option<Result<Vec<OpResult>, Lost>> {
        let txn = self.query.txn.clone();
        let read: SlotSet = txn.walk(path).filter_map(Op::reads).map(|keys| keys.slots()).collect();
        self.query.want = Want::Results(Some(path.clone()));
        self.withdraw(|part| {
            part.slots.meets(read)
                && part.share.as_ref().is_some_and(|share| share.path.branches != path.branches)
        });
        if !self.query.slots.is_empty() {
            return None;
        }
        let shares = self.parts.drain(..).filter(|part| part.slots.meets(read));
        let shares =
            shares.map(|part| Some(part.share?.results?.into_iter())).collect::<Option<Vec<_>>>();
        let Some(mut shares) = shares else { return Some(Err(Lost::TooLarge)) };
        let merged = txn.walk(path).map(|op| {
            merge(op, op.blank_result(path), shares.iter_mut().filter_map(Iterator::next))
        });
        Some(Ok(merged.collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::ids::RequestId;
    use crate::dht::message::Wait;
    use crate::dht::testing::*;

    /// Takes the one query that was sent, and returns to whom.
    fn asked(out: &mut Outbox) -> (MemberId, Tag) {
        match out.sent()[..] {
            [(to, Message::Query(tag, _) | Message::QueryWithin(tag, ..))] => (to, tag),
            ref sent => panic!("one query was expected, not {sent:?}"),
        }
    }

    #[test]
    fn a_replica_that_refuses_or_is_silent_gives_way_to_the_next_nearest() {
        let ((mut cx, mut out, _), mut gathers) = (member(A), Gathers::new(1 << 20));
        gathers.start(&cx, &mut out, TaskId(1), Purpose::Watch, cx.query("a", Wait::Earlier));
        let (first, tag) = asked(&mut out);
        gathers.handle_answer(&cx, &mut out, first, tag, Err(Unanswered::Elsewhere));
        let (second, _) = asked(&mut out);
        cx.wait(1000);
        gathers.retry(&cx, &mut out);
        assert_eq!([first, second, asked(&mut out).0], [A, B, C]);
    }

    #[test]
    fn an_answer_to_an_earlier_run_is_ignored() {
        let ((cx, mut out, _), mut gathers) = (member(A), Gathers::new(1 << 20));
        gathers.start(&cx, &mut out, TaskId(1), Purpose::Watch, cx.query("a", Wait::Earlier));
        let (from, tag) = asked(&mut out);
        for (incarnation, events) in [(Incarnation(0), 0), (cx.incarnation, 1)] {
            gathers.handle_answer(
                &cx,
                &mut out,
                from,
                Tag { incarnation, ..tag },
                Err(Unanswered::Compacted),
            );
            assert_eq!(out.events.len(), events);
        }
    }

    #[test]
    fn a_large_result_waits_until_held_results_leave_the_window() {
        let ((cx, mut out, _), mut gathers) = (member(A), Gathers::new(1 << 20));
        for task in 10..18 {
            gathers.hold_results(TaskId(task), 1 << 20);
        }
        let purpose = Purpose::Request(RequestId(1));
        gathers.start(&cx, &mut out, TaskId(1), purpose, cx.query("a", Wait::Earlier));
        let (_, tag) = asked(&mut out);
        gathers.handle_oversize(&cx, &mut out, tag, 100_000);
        assert_eq!(out.sent(), []);
        gathers.end(&cx, &mut out, TaskId(10));
        assert!(matches!(out.sent()[..], [(A, Message::QueryWithin(_, _, 150_000))]));
    }
}
