//! What only the driver of `default` has: the real links, the tokens, joiners, and the ways for the other spaces.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_overlay::ClusterId;
use pulsetree_overlay::net::{
    Event, Incoming, Link, Roster, Token, Transport, append_frame, compress,
};
use pulsetree_storage::catalog::Action;
use pulsetree_storage::dht::{Error, Reply, Request};
use tokio::sync::{mpsc, oneshot, watch};

use super::input::{Asker, Halt, Input};
use crate::node::client_url::ClientUrl;
use crate::node::core::{Core, Frame, reports};
use crate::node::data::{DataError, Membership};
use crate::node::disks::Disks;
use crate::node::duties::Cluster;
use crate::node::join;
use crate::node::rules::Rules;
use crate::node::switch::{Exit, Parting, Switch};

const ROSTER_INTERVAL: Duration = Duration::from_millis(20);

pub(in crate::node) struct ClusterPort {
    membership: Membership,
    client_urls: Vec<ClientUrl>,
    links: BTreeMap<MemberId, Outgoing>,
    pub(super) calls: mpsc::Sender<Incoming>,
    inputs: flume::Sender<Input>,
    pub roster: watch::Sender<Roster>,
    roster_at: Time,
    /// The versions of the peer table and of the catalog that the roster was made from.
    roster_versions: Option<(u64, u64)>,
    pub rules: watch::Sender<Arc<Rules>>,
    pub cluster: watch::Sender<Arc<Cluster>>,
    cluster_version: u64,
    /// The version of the ways that the switch has, unless the links have changed since.
    ways_version: Option<u64>,
    /// The bytes, and the messages.
    pub(super) sent: (u64, u64),
}

struct Outgoing {
    link: Link,
    transport: Transport,
    /// The encoded frames of this turn.
    frames: Vec<u8>,
}

impl ClusterPort {
    pub fn new(
        core: &Core,
        membership: Membership,
        client_urls: Vec<ClientUrl>,
        calls: mpsc::Sender<Incoming>,
        inputs: flume::Sender<Input>,
    ) -> Self {
        let catalog = core.dht().catalog();
        Self {
            roster: watch::Sender::new(roster(core, Time::ZERO, &membership)),
            rules: watch::Sender::new(Arc::new(Rules::new(catalog.security().clone()))),
            cluster: watch::Sender::new(Arc::new(Cluster::of(catalog))),
            cluster_version: core.dht().catalog_version(),
            membership,
            client_urls,
            links: BTreeMap::new(),
            calls,
            inputs,
            roster_at: Time::ZERO,
            roster_versions: None,
            ways_version: None,
            sent: (0, 0),
        }
    }

    pub(super) fn transport(&self, member: MemberId) -> Option<Transport> {
        self.links.get(&member).map(|outgoing| outgoing.transport)
    }

    pub(super) fn handle(
        &mut self,
        now: Time,
        core: &mut Core,
        switch: &Arc<Switch>,
        event: Event<Frame>,
    ) -> Result<Option<(Request, Asker)>, Halt> {
        match event {
            Event::Frames { member, frames } => {
                core.handle_progress(now, member);
                for frame in frames {
                    core.handle_frame(now, member, frame);
                }
            }
            Event::Moved(contact) => {
                core.set_contact(reports::with_client_urls(contact, &self.client_urls))
            }
            Event::Call(to, call) => core.call(to, call),
            Event::Up { member, link, transport, dialed } => {
                if let Some(at) = dialed {
                    core.note_reached(member, at);
                }
                self.links.insert(member, Outgoing { link, transport, frames: Vec::new() });
                self.ways_version = None;
                core.handle_link_up(now, member);
            }
            Event::Down(member) => {
                self.close(member);
                core.handle_link_down(member);
            }
            Event::Join { key, generation, request, answer } => {
                match join::read_request(core.dht().catalog(), key.clone(), generation, &request) {
                    Ok(action) => return Ok(self.admit(core, switch, action, key, answer)),
                    Err(refusal) => drop(answer.send(refusal)),
                }
            }
            Event::Removed => return Err(Halt::Removed),
            Event::MissedBy(other) if self.stands_in_for(core, other) => {
                return Err(Halt::SecondCluster(other));
            }
            Event::MissedBy(_) => {}
        }
        Ok(None)
    }

    /// Returns the request to make now. A joiner that takes another's place needs the consent of that one's spaces first.
    fn admit(
        &self,
        core: &Core,
        switch: &Arc<Switch>,
        action: Action,
        key: Bytes,
        answer: oneshot::Sender<Bytes>,
    ) -> Option<(Request, Asker)> {
        let (catalog, cluster) = (core.dht().catalog(), self.cluster.borrow().clone());
        let replaced = match &action {
            Action::Join { profile, replace: true, .. } if catalog.with_key(&key).is_none() => {
                cluster.named(&profile.name)
            }
            _ => None,
        };
        let Some(old) = replaced.filter(|&old| cluster.directory.of_peer(old).next().is_some())
        else {
            return Some((Request::Administer(action), Asker::Joiner { key, answer }));
        };
        let (inputs, asker) = (self.inputs.clone(), switch.clone());
        switch.spawn(async move {
            match asker.objections(&cluster, old, Parting::Abrupt).await.pop() {
                None => drop(
                    inputs
                        .send_async(Input::Request(
                            Request::Administer(action),
                            None,
                            Asker::Joiner { key, answer },
                        ))
                        .await,
                ),
                Some((_, objection)) => drop(answer.send(join::withheld(objection))),
            }
        });
        None
    }

    pub(super) fn answer_joiner(
        &self,
        core: &Core,
        key: &[u8],
        outcome: Result<Reply, Error>,
    ) -> Bytes {
        join::write_answer(core, &self.membership, key, outcome)
    }

