//! Noticing that this member is not getting on, although it runs and is connected.

use std::time::Duration;

use pulsetree_base::Time;

use super::context::Context;
use super::scheduler::Scheduler;
use crate::store::Store;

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
    /// For each thing that it waits for: how far it had got when it began to wait, and when that was.
    waits: [Option<(u64, Time)>; 3],
}

/// How far a member has got with each thing that it is waiting for the log to answer.
pub(super) struct Awaited {
    pub own_actions: Option<u64>,
    pub syncs: Option<u64>,
    pub deliveries: Option<u64>,
}

impl Health {
    pub fn note_write_begun(&mut self, now: Time) {
        self.writing_since = Some(now);
    }

    pub fn note_write_done(&mut self, now: Time) {
        let is_slow = self.writing_since.take().is_some_and(|since| now - since > STORE_TIMEOUT);
        self.slow_until = if is_slow { now + STORE_PROBATION } else { Time::ZERO };
    }

    /// Whether the store hangs, or is far too slow.
    pub fn is_store_stalled(&self, cx: &Context, store: &Store, scheduler: &Scheduler) -> bool {
        cx.now < self.slow_until
            || self.is_writing_for(cx, STORE_TIMEOUT)
            || self.is_delivery_stalled(cx, store)
            || scheduler.is_hung_for(STORE_TIMEOUT, cx.now)
    }

    /// Whether delivery has been waiting for the store for too long.
    pub fn is_delivery_stalled(&self, cx: &Context, store: &Store) -> bool {
        !cx.has_room(store) && self.is_writing_for(cx, FULL_STORE_TIMEOUT)
    }

    fn is_writing_for(&self, cx: &Context, time: Duration) -> bool {
        self.writing_since.is_some_and(|since| cx.now - since > time)
    }

    /// Whether it follows a root, and yet its writes and reads have long had no answer from the log.
    pub fn is_stuck(&self, cx: &Context) -> bool {
        let timeout = cx.view.timeout(PROGRESS_TIMEOUT, 8);
        self.waits.iter().flatten().any(|(_, since)| cx.now - *since > timeout)
    }

    pub fn watch_progress(
        &mut self,
        cx: &Context,
        Awaited { own_actions, syncs, deliveries }: Awaited,
    ) {
        for (wait, reached) in self.waits.iter_mut().zip([own_actions, syncs, deliveries]) {
            let since =
                wait.filter(|(before, _)| Some(*before) == reached).map_or(cx.now, |it| it.1);
            *wait = reached.filter(|_| cx.is_primary).map(|reached| (reached, since));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::dht::testing::*;

    #[test]
    fn a_slow_store_counts_as_stalled_for_a_while_after_its_write() {
        let ((mut cx, _, store), mut health) = (member(A), Health::default());
        health.note_write_begun(cx.now);
        cx.wait(6000);
        health.note_write_done(cx.now);
        for (wait, is_stalled) in [(9000, true), (2000, false)] {
            cx.wait(wait);
            assert_eq!(health.is_store_stalled(&cx, &store, &Scheduler::default()), is_stalled);
        }
    }

    #[test]
    fn a_member_is_stuck_only_while_it_waits_without_getting_on() {
        let ((mut cx, ..), mut health) = (member(A), Health::default());
        for (reached, is_stuck) in [(1, false), (2, false), (2, true)] {
            cx.wait(6000);
            health.watch_progress(
                &cx,
                Awaited { own_actions: Some(reached), syncs: None, deliveries: None },
            );
            assert_eq!(health.is_stuck(&cx), is_stuck);
        }
    }
}
