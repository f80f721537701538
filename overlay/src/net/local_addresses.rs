//! Where this peer can be found.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use libp2p::{Multiaddr, PeerId};
use pulsetree_base::MemberId;

use super::address::socket_of;
use super::{Address, Transport};
use crate::Contact;

/// The most addresses of each kind that are kept.
const ADDRESSES_MAX: usize = 16;

pub(super) struct LocalAddresses {
    me: PeerId,
    /// If there are any, no others are announced.
    advertised: Vec<Address>,
    /// What the sockets are bound to, which may be any address.
    bound: Vec<(SocketAddr, Transport)>,
    /// What that comes to on this machine, the likeliest to be reachable first.
    listening: Vec<(SocketAddr, Transport)>,
    /// Those of this machine's addresses at which a neighbour has seen it.
    worked: BTreeSet<IpAddr>,
    /// What each neighbour saw, where that is none of this machine's own addresses.
    sightings: BTreeMap<MemberId, Sighting>,
}

#[derive(Clone, Copy)]
pub(super) enum Sighting {
    /// It reached this peer here.
    Dialed(SocketAddr),
    /// This peer's connection came from here.
    Source(IpAddr),
}

impl LocalAddresses {
    pub fn new(me: PeerId, advertised: Vec<Address>, bound: &[Multiaddr]) -> Self {
        let bound =
            bound.iter().filter_map(|it| Some((socket_of(it)?, Transport::of(it)))).collect();
        let mut addresses = Self {
            me,
            advertised,
            bound,
            listening: Vec::new(),
            worked: BTreeSet::new(),
            sightings: BTreeMap::new(),
        };
        // The system may never tell of any.
        addresses.set_interfaces(&[]);
        addresses
    }

