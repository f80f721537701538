//! The leases that exist. Just when each runs out is for a member's own clock to say.

use std::collections::BTreeMap;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::Tenure;
use crate::txn::{Key, Keys, LeaseId, Op, Txn, shared_length};

/// Changing either changes what a log means.
pub const LEASES_MAX: usize = 65_536;
const STEM_BYTES_MAX: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leases {
    leases: BTreeMap<LeaseId, Lease>,
    /// A slow clock, which spares long leases from starting afresh whenever members restart.
    minutes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub seconds: u64,
    /// When it was granted or last renewed.
    pub renewed: Revision,
    /// The same, by the slow clock.
    minute: u64,
    /// What every key that was ever to be put under it starts with. Only the holders know which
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
    /// Those of a new cluster, each with its seconds. Any key may have them.
    pub(super) fn inherited(seconds: &BTreeMap<LeaseId, u64>, renewed: Revision) -> Self {
        let lease = |seconds| Lease { seconds, renewed, minute: 0, stem: Some(Key::new()) };
        Self {
            leases: seconds.iter().map(|(&id, &seconds)| (id, lease(seconds))).collect(),
            minutes: 0,
        }
    }

    pub fn get(&self, id: LeaseId) -> Option<&Lease> {
        self.leases.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LeaseId, &Lease)> {
        self.leases.iter().map(|(&id, lease)| (id, lease))
    }

    pub(crate) fn minutes(&self) -> u64 {
        self.minutes
    }

    pub(super) fn elapse(&mut self, from: u64) {
        self.minutes += u64::from(from == self.minutes);
    }

    /// No fewer than the lease has left. The clock may have moved right after its renewal.
    pub(crate) fn seconds_left(&self, lease: &Lease) -> u64 {
        lease.seconds.saturating_sub(60 * self.minutes.saturating_sub(lease.minute + 1))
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
        tenure: Tenure,
    ) -> Result<Option<Lease>, Refusal> {
        let is_full = self.leases.len() >= LEASES_MAX;
        match (tenure, self.leases.get_mut(&id)) {
            (Tenure::Grant { .. }, Some(_)) => return Err(Refusal::LeaseExists(id)),
            (Tenure::Grant { .. }, None) if is_full => return Err(Refusal::TooManyLeases),
            (Tenure::Grant { seconds }, None) if id != LeaseId::NONE => {
                self.leases.insert(
                    id,
                    Lease { seconds, renewed: revision, minute: self.minutes, stem: None },
                );
            }
            (_, None) => return Err(Refusal::NoLease(id)),
            (Tenure::Renew, Some(lease)) => {
                (lease.renewed, lease.minute) = (revision, self.minutes)
            }
            (Tenure::Lapse(renewed), Some(lease)) if renewed != lease.renewed => {}
            (Tenure::Revoke | Tenure::Lapse(_), Some(_)) => return Ok(self.leases.remove(&id)),
        }
        Ok(None)
    }
}
