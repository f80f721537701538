//! Noticing that this member is not getting on, although it runs and is connected.

use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Synchronizer;

use super::Dht;

/// The store has stalled if a write takes this long; or the shorter time, if delivery waits for it.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const FULL_STORE_TIMEOUT: Duration = Duration::from_secs(2);
/// It counts as stalled for this long after such a write, or a slow store would seem well each
/// time that it began another.
const STORE_PROBATION: Duration = Duration::from_secs(10);
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Health {
    /// When the write to the store that is under way began.
    writing_since: Option<Time>,
    slow_until: Time,
    /// For its own actions, its syncs, and the decided pulses: how far it had got when it began to
    /// wait for more, and when that was.
    waits: [Option<(u64, Time)>; 3],
}

impl Health {
    pub fn note_write_begun(&mut self, now: Time) {
        self.writing_since = Some(now);
    }

    pub fn note_write_done(&mut self, now: Time) {
        let is_slow = self.writing_since.take().is_some_and(|since| now - since > STORE_TIMEOUT);
        self.slow_until = if is_slow { now + STORE_PROBATION } else { Time::ZERO };
    }
}

impl Dht {
    /// Whether the store hangs, or is far too slow.
    pub fn is_store_stalled(&self) -> bool {
        self.now < self.health.slow_until
            || self.is_writing_for(STORE_TIMEOUT)
            || self.is_delivery_stalled()
            || self.scheduler.is_hung_for(STORE_TIMEOUT, self.now)
    }

    pub(super) fn is_delivery_stalled(&self) -> bool {
        !self.has_room() && self.is_writing_for(FULL_STORE_TIMEOUT)
    }

    fn is_writing_for(&self, time: Duration) -> bool {
        self.health.writing_since.is_some_and(|since| self.now - since > time)
    }

    /// Whether it follows a root, and yet its writes and reads have long had no answer from the log.
    pub fn is_stuck(&self) -> bool {
        let timeout = self.view.timeout(PROGRESS_TIMEOUT, 8);
        self.health.waits.iter().flatten().any(|(_, since)| self.now - *since > timeout)
    }

    pub(super) fn watch_progress(&mut self, order: &Synchronizer) {
        let waits = [
            (order.backlog_bytes() > 0).then(|| order.ticket_undelivered().0),
            self.origin.awaited_sync().map(|sync| sync.0),
            (order.has_delivery() || self.delivering.is_some())
                .then_some(self.counters.actions_delivered + self.counters.pulses_delivered),
        ];
        for (wait, reached) in self.health.waits.iter_mut().zip(waits) {
            let since =
                wait.filter(|(before, _)| Some(*before) == reached).map_or(self.now, |it| it.1);
            *wait = reached.filter(|_| self.is_primary).map(|reached| (reached, since));
        }
    }
}
