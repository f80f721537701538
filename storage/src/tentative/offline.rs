//! The state machine that owns the roles, and the calls that drive it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::tentative::{Author, Id};
use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;

use super::backlog::Backlog;
use super::context::{Asker, Context, Outbox, Output, REQUESTS_FROM};
use super::copy::Kind;
use super::evaluator::Evaluator;
use super::follower::Follower;
use super::gossip::Gossip;
use super::local::Local;
use super::message::Message;
use super::record::Tentative;
use super::report::{self, Report};
use super::settler::Settler;
use super::table::Table;
use super::view::Purpose;
use crate::dht::{self, Dht, Policy, Reply, RequestId, WatchId};
use crate::disk::{Rows, StoreError, TableWrite};
use crate::model::Key;
use crate::txn::Txn;

/// A write to the file that takes longer has stalled.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// One member's part in tentative work.
///
/// Its *turn* follows each of the DHT's. Give it the DHT's replies for which it [`asked`](Self::asked).
///
/// Invariants: at most one write of the table is under way, and each request that a role has made
/// of the DHT is in `askers` until its reply has gone to that role.
pub struct Offline {
    cx: Context,
    out: Outbox,
    local: Local,
    evaluator: Evaluator,
    gossip: Gossip,
    /// There is one for each [`Kind`] of copy.
    followers: [Follower; 2],
    settler: Settler,
    askers: BTreeMap<RequestId, Asker>,
    replies: VecDeque<(RequestId, Result<Reply, dht::Error>)>,
    messages: VecDeque<(MemberId, Message)>,
    writing_since: Option<Time>,
}

/// What a member starts from.
pub struct Boot {
    pub rows: Box<dyn Rows>,
    /// It is random, and new for each run, so that not even a disk from the past can use an id twice.
    pub author: Author,
    pub since_1970: Duration,
}

/// The unsettled transactions among some rows, in order.
pub fn unsettled_in(rows: Box<dyn Rows>) -> Result<Vec<Arc<Tentative>>, StoreError> {
    Ok(Backlog::load(&Table::new(rows))?.unsettled().map(|entry| entry.tentative.clone()).collect())
}

