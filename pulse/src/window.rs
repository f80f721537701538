//! How much a child may be sent beyond what it has stored.
//!
//! Whatever else goes to that child waits behind it, so on a thin link it must be little. The
//! window is twice what the child stores in a round trip and a little more. That doubles for as long
//! as the window is what holds the child back, and otherwise keeps the queue under a second.

use std::time::Duration;

use pulsetree_base::Time;

const BYTES_MIN: usize = 128 << 10;
const BYTES_MAX: usize = 8 << 20;
const PERIOD: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Window {
    period_began: Time,
    stored: usize,
    stored_before: usize,
}

impl Window {
    pub fn bytes(&self) -> usize {
        (2 * self.stored.max(self.stored_before)).clamp(BYTES_MIN, BYTES_MAX)
    }

    pub fn note_stored(&mut self, now: Time, bytes: usize, round_trip: Duration) {
        if now - self.period_began > PERIOD + round_trip {
            (self.period_began, self.stored_before) = (now, std::mem::take(&mut self.stored));
        }
        self.stored += bytes;
    }
}
