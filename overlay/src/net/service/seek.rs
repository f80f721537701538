//! Dialing: members at their own addresses, and the bootstrap addresses for whoever is there.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId, mdns};
use pulsetree_base::MemberId;
use serde::de::DeserializeOwned;

use super::missed::FOUNDER;
use super::{Carries, Done, Intent, Service};
use crate::net::address::socket_of;
use crate::net::dialer::Way;
use crate::net::{Address, Bootstrap, Transport};

/// How often the bootstrap addresses are dialed while a member is out of reach.
const HINT_INTERVAL: Duration = Duration::from_secs(3);
/// This interval applies instead while some member can be reached only through others.
const HINT_INTERVAL_RELAYED: Duration = Duration::from_secs(30);
const DISCOVERED_MAX: usize = 1024;
const ADDRESSES_MAX: usize = 64;

/// Where members might be, besides where they said.
pub(super) struct Hints {
    bootstrap: Vec<Address>,
    tried_at: Option<Instant>,
    is_resolving: bool,
    /// Who answered at each bootstrap address.
    found: BTreeMap<SocketAddr, PeerId>,
    /// The peers that mDNS has found.
    discovered: BTreeSet<(PeerId, Multiaddr)>,
    pub uses_mdns: bool,
}

impl Hints {
    pub fn new(bootstrap: Vec<Bootstrap>) -> Self {
        let uses_mdns = bootstrap.iter().any(|hint| matches!(hint, Bootstrap::Mdns));
        let addresses = bootstrap.into_iter().filter_map(|hint| match hint {
            Bootstrap::At(address) => Some(address),
            Bootstrap::Mdns => None,
        });
        Self {
            bootstrap: addresses.collect(),
            tried_at: None,
            is_resolving: false,
            found: BTreeMap::new(),
            discovered: BTreeSet::new(),
            uses_mdns,
        }
    }

    pub fn note_found(&mut self, address: &Multiaddr, peer: PeerId) {
        self.found.extend(socket_of(address).zip(Some(peer)));
    }
}