impl Offline {
    pub fn new(
        now: Time,
        boot: Boot,
        policy: Policy,
        mirrors: Vec<Key>,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            cx: Context::new(now, boot.since_1970, policy, boot.author),
            out: Outbox::default(),
            local: Local::load(now, boot.rows, mirrors)?,
            evaluator: Evaluator::default(),
            gossip: Gossip::default(),
            followers: Kind::ALL.map(Follower::new),
            settler: Settler::default(),
            askers: BTreeMap::new(),
            replies: VecDeque::new(),
            messages: VecDeque::new(),
            writing_since: None,
        })
    }

    pub fn set_neighbours(&mut self, neighbours: Vec<MemberId>) {
        self.gossip.set_neighbours(neighbours);
    }

    /// Runs a transaction on committed data and the pending writes. It gets one [`Output::Answer`].
    pub fn submit(&mut self, id: RequestId, txn: Arc<Txn>) {
        self.evaluator.submit(id, txn, Purpose::Tentative);
    }

    /// Takes a local read, if the mirror has all that it needs. It then gets one [`Output::Read`].
    pub fn read_mirror(&mut self, id: RequestId, txn: &Arc<Txn>) -> bool {
        let is_taken = self.local.mirror.serves(txn);
        if is_taken {
            self.evaluator.submit(id, Arc::new(txn.without_scans()), Purpose::MirrorRead);
        }
        is_taken
    }

    pub fn handle_message(&mut self, from: MemberId, message: Message) {
        self.messages.push_back((from, message));
    }

    pub fn asked(&self, id: RequestId) -> bool {
        id.0 >= REQUESTS_FROM
    }

    pub fn handle_reply(&mut self, id: RequestId, reply: Result<Reply, dht::Error>) {
        self.replies.push_back((id, reply));
    }

    /// Whether the watcher is one of its own. It looks at those in every turn, and need not be woken.
    pub fn watches(&self, id: WatchId) -> bool {
        self.followers.iter().any(|follower| follower.watches(id))
    }

    pub fn turn(&mut self, now: Time, dht: &mut Dht, is_root: bool) -> Result<(), StoreError> {
        (self.cx.now, self.cx.is_primary) = (now, dht.is_primary());
        (self.cx.last_write, self.cx.horizon) =
            (dht.catalog().last_write(), dht.catalog().horizon());
        self.evaluator.turn(&self.cx, &mut self.out, &mut self.local)?;
        self.route_replies()?;
        let Self { cx, out, local, gossip, followers, .. } = self;
        if self.evaluator.take_news() {
            gossip.note_news();
        }
        while let Some((from, message)) = self.messages.pop_front() {
            gossip.handle_message(cx, out, local, from, message)?;
        }
        for kind in gossip.take_advanced() {
            followers[kind as usize].reset(dht);
        }
        for follower in followers {
            follower.turn(cx, out, local, dht)?;
        }
        local.release(cx);
        gossip.announce(cx, out, local);
        gossip.pull(cx, out, local, dht.view())?;
        if is_root && cx.is_primary {
            self.settler.turn(cx, out, local)?;
        } else {
            self.settler.rest(out);
        }
        for (id, asker, request) in out.requests.drain(..) {
            self.askers.insert(id, asker);
            dht.submit(now, id, request);
        }
        Ok(())
    }

    /// Gives the DHT's replies to the roles that asked, for as long as the turn has time.
    fn route_replies(&mut self) -> Result<(), StoreError> {
        let Self { cx, out, local, .. } = self;
        let until = local.backlog.meter.spent() + cx.policy.turn_cost;
        while local.backlog.meter.spent() <= until
            && let Some((id, reply)) = self.replies.pop_front()
        {
            match self.askers.remove(&id).expect("the DHT answers each request once") {
                Asker::Evaluator => self.evaluator.handle_reply(cx, out, local, id, reply)?,
                Asker::Follower(kind) => {
                    self.followers[kind as usize].handle_page(cx, local, reply)?
                }
                Asker::Settler => self.settler.handle_reply(cx, out, reply),
                Asker::Nobody => {}
            }
        }
        Ok(())
    }

    /// Store it, then call [`Self::handle_written`]. There is one at a time.
    pub fn take_write(&mut self) -> Option<TableWrite> {
        let write = self.local.table.take_write()?;
        self.evaluator.note_write_begun();
        self.writing_since = Some(self.cx.now);
        Some(write)
    }

    pub fn handle_written(&mut self) {
        assert!(self.writing_since.take().is_some(), "only a write that was taken can end");
        self.local.table.handle_written();
        self.evaluator.handle_written(&mut self.out);
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.out.outputs.pop_front()
    }

    /// Besides this, it needs a turn every 100 ms, or every second while nothing is unsettled.
    pub fn poll_timeout(&self) -> Option<Time> {
        let has_work = !self.replies.is_empty() || self.evaluator.has_work();
        if has_work { Some(self.cx.now) } else { self.gossip.poll_timeout() }
    }

    /// Whether the file is not finishing its writes.
    pub fn is_stalled(&self) -> bool {
        self.writing_since.is_some_and(|since| self.cx.now - since > WRITE_TIMEOUT)
    }

    /// How many transactions it holds whose outcome it does not know.
    pub fn unsettled(&self) -> usize {
        self.local.backlog.unsettled_count()
    }

    /// It knows of all that was settled up to here.
    pub fn outcomes_through(&self) -> Revision {
        self.local.outcomes.position()
    }

    /// The prefixes that it has a whole copy of, and the revision of that copy.
    pub fn mirrored(&self) -> (&[Key], Revision) {
        (self.local.mirror.prefixes(), self.local.mirror.position())
    }

    /// What has become of a transaction, or `None` if this member has not heard of it.
    pub fn report(&mut self, id: Id) -> Result<Option<Report>, StoreError> {
        self.local.review(&self.cx)?;
        report::report(&self.local, id)
    }

    /// Lists the unsettled and the aborted transactions after `after`, but not the dismissed ones.
    /// If there may be more, it also returns the id to go on after.
    pub fn list(
        &mut self,
        after: Id,
        limit: usize,
    ) -> Result<(Vec<Report>, Option<Id>), StoreError> {
        self.local.review(&self.cx)?;
        report::list(&self.local, after, limit)
    }

    /// The transaction that drops the content of an aborted one.
    pub fn dismissal(&self, id: Id) -> Result<Option<Txn>, StoreError> {
        report::dismissal(&self.local, id)
    }
}
