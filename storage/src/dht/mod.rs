//! One member's part in the transactional DHT, without sockets, files or clocks.

mod acceptors;
mod combine;
mod commits;
mod counters;
mod deliver;
mod gather;
mod handoff;
mod leases;
mod message;
mod origin;
mod plan;
mod policy;
mod replica;
mod request;
mod serve;
mod steward;
mod upkeep;
mod watches;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pulsetree_pulse::{ArchiveError, Delivery, Revision, Snapshot, Synchronizer, Ticket};
use pulsetree_quorum::{Incarnation, MemberId, Time, codec};

pub use acceptors::{Journal, JournalWrite};
pub use combine::interleave;
pub use counters::Counters;
pub use gather::Lost;
pub use leases::LeaseStatus;
pub use message::{Message, Step};
pub use policy::Policy;
pub use request::{Error, Reply, Request, RequestId};
pub use watches::{Batch, Notice, Watch, WatchId};

use crate::Action;
use crate::catalog::{Catalog, Holding};
use crate::store::{Store, StoreError};
use replica::Waiter;

/// How often timeouts are looked at while anything is under way.
const TICK: Duration = Duration::from_millis(25);
/// The most that one turn delivers, so that a backlog does not starve heartbeats.
const DELIVERY_BYTES_MAX: usize = 1 << 20;