impl<F: DeserializeOwned + Send + 'static, E: Carries<F>> Service<F, E> {
    /// Starts whatever tries are due. Returns whether any link is missing.
    pub(super) async fn seek(&mut self) -> bool {
        let (due, is_any_relayed, is_any_lost) = {
            let roster = self.gate.roster.borrow();
            let missing: Vec<_> = roster
                .wanted
                .iter()
                .filter(|&member| self.working(&roster, member).is_none())
                .collect();
            let relayed =
                missing.iter().filter(|&&member| roster.reachable.contains(member)).count();
            let due = self.dialer.due(self.gate.claim.member, &roster, &missing);
            // A cluster's last member misses nobody, and must not seem to by dialing again.
            let me = self.gate.claim.member;
            let is_alone =
                me != FOUNDER && self.hints.tried_at.is_some() && roster.keys.keys().eq([&me]);
            (due, relayed > 0, relayed < missing.len() || (self.links.is_empty() && !is_alone))
        };
        if is_any_relayed {
            self.observe();
        }
        for (member, way) in due {
            match way {
                Way::Dial(transport) => self.look_up(member, transport),
                Way::Punch => self.call(member, false).await,
            }
        }
        if is_any_lost || is_any_relayed {
            self.resolve_hints(if is_any_lost { HINT_INTERVAL } else { HINT_INTERVAL_RELAYED });
        }
        is_any_lost || is_any_relayed
    }

    /// Everywhere that `member` may be found by `transport`.
    pub(super) fn addresses_of(&self, member: MemberId, transport: Transport) -> Vec<Address> {
        let roster = self.gate.roster.borrow();
        let Some(contact) = roster.contacts.get(&member) else { return Vec::new() };
        let told =
            contact.addresses.iter().chain(&contact.guesses).filter_map(|text| text.parse().ok());
        let discovered =
            self.hints.discovered.iter().filter(|(peer, _)| *peer.to_bytes() == contact.key);
        let discovered =
            discovered.filter_map(|(_, address)| Address::from_multiaddr(address).ok());
        let usable =
            |address: &Address| address.is_definite() && address.transports().eq([transport]);
        let reached =
            roster.reached_at.get(&member).map(|&at| Address::from_multiaddr(&transport.at(at)));
        reached
            .into_iter()
            .flatten()
            .chain(told)
            .chain(discovered)
            .filter(usable)
            .take(ADDRESSES_MAX)
            .collect()
    }

    /// Dials the IP addresses now, and each name once it is resolved.
    fn look_up(&mut self, member: MemberId, transport: Transport) {
        let (way, mut known) = (Way::Dial(transport), Vec::new());
        for address in self.addresses_of(member, transport) {
            match address.socket() {
                Some(socket) => known.push(transport.at(socket)),
                None => drop(self.tasks.spawn(async move {
                    Done::Due(member, way, address.resolve().await.unwrap_or_default())
                })),
            }
        }
        self.dial(member, way, known);
    }

    pub(super) fn dial(&mut self, member: MemberId, way: Way, mut addresses: Vec<Multiaddr>) {
        // libp2p tries only a few at a time, so they keep their order.
        let mut seen = BTreeSet::new();
        addresses.retain(|address| seen.insert(address.clone()));
        // The first handshake ends a dial, even with the wrong peer. Two sites may use the same
        // private address, and the one next door always answers first.
        let is_taken = |address: &Multiaddr| {
            socket_of(address).is_some_and(|at| self.dialer.is_taken(member, at))
        };
        if !addresses.iter().all(is_taken) {
            addresses.retain(|address| !is_taken(address));
        }
        let key =
            self.gate.roster.borrow().contacts.get(&member).map(|contact| contact.key.clone());
        let peer = key.and_then(|key| PeerId::from_bytes(&key).ok());
        let Some(peer) = peer.filter(|_| !addresses.is_empty()) else { return };
        if matches!(way, Way::Dial(transport) if self.is_avoided(peer, transport)) {
            return;
        }
        let dial = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(addresses);
        // Other dials from the listening port would collide with the other side's, or make its NAT
        // map that port elsewhere.
        let dial = if way == Way::Punch { dial } else { dial.allocate_new_port() };
        self.start_dial(dial.build(), Intent::Member(member, way));
    }

    pub(super) fn start_dial(&mut self, dial: DialOpts, intent: Intent) {
        let connection = dial.connection_id();
        self.small_segments.set(self.needs_small_segments(intent, dial.get_peer_id()));
        // A failure shows as a missing link, which is tried again.
        if self.swarm.dial(dial).is_ok() {
            self.intents.insert(connection, intent);
        }
    }

    fn resolve_hints(&mut self, interval: Duration) {
        let hints = &mut self.hints;
        if hints.is_resolving || hints.tried_at.is_some_and(|at| at.elapsed() < interval) {
            return;
        }
        hints.is_resolving = true;
        let bootstrap = hints.bootstrap.clone();
        self.tasks.spawn(async move {
            let found = futures::future::join_all(bootstrap.iter().map(Address::resolve)).await;
            Done::HintsResolved(found.into_iter().flatten().flatten().collect())
        });
    }

    pub(super) fn dial_hints(&mut self, addresses: Vec<Multiaddr>) {
        (self.hints.is_resolving, self.hints.tried_at) = (false, Some(Instant::now()));
        self.hints.found.retain(|&at, _| addresses.iter().any(|hint| socket_of(hint) == Some(at)));
        for address in addresses {
            let found = socket_of(&address).and_then(|at| self.hints.found.get(&at));
            if !found.is_some_and(|&peer| self.is_needless(peer, Transport::Quic)) {
                let dial = DialOpts::unknown_peer_id().address(address).allocate_new_port();
                self.start_dial(dial.build(), Intent::Hint);
            }
        }
    }

    /// Tells the limits on strangers where members are likely to come from.
    pub(super) fn note_familiar(&mut self) {
        let roster = self.gate.roster.borrow();
        let told = roster.contacts.values().flat_map(|it| it.addresses.iter().chain(&it.guesses));
        let told = told.filter_map(|text| text.parse::<Address>().ok()?.socket());
        let familiar = told.chain(roster.reached_at.values().copied()).map(|at| at.ip()).collect();
        self.swarm.behaviour_mut().streams.strangers.familiar = familiar;
    }

    pub(super) fn handle_mdns(&mut self, event: mdns::Event) {
        let discovered = &mut self.hints.discovered;
        match event {
            mdns::Event::Discovered(entries) => {
                discovered.extend(entries.into_iter().take(DISCOVERED_MAX - discovered.len()))
            }
            mdns::Event::Expired(entries) => discovered.retain(|entry| !entries.contains(entry)),
        }
    }
}
