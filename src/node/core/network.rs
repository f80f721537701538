//! A mesh, as the network of a keyspace.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::mesh::{self, Members, Mesh, Rank};
use pulsetree_overlay::net::Call;
use pulsetree_overlay::tunnel::Packet;
use pulsetree_pulse::{self as pulse, Epoch};
use pulsetree_storage::dht::{self, Dht};
use pulsetree_storage::model::Level;
use pulsetree_storage::tentative;
use serde::{Deserialize, Serialize};

use super::keyspace::{self, Keyspace, Network, Topology};
use super::parcel::Parcel;
use super::reports;
use super::vitals::VitalsMessage;

/// How long a starting member waits for its neighbours to vouch for its disk before it takes part,
/// beyond the round trips that it takes to make a link.
const VETTING: Duration = Duration::from_millis(600);
const VETTING_MAX: Duration = Duration::from_secs(5);
const LINK_ROUND_TRIPS: u32 = 6;

/// What the mesh carries from one peer to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Order(pulse::Message),
    Dht(dht::Message),
    Call(Call),
    Tentative(tentative::Message),
    /// This needs level 2.
    Vitals(VitalsMessage),
    /// Only a cluster with spaces sends this.
    Tunnel(Packet<Parcel>),
}

pub type Frame = mesh::Frame<Message>;

/// Invariant: this peer takes no part in the order until its neighbours have had the chance to say
/// that its disk has gone back in time, and none once one of them has.
pub(super) struct MeshNetwork {
    me: MemberId,
    pub mesh: Mesh<Message>,
    vetting: Vetting,
}

/// Until this is over, the peer keeps to itself.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Vetting {
    /// It takes this long once there can be links.
    Ahead(Duration),
    Until(Time),
    Over,
}

impl MeshNetwork {
    pub fn new(now: Time, me: MemberId, mut mesh: Mesh<Message>, keyspace: &Keyspace) -> Self {
        let round_trip =
            mesh.peer_table().values().map(|known| known.round_trip).max().unwrap_or_default();
        let vetting = VETTING_MAX.min(VETTING + round_trip.saturating_mul(LINK_ROUND_TRIPS));
        mesh.set_members(members(me, keyspace.dht()));
        let mut network = Self { me, mesh, vetting: Vetting::Ahead(vetting) };
        match keyspace.dht().catalog().seats() {
            Some(_) => network.mesh.nest(),
            None => network.begin_vetting(now),
        }
        network
    }

    pub fn begin_vetting(&mut self, now: Time) {
        if let Vetting::Ahead(time) = self.vetting {
            self.vetting = Vetting::Until(now + time);
        }
    }

    fn topology(&self) -> Topology {
        let (mesh, component) = (&self.mesh, self.mesh.component());
        let level_of = |member| Some((member, reports::level(mesh.advertised_contact(member)?)));
        Topology {
            round_trips: component.round_trips.clone(),
            lag: component.lag,
            distances: if component.is_calm { mesh.distances().collect() } else { BTreeMap::new() },
            stalled: component.members.iter().filter(|&member| mesh.is_lame(member)).collect(),
            levels: component.members.iter().filter_map(level_of).collect(),
            neighbours: component.members.iter().filter(|&it| mesh.is_neighbour(it)).collect(),
            root: match component.anchor_rank {
                Rank::Root { epoch } => Some((Epoch(epoch), component.anchor)),
                Rank::Follower | Rank::Adrift { .. } => None,
            },
            children: component.children(self.me).collect(),
        }
    }
}

impl Network for MeshNetwork {
    fn survey(&mut self, now: Time, keyspace: &Keyspace, is_wanted: bool) -> Option<Topology> {
        let order = keyspace.order();
        self.mesh.set_rank(match order.root(now) {
            _ if order.is_root() => Rank::Root { epoch: order.epoch().0 },
            Some(_) => Rank::Follower,
            None => Rank::Adrift { decided: order.decided().0 },
        });
        self.mesh.set_lame(keyspace.is_disk_stalled(now));
        self.mesh.set_idle(keyspace.is_idle());
        if is_wanted {
            self.mesh.set_members(members(self.me, keyspace.dht()));
            if keyspace.dht().catalog().level() >= Level::SECOND {
                self.mesh.allow_quiet();
            }
        }
        let topology = (self.mesh.turn(now) || is_wanted).then(|| self.topology());
        if matches!(self.vetting, Vetting::Until(until) if now >= until || self.mesh.is_greeted_by_all())
        {
            self.vetting = Vetting::Over;
            self.mesh.announce(now);
        }
        topology
    }

    fn is_open(&self) -> bool {
        self.vetting == Vetting::Over
    }

    fn send(&mut self, to: MemberId, message: keyspace::Message) {
        let message = match message {
            keyspace::Message::Order(message) => Message::Order(message),
            keyspace::Message::Dht(message) => Message::Dht(message),
            keyspace::Message::Tentative(message) => Message::Tentative(message),
        };
        self.mesh.send(to, message);
    }
}

fn members(me: MemberId, dht: &Dht) -> Members {
    let companions =
        dht.catalog().directory().of_peer(me).flat_map(|(_, it)| it.seats()).map(|seat| seat.peer);
    let members = dht.catalog().members().iter();
    Members::new(members.map(|(&id, it)| (id, it.profile.zone.as_deref())), dht.catalog().issued())
        .with_companions(companions.collect())
}
