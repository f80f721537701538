//! Failure detection, discovery, routing and the tree, without sockets or clocks.

mod advert;
mod graph;
mod life;
mod link;
mod tree;

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_quorum::{MemberId, MemberSet, Time};
use serde::{Deserialize, Serialize};

pub use advert::{Advert, Rank, Version};
use graph::{Graph, Route};
pub use life::{Acquaintance, Book, Life, Lives};
use link::Link;
pub use tree::Tree;

use crate::Contact;

const HEARTBEAT: Duration = Duration::from_millis(100);
/// A silent link is kept this many timeouts long, in case its peer only stalled.
const TIMEOUTS_BEFORE_CLOSING: u32 = 3;
const DISAGREEMENTS_MAX: u32 = 20;
/// How long nothing must change before the tree is reshaped rather than repaired. A failure arrives
/// as one lost link after another, and the graphs in between would mislead.
const CALM: Duration = Duration::from_secs(1);
const HOPS_MAX: u8 = 32;

/// What travels on a link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame<M> {
    /// The first frame: what the sender last knew of the receiver.
    Greeting(Option<Life>),
    /// Goes ahead of any data that depends on the writes it counts.
    Life(Life),
    /// `digest` covers the sender's adverts, so that a lost one is noticed.
    Ping {
        sent_at: Time,
        digest: u64,
    },
    Pong {
        sent_at: Time,
    },
    Advert(Arc<Advert>),
    Data {
        from: MemberId,
        to: MemberId,
        hops: u8,
        message: M,
    },
}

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

/// This member's component.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Component {
    /// Its members, this one included.
    pub members: MemberSet,
    pub anchor: MemberId,
    pub anchor_rank: Rank,
    pub tree: Tree,
    pub round_trips: BTreeMap<MemberId, Duration>,
}

impl Component {
    pub fn children(&self, parent: MemberId) -> impl Iterator<Item = MemberId> + '_ {
        self.tree.iter().filter(move |(_, p)| **p == parent).map(|(&child, _)| child)
    }
}

/// One member's view of the overlay, carrying messages of type `M`.
///
/// Feed inputs, call [`turn`](Self::turn), and drain [`poll_output`](Self::poll_output). Take a
/// turn by [`poll_timeout`](Self::poll_timeout).
pub struct Mesh<M> {
    me: MemberId,
    fan_out: usize,
    lives: Lives,
    /// Until set, only greetings are sent. A clone that announced itself, and was then found out
    /// by someone else, would leave its neighbours believing that the original is outdated.
    is_announced: bool,
    book: Book,
    contact: Contact,
    rank: Rank,
    is_lame: bool,
    links: BTreeMap<MemberId, Link>,
    adverts: BTreeMap<MemberId, Arc<Advert>>,
    routes: BTreeMap<MemberId, Route>,
    component: Component,
    /// Whether links or adverts changed since `component` was worked out.
    changed: bool,
    reshape_at: Option<Time>,
    heartbeat_at: Time,
    outputs: VecDeque<Output<M>>,
}

impl<M> Mesh<M> {
    pub fn new(
        now: Time,
        me: MemberId,
        lives: Lives,
        book: Book,
        contact: Contact,
        fan_out: usize,
    ) -> Self {
        let rank = Rank::Follower;
        let version = Version { incarnation: lives.current().incarnation, sequence: 0 };
        let own = Advert {
            member: me,
            version,
            contact: contact.clone(),
            rank,
            is_lame: false,
            links: vec![],
            tree: vec![],
        };
        let component = Component {
            members: MemberSet::new(),
            anchor: me,
            anchor_rank: rank,
            tree: Tree::new(),
            round_trips: BTreeMap::new(),
        };
        Self {
            me,
            fan_out,
            lives,
            is_announced: false,
            book,
            contact,
            rank,
            is_lame: false,
            links: BTreeMap::new(),
            adverts: [(me, Arc::new(own))].into(),
            routes: BTreeMap::new(),
            component,
            changed: true,
            reshape_at: None,
            heartbeat_at: now,
            outputs: VecDeque::new(),
        }
    }

    pub fn component(&self) -> &Component {
        &self.component
    }

    /// What this member should remember of the others across restarts.
    pub fn book(&self) -> &Book {
        &self.book
    }

    pub fn contact(&self) -> &Contact {
        &self.contact
    }

