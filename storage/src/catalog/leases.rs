//! The leases that exist. Just when each runs out is for a member's own clock to say.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::{LeaseOp, Refusal};
use crate::model::{Key, Keys, LeaseId, shared_length};
use crate::txn::{Op, Txn};

/// Changing either changes what a log means.
pub const LEASES_MAX: usize = 65_536;
const STEM_BYTES_MAX: usize = 64;
const MINUTE_MILLIS: u64 = 60_000;
/// The clock has not moved since the lease was renewed.
const UNTIMED: u64 = u64::MAX;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leases {
    leases: BTreeMap<LeaseId, Lease>,
    /// A clock that moves only through the log, so that leases do not start afresh whenever members
    /// restart. It is never ahead of the time that has passed.
    clock: u64,
    /// Whether the clock counts milliseconds, as it does from level 2 on, or minutes.
    #[serde(skip)]
    pub(super) is_ticking: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub seconds: u64,
    /// When it was granted or last renewed.
    pub renewed: Revision,
    /// The clock's reading then, if it counts minutes. Otherwise its next reading, or [`UNTIMED`].
    since: u64,
    /// What every key that was ever to be put under it starts with. Only the replicas know which
    /// keys have it, but this tells every member which watchers its end cannot concern.
    stem: Option<Key>,
}

impl Lease {
    /// Keys among which are all that have it. `None` if no key can.
    pub fn scope(&self) -> Option<Keys> {
        self.stem.as_deref().map(Keys::prefix)
    }
}

impl Leases {
    /// Makes the leases of a new cluster from their lengths in seconds. Any key may have them.
    pub(super) fn inherited(seconds: &BTreeMap<LeaseId, u64>, renewed: Revision) -> Self {
        let lease = |seconds| Lease { seconds, renewed, since: 0, stem: Some(Key::new()) };
        Self {
            leases: seconds.iter().map(|(&id, &seconds)| (id, lease(seconds))).collect(),
            ..Self::default()
        }
    }

    pub fn get(&self, id: LeaseId) -> Option<&Lease> {
        self.leases.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LeaseId, &Lease)> {
        self.leases.iter().map(|(&id, lease)| (id, lease))
    }

    pub fn is_empty(&self) -> bool {
        self.leases.is_empty()
    }

    pub(crate) fn clock(&self) -> u64 {
        self.clock
    }

    pub(super) fn elapse(&mut self, from: u64) {
        self.clock += u64::from(!self.is_ticking && from == self.clock);
    }

    pub(super) fn start_ticking(&mut self) {
        if !std::mem::replace(&mut self.is_ticking, true) {
            for lease in self.leases.values_mut() {
                // The clock may have moved right after the renewal.
                let is_timed = lease.since < self.clock;
                lease.since = if is_timed {
                    (lease.since + 1).saturating_mul(MINUTE_MILLIS)
                } else {
                    UNTIMED
                };
            }
            self.clock = self.clock.saturating_mul(MINUTE_MILLIS);
        }
    }

    /// Whoever timed it began when the clock had reached `from`, so it counts for all the leases
    /// that were renewed before that.
    pub(super) fn tick(&mut self, from: u64, by: u64) {
        if self.is_ticking && from == self.clock && by > 0 {
            self.clock = self.clock.saturating_add(by);
            for lease in self.leases.values_mut() {
                lease.since = lease.since.min(self.clock);
            }
        }
    }

    /// At least this long has passed since the lease was renewed.
    pub(crate) fn age(&self, lease: &Lease) -> Duration {
        let age = self.clock.saturating_sub(lease.since);
        // A clock that counts minutes may have moved right after the renewal.
        Duration::from_millis(if self.is_ticking {
            age
        } else {
            age.saturating_sub(1).saturating_mul(MINUTE_MILLIS)
        })
    }

    /// A bit for each of the transaction's leases that does not exist.
    pub(super) fn lapsed(&self, txn: &Txn) -> u128 {
        let lapsed =
            txn.leases().into_iter().enumerate().filter(|(_, id)| !self.leases.contains_key(id));
        lapsed.map(|(bit, _)| 1 << bit).sum()
    }

    /// Notes the keys that the transaction may put under leases.
    pub(super) fn attach(&mut self, txn: &Txn) {
        for (key, id) in txn.ops().filter_map(Op::attaches) {
            if let Some(Lease { stem, .. }) = self.leases.get_mut(&id) {
                // A slice of the key would keep the whole pulse in memory.
                let stem = stem.get_or_insert_with(|| {
                    Key::copy_from_slice(&key[..key.len().min(STEM_BYTES_MAX)])
                });
                stem.truncate(shared_length(stem, key));
            }
        }
    }

    /// Returns the lease if this has ended it.
    pub(super) fn apply(
        &mut self,
        revision: Revision,
        id: LeaseId,
        lease_op: LeaseOp,
    ) -> Result<Option<Lease>, Refusal> {
        let is_full = self.leases.len() >= LEASES_MAX;
        let since = if self.is_ticking { UNTIMED } else { self.clock };
        match (lease_op, self.leases.get_mut(&id)) {
            (LeaseOp::Grant { .. }, Some(_)) => return Err(Refusal::LeaseExists(id)),
            (LeaseOp::Grant { .. }, None) if is_full => return Err(Refusal::TooManyLeases),
            (LeaseOp::Grant { seconds }, None) if id != LeaseId::NONE => {
                self.leases.insert(id, Lease { seconds, renewed: revision, since, stem: None });
            }
            (_, None) => return Err(Refusal::NoLease(id)),
            (LeaseOp::Renew, Some(lease)) => (lease.renewed, lease.since) = (revision, since),
            (LeaseOp::Lapse(renewed), Some(lease)) if renewed != lease.renewed => {}
            (LeaseOp::Revoke | LeaseOp::Lapse(_), Some(_)) => return Ok(self.leases.remove(&id)),
        }
        Ok(None)
    }
}
