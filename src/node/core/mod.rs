//! One peer's member of one space as a state machine, which tokio and the simulator both drive.
//!
//! The [`Core`] holds the space's mesh, the table of its other members, and the count of its writes. The log and all that
//! is derived from it are in a [`Keyspace`]. `nesting` tells how the cores of one peer work together.

mod disk_space;
pub mod keyspace;
mod nesting;
mod network;
mod parcel;
pub(super) mod reports;
mod space_links;
mod vitals;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::Contact;
use pulsetree_overlay::mesh::{self, Incarnations, Mesh, PeerTable};
use pulsetree_overlay::net::{Call, Incoming};
use pulsetree_overlay::tunnel::Packet;
use pulsetree_pulse::{LogWrite, Revision, Synchronizer, WriteId};
use pulsetree_storage::dht::{
    self, AcceptorWrite, Dht, Fault, Policy, ReadDone, ReadJob, Reply, Request, RequestId, WatchId,
};
use pulsetree_storage::disk::{StoreError, StoreWrite, TableWrite};
use pulsetree_storage::model::{Key, Level};
use pulsetree_storage::tentative::{self, Accepted, Offline};
use pulsetree_storage::txn::Txn;

pub use disk_space::DiskSpace;
use keyspace::{Keyspace, Network, Writes};
pub use nesting::Delivery;
use network::MeshNetwork;
pub use network::{Frame, Message};
pub use parcel::{Envelope, LinkSignal, Parcel, PipeId, PipeSignal};
use space_links::SpaceLinks;
use vitals::{Answers, Vitals, VitalsMessage};

/// How often what is known of the others is stored, while there are other writes to carry it.
const PEER_TABLE_INTERVAL: Duration = Duration::from_millis(500);

/// A *turn* is: feed any number of inputs; call [`turn`](Self::turn); drain
/// [`poll_output`](Self::poll_output). Take a turn by [`poll_timeout`](Self::poll_timeout). After
/// a [`Fault`], drop it.
pub struct Core {
    me: MemberId,
    network: MeshNetwork,
    /// Each space but `default` has these, in place of real links.
    space_links: Option<SpaceLinks>,
    keyspace: Keyspace,
    disk_space: Option<DiskSpace>,
    vitals: Answers,
    /// The receipt of the last job for the log file.
    issued: Receipt,
    peer_table_stored_version: u64,
    peer_table_stored_at: Time,
    outputs: VecDeque<Output>,
}

/// What a member's disks held when it started.
pub struct Boot {
    pub me: MemberId,
    /// This run has been begun in these, and stored.
    pub incarnations: Incarnations,
    pub peer_table: PeerTable,
    pub contact: Contact,
    pub keyspace: keyspace::Boot,
}

#[derive(Clone, Debug)]
pub struct Tuning {
    pub fan_out: usize,
    pub policy: Policy,
    /// The prefixes to keep a local copy of.
    pub mirrors: Vec<Key>,
}

#[derive(Debug)]
pub enum Output {
    Send {
        neighbour: MemberId,
        frame: Frame,
    },
    Close(MemberId),
    /// For the network, which is making a link to the caller.
    Call(Incoming),
    /// For the tunnel to this peer.
    Packet(MemberId, Packet<Parcel>),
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
    /// The count of writes. It is stored with the job, for the next run's [`Incarnations`].
    pub writes: u64,
    log: WriteId,
    acceptors: WriteId,
}