    /// Whether `members`, and everyone else that this member knows of or is linked to, has greeted it.
    pub fn is_greeted_by_all<'a>(&'a self, members: impl Iterator<Item = &'a MemberId>) -> bool {
        let mut others = members
            .chain(self.book.keys())
            .chain(self.links.keys())
            .filter(|&&other| other != self.me);
        others.all(|other| self.links.get(other).is_some_and(|link| link.greeted))
    }

    /// This member's disk has taken this many writes, in all its lives together.
    pub fn set_writes(&mut self, writes: u64) {
        self.lives.set_writes(writes);
    }

    pub fn set_addresses(&mut self, addresses: Vec<String>) {
        self.contact.addresses = addresses;
        self.changed = true;
    }

    pub fn set_rank(&mut self, rank: Rank) {
        // Progress while adrift changes with every pulse, so it waits for the next heartbeat.
        let may_wait = matches!((self.rank, rank), (Rank::Adrift { .. }, Rank::Adrift { .. }));
        self.changed |= rank != self.rank && !may_wait;
        self.rank = rank;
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
            self.links.entry(neighbour).or_insert_with(|| Link::new(now)).heard_at = now;
            let known = self.book.get(&neighbour).and_then(|acquaintance| acquaintance.life);
            self.outputs.push_back(Output::Send { neighbour, frame: Frame::Greeting(known) });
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
            Frame::Greeting(Some(known)) if !self.lives.includes(known) => {
                self.links.clear();
                self.outputs = [Output::Outdated].into();
                return None;
            }
            Frame::Greeting(_) => link.greeted = true,
            _ if !link.greeted => return None,
            _ => {}
        }
        link.heard_at = now;
        if !matches!(frame, Frame::Greeting(_)) {
            self.changed |= !std::mem::replace(&mut link.alive, true);
        }
        match frame {
            Frame::Greeting(_) => self.introduce(neighbour),
            Frame::Life(life) => {
                let known = &mut self.book.entry(neighbour).or_default().life;
                *known = Some(known.filter(|known| known.is_later_than(life)).unwrap_or(life));
            }
            Frame::Ping { sent_at, digest: theirs } => {
                link.disagreements =
                    if theirs == digest(&self.adverts) { 0 } else { link.disagreements + 1 };
                if link.disagreements >= DISAGREEMENTS_MAX {
                    link.disagreements = 0;
                    self.send_adverts(neighbour);
                }
                self.outputs.push_back(Output::Send { neighbour, frame: Frame::Pong { sent_at } });
            }
            Frame::Pong { sent_at } => self.changed |= link.measure(now - sent_at),
            Frame::Advert(advert) => {
                let known = self.adverts.get(&advert.member);
                if advert.member != self.me
                    && known.is_none_or(|known| known.version < advert.version)
                {
                    self.changed = true;
                    // A peer that has just started does not know its addresses yet.
                    if !advert.contact.addresses.is_empty() {
                        self.book.entry(advert.member).or_default().contact =
                            advert.contact.clone();
                    }
                    self.flood(advert, neighbour);
                }
            }
            Frame::Data { from, to, message, .. } if to == self.me => return Some((from, message)),
            Frame::Data { from, to, hops, message } if hops < HOPS_MAX => {
                self.forward(from, to, hops + 1, message)
            }
            Frame::Data { .. } => {}
        }
        None
    }

    /// Sends a message to another member, or drops it if there is no route.
    pub fn send(&mut self, to: MemberId, message: M) {
        self.forward(self.me, to, 0, message);
    }

    fn forward(&mut self, from: MemberId, to: MemberId, hops: u8, message: M) {
        // A new link carries frames a moment before the adverts show it.
        let direct = || self.links.get(&to).filter(|link| link.alive).map(|_| to);
        if let Some(neighbour) = self.routes.get(&to).map(|route| route.via).or_else(direct) {
            self.tell_life(neighbour);
            self.outputs.push_back(Output::Send {
                neighbour,
                frame: Frame::Data { from, to, hops, message },
            });
        }
    }

    /// Starts to take part. Call it once the neighbours have had their chance to object.
    pub fn announce(&mut self) {
        self.is_announced = true;
        let greeted =
            self.links.iter().filter(|(_, link)| link.greeted).map(|(&neighbour, _)| neighbour);
        greeted.collect::<Vec<_>>().into_iter().for_each(|neighbour| self.introduce(neighbour));
    }

    fn introduce(&mut self, neighbour: MemberId) {
        self.links.entry(neighbour).and_modify(|link| link.told_writes = None);
        self.tell_life(neighbour);
        self.send_adverts(neighbour);
    }

    fn tell_life(&mut self, neighbour: MemberId) {
        let life = self.lives.current();
        if let Some(link) = self.links.get_mut(&neighbour).filter(|link| link.greeted)
            && link.told_writes.replace(life.writes) != Some(life.writes)
        {
            self.outputs.push_back(Output::Send { neighbour, frame: Frame::Life(life) });
        }
    }

    /// Acts on the inputs and the time. Returns whether the component may have changed.
    pub fn turn(&mut self, now: Time) -> bool {
        if now >= self.heartbeat_at {
            self.heartbeat(now);
        }
        let changed = std::mem::take(&mut self.changed);
        let is_calm = !changed && self.reshape_at.take_if(|at| now >= *at).is_some();
        if changed || is_calm {
            self.survey(is_calm);
        }
        if changed {
            self.reshape_at = (self.component.anchor == self.me).then(|| now + CALM);
        }
        changed || is_calm
    }

    pub fn poll_output(&mut self) -> Option<Output<M>> {
        let is_withheld = |output: &Output<M>| {
            !self.is_announced
                && matches!(output, Output::Send { frame, .. } if !matches!(frame, Frame::Greeting(_)))
        };
        std::iter::from_fn(|| self.outputs.pop_front()).find(|output| !is_withheld(output))
    }

    pub fn poll_timeout(&self) -> Time {
        self.heartbeat_at
    }

    fn heartbeat(&mut self, now: Time) {
        // Time for which this member itself was stalled is not held against its neighbours.
        let stalled = now - self.heartbeat_at;
        self.heartbeat_at = now + HEARTBEAT;
        self.changed |= self.adverts[&self.me].rank != self.rank;
        let digest = digest(&self.adverts);
        self.links.retain(|&neighbour, link| {
            link.heard_at = now.min(link.heard_at + stalled);
            let silence = now - link.heard_at;
            if silence > link.silence_max() {
                self.changed |= std::mem::take(&mut link.alive);
            }
            let keep = silence <= link.silence_max() * TIMEOUTS_BEFORE_CLOSING;
            let frame = Frame::Ping { sent_at: now, digest };
            if !keep {
                self.outputs.push_back(Output::Close(neighbour));
            } else if link.greeted {
                self.outputs.push_back(Output::Send { neighbour, frame });
            }
            keep
        });
    }

    /// Works the component out afresh, and advertises whatever changed here.
    fn survey(&mut self, may_reshape: bool) {
        let published = self.adverts[&self.me].clone();
        let live = self.links.iter().filter(|(_, link)| link.alive);
        let mut own = Advert {
            contact: self.contact.clone(),
            rank: self.rank,
            is_lame: self.is_lame,
            links: live.map(|(&neighbour, link)| (neighbour, link.round_trip)).collect(),
            tree: Vec::new(),
            ..*published
        };
        self.adverts.insert(self.me, Arc::new(own.clone()));
        let graph = Graph::new(&self.adverts);
        self.routes = graph.routes(self.me);
        let ranked = self.routes.keys().map(|member| (self.adverts[member].rank, Reverse(*member)));
        let (anchor_rank, Reverse(anchor)) = ranked.max().expect("a member reaches itself");
        let tree = if anchor == self.me {
            let plan = if may_reshape { tree::plan } else { tree::repair };
            let tree =
                plan(&graph, anchor, &published.tree.iter().copied().collect(), self.fan_out);
            own.tree = tree.iter().map(|(&child, &parent)| (child, parent)).collect();
            tree
        } else {
            let edges = self.adverts[&anchor].tree.iter().copied();
            edges.filter(|&(child, parent)| child != anchor && child != parent).collect()
        };
        if own == *published {
            self.adverts.insert(self.me, published);
        } else {
            own.version.sequence += 1;
            self.flood(Arc::new(own), self.me);
        }
        let round_trips =
            self.routes.iter().map(|(&member, route)| (member, route.round_trip)).collect();
        let members = self.routes.keys().copied().collect();
        self.component = Component { members, anchor, anchor_rank, tree, round_trips };
    }

    fn flood(&mut self, advert: Arc<Advert>, source: MemberId) {
        let greeted =
            self.links.iter().filter(|(_, link)| link.greeted).map(|(&neighbour, _)| neighbour);
        for neighbour in greeted.filter(|&n| n != source && n != advert.member) {
            self.outputs
                .push_back(Output::Send { neighbour, frame: Frame::Advert(advert.clone()) });
        }
        self.adverts.insert(advert.member, advert);
    }

    fn send_adverts(&mut self, neighbour: MemberId) {
        let frames = self.adverts.values().cloned().map(Frame::Advert);
        self.outputs.extend(frames.map(|frame| Output::Send { neighbour, frame }));
    }
}

fn digest(adverts: &BTreeMap<MemberId, Arc<Advert>>) -> u64 {
    adverts.values().fold(0, |digest, advert| digest ^ advert.fingerprint())
}
