//! Failure detection, discovery, routing and the tree, without sockets or clocks.

mod advert;
mod disk_mark;
mod frame;
mod graph;
mod heartbeat;
mod link;
mod members;
mod nested;
mod padding;
mod survey;
mod tree;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

pub use advert::{Advert, Rank, Version};
pub use disk_mark::{DiskMark, Incarnations, PeerRecord, PeerTable};
pub use frame::{Beat, Frame};
use graph::Route;
use heartbeat::Search;
use link::Link;
pub use link::LinkState;
pub use members::Members;
pub use nested::{Way, Ways};
pub use survey::Component;
pub use tree::Tree;

use crate::Contact;

#[derive(Debug)]
pub enum Output<M> {
    Send {
        neighbour: MemberId,
        frame: Frame<M>,
    },
    /// Drop the link, so that a new one can be made.
    Close(MemberId),
    /// A neighbour knows of writes that this member's disk lacks. It must stop for good.
    Outdated,
}

/// One member's view of the overlay, carrying messages of type `M`.
///
/// Feed inputs, call [`turn`](Self::turn), and drain [`poll_output`](Self::poll_output). Take a
/// turn by [`poll_timeout`](Self::poll_timeout).
pub struct Mesh<M> {
    me: MemberId,
    fan_out: usize,
    is_nested: bool,
    surveys: u64,
    incarnations: Incarnations,
    /// Until set, only greetings are sent. A clone that announced itself, and was then found out
    /// by someone else, would leave its neighbours believing that the original is outdated.
    is_announced: bool,
    members: Members,
    peer_table: PeerTable,
    /// This number rises with each change to the peer table that must be stored.
    peer_table_version: u64,
    contact: Contact,
    rank: Rank,
    is_lame: bool,
    lag: Duration,
    links: BTreeMap<MemberId, Link>,
    /// How many connections in a row to each neighbour have failed their probe.
    failed_probes: BTreeMap<MemberId, u32>,
    adverts: BTreeMap<MemberId, Arc<Advert>>,
    /// The digest of all the adverts.
    digest: u64,
    routes: BTreeMap<MemberId, Route>,
    component: Component,
    /// The members, and those in the peer table that the log has yet to name.
    known: MemberSet,
    /// Those that this member has chosen to link to.
    neighbours: MemberSet,
    search: Search,
    /// Whether links or adverts changed since `component` was worked out.
    changed: bool,
    survey_at: Time,
    reshape_at: Option<Time>,
    tick_at: Time,
    /// When the last round of heartbeats was sent.
    beat_at: Time,
    /// Whether every member expects that heartbeats may be rare.
    may_be_quiet: bool,
    is_idle: bool,
    /// Whether the present tick is a long one.
    is_dozing: bool,
    /// When the component's members, its tree or this member's links last changed.
    reshaped_at: Time,
    neighbour_busy_until: Time,
    /// Since the last heartbeat.
    sent_bytes: usize,
    /// Until then, what this member has sent may stand in queues.
    busy_until: Time,
    outputs: VecDeque<Output<M>>,
}

impl<M> Mesh<M> {
    pub fn new(
        now: Time,
        me: MemberId,
        incarnations: Incarnations,
        peer_table: PeerTable,
        contact: Contact,
        fan_out: usize,
    ) -> Self {
        let rank = Rank::Follower;
        let version = Version { incarnation: incarnations.current().incarnation, sequence: 0 };
        let own = Advert {
            member: me,
            version,
            contact: contact.clone(),
            rank,
            is_lame: false,
            lag: Duration::ZERO,
            links: vec![],
            tree: vec![],
        };
        let component = Component {
            members: MemberSet::new(),
            anchor: me,
            anchor_rank: rank,
            tree: Tree::new(),
            round_trips: BTreeMap::new(),
            lag: Duration::ZERO,
            is_calm: false,
        };
        Self {
            me,
            fan_out,
            is_nested: false,
            surveys: 0,
            incarnations,
            is_announced: false,
            members: Members::default(),
            peer_table,
            peer_table_version: 0,
            contact,
            rank,
            is_lame: false,
            lag: Duration::ZERO,
            links: BTreeMap::new(),
            failed_probes: BTreeMap::new(),
            digest: own.fingerprint(),
            adverts: [(me, Arc::new(own))].into(),
            routes: BTreeMap::new(),
            component,
            known: MemberSet::new(),
            neighbours: MemberSet::new(),
            search: Search::default(),
            changed: true,
            survey_at: now,
            reshape_at: None,
            tick_at: now,
            beat_at: now,
            may_be_quiet: false,
            is_idle: false,
            is_dozing: false,
            reshaped_at: now,
            neighbour_busy_until: now,
            sent_bytes: 0,
            busy_until: now,
            outputs: VecDeque::new(),
        }
    }

