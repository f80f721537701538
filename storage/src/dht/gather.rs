//! Evaluating a transaction at one revision by asking one replica of each slot.
//!
//! Replicas keep old versions, so this one mechanism serves reads, fetches the results of a write
//! or of its repeat, recovers the votes of a transaction that has lost its acceptors, and feeds watchers.

use std::cmp::Reverse;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::Revision;

use super::message::{Query, Share, Tag, Unanswered, Want};
use super::{Dht, Message, RequestId};
use crate::model::{Level, SlotSet};
use crate::store::Changes;
use crate::txn::{Facts, Op, OpResult, Outcome, Path, RESULT_BYTES_MAX, merge};

const RETRY_AFTER: Duration = Duration::from_millis(600);
const RETRY_DOUBLINGS_MAX: u32 = 4;

pub(super) struct Gather {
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

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Request(RequestId),
    Recovery(Revision),
    Watch,
}

struct Part {
    attempt: u32,
    member: MemberId,
    slots: SlotSet,
    sent_at: Time,
    share: Option<Box<Share>>,
}

pub(super) struct Gathered {
    pub outcome: Outcome,
    pub results: Result<Vec<OpResult>, Lost>,
    pub changes: Changes,
    /// The revision that was read.
    pub at: Revision,
    /// The furthest that any replica had delivered.
    pub delivered: Revision,
}

/// Why results could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    #[error("the results are larger than 8 MiB; read fewer keys at once")]
    TooLarge,
    #[error("the versions that it read have been compacted")]
    Compacted,
}

impl Dht {
    /// Returns the task's number. It ends in `finish_gather`, never before this returns.
    pub(super) fn gather(&mut self, purpose: Purpose, query: Query) -> u64 {
        assert!(!query.slots.is_empty());
        self.tasks += 1;
        let is_limited = matches!(purpose, Purpose::Request(_))
            && self.catalog.level() >= Level::SECOND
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
        self.gathers.insert(self.tasks, gather);
        self.ask(self.tasks);
        self.tasks
    }

    /// Most reads are of this member's own slots, and need no task.
    pub(super) fn gather_at_once(&self, query: &Query) -> Option<Gathered> {
        let Share { facts, results, changes, delivered, .. } = self.serve_at_once(query)?;
        // It had all the facts, so its results are those of the right path.
        let (outcome, results) =
            (query.txn.decide(&facts, query.point), results.ok_or(Lost::TooLarge));
        Some(Gathered { outcome, results, changes, at: query.point.after, delivered })
    }

    /// Hands the unasked slots to reachable replicas: this member, then the nearest, and last any
    /// whose disk has stalled.
    fn ask(&mut self, task: u64) {
        while let Some(gather) = self.gathers.get_mut(&task).filter(|it| !it.is_queued) {
            let choices = self.catalog.ring().holdings().filter_map(|(member, holding)| {
                let slots = holding.current & gather.query.slots;
                let round_trip = self.view.round_trips.get(&member)?;
                // Equally good replicas take turns.
                let turn = (u64::from(member.0) + 1).wrapping_mul(task) % 7;
                let cost = (
                    self.view.stalled.contains(member),
                    member != self.me,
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
                sent_at: self.now,
                share: None,
            });
            let tag = Tag { incarnation: self.incarnation, task, attempt: gather.attempts };
            let query = Box::new(Query { slots, ..gather.query.clone() });
            if let Some(allowance) = gather.allowance {
                self.window.reserve(&mut gather.reserved, allowance, gather.parts.len());
            }
            let message = match gather.allowance.filter(|&bytes| bytes < RESULT_BYTES_MAX) {
                Some(bytes) => Message::QueryWithin(tag, query, bytes as u32),
                None => Message::Query(tag, query),
            };
            self.send(member, message);
        }
    }

    /// A replica has more than was allowed. The gather starts over once the window has room: it
    /// keeps no share meanwhile, or those that wait could fill the window between them.
    pub(super) fn handle_oversize(&mut self, tag: Tag, bytes: u32) {
        let is_current = |gather: &&mut Gather| {
            tag.incarnation == self.incarnation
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
        self.window.reserve(&mut gather.reserved, 0, 0);
        self.window.enqueue(tag.task);
        self.counters.results_deferred += 1;
        self.admit_gathers();
    }

    pub(super) fn admit_gathers(&mut self) {
        while let Some(task) = self.window.admit() {
            let Some(gather) = self.gathers.get_mut(&task) else { continue };
            gather.is_queued = false;
            if let Purpose::Request(id) = gather.purpose {
                self.prolong(id);
            }
            self.ask(task);
        }
    }

    /// Gives its share of the window to others.
    pub(super) fn end_gather(&mut self, task: u64) -> Option<Purpose> {
        let mut gather = self.gathers.remove(&task)?;
        self.window.reserve(&mut gather.reserved, 0, 0);
        self.admit_gathers();
        Some(gather.purpose)
    }

    pub(super) fn handle_answer(
        &mut self,
        from: MemberId,
        tag: Tag,
        answer: Result<Box<Share>, Unanswered>,
    ) {
        let Some(gather) =
            self.gathers.get_mut(&tag.task).filter(|_| tag.incarnation == self.incarnation)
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
                return self.finish_gather(tag.task, Err(Lost::Compacted));
            }
        }
        match gather.conclude() {
            Some(gathered) => self.finish_gather(tag.task, Ok(gathered)),
            None => self.ask(tag.task),
        }
    }

    /// The replica is getting on with the query, so nobody else is asked yet.
    pub(super) fn await_answer(&mut self, tag: Tag) {
        if let Some(gather) =
            self.gathers.get_mut(&tag.task).filter(|_| tag.incarnation == self.incarnation)
            && let Some(part) = gather.parts.iter_mut().find(|part| part.attempt == tag.attempt)
        {
            part.sent_at = self.now;
            if gather.reserved > 0 {
                self.window.note_progress();
            }
            if let Purpose::Request(id) = gather.purpose {
                self.prolong(id);
            }
        }
    }

    fn finish_gather(&mut self, task: u64, gathered: Result<Gathered, Lost>) {
        match self.end_gather(task) {
            Some(Purpose::Request(id)) => self.handle_gathered(id, gathered),
            Some(Purpose::Recovery(revision)) => {
                if let Ok(gathered) = gathered {
                    self.resolve_through_log(revision, Some(gathered.outcome));
                }
            }
            Some(Purpose::Watch) => {
                self.handle_events(task, gathered.map(|gathered| gathered.changes))
            }
            None => {}
        }
    }

    /// Asks elsewhere about the slots of replicas that are silent or gone.
    pub(super) fn retry_gathers(&mut self) {
        let timeout = self.view.timeout(RETRY_AFTER, 4);
        let mut waiting = Vec::new();
        for (&task, gather) in &mut self.gathers {
            if !gather.query.slots.is_empty() {
                // Every replica has had its turn.
                gather.shunned = MemberSet::new();
            }
            let timeout = timeout * (1 << gather.timeouts.min(RETRY_DOUBLINGS_MAX));
            let has_failed = |part: &Part| {
                part.share.is_none()
                    && (self.now - part.sent_at > timeout || !self.view.reaches(part.member))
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
            self.ask(task);
        }
        let is_idle = self.gathers.is_empty() && self.origin.is_idle();
        assert!(self.window.is_empty() || !is_idle, "room has leaked");
        for task in self.window.take_advancing() {
            if let Some(&Gather { purpose: Purpose::Request(id), .. }) = self.gathers.get(&task) {
                self.prolong(id);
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
        Some(Gathered { outcome, results, changes, at: self.query.point.after, delivered })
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