impl Core {
    pub fn new(now: Time, boot: Boot, tuning: Tuning, seed: u64) -> Result<Self, Fault> {
        let Boot { me, incarnations, peer_table, contact, keyspace } = boot;
        let Tuning { fan_out, policy, mirrors } = tuning;
        let (disk_mark, contact) =
            (incarnations.current(), reports::with_level(contact, policy.level_max));
        let keyspace =
            Keyspace::new(now, me, disk_mark.incarnation, keyspace, policy, mirrors, seed)?;
        let mesh = Mesh::new(now, me, incarnations, peer_table, contact, fan_out);
        Ok(Self {
            me,
            network: MeshNetwork::new(now, me, mesh, &keyspace),
            space_links: keyspace.dht().catalog().seats().map(|_| SpaceLinks::new(me)),
            keyspace,
            disk_space: None,
            vitals: Answers::default(),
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
        &self.network.mesh
    }

    pub fn order(&self) -> &Synchronizer {
        self.keyspace.order()
    }

    pub fn dht(&self) -> &Dht {
        self.keyspace.dht()
    }

    /// Gives access to the DHT's watchers and holds. Any call counts as an input, to be followed by
    /// a turn.
    pub fn dht_mut(&mut self) -> &mut Dht {
        self.keyspace.dht_mut()
    }

    pub fn offline(&self) -> &Offline {
        self.keyspace.offline()
    }

    /// If it fails, so does the next turn.
    pub fn with_offline<T>(
        &mut self,
        look: impl FnOnce(&mut Offline) -> Result<T, StoreError>,
    ) -> Option<T> {
        self.keyspace.with_offline(look)
    }

    pub fn set_contact(&mut self, contact: Contact) {
        self.network.mesh.set_contact(reports::with_level(contact, self.dht().policy().level_max));
    }

    /// The disk's space as it was last measured.
    pub fn disk_space(&self) -> Option<DiskSpace> {
        self.disk_space
    }

    pub fn set_disk_space(&mut self, space: DiskSpace) {
        self.disk_space = Some(space);
        let is_low = space.is_low(self.dht().is_low_on_space(self.me));
        self.dht_mut().set_low_on_space(is_low);
    }

    fn own_vitals(&self, askers: Revision) -> Vitals {
        let space = self.disk_space.unwrap_or_default();
        Vitals {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            disk_taken_bytes: space.taken_bytes,
            disk_free_bytes: space.free_bytes,
            lag: askers.0.saturating_sub(self.dht().catalog().last_write().0),
        }
    }

    /// Returns what each peer last said of itself, by name, and asks them all again.
    pub(super) fn vitals(&mut self, now: Time) -> Vec<(String, Vitals)> {
        let catalog = self.keyspace.dht().catalog();
        let last_write = catalog.last_write();
        if self.vitals.may_ask(now) && catalog.level() >= Level::SECOND {
            for &member in catalog.members().keys().filter(|&&it| it != self.me) {
                self.network.mesh.send(member, Message::Vitals(VitalsMessage::Ask(last_write)));
            }
        }
        let own = self.own_vitals(last_write);
        let of = |id| if id == self.me { Some(&own) } else { self.vitals.of(id) };
        catalog
            .members()
            .iter()
            .filter_map(|(&id, member)| Some((member.profile.name.clone(), of(id)?.clone())))
            .collect()
    }

    /// A dial of `member` at this address has worked.
    pub fn note_reached(&mut self, member: MemberId, at: SocketAddr) {
        self.network.mesh.note_reached(member, at);
    }

    /// Whether to compress what goes to this neighbour. On a LAN, that would take longer than it saves.
    /// The padding that tests a new link must keep its size.
    pub fn should_compress(&self, now: Time, neighbour: MemberId) -> bool {
        self.dht().catalog().level() >= Level::SECOND && self.mesh().is_long_link(now, neighbour)
    }

    /// So many bytes were put on links.
    pub fn note_sent(&mut self, bytes: usize) {
        self.network.mesh.note_sent(bytes);
    }

    /// Takes a message of the network's to another member's.
    pub fn call(&mut self, to: MemberId, call: Call) {
        self.network.mesh.send(to, Message::Call(call));
    }

    pub fn handle_link_up(&mut self, now: Time, neighbour: MemberId) {
        self.network.mesh.handle_link_up(now, neighbour);
    }

    pub fn handle_link_down(&mut self, neighbour: MemberId) {
        self.network.mesh.handle_link_down(neighbour);
    }

    /// Something has arrived on the link, though perhaps not a whole frame.
    pub fn handle_progress(&mut self, now: Time, neighbour: MemberId) {
        self.network.mesh.handle_progress(now, neighbour);
    }

    pub fn handle_frame(&mut self, now: Time, neighbour: MemberId, frame: Frame) {
        let arrived = self.network.mesh.handle_frame(now, neighbour, frame);
        let Some((from, message)) = arrived.filter(|_| self.network.is_open()) else { return };
        let message = match message {
            Message::Order(message) => keyspace::Message::Order(message),
            Message::Dht(message) => keyspace::Message::Dht(message),
            Message::Tentative(message) => keyspace::Message::Tentative(message),
            Message::Vitals(VitalsMessage::Tell(vitals)) => {
                return self.vitals.note(now, from, vitals);
            }
            Message::Vitals(VitalsMessage::Ask(theirs)) => {
                let answer = VitalsMessage::Tell(self.own_vitals(theirs));
                return self.network.mesh.send(from, Message::Vitals(answer));
            }
            Message::Tunnel(packet) => return self.outputs.push_back(Output::Packet(from, packet)),
            Message::Call(call) => {
                let round_trip = self.network.mesh.round_trip(from).unwrap_or_default();
                return self.outputs.push_back(Output::Call(Incoming { from, call, round_trip }));
            }
        };
        self.keyspace.handle_message(now, from, message);
    }

    /// Whether any of this member's files is not finishing its writes.
    pub fn is_disk_stalled(&self, now: Time) -> bool {
        self.keyspace.is_disk_stalled(now)
    }

    /// Starts a request, which gets exactly one [`Output::Reply`].
    pub fn submit(&mut self, now: Time, id: RequestId, request: Request) {
        self.keyspace.submit(now, id, request);
    }

    /// Starts a tentative transaction, which gets exactly one [`Output::Tentative`].
    pub fn submit_tentative(&mut self, id: RequestId, txn: Arc<Txn>) {
        self.keyspace.submit_tentative(id, txn);
    }

    pub fn handle_read(&mut self, done: ReadDone) {
        self.dht_mut().handle_read(done);
    }

    pub fn handle_tentative_written(&mut self) {
        self.keyspace.handle_tentative_written();
    }

    pub fn handle_logged(&mut self, receipt: Receipt) {
        self.network.mesh.set_writes(receipt.writes);
        self.keyspace.handle_logged(receipt.log, receipt.acceptors);
    }

    pub fn handle_store_written(&mut self) -> Result<(), Fault> {
        Ok(self.dht_mut().handle_store_written()?)
    }

    /// Asks `successor` to take the root's role, if this member has it.
    pub fn hand_over(&mut self, now: Time, successor: MemberId) {
        self.keyspace.hand_over(now, successor);
    }

    /// Prepares to stop: it hands the root role over, if it can, and does not take it again.
    pub fn retire(&mut self) {
        self.keyspace.retire();
    }

    pub fn turn(&mut self, now: Time) -> Result<(), Fault> {
        self.take_mesh_outputs()?;
        self.keyspace.turn(now, &mut self.network)?;
        self.take_mesh_outputs()?;
        if let Some(links) = &mut self.space_links {
            links.tend(now, &mut self.network.mesh, self.keyspace.dht().catalog());
        }
        while let Some(output) = self.keyspace.poll_output() {
            self.outputs.push_back(match output {
                keyspace::Output::Reply(id, answer) => Output::Reply(id, answer),
                keyspace::Output::Tentative(id, answer) => Output::Tentative(id, answer),
                keyspace::Output::Wake(id) => Output::Wake(id),
                keyspace::Output::Read(job) => Output::Read(job),
            });
        }
        self.take_writes(now);
        Ok(())
    }

    /// This may stand in for a turn that is not due yet, if the only inputs were heartbeats.
    pub fn answer_heartbeats(&mut self) -> Result<(), Fault> {
        self.take_mesh_outputs()
    }

    fn take_mesh_outputs(&mut self) -> Result<(), Fault> {
        while let Some(output) = self.network.mesh.poll_output() {
            match (output, &mut self.space_links) {
                (mesh::Output::Send { neighbour, frame }, None) => {
                    self.outputs.push_back(Output::Send { neighbour, frame })
                }
                (mesh::Output::Send { neighbour, frame }, Some(links)) => {
                    links.send(neighbour, &frame)
                }
                (mesh::Output::Close(neighbour), None) => {
                    self.outputs.push_back(Output::Close(neighbour))
                }
                (mesh::Output::Close(neighbour), Some(links)) => {
                    links.close(neighbour, &mut self.network.mesh)
                }
                (mesh::Output::Outdated, _) => {
                    return Err(Fault::Outdated("another peer has seen later writes from it"));
                }
            }
        }
        Ok(())
    }

    fn take_writes(&mut self, now: Time) {
        let Writes { log, acceptors, store, tentative } = self.keyspace.take_writes(now);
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
                level: self.dht().catalog().level(),
            })));
        }
        self.outputs.extend(store.map(|write| Output::Store(Box::new(write))));
        self.outputs.extend(tentative.map(Output::StoreTentative));
    }

    /// New addresses and restarts are stored at once. Counts of writes only ride along, or two
    /// idle members would go on storing that the other had stored something.
    fn take_peer_table(&mut self, now: Time, has_writes: bool) -> Option<PeerTable> {
        let version = self.network.mesh.peer_table_version();
        let is_due = has_writes && now - self.peer_table_stored_at >= PEER_TABLE_INTERVAL;
        (is_due || version != self.peer_table_stored_version).then(|| {
            (self.peer_table_stored_version, self.peer_table_stored_at) = (version, now);
            self.network.mesh.peer_table().clone()
        })
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Time {
        self.keyspace.poll_timeout().into_iter().fold(self.network.mesh.poll_timeout(), Time::min)
    }
}