    pub fn component(&self) -> &Component {
        &self.component
    }

    /// What this member should remember of the others across restarts.
    pub fn peer_table(&self) -> &PeerTable {
        &self.peer_table
    }

    /// Rises when addresses change or members restart, but not with the counts of their writes.
    pub fn peer_table_version(&self) -> u64 {
        self.peer_table_version
    }

    pub fn contact(&self) -> &Contact {
        &self.contact
    }

    /// The members that this one would like a link to.
    pub fn wanted(&self) -> MemberSet {
        self.neighbours.iter().chain(self.search.members.iter()).collect()
    }

    pub fn link_states(&self, now: Time) -> BTreeMap<MemberId, LinkState> {
        self.links.iter().map(|(&to, link)| (to, link.state(now))).collect()
    }

    /// Whether the link to `member` has passed its test with large packets, and is longer than those of a LAN.
    pub fn is_long_link(&self, now: Time, member: MemberId) -> bool {
        self.links.get(&member).is_some_and(|link| {
            link.state(now) == LinkState::Working
                && link.advertised().is_some_and(|it| !it.is_zero())
        })
    }

    /// Whether there is a working link to `member`.
    pub fn is_neighbour(&self, member: MemberId) -> bool {
        self.links.get(&member).is_some_and(|link| link.advertised().is_some())
    }

    /// The round trip as it was last measured on the link to `member`, or else as it is advertised
    /// along the route.
    pub fn round_trip(&self, member: MemberId) -> Option<Duration> {
        let link = self.links.get(&member).filter(|link| link.advertised().is_some());
        link.map(|link| link.sample).or(self.routes.get(&member).map(|route| route.round_trip))
    }

    /// Whether everyone that this member has chosen or is linked to has greeted it.
    pub fn is_greeted_by_all(&self) -> bool {
        let mut others = self.neighbours.iter().chain(self.links.keys().copied());
        others.all(|other| self.links.get(&other).is_some_and(|link| link.greeted))
    }

    /// Also forgets the members that were removed.
    pub fn set_members(&mut self, members: Members) {
        if members == self.members {
            return;
        }
        let is_kept = |member: &MemberId| *member == self.me || !members.is_removed(*member);
        let entries = self.peer_table.len();
        self.peer_table.retain(|member, _| is_kept(member));
        self.peer_table_version += u64::from(self.peer_table.len() < entries);
        self.adverts.retain(|member, _| is_kept(member));
        self.digest = self.adverts.values().fold(0, |digest, advert| digest ^ advert.fingerprint());
        (self.members, self.changed) = (members, true);
    }

    pub fn disk_mark(&self) -> DiskMark {
        self.incarnations.current()
    }

    /// This member's disk has taken this many writes, in all its incarnations together.
    pub fn set_writes(&mut self, writes: u64) {
        self.incarnations.set_writes(writes);
    }

    pub fn set_contact(&mut self, contact: Contact) {
        self.contact = contact;
        self.changed = true;
    }

    pub fn note_reached(&mut self, member: MemberId, at: SocketAddr) {
        let before = self.peer_table.entry(member).or_default().reached_at.replace(at);
        self.peer_table_version += u64::from(before != Some(at));
    }

    pub fn note_sent(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
    }