/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_output`](Self::poll_output); issue [`take_journal_write`](Self::take_journal_write) and
/// [`take_store_write`](Self::take_store_write). Take a turn at least every 100 ms, and by
/// [`poll_timeout`](Self::poll_timeout). It alone may propose to the order that it is given.
pub struct Dht {
    me: MemberId,
    incarnation: Incarnation,
    policy: Policy,
    now: Time,
    tick_at: Time,
    view: View,
    view_changed_at: Time,
    is_primary: bool,
    reaches_majority: bool,
    delivered: Revision,
    catalog: Catalog,
    catalog_version: u64,
    store: Store,
    replica: replica::Replica,
    parking: serve::Parking,
    commits: commits::Commits,
    acceptors: acceptors::Acceptors,
    origin: origin::Origin,
    gathers: BTreeMap<u64, gather::Gather>,
    /// Numbers gathers and fetches.
    tasks: u64,
    handoff: handoff::Handoff,
    upkeep: upkeep::Upkeep,
    steward: steward::Steward,
    timers: leases::Timers,
    watches: watches::Watches,
    proposals: Vec<Action>,
    /// The ticket of each kind of chore's last action.
    chores: BTreeMap<Chore, Ticket>,
    inbox: VecDeque<(MemberId, Message)>,
    outputs: VecDeque<Output>,
    counters: Counters,
}

/// The network as this member sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The members of this component, this one included, with the round trip to each.
    pub round_trips: BTreeMap<MemberId, Duration>,
    /// How long messages may wait in queues on the way.
    pub lag: Duration,
    /// How long each of some members takes to hear from a majority. Known only to a root.
    pub to_majority: BTreeMap<MemberId, Duration>,
}

impl View {
    fn reaches(&self, member: MemberId) -> bool {
        self.round_trips.contains_key(&member)
    }

    pub fn round_trip_max(&self) -> Duration {
        self.round_trips.values().copied().max().unwrap_or_default()
    }

    /// How long to wait for something that takes `base` on a LAN, and this many round trips.
    fn patience(&self, base: Duration, round_trips: u32) -> Duration {
        base + round_trips * self.round_trip_max() + 2 * self.lag
    }
}

#[derive(Debug)]
pub enum Output {
    Send {
        to: MemberId,
        message: Message,
    },
    Reply(RequestId, Result<Reply, Error>),
    /// The watcher has something to [take](Dht::take). It is not woken again until then.
    Wake(WatchId),
}

/// This member cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Log(#[from] ArchiveError),
    #[error(
        "cannot understand the log at revision {revision} ({cause}); is this pulsetree older than its peers?"
    )]
    Action { revision: Revision, cause: codec::Malformed },
    /// With what gave it away.
    #[error("this peer's data is older than the cluster knows it to have been: {0}")]
    Outdated(&'static str),
}

/// Actions that a member proposes by itself, at most one of each kind at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Chore {
    Checkpointed,
    Follow,
    Ready,
    Return,
    Stale,
    Remove,
    Compact,
    Expire,
    Elapse,
}

impl Dht {
    /// Resumes from `start`: the store's checkpoint, or the log's base if that is later.
    pub fn new(
        now: Time,
        me: MemberId,
        incarnation: Incarnation,
        policy: Policy,
        start: Snapshot,
        store: Store,
        journal: Journal,
    ) -> Result<Self, Fault> {
        let delivered = start.summary.revision;
        let catalog: Catalog = codec::decode(&start.state)
            .map_err(|cause| Fault::Action { revision: delivered, cause })?;
        let mut dht = Self {
            me,
            incarnation,
            replica: replica::Replica::new(policy.scan_step),
            policy,
            now,
            tick_at: now,
            view: View { round_trips: [(me, Duration::ZERO)].into(), ..View::default() },
            view_changed_at: now,
            is_primary: false,
            reaches_majority: false,
            delivered,
            upkeep: upkeep::Upkeep::new(now, start, &catalog, catalog.ring().holding(me).clone()),
            catalog,
            catalog_version: 0,
            store,
            parking: Default::default(),
            commits: Default::default(),
            acceptors: acceptors::Acceptors::new(journal),
            origin: Default::default(),
            gathers: BTreeMap::new(),
            tasks: 0,
            handoff: Default::default(),
            steward: Default::default(),
            timers: Default::default(),
            watches: Default::default(),
            proposals: Vec::new(),
            chores: BTreeMap::new(),
            inbox: VecDeque::new(),
            outputs: VecDeque::new(),
            counters: Counters::default(),
        };
        dht.review_slots();
        dht.restart_timers();
        Ok(dht)
    }

    pub fn set_view(&mut self, now: Time, view: View) {
        self.now = now;
        let has_changed = !view.round_trips.keys().eq(self.view.round_trips.keys());
        self.view = view;
        if has_changed {
            (self.view_changed_at, self.tick_at) = (now, now);
            self.review_commits();
        }
    }

    /// It is acted on in the next turn.
    pub fn handle_message(&mut self, from: MemberId, message: Message) {
        self.inbox.push_back((from, message));
    }

    /// Takes what `order` has delivered, acts on the inputs and the time, and proposes to it.
    pub fn turn(&mut self, now: Time, order: &mut Synchronizer) -> Result<(), Fault> {
        self.now = now;
        self.advance_timers(order);
        self.take_deliveries(order)?;
        self.reaches_majority = order.reaches_majority();
        let is_primary = order.root(now).is_some() && self.catalog.members().contains_key(&self.me);
        if is_primary != std::mem::replace(&mut self.is_primary, is_primary) {
            self.tick_at = now;
            self.review_commits();
        }
        self.settle()?;
        if now >= self.tick_at {
            self.tick_at = now + TICK;
            self.attend_requests();
            self.attend_commits()?;
            self.retry_gathers();
            self.expire_queries();
            self.attend_watches();
            self.attend_cluster(order);
            self.advance_handoff(order);
        } else if self.handoff.resume_at.is_some() {
            self.advance_handoff(order);
        }
        self.start_requests(order);
        self.advance_watches();
        self.settle()?;
        self.keep_up(order)?;
        for action in std::mem::take(&mut self.proposals) {
            propose(order, &action);
        }
        Ok(())
    }

    fn take_deliveries(&mut self, order: &mut Synchronizer) -> Result<(), Fault> {
        let (before, version, mut bytes) = (self.delivered, self.catalog_version, 0);
        while bytes < DELIVERY_BYTES_MAX
            && self.has_room()
            && let Some(delivery) = order.poll_delivery(self.now)?
        {
            match delivery {
                Delivery::Pulse(pulse) => {
                    bytes += pulse.bytes();
                    self.deliver_pulse(&pulse)?;
                }
                Delivery::Snapshot(state) => {
                    self.deliver_snapshot(order.summary().expect("it was just delivered"), &state)?;
                }
            }
        }
        self.watches.tell_watchers();
        if self.catalog_version != version {
            self.tick_at = self.now;
        }
        if self.delivered > before {
            self.resume_early_steps();
            self.resume_repeats();
        }
        if self.has_room() {
            self.replica.resume_partial();
        }
        Ok(self.resume_early_queries(self.delivered > before)?)
    }

    fn is_log_full(&self, order: &Synchronizer) -> bool {
        order.log_bytes_after(self.catalog.floor()) > self.policy.log_bytes_max
    }

    fn has_room(&self) -> bool {
        self.store.unwritten_bytes() < 3 * self.policy.memtable_bytes
    }

    /// Handles messages and woken waiters until there are none.
    fn settle(&mut self) -> Result<(), StoreError> {
        loop {
            match self.replica.poll_woken(&mut self.store)? {
                Some(Waiter::Vote(revision)) => self.vote(revision)?,
                Some(Waiter::Query(id)) => self.resume_query(id)?,
                Some(Waiter::Work(_)) | None => match self.inbox.pop_front() {
                    Some((from, Message::Commit(revision, step))) => {
                        self.handle_step(from, revision, step)
                    }
                    Some((from, Message::Query(tag, query))) => {
                        self.handle_query(from, tag, query)?
                    }
                    Some((from, Message::Answer(tag, answer))) => {
                        self.handle_answer(from, tag, answer)
                    }
                    Some((from, Message::Fetch(tag, fetch))) => {
                        self.handle_fetch(from, tag, &fetch)?
                    }
                    Some((from, Message::Hold(revision))) => {
                        self.steward.note_hold(self.now, from, revision)
                    }
                    Some((_, Message::Chunk(tag, chunk))) => self.handle_chunk(tag, chunk)?,
                    None => return Ok(()),
                },
            }
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The acceptor records to store; confirm them with [`Self::handle_journal_stored`].
    pub fn take_journal_write(&mut self) -> Option<JournalWrite> {
        self.acceptors.take_write()
    }

    pub fn poll_timeout(&self, order: &Synchronizer) -> Option<Time> {
        let has_work = !self.inbox.is_empty()
            || self.origin.has_unstarted()
            || self.parking.is_spent()
            || self.can_fetch_events()
            || self.can_collect();
        if has_work || ((order.has_delivery() || self.replica.has_partial()) && self.has_room()) {
            return Some(self.now);
        }
        let is_busy = !(self.origin.is_idle() && self.commits.is_idle());
        [is_busy.then_some(self.tick_at), self.handoff.resume_at].into_iter().flatten().min()
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Rises whenever the members or the ring may have changed.
    pub fn catalog_version(&self) -> u64 {
        self.catalog_version
    }

    /// Whether this member is admitted, and hears from the root of the primary component.
    pub fn is_primary(&self) -> bool {
        self.is_primary
    }

    pub fn delivered(&self) -> Revision {
        self.delivered
    }

    /// The highest revision with nothing unfinished at or below it.
    pub fn applied(&self) -> Revision {
        self.replica.applied(self.delivered)
    }

    /// How many transactions wait here for a decision or for each other.
    pub fn unfinished(&self) -> usize {
        self.replica.unfinished()
    }

    /// The live keys in this member's current slots.
    pub fn key_count(&self) -> u64 {
        self.store.key_count(self.holding().current)
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub(crate) fn round_trip(&self, member: MemberId) -> Option<Duration> {
        self.view.round_trips.get(&member).copied()
    }

    pub(crate) fn patience(&self, base: Duration, round_trips: u32) -> Duration {
        self.view.patience(base, round_trips)
    }

    fn holding(&self) -> &Holding {
        self.catalog.ring().holding(self.me)
    }

    fn send(&mut self, to: MemberId, message: Message) {
        if to == self.me {
            self.inbox.push_back((to, message));
        } else {
            self.outputs.push_back(Output::Send { to, message });
        }
    }

    /// Proposes `action`, unless the last of its kind is still on its way.
    fn chore(&mut self, order: &mut Synchronizer, kind: Chore, action: Action) {
        if self.is_primary
            && self.chores.get(&kind).is_none_or(|&ticket| ticket < order.ticket_undelivered())
        {
            self.chores.insert(kind, propose(order, &action));
        }
    }
}

fn propose(order: &mut Synchronizer, action: &Action) -> Ticket {
    order.propose(codec::encode(action).into())
}