    /// Whether this peer is best explained as a member of `other` that has lost its directory. A
    /// cluster that anyone has joined was meant to exist.
    fn stands_in_for(&self, core: &Core, other: ClusterId) -> bool {
        // The peer table tells of joiners while the log is still being replayed.
        let is_alone = core.dht().catalog().issued() == 1 && core.mesh().peer_table().is_empty();
        let since_1970 = UNIX_EPOCH.elapsed().unwrap_or_default();
        is_alone && self.membership.cluster.may_stand_in_for(other, since_1970)
    }

    /// Takes up rotations, removals and changes to the accounts. That comes before any answer of the turn,
    /// since whoever gets one may rely on them.
    pub(super) fn follow_catalog(
        &mut self,
        now: Time,
        core: &Core,
        disks: &Disks,
    ) -> Result<(), DataError> {
        let (catalog, Membership { keyring, removed, .. }) =
            (core.dht().catalog(), &mut self.membership);
        let (security, rules) = (catalog.security(), self.rules.borrow().clone());
        if !Arc::ptr_eq(&security.accounts, &rules.security.accounts)
            || security.authority != rules.security.authority
        {
            self.rules.send_replace(Arc::new(Rules::new(security.clone())));
        }
        if std::mem::replace(&mut self.cluster_version, core.dht().catalog_version())
            != self.cluster_version
        {
            let cluster = Arc::new(Cluster::of(catalog));
            self.cluster.send_if_modified(|known| std::mem::replace(known, cluster) != *known);
        }
        let before = (keyring.generation(), removed.len());
        for (&generation, secret) in catalog.tokens().range(before.0.saturating_add(1)..) {
            tracing::info!("the cluster token has been rotated");
            if let Some(token) = Token::new(&secret.0) {
                keyring.rotate(generation, token);
            }
        }
        if catalog.issued() as usize > catalog.members().len() + removed.len() {
            removed.extend(catalog.removed());
        }
        if (keyring.generation(), removed.len()) != before {
            self.roster.send_replace(roster(core, now, &self.membership));
            disks.update(&self.membership)?;
        }
        Ok(())
    }

    /// Passes changes on to the network.
    pub(super) fn observe(&mut self, now: Time, core: &Core) -> Result<(), Halt> {
        if now - self.roster_at < ROSTER_INTERVAL {
            return Ok(());
        }
        self.roster_at = now;
        if self.membership.removed.contains(core.me()) {
            return Err(Halt::Removed);
        }
        let mesh = core.mesh();
        let versions = (mesh.peer_table_version(), core.dht().catalog_version());
        let is_same = |roster: &Roster| {
            roster.reachable == mesh.component().members
                && roster.wanted == wanted(core, &self.membership.removed)
                && roster.links == mesh.link_states(now)
        };
        if self.roster_versions.replace(versions) != Some(versions)
            || !is_same(&self.roster.borrow())
        {
            // A link may have turned out to be long.
            self.ways_version = None;
            self.roster.send_replace(roster(core, now, &self.membership));
        }
        Ok(())
    }

    pub(super) fn send(&mut self, neighbour: MemberId, frame: &Frame) {
        if let Some(outgoing) = self.links.get_mut(&neighbour) {
            self.sent.1 += u64::from(matches!(frame, Frame::Data { .. }));
            append_frame(frame, &mut outgoing.frames);
        }
    }

    pub(super) fn close(&mut self, neighbour: MemberId) {
        self.links.remove(&neighbour);
    }

    /// Puts the frames of this turn on their links, and keeps the switch up to date.
    pub(super) fn flush(&mut self, now: Time, core: &mut Core, switch: &Switch) {
        for (&neighbour, outgoing) in self.links.iter_mut().filter(|(_, it)| !it.frames.is_empty())
        {
            let mut frames = std::mem::take(&mut outgoing.frames);
            core.note_sent(frames.len());
            if core.should_compress(now, neighbour) {
                frames = compress(frames);
            }
            self.sent.0 += frames.len() as u64;
            outgoing.link.sender().send(frames);
        }
        if std::mem::replace(&mut self.ways_version, core.ways_version()) != self.ways_version
            && let Some(ways) = core.ways()
        {
            let exits = self.links.iter().map(|(&neighbour, it)| {
                (
                    neighbour,
                    Exit {
                        link: it.link.sender().clone(),
                        is_long: core.mesh().is_long_link(now, neighbour),
                    },
                )
            });
            switch.set_ways(ways, exits.collect());
        }
        let sent = switch.turn();
        self.sent.0 += sent.bytes;
        core.note_sent(sent.far_bytes);
    }
}

fn wanted(core: &Core, removed: &MemberSet) -> MemberSet {
    core.mesh().wanted().iter().filter(|&it| !removed.contains(it)).collect()
}

fn roster(core: &Core, now: Time, Membership { keyring, removed, .. }: &Membership) -> Roster {
    let (mesh, is_kept) = (core.mesh(), |id: &MemberId| !removed.contains(*id));
    let members = core.dht().catalog().members().iter().filter(|(id, _)| is_kept(id));
    Roster {
        keyring: keyring.clone(),
        keys: members.map(|(&id, member)| (id, member.profile.key.clone())).collect(),
        removed: removed.clone(),
        contacts: mesh
            .peer_table()
            .iter()
            .map(|(&id, known)| (id, known.contact.clone()))
            .collect(),
        reached_at: mesh
            .peer_table()
            .iter()
            .filter_map(|(&id, known)| Some((id, known.reached_at?)))
            .collect(),
        wanted: wanted(core, removed),
        reachable: mesh.component().members.clone(),
        links: mesh.link_states(now),
    }
}
