//! Timing leases.
//!
//! Grants and renewals go through the log, so every member times every lease from when it
//! delivered the last of them. That is never before the client sent it. The root logs a lapse when
//! its own timer runs out, and a renewal that is ordered first makes the lapse void.
//!
//! Nobody can renew without a root, so the timers stop while there is none. Clients also need time
//! to find the new root, so each lease is then given up to a minute again, but only once between
//! two renewals. So changes of root cannot keep a dead lease.
//!
//! A restart loses the timers. So while there are leases the root logs the time that has passed,
//! often when it is new and once a minute in the end, and no timer outlasts what the log allows.
//! At level 1 the log can tell only of whole minutes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::{Epoch, Revision};

use super::context::Context;
use super::outbox::{Chore, Outbox};
use crate::catalog::{Action, Lease, LeaseOp, Leases};
use crate::model::{LeaseId, Level};

/// Turns are far closer than this. A longer gap means that this member was stalled.
const GAP_MAX: Duration = Duration::from_millis(500);
const MINUTE: Duration = Duration::from_secs(60);
/// A root logs the time whenever this share of its time as root has passed, but no more often than
/// that. So a restart loses little of it, and an old root seldom writes.
const TICK_SHARE: u32 = 8;
const TICK_MIN: Duration = Duration::from_millis(250);
/// Shorter leases gain nothing from a clock that counts minutes.
const LONG_SECONDS: u64 = 180;
/// This limit keeps leases that run out together from crowding out the clients' writes.
const LAPSES_PER_TICK_MAX: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseStatus {
    pub id: LeaseId,
    /// The length that was granted.
    pub seconds: u64,
    /// What is left by this member's timer. The root's timer is the one that counts.
    pub remaining: Duration,
}

/// Invariants:
/// - Each lease in the catalog has exactly one timer.
/// - A timer never runs out sooner than the lease's length after its last renewal was sent.
#[derive(Default)]
pub(super) struct LeaseTimers {
    /// The time during which leases could be renewed through this member.
    clock: Duration,
    read_at: Time,
    /// The epoch in which the clock is running, if it is.
    running: Option<Epoch>,
    /// When that epoch began, by this clock.
    running_since: Duration,
    /// What the catalog's clock shows, at which level, and since when.
    logged: (u64, Level, Duration),
    /// Whether the timers have been compared with it since it moved.
    is_compared: bool,
    by_lease: BTreeMap<LeaseId, Timer>,
    /// Those for which this member has not proposed a lapse.
    due: BTreeSet<(Duration, LeaseId)>,
}

struct Timer {
    ends_at: Duration,
    is_reprieved: bool,
}

impl LeaseTimers {
    fn stop(&mut self, id: LeaseId) {
        if let Some(timer) = self.by_lease.remove(&id) {
            self.due.remove(&(timer.ends_at, id));
        }
    }

    fn start(&mut self, id: LeaseId, length: Duration, is_reprieved: bool) {
        self.stop(id);
        let ends_at = self.clock.saturating_add(length);
        self.by_lease.insert(id, Timer { ends_at, is_reprieved });
        self.due.insert((ends_at, id));
    }

    pub fn status(&self, cx: &Context, id: LeaseId) -> Option<LeaseStatus> {
        let (lease, timer) = cx.catalog.leases().get(id).zip(self.by_lease.get(&id))?;
        let remaining = timer.ends_at.saturating_sub(self.clock);
        Some(LeaseStatus { id, seconds: lease.seconds, remaining })
    }

    /// The catalog is new, and says nothing of time.
    pub fn restart(&mut self, cx: &Context) {
        (self.by_lease, self.due) = Default::default();
        let leases = cx.catalog.leases();
        for (id, lease) in leases.iter() {
            let left = Duration::from_secs(lease.seconds).saturating_sub(leases.age(lease));
            self.start(id, left, false);
        }
        self.logged = (leases.clock(), cx.catalog.level(), self.clock);
    }

    /// The action that was just delivered may have moved the catalog's clock.
    pub fn follow_clock(&mut self, cx: &Context) {
        let (reading, level) = (cx.catalog.leases().clock(), cx.catalog.level());
        if (self.logged.0, self.logged.1) != (reading, level) {
            (self.logged, self.is_compared) = ((reading, level, self.clock), false);
        }
    }

    /// Call it first in each turn. `running` is the epoch in which leases can be renewed through this member, if they can.
    pub fn advance(&mut self, cx: &Context, running: Option<Epoch>) {
        let can_renew = running.is_some();
        let gap = cx.now - std::mem::replace(&mut self.read_at, cx.now);
        let is_unbroken =
            std::mem::replace(&mut self.running, running) == running && gap <= GAP_MAX;
        if can_renew && is_unbroken {
            self.clock += gap;
        } else if can_renew {
            self.running_since = self.clock;
            let leases = cx.catalog.leases();
            for (id, lease) in leases.iter() {
                if let Some(timer) = self.by_lease.get(&id).filter(|timer| !timer.is_reprieved) {
                    let left = timer.ends_at.saturating_sub(self.clock).max(reprieve(lease));
                    self.start(id, left.min(time_left_max(leases, lease)), true);
                }
            }
        }
    }

