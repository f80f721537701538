//! From what is stored to a transaction's outcome.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::basis::Interval;
use super::update::Outline;
use super::{Comparison, Guard, Key, Keys, LeaseId, Moment, Op, Operand, Record, Timestamp, Txn};
use crate::SlotSet;
use crate::store::{Head, Store, StoreError};

/// What some slots contribute to a transaction's outcome: a participant's vote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Facts {
    guards: Vec<Seen>,
    /// The key of each operation that can fail on it, before the transaction.
    counters: Vec<Outline>,
    interval: Option<Interval>,
}

/// Merging takes the greater.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
enum Seen {
    #[default]
    NoKey,
    AllPass,
    OneFails,
}

impl Facts {
    pub fn merge(&mut self, other: &Facts) {
        fn raise<T: Ord + Clone + Default>(mine: &mut Vec<T>, theirs: &[T]) {
            mine.resize(mine.len().max(theirs.len()), T::default());
            let lower = mine.iter_mut().zip(theirs).filter(|(mine, theirs)| **mine < **theirs);
            lower.for_each(|(mine, theirs)| mine.clone_from(theirs));
        }
        raise(&mut self.guards, &other.guards);
        raise(&mut self.counters, &other.counters);
        other
            .interval
            .into_iter()
            .for_each(|theirs| self.interval.get_or_insert(theirs).narrow(theirs));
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

impl Txn {
    pub(crate) fn observe(
        &self,
        store: &Store,
        moment: Moment,
        slots: SlotSet,
    ) -> Result<Facts, StoreError> {
        let (at, interval) = (moment.after, self.observe_interval(store, moment, slots)?);
        let mut facts = Facts { interval, ..Facts::default() };
        for guard in self.guards() {
            let mut seen = Seen::NoKey;
            for live in store.scan(&guard.keys, at, slots) {
                let (key, head) = live?;
                seen =
                    if guard.passes(store, &key, head)? { Seen::AllPass } else { Seen::OneFails };
                if seen == Seen::OneFails {
                    break;
                }
            }
            facts.guards.push(seen);
        }
        for key in self.counters() {
            let record = if slots.holds_key(key) { store.record(key, at)? } else { None };
            facts.counters.push(record.map_or(Outline::NoKey, |record| Outline::of(&record.value)));
        }
        Ok(facts)
    }

    /// The outcome, given the facts of every slot that it depends on.
    pub fn decide(&self, facts: &Facts, moment: Moment) -> Outcome {
        let backdated = self.place(facts.interval, moment)?;
        let path = Path { backdated, ..self.guess(facts, SlotSet::ALL) };
        let mut counters: BTreeMap<&Key, Outline> =
            self.counters().zip(facts.counters.iter().cloned()).collect();
        for op in self.walk(&path) {
            match op {
                Op::Read { revision: Some(revision), .. } if *revision < moment.horizon => {
                    return Err(Failure::Compacted(moment.horizon));
                }
                Op::Read { revision: Some(revision), .. } if *revision > moment.after => {
                    return Err(Failure::FutureRevision(moment.after));
                }
                Op::Put { key, value } => {
                    counters.entry(key).and_modify(|counter| *counter = Outline::of(value));
                }
                Op::Delete(keys) => counters
                    .iter_mut()
                    .filter(|(key, _)| keys.contains(key))
                    .for_each(|(_, counter)| *counter = Outline::NoKey),
                Op::Update { key, update } => {
                    let counter = counters.entry(key).or_default();
                    *counter = update.foresee(key, counter)?;
                }
                Op::Set { key, value, lease } => {
                    let keeps = value.is_none() || lease.is_none();
                    if keeps && counters.get(key).is_none_or(|counter| *counter == Outline::NoKey) {
                        return Err(Failure::NoKey(key.clone()));
                    }
                    if let Some(lease) = lease.filter(|&lease| self.has_lapsed(lease, moment)) {
                        return Err(Failure::NoLease(lease));
                    }
                    if let Some(value) = value {
                        counters.entry(key).and_modify(|counter| *counter = Outline::of(value));
                    }
                }
                Op::Read { .. } | Op::Nested(_) | Op::Leased(..) | Op::Release(..) => {}
            }
        }
        Ok(path)
    }

    fn has_lapsed(&self, lease: LeaseId, moment: Moment) -> bool {
        moment.lapsed != 0
            && self.leases().binary_search(&lease).is_ok_and(|bit| moment.lapsed >> bit & 1 == 1)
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

impl Guard {
    fn passes(&self, store: &Store, key: &Key, head: Head) -> Result<bool, StoreError> {
        let is_of_value = matches!(self.operand, Operand::Value(_));
        let value = if is_of_value { store.value(key, head.revision)? } else { Bytes::new() };
        Ok(self.accepts(&head.stamp.unwrap_or_default().record(Key::new(), head.revision, value)))
    }

    /// Given the live records among its keys.
    pub(crate) fn holds_on<'a>(&self, records: impl Iterator<Item = &'a Record>) -> bool {
        let mut passes = records.map(|record| self.accepts(record));
        passes.next().unwrap_or_else(|| self.passes_absent()) && passes.all(|it| it)
    }

    fn accepts(&self, record: &Record) -> bool {
        self.comparison.accepts(match &self.operand {
            Operand::Value(value) => record.value.cmp(value),
            Operand::ModRevision(revision) => record.mod_revision.cmp(revision),
            Operand::CreateRevision(revision) => record.create_revision.cmp(revision),
            Operand::Version(version) => record.version.cmp(version),
            Operand::Lease(lease) => record.lease.cmp(lease),
        })
    }

    fn passes_absent(&self) -> bool {
        match self.operand {
            Operand::Value(_) => false,
            Operand::ModRevision(Revision(number))
            | Operand::CreateRevision(Revision(number))
            | Operand::Version(number) => self.comparison.accepts(0.cmp(&number)),
            Operand::Lease(lease) => self.comparison.accepts(LeaseId::NONE.cmp(&lease)),
        }
    }
}

impl Comparison {
    fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::Greater => ordering.is_gt(),
        }
    }
}
