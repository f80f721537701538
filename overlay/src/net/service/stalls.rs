//! Moving off a transport whose links stall: from TCP to QUIC, to TCP with small segments, to a relay.

use std::time::Instant;

use libp2p::PeerId;
use pulsetree_base::MemberId;
use serde::de::DeserializeOwned;

use super::links::Kept;
use super::{Carries, Intent, Service};
use crate::net::Transport;

impl<F: DeserializeOwned + Send + 'static, E: Carries<F>> Service<F, E> {
    /// Copies the state of each link, since the mesh may have forgotten it by the time that it ends.
    pub(super) fn note_states(&mut self) {
        let roster = self.gate.roster.borrow();
        for (member, kept) in &mut self.links {
            kept.state = roster.links.get(member).copied().unwrap_or(kept.state);
        }
    }

    /// A link has closed, or another has replaced it.
    pub(super) fn note_end(&mut self, member: MemberId, kept: &Kept) {
        let (transport, age) = (kept.transport(), kept.since.elapsed());
        if self.hold_downs.note_end(Instant::now(), (kept.peer, transport), kept.state, age) {
            self.warn_of(format_args!(
                "connections by {transport} to peer number {member} are made, but then stall, as when a path drops large packets; trying other ways"
            ));
        }
    }

    /// Whether `peer` is neither to be dialed nor answered by `transport` for now.
    pub(super) fn is_avoided(&self, peer: PeerId, transport: Transport) -> bool {
        let (now, roster) = (Instant::now(), self.gate.roster.borrow());
        let member = self.member_with(&roster, peer);
        let is_reachable = member.is_some_and(|member| roster.reachable.contains(member));
        // A connection by TCP would take the place of a link that works.
        let would_displace = || {
            transport == Transport::Tcp
                && member
                    .and_then(|member| self.working(&roster, member))
                    .is_some_and(|kept| kept.transport() == Transport::Quic)
                && self.hold_downs.tcp_suspects(now).any(|suspect| suspect == peer)
        };
        self.hold_downs.is_held(now, (peer, transport), is_reachable) || would_displace()
    }

    pub(super) fn needs_small_segments(&self, intent: Intent, peer: Option<PeerId>) -> bool {
        let mut suspects = self.hold_downs.tcp_suspects(Instant::now());
        // Anyone may be at a bootstrap address.
        suspects.any(|suspect| intent == Intent::Hint || Some(suspect) == peer)
    }
}
