//! Working the component out from the adverts.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

use super::graph::Graph;
use super::link::DELAY_MAX;
use super::members::FULL_MESH_MAX;
use super::{Advert, Mesh, Rank, Tree, tree};

/// How long nothing must change before the tree is reshaped rather than repaired. A failure arrives
/// as one lost link after another, and the graphs in between would mislead.
const CALM: Duration = Duration::from_secs(1);
/// In a large cluster changes come in bursts, and a survey is costly. They share one, after a pause
/// of this much for each member.
const PAUSE_PER_MEMBER: Duration = Duration::from_micros(500);

/// This member's component.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Component {
    /// Its members, this one included.
    pub members: MemberSet,
    pub anchor: MemberId,
    pub anchor_rank: Rank,
    pub tree: Tree,
    pub round_trips: BTreeMap<MemberId, Duration>,
    /// Roughly how long frames wait on its most congested link.
    pub lag: Duration,
    /// Whether this member is the anchor, and nothing has changed for a while.
    pub is_calm: bool,
}

impl Component {
    pub fn children(&self, parent: MemberId) -> impl Iterator<Item = MemberId> + '_ {
        self.tree.iter().filter(move |(_, p)| **p == parent).map(|(&child, _)| child)
    }
}

impl<M> Mesh<M> {
    /// Returns whether it surveyed.
    pub(super) fn survey_if_due(&mut self, now: Time) -> bool {
        if self.changed && now >= self.survey_at {
            self.changed = false;
            let shape = |mesh: &Self| {
                (
                    mesh.component.members.clone(),
                    mesh.component.tree.clone(),
                    mesh.adverts[&mesh.me].links.len(),
                )
            };
            let before = shape(self);
            self.survey(false);
            if shape(self) != before {
                self.reshaped_at = now;
            }
            let size = Some(self.adverts.len()).filter(|&size| size > FULL_MESH_MAX);
            self.survey_at = now + PAUSE_PER_MEMBER * size.unwrap_or(0) as u32;
            self.reshape_at = (self.component.anchor == self.me).then(|| now + CALM);
        } else if !self.changed && self.reshape_at.take_if(|at| now >= *at).is_some() {
            self.survey(true);
        } else {
            return false;
        }
        true
    }

    /// The round trips from each of this member's neighbours, and from itself, to all members.
    pub fn distances(&self) -> impl Iterator<Item = (MemberId, BTreeMap<MemberId, Duration>)> {
        let graph = Graph::new(&self.adverts);
        let near: Vec<_> = graph.neighbours(self.me).iter().map(|(member, _)| *member).collect();
        near.into_iter().chain([self.me]).map(move |from| {
            let routes = graph.routes(from).into_iter();
            (from, routes.map(|(member, route)| (member, route.round_trip)).collect())
        })
    }

    /// The neighbours of each member of the component, by the links that both ends report.
    pub fn links(&self) -> BTreeMap<MemberId, MemberSet> {
        let graph = Graph::new(&self.adverts);
        let neighbours = |member| graph.neighbours(member).iter().map(|(to, _)| *to).collect();
        self.component.members.iter().map(|member| (member, neighbours(member))).collect()
    }

    /// As `member` advertises it, if it has a link to `neighbour`.
    pub fn round_trip_between(&self, member: MemberId, neighbour: MemberId) -> Option<Duration> {
        self.adverts.get(&member)?.round_trip(neighbour)
    }

    /// The contact in the latest advert of `member`.
    pub fn advertised_contact(&self, member: MemberId) -> Option<&crate::Contact> {
        self.adverts.get(&member).map(|advert| &advert.contact)
    }

    /// Whether `member` advertises that it cannot keep up.
    pub fn is_lame(&self, member: MemberId) -> bool {
        self.component.members.contains(member)
            && self.adverts.get(&member).is_some_and(|it| it.is_lame)
    }

    /// Whether some members reach each other only through this one.
    pub fn is_only_way(&self) -> bool {
        let mut others = self.adverts.clone();
        others.remove(&self.me);
        let first = self.component.members.iter().find(|&member| member != self.me);
        first.is_some_and(|first| {
            Graph::new(&others).routes(first).len() + 1 < self.component.members.len()
        })
    }

    /// Works the component out afresh, and advertises whatever changed here.
    fn survey(&mut self, is_calm: bool) {
        self.surveys += 1;
        let published = self.adverts[&self.me].clone();
        let live = self.links.iter().filter_map(|(&to, link)| Some((to, link.advertised()?)));
        let mut own = Advert {
            contact: self.contact.clone(),
            rank: self.rank,
            is_lame: self.is_lame,
            lag: self.lag,
            links: live.collect(),
            tree: Vec::new(),
            ..*published
        };
        for &(neighbour, round_trip) in &own.links {
            self.peer_table.entry(neighbour).and_modify(|known| known.round_trip = round_trip);
        }
        self.adverts.insert(self.me, Arc::new(own.clone()));
        let mut graph = Graph::new(&self.adverts);
        // One that the log does not name yet is sent no pulses, so it can pass none on.
        graph.lame.extend(self.adverts.keys().copied().filter(|&member| !self.members.has(member)));
        self.routes = graph.routes(self.me);
        let reached = || self.routes.keys().map(|member| &self.adverts[member]);
        let lag = reached().map(|advert| advert.lag.min(DELAY_MAX)).max().unwrap_or_default();
        let ranked = reached().map(|advert| (advert.rank, Reverse(advert.member)));
        let (anchor_rank, Reverse(anchor)) = ranked.max().expect("a member reaches itself");
        let tree = if anchor == self.me {
            let planner = tree::Planner {
                graph: &graph,
                members: &self.members,
                anchor,
                fan_out: self.fan_out,
            };
            let old = published.tree.iter().copied().collect();
            let tree = if is_calm { planner.plan(&old) } else { planner.repair(&old) };
            own.tree = tree.iter().map(|(&child, &parent)| (child, parent)).collect();
            tree
        } else {
            let edges = self.adverts[&anchor].tree.iter().copied();
            edges.filter(|&(child, parent)| child != anchor && child != parent).collect()
        };
        self.adverts.insert(self.me, published.clone());
        if own != *published {
            own.version.sequence += 1;
            self.flood(Arc::new(own), self.me);
        }
        let round_trips =
            self.routes.iter().map(|(&member, route)| (member, route.round_trip)).collect();
        let members = self.routes.keys().copied().collect();
        self.known =
            self.members.iter().chain(self.peer_table.keys().copied()).chain([self.me]).collect();
        self.neighbours = self.members.neighbours(self.me, &self.known, &members);
        self.component =
            Component { members, anchor, anchor_rank, tree, round_trips, lag, is_calm };
    }
}
