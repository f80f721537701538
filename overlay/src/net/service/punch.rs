//! Hole punching: two members that reach each other only through others dial at the same moment.
//!
//! Each first asks a member outside its NAT where its QUIC port appears. One then *calls* the other
//! with that address. The other answers with its own, and dials when the answer should be arriving.
//! Both NATs have then seen a packet go out before one comes in. If that fails, as it does where a
//! NAT picks a new port for each destination, the members stay relayed and try again later.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use pulsetree_base::MemberId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Carries, Done, Intent, Service};
use crate::net::dialer::Way;
use crate::net::{Address, Event, Transport};

/// NATs forget an unused UDP mapping after 30 s or more.
const OBSERVE_INTERVAL: Duration = Duration::from_secs(15);
/// How many members are asked each time. Some may not get UDP.
const MIRRORS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    /// Where the sender's QUIC port appears, if it is behind NAT and has found out.
    mapped: Option<SocketAddr>,
    is_answer: bool,
}

#[derive(Debug)]
pub struct Incoming {
    pub from: MemberId,
    pub call: Call,
    pub round_trip: Duration,
}

#[derive(Default)]
pub(super) struct Mapping {
    address: Option<SocketAddr>,
    asked_at: Option<Instant>,
}

impl Mapping {
    pub fn note(&mut self, observed: Option<SocketAddr>) {
        self.address = observed.or(self.address);
    }
}

impl<F: DeserializeOwned + Send + 'static, E: Carries<F>> Service<F, E> {
    /// Keeps this peer's mapping known and open.
    pub(super) fn observe(&mut self) {
        if self.mapping.asked_at.is_some_and(|at| at.elapsed() < OBSERVE_INTERVAL) {
            return;
        }
        let mut mirrors: Vec<_> =
            self.links.values().filter_map(|kept| Some((kept.peer, kept.mirror?))).collect();
        fastrand::shuffle(&mut mirrors);
        for (peer, at) in mirrors.into_iter().take(MIRRORS) {
            self.mapping.asked_at = Some(Instant::now());
            let dial = DialOpts::peer_id(peer).condition(PeerCondition::Always);
            self.start_dial(dial.addresses(vec![Transport::Quic.at(at)]).build(), Intent::Observe);
        }
    }

    pub(super) async fn call(&mut self, member: MemberId, is_answer: bool) {
        self.emit(Event::Call(member, Call { mapped: self.mapping.address, is_answer })).await;
    }

    pub(super) async fn handle_call(&mut self, Incoming { from, call, round_trip }: Incoming) {
        if self.working(&self.gate.roster.borrow(), from).is_some() {
            return;
        }
        let own = self.addresses_of(from, Transport::Quic);
        let mut sockets: Vec<_> =
            own.iter().filter_map(Address::socket).chain(call.mapped).collect();
        sockets.sort();
        sockets.dedup();
        let addresses = sockets.into_iter().map(|at| Transport::Quic.at(at)).collect();
        if call.is_answer {
            return self.dial(from, Way::Punch, addresses);
        }
        self.observe();
        self.call(from, true).await;
        self.tasks.spawn(async move {
            tokio::time::sleep(round_trip / 2).await;
            Done::Due(from, Way::Punch, addresses)
        });
    }
}
