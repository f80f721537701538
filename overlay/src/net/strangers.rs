//! Limits on the incoming connections that have not been admitted.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use libp2p::Multiaddr;
use libp2p::swarm::ConnectionId;

use super::Transport;
use super::address::socket_of;

/// The limit holds for each transport, so that forged UDP packets cannot take the places of TCP. As
/// many places again are kept for the members' addresses.
const STRANGERS_MAX: usize = 64;
const STRANGERS_PER_SOURCE_MAX: usize = 16;
/// The transport's handshake and the admission together may take this long.
const STAY_MAX: Duration = Duration::from_secs(12);

#[derive(Debug, thiserror::Error)]
#[error("too many connections are waiting to be admitted")]
pub(super) struct Crowded;

#[derive(Default)]
pub(super) struct Strangers {
    waiting: HashMap<ConnectionId, Stranger>,
    pub familiar: HashSet<IpAddr>,
}

struct Stranger {
    /// Its transport, and whether its address is familiar.
    room: (Transport, bool),
    source: Option<IpAddr>,
    since: Instant,
}

impl Strangers {
    pub fn enter(&mut self, connection: ConnectionId, remote: &Multiaddr) -> Result<(), Crowded> {
        let is_familiar = socket_of(remote).is_some_and(|at| self.familiar.contains(&at.ip()));
        let room = (Transport::of(remote), is_familiar);
        // One IPv6 host has a whole /64 to choose from.
        let source = socket_of(remote).map(|socket| match socket.ip() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        });
        let others = || self.waiting.values().filter(|other| other.room == room);
        if others().count() >= STRANGERS_MAX
            || others().filter(|other| other.source == source).count() >= STRANGERS_PER_SOURCE_MAX
        {
            return Err(Crowded);
        }
        self.waiting.insert(connection, Stranger { room, source, since: Instant::now() });
        Ok(())
    }

    /// The connection was admitted, or has ended.
    pub fn leave(&mut self, connection: ConnectionId) {
        self.waiting.remove(&connection);
    }

    pub fn overdue(&self) -> Vec<ConnectionId> {
        let late = self.waiting.iter().filter(|(_, stranger)| stranger.since.elapsed() > STAY_MAX);
        late.map(|(&connection, _)| connection).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_source_cannot_take_all_places_nor_one_transport_the_others() {
        let (mut strangers, mut connections) =
            (Strangers::default(), (0..).map(ConnectionId::new_unchecked));
        strangers.familiar.insert("127.0.1.1".parse().unwrap());
        let mut admitted = |address: &dyn Fn(u8) -> String| {
            let mut enter =
                |n| strangers.enter(connections.next().unwrap(), &address(n).parse().unwrap());
            (0..200).filter(|&n| enter(n).is_ok()).count()
        };
        assert_eq!(admitted(&|n| format!("/ip4/127.0.0.{n}/udp/1/quic-v1")), STRANGERS_MAX);
        assert_eq!(admitted(&|n| format!("/ip4/127.0.1.{n}/udp/1/quic-v1")), 1);
        assert_eq!(admitted(&|n| format!("/ip4/127.0.0.1/tcp/{n}")), STRANGERS_PER_SOURCE_MAX);
        assert_eq!(admitted(&|n| format!("/ip6/2001:db8::{n}/tcp/1")), STRANGERS_PER_SOURCE_MAX);
    }
}
