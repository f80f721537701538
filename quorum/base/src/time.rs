use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A reading of one peer's monotonic clock. Readings of different peers are unrelated.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time {
    micros: u64,
}

impl Time {
    pub const ZERO: Time = Time { micros: 0 };

    /// The first later reading that is a whole multiple of `period`. Timers that are set so fall due together.
    #[must_use]
    pub fn next_multiple(self, period: Duration) -> Time {
        let period = u64::try_from(period.as_micros()).unwrap_or(u64::MAX).max(1);
        Time { micros: (self.micros - self.micros % period).saturating_add(period) }
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, duration: Duration) -> Time {
        let micros = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        Time { micros: self.micros.saturating_add(micros) }
    }
}

/// The time since an earlier reading; zero if that reading is not earlier.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Time) -> Duration {
        Duration::from_micros(self.micros.saturating_sub(earlier.micros))
    }
}