    pub fn set_rank(&mut self, rank: Rank) {
        // Progress while adrift changes with every pulse, so it waits for the next heartbeat.
        let may_wait = matches!((self.rank, rank), (Rank::Adrift { .. }, Rank::Adrift { .. }));
        self.changed |= rank != self.rank && !may_wait;
        self.rank = rank;
    }

    /// The first release would take rare heartbeats for a sign of queues.
    pub fn allow_quiet(&mut self) {
        self.may_be_quiet = true;
    }

    /// Says whether the caller can do with a turn every 250 ms, rather than every 100 ms.
    pub fn set_idle(&mut self, is_idle: bool) {
        self.is_idle = is_idle;
    }

    pub fn set_lame(&mut self, is_lame: bool) {
        self.changed |= is_lame != std::mem::replace(&mut self.is_lame, is_lame);
    }

    /// Part of a frame has arrived. On a slow link, heartbeats queue behind a large one.
    pub fn handle_progress(&mut self, now: Time, neighbour: MemberId) {
        self.links.entry(neighbour).and_modify(|link| link.heard_at = now);
    }

    /// A link was made, or replaced by another.
    pub fn handle_link_up(&mut self, now: Time, neighbour: MemberId) {
        if neighbour != self.me {
            let link = self.links.entry(neighbour).or_insert_with(|| Link::new(now));
            link.renew(now);
            link.failed_probes = self.failed_probes.get(&neighbour).copied().unwrap_or_default();
            let known = self.peer_table.get(&neighbour).and_then(|record| record.disk_mark);
            let opening = [Frame::padding(neighbour), Frame::Greeting { known, sent_at: now }];
            let opening =
                opening.into_iter().filter(|frame| !(self.is_nested && frame.is_padding()));
            self.outputs.extend(opening.map(|frame| Output::Send { neighbour, frame }));
        }
    }

    pub fn handle_link_down(&mut self, neighbour: MemberId) {
        self.changed |= self.links.remove(&neighbour).is_some();
    }

    /// Returns the sender and the message, if the frame holds one for this member.
    pub fn handle_frame(
        &mut self,
        now: Time,
        neighbour: MemberId,
        frame: Frame<M>,
    ) -> Option<(MemberId, M)> {
        let link = self.links.get_mut(&neighbour)?;
        match frame {
            Frame::Greeting { known: Some(known), .. } if !self.incarnations.includes(known) => {
                self.links.clear();
                self.outputs = [Output::Outdated].into();
                return None;
            }
            Frame::Greeting { sent_at, .. } => {
                (link.greeted, link.to_echo) = (true, Some((sent_at, now)))
            }
            _ if !link.greeted || frame.is_padding() => return None,
            _ => {}
        }
        link.heard_at = now;
        if !matches!(frame, Frame::Greeting { .. }) {
            self.changed |= !std::mem::replace(&mut link.alive, true);
        }
        match frame {
            Frame::Greeting { .. } => self.introduce(now, neighbour),
            Frame::DiskMark(disk_mark) => self.handle_disk_mark(neighbour, disk_mark),
            Frame::Beat(_) if self.is_nested => {}
            Frame::Beat(beat) => self.handle_beat(now, neighbour, beat),
            Frame::Advert(advert) => self.handle_advert(neighbour, advert),
            Frame::Data { from, to, message, .. } if to == self.me => return Some((from, message)),
            Frame::Data { to, .. } => self.forward(to, frame.relayed()?),
        }
        None
    }

    fn handle_disk_mark(&mut self, neighbour: MemberId, disk_mark: DiskMark) {
        if self.members.is_removed(neighbour) {
            return;
        }
        let known = &mut self.peer_table.entry(neighbour).or_default().disk_mark;
        if known.is_none_or(|known| !known.is_later_than(disk_mark)) {
            let old = known.replace(disk_mark);
            self.peer_table_version +=
                u64::from(old.is_none_or(|old| old.nonce != disk_mark.nonce));
        }
    }

