//! The component that the adverts describe, and routes across it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet};

use super::Advert;

/// What a hop costs beyond its round trip, so that equal paths with fewer hops win.
pub(super) const HOP_COST: Duration = Duration::from_millis(2);

/// The links that both ends report, with their round trips.
pub(super) struct Graph {
    pub edges: BTreeMap<MemberId, Vec<(MemberId, Duration)>>,
    pub lame: MemberSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub via: MemberId,
    pub round_trip: Duration,
}

impl Graph {
    pub fn new(adverts: &BTreeMap<MemberId, Arc<Advert>>) -> Self {
        let edges = |advert: &Advert| {
            let mutual = advert.links.iter().filter_map(|&(other, _)| {
                let back = adverts.get(&other)?.round_trip(advert.member)?;
                Some((other, back.max(advert.round_trip(other)?)))
            });
            mutual.collect()
        };
        Self {
            edges: adverts.iter().map(|(&member, advert)| (member, edges(advert))).collect(),
            lame: adverts
                .values()
                .filter(|advert| advert.is_lame)
                .map(|advert| advert.member)
                .collect(),
        }
    }

    pub fn neighbours(&self, member: MemberId) -> &[(MemberId, Duration)] {
        self.edges.get(&member).map_or(&[], Vec::as_slice)
    }

    /// The route to each member that `from` can reach, itself included.
    pub fn routes(&self, from: MemberId) -> BTreeMap<MemberId, Route> {
        let mut routes = BTreeMap::new();
        let mut costs = BTreeMap::new();
        let mut frontier =
            BinaryHeap::from([Reverse((Duration::ZERO, Duration::ZERO, from, from))]);
        while let Some(Reverse((cost, round_trip, member, via))) = frontier.pop() {
            if routes.contains_key(&member) {
                continue;
            }
            routes.insert(member, Route { via, round_trip });
            for &(next, edge) in self.neighbours(member) {
                let (cost, best) =
                    (cost + edge + HOP_COST, costs.entry(next).or_insert(Duration::MAX));
                if cost < *best {
                    *best = cost;
                    let via = if member == from { next } else { via };
                    frontier.push(Reverse((cost, round_trip + edge, next, via)));
                }
            }
        }
        // A direct link is used even if a detour is a little faster, which would load a third member.
        routes.extend(
            self.neighbours(from).iter().map(|&(via, round_trip)| (via, Route { via, round_trip })),
        );
        routes
    }
}
