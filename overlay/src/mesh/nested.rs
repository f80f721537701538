//! A mesh whose links are tunnels through another mesh.
//!
//! The outer mesh measures the ways and notices failures, and a tunnel loses nothing unless it breaks. So a nested mesh
//! sends no heartbeats. Its adverts, its tree and its marks of disks work as in any other.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};

use super::heartbeat::{LAG_MIN, QUIET_AFTER, TICK};
use super::{Mesh, Output};

const TICK_IDLE: Duration = Duration::from_secs(1);
/// A link on which the neighbour has not introduced itself by then is closed, and so made anew.
const OPENING_MAX: Duration = Duration::from_secs(10);

/// How one member gets to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Way {
    /// The neighbour that it sends to.
    pub via: MemberId,
    pub round_trip: Duration,
    /// How long frames may wait in queues on the way.
    pub lag: Duration,
}

/// The way to each other member that is reachable.
pub type Ways = BTreeMap<MemberId, Way>;

impl<M> Mesh<M> {
    /// This number rises whenever the ways may have changed.
    pub fn ways_version(&self) -> u64 {
        self.surveys
    }

    pub fn ways(&self) -> Ways {
        let others = self.routes.iter().filter(|(member, _)| **member != self.me);
        let ways = others.map(|(&member, route)| {
            // Congestion elsewhere in the cluster must not lengthen the timeouts of a LAN.
            let near = self
                .links
                .get(&member)
                .filter(|_| route.via == member && route.round_trip.is_zero());
            let lag = if near.is_some_and(|link| link.lag < LAG_MIN) {
                Duration::ZERO
            } else {
                self.component.lag
            };
            (member, Way { via: route.via, round_trip: route.round_trip, lag })
        });
        ways.collect()
    }

    /// Makes this a nested mesh. Call it before any link is made.
    pub fn nest(&mut self) {
        self.is_nested = true;
    }

    /// Tells a nested mesh which way the tunnel of a link takes.
    pub fn set_way(&mut self, neighbour: MemberId, way: Way) {
        if let Some(link) = self.links.get_mut(&neighbour) {
            self.changed |= link.assume(way.round_trip, way.lag);
        }
    }

    pub(super) fn tick_nested(&mut self, now: Time) {
        let is_dozing = self.is_idle && now - self.reshaped_at >= QUIET_AFTER;
        self.tick_at = now.next_multiple(if is_dozing { TICK_IDLE } else { TICK });
        self.links.retain(|&neighbour, link| {
            let keep = link.alive || now - link.heard_at <= OPENING_MAX;
            self.outputs.extend((!keep).then_some(Output::Close(neighbour)));
            keep
        });
        let lag = self.links.values().map(|link| link.lag).max().unwrap_or_default();
        self.changed |= std::mem::replace(&mut self.lag, lag) != lag
            || self.adverts[&self.me].rank != self.rank;
        self.search(now);
    }
}