    /// Takes this machine's addresses, the likeliest to be reachable first.
    pub fn set_interfaces(&mut self, ranked: &[IpAddr]) {
        let of_any = ranked.iter().flat_map(|&ip| {
            let sockets = self
                .bound
                .iter()
                .filter(move |(at, _)| at.ip().is_unspecified() && at.is_ipv4() == ip.is_ipv4());
            sockets.map(move |&(at, transport)| (SocketAddr::new(ip, at.port()), transport))
        });
        let named = self.bound.iter().copied().filter(|(at, _)| !at.ip().is_unspecified());
        // A link-local address means nothing without the dialer's own name for the interface.
        let is_usable = |(at, _): &(SocketAddr, Transport)| !matches!(at.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
        let mut seen = BTreeSet::new();
        self.listening =
            named.chain(of_any).filter(is_usable).filter(|it| seen.insert(*it)).collect();
        self.worked.retain(|ip| seen.iter().any(|(at, _)| at.ip() == *ip));
    }

    /// Whether something translates `ip` on its way to this machine.
    pub fn is_foreign(&self, ip: IpAddr) -> bool {
        !ip.is_loopback() && self.listening.iter().all(|(own, _)| own.ip() != ip)
    }

    /// Takes what a new neighbour saw. What former neighbours saw lasts until then, since it may be
    /// the only way back to this peer.
    pub fn learn(
        &mut self,
        member: MemberId,
        sighting: Sighting,
        is_linked: impl Fn(MemberId) -> bool,
    ) {
        self.sightings.retain(|&other, _| other != member && is_linked(other));
        let ip = match sighting {
            Sighting::Dialed(at) => at.ip(),
            Sighting::Source(ip) => ip,
        };
        self.worked.extend(self.listening.iter().map(|(own, _)| own.ip()).find(|own| *own == ip));
        let is_news = match sighting {
            Sighting::Dialed(at) => self.listening.iter().all(|(own, _)| *own != at),
            Sighting::Source(ip) => self.is_foreign(ip),
        };
        self.sightings.extend(is_news.then_some((member, sighting)));
    }

    pub fn contact(&self) -> Contact {
        let key = self.me.to_bytes().into();
        if !self.advertised.is_empty() {
            let addresses = self.advertised.iter().flat_map(Address::spelled_out).collect();
            return Contact { key, addresses, guesses: Vec::new() };
        }
        let (mut dialed, mut guesses) = (BTreeSet::new(), BTreeSet::new());
        for sighting in self.sightings.values() {
            for &(own, transport) in &self.listening {
                match *sighting {
                    Sighting::Dialed(at) => dialed.insert((at, transport)),
                    Sighting::Source(ip) => {
                        guesses.insert((SocketAddr::new(ip, own.port()), transport))
                    }
                };
            }
        }
        // To any other machine, a loopback address is that machine's own.
        let is_local = |(at, _): &&(SocketAddr, Transport)| at.ip().is_loopback();
        let has_others = !self.listening.iter().all(|entry| is_local(&entry));
        let mut own: Vec<_> =
            self.listening.iter().filter(|entry| !(has_others && is_local(entry))).collect();
        own.sort_by_key(|(at, _)| !self.worked.contains(&at.ip()));
        Contact {
            key,
            addresses: spell(dialed.iter().filter(|it| !self.listening.contains(it)))
                .chain(spell(own.into_iter()))
                .collect(),
            guesses: spell(guesses.difference(&dialed)).collect(),
        }
    }
}

fn spell<'a>(
    entries: impl Iterator<Item = &'a (SocketAddr, Transport)>,
) -> impl Iterator<Item = String> {
    entries.take(ADDRESSES_MAX).map(|&(at, transport)| transport.at(at).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(interfaces: &[String]) -> LocalAddresses {
        let bound = ["/ip4/0.0.0.0/tcp/7", "/ip6/::/tcp/7"].map(|it| it.parse().unwrap());
        let mut local_addresses = LocalAddresses::new(PeerId::random(), Vec::new(), &bound);
        local_addresses
            .set_interfaces(&Vec::from_iter(interfaces.iter().map(|it| it.parse().unwrap())));
        local_addresses
    }

    #[test]
    fn of_too_many_addresses_those_that_have_worked_come_first_and_then_the_likeliest() {
        let mut local_addresses =
            on(&Vec::from_iter((0..30).rev().map(|net| format!("172.{net}.0.1"))));
        assert_eq!(local_addresses.contact().addresses[0], "/ip4/172.29.0.1/tcp/7");
        local_addresses
            .learn(MemberId(1), Sighting::Source("172.3.0.1".parse().unwrap()), |_| true);
        let addresses = local_addresses.contact().addresses;
        assert_eq!(addresses[..2], ["/ip4/172.3.0.1/tcp/7", "/ip4/172.29.0.1/tcp/7"]);
        assert_eq!(addresses.len(), ADDRESSES_MAX);
    }

    #[test]
    fn neighbours_teach_a_peer_the_addresses_that_it_cannot_see() {
        let mut local_addresses = on(&["127.0.0.1".into(), "10.0.0.2".into(), "fe80::1".into()]);
        local_addresses.learn(
            MemberId(1),
            Sighting::Dialed("192.0.2.1:9".parse().unwrap()),
            |_| true,
        );
        local_addresses
            .learn(MemberId(2), Sighting::Source("192.0.2.1".parse().unwrap()), |_| true);
        local_addresses.learn(MemberId(3), Sighting::Source("10.0.0.2".parse().unwrap()), |_| true);
        let Contact { addresses, guesses, .. } = local_addresses.contact();
        assert_eq!(addresses, ["/ip4/192.0.2.1/tcp/9", "/ip4/10.0.0.2/tcp/7"]);
        assert_eq!(guesses, ["/ip4/192.0.2.1/tcp/7"]);

        local_addresses
            .learn(MemberId(2), Sighting::Source("192.0.2.5".parse().unwrap()), |_| false);
        let Contact { addresses, guesses, .. } = local_addresses.contact();
        assert_eq!((addresses.len(), guesses), (1, vec!["/ip4/192.0.2.5/tcp/7".to_owned()]));
    }
}
