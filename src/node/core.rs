//! The mesh, the order, the DHT and offline work as one state machine. tokio and the simulator both drive it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::Contact;
use pulsetree_overlay::mesh::{self, Incarnations, Members, Mesh, PeerTable, Rank};
use pulsetree_overlay::net::{Call, Incoming};
use pulsetree_pulse::{
    self as pulse, Archive, Epoch, LogWrite, Saved, Snapshot, Synchronizer, WriteId,
};
use pulsetree_quorum::Configuration;
use pulsetree_storage::dht::{
    self, AcceptorRecords, AcceptorWrite, Dht, Fault, Policy, ReadDone, ReadJob, Reply, Request,
    RequestId, WatchId,
};
use pulsetree_storage::disk::{Disk, StoreError, StoreWrite, Stored, TableWrite};
use pulsetree_storage::model::{Key, Level};
use pulsetree_storage::store::Store;
use pulsetree_storage::tentative::{self, Accepted, Offline};
use pulsetree_storage::txn::Txn;
use serde::{Deserialize, Serialize};

use super::{Space, levels};

/// How long a starting member waits for its neighbours to vouch for its disk before it takes part,
/// beyond the round trips that it takes to make a link.
const VETTING: Duration = Duration::from_millis(600);
const VETTING_MAX: Duration = Duration::from_secs(5);
const LINK_ROUND_TRIPS: u32 = 6;
/// How often what is known of the others is stored, while there are other writes to carry it.
const PEER_TABLE_INTERVAL: Duration = Duration::from_millis(500);

