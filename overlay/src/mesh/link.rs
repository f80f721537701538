//! Failure detection and measurement for one link.

use std::collections::VecDeque;
use std::time::Duration;

use pulsetree_base::Time;

use super::frame::Echo;

/// How often a neighbour is sent a heartbeat.
pub(super) const BEAT: Duration = Duration::from_millis(200);
/// How often it is sent one while the mesh is quiet.
pub(super) const BEAT_QUIET: Duration = Duration::from_millis(500);
/// How long a neighbour may be silent, beyond what its link explains, before the link counts as down.
const SILENCE_MAX: Duration = Duration::from_millis(1000);
/// A link of which nothing is known yet may be silent for this long.
const SILENCE_UNMEASURED: Duration = Duration::from_secs(3);
/// Each probe in a row that fails adds as much again, so many times. A standing queue may be why.
const PROBE_EXTENSIONS_MAX: u32 = 3;
/// A neighbour that has greeted may be silent for this long, since it may be waiting for others to
/// vouch for its disk.
const SILENCE_GREETED: Duration = Duration::from_secs(6);
/// Shorter round trips count as none, so that the peers of one LAN are equally near.
const NEAR: Duration = Duration::from_millis(3);
/// A round trip counts as longer only if this many samples in a row are. Fewer may be a queue.
const SAMPLES_TO_RISE: u32 = 50;
/// Under load it takes more, and they must be alike. Then the round trip may rise by at most `RISE_BUSY_MAX`, which is
/// less than the queue that a paced transfer keeps. Otherwise a full link would draw a wider window, and so a longer queue.
const SAMPLES_TO_RISE_BUSY: u32 = 100;
const RISE_BUSY_MAX: Duration = Duration::from_millis(300);
/// Longer round trips and lags are not believed.
pub(super) const DELAY_MAX: Duration = Duration::from_secs(20);
const UNECHOED_MAX: usize = 100;
/// A silent link is kept this many timeouts long, in case its peer only stalled.
const TIMEOUTS_BEFORE_CLOSING: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// Nothing that was sent behind the connection's padding has been echoed yet.
    Probing,
    Working,
    /// It worked, but the neighbour has not been heard for too long. A new link may do better.
    Silent,
}

pub(super) struct Link {
    /// When the connection was made, until something that was sent on it is echoed.
    probing_since: Option<Time>,
    /// How many of the earlier connections to this neighbour failed their probe in a row.
    pub failed_probes: u32,
    pub heard_at: Time,
    /// Whether the neighbour has said what it knows of this member. Until then it is told nothing.
    pub greeted: bool,
    pub alive: bool,
    /// The count of this member's writes that the neighbour was last told.
    pub told_writes: Option<u64>,
    /// Heartbeats in a row at which the neighbour held other adverts.
    pub disagreements: u32,
    /// When either end last had a use for the link.
    pub needed_at: Time,
    /// The neighbour's last heartbeat, by its own clock, and when that arrived.
    pub to_echo: Option<(Time, Time)>,
    /// The round trip as advertised. It moves only when the measured one is clearly different.
    round_trip: Option<Duration>,
    /// The round trip, without any rises that were measured under load.
    unloaded: Duration,
    /// Whether its last heartbeat said that it is sending much.
    pub is_busy: bool,
    /// When it was last sent a heartbeat.
    pub beat_at: Time,
    /// The least of the samples since the last that agreed with `round_trip`, and their number.
    longer: Option<(Duration, u32)>,
    /// The same for the samples that were taken under load.
    longer_busy: Option<(Duration, u32)>,
    /// The latest sample, smoothed.
    pub sample: Duration,
    /// Heartbeats that were sent while the neighbour could be heard, and are not yet echoed, with their periods.
    unechoed: VecDeque<(Time, Duration)>,
    /// How long frames have lately waited in queues, in either direction.
    pub lag: Duration,
}

impl Link {
    pub fn new(now: Time) -> Self {
        Self {
            probing_since: Some(now),
            failed_probes: 0,
            heard_at: now,
            greeted: false,
            alive: false,
            told_writes: None,
            disagreements: 0,
            needed_at: now,
            to_echo: None,
            round_trip: None,
            unloaded: Duration::ZERO,
            is_busy: false,
            longer_busy: None,
            beat_at: now,
            longer: None,
            sample: Duration::ZERO,
            unechoed: VecDeque::new(),
            lag: Duration::ZERO,
        }
    }

