//! Answering other members' queries from this member's slots.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;

use super::message::{Query, Share, Tag, Unanswered, Wait, Want};
use super::origin::DEADLINE_MAX;
use super::replica::{Waiter, WorkId};
use super::schedule::REPORT_INTERVAL;
use super::task::Task;
use super::{Dht, Message};
use crate::disk::StoreError;
use crate::model::Level;
use crate::txn::{Op, Stride};

const PARKED_MAX: usize = 16_384;
/// For other members' queries. This member's own share their memory with its requests.
const PARKED_BYTES_MAX: usize = 32 << 20;
/// Whoever asked has given up or asked again by then, unless it was told to wait.
const PARKED_TIMEOUT: Duration = Duration::from_secs(6);

/// The queries that have not been answered yet.
#[derive(Default)]
pub(super) struct Parking {
    queries: BTreeMap<u64, Parked>,
    bytes: usize,
    issued: u64,
    /// Those that wait for delivery.
    early: Vec<u64>,
    /// Those that waited for delivery, and are to be looked at again.
    due: Vec<u64>,
}

struct Parked {
    from: MemberId,
    tag: Tag,
    query: Box<Query>,
    /// The most bytes of results that may be sent.
    allowance: u32,
    bytes: usize,
    since: Time,
    expires_at: Time,
}

impl Parking {
    pub fn note_delivered(&mut self) {
        self.due.append(&mut self.early);
    }

    pub fn poll_due(&mut self) -> Option<Waiter> {
        self.due.pop().map(Waiter::Query)
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Gives more time to the queries that have waited for a while, of the askers that can be told.
    /// One that waits for delivery is better asked of another replica.
    pub fn prolong(
        &mut self,
        now: Time,
        delivered: Revision,
        can_tell: impl Fn(MemberId) -> bool,
    ) -> Vec<(MemberId, Tag)> {
        let is_waiting = |it: &&mut Parked| {
            (REPORT_INTERVAL..DEADLINE_MAX).contains(&(now - it.since))
                && it.query.through() <= delivered
                && can_tell(it.from)
        };
        let prolong = |parked: &mut Parked| {
            parked.expires_at = now + PARKED_TIMEOUT;
            (parked.from, parked.tag)
        };
        self.queries.values_mut().filter(is_waiting).map(prolong).collect()
    }
}

impl Query {
    /// The writes up to here must be finished first.
    fn through(&self) -> Revision {
        if self.wait == Wait::Itself { self.point.after.next() } else { self.point.after }
    }

    /// The oldest revision that it reads at.
    fn oldest(&self) -> Revision {
        let Self { txn, point, want, .. } = self;
        let past = txn
            .ops()
            .filter_map(|op| if let Op::Read { revision, .. } = op { *revision } else { None });
        // Reads below the horizon fail the transaction, so their results are never used.
        past.filter(|revision| *want != Want::Facts && *revision >= point.horizon)
            .chain(if let Want::Events { from, .. } = want {
                Some(from.revision.previous())
            } else {
                None
            })
            // What an interactive transaction is judged by reaches back to the horizon.
            .chain(txn.read_set().map(|_| point.horizon))
            .fold(point.after, Ord::min)
    }
}

impl Dht {
    pub(super) fn handle_query(
        &mut self,
        from: MemberId,
        tag: Tag,
        query: Box<Query>,
        allowance: u32,
    ) -> Result<(), StoreError> {
        // The asker may have delivered the raise of the level first.
        let allowance = if self.catalog.level() >= Level::SECOND { allowance } else { u32::MAX };
        let (parking, bytes) =
            (&mut self.parking, if from == self.me { 0 } else { query.txn.bytes() });
        if parking.queries.len() >= PARKED_MAX || parking.bytes + bytes > PARKED_BYTES_MAX {
            // Those that wait must not keep out one that can be answered at once.
            let answer = self.serve_at_once(&query).ok_or(Unanswered::Elsewhere);
            self.send_answer(from, tag, allowance, answer);
            return Ok(());
        }
        parking.issued += 1;
        parking.bytes += bytes;
        let (since, expires_at) = (self.now, self.now + PARKED_TIMEOUT);
        let (id, parked) =
            (parking.issued, Parked { from, tag, query, allowance, bytes, since, expires_at });
        parking.queries.insert(id, parked);
        self.advance(Waiter::Query(id))
    }

