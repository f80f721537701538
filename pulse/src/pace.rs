//! Holding new pulses and rounds back while earlier ones are late.
//!
//! Each costs every member a message, and a pulse a flush too. If members are short of time, more of
//! them would only queue, and are better sent as one.

use std::time::Duration;

use pulsetree_base::Time;

/// What an answer may take beyond the way there and back.
const SLACK: Duration = Duration::from_millis(1);
/// Lateness has other causes too: a deep tree, a path that has grown longer, or a lost message that
/// only the next step will show. They cost no more than this.
const HOLD_MAX: Duration = Duration::from_millis(20);

pub(crate) struct Pace<T> {
    /// One step is timed at a time: the first to begin after the last such was done.
    timed: Option<(T, Time)>,
    last_began: Time,
}

impl<T: Ord> Pace<T> {
    pub fn new() -> Self {
        Self { timed: None, last_began: Time::ZERO }
    }

    /// Returns until when `next` is held back. If it is not held back, it is taken to begin now.
    pub fn hold(&mut self, now: Time, done: T, next: T, round_trip_max: Duration) -> Option<Time> {
        self.timed.take_if(|(timed, _)| *timed <= done);
        let (_, since) = self.timed.get_or_insert((next, now));
        // The way along the tree may be longer than the direct one.
        let is_late = now - *since > SLACK + 2 * round_trip_max;
        let until = self.last_began + HOLD_MAX;
        if is_late && now < until {
            return Some(until);
        }
        self.last_began = now;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_overlap_until_one_is_late_and_are_then_spaced_until_it_is_done() {
        let (mut pace, round_trip) = (Pace::new(), Duration::from_millis(100));
        let at = |milliseconds| Time::ZERO + Duration::from_millis(milliseconds);
        let mut hold = |now, done, next| pace.hold(at(now), done, next, round_trip);
        assert_eq!([hold(0, 0, 1), hold(199, 0, 2), hold(200, 0, 3)], [None; 3]);
        assert_eq!(hold(202, 0, 4), Some(at(220)));
        assert_eq!([hold(220, 0, 4), hold(221, 0, 5)], [None, Some(at(240))]);
        assert_eq!([hold(222, 1, 5), hold(223, 1, 6)], [None; 2]);
    }
}