    /// A timer that was started while the log was replayed may be far too long.
    pub fn shorten(&mut self, cx: &Context) {
        let leases = cx.catalog.leases();
        if std::mem::replace(&mut self.is_compared, true) {
            return;
        }
        for (id, lease) in leases.iter() {
            let left = time_left_max(leases, lease);
            if let Some(timer) = self.by_lease.get(&id)
                && timer.ends_at.saturating_sub(self.clock) > left
            {
                self.start(id, left, true);
            }
        }
    }

    /// Logs how much time has passed, if that is due.
    fn log_time(&mut self, cx: &Context, out: &mut Outbox) {
        let Self { clock, running_since, logged: (from, level, since), .. } = *self;
        let (leases, passed) = (cx.catalog.leases(), clock - since);
        if level < Level::SECOND {
            if passed >= MINUTE && leases.iter().any(|(_, it)| it.seconds >= LONG_SECONDS) {
                out.chore(Chore::Clock, Action::Elapse(from));
            }
        } else if !leases.is_empty()
            && passed >= ((clock - running_since) / TICK_SHARE).clamp(TICK_MIN, MINUTE)
        {
            out.chore(Chore::Clock, Action::Tick { from, by: passed.as_millis() as u64 });
        }
    }

    /// Logs the time, and the end of each lease that has run out. Only the root calls this.
    pub fn lapse(&mut self, cx: &Context, out: &mut Outbox) {
        self.log_time(cx, out);
        let Self { clock, due, .. } = self;
        for _ in 0..LAPSES_PER_TICK_MAX {
            let Some(&(_, id)) = due.first().filter(|(ends_at, _)| ends_at <= clock) else {
                return;
            };
            due.pop_first();
            let lapse = cx.catalog.leases().get(id).map(|lease| LeaseOp::Lapse(lease.renewed));
            out.proposals.extend(lapse.map(|lapse| Action::Lease(id, lapse)));
        }
    }

    /// The action at `revision` may have begun, renewed or ended the lease.
    pub fn follow(&mut self, cx: &Context, revision: Revision, id: LeaseId) {
        match cx.catalog.leases().get(id) {
            Some(lease) if lease.renewed == revision => {
                self.start(id, Duration::from_secs(lease.seconds), false)
            }
            Some(_) => {}
            None => self.stop(id),
        }
    }
}

/// The time that clients get to find a new root.
fn reprieve(lease: &Lease) -> Duration {
    MINUTE.min(Duration::from_secs(lease.seconds))
}

/// The most that a lease has left by the log, with its one reprieve.
fn time_left_max(leases: &Leases, lease: &Lease) -> Duration {
    Duration::from_secs(lease.seconds)
        .saturating_add(reprieve(lease))
        .saturating_sub(leases.age(lease))
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::dht::testing::*;

    const LEASE: LeaseId = LeaseId(7);

    /// A root that has just delivered the grant of a lease of ten seconds.
    fn granted() -> (Context, Outbox, LeaseTimers) {
        let ((mut cx, out, _), mut timers) = (member(A), LeaseTimers::default());
        timers.advance(&cx, Some(Epoch(1)));
        cx.catalog.lease(START, LEASE, LeaseOp::Grant { seconds: 10 }).unwrap();
        timers.follow(&cx, START, LEASE);
        (cx, out, timers)
    }

    /// Takes a turn every 100 ms, and returns how many whole seconds the lease then has left.
    fn pass(cx: &mut Context, timers: &mut LeaseTimers, seconds: u64, epoch: Option<u64>) -> u64 {
        for _ in 0..10 * seconds {
            cx.wait(100);
            timers.advance(cx, epoch.map(Epoch));
        }
        timers.status(cx, LEASE).unwrap().remaining.as_secs()
    }

    #[test]
    fn a_lapse_is_proposed_once_and_names_the_last_renewal() {
        let (mut cx, mut out, mut timers) = granted();
        for (seconds, lapses) in [(9, 0), (1, 1), (1, 1)] {
            pass(&mut cx, &mut timers, seconds, Some(1));
            timers.lapse(&cx, &mut out);
            assert_eq!(out.proposals, vec![Action::Lease(LEASE, LeaseOp::Lapse(START)); lapses]);
        }
    }

    #[test]
    fn time_stands_still_without_a_root_and_a_new_root_gives_one_reprieve() {
        let (mut cx, _, mut timers) = granted();
        let stages = [(4, Some(1)), (60, None), (3, Some(2)), (3, Some(3))];
        let left = stages.map(|(seconds, epoch)| pass(&mut cx, &mut timers, seconds, epoch));
        assert_eq!(left, [6, 6, 7, 4]);
    }
}
