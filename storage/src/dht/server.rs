//! Answering other members' queries from this member's slots.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};

use super::context::Context;
use super::ids::{QueryId, WorkId};
use super::message::{Message, Query, REPORT_INTERVAL, Share, Tag, Unanswered, Wait, Want};
use super::outbox::Outbox;
use super::replica::Replica;
use super::request::DEADLINE_MAX;
use super::task::{Next, Task};
use crate::model::Level;
use crate::store::Store;
use crate::txn::Stride;

const PARKED_MAX: usize = 16_384;
/// This limits other members' queries. This member's own share their memory with its requests.
const PARKED_BYTES_MAX: usize = 32 << 20;
/// Whoever asked has given up or asked again by then, unless it was told to wait.
const PARKED_TIMEOUT: Duration = Duration::from_secs(6);

/// This member's own data, to read: the store, and the writes that have yet to reach it.
#[derive(Clone, Copy)]
pub(super) struct Local<'a> {
    pub store: &'a Store,
    pub replica: &'a Replica,
}

/// A query is *parked* here until it is answered.
///
/// Invariants:
/// - It answers only for slots that this member holds whole.
/// - It reads only once every earlier write to the query's keys has been delivered and applied.
/// - `bytes` is the sum over the parked queries, and both their size and their number are bounded.
#[derive(Default)]
pub(super) struct Server {
    queries: BTreeMap<QueryId, Parked>,
    bytes: usize,
    issued: u64,
    /// The queries that wait for delivery.
    early: Vec<QueryId>,
    /// The queries that waited for delivery, and are to be looked at again.
    due: Vec<QueryId>,
}

/// Whom to answer, and how.
#[derive(Clone, Copy)]
pub(super) struct Asker {
    pub member: MemberId,
    pub tag: Tag,
    /// The most bytes of results that may be sent.
    pub allowance: u32,
}

struct Parked {
    asker: Asker,
    query: Box<Query>,
    bytes: usize,
    since: Time,
    expires_at: Time,
}

impl Server {
    /// Parks the query, unless too many are parked. Follow it with [`Self::next_for`].
    pub fn handle_query(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        mut asker: Asker,
        query: Box<Query>,
    ) -> Option<QueryId> {
        // The asker may have delivered the raise of the level first.
        if cx.catalog.level() < Level::SECOND {
            asker.allowance = u32::MAX;
        }
        let bytes = if asker.member == cx.me { 0 } else { query.txn.bytes() };
        if self.queries.len() >= PARKED_MAX || self.bytes + bytes > PARKED_BYTES_MAX {
            // Those that wait must not keep out one that can be answered at once.
            let answer = local.answer_at_once(cx, &query).ok_or(Unanswered::Elsewhere);
            asker.send(cx, out, local.store, answer);
            return None;
        }
        self.issued += 1;
        self.bytes += bytes;
        let (id, since, expires_at) = (QueryId(self.issued), cx.now, cx.now + PARKED_TIMEOUT);
        self.queries.insert(id, Parked { asker, query, bytes, since, expires_at });
        Some(id)
    }

    /// What the query needs before it can be answered. If it cannot be answered here, this refuses it.
    pub fn next_for(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        id: QueryId,
    ) -> Next {
        let Some(Parked { query, .. }) = self.queries.get(&id) else { return Next::Nothing };
        let blocker = local.blocker(query);
        let is_early = cx.delivered < query.through();
        let must_wait = is_early || blocker.is_some();
        let holds = cx.holding().current.covers(query.slots);
        let refusal = if !holds && (!is_early || query.wait == Wait::None) {
            Unanswered::Elsewhere
        } else if must_wait && query.wait == Wait::None {
            // In a search that was cut short, the blocker may be of other slots.
            let applied = Some(local.replica.applied_in(query.slots, cx.delivered))
                .filter(|&applied| applied < query.through());
            Unanswered::Behind(applied.unwrap_or_else(|| local.replica.applied(cx.delivered)))
        } else if must_wait {
            self.early.extend(blocker.is_none().then_some(id));
            return blocker.map_or(Next::Nothing, Next::After);
        } else if query.oldest() < cx.catalog.collectable() {
            Unanswered::Compacted
        } else {
            return Next::Read(Task::Answer {
                query: (**query).clone(),
                stride: events_stride(cx),
            });
        };
        self.answer(cx, out, local.store, id, Err(refusal));
        Next::Nothing
    }

    pub fn answer(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        store: &Store,
        id: QueryId,
        answer: Result<Share, Unanswered>,
    ) {
        if let Some(Parked { asker, bytes, .. }) = self.queries.remove(&id) {
            self.bytes -= bytes;
            asker.send(cx, out, store, answer);
        }
    }

    pub fn note_delivered(&mut self) {
        self.due.append(&mut self.early);
    }

    pub fn poll_due(&mut self) -> Option<QueryId> {
        self.due.pop()
    }

