//! The links of a space's mesh, which run through the tunnels between its members' peers.
//!
//! This does for a space what libp2p does for `default`: it opens the links that the mesh wants, admits those of other
//! members, and turns removed members away.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time, codec};
use pulsetree_overlay::mesh::{Mesh, Ways};
use pulsetree_storage::catalog::{Catalog, Seat};

use super::network::{Frame, Message};
use super::parcel::{Envelope, LinkSignal};

const DIAL_INTERVAL: Duration = Duration::from_millis(500);
/// An envelope takes no further frame beyond this, so that other spaces get their turns on a thin link.
const ENVELOPE_BYTES: usize = 64 << 10;

/// In here, a `peer` is a number in the cluster, and a `member` is a number in the space.
///
/// Invariant: the mesh has a link to exactly the members in `links`.
pub(super) struct SpaceLinks {
    me: MemberId,
    ways: Arc<Ways>,
    links: BTreeMap<MemberId, Link>,
    dialed_at: BTreeMap<MemberId, Time>,
    /// Whether some member has said that this one was removed.
    pub is_removed: bool,
    envelopes: VecDeque<(MemberId, Envelope)>,
}

struct Link {
    peer: MemberId,
    /// The encoded frames that are not in an envelope yet.
    unsent: Vec<u8>,
}

fn is_removed(catalog: &Catalog, member: MemberId) -> bool {
    u32::from(member.0) < catalog.issued() && !catalog.members().contains_key(&member)
}

/// A joiner knows the members from its peer table before its log names them.
fn peer_of(member: MemberId, mesh: &Mesh<Message>, catalog: &Catalog) -> Option<MemberId> {
    let logged = catalog.members().get(&member).map(|it| &it.profile.key);
    Some(Seat::of(logged.or_else(|| Some(&mesh.peer_table().get(&member)?.contact.key))?)?.peer)
}

impl SpaceLinks {
    pub fn new(me: MemberId) -> Self {
        let (ways, links, dialed_at, envelopes) = Default::default();
        Self { me, ways, links, dialed_at, is_removed: false, envelopes }
    }

    pub fn set_ways(&mut self, ways: Arc<Ways>, mesh: &mut Mesh<Message>) {
        self.ways = ways;
        for (member, peer) in
            Vec::from_iter(self.links.iter().map(|(&member, link)| (member, link.peer)))
        {
            match self.ways.get(&peer) {
                Some(&way) => mesh.set_way(member, way),
                None => self.close(member, mesh),
            }
        }
    }

    pub fn handle_broken(&mut self, peer: MemberId, mesh: &mut Mesh<Message>) {
        self.links.retain(|&member, link| {
            if link.peer == peer {
                mesh.handle_link_down(member);
            }
            link.peer != peer
        });
    }

    pub fn close(&mut self, member: MemberId, mesh: &mut Mesh<Message>) {
        self.end(member, LinkSignal::Close, mesh);
    }

    pub fn close_all(&mut self, mesh: &mut Mesh<Message>) {
        while let Some(&member) = self.links.keys().next() {
            self.close(member, mesh);
        }
    }

    fn end(&mut self, member: MemberId, signal: LinkSignal, mesh: &mut Mesh<Message>) {
        self.seal(member);
        if let Some(link) = self.links.remove(&member) {
            mesh.handle_link_down(member);
            self.post(link.peer, member, signal);
        }
    }

    fn post(&mut self, peer: MemberId, to: MemberId, signal: LinkSignal) {
        self.envelopes.push_back((peer, Envelope { from: self.me, to, signal }));
    }

