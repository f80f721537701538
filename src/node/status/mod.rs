//! What a peer reports of itself and the cluster.

pub(super) mod problems;
mod resilience;
mod tolerance;

use std::net::IpAddr;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::net::{Transport, key_to_string};
use pulsetree_overlay::{ClusterId, Contact};
use pulsetree_quorum::Configuration;
use pulsetree_storage::catalog::{self, Member, Replicas, Seat};
use pulsetree_storage::model::{SLOTS, Slot, SlotSet};

use super::client_url::ClientUrl;
use super::core::{Core, reports};
use crate::client::json;
use crate::{Counters, Isolation, PeerState, PeerStatus, PrefixIsolation, Status};
use tolerance::FaultTolerance;

impl Core {
    /// Whether any join, promotion, handoff or departure is unfinished, as far as this peer knows.
    pub fn is_rebalancing(&self) -> bool {
        let catalog = self.dht().catalog();
        let reachable = &self.mesh().component().members;
        let is_moving = |(id, member): (&MemberId, &Member)| {
            member.leaving || (member.stale && reachable.contains(*id))
        };
        catalog.ring().is_handing_off()
            || *self.order().configuration() != Configuration::Stable(catalog.voters())
            || catalog.members().iter().any(is_moving)
            || !catalog.draining().is_empty()
            || reachable.iter().any(|member| u32::from(member.0) >= catalog.issued())
    }

