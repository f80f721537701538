//! One member's part in the transactional DHT, without sockets, files or clocks.

mod acceptors;
mod ages;
mod checkpointing;
mod collect;
mod combine;
mod commits;
mod counters;
mod deliver;
mod gather;
mod handoff;
mod health;
mod leases;
mod levels;
mod message;
mod origin;
mod plan;
mod policy;
mod redundancy;
mod replica;
mod request;
mod root_tasks;
mod schedule;
mod serve;
mod source;
mod task;
mod throttle;
mod watches;
mod window;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, MemberSet, Time, codec};
use pulsetree_pulse::{ArchiveError, Pulse, Revision, Snapshot, Synchronizer, Ticket};

pub use acceptors::{AcceptorRecords, AcceptorWrite};
pub use combine::interleave;
pub use counters::Counters;
pub use gather::Lost;
pub use leases::LeaseStatus;
pub use message::{Message, Step};
pub use origin::DEADLINE_MAX;
pub use policy::Policy;
pub use request::{Error, Reply, Request, RequestId};
pub use schedule::READ_JOBS_MAX;
pub use task::{ReadDone, ReadJob};
pub use watches::{Batch, Notice, Watch, WatchId};

use crate::catalog::{Action, Catalog, Holding};
use crate::disk::StoreError;
use crate::model::Level;
use crate::store::{Cost, Store};

/// How often timeouts are looked at while anything is under way.
const TICK: Duration = Duration::from_millis(25);
/// What a message or a request costs besides its reads.
const MESSAGE_COST: Cost = 8;