    /// The read that answers the query. Without one, it has been answered or must wait.
    pub(super) fn query_task(&mut self, id: u64) -> Option<Task> {
        let query = &*self.parking.queries.get(&id)?.query;
        let blocker = self.blocker(query);
        let is_early = self.delivered < query.through();
        let must_wait = is_early || blocker.is_some();
        let holds = self.holding().current.covers(query.slots);
        let refusal = if !holds && (!is_early || query.wait == Wait::None) {
            Unanswered::Elsewhere
        } else if must_wait && query.wait == Wait::None {
            // In a search that was cut short, the blocker may be of other slots.
            let applied = self.replica.applied_in(query.slots, self.delivered);
            Unanswered::Behind(if applied < query.through() { applied } else { self.applied() })
        } else if must_wait {
            match blocker {
                Some(blocker) => self.replica.wait(blocker, Waiter::Query(id)),
                None => self.parking.early.push(id),
            }
            return None;
        } else if query.oldest() < self.catalog.collectable() {
            Unanswered::Compacted
        } else {
            return Some(Task::Answer { query: query.clone(), stride: self.events_stride() });
        };
        self.answer_query(id, Err(refusal));
        None
    }

    fn events_stride(&self) -> Stride {
        Stride { keys: self.policy.scan_step, bytes: self.policy.chunk_bytes }
    }

    pub(super) fn answer_query(&mut self, id: u64, answer: Result<Share, Unanswered>) {
        if let Some(Parked { from, tag, allowance, bytes, .. }) = self.parking.queries.remove(&id) {
            self.parking.bytes -= bytes;
            self.send_answer(from, tag, allowance, answer);
        }
    }

    fn send_answer(
        &mut self,
        to: MemberId,
        tag: Tag,
        allowance: u32,
        answer: Result<Share, Unanswered>,
    ) {
        let message = match answer.as_ref().map_or(0, Share::result_bytes) as u32 {
            bytes if bytes > allowance => Message::Oversize(tag, bytes),
            _ => Message::Answer(tag, answer.map(|share| Box::new(self.date(share)))),
        };
        self.send(to, message);
    }

    fn date(&self, share: Share) -> Share {
        Share { delivered: self.delivered.max(self.store.manifest.delivered), ..share }
    }

    /// `None` if the query needs other members, must wait, is not small or fails; ask in the usual
    /// way then.
    pub(super) fn serve_at_once(&self, query: &Query) -> Option<Share> {
        let is_ready = self.holding().current.covers(query.slots)
            && self.delivered >= query.through()
            && self.blocker(query).is_none()
            && query.oldest() >= self.catalog.collectable();
        let (budget, stride) = (self.budget().least().of(&query.txn), self.events_stride());
        let share =
            is_ready.then(|| self.store.try_read(budget, |store| query.answer(store, stride)));
        Some(self.date(share?.ok()??))
    }

    fn blocker(&self, query: &Query) -> Option<WorkId> {
        let Query { txn, slots, want, wait, .. } = query;
        let ops = txn.ops().filter(|_| *want != Want::Facts);
        let keys = ops
            .filter_map(|op| op.reads().or_else(|| op.writes().filter(|_| *wait == Wait::Itself)));
        self.replica.blocker(
            txn.deciding_keys().chain(keys),
            *slots,
            query.through(),
            &self.store.meter,
        )
    }

    pub(super) fn expire_queries(&mut self) {
        let Parking { queries, early, bytes, .. } = &mut self.parking;
        let old = queries.iter().take_while(|(_, it)| self.now - it.since > PARKED_TIMEOUT);
        let expired: Vec<u64> =
            old.filter(|(_, it)| it.expires_at < self.now).map(|(&id, _)| id).collect();
        if expired.is_empty() {
            return;
        }
        *bytes -=
            expired.iter().filter_map(|id| queries.remove(id)).map(|it| it.bytes).sum::<usize>();
        early.retain(|id| queries.contains_key(id));
        let is_kept = |it: &Waiter| !matches!(it, Waiter::Query(id) if !queries.contains_key(id));
        self.replica.retain_waiters(is_kept);
        self.scheduler.retain(is_kept);
    }
}
