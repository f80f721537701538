//! A tentative transaction, as it is stored and carried.

use std::sync::Arc;

use pulsetree_base::codec;
use pulsetree_base::tentative::Id;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::answer::Error;
use crate::model::{Key, Keys, Record};
use crate::txn::{Guard, Op, Path, Txn, check_keys};

/// These limits leave room for the outcomes' part of a batch.
pub(super) const STEPS_MAX: usize = 1000;
pub(super) const BYTES_MAX: usize = 1 << 20;
pub(super) const RANGE_KEYS_MAX: u32 = 1000;
const DEPENDENCIES_MAX: usize = 4096;
/// A pending write shows a revision from here on, which is above any real one and exact in JSON.
const REVISIONS_FROM: u64 = 1 << 52;

/// Whether a record with this modify revision comes from a pending write.
pub fn is_tentative(revision: Revision) -> bool {
    revision.0 >= REVISIONS_FROM
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tentative {
    pub id: Id,
    /// Microseconds since 1970, but above that of every transaction that its author knew.
    pub clock: u64,
    /// It saw nothing later, and is settled later.
    pub(super) born: Revision,
    pub txn: Arc<Txn>,
    pub path: Path,
    /// What its reads gave. Its guards are tested again instead, but for the pinned ones.
    pub(super) readings: Vec<Reading>,
    /// The guards that compared revisions of pending writes, by clause and place, and whether they
    /// held.
    pub(super) pinned: Vec<(u16, u16, bool)>,
    /// The tentative transactions that it read from, in order.
    pub(super) after: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reading {
    pub keys: Keys,
    /// The keys that came from pending writes, in order. They had no revision yet, so their values
    /// count.
    pending: Vec<Key>,
    /// Whether their versions count too, so that writing the same value again is a change.
    with_versions: bool,
    digest: u128,
}

impl Reading {
    pub fn new<'a>(
        keys: Keys,
        with_versions: bool,
        records: impl Iterator<Item = &'a Record> + Clone,
    ) -> Self {
        let pending = records.clone().filter(|it| is_tentative(it.mod_revision));
        let mut reading = Self {
            keys,
            pending: pending.map(|it| it.key.clone()).collect(),
            with_versions,
            digest: 0,
        };
        reading.digest = reading.digest_of(records);
        reading
    }

    pub fn matches<'a>(&self, records: impl Iterator<Item = &'a Record>) -> bool {
        self.digest_of(records) == self.digest
    }

    fn digest_of<'a>(&self, records: impl Iterator<Item = &'a Record>) -> u128 {
        let mut hasher = xxhash_rust::xxh3::Xxh3::new();
        for Record { key, value, mod_revision, version, .. } in records {
            let seen = if self.pending.binary_search(key).is_ok() {
                Ok((value, self.with_versions.then_some(version)))
            } else {
                Err(mod_revision)
            };
            hasher.update(&codec::encode(&(key, seen)));
        }
        hasher.digest128()
    }
}

pub(super) fn steps(txn: &Txn) -> usize {
    txn.guards().count() + txn.ops().count()
}

pub(super) fn check_txn(txn: &Txn) -> Result<(), Error> {
    let is_fit = |op: &Op| {
        matches!(
            op,
            Op::Read { revision: None, .. }
                | Op::Put { .. }
                | Op::Delete(_)
                | Op::Update { .. }
                | Op::Nested(_)
        )
    };
    if !txn.ops().all(is_fit) || txn.read_set().is_some() || txn.writes_internal_keys() {
        return Err(Error::Unfit);
    }
    if steps(txn) > STEPS_MAX { Err(Error::TooLarge) } else { Ok(()) }
}

impl Tentative {
    pub(super) fn check(&self, bytes: usize) -> Result<(), Error> {
        check_txn(&self.txn)?;
        let is_small = bytes <= BYTES_MAX
            && self.after.len() <= DEPENDENCIES_MAX
            && self.readings.len() <= steps(&self.txn);
        let is_valid = self.readings.iter().all(|it| check_keys(&it.keys).is_ok());
        if is_small && is_valid { Ok(()) } else { Err(Error::TooLarge) }
    }

    /// The revision that its writes show while they are pending.
    pub(super) fn revision(&self) -> Revision {
        Revision(REVISIONS_FROM + self.clock.min(REVISIONS_FROM - 1))
    }

    pub fn writes(&self) -> impl Iterator<Item = &Op> {
        self.txn.walk(&self.path).filter(|op| op.writes().is_some())
    }

    /// The clauses whose guards were tested.
    pub(super) fn clauses(&self) -> impl Iterator<Item = (u16, &[Guard])> {
        let nested = self
            .txn
            .walk(&self.path)
            .filter_map(|op| if let Op::Nested(inner) = op { Some(*inner) } else { None });
        [0].into_iter()
            .chain(nested)
            .map(|index| (index, &*self.txn.clauses()[usize::from(index)].guards))
    }

    /// The keys that it read or guarded.
    pub(super) fn consulted(&self) -> impl Iterator<Item = &Keys> {
        let guarded = self.clauses().flat_map(|(_, guards)| guards).map(|guard| &guard.keys);
        guarded.chain(self.readings.iter().map(|reading| &reading.keys))
    }
}
