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
    listening: BTreeSet<(SocketAddr, Transport)>,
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
    pub fn new(me: PeerId, advertised: Vec<Address>) -> Self {
        Self { me, advertised, listening: BTreeSet::new(), sightings: BTreeMap::new() }
    }

    pub fn set_listening(&mut self, address: &Multiaddr, is_listening: bool) {
        // A link-local address means nothing without the dialer's own name for the interface.
        let is_usable =
            |at: &SocketAddr| !matches!(at.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
        if let Some(entry) = socket_of(address).filter(is_usable).zip(Some(Transport::of(address)))
        {
            if is_listening {
                self.listening.insert(entry)
            } else {
                self.listening.remove(&entry)
            };
        }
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
        let own = self.listening.iter().filter(|entry| !(has_others && is_local(entry)));
        Contact {
            key,
            addresses: spell(dialed.difference(&self.listening)).chain(spell(own)).collect(),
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

    #[test]
    fn neighbours_teach_a_peer_the_addresses_that_it_cannot_see() {
        let mut local_addresses = LocalAddresses::new(PeerId::random(), Vec::new());
        for address in ["/ip4/127.0.0.1/tcp/7", "/ip4/10.0.0.2/tcp/7", "/ip6/fe80::1/tcp/7"] {
            local_addresses.set_listening(&address.parse().unwrap(), true);
        }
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
