//! Timing leases, and deleting the keys of those that end.
//!
//! Grants and renewals go through the log, so every member times every lease from when it
//! delivered the last of them. That is never before the client sent it. The root logs a lapse when
//! its own timer runs out, and a renewal that is ordered first makes the lapse void.
//!
//! Nobody can renew without a root, so the timers stop while there is none. Clients also need time
//! to find the new root, so each lease is then given up to a minute again, but only once between
//! two renewals. So changes of root cannot keep a dead lease. A restart loses the timers; while
//! there are long leases the root logs each minute, so that it costs them a few minutes at most.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pulsetree_pulse::{Epoch, Revision, Synchronizer};
use pulsetree_quorum::Time;

use super::{Chore, Dht};
use crate::catalog::Refusal;
use crate::store::StoreError;
use crate::txn::LeaseId;
use crate::{Action, Tenure};

/// Turns are far closer than this. A longer gap means that this member was stalled.
const GAP_MAX: Duration = Duration::from_millis(500);
const MINUTE: Duration = Duration::from_secs(60);
/// Shorter leases gain nothing from the slow clock.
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
    /// What the slow clock shows, and since when.
    minute: (u64, Duration),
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
            self.timers.start(id, Duration::from_secs(leases.seconds_left(lease)), false);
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
            for (id, lease) in self.catalog.leases().iter() {
                if let Some(timer) = timers.timers.get(&id).filter(|timer| !timer.is_reprieved) {
                    let left = timer.ends_at.saturating_sub(timers.clock);
                    timers.start(
                        id,
                        left.max(MINUTE.min(Duration::from_secs(lease.seconds))),
                        true,
                    );
                }
            }
        }
    }

    /// For the root.
    pub(super) fn lapse_leases(&mut self, order: &mut Synchronizer) {
        let (leases, Timers { clock, minute, .. }) = (self.catalog.leases(), &mut self.timers);
        if minute.0 != leases.minutes() || *clock - minute.1 >= MINUTE {
            let is_due = minute.0 == leases.minutes()
                && leases.iter().any(|(_, it)| it.seconds >= LONG_SECONDS);
            *minute = (leases.minutes(), *clock);
            if is_due {
                self.chore(order, Chore::Elapse, Action::Elapse(self.timers.minute.0));
            }
        }
        let Timers { clock, due, .. } = &mut self.timers;
        for _ in 0..LAPSES_PER_TICK_MAX {
            let Some(&(_, id)) = due.first().filter(|(ends_at, _)| ends_at <= clock) else {
                return;
            };
            due.pop_first();
            let lapse = self.catalog.leases().get(id).map(|lease| Tenure::Lapse(lease.renewed));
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

    pub(super) fn deliver_tenure(
        &mut self,
        revision: Revision,
        id: LeaseId,
        tenure: Tenure,
    ) -> Result<Result<(), Refusal>, StoreError> {
        let scope = match self.catalog.lease(revision, id, tenure) {
            Ok(scope) => scope,
            Err(refusal) => return Ok(Err(refusal)),
        };
        self.time_lease(revision, id);
        if let Some(scope) = scope {
            self.watches.note_writes(revision, [scope.clone()]);
            let (moment, slots) = (
                self.catalog.moment(revision.previous()),
                self.holding().written() & scope.slots(),
            );
            if !slots.is_empty() {
                self.replica.release(&mut self.store, moment, id, scope, slots)?;
            }
        }
        Ok(Ok(()))
    }
}
