//! Failure detection and round-trip measurement for one link.

use std::time::Duration;

use pulsetree_quorum::Time;

/// How long a neighbour may be silent, beyond a few round trips, before the link counts as down.
const SILENCE_MAX: Duration = Duration::from_millis(1000);
/// The round trip is the least of this many samples, which ignores time spent in queues.
const SAMPLES: u32 = 16;

pub(super) struct Link {
    pub heard_at: Time,
    /// Whether the neighbour has said what it knows of this member. Until then it is told nothing.
    pub greeted: bool,
    pub alive: bool,
    /// The count of this member's writes that the neighbour was last told.
    pub told_writes: Option<u64>,
    /// The round trip as advertised. It moves only when the measured one is clearly different.
    pub round_trip: Duration,
    measured: bool,
    least: Duration,
    samples: u32,
    /// Heartbeats in a row at which the neighbour held other adverts.
    pub disagreements: u32,
}

impl Link {
    pub fn new(now: Time) -> Self {
        Self {
            heard_at: now,
            greeted: false,
            alive: false,
            told_writes: None,
            round_trip: Duration::ZERO,
            measured: false,
            least: Duration::MAX,
            samples: 0,
            disagreements: 0,
        }
    }

    pub fn silence_max(&self) -> Duration {
        SILENCE_MAX + 4 * self.round_trip
    }

    /// Returns whether the advertised round trip changed.
    pub fn measure(&mut self, sample: Duration) -> bool {
        self.least = self.least.min(sample);
        self.samples += 1;
        if self.measured && self.samples < SAMPLES {
            return false;
        }
        let least = std::mem::replace(&mut self.least, Duration::MAX);
        (self.measured, self.samples) = (true, 0);
        let moved =
            least.abs_diff(self.round_trip) > Duration::from_millis(3) + self.round_trip / 4;
        if moved {
            self.round_trip = least;
        }
        moved
    }
}