/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_output`](Self::poll_output). Take a turn by [`poll_timeout`](Self::poll_timeout). After
/// a [`Fault`], drop it.
pub struct Core {
    me: MemberId,
    mesh: Mesh<Message>,
    order: Synchronizer,
    dht: Dht,
    offline: Offline,
    /// Found outside a turn.
    fault: Option<StoreError>,
    /// While set, this member keeps to itself.
    vetting_until: Option<Time>,
    is_outdated: bool,
    is_retiring: bool,
    space: Option<Space>,
    /// The catalog version that the order's view was made from.
    viewed_version: u64,
    issued: Receipt,
    peer_table_stored_version: u64,
    peer_table_stored_at: Time,
    outputs: VecDeque<Output>,
}

/// What a member's disks held when it started.
pub struct Boot {
    pub me: MemberId,
    /// With this run begun and stored.
    pub incarnations: Incarnations,
    pub peer_table: PeerTable,
    pub contact: Contact,
    pub log: Saved,
    pub archive: Box<dyn Archive>,
    pub acceptors: AcceptorRecords,
    pub stored: Stored,
    pub disk: Arc<dyn Disk>,
    pub offline: tentative::Boot,
}

#[derive(Clone, Debug)]
pub struct Tuning {
    pub fan_out: usize,
    pub policy: Policy,
    /// The prefixes to keep a local copy of.
    pub mirrors: Vec<Key>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Order(pulse::Message),
    Dht(dht::Message),
    Call(Call),
    Tentative(tentative::Message),
}

pub type Frame = mesh::Frame<Message>;

#[derive(Debug)]
pub enum Output {
    Send {
        neighbour: MemberId,
        frame: Frame,
    },
    Close(MemberId),
    /// For the network, which is making a link to the caller.
    Call(Incoming),
    Reply(RequestId, Result<Reply, dht::Error>),
    Tentative(RequestId, Result<Accepted, tentative::Error>),
    /// See [`dht::Output::Wake`].
    Wake(WatchId),
    /// Store it after all earlier ones, then call [`Core::handle_logged`].
    Log(Box<LogJob>),
    /// Store it, then call [`Core::handle_store_written`].
    Store(Box<StoreWrite>),
    /// Store it, then call [`Core::handle_tentative_written`].
    StoreTentative(TableWrite),
    /// Run it on another thread, then call [`Core::handle_read`].
    Read(Box<ReadJob>),
}

/// Changes to the log file that share a flush.
#[derive(Debug)]
pub struct LogJob {
    pub receipt: Receipt,
    pub log: Option<LogWrite>,
    pub acceptors: Option<AcceptorWrite>,
    pub peer_table: Option<PeerTable>,
    /// It decides which format the file may have.
    pub level: Level,
}

/// Stands for a job and all before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Receipt {
    /// Stored with the job, for the next run's [`Incarnations`].
    pub writes: u64,
    log: WriteId,
    acceptors: WriteId,
}

impl Core {
    pub fn new(now: Time, boot: Boot, tuning: Tuning, seed: u64) -> Result<Self, Fault> {
        let Boot {
            me,
            incarnations,
            peer_table,
            contact,
            log,
            archive,
            acceptors,
            stored,
            disk,
            offline,
        } = boot;
        let since_1970 = offline.since_1970;
        let offline = Offline::new(now, offline, tuning.policy.clone(), tuning.mirrors)?;
        let disk_mark = incarnations.current();
        let base = &log.base;
        let checkpoint =
            stored.checkpoint.filter(|c| c.summary.position.number >= base.summary.position.number);
        let is_from_base = checkpoint.is_none() && base.summary.position.number.0 > 0;
        let start: Snapshot = checkpoint.unwrap_or_else(|| base.clone());
        let store = Store::new(disk, stored.manifest);
        let dht = Dht::new(
            now,
            dht::Boot {
                me,
                incarnation: disk_mark.incarnation,
                since_1970,
                start: start.clone(),
                store,
                acceptors,
            },
            tuning.policy,
        )?;
        // Either file may have been put back from an older copy.
        let lacks_store = is_from_base && !dht.catalog().ring().holding(me).written().is_empty();
        if lacks_store || !log.spans(start.summary.position) {
            return Err(Fault::Outdated("its log and its store do not fit together"));
        }
        let round_trip =
            peer_table.values().map(|known| known.round_trip).max().unwrap_or_default();
        let vetting = VETTING_MAX.min(VETTING + round_trip.saturating_mul(LINK_ROUND_TRIPS));
        let contact = levels::with_report(contact, dht.policy().level_max);
        let mut mesh = Mesh::new(now, me, incarnations, peer_table, contact, tuning.fan_out);
        mesh.set_members(members(&dht));
        let mut order =
            Synchronizer::new(me, disk_mark.incarnation, log, start.summary, archive, seed);
        order.set_interleaving(dht::interleave);
        Ok(Self {
            me,
            order,
            mesh,
            dht,
            offline,
            fault: None,
            vetting_until: Some(now + vetting),
            is_outdated: false,
            is_retiring: false,
            space: None,
            viewed_version: 0,
            issued: Receipt { writes: disk_mark.writes, ..Receipt::default() },
            peer_table_stored_version: 0,
            peer_table_stored_at: now,
            outputs: VecDeque::new(),
        })
    }

    pub fn me(&self) -> MemberId {
        self.me
    }

    pub fn mesh(&self) -> &Mesh<Message> {
        &self.mesh
    }

    pub fn order(&self) -> &Synchronizer {
        &self.order
    }

    pub fn dht(&self) -> &Dht {
        &self.dht
    }

    /// For its watchers and holds. Any call counts as an input, to be followed by a turn.
    pub fn dht_mut(&mut self) -> &mut Dht {
        &mut self.dht
    }

    pub fn offline(&self) -> &Offline {
        &self.offline
    }

    /// If it fails, so does the next turn.
    pub fn with_offline<T>(
        &mut self,
        look: impl FnOnce(&mut Offline) -> Result<T, StoreError>,
    ) -> Option<T> {
        look(&mut self.offline).map_err(|fault| self.fault = Some(fault)).ok()
    }

    pub fn set_contact(&mut self, contact: Contact) {
        self.mesh.set_contact(levels::with_report(contact, self.dht.policy().level_max));
    }

    /// As last measured.
    pub fn space(&self) -> Option<Space> {
        self.space
    }

    pub fn set_space(&mut self, space: Space) {
        self.space = Some(space);
        self.dht.set_low_on_space(space.is_low(self.dht.is_low_on_space(self.me)));
    }

    /// A dial of `member` at this address has worked.
    pub fn note_reached(&mut self, member: MemberId, at: SocketAddr) {
        self.mesh.note_reached(member, at);
    }

    /// So many bytes were put on links.
    pub fn note_sent(&mut self, bytes: usize) {
        self.mesh.note_sent(bytes);
    }

    /// Takes a message of the network's to another member's.
    pub fn call(&mut self, to: MemberId, call: Call) {
        self.mesh.send(to, Message::Call(call));
    }

    pub fn handle_link_up(&mut self, now: Time, neighbour: MemberId) {
        self.mesh.handle_link_up(now, neighbour);
    }

    pub fn handle_link_down(&mut self, neighbour: MemberId) {
        self.mesh.handle_link_down(neighbour);
    }

    /// Something has arrived on the link, though perhaps not a whole frame.
    pub fn handle_progress(&mut self, now: Time, neighbour: MemberId) {
        self.mesh.handle_progress(now, neighbour);
    }

    pub fn handle_frame(&mut self, now: Time, neighbour: MemberId, frame: Frame) {
        match self.mesh.handle_frame(now, neighbour, frame).filter(|_| self.vetting_until.is_none())
        {
            // A member that the others no longer wait for must not fill its disk with the log.
            Some((_, Message::Order(pulse::Message::Append(_)))) if self.is_log_overgrown() => {}
            Some((from, Message::Order(message))) => {
                if let Err(violation) = self.order.handle_message(now, from, message) {
                    tracing::warn!(%from, %violation, "ignored an impossible message");
                }
            }
            Some((from, Message::Dht(message))) => self.dht.handle_message(from, message),
            Some((from, Message::Tentative(message))) => self.offline.handle_message(from, message),
            Some((from, Message::Call(call))) => {
                let round_trip = self.mesh.round_trip(from).unwrap_or_default();
                self.outputs.push_back(Output::Call(Incoming { from, call, round_trip }));
            }
            None => {}
        }
    }

    fn is_log_overgrown(&self) -> bool {
        self.dht.is_store_stalled()
            && self.order.log_bytes_after(self.dht.delivered()) / 2
                > self.dht.policy().log_bytes_max
    }

    /// Whether any of this member's files is not finishing its writes.
    pub fn is_disk_stalled(&self, now: Time) -> bool {
        self.order.is_disk_stalled(now) || self.dht.is_store_stalled() || self.offline.is_stalled()
    }

    /// Starts a request, which gets exactly one [`Output::Reply`].
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        if !matches!(&request, Request::ReadLocal(txn) if self.offline.read_mirror(id, txn)) {
            self.dht.submit(now, id, request);
        }
    }

    /// The same, for one [`Output::Tentative`].
    pub fn submit_tentative(&mut self, id: RequestId, txn: Arc<Txn>) {
        if txn.may_grow() && self.dht.is_low_on_space(self.me) {
            self.outputs.push_back(Output::Tentative(id, Err(dht::Error::NoSpace.into())));
        } else {
            self.offline.submit(id, txn);
        }
    }

    pub fn handle_read(&mut self, done: ReadDone) {
        self.dht.handle_read(done);
    }

    pub fn handle_tentative_written(&mut self) {
        self.offline.handle_written();
    }

    pub fn handle_logged(&mut self, receipt: Receipt) {
        self.mesh.set_writes(receipt.writes);
        self.order.handle_stored(receipt.log);
        self.dht.handle_acceptors_stored(receipt.acceptors);
    }

    pub fn handle_store_written(&mut self) -> Result<(), Fault> {
        Ok(self.dht.handle_store_written()?)
    }

    /// Prepares to stop: hands the root role over, if it can, and does not take it again.
    pub fn retire(&mut self) {
        self.is_retiring = true;
        self.order.retire();
    }

    pub fn turn(&mut self, now: Time) -> Result<(), Fault> {
        self.fault.take().map_or(Ok(()), Err)?;
        self.survey(now);
        if self.is_outdated {
            return Err(Fault::Outdated("another peer has seen later writes from it"));
        }
        if self.vetting_until.is_none() {
            if self.is_retiring
                && let Some(successor) = self.dht.successor(&self.order)
            {
                self.order.hand_over(now, successor);
            }
            self.order.turn(now)?;
        }
        loop {
            self.dht.turn(now, &mut self.order)?;
            self.survey(now);
            if self.vetting_until.is_none() {
                self.order.turn(now)?;
            }
            if !self.route_outputs() {
                break;
            }
        }
        self.offline.turn(now, &mut self.dht, self.order.is_root())?;
        self.route_outputs();
        self.take_mesh_outputs();
        self.take_writes(now);
        Ok(())
    }

    /// Advertises this member's rank, and passes any change of the component on.
    fn survey(&mut self, now: Time) {
        self.mesh.set_rank(match self.order.root(now) {
            _ if self.order.is_root() => Rank::Root { epoch: self.order.epoch().0 },
            Some(_) => Rank::Follower,
            None => Rank::Adrift { decided: self.order.decided().0 },
        });
        self.mesh.set_lame(self.is_disk_stalled(now));
        let version = self.dht.catalog_version();
        let is_catalog_new = version != std::mem::replace(&mut self.viewed_version, version);
        if is_catalog_new {
            self.mesh.set_members(members(&self.dht));
        }
        let has_changed = self.mesh.turn(now);
        self.take_mesh_outputs();
        if has_changed || is_catalog_new {
            self.update_views(now);
        }
        if self
            .vetting_until
            .take_if(|until| now >= *until || self.mesh.is_greeted_by_all())
            .is_some()
        {
            self.mesh.announce(now);
        }
    }

    /// How long this member and each of its neighbours would take to hear from a majority.
    fn to_majority(&self) -> BTreeMap<MemberId, Duration> {
        let voters = self.dht.catalog().voters();
        let configuration = Configuration::Stable(voters);
        let distances = self.mesh.distances().filter_map(|(from, round_trips)| {
            let nearness = |to| round_trips.get(&to).copied().map(Reverse);
            Some((from, configuration.reached(nearness)?.0))
        });
        distances.collect()
    }

    fn update_views(&mut self, now: Time) {
        let component = self.mesh.component();
        let to_majority = if component.is_calm { self.to_majority() } else { BTreeMap::new() };
        let (round_trips, lag) = (component.round_trips.clone(), component.lag);
        let stalled =
            component.members.iter().filter(|&member| self.mesh.is_lame(member)).collect();
        let level_of =
            |member| Some((member, levels::reported(self.mesh.advertised_contact(member)?)));
        let levels = component.members.iter().filter_map(level_of).collect();
        let view = dht::View { round_trips, lag, to_majority, stalled, levels };
        let round_trip_max = view.round_trip_max();
        self.dht.set_view(now, view);
        self.offline.set_neighbours(
            component.members.iter().filter(|&it| self.mesh.is_neighbour(it)).collect(),
        );
        let root = match component.anchor_rank {
            Rank::Root { epoch } => Some((Epoch(epoch), component.anchor)),
            Rank::Follower | Rank::Adrift { .. } => None,
        };
        // The token alone makes a link, but the log may bring the next token.
        let is_member = |child: &MemberId| {
            self.dht.catalog().members().contains_key(child)
                || self.order.configuration().is_voter(*child)
        };
        self.order.set_view(pulse::View {
            reachable: component.members.clone(),
            root,
            children: component.children(self.me).filter(is_member).collect(),
            candidates: self.dht.candidates(),
            round_trip_max,
            lag,
        });
    }

    /// Returns whether the DHT was given something to act on.
    fn route_outputs(&mut self) -> bool {
        let mut has_synced = false;
        while let Some(output) = self.order.poll_output() {
            match output {
                pulse::Output::Send { to, message } => self.mesh.send(to, Message::Order(message)),
                pulse::Output::Synced(id) => {
                    self.dht.handle_synced(id);
                    has_synced = true;
                }
            }
        }
        while let Some(output) = self.dht.poll_output() {
            match output {
                dht::Output::Send { to, message } => self.mesh.send(to, Message::Dht(message)),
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
                    self.mesh.send(to, Message::Tentative(message))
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

    fn take_mesh_outputs(&mut self) {
        while let Some(output) = self.mesh.poll_output() {
            match output {
                mesh::Output::Send { neighbour, frame } => {
                    self.outputs.push_back(Output::Send { neighbour, frame })
                }
                mesh::Output::Close(neighbour) => self.outputs.push_back(Output::Close(neighbour)),
                mesh::Output::Outdated => self.is_outdated = true,
            }
        }
    }

    fn take_writes(&mut self, now: Time) {
        let (log, acceptors) = (self.order.take_write(now), self.dht.take_acceptor_write());
        let has_writes = log.is_some() || acceptors.is_some();
        let peer_table = self.take_peer_table(now, has_writes);
        if has_writes || peer_table.is_some() {
            self.issued = Receipt {
                writes: self.issued.writes + 1,
                log: log.as_ref().map_or(self.issued.log, |write| write.id),
                acceptors: acceptors.as_ref().map_or(self.issued.acceptors, |write| write.id),
            };
            // The disk starts first, so that it works while the network does.
            self.outputs.push_front(Output::Log(Box::new(LogJob {
                receipt: self.issued,
                log,
                acceptors,
                peer_table,
                level: self.dht.catalog().level(),
            })));
        }
        self.outputs
            .extend(self.dht.take_store_write().map(|write| Output::Store(Box::new(write))));
        self.outputs.extend(self.offline.take_write().map(Output::StoreTentative));
    }

    /// New addresses and restarts are stored at once. Counts of writes only ride along, or two
    /// idle members would go on storing that the other had stored something.
    fn take_peer_table(&mut self, now: Time, has_writes: bool) -> Option<PeerTable> {
        let version = self.mesh.peer_table_version();
        let is_due = has_writes && now - self.peer_table_stored_at >= PEER_TABLE_INTERVAL;
        (is_due || version != self.peer_table_stored_version).then(|| {
            (self.peer_table_stored_version, self.peer_table_stored_at) = (version, now);
            self.mesh.peer_table().clone()
        })
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Time {
        let others = [
            self.order.poll_timeout(),
            self.dht.poll_timeout(&self.order),
            self.offline.poll_timeout(),
        ];
        others.into_iter().flatten().fold(self.mesh.poll_timeout(), Time::min)
    }
}

fn members(dht: &Dht) -> Members {
    let members = dht.catalog().members().iter();
    Members::new(members.map(|(&id, it)| (id, it.profile.zone.as_deref())), dht.catalog().issued())
}
