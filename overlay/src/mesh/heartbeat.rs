//! What a member does for its links as time passes: beating, suspecting, searching and letting go.

use std::time::Duration;

use pulsetree_quorum::{MemberId, MemberSet, Time};

use super::frame::Beat;
use super::link::BEAT;
use super::{Frame, Mesh, Output};

/// The longest time between turns.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// A silent link is kept this many timeouts long, in case its peer only stalled.
const TIMEOUTS_BEFORE_CLOSING: u32 = 3;
const DISAGREEMENTS_MAX: u32 = 10;
/// How long a link is kept that neither end has a use for.
const SPARE_MAX: Duration = Duration::from_secs(10);
/// A member with fewer of the links that it wants keeps all that it has.
const LINKS_MIN: usize = 3;
/// A member that reaches few others tries this many more in each interval.
const SEARCH_WIDTH: usize = 8;
const SEARCH_INTERVAL: Duration = Duration::from_secs(1);
/// Shorter lags are not advertised.
const LAG_MIN: Duration = Duration::from_millis(400);

/// A walk through the unreachable members. Behind NAT, the usual choices may all be out of reach.
#[derive(Default)]
pub(super) struct Search {
    next_at: Option<Time>,
    tried: usize,
    pub members: MemberSet,
}

impl<M> Mesh<M> {
    pub(super) fn tick(&mut self, now: Time) {
        // Time for which this member itself was stalled is not held against its neighbours.
        let stalled = now - self.tick_at;
        self.tick_at = now + TICK;
        self.changed |= self.adverts[&self.me].rank != self.rank;
        self.links.retain(|&neighbour, link| {
            link.heard_at = now.min(link.heard_at + stalled);
            if link.is_silent(now) {
                self.changed |= std::mem::take(&mut link.alive);
            }
            let is_dead = now - link.heard_at > link.silence_max() * TIMEOUTS_BEFORE_CLOSING;
            let keep = !is_dead && now - link.needed_at <= SPARE_MAX + stalled;
            if !keep {
                self.changed |= link.alive;
                self.outputs.push_back(Output::Close(neighbour));
            }
            keep
        });
        if now >= self.beat_at {
            // Half a tick early, or one late turn would put the next heartbeat off by a whole tick.
            self.beat_at = now + (BEAT - TICK / 2);
            self.beat_all(now);
            self.search(now);
        }
    }

    fn beat_all(&mut self, now: Time) {
        let has_wanted = |member| self.links.get(&member).is_some_and(|link| link.alive);
        let is_sparse = self.neighbours.iter().filter(|&m| has_wanted(m)).count() < LINKS_MIN;
        for neighbour in self.greeted() {
            let tree = &self.component.tree;
            let is_needed = is_sparse
                || self.neighbours.contains(neighbour)
                || tree.get(&neighbour) == Some(&self.me)
                || tree.get(&self.me) == Some(&neighbour);
            self.links.entry(neighbour).and_modify(|link| link.note_beat(now));
            self.beat(now, neighbour, is_needed);
        }
        // Coarse steps, since each costs a flood.
        let lags = self.links.values().filter(|link| link.alive).map(|link| link.lag);
        let lag = Some(lags.max().unwrap_or_default()).filter(|lag| *lag >= LAG_MIN);
        let lag = lag.unwrap_or_default();
        if lag > self.lag || lag * 4 < self.lag {
            (self.lag, self.changed) = (2 * lag, true);
        }
    }

    pub(super) fn beat(&mut self, now: Time, neighbour: MemberId, is_needed: bool) {
        let Some(link) = self.links.get_mut(&neighbour) else { return };
        if is_needed {
            link.needed_at = now;
        }
        let beat = Beat { sent_at: now, echo: link.echo(now), digest: self.digest, is_needed };
        self.outputs.push_back(Output::Send { neighbour, frame: Frame::Beat(beat) });
    }

    pub(super) fn handle_beat(&mut self, now: Time, neighbour: MemberId, beat: Beat) {
        let Some(link) = self.links.get_mut(&neighbour) else { return };
        link.to_echo = Some((beat.sent_at, now));
        if beat.is_needed {
            link.needed_at = now;
        }
        self.changed |= beat.echo.is_some_and(|echo| link.measure(now, echo));
        // On a congested link, what is missing is most likely on its way.
        let agrees = beat.digest == self.digest || link.lag >= LAG_MIN;
        link.disagreements = if agrees { 0 } else { link.disagreements + 1 };
        if link.disagreements >= DISAGREEMENTS_MAX {
            link.disagreements = 0;
            self.send_adverts(neighbour);
        }
    }

    fn search(&mut self, now: Time) {
        let (known, reachable) = (&self.known, &self.component.members);
        if reachable.len() * 2 > known.len() {
            self.search = Search::default();
        } else if now >= *self.search.next_at.get_or_insert(now + SEARCH_INTERVAL) {
            let mut missing: Vec<_> = known.iter().filter(|&m| !reachable.contains(m)).collect();
            // Those that were within reach before go first.
            missing.sort_by_key(|member| self.book.get(member).is_none_or(|it| it.life.is_none()));
            let walk =
                missing.iter().copied().cycle().skip(self.search.tried % missing.len().max(1));
            self.search = Search {
                next_at: Some(now + SEARCH_INTERVAL),
                tried: self.search.tried + SEARCH_WIDTH,
                members: walk.take(SEARCH_WIDTH).collect(),
            };
        }
    }
}
