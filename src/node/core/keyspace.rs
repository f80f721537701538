//! One log and all that is derived from it: the order, the DHT and tentative work.
//!
//! A [`Keyspace`] knows nothing of links, relays or the peer's other duties. It reaches the other
//! members only through a [`Network`].

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, MemberSet, Time};
use pulsetree_pulse::{self as pulse, Archive, Epoch, LogWrite, Saved, Synchronizer, WriteId};
use pulsetree_quorum::Configuration;
use pulsetree_storage::catalog::SpaceRefusal;
use pulsetree_storage::dht::{
    self, AcceptorRecords, AcceptorWrite, Dht, Fault, Policy, ReadJob, Reply, Request, RequestId,
    WatchId,
};
use pulsetree_storage::disk::{Disk, StoreError, StoreWrite, Stored, TableWrite};
use pulsetree_storage::model::{Key, Level};
use pulsetree_storage::store::Store;
use pulsetree_storage::tentative::{self, Accepted, Offline};
use pulsetree_storage::txn::Txn;

/// What a keyspace needs of the network.
pub trait Network {
    /// Tells the network how the keyspace stands. Returns the topology if it has changed, or if
    /// `is_wanted`.
    fn survey(&mut self, now: Time, keyspace: &Keyspace, is_wanted: bool) -> Option<Topology>;

    /// Whether the keyspace may take part in the order yet. Until then it only replays its own log.
    fn is_open(&self) -> bool;

    /// The message may be lost.
    fn send(&mut self, to: MemberId, message: Message);
}

/// The members that a keyspace can reach, and the tree over them.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    /// The reachable members, this one included, with the round trip to each.
    pub round_trips: BTreeMap<MemberId, Duration>,
    /// How long messages may wait in queues on the way.
    pub lag: Duration,
    /// For some members, the round trips from there to the others. The root is chosen by these.
    pub distances: BTreeMap<MemberId, BTreeMap<MemberId, Duration>>,
    /// The members that say that their disks are not finishing their writes.
    pub stalled: MemberSet,
    /// The highest level that each member says it can work at.
    pub levels: BTreeMap<MemberId, Level>,
    /// The members that this one has a link to.
    pub neighbours: Vec<MemberId>,
    /// The member that the tree hangs from, if it claims to be an epoch's root.
    pub root: Option<(Epoch, MemberId)>,
    pub children: Vec<MemberId>,
}

#[derive(Debug)]
pub enum Message {
    Order(pulse::Message),
    Dht(dht::Message),
    Tentative(tentative::Message),
}

#[derive(Debug)]
pub enum Output {
    Reply(RequestId, Result<Reply, dht::Error>),
    Tentative(RequestId, Result<Accepted, tentative::Error>),
    /// See [`dht::Output::Wake`].
    Wake(WatchId),
    /// See [`dht::Output::Read`].
    Read(Box<ReadJob>),
}

/// What a turn has left to store. The first two may share a flush.
pub struct Writes {
    pub log: Option<LogWrite>,
    pub acceptors: Option<AcceptorWrite>,
    pub store: Option<StoreWrite>,
    pub tentative: Option<TableWrite>,
}

/// What a keyspace's files held when the peer started.
pub struct Boot {
    pub log: Saved,
    pub archive: Box<dyn Archive>,
    pub acceptors: AcceptorRecords,
    pub stored: Stored,
    pub disk: Arc<dyn Disk>,
    pub offline: tentative::Boot,
}

