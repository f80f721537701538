//! Telling how old a revision is.

use std::collections::VecDeque;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

/// A period is measured in this many steps.
const SAMPLES: u32 = 20;

/// When each of a few revisions had been delivered. Every member keeps these, so that a new root
/// need not start afresh.
#[derive(Default)]
pub(super) struct Ages {
    /// The time since 1970 when this member's clock showed zero.
    epoch: Duration,
    /// The samples are times since 1970, the oldest first. At most the first is older than the
    /// period.
    samples: VecDeque<(Duration, Revision)>,
}

impl Ages {
    /// Goes on from an earlier run's samples. Only the time between the runs is taken from the
    /// system's clock.
    pub fn resume(now: Time, since_1970: Duration, stored: &[(Duration, Revision)]) -> Self {
        let samples = stored.iter().map(|&(at, revision)| (at.min(since_1970), revision));
        Self { epoch: since_1970.saturating_sub(now - Time::ZERO), samples: samples.collect() }
    }

    /// What a later run resumes from.
    pub fn to_stored(&self, now: Time, latest: Revision) -> Vec<(Duration, Revision)> {
        let is_new = self.samples.back().is_none_or(|(_, revision)| *revision < latest);
        let last = is_new.then(|| (self.epoch + (now - Time::ZERO), latest));
        self.samples.iter().copied().chain(last).collect()
    }

    /// The latest revision known to be older than `age`.
    pub fn older_than(&mut self, age: Duration, now: Time, latest: Revision) -> Revision {
        let now = self.epoch + (now - Time::ZERO);
        let has_passed = |since: Duration, time: Duration| now.saturating_sub(since) >= time;
        // Each restart adds a sample. Without the second last, its revisions only seem newer.
        while let [.., (first, _), _, (last, _)] = *self.samples.make_contiguous()
            && last.saturating_sub(first) < age / SAMPLES
        {
            self.samples.remove(self.samples.len() - 2);
        }
        if self.samples.back().is_none_or(|&(at, it)| it < latest && has_passed(at, age / SAMPLES))
        {
            self.samples.push_back((now, latest));
        }
        while self.samples.get(1).is_some_and(|&(at, _)| has_passed(at, age)) {
            self.samples.pop_front();
        }
        let old = self.samples.front().filter(|(at, _)| has_passed(*at, age));
        // A member that is replaying its log knows of revisions that it has not reached again.
        old.map_or(Revision(0), |(_, revision)| latest.min(*revision))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn revisions_age_through_restarts_and_the_samples_stay_few() {
        let (age, mut stored) = (Duration::from_secs(1000), Vec::new());
        for second in 1..5000 {
            let mut ages = Ages::resume(Time::ZERO, Duration::from_secs(second), &stored);
            let Revision(old) = ages.older_than(age, Time::ZERO, Revision(second - 1));
            assert!(
                old <= second.saturating_sub(1000) && old + 1100 >= second,
                "{old} at {second}"
            );
            stored = ages.to_stored(Time::ZERO, Revision(second));
            assert!(stored.len() <= 3 * SAMPLES as usize);
        }
    }
}