    pub fn has_parked(&self) -> bool {
        !self.queries.is_empty()
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn is_parked(&self, id: QueryId) -> bool {
        self.queries.contains_key(&id)
    }

    /// Gives more time to the queries that have waited for a while, of the askers that can be told.
    /// One that waits for delivery is better asked of another replica.
    pub fn prolong(&mut self, cx: &Context, can_tell: impl Fn(MemberId) -> bool) -> Vec<Asker> {
        let is_waiting = |it: &&mut Parked| {
            (REPORT_INTERVAL..DEADLINE_MAX).contains(&(cx.now - it.since))
                && it.query.through() <= cx.delivered
                && can_tell(it.asker.member)
        };
        let prolong = |parked: &mut Parked| {
            parked.expires_at = cx.now + PARKED_TIMEOUT;
            parked.asker
        };
        self.queries.values_mut().filter(is_waiting).map(prolong).collect()
    }

    /// Drops the queries that their askers have given up. Returns whether there were any.
    pub fn expire(&mut self, cx: &Context) -> bool {
        let old = self.queries.iter().take_while(|(_, it)| cx.now - it.since > PARKED_TIMEOUT);
        let expired: Vec<_> =
            old.filter(|(_, it)| it.expires_at < cx.now).map(|(&id, _)| id).collect();
        if expired.is_empty() {
            return false;
        }
        for parked in expired.iter().filter_map(|id| self.queries.remove(id)) {
            self.bytes -= parked.bytes;
        }
        self.early.retain(|id| self.queries.contains_key(id));
        assert!(self.bytes == 0 || !self.queries.is_empty(), "room has leaked");
        true
    }
}

impl Asker {
    fn send(
        self,
        cx: &Context,
        out: &mut Outbox,
        store: &Store,
        answer: Result<Share, Unanswered>,
    ) {
        let message = match answer.as_ref().map_or(0, Share::result_bytes) as u32 {
            bytes if bytes > self.allowance => Message::Oversize(self.tag, bytes),
            _ => Message::Answer(self.tag, answer.map(|share| Box::new(dated(cx, store, share)))),
        };
        out.send(cx, self.member, message);
    }
}

impl Local<'_> {
    /// Gives `None` if the query needs other members, must wait, is not small or fails. Ask in the
    /// usual way then.
    pub fn answer_at_once(self, cx: &Context, query: &Query) -> Option<Share> {
        let is_ready = cx.holding().current.covers(query.slots)
            && cx.delivered >= query.through()
            && self.blocker(query).is_none()
            && query.oldest() >= cx.catalog.collectable();
        let (budget, stride) = (cx.budget(self.store).least_of(&query.txn), events_stride(cx));
        let share =
            is_ready.then(|| self.store.try_read(budget, |store| query.answer(store, stride)));
        Some(dated(cx, self.store, share?.ok()??))
    }

    /// The last unfinished write that the query must wait for.
    fn blocker(self, query: &Query) -> Option<WorkId> {
        let Query { txn, slots, want, wait, .. } = query;
        let ops = txn.ops().filter(|_| *want != Want::Facts);
        let keys = ops
            .filter_map(|op| op.reads().or_else(|| op.writes().filter(|_| *wait == Wait::Itself)));
        let keys = txn.deciding_keys().chain(keys);
        self.replica.blocker(keys, *slots, query.through(), &self.store.meter)
    }
}

fn events_stride(cx: &Context) -> Stride {
    Stride { keys: cx.policy.scan_step, bytes: cx.policy.chunk_bytes }
}

/// Adds how far this member has delivered, in this run or an earlier one.
fn dated(cx: &Context, store: &Store, share: Share) -> Share {
    Share { delivered: cx.delivered.max(store.manifest.delivered), ..share }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::replica::Decision;
    use crate::dht::testing::*;
    use crate::model::SlotSet;

    /// Parks a query from B, and returns what it needs next.
    fn ask(
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        server: &mut Server,
        query: Query,
    ) -> Next {
        let asker = Asker { member: B, tag: TAG, allowance: u32::MAX };
        let id = server.handle_query(cx, out, local, asker, Box::new(query)).unwrap();
        server.next_for(cx, out, local, id)
    }

    #[test]
    fn a_query_waits_only_for_undecided_writes_to_its_own_keys() {
        let ((mut cx, mut out, mut store), mut server) = (member(A), Server::default());
        let (mut replica, budget) = (Replica::new(&cx.policy), cx.budget(&store));
        let job = cx.transact(vec![put("a", "1")], Decision::Awaited);
        replica.admit(&mut store, job, SlotSet::ALL, budget).unwrap();
        let local = Local { store: &store, replica: &replica };
        let mut next = |name, wait| ask(&cx, &mut out, local, &mut server, cx.query(name, wait));
        assert!(matches!(next("a", Wait::Earlier), Next::After(_)));
        assert!(matches!(next("b", Wait::Earlier), Next::Read(_)));
        assert!(matches!(next("a", Wait::None), Next::Nothing));
        assert_eq!(out.sent(), [(B, Message::Answer(TAG, Err(Unanswered::Behind(START))))]);
    }

    #[test]
    fn a_query_ahead_of_delivery_is_kept_until_then_or_until_it_expires() {
        let ((mut cx, mut out, store), mut server) = (member(A), Server::default());
        let (replica, query) = (Replica::new(&cx.policy), cx.query("a", Wait::Earlier));
        cx.delivered = START.previous();
        ask(&cx, &mut out, Local { store: &store, replica: &replica }, &mut server, query);
        assert!(!server.has_due() && !server.expire(&cx));
        server.note_delivered();
        let id = server.poll_due().unwrap();
        cx.wait(7000);
        assert!(server.expire(&cx) && !server.is_parked(id));
    }
}