    /// Another connection carries the link from now on, perhaps by another path. A link that was
    /// down starts over, so that it stays down unless the new greeting gets through.
    pub fn renew(&mut self, now: Time) {
        if !self.alive {
            *self = Self::new(now);
        }
        self.probing_since = Some(now);
        (self.heard_at, self.needed_at, self.to_echo) = (now, now, None);
        self.unechoed.clear();
    }

    /// The round trip, if the link works.
    pub fn advertised(&self) -> Option<Duration> {
        self.round_trip.filter(|_| self.alive)
    }

    pub fn state(&self, now: Time) -> LinkState {
        match self.probing_since {
            Some(_) => LinkState::Probing,
            None if self.is_silent(now) => LinkState::Silent,
            None => LinkState::Working,
        }
    }

    fn silence_max(&self) -> Duration {
        let unmeasured = SILENCE_UNMEASURED * (1 + self.failed_probes.min(PROBE_EXTENSIONS_MAX));
        let least = match self.probing_since {
            Some(_) if self.greeted && !self.alive => unmeasured.max(SILENCE_GREETED),
            Some(_) => unmeasured,
            None => Duration::ZERO,
        };
        least.max(SILENCE_MAX + 4 * self.round_trip.unwrap_or_default() + self.lag)
    }

    /// Whether to close it. A neighbour that is heard may still hear nothing itself.
    pub fn is_dead(&self, now: Time) -> bool {
        match self.probing_since {
            Some(since) => self.is_silent(now) || now - since > DELAY_MAX,
            None => now - self.heard_at > self.silence_max() * TIMEOUTS_BEFORE_CLOSING,
        }
    }

    pub fn is_silent(&self, now: Time) -> bool {
        now - self.heard_at > self.silence_max()
    }

    /// When a link that is alive will be silent, unless it is heard before.
    pub fn silent_at(&self) -> Option<Time> {
        self.alive.then(|| self.heard_at + self.silence_max() + Duration::from_millis(1))
    }

    /// Takes the measurements of another mesh in place of its own. Returns whether the round trip has changed.
    pub fn assume(&mut self, round_trip: Duration, lag: Duration) -> bool {
        (self.probing_since, self.sample, self.lag) = (None, round_trip, lag);
        self.round_trip.replace(round_trip) != Some(round_trip)
    }

    pub fn echo(&self, now: Time) -> Option<Echo> {
        self.to_echo.map(|(sent_at, arrived_at)| Echo { sent_at, held: now - arrived_at })
    }

    /// A regular heartbeat is sent.
    ///
    /// A sample would show a queue only once it had got through. Counting the heartbeats that are
    /// still in it shows the queue as it grows.
    ///
    /// This one follows the last by `period`. The neighbour's may be as much as `theirs` apart.
    pub fn note_beat(&mut self, now: Time, period: Duration, theirs: Duration) {
        let usual = self.round_trip.unwrap_or(SILENCE_UNMEASURED) + 2 * theirs;
        let queued =
            self.unechoed.iter().map(|(_, period)| *period).sum::<Duration>().saturating_sub(usual);
        self.lag = queued.max(self.lag * 49 / 50);
        if now - self.heard_at <= 2 * theirs && self.unechoed.len() < UNECHOED_MAX {
            self.unechoed.push_back((now, period));
        }
    }

