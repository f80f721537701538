//! When to dial whom.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use libp2p::swarm::ConnectionId;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId};
use pulsetree_quorum::MemberId;

use super::Roster;
use super::address::Transport;

const BACKOFF_MIN: Duration = Duration::from_millis(100);
const BACKOFF_MAX: Duration = Duration::from_secs(2);
/// TCP gets a head start: it is faster here, and tells at once when the other process dies.
const QUIC_DELAY: Duration = Duration::from_millis(750);
/// Of two members, the older waits for the newer to dial, which usually spares a second link.
const ELDER_DELAY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Dialer {
    schedules: BTreeMap<(MemberId, Transport), Schedule>,
}

struct Schedule {
    at: Instant,
    backoff: Duration,
    pending: Option<ConnectionId>,
}

impl Dialer {
    /// The dials that are due, to members for which `is_linked` is false.
    pub fn due(
        &mut self,
        me: MemberId,
        roster: &Roster,
        is_linked: impl Fn(MemberId) -> bool,
    ) -> Vec<DialOpts> {
        let now = Instant::now();
        let is_wanted = |member| member != me && !is_linked(member) && !roster.is_removed(member);
        self.schedules.retain(|&(member, _), _| is_wanted(member));
        let mut dials = Vec::new();
        for (&member, contact) in roster.contacts.iter().filter(|(member, _)| is_wanted(**member)) {
            let Ok(peer) = PeerId::from_bytes(&contact.key) else { continue };
            for (transport, delay) in
                [(Transport::Tcp, Duration::ZERO), (Transport::Quic, QUIC_DELAY)]
            {
                let at = now + delay + if me < member { ELDER_DELAY } else { Duration::ZERO };
                let fresh = Schedule { at, backoff: BACKOFF_MIN, pending: None };
                let schedule = self.schedules.entry((member, transport)).or_insert(fresh);
                if schedule.pending.is_some() || now < schedule.at {
                    continue;
                }
                let parsed =
                    contact.addresses.iter().filter_map(|text| text.parse::<Multiaddr>().ok());
                let addresses: Vec<_> =
                    parsed.filter(|address| Transport::of(address) == transport).collect();
                if !addresses.is_empty() {
                    // Dials from the listening port collide when both sides make them at once.
                    let dial = DialOpts::peer_id(peer)
                        .condition(PeerCondition::Always)
                        .addresses(addresses);
                    let dial = dial.allocate_new_port().build();
                    schedule.pending = Some(dial.connection_id());
                    dials.push(dial);
                }
            }
        }
        dials
    }

    /// A dial failed, or its connection ended.
    pub fn handle_ended(&mut self, connection: ConnectionId) {
        if let Some(schedule) = self.schedules.values_mut().find(|s| s.pending == Some(connection))
        {
            schedule.pending = None;
            schedule.at = Instant::now() + schedule.backoff;
            schedule.backoff = BACKOFF_MAX.min(schedule.backoff * 2);
        }
    }
}
