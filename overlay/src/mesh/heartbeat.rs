//! What a member does for its links as time passes: beating, suspecting, searching and letting go.

use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};

use super::frame::Beat;
use super::link::{BEAT, BEAT_QUIET, LinkState};
use super::{Frame, Mesh, Output};

/// The longest time between turns.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// The same while the mesh is quiet and its user has nothing to time. The links' own deadlines are then kept exactly.
const TICK_IDLE: Duration = Duration::from_millis(250);
/// A member that answers a neighbour's heartbeats sends one by itself after this long.
const ANSWER_WAIT: Duration = Duration::from_millis(550);
const DISAGREEMENTS_MAX: u32 = 10;
/// How long a link is kept that neither end has a use for.
const SPARE_MAX: Duration = Duration::from_secs(10);
/// A member with fewer of the links that it wants keeps all that it has.
const LINKS_MIN: usize = 3;
/// In each interval, about this many members try one that is unreachable. One that reaches few
/// others also tries as many by itself.
const SEARCH_WIDTH: usize = 8;
const SEARCH_INTERVAL: Duration = Duration::from_millis(1200);
/// A member that sends more than this between two heartbeats may be filling a thin link.
const BUSY_BYTES: usize = 8 << 10;
const BUSY: Duration = Duration::from_secs(3);
/// How long the component must have stood still before the mesh is quiet.
pub(super) const QUIET_AFTER: Duration = Duration::from_secs(5);
/// Shorter lags are not advertised.
pub(super) const LAG_MIN: Duration = Duration::from_millis(400);

/// A walk through the unreachable members. Behind NAT, the usual choices may all be out of reach.
#[derive(Default)]
pub(super) struct Search {
    next_at: Option<Time>,
    round: usize,
    pub members: MemberSet,
}

impl<M> Mesh<M> {
    pub(super) fn tick_due(&self) -> Time {
        let links = self.links.values().filter(|link| self.is_dozing && link.greeted);
        links
            .flat_map(|link| link.silent_at().into_iter().chain([link.beat_at + ANSWER_WAIT]))
            .fold(self.tick_at, Time::min)
    }

    pub(super) fn tick(&mut self, now: Time) {
        if self.is_nested {
            return self.tick_nested(now);
        }
        // Time for which this member itself was stalled is not held against its neighbours.
        let stalled = now - self.tick_due();
        self.is_dozing = self.is_idle && self.is_quiet(now);
        self.tick_at = now.next_multiple(if self.is_dozing { TICK_IDLE } else { TICK });
        self.changed |= self.adverts[&self.me].rank != self.rank;
        self.links.retain(|&neighbour, link| {
            link.heard_at = now.min(link.heard_at + stalled);
            if link.is_silent(now) {
                self.changed |= std::mem::take(&mut link.alive);
            }
            match link.state(now) {
                LinkState::Probing if link.is_dead(now) => {
                    self.failed_probes.insert(neighbour, link.failed_probes.saturating_add(1));
                }
                LinkState::Working => drop(self.failed_probes.remove(&neighbour)),
                LinkState::Probing | LinkState::Silent => {}
            }
            let keep = !link.is_dead(now) && now - link.needed_at <= SPARE_MAX + stalled;
            if !keep {
                self.changed |= link.alive;
                self.outputs.push_back(Output::Close(neighbour));
            }
            keep
        });
        if self.sent_bytes > BUSY_BYTES {
            self.busy_until = now + BUSY + self.lag;
        }
        if now >= self.beat_at.next_multiple(self.period(now)) {
            (self.beat_at, self.sent_bytes) = (now, 0);
            self.beat_all(now);
            self.search(now);
        }
        // The heartbeat that these would have answered is late.
        let late =
            self.links.iter().filter(|(_, link)| link.greeted && now - link.beat_at >= ANSWER_WAIT);
        for neighbour in late.map(|(&neighbour, _)| neighbour).collect::<Vec<_>>() {
            self.beat_regularly(now, neighbour);
        }
    }

    /// Whether heartbeats may be rare. Failures are noticed as soon as ever, since the silence that a link is
    /// allowed stays the same.
    pub fn is_quiet(&self, now: Time) -> bool {
        self.may_be_quiet
            && now >= self.busy_until.max(self.neighbour_busy_until)
            && now - self.reshaped_at >= QUIET_AFTER
    }

