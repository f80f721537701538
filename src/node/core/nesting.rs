//! The calls by which the core of `default` carries the other spaces, and by which their cores are carried.
//!
//! Each space has a [`Core`] of its own on each of its peers. That of `default` has the real links. The others have nested
//! meshes, and their driver passes their [envelopes](Envelope) through the peer's tunnels.

use std::sync::Arc;

use pulsetree_base::{MemberId, Time};
use pulsetree_overlay::mesh::Ways;
use pulsetree_overlay::tunnel::Packet;
use pulsetree_storage::dht::Fault;

use super::keyspace::Network;
use super::{Core, Envelope, Message, Parcel};

/// What the core of a space is told by its peer.
#[derive(Debug)]
pub enum Delivery {
    Ways(Arc<Ways>),
    /// This has come from that peer.
    Envelope(MemberId, Envelope),
    /// The tunnel to this peer has broken.
    Broken(MemberId),
}

impl Core {
    /// The ways to the other peers. There are none to be had while they may still say that this peer's disk is outdated.
    pub fn ways(&self) -> Option<Ways> {
        self.network.is_open().then(|| self.mesh().ways())
    }

    /// This changes whenever the [ways](Self::ways) may have.
    pub fn ways_version(&self) -> Option<u64> {
        self.network.is_open().then(|| self.mesh().ways_version())
    }

    pub fn send_packet(&mut self, peer: MemberId, packet: Packet<Parcel>) {
        self.network.mesh.send(peer, Message::Tunnel(packet));
    }

    /// Gives the core of a space the ways of its peer. It takes no part before the first call.
    pub fn set_ways(&mut self, now: Time, ways: Arc<Ways>) {
        if let Some(links) = &mut self.space_links {
            links.set_ways(ways, &mut self.network.mesh);
            self.network.begin_vetting(now);
        }
    }

    pub fn handle_delivery(&mut self, now: Time, delivery: Delivery) -> Result<(), Fault> {
        match delivery {
            Delivery::Ways(ways) => self.set_ways(now, ways),
            Delivery::Envelope(peer, envelope) => self.handle_envelope(now, peer, envelope)?,
            Delivery::Broken(peer) => self.handle_broken_tunnel(peer),
        }
        Ok(())
    }

    fn handle_envelope(
        &mut self,
        now: Time,
        peer: MemberId,
        envelope: Envelope,
    ) -> Result<(), Fault> {
        // What was meant for a link must not go out on the next one to the same member.
        self.take_mesh_outputs()?;
        let Some(links) = &mut self.space_links else { return Ok(()) };
        let member = envelope.from;
        for frame in links.handle_envelope(
            now,
            peer,
            envelope,
            &mut self.network.mesh,
            self.keyspace.dht().catalog(),
        ) {
            self.handle_frame(now, member, frame);
        }
        Ok(())
    }

    fn handle_broken_tunnel(&mut self, peer: MemberId) {
        if let Some(links) = &mut self.space_links {
            links.handle_broken(peer, &mut self.network.mesh);
        }
    }

    /// Closes a space's links. The next turn opens them anew.
    pub fn close_links(&mut self) {
        if let Some(links) = &mut self.space_links {
            links.close_all(&mut self.network.mesh);
        }
    }

    /// The next envelope that a space's core sends, with the peer that it goes to.
    pub fn poll_envelope(&mut self) -> Option<(MemberId, Envelope)> {
        self.space_links.as_mut()?.poll_envelope()
    }

    /// Whether this is the core of a space that has removed this member.
    pub fn is_removed_from_space(&self) -> bool {
        self.space_links.as_ref().is_some_and(|links| links.is_removed)
    }
}