    fn handle_advert(&mut self, source: MemberId, advert: Arc<Advert>) {
        let member = advert.member;
        let is_news = self.adverts.get(&member).is_none_or(|known| known.version < advert.version);
        if member == self.me || !is_news || self.members.is_removed(member) {
            return;
        }
        self.changed = true;
        // A peer that has just started does not know its addresses yet.
        if !advert.contact.addresses.is_empty() {
            let known = &mut self.peer_table.entry(member).or_default().contact;
            if *known != advert.contact {
                *known = advert.contact.clone();
                self.peer_table_version += 1;
            }
        }
        self.flood(advert, source);
    }

    /// Sends a message to another member, or drops it if there is no route.
    pub fn send(&mut self, to: MemberId, message: M) {
        self.forward(to, Frame::Data { from: self.me, to, hops: 0, message });
    }

    fn forward(&mut self, to: MemberId, frame: Frame<M>) {
        // A new link carries frames a moment before the adverts show it.
        let direct = || self.links.get(&to).filter(|link| link.alive).map(|_| to);
        if let Some(neighbour) = self.routes.get(&to).map(|route| route.via).or_else(direct) {
            self.tell_disk_mark(neighbour);
            self.outputs.push_back(Output::Send { neighbour, frame });
        }
    }

    /// Starts to take part. Call it once the neighbours have had their chance to object.
    pub fn announce(&mut self, now: Time) {
        self.is_announced = true;
        for neighbour in self.greeted() {
            self.introduce(now, neighbour);
        }
    }

    fn greeted(&self) -> Vec<MemberId> {
        self.links
            .iter()
            .filter(|(_, link)| link.greeted)
            .map(|(&neighbour, _)| neighbour)
            .collect()
    }

    fn introduce(&mut self, now: Time, neighbour: MemberId) {
        self.links.entry(neighbour).and_modify(|link| link.told_writes = None);
        self.tell_disk_mark(neighbour);
        // Ahead of the adverts, which would add to the first sample.
        self.beat(now, neighbour, true);
        self.send_adverts(neighbour);
    }

    fn tell_disk_mark(&mut self, neighbour: MemberId) {
        let disk_mark = self.incarnations.current();
        if let Some(link) = self.links.get_mut(&neighbour).filter(|link| link.greeted)
            && link.told_writes.replace(disk_mark.writes) != Some(disk_mark.writes)
        {
            self.outputs.push_back(Output::Send { neighbour, frame: Frame::DiskMark(disk_mark) });
        }
    }

    /// Acts on the inputs and the time. Returns whether the component may have changed.
    pub fn turn(&mut self, now: Time) -> bool {
        if self.is_nested && !self.is_idle {
            self.tick_at = self.tick_at.min(now.next_multiple(heartbeat::TICK));
        }
        if now >= self.tick_due() {
            self.tick(now);
        }
        self.survey_if_due(now)
    }

    pub fn poll_output(&mut self) -> Option<Output<M>> {
        let is_opening =
            |frame: &Frame<M>| matches!(frame, Frame::Greeting { .. }) || frame.is_padding();
        let is_withheld = |output: &Output<M>| {
            !self.is_announced && matches!(output, Output::Send { frame, .. } if !is_opening(frame))
        };
        std::iter::from_fn(|| self.outputs.pop_front()).find(|output| !is_withheld(output))
    }

    pub fn poll_timeout(&self) -> Time {
        let tick_due = self.tick_due();
        if self.changed { tick_due.min(self.survey_at) } else { tick_due }
    }

    fn flood(&mut self, advert: Arc<Advert>, source: MemberId) {
        for neighbour in self.greeted().into_iter().filter(|&n| n != source && n != advert.member) {
            self.outputs
                .push_back(Output::Send { neighbour, frame: Frame::Advert(advert.clone()) });
        }
        self.digest ^= advert.fingerprint();
        if let Some(old) = self.adverts.insert(advert.member, advert) {
            self.digest ^= old.fingerprint();
        }
    }

    fn send_adverts(&mut self, neighbour: MemberId) {
        let frames = self.adverts.values().cloned().map(Frame::Advert);
        self.outputs.extend(frames.map(|frame| Output::Send { neighbour, frame }));
    }
}