    fn period(&self, now: Time) -> Duration {
        if self.is_quiet(now) { BEAT_QUIET } else { BEAT }
    }

    /// In a quiet mesh, the later of two members answers the other's heartbeats. That saves packets, and
    /// times of waking up.
    fn answers(&self, now: Time, neighbour: MemberId) -> bool {
        neighbour < self.me && self.is_quiet(now)
    }

    fn beat_regularly(&mut self, now: Time, neighbour: MemberId) {
        let (tree, has_wanted) =
            (&self.component.tree, |member| self.links.get(&member).is_some_and(|link| link.alive));
        let is_needed = self.neighbours.contains(neighbour)
            || tree.get(&neighbour) == Some(&self.me)
            || tree.get(&self.me) == Some(&neighbour)
            || self.neighbours.iter().filter(|&member| has_wanted(member)).count() < LINKS_MIN;
        let (period, may_be_quiet) =
            (self.period(now), self.may_be_quiet && now >= self.busy_until);
        self.links.entry(neighbour).and_modify(|link| {
            // A neighbour that is busy, or hears that this member is, is not quiet.
            link.note_beat(
                now,
                period,
                if may_be_quiet && !link.is_busy { BEAT_QUIET } else { BEAT },
            )
        });
        self.beat(now, neighbour, is_needed);
    }

    fn beat_all(&mut self, now: Time) {
        for neighbour in self.greeted() {
            if !self.answers(now, neighbour) {
                self.beat_regularly(now, neighbour);
            }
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
        let Some(link) = self.links.get_mut(&neighbour).filter(|_| !self.is_nested) else { return };
        if is_needed {
            link.needed_at = now;
        }
        link.beat_at = now;
        let beat = Beat {
            sent_at: now,
            echo: link.echo(now),
            digest: self.digest,
            is_needed,
            is_busy: now < self.busy_until,
        };
        self.outputs.push_back(Output::Send { neighbour, frame: Frame::Beat(beat) });
    }

    pub(super) fn handle_beat(&mut self, now: Time, neighbour: MemberId, beat: Beat) {
        let Some(link) = self.links.get_mut(&neighbour) else { return };
        (link.to_echo, link.is_busy) = (Some((beat.sent_at, now)), beat.is_busy);
        if beat.is_needed {
            link.needed_at = now;
        }
        self.changed |= beat
            .echo
            .is_some_and(|echo| link.measure(now, echo, now < self.busy_until || beat.is_busy));
        // On a congested link, what is missing is most likely on its way.
        let agrees = beat.digest == self.digest || link.lag >= LAG_MIN;
        link.disagreements = if agrees { 0 } else { link.disagreements + 1 };
        let is_answer_due = now - link.beat_at > BEAT_QUIET / 2;
        if link.disagreements >= DISAGREEMENTS_MAX {
            link.disagreements = 0;
            self.send_adverts(neighbour);
        }
        if beat.is_busy {
            self.neighbour_busy_until = now + 2 * BEAT_QUIET;
        }
        if is_answer_due && self.answers(now, neighbour) {
            self.beat_regularly(now, neighbour);
        }
    }

    pub(super) fn search(&mut self, now: Time) {
        let (known, reachable, round) = (&self.known, &self.component.members, self.search.round);
        let missing = || known.iter().filter(|&member| !reachable.contains(member));
        if missing().next().is_none() {
            self.search = Search { round, ..Search::default() };
        } else if now >= *self.search.next_at.get_or_insert(now + SEARCH_INTERVAL) {
            let turn = |member: MemberId| usize::from(self.me.0) + usize::from(member.0) + round;
            let stride = known.len().div_ceil(SEARCH_WIDTH);
            let mut members: MemberSet = missing().filter(|&it| turn(it) % stride == 0).collect();
            if reachable.len() * 2 <= known.len() {
                // Those that could be dialed before are the likeliest, and get half the tries.
                let was_open = |it: &MemberId| {
                    self.peer_table.get(it).is_some_and(|it| it.reached_at.is_some())
                };
                for walk in [missing().filter(was_open).collect(), missing().collect::<Vec<_>>()] {
                    let first = round * (SEARCH_WIDTH / 2) % walk.len().max(1);
                    members.extend(walk.into_iter().cycle().skip(first).take(SEARCH_WIDTH / 2));
                }
            }
            self.search =
                Search { next_at: Some(now + SEARCH_INTERVAL), round: round + 1, members };
        }
    }
}
