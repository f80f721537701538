//! Keys that one interactive transaction has to itself. Each reservation is a lease, and ends with it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::model::{Key, Keys, LeaseId};
use crate::txn::{Op, Txn};

/// How long a reservation outlives the last renewal by its transaction's peer.
pub const RESERVATION_SECONDS: u64 = 3;
/// Changing it changes what a log means.
const BYTES_MAX: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservations {
    /// The reserved ranges, by their first keys. None overlaps another.
    keys: BTreeMap<Key, (Keys, LeaseId)>,
    bytes: BTreeMap<LeaseId, usize>,
}

impl Reservations {
    pub fn has(&self, lease: LeaseId) -> bool {
        self.bytes.contains_key(&lease)
    }

    fn overlapping<'a>(&'a self, keys: &'a Keys) -> impl Iterator<Item = &'a (Keys, LeaseId)> {
        let before = self.keys.range(..keys.start().clone()).next_back();
        let inside =
            self.keys.range(keys.start().clone()..).take_while(|(start, _)| keys.contains(start));
        before
            .into_iter()
            .chain(inside)
            .map(|(_, entry)| entry)
            .filter(|(theirs, _)| theirs.overlaps(keys))
    }

    /// Whether the transaction may write a key that is reserved for another.
    pub(crate) fn bars(&self, txn: &Txn) -> bool {
        let own = txn.read_set().map(|read_set| read_set.reservation);
        let is_barred = |keys: Keys| self.overlapping(&keys).any(|(_, lease)| Some(*lease) != own);
        !self.keys.is_empty() && txn.ops().filter_map(Op::writes).any(is_barred)
    }

    pub(crate) fn check(&self, wanted: &[Keys]) -> Result<(), Refusal> {
        let bytes =
            wanted.iter().map(Keys::bytes).chain(self.bytes.values().copied()).sum::<usize>();
        let is_taken = wanted.iter().any(|keys| self.overlapping(keys).next().is_some());
        if is_taken || bytes > BYTES_MAX { Err(Refusal::Reserved) } else { Ok(()) }
    }

    /// They must have passed [`Self::check`].
    pub(super) fn insert(&mut self, lease: LeaseId, wanted: Vec<Keys>) {
        self.bytes.insert(lease, wanted.iter().map(Keys::bytes).sum());
        let wanted = Keys::union(wanted);
        let entries =
            wanted.iter().map(Keys::detached).map(|keys| (keys.start().clone(), (keys, lease)));
        self.keys.extend(entries);
    }

    pub(super) fn remove(&mut self, lease: LeaseId) {
        if self.bytes.remove(&lease).is_some() {
            self.keys.retain(|_, (_, its)| *its != lease);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_reserved_keys_are_taken() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut keys = || {
            let [start, end] = [(); 2].map(|()| Key::from(vec![rng.u8(..40)]));
            match rng.u8(0..8) {
                0 => Keys::Range { start, end: Some(end) },
                1 => Keys::prefix(&start),
                _ => Keys::One(start),
            }
        };
        let (mut reservations, mut held) = (Reservations::default(), BTreeMap::new());
        for lease in (1..3000).map(LeaseId) {
            let wanted = [(); 3].map(|()| keys()).to_vec();
            let is_free =
                held.values().flatten().all(|old| wanted.iter().all(|new| !new.overlaps(old)));
            assert_eq!(reservations.check(&wanted).is_ok(), is_free);
            if is_free {
                reservations.insert(lease, wanted.clone());
                held.insert(lease, wanted);
            } else if lease.0 % 3 == 0
                && let Some((lease, _)) = held.pop_first()
            {
                reservations.remove(lease);
            }
        }
    }
}