    /// Returns the frames that the envelope has for the mesh. The mesh must have no outputs waiting.
    pub fn handle_envelope(
        &mut self,
        now: Time,
        peer: MemberId,
        envelope: Envelope,
        mesh: &mut Mesh<Message>,
        catalog: &Catalog,
    ) -> Vec<Frame> {
        let (member, way) = (envelope.from, self.ways.get(&peer).copied());
        let is_linked = self.links.get(&member).is_some_and(|link| link.peer == peer);
        let is_plausible = is_linked
            || (member != self.me && peer_of(member, mesh, catalog).is_none_or(|it| it == peer));
        if envelope.to != self.me || !is_plausible {
            self.envelopes.extend(envelope.bounce().map(|it| (peer, it)));
            return Vec::new();
        }
        match (&envelope.signal, way) {
            (LinkSignal::Frames(bytes), _) if is_linked => match decode(bytes) {
                Ok(frames) => return frames,
                Err(error) => {
                    tracing::warn!(%member, %error, "closed a link");
                    self.close(member, mesh);
                }
            },
            (LinkSignal::Removed, _) => self.is_removed = true,
            (LinkSignal::Close, _) => {
                self.links.remove(&member);
                mesh.handle_link_down(member);
            }
            _ if is_removed(catalog, member) => self.post(peer, member, LinkSignal::Removed),
            // Both ends have opened it at once.
            (LinkSignal::Opened, _) if is_linked => {}
            (LinkSignal::Open | LinkSignal::Opened, Some(way)) => {
                if envelope.signal == LinkSignal::Open {
                    self.post(peer, member, LinkSignal::Opened);
                }
                self.links.insert(member, Link { peer, unsent: Vec::new() });
                self.dialed_at.remove(&member);
                mesh.handle_link_down(member);
                mesh.handle_link_up(now, member);
                mesh.set_way(member, way);
            }
            // The answer would close the link that is being opened.
            (LinkSignal::Frames(_), _) if self.dialed_at.contains_key(&member) => {}
            _ => self.envelopes.extend(envelope.bounce().map(|it| (peer, it))),
        }
        Vec::new()
    }

    /// Opens the links that are missing, and ends those to removed members.
    pub fn tend(&mut self, now: Time, mesh: &mut Mesh<Message>, catalog: &Catalog) {
        self.is_removed |= is_removed(catalog, self.me);
        while let Some(&member) = self.links.keys().find(|&&member| is_removed(catalog, member)) {
            self.end(member, LinkSignal::Removed, mesh);
        }
        self.dialed_at.retain(|_, at| now - *at < DIAL_INTERVAL);
        for member in mesh.wanted().iter() {
            if !self.links.contains_key(&member)
                && !self.dialed_at.contains_key(&member)
                && let Some(peer) =
                    peer_of(member, mesh, catalog).filter(|peer| self.ways.contains_key(peer))
            {
                self.dialed_at.insert(member, now);
                self.post(peer, member, LinkSignal::Open);
            }
        }
    }

    pub fn send(&mut self, member: MemberId, frame: &Frame) {
        let Some(link) = self.links.get_mut(&member) else { return };
        codec::encode_into(frame, &mut link.unsent);
        if link.unsent.len() >= ENVELOPE_BYTES {
            self.seal(member);
        }
    }

    fn seal(&mut self, member: MemberId) {
        if let Some(link) = self.links.get_mut(&member).filter(|link| !link.unsent.is_empty()) {
            let (peer, frames) = (link.peer, std::mem::take(&mut link.unsent));
            self.post(peer, member, LinkSignal::Frames(frames.into()));
        }
    }

    /// The next envelope to send, with the peer that it goes to.
    pub fn poll_envelope(&mut self) -> Option<(MemberId, Envelope)> {
        if self.envelopes.is_empty() {
            for member in Vec::from_iter(
                self.links
                    .iter()
                    .filter(|(_, it)| !it.unsent.is_empty())
                    .map(|(&member, _)| member),
            ) {
                self.seal(member);
            }
        }
        self.envelopes.pop_front()
    }
}

/// The frame that brought these bytes had a limit, so the lengths in them have one too.
fn decode(mut bytes: &[u8]) -> Result<Vec<Frame>, codec::Malformed> {
    let mut frames = Vec::new();
    while !bytes.is_empty() {
        let (frame, rest) = codec::decode_front(bytes)?;
        frames.push(frame);
        bytes = rest;
    }
    Ok(frames)
}
