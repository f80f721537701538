//! The state machine that owns the roles. It holds no protocol of its own: this file takes the
//! inputs, `turn` and `deliver` give each role its turn and carry events between the roles, `reads`
//! runs their reads, and `status` answers questions about them.

mod deliver;
mod reads;
mod status;
mod turn;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, Time};
use pulsetree_pulse::{Pulse, Revision, Snapshot, SyncId, WriteId};

use super::acceptors::{AcceptorRecords, AcceptorWrite, Acceptors};
use super::ages::Ages;
use super::checkpointing::Checkpointing;
use super::collector::Collector;
use super::commits::Commits;
use super::context::{Context, View};
use super::fault::Fault;
use super::gathers::Gathers;
use super::handoff::Handoff;
use super::health::Health;
use super::ids::{RequestId, TaskId, WatchId};
use super::leases::LeaseTimers;
use super::message::Message;
use super::origin::Origin;
use super::outbox::{Outbox, Output};
use super::policy::Policy;
use super::proposer::Chores;
use super::replica::Replica;
use super::request::{Error, Request};
use super::root_tasks::RootTasks;
use super::scheduler::Scheduler;
use super::scrubber::Scrubber;
use super::server::Server;
use super::source::Source;
use super::sweeper::Sweeper;
use super::task::ReadDone;
use super::watches::{Notice, Watch, Watches};
use crate::disk::{StoreError, StoreWrite};
use crate::store::{Store, Stretch};
use crate::txn::Stride;