    /// `name` is this peer's, which the catalog lacks until it has delivered its own join.
    pub(super) fn status(
        &self,
        now: Time,
        cluster: ClusterId,
        name: &str,
        transport: impl Fn(MemberId) -> Option<Transport>,
    ) -> Status {
        let (order, dht, component) = (self.order(), self.dht(), self.mesh().component());
        let (catalog, counters) = (dht.catalog(), dht.counters());
        let voters = order.configuration().newest();
        let sound = component.members.iter().filter(|&it| !self.mesh().is_lame(it)).collect();
        let tolerance =
            FaultTolerance::of(catalog, order.configuration(), &sound, &self.mesh().links());
        let status = Status {
            name: name.to_owned(),
            peer_id: self.peer_id(&self.mesh().contact().key),
            cluster_id: cluster.to_string(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            level: catalog.level().0,
            level_max: dht.policy().level_max.0,
            level_held_back_by: dht.holding_back(dht.policy().level_max),
            primary: dht.is_primary(),
            root: order.root(now).and_then(|root| self.name_of(root)),
            parent: self.parent_of(self.me()),
            children: component
                .children(self.me())
                .filter_map(|child| self.name_of(child))
                .collect(),
            epoch: order.epoch().0,
            revision: catalog.last_write().0,
            compacted_revision: catalog.horizon().0,
            weight_connected: voters.weight_of(&component.members),
            weight_total: voters.weight_total(),
            failures_tolerated: if dht.is_primary() { tolerance.failures as u64 } else { 0 },
            problems: Vec::new(),
            space: None,
            spaces: Vec::new(),
            unaware_of_revocation: catalog
                .unaware_of_restriction()
                .map(|(_, it)| it.profile.name.clone())
                .collect(),
            replicas: match catalog.replicas() {
                Replicas::Count(count) => Some(count.get()),
                Replicas::All => None,
            },
            keys: dht.key_count(),
            rebalancing: self.is_rebalancing(),
            slots_unavailable: dht.unserved().len() as u64,
            slots_short: tolerance.slots_short as u64,
            slots_moving: tolerance.slots_moving as u64,
            slots_differing: dht.differing().len() as u64,
            disk_stalled: self.is_disk_stalled(now),
            disk_free_bytes: self.disk_space().map(|space| space.free_bytes),
            disk_taken_bytes: self.disk_space().unwrap_or_default().taken_bytes,
            certificate_seconds_left: None,
            certificate_automatic: false,
            users_enabled: catalog.security().accounts.is_enabled,
            disk_reserve_bytes: self.disk_space().unwrap_or_default().reserve_bytes,
            no_space: dht.refuses_growth(),
            throttled: dht.is_throttling(),
            stuck: dht.is_stuck(),
            log_bytes: order.log_bytes_after(catalog.floor()) as u64,
            log_bytes_max: dht.policy().log_bytes_max as u64,
            transactions_waiting: dht.unfinished() as u64,
            transactions_open: 0,
            tentative: self.offline().unsettled() as u64,
            mirror_revision: Some(self.offline().mirrored())
                .filter(|(prefixes, _)| !prefixes.is_empty())
                .map(|(_, at)| at.0),
            isolation: catalog.prefixes().iter().map(rule).collect(),
            counters: Counters {
                one_phase_commits: counters.one_phase_commits + counters.foreseen_commits,
                optimistic_commits: counters.optimistic_commits + counters.foreseen_commits,
                optimistic_misses: counters.optimistic_misses,
                paxos_commits: counters.paxos_commits,
                takeovers: counters.takeovers,
                resolved_by_log: counters.resolved_by_log,
                aborted_for_absence: counters.aborted_for_absence,
                versions_copied: counters.versions_copied,
                scrubs: counters.scrubs,
                slots_mended: counters.slots_condemned,
                pulses_delivered: counters.pulses_delivered,
                actions_delivered: counters.actions_delivered,
                interactive_commits: counters.interactive_commits,
                promoted: counters.promoted,
                backdated: counters.backdated,
                conflicts: counters.conflicts,
                combined: counters.combined + order.interleaved(),
                ..Counters::default()
            },
            peers: catalog
                .members()
                .iter()
                .map(|(&id, member)| PeerStatus {
                    critical_relay: tolerance.critical_relays.contains(id),
                    ..self.peer_status(id, member, transport(id))
                })
                .collect(),
        };
        Status { problems: problems::diagnose(&status), ..status }
    }

    pub(super) fn ring(&self) -> json::Ring {
        let (catalog, reachable) = (self.dht().catalog(), &self.mesh().component().members);
        let numbers = |slots: SlotSet| slots.iter().map(Slot::index).collect();
        let peers = catalog.members().iter().map(|(&id, member)| {
            let holding = catalog.ring().holding(id);
            json::Holding {
                name: member.profile.name.clone(),
                connected: reachable.contains(id),
                slots: numbers(holding.current),
                incoming: numbers(holding.granted() - holding.current),
            }
        });
        json::Ring { slots: SLOTS, copies: catalog.copies_wanted(), peers: peers.collect() }
    }

    fn peer_status(&self, id: MemberId, member: &Member, link: Option<Transport>) -> PeerStatus {
        let (component, profile) = (self.mesh().component(), &member.profile);
        let holding = self.dht().catalog().ring().holding(id);
        let known = self.mesh().peer_table().get(&id).map(|record| &record.contact);
        let contact = if id == self.me() { Some(self.mesh().contact()) } else { known };
        let is_voting = self.order().configuration().newest().weight(id) == profile.weight;
        PeerStatus {
            name: profile.name.clone(),
            peer_id: self.peer_id(&profile.key),
            state: match member {
                Member { leaving: true, .. } => PeerState::Leaving,
                Member { stale: true, .. } => PeerState::Stale,
                _ if !is_voting || holding.granted() != holding.current => PeerState::CatchingUp,
                _ => PeerState::Ready,
            },
            connected: component.members.contains(id),
            disk_stalled: self.mesh().is_lame(id),
            disk_full: self.dht().is_low_on_space(id),
            level_max: self.dht().level_of(id).map(|level| level.0),
            critical_relay: false,
            link: link.filter(|_| self.mesh().is_neighbour(id)).map(|transport| match transport {
                Transport::Tcp => "tcp".to_owned(),
                Transport::Quic => "quic".to_owned(),
            }),
            round_trip_ms: self.mesh().round_trip(id).filter(|_| id != self.me()).map(milliseconds),
            parent: self.parent_of(id),
            parent_round_trip_ms: (component.tree.get(&id))
                .and_then(|&parent| self.mesh().round_trip_between(id, parent))
                .map(milliseconds),
            weight: profile.weight.0,
            zone: profile.zone.clone(),
            witness: profile.witness,
            root_priority: profile.root_priority,
            slots: holding.current.len() as u64,
            slots_incoming: (holding.granted() - holding.current).len() as u64,
            addresses: contact.map(|contact| contact.addresses.clone()).unwrap_or_default(),
            client_urls: contact.map(|contact| self.client_urls(id, contact)).unwrap_or_default(),
        }
    }

    /// Where clients that can reach this peer are likely to reach that one.
    fn client_urls(&self, id: MemberId, contact: &Contact) -> Vec<String> {
        let (own, is_me) = (self.mesh().contact(), id == self.me());
        let reached = self.mesh().peer_table().get(&id).and_then(|record| record.reached_at);
        let reached = reached.map(|address| address.ip()).filter(|_| !is_me);
        let known: Vec<_> = reached.iter().map(IpAddr::to_string).chain(hosts(contact)).collect();
        // Another machine's loopback address would lead clients to the wrong peer.
        let is_here =
            reached.is_some_and(|ip| ip.is_loopback()) || hosts(own).any(|it| known.contains(&it));
        let is_usable = |url: &ClientUrl| {
            is_me
                || !url.is_loopback()
                || (is_here && reports::client_urls(own).all(|it| it != *url))
        };
        let urls = reports::client_urls(contact).filter_map(|url| url.resolve(&known));
        urls.filter(is_usable).map(|url| url.to_string()).collect()
    }

    fn peer_id(&self, key: &[u8]) -> String {
        key_to_string(if self.dht().catalog().seats().is_some() {
            Seat::peer_key(key)
        } else {
            key
        })
    }

    fn name_of(&self, id: MemberId) -> Option<String> {
        self.dht().catalog().members().get(&id).map(|member| member.profile.name.clone())
    }

    fn parent_of(&self, id: MemberId) -> Option<String> {
        self.name_of(*self.mesh().component().tree.get(&id)?)
    }
}

/// Completes the status of a space with what only `default` knows of its peers: their links and their addresses.
pub(super) fn adopt_links(status: &mut Status, default: &Status) {
    for peer in &mut status.peers {
        let outer =
            default.peers.iter().find(|it| it.peer_id == peer.peer_id).cloned().unwrap_or_default();
        (peer.addresses, peer.client_urls) = (outer.addresses, outer.client_urls);
        if peer.connected {
            (peer.link, peer.round_trip_ms) =
                (outer.link, outer.round_trip_ms.or(peer.round_trip_ms));
        }
    }
}

/// The names and addresses in a contact's multiaddrs.
fn hosts(contact: &Contact) -> impl Iterator<Item = String> {
    contact.addresses.iter().filter_map(|address| Some(address.split('/').nth(2)?.to_owned()))
}

fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

fn rule((prefix, isolation): (&bytes::Bytes, catalog::Isolation)) -> PrefixIsolation {
    let isolation = match isolation {
        catalog::Isolation::Strict => Isolation::Strict,
        catalog::Isolation::Interval => Isolation::Interval,
    };
    PrefixIsolation { prefix: prefix.to_vec(), isolation }
}