/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_output`](Self::poll_output); issue [`take_writes`](Self::take_writes).
///
/// Invariant: the store's checkpoint lies within the log, so replaying the log rebuilds the rest.
pub struct Keyspace {
    me: MemberId,
    order: Synchronizer,
    dht: Dht,
    offline: Offline,
    /// A failure of the disk that was found outside a turn.
    fault: Option<StoreError>,
    is_retiring: bool,
    /// The version of the catalog that the views were made from.
    viewed_version: Option<u64>,
    outputs: VecDeque<Output>,
}

impl Keyspace {
    /// `mirrors` are the prefixes to keep a local copy of.
    pub fn new(
        now: Time,
        me: MemberId,
        incarnation: Incarnation,
        boot: Boot,
        policy: Policy,
        mirrors: Vec<Key>,
        seed: u64,
    ) -> Result<Self, Fault> {
        let Boot { log, archive, acceptors, stored, disk, offline } = boot;
        let since_1970 = offline.since_1970;
        let offline = Offline::new(now, offline, policy.clone(), mirrors)?;
        let base = log.base.summary.position.number;
        let checkpoint = stored.checkpoint.filter(|it| it.summary.position.number >= base);
        let is_from_base = checkpoint.is_none() && base.0 > 0;
        let start = checkpoint.unwrap_or_else(|| log.base.clone());
        let (delivered, store) = (start.summary.clone(), Store::new(disk, stored.manifest));
        let dht = Dht::new(
            now,
            dht::Boot { me, incarnation, since_1970, start, store, acceptors },
            policy,
        )?;
        // Either file may have been put back from an older copy.
        let lacks_store = is_from_base && !dht.catalog().ring().holding(me).written().is_empty();
        if lacks_store || !log.spans(delivered.position, delivered.revision) {
            return Err(Fault::Outdated("its log and its store do not fit together"));
        }
        let mut order = Synchronizer::new(me, incarnation, log, delivered, archive, seed);
        order.set_interleaving(dht::interleave);
        let outputs = VecDeque::new();
        Ok(Self {
            me,
            order,
            dht,
            offline,
            fault: None,
            is_retiring: false,
            viewed_version: None,
            outputs,
        })
    }

    pub fn order(&self) -> &Synchronizer {
        &self.order
    }

    pub fn dht(&self) -> &Dht {
        &self.dht
    }

    /// Any call on the result counts as an input, to be followed by a turn.
    pub fn dht_mut(&mut self) -> &mut Dht {
        &mut self.dht
    }

    pub fn offline(&self) -> &Offline {
        &self.offline
    }

    /// If `look` fails, so does the next turn.
    pub fn with_offline<T>(
        &mut self,
        look: impl FnOnce(&mut Offline) -> Result<T, StoreError>,
    ) -> Option<T> {
        look(&mut self.offline).map_err(|fault| self.fault = Some(fault)).ok()
    }

    /// Whether any of its files is not finishing its writes.
    pub fn is_disk_stalled(&self, now: Time) -> bool {
        self.order.is_disk_stalled(now) || self.dht.is_store_stalled() || self.offline.is_stalled()
    }

    pub fn handle_message(&mut self, now: Time, from: MemberId, message: Message) {
        match message {
            // A member that the others no longer wait for must not fill its disk with the log.
            Message::Order(pulse::Message::Append(_)) if self.is_log_overgrown() => {}
            Message::Order(message) => {
                if let Err(violation) = self.order.handle_message(now, from, message) {
                    tracing::warn!(%from, %violation, "ignored an impossible message");
                }
            }
            Message::Dht(message) => self.dht.handle_message(from, message),
            Message::Tentative(message) => self.offline.handle_message(from, message),
        }
    }

    fn is_log_overgrown(&self) -> bool {
        self.dht.is_store_stalled()
            && self.order.log_bytes_after(self.dht.delivered()) / 2
                > self.dht.policy().log_bytes_max
    }

    /// Starts a request, which gets exactly one [`Output::Reply`].
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        if !matches!(&request, Request::ReadLocal(txn) if self.offline.read_mirror(id, txn)) {
            self.dht.submit(now, id, request);
        }
    }

    /// Starts a tentative transaction, which gets exactly one [`Output::Tentative`].
    pub fn submit_tentative(&mut self, id: RequestId, txn: Arc<Txn>) {
        if self.dht.catalog().is_closed() {
            self.outputs.push_back(Output::Tentative(
                id,
                Err(dht::Error::from(SpaceRefusal::Deleted).into()),
            ));
        } else if txn.may_grow() && self.dht.is_low_on_space(self.me) {
            self.outputs.push_back(Output::Tentative(id, Err(dht::Error::NoSpace.into())));
        } else {
            self.offline.submit(id, txn);
        }
    }

    /// The writes to the log and of acceptor records are durable, up to these.
    pub fn handle_logged(&mut self, log: WriteId, acceptors: WriteId) {
        self.order.handle_stored(log);
        self.dht.handle_acceptors_stored(acceptors);
    }

    pub fn handle_tentative_written(&mut self) {
        self.offline.handle_written();
    }

    /// Asks `successor` to take the root's role, if this member has it.
    pub fn hand_over(&mut self, now: Time, successor: MemberId) {
        self.order.hand_over(now, successor);
    }

    /// Prepares to stop: it hands the root role over, if it can, and does not take it again.
    pub fn retire(&mut self) {
        self.is_retiring = true;
        self.order.retire();
    }

    pub fn turn(&mut self, now: Time, network: &mut impl Network) -> Result<(), Fault> {
        self.fault.take().map_or(Ok(()), Err)?;
        self.survey(now, network);
        if network.is_open() {
            if self.is_retiring
                && let Some(successor) = self.dht.successor(&self.order)
            {
                self.order.hand_over(now, successor);
            }
            self.order.turn(now)?;
        }
        loop {
            self.dht.turn(now, &mut self.order)?;
            self.survey(now, network);
            if network.is_open() {
                self.order.turn(now)?;
            }
            if !self.route_outputs(network) {
                break;
            }
        }
        self.offline.turn(now, &mut self.dht, self.order.is_root())?;
        self.route_outputs(network);
        Ok(())
    }

    /// Gives the three state machines new views, if the network or the members have changed.
    fn survey(&mut self, now: Time, network: &mut impl Network) {
        let version = self.dht.catalog_version();
        let is_catalog_new = self.viewed_version.replace(version) != Some(version);
        let Some(topology) = network.survey(now, self, is_catalog_new) else { return };
        let Topology {
            round_trips,
            lag,
            distances,
            stalled,
            levels,
            neighbours,
            root,
            mut children,
        } = topology;
        let (reachable, to_majority) =
            (round_trips.keys().copied().collect(), self.to_majority(distances));
        let view = dht::View { round_trips, lag, to_majority, stalled, levels };
        let round_trip_max = view.round_trip_max();
        let has_shortcuts = view.is_wide() && self.dht.catalog().level() >= Level::SECOND;
        let mut nearest: Vec<_> = view.round_trips.keys().copied().collect();
        nearest.sort_by_key(|member| view.round_trips[member]);
        self.dht.set_view(now, view);
        self.offline.set_neighbours(neighbours);
        // The token alone makes a link, but the log may bring the next token.
        children.retain(|child| {
            self.dht.catalog().members().contains_key(child)
                || self.order.configuration().is_voter(*child)
        });
        let candidates = self.dht.candidates();
        self.order.set_view(pulse::View {
            reachable,
            root,
            children,
            candidates,
            round_trip_max,
            lag,
            nearest,
            has_shortcuts,
        });
    }

    /// How long each of these members would take to hear from a majority.
    fn to_majority(
        &self,
        distances: BTreeMap<MemberId, BTreeMap<MemberId, Duration>>,
    ) -> BTreeMap<MemberId, Duration> {
        let configuration = Configuration::Stable(self.dht.catalog().voters());
        let times = distances.into_iter().filter_map(|(from, round_trips)| {
            let nearness = |to| round_trips.get(&to).copied().map(Reverse);
            Some((from, configuration.reached(nearness)?.0))
        });
        times.collect()
    }

    /// Passes the three state machines' outputs on. Returns whether the DHT was given something to act on.
    fn route_outputs(&mut self, network: &mut impl Network) -> bool {
        let mut has_synced = false;
        while let Some(output) = self.order.poll_output() {
            match output {
                pulse::Output::Send { to, message } => network.send(to, Message::Order(message)),
                pulse::Output::Synced(id) => {
                    self.dht.handle_synced(id);
                    has_synced = true;
                }
            }
        }
        while let Some(output) = self.dht.poll_output() {
            match output {
                dht::Output::Send { to, message } => network.send(to, Message::Dht(message)),
                dht::Output::Reply(id, answer) if self.offline.asked(id) => {
                    self.offline.handle_reply(id, answer)
                }
                dht::Output::Wake(id) if self.offline.watches(id) => {}
                dht::Output::Reply(id, answer) => self.outputs.push_back(Output::Reply(id, answer)),
                dht::Output::Wake(id) => self.outputs.push_back(Output::Wake(id)),
                dht::Output::Read(job) => self.outputs.push_back(Output::Read(job)),
            }
        }
        while let Some(output) = self.offline.poll_output() {
            match output {
                tentative::Output::Send { to, message } => {
                    network.send(to, Message::Tentative(message))
                }
                tentative::Output::Answer(id, answer) => {
                    self.outputs.push_back(Output::Tentative(id, answer))
                }
                tentative::Output::Read(id, answer) => {
                    self.outputs.push_back(Output::Reply(id, answer))
                }
            }
        }
        has_synced
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn take_writes(&mut self, now: Time) -> Writes {
        Writes {
            log: self.order.take_write(now),
            acceptors: self.dht.take_acceptor_write(),
            store: self.dht.take_store_write(),
            tentative: self.offline.take_write(),
        }
    }

    /// Whether nothing is being timed closely: no election, lease, copy, long read or tentative transaction.
    pub fn is_idle(&self) -> bool {
        let (catalog, holding) = (self.dht.catalog(), self.dht.catalog().ring().holding(self.me));
        self.dht.is_primary()
            && catalog.leases().iter().next().is_none()
            && holding.target == holding.current
            && !self.dht.is_serving()
            && self.offline.unsettled() == 0
    }

    /// Besides this, it needs a turn every 100 ms, or every second while it [is idle](Self::is_idle).
    pub fn poll_timeout(&self) -> Option<Time> {
        let all = [
            self.order.poll_timeout(),
            self.dht.poll_timeout(&self.order),
            self.offline.poll_timeout(),
        ];
        all.into_iter().flatten().min()
    }
}