/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_output`](Self::poll_output); issue [`take_acceptor_write`](Self::take_journal_write) and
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
    /// The pulse that has been delivered only in part.
    delivering: Option<Arc<Pulse>>,
    /// That of this member's first action which is not in a pulse that has been delivered whole.
    ticket_undelivered: Ticket,
    catalog: Catalog,
    catalog_version: u64,
    store: Store,
    replica: replica::Replica,
    scheduler: schedule::Scheduler,
    parking: serve::Parking,
    commits: commits::Commits,
    acceptors: acceptors::Acceptors,
    origin: origin::Origin,
    gathers: BTreeMap<u64, gather::Gather>,
    window: window::Window,
    /// Numbers gathers and fetches.
    tasks: u64,
    handoff: handoff::Handoff,
    checkpointing: checkpointing::Checkpointing,
    collector: collect::Collector,
    ages: ages::Ages,
    health: health::Health,
    throttle: throttle::Throttle,
    root_tasks: root_tasks::RootTasks,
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
    /// The members that say that their disks are not finishing their writes.
    pub stalled: MemberSet,
    /// The highest level that each member of this component says it can work at.
    pub levels: BTreeMap<MemberId, Level>,
}

impl View {
    fn reaches(&self, member: MemberId) -> bool {
        self.round_trips.contains_key(&member)
    }

    pub fn round_trip_max(&self) -> Duration {
        self.round_trips.values().copied().max().unwrap_or_default()
    }

    /// How long to wait for something that takes `base` on a LAN, and this many round trips.
    pub(crate) fn timeout(&self, base: Duration, round_trips: u32) -> Duration {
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
    Read(Box<ReadJob>),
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
    #[error(
        "the cluster is at level {0}, which this pulsetree cannot work at; install a newer one"
    )]
    Level(Level),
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
    Clock,
    Collect,
    Raise,
    Space,
}

impl Dht {
    /// Resumes from `start`: the store's checkpoint, or the log's base if that is later.
    #[expect(
        clippy::too_many_arguments,
        reason = "each is a separate part of what a member starts from"
    )]
    pub fn new(
        now: Time,
        since_1970: Duration,
        me: MemberId,
        incarnation: Incarnation,
        policy: Policy,
        start: Snapshot,
        mut store: Store,
        acceptors: AcceptorRecords,
    ) -> Result<Self, Fault> {
        let delivered = start.summary.revision;
        let catalog = deliver::decode_catalog(delivered, &start.state)?;
        let checkpointing =
            checkpointing::Checkpointing::new(now, me, start, &catalog, &mut store.manifest);
        let mut dht = Self {
            me,
            incarnation,
            replica: replica::Replica::new(&policy),
            window: window::Window::new(policy.window_bytes),
            policy,
            now,
            tick_at: now,
            view: View { round_trips: [(me, Duration::ZERO)].into(), ..View::default() },
            view_changed_at: now,
            is_primary: false,
            reaches_majority: false,
            delivered,
            delivering: None,
            ticket_undelivered: Ticket::default(),
            checkpointing,
            collector: Default::default(),
            ages: ages::Ages::resume(now, since_1970, &store.manifest.ages),
            health: Default::default(),
            throttle: Default::default(),
            scheduler: Default::default(),
            catalog,
            catalog_version: 0,
            store,
            parking: Default::default(),
            commits: Default::default(),
            acceptors: acceptors::Acceptors::new(acceptors),
            origin: Default::default(),
            gathers: BTreeMap::new(),
            tasks: 0,
            handoff: Default::default(),
            root_tasks: Default::default(),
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
        // Long work gets its turn first, or a backlog would take all the room in the store.
        self.resume_reads()?;
        self.start_reads();
        self.take_deliveries(order)?;
        self.reaches_majority = order.reaches_majority();
        let is_primary = order.root(now).is_some() && self.catalog.members().contains_key(&self.me);
        if is_primary != std::mem::replace(&mut self.is_primary, is_primary) {
            self.tick_at = now;
            self.review_commits();
        }
        self.watch_progress(order);
        self.settle()?;
        if now >= self.tick_at {
            self.tick_at = now + TICK;
            self.report_progress();
            self.review_throttle(order);
            self.attend_requests();
            self.begin_phase();
            self.attend_commits()?;
            self.retry_gathers();
            self.expire_queries();
            self.attend_watches();
            self.shorten_timers();
            self.attend_cluster(order);
            self.collect_at_horizon(order)?;
            self.advance_handoff(order)?;
        } else if self.handoff.resume_at.is_some() {
            self.advance_handoff(order)?;
        }
        self.start_requests(order);
        self.advance_watches();
        self.settle()?;
        self.start_reads();
        self.keep_up(order)?;
        for action in std::mem::take(&mut self.proposals) {
            self.propose(order, &action);
        }
        Ok(())
    }

    fn is_log_full(&self, order: &Synchronizer) -> bool {
        order.log_bytes_after(self.catalog.floor()) > self.policy.log_bytes_max
    }

    /// Whether the store has room in memory for what is delivered.
    fn has_room(&self) -> bool {
        self.store.unwritten_bytes() < self.policy.unwritten_bytes_max()
    }

    /// Whether it has room for long work, which must leave some for the rest.
    fn has_bulk_room(&self) -> bool {
        self.store.unwritten_bytes() < self.policy.unwritten_bytes_max() / 2
    }

    /// Handles messages and woken waiters in turn, until there are none or the time is up.
    fn settle(&mut self) -> Result<(), StoreError> {
        self.begin_phase();
        while self.has_time() {
            let waiter = self.replica.poll_woken().or_else(|| self.parking.poll_due());
            let message = self.inbox.pop_front();
            if waiter.is_none() && message.is_none() {
                break;
            }
            if let Some(waiter) = waiter {
                self.advance(waiter)?;
            }
            if let Some((from, message)) = message {
                self.act_on(from, message)?;
            }
        }
        Ok(())
    }

    fn act_on(&mut self, from: MemberId, message: Message) -> Result<(), StoreError> {
        self.store.meter.add(MESSAGE_COST);
        match message {
            Message::Commit(revision, step) => self.handle_step(from, revision, step),
            Message::Query(tag, query) => self.handle_query(from, tag, query, u32::MAX)?,
            Message::QueryWithin(tag, query, bytes) => {
                self.handle_query(from, tag, query, bytes)?
            }
            Message::Oversize(tag, bytes) => self.handle_oversize(tag, bytes),
            Message::Answer(tag, answer) => self.handle_answer(from, tag, answer),
            Message::Fetch(tag, fetch) => self.handle_fetch(from, tag, &fetch)?,
            Message::Chunk(tag, chunk) => self.handle_chunk(tag, chunk)?,
            Message::Compacted(tag) => self.handle_compacted(tag),
            Message::Hold(revision) => self.root_tasks.note_hold(self.now, from, revision),
            Message::Working { queries, votes } => {
                for tag in queries {
                    self.await_answer(tag);
                }
                for revision in votes {
                    self.await_vote(revision);
                    self.prolong_at(revision);
                }
            }
        }
        Ok(())
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// The acceptor records to store; confirm them with [`Self::handle_acceptors_stored`].
    pub fn take_acceptor_write(&mut self) -> Option<AcceptorWrite> {
        self.acceptors.take_write()
    }

    pub fn poll_timeout(&self, order: &Synchronizer) -> Option<Time> {
        let has_work = !self.inbox.is_empty()
            || self.origin.has_unstarted(self.delivered)
            || self.parking.has_due()
            || self.replica.has_woken()
            || self.has_scheduled_work()
            || self.can_fetch_events()
            || self.can_collect();
        let can_deliver = match self.delivering {
            Some(_) => self.has_room(),
            None => order.has_delivery() && self.can_deliver(),
        };
        if has_work || can_deliver {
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

    /// About how much memory its unwritten versions take, and its unfinished works.
    pub fn memory_bytes(&self) -> (usize, usize) {
        (self.store.unwritten_bytes(), self.replica.bytes())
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

    pub(crate) fn view(&self) -> &View {
        &self.view
    }

    fn holding(&self) -> &Holding {
        self.catalog.ring().holding(self.me)
    }

    fn send(&mut self, to: MemberId, message: Message) {
        if to == self.me {
            self.inbox.push_back((to, message));
        } else {
            assert!(message.level() <= self.catalog.level(), "an older peer would close its link");
            self.outputs.push_back(Output::Send { to, message });
        }
    }

    /// Proposes `action`, unless the last of its kind is still on its way.
    fn chore(&mut self, order: &mut Synchronizer, kind: Chore, action: Action) {
        if self.is_primary
            && self.chores.get(&kind).is_none_or(|&ticket| ticket < self.ticket_undelivered)
        {
            self.chores.insert(kind, self.propose(order, &action));
        }
    }

    fn propose(&self, order: &mut Synchronizer, action: &Action) -> Ticket {
        assert!(action.level() <= self.catalog.level(), "an older peer would stop at it");
        assert_ne!(*action, Action::Raise(Level::FIRST), "the first release would stop at it");
        let bytes = codec::encode(action);
        self.store.meter.add(crate::store::cost_of_bytes(bytes.len()));
        order.propose(bytes.into())
    }
}