    /// Returns whether the round trip to advertise changed. While an end `is_busy`, a longer sample may well be a queue.
    pub fn measure(&mut self, now: Time, Echo { sent_at, held }: Echo, is_busy: bool) -> bool {
        self.probing_since.take_if(|since| sent_at >= *since);
        self.unechoed.drain(..self.unechoed.partition_point(|&(at, _)| at <= sent_at));
        let sample = (now - sent_at).saturating_sub(held).min(DELAY_MAX);
        self.sample = self.round_trip.map_or(sample, |_| (3 * self.sample + sample) / 4);
        let sample = if sample < NEAR { Duration::ZERO } else { sample };
        let moved = match self.round_trip {
            Some(old) if sample > old + NEAR + old / 4 => {
                let (run, needed) = if is_busy {
                    (&mut self.longer_busy, SAMPLES_TO_RISE_BUSY)
                } else {
                    (&mut self.longer, SAMPLES_TO_RISE)
                };
                let (least, count) = run.unwrap_or((sample, 0));
                *run = Some((least.min(sample), count + 1));
                // Under wide jitter, the least of a few samples is always above the least of many.
                let is_clear = |least: &Duration| *least - old > self.sample.saturating_sub(*least);
                let is_distance = |least: &Duration| {
                    self.sample <= *least + *least / 8 && *least <= self.unloaded + RISE_BUSY_MAX
                };
                let least = run.take_if(|(_, count)| *count >= needed).map(|(least, _)| least);
                least.filter(|it| is_clear(it) && (!is_busy || is_distance(it)))
            }
            // Queues only ever add to a sample, so a shorter one is believed at once.
            Some(old)
                if sample + NEAR + old / 16 <= old || (sample.is_zero() && !old.is_zero()) =>
            {
                Some(sample)
            }
            Some(_) => {
                (self.longer, self.longer_busy) = (None, None);
                None
            }
            None => Some(sample),
        };
        let Some(moved) = moved else { return false };
        let is_unloaded = self.round_trip.is_none_or(|old| moved > old && !is_busy);
        self.unloaded = if is_unloaded { moved } else { self.unloaded.min(moved) };
        (self.round_trip, self.longer, self.longer_busy) = (Some(moved), None, None);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds that are advertised after these samples, and how often that changed.
    fn advertised(samples: impl IntoIterator<Item = u64>) -> (u128, usize) {
        advertised_while(false, samples)
    }

    fn advertised_while(is_busy: bool, samples: impl IntoIterator<Item = u64>) -> (u128, usize) {
        let mut link = Link { alive: true, ..Link::new(Time::ZERO) };
        let echo = Echo { sent_at: Time::ZERO, held: Duration::from_millis(70) };
        let moves = |&sample: &u64| {
            link.measure(Time::ZERO + Duration::from_millis(sample + 70), echo, is_busy)
        };
        let changes = samples.into_iter().filter(moves).count();
        (link.advertised().unwrap().as_millis(), changes)
    }

    #[test]
    fn under_load_a_longer_path_is_believed_and_a_queue_is_not() {
        let busy = |later: fn(u64) -> u64| {
            advertised_while(true, [20].into_iter().chain((0..1000).map(later)))
        };
        assert_eq!(busy(|turn| 150 + turn % 9), (150, 2));
        assert_eq!(busy(|turn| 100 + turn * 37 % 150), (20, 1));
        assert_eq!(busy(|_| 520), (20, 1));
        let mut link = Link { alive: true, ..Link::new(Time::ZERO) };
        for (turn, sample) in [20].into_iter().chain([600; 100]).enumerate() {
            link.measure(
                Time::ZERO + Duration::from_millis(sample),
                Echo { sent_at: Time::ZERO, held: Duration::ZERO },
                turn % 3 == 0,
            );
        }
        assert_eq!(
            link.advertised(),
            Some(Duration::from_millis(600)),
            "the samples between bursts add up"
        );
        // A queue that grows with the window is followed only so far.
        assert_eq!(busy(|turn| 220 + turn / 100 * 200), (220, 2));
    }

    #[test]
    fn the_round_trip_falls_at_once_and_rises_only_for_good() {
        assert_eq!(advertised([400, 100]), (100, 2));
        assert_eq!(advertised([4, 2, 3, 1]), (0, 2));
        assert_eq!(
            advertised((0..500).map(|turn| if turn % 40 == 0 { 100 } else { 900 })),
            (100, 1)
        );
        assert_eq!(advertised((0..500).map(|turn| 100 + turn * 7 % 20)), (100, 1));
        assert_eq!(
            advertised([40].into_iter().chain((0..500).map(|turn| 60 + turn * 37 % 80))),
            (40, 1)
        );
        assert_eq!(advertised([100].into_iter().chain([300; 50])), (300, 2));
    }
}