/// One member's part in the DHT.
///
/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_output`](Self::poll_output); issue [`take_acceptor_write`](Self::take_acceptor_write) and
/// [`take_store_write`](Self::take_store_write). Take a turn every 100 ms, or every second without leases, and by
/// [`poll_timeout`](Self::poll_timeout). It alone may propose to the order that it is given.
///
/// Invariants:
/// - The catalog is the result of exactly the actions up to the delivered revision.
/// - No event is left waiting between two inputs, so every role sees the others' latest state.
pub struct Dht {
    cx: Context,
    out: Outbox,
    store: Store,
    /// When timeouts are next looked at.
    tick_at: Time,
    /// The pulse that has been delivered only in part.
    delivering: Option<Arc<Pulse>>,
    catalog_version: u64,
    chores: Chores,
    origin: Origin,
    gathers: Gathers,
    server: Server,
    replica: Replica,
    commits: Commits,
    acceptors: Acceptors,
    scheduler: Scheduler,
    watches: Watches,
    lease_timers: LeaseTimers,
    handoff: Handoff,
    sweeper: Sweeper,
    scrubber: Scrubber,
    source: Source,
    /// The inventories that wait for a thread, or are being taken.
    inventories: BTreeMap<TaskId, (Stretch, Stride)>,
    checkpointing: Checkpointing,
    collector: Collector,
    root_tasks: RootTasks,
    health: Health,
}

/// What a member's DHT starts from.
pub struct Boot {
    pub me: MemberId,
    pub incarnation: Incarnation,
    /// The system's time, by which the ages of revisions go on through a restart.
    pub since_1970: Duration,
    /// The store's checkpoint, or the log's base if that is later.
    pub start: Snapshot,
    pub store: Store,
    pub acceptors: AcceptorRecords,
}

impl Dht {
    pub fn new(now: Time, boot: Boot, policy: Policy) -> Result<Self, Fault> {
        let Boot { me, incarnation, since_1970, start, mut store, acceptors } = boot;
        let delivered = start.summary.revision;
        store.set_segment_keys(policy.scan_step / 2);
        let catalog = deliver::decode_catalog(delivered, &start.state)?;
        let mut dht = Self {
            out: Outbox::default(),
            tick_at: now,
            delivering: None,
            catalog_version: 0,
            chores: Chores::default(),
            origin: Origin::default(),
            gathers: Gathers::new(policy.window_bytes),
            server: Server::default(),
            replica: Replica::new(&policy),
            commits: Commits::default(),
            acceptors: Acceptors::new(acceptors),
            scheduler: Scheduler::default(),
            watches: Watches::default(),
            lease_timers: LeaseTimers::default(),
            handoff: Handoff::default(),
            sweeper: Sweeper::default(),
            scrubber: Scrubber::default(),
            source: Source::default(),
            inventories: BTreeMap::new(),
            checkpointing: Checkpointing::new(now, me, start, &catalog, &mut store.manifest),
            collector: Collector::default(),
            root_tasks: RootTasks::new(Ages::resume(now, since_1970, &store.manifest.ages)),
            health: Health::default(),
            cx: Context::new(now, me, incarnation, policy, delivered, catalog),
            store,
        };
        dht.collector.review_slots(&mut dht.store, &dht.checkpointing);
        dht.lease_timers.restart(&dht.cx);
        Ok(dht)
    }

    pub fn set_view(&mut self, now: Time, view: View) {
        let has_changed = !view.round_trips.keys().eq(self.cx.view.round_trips.keys());
        (self.cx.now, self.cx.view) = (now, view);
        if has_changed {
            (self.cx.view_changed_at, self.tick_at) = (now, now);
            self.commits.review(&self.cx);
        }
    }

    /// Says whether this member's disk is nearly full.
    pub fn set_low_on_space(&mut self, is_low: bool) {
        self.cx.is_disk_low = is_low;
    }

    /// Keeps automatic compaction from passing `snapshot`, for as long as this member is reachable.
    pub fn set_hold(&mut self, snapshot: Option<Revision>) {
        self.root_tasks.set_hold(snapshot);
    }

    /// Starts a request, which gets exactly one [`Output::Reply`]: within five seconds, or within
    /// [`DEADLINE_MAX`](super::DEADLINE_MAX) if it waits for long work that is getting on.
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        let request = request.understood_at(self.cx.catalog.level());
        self.origin.submit(&self.cx, &mut self.out, now, id, request);
    }

    /// The message is acted on in the next turn.
    pub fn handle_message(&mut self, from: MemberId, message: Message) {
        self.out.inbox.push_back((from, message));
    }

    /// The result is acted on in the next turn.
    pub fn handle_read(&mut self, done: ReadDone) {
        self.scheduler.handle_read(done);
    }

    /// The order has completed this sync, and all before it.
    pub fn handle_synced(&mut self, sync: SyncId) {
        // The order counts a pulse as delivered once it has handed it over.
        let revision = self.delivering.as_ref().map_or(self.cx.delivered, |pulse| pulse.revision);
        self.origin.handle_synced(sync, revision);
    }

    /// Starts a watcher. It also returns the revision of this member's last write.
    pub fn watch(&mut self, watch: Watch) -> Result<(WatchId, Revision), Error> {
        if self.watches.is_full() {
            return Err(Error::Overloaded);
        }
        Ok((self.watch_for_itself(watch), self.cx.catalog.last_write()))
    }

    /// Starts a watcher for this member's own use, which is never refused.
    pub(crate) fn watch_for_itself(&mut self, watch: Watch) -> WatchId {
        self.watches.open(&self.cx, &mut self.out, watch)
    }

    pub fn unwatch(&mut self, id: WatchId) {
        self.watches.close(&mut self.out, id);
        self.carry_events();
    }

    /// Asks for a batch, even an empty one, when the watcher has had all its events up to `revision`.
    pub fn nudge(&mut self, id: WatchId, revision: Revision) {
        self.watches.nudge(id, revision);
    }

    /// Takes what a watcher was woken for. If there is nothing yet, it will be woken again.
    pub fn take(&mut self, id: WatchId) -> Option<Notice> {
        let notice = self.watches.take(&self.cx, &mut self.out, id);
        self.carry_events();
        notice
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.out.outputs.pop_front()
    }

    /// The acceptor records to store. Confirm them with [`Self::handle_acceptors_stored`].
    pub fn take_acceptor_write(&mut self) -> Option<AcceptorWrite> {
        self.acceptors.take_write()
    }

    /// All the acceptor writes up to `id` are durable.
    pub fn handle_acceptors_stored(&mut self, id: WriteId) {
        self.acceptors.handle_stored(&self.cx, &mut self.out, id);
    }

    /// Has the store written soon, even if there is nothing new for it.
    pub fn request_store_write(&mut self) {
        self.checkpointing.request_write();
    }

    /// The next write to the store. Confirm it with [`Self::handle_store_written`].
    pub fn take_store_write(&mut self) -> Option<StoreWrite> {
        let (applied, ages) = (self.applied(), self.root_tasks.ages());
        let write = self.checkpointing.take_write(&self.cx, &mut self.store, applied, ages)?;
        self.health.note_write_begun(self.cx.now);
        Some(write)
    }

    pub fn handle_store_written(&mut self) -> Result<(), StoreError> {
        self.checkpointing.handle_written();
        self.health.note_write_done(self.cx.now);
        self.collector.review_slots(&mut self.store, &self.checkpointing);
        self.handoff.resume(&self.cx);
        self.store.end_write()
    }
}
