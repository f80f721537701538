//! Timing leases, and deleting the keys of those that end.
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
use pulsetree_pulse::{Epoch, Revision, Synchronizer};

use super::{Chore, Dht};
use crate::catalog::{Action, Lease, LeaseOp, Leases, Refusal};
use crate::disk::StoreError;
use crate::model::{LeaseId, Level};
use crate::store::Cost;

/// Turns are far closer than this. A longer gap means that this member was stalled.
const GAP_MAX: Duration = Duration::from_millis(500);
const MINUTE: Duration = Duration::from_secs(60);
/// A root logs the time whenever this share of its time as root has passed, but no more often than
/// that. So a restart loses little of it, and an old root seldom writes.
const TICK_SHARE: u32 = 8;
const TICK_MIN: Duration = Duration::from_millis(250);
/// Shorter leases gain nothing from a clock that counts minutes.
const LONG_SECONDS: u64 = 180;
/// So that leases which run out together do not crowd out the clients' writes.
const LAPSES_PER_TICK_MAX: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseStatus {
    pub id: LeaseId,
    /// As granted.
    pub seconds: u64,
    /// By this member's timer. The root's is the one that counts.
    pub remaining: Duration,
}

#[derive(Default)]
pub(super) struct Timers {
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
    timers: BTreeMap<LeaseId, Timer>,
    /// Those for which this member has not proposed a lapse.
    due: BTreeSet<(Duration, LeaseId)>,
}

struct Timer {
    ends_at: Duration,
    is_reprieved: bool,
}

impl Timers {
    fn stop(&mut self, id: LeaseId) {
        self.timers.remove(&id).map(|timer| self.due.remove(&(timer.ends_at, id)));
    }

    fn start(&mut self, id: LeaseId, length: Duration, is_reprieved: bool) {
        self.stop(id);
        let ends_at = self.clock.saturating_add(length);
        self.timers.insert(id, Timer { ends_at, is_reprieved });
        self.due.insert((ends_at, id));
    }
}

impl Dht {
    pub fn lease(&self, id: LeaseId) -> Option<LeaseStatus> {
        let (lease, timer) = self.catalog.leases().get(id).zip(self.timers.timers.get(&id))?;
        let remaining = timer.ends_at.saturating_sub(self.timers.clock);
        Some(LeaseStatus { id, seconds: lease.seconds, remaining })
    }

    /// The catalog is new, and says nothing of time.
    pub(super) fn restart_timers(&mut self) {
        (self.timers.timers, self.timers.due) = Default::default();
        let leases = self.catalog.leases();
        for (id, lease) in leases.iter() {
            let left = Duration::from_secs(lease.seconds).saturating_sub(leases.age(lease));
            self.timers.start(id, left, false);
        }
        self.timers.logged = (leases.clock(), self.catalog.level(), self.timers.clock);
    }

    /// The action that was just delivered may have moved the catalog's clock.
    pub(super) fn follow_lease_clock(&mut self) {
        let (timers, reading, level) =
            (&mut self.timers, self.catalog.leases().clock(), self.catalog.level());
        if (timers.logged.0, timers.logged.1) != (reading, level) {
            (timers.logged, timers.is_compared) = ((reading, level, timers.clock), false);
        }
    }

    /// Call it first in each turn.
    pub(super) fn advance_timers(&mut self, order: &Synchronizer) {
        let can_renew = order.root(self.now).is_some() && !self.is_log_full(order);
        let (running, timers) = (can_renew.then(|| order.epoch()), &mut self.timers);
        let gap = self.now - std::mem::replace(&mut timers.read_at, self.now);
        let is_unbroken =
            std::mem::replace(&mut timers.running, running) == running && gap <= GAP_MAX;
        if can_renew && is_unbroken {
            timers.clock += gap;
        } else if can_renew {
            timers.running_since = timers.clock;
            let leases = self.catalog.leases();
            for (id, lease) in leases.iter() {
                if let Some(timer) = timers.timers.get(&id).filter(|timer| !timer.is_reprieved) {
                    let left = timer.ends_at.saturating_sub(timers.clock).max(reprieve(lease));
                    timers.start(id, left.min(time_left_max(leases, lease)), true);
                }
            }
        }
    }

    /// A timer that was started while the log was replayed may be far too long.
    pub(super) fn shorten_timers(&mut self) {
        let (timers, leases) = (&mut self.timers, self.catalog.leases());
        if std::mem::replace(&mut timers.is_compared, true) {
            return;
        }
        for (id, lease) in leases.iter() {
            let left = time_left_max(leases, lease);
            if let Some(timer) = timers.timers.get(&id)
                && timer.ends_at.saturating_sub(timers.clock) > left
            {
                timers.start(id, left, true);
            }
        }
    }

    /// For the root.
    fn log_time(&mut self, order: &mut Synchronizer) {
        let Timers { clock, running_since, logged: (from, level, since), .. } = self.timers;
        let (leases, passed) = (self.catalog.leases(), clock - since);
        if level < Level::SECOND {
            if passed >= MINUTE && leases.iter().any(|(_, it)| it.seconds >= LONG_SECONDS) {
                self.chore(order, Chore::Clock, Action::Elapse(from));
            }
        } else if !leases.is_empty()
            && passed >= ((clock - running_since) / TICK_SHARE).clamp(TICK_MIN, MINUTE)
        {
            self.chore(order, Chore::Clock, Action::Tick { from, by: passed.as_millis() as u64 });
        }
    }

    /// For the root.
    pub(super) fn lapse_leases(&mut self, order: &mut Synchronizer) {
        self.log_time(order);
        let Timers { clock, due, .. } = &mut self.timers;
        for _ in 0..LAPSES_PER_TICK_MAX {
            let Some(&(_, id)) = due.first().filter(|(ends_at, _)| ends_at <= clock) else {
                return;
            };
            due.pop_first();
            let lapse = self.catalog.leases().get(id).map(|lease| LeaseOp::Lapse(lease.renewed));
            self.proposals.extend(lapse.map(|lapse| Action::Lease(id, lapse)));
        }
    }

    /// The action at `revision` may have begun, renewed or ended the lease.
    pub(super) fn time_lease(&mut self, revision: Revision, id: LeaseId) {
        match self.catalog.leases().get(id) {
            Some(lease) if lease.renewed == revision => {
                self.timers.start(id, Duration::from_secs(lease.seconds), false)
            }
            Some(_) => {}
            None => self.timers.stop(id),
        }
    }

    pub(super) fn deliver_lease_op(
        &mut self,
        revision: Revision,
        id: LeaseId,
        lease_op: LeaseOp,
    ) -> Result<Result<(), Refusal>, StoreError> {
        let scope = match self.catalog.lease(revision, id, lease_op) {
            Ok(scope) => scope,
            Err(refusal) => return Ok(Err(refusal)),
        };
        self.time_lease(revision, id);
        if let Some(scope) = scope {
            let groups = self.watches.note_writes(revision, [scope.clone()]);
            self.store.meter.add(groups as Cost);
            let (point, slots) =
                (self.catalog.point(revision.previous()), self.holding().written() & scope.slots());
            if !slots.is_empty() {
                let budget = self.budget();
                self.replica.release(&mut self.store, point, id, scope, slots, budget)?;
            }
        }
        Ok(Ok(()))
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
