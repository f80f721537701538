//! Deciding a transaction's outcome from what is stored.

use std::collections::BTreeMap;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::guards::{self, Seen};
use super::read_set::Interval;
use super::update::Outline;
use super::{Guard, Op, ReadPoint, Txn};
use crate::model::{Key, Keys, LeaseId, SlotSet, Timestamp};
use crate::store::{ReadError, Reader};

/// What some slots contribute to a transaction's outcome: a participant's vote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Facts {
    guards: Vec<Seen>,
    /// The key of each operation that can fail on it, before the transaction.
    counters: Vec<Outline>,
    interval: Option<Interval>,
}

impl Facts {
    pub fn merge(&mut self, other: &Facts) {
        fn raise<T: Ord + Clone + Default>(mine: &mut Vec<T>, theirs: &[T]) {
            mine.resize(mine.len().max(theirs.len()), T::default());
            let lower = mine.iter_mut().zip(theirs).filter(|(mine, theirs)| **mine < **theirs);
            for (mine, theirs) in lower {
                mine.clone_from(theirs);
            }
        }
        raise(&mut self.guards, &other.guards);
        raise(&mut self.counters, &other.counters);
        if let Some(theirs) = other.interval {
            self.interval.get_or_insert(theirs).narrow(theirs);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Path {
    /// For each clause, whether its guards held.
    pub(crate) branches: Vec<bool>,
    /// Where the transaction stands in the serial order, if that is before its revision.
    pub(crate) backdated: Option<Timestamp>,
}

impl Path {
    pub fn succeeded(&self, clause: u16) -> bool {
        self.branches.get(usize::from(clause)).is_some_and(|&succeeded| succeeded)
    }
}

pub type Outcome = Result<Path, Failure>;

/// Why a transaction did nothing. Every replica finds the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    #[error("cannot update {:?}: its value is not a decimal integer", String::from_utf8_lossy(.0))]
    NotANumber(Key),
    #[error("cannot add to {:?}: the sum does not fit in 64 bits", String::from_utf8_lossy(.0))]
    Overflow(Key),
    #[error("that revision was compacted; the oldest one kept is {0}")]
    Compacted(Revision),
    #[error("that revision does not exist yet; the latest is {0}")]
    FutureRevision(Revision),
    #[error("cannot keep the value or lease of {:?}: there is no such key", String::from_utf8_lossy(.0))]
    NoKey(Key),
    #[error("there is no lease {0}; it may have run out")]
    NoLease(LeaseId),
    #[error("cannot append to {:?}: its value would be longer than 1.5 MiB", String::from_utf8_lossy(.0))]
    TooLong(Key),
    #[error("another transaction has changed {0} since this one read it; try again")]
    Conflict(Keys),
    #[error("the snapshot in which this transaction read {0} has been compacted; try again")]
    SnapshotGone(Keys),
}

impl ReadPoint {
    /// Fails unless a read at `revision` is possible from here.
    pub(super) fn check(self, revision: Revision) -> Result<(), Failure> {
        if revision < self.horizon {
            Err(Failure::Compacted(self.horizon))
        } else if revision > self.after {
            Err(Failure::FutureRevision(self.after))
        } else {
            Ok(())
        }
    }
}

impl Txn {
    pub(crate) fn observe(
        &self,
        store: &Reader<'_>,
        point: ReadPoint,
        slots: SlotSet,
    ) -> Result<Facts, ReadError> {
        let (at, interval) = (point.after, self.observe_interval(store, point, slots)?);
        let guards = guards::observe(&self.guards().collect::<Vec<_>>(), store, at, slots)?;
        let (mut counters, mut firsts) = (Vec::<Outline>::new(), BTreeMap::new());
        for key in self.counters() {
            let first = *firsts.entry(key).or_insert(counters.len());
            counters.push(match counters.get(first) {
                Some(same) => same.clone(),
                None if !slots.holds_key(key) => Outline::NoKey,
                None => store.record(key, at)?.map_or(Outline::NoKey, |it| Outline::of(&it.value)),
            });
        }
        Ok(Facts { guards, counters, interval })
    }

    /// The outcome, given the facts of every slot that it depends on.
    pub fn decide(&self, facts: &Facts, point: ReadPoint) -> Outcome {
        let backdated = self.place(facts.interval, point)?;
        let path = Path { backdated, ..self.guess(facts, SlotSet::ALL) };
        let mut counters: BTreeMap<&Key, Outline> =
            self.counters().zip(facts.counters.iter().cloned()).collect();
        let leases = if point.lapsed == 0 { Vec::new() } else { self.leases() };
        let has_lapsed = |lease: &LeaseId| {
            leases.binary_search(lease).is_ok_and(|bit| point.lapsed >> bit & 1 == 1)
        };
        for op in self.walk(&path) {
            op.revision().map_or(Ok(()), |revision| point.check(revision))?;
            match op {
                Op::Put { key, value } => {
                    counters.entry(key).and_modify(|counter| *counter = Outline::of(value));
                }
                Op::Delete(Keys::One(key)) => {
                    counters.entry(key).and_modify(|counter| *counter = Outline::NoKey);
                }
                Op::Delete(keys) => {
                    for (_, counter) in counters.iter_mut().filter(|(key, _)| keys.contains(key)) {
                        *counter = Outline::NoKey;
                    }
                }
                Op::Update { key, update } => {
                    let counter = counters.entry(key).or_default();
                    *counter = update.foresee(key, counter)?;
                }
                Op::Set { key, value, lease } => {
                    let keeps = value.is_none() || lease.is_none();
                    if keeps && counters.get(key).is_none_or(|counter| *counter == Outline::NoKey) {
                        return Err(Failure::NoKey(key.clone()));
                    }
                    if let Some(lease) = lease.filter(has_lapsed) {
                        return Err(Failure::NoLease(lease));
                    }
                    if let Some(value) = value {
                        counters.entry(key).and_modify(|counter| *counter = Outline::of(value));
                    }
                }
                Op::Read { .. }
                | Op::Scan { .. }
                | Op::Nested(_)
                | Op::Leased(..)
                | Op::Release(..) => {}
            }
        }
        Ok(path)
    }

    /// The path if `facts` are those of `slots`, and the guards elsewhere hold.
    pub(crate) fn guess(&self, facts: &Facts, slots: SlotSet) -> Path {
        let mut seen = facts.guards.iter().copied();
        let mut holds = |guard: &Guard| match seen.next().unwrap_or_default() {
            Seen::NoKey => guard.passes_absent() || !slots.covers(guard.keys.slots()),
            seen => seen == Seen::AllPass,
        };
        // Counting, unlike `all`, takes every guard's fact.
        let branches = self
            .0
            .iter()
            .map(|clause| clause.guards.iter().filter(|guard| !holds(guard)).count() == 0);
        Path { branches: branches.collect(), backdated: None }
    }
}
