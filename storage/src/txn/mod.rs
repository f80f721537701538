//! The one transaction model, into which every API translates its requests.
//!
//! A [`Clause`] has guards, and two lists of operations of which the guards pick one. An operation
//! may be another clause. All guards, nested ones too, see the data as it was before the
//! transaction; operations also see the writes of those before them.
//!
//! Evaluation is split so that it can be spread over members that each hold some slots:
//!
//! 1. `Txn::observe` reads the [`Facts`] that some slots contribute. Facts merge in any order,
//!    with or without overlap.
//! 2. [`Txn::decide`] turns the facts of all slots into the [`Outcome`], and reads no data.
//! 3. `Txn::effects` and `Txn::results` give the writes and the results that fall in some slots.

mod conflict;
mod decide;
mod draft;
mod execute;
mod guards;
mod op;
mod ranges;
mod read_set;
mod results;
mod run;
mod update;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

pub(crate) use conflict::combine;
pub use decide::{Facts, Failure, Outcome, Path};
pub use draft::Draft;
pub(crate) use execute::Stride;
pub use op::Op;
pub use ranges::Ranges;
pub(crate) use read_set::READS_MAX;
pub use read_set::ReadSet;
pub(crate) use results::merge;
pub use results::{OpResult, RESULT_BYTES_MAX};
pub use update::{Update, VALUE_BYTES_MAX};

use crate::model::{INTERNAL, Key, Keys, LeaseId, Level, SlotSet};

pub const KEY_BYTES_MAX: usize = 4 << 10;
/// This limit counts the guards and operations in all branches.
pub const OPERATIONS_MAX: usize = 1024;
pub const NESTING_MAX: usize = 16;
pub const RANGE_LIMIT_MAX: u32 = 10_000;
/// How many different leases one transaction may put keys under.
const LEASES_MAX: usize = u128::BITS as usize;

/// What a guard or an operation takes in memory, besides its keys and values.
const PART_BYTES: usize = 100;

/// The clauses stand side by side, the outermost first, so that no decoder need recurse. A value of
/// this type is always valid.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "(Vec<Clause>, Option<Box<ReadSet>>)")]
pub struct Txn(Vec<Clause>, Option<Box<ReadSet>>);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Clause {
    pub guards: Vec<Guard>,
    pub then: Vec<Op>,
    pub otherwise: Vec<Op>,
}

/// Holds if every live key among `keys` passes. If none is live, it tests an absent key, whose
/// numbers are 0 and which has no value to compare.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Guard {
    pub keys: Keys,
    pub comparison: Comparison,
    pub operand: Operand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    Greater,
}

/// Which part of a record a guard looks at, and what it compares that with.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operand {
    Value(Bytes),
    ModRevision(Revision),
    CreateRevision(Revision),
    Version(u64),
    Lease(LeaseId),
}

/// Where in the order a transaction is evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ReadPoint {
    /// It sees the writes up to this revision. Its own get the next.
    pub after: Revision,
    /// The oldest revision that may be read.
    pub horizon: Revision,
    /// A bit for each of the transaction's leases, in order, that is set if there is no such lease.
    pub lapsed: u128,
    /// If it is interactive and all its keys are under interval isolation, the latest read mark on
    /// those that it writes.
    pub marked: Option<Revision>,
}

/// The slots that a transaction may touch, whichever branches run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    /// The slots that its outcome depends on.
    pub deciding: SlotSet,
    pub written: SlotSet,
    /// The slots that its results depend on.
    pub read: SlotSet,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("a key must not be empty")]
    EmptyKey,
    #[error("a key of {0} bytes is too long; the limit is {KEY_BYTES_MAX}")]
    LongKey(usize),
    #[error("a transaction may have at most {OPERATIONS_MAX} guards and operations; split it")]
    TooMany,
    #[error("transactions may be nested at most {NESTING_MAX} deep")]
    TooDeep,
    #[error("a limit must be from 1 to {RANGE_LIMIT_MAX}")]
    Limit,
    #[error("a transaction may put keys under at most {LEASES_MAX} leases; split it")]
    TooManyLeases,
    #[error(
        "an interactive transaction may read {READS_MAX} keys or ranges, and make {OPERATIONS_MAX} writes, in 1.5 MiB together; split it"
    )]
    LargeDraft,
    #[error("the clauses do not form a tree")]
    Shape,
}

impl TryFrom<Vec<Clause>> for Txn {
    type Error = Invalid;

    fn try_from(clauses: Vec<Clause>) -> Result<Self, Invalid> {
        let txn = Self(clauses, None);
        if txn.guards().count() + txn.ops().count() > OPERATIONS_MAX {
            return Err(Invalid::TooMany);
        }
        txn.check_shape()?;
        if txn.leases().len() > LEASES_MAX {
            return Err(Invalid::TooManyLeases);
        }
        txn.guards().try_for_each(|guard| check_keys(&guard.keys))?;
        for op in txn.ops() {
            op.reads().or_else(|| op.writes()).as_ref().map_or(Ok(()), check_keys)?;
            if op.limit().is_some_and(|limit| !(1..=RANGE_LIMIT_MAX).contains(&limit)) {
                return Err(Invalid::Limit);
            }
        }
        Ok(txn)
    }
}

impl TryFrom<(Vec<Clause>, Option<Box<ReadSet>>)> for Txn {
    type Error = Invalid;

    fn try_from((clauses, read_set): (Vec<Clause>, Option<Box<ReadSet>>)) -> Result<Self, Invalid> {
        read_set
            .into_iter()
            .try_fold(Self::try_from(clauses)?, |txn, read_set| txn.with_read_set(*read_set))
    }
}

pub fn check_keys(keys: &Keys) -> Result<(), Invalid> {
    // A range may start just after the longest key.
    let (length, slack) = match keys {
        Keys::One(key) if key.is_empty() => return Err(Invalid::EmptyKey),
        Keys::One(key) => (key.len(), 0),
        Keys::Range { start, end } => (start.len().max(end.as_ref().map_or(0, Bytes::len)), 1),
    };
    if length > KEY_BYTES_MAX + slack { Err(Invalid::LongKey(length)) } else { Ok(()) }
}

impl Txn {
    /// Operations without guards.
    pub fn of(ops: Vec<Op>) -> Result<Self, Invalid> {
        vec![Clause { then: ops, ..Clause::default() }].try_into()
    }

    /// Makes it the commit of an interactive transaction.
    pub fn with_read_set(self, read_set: ReadSet) -> Result<Self, Invalid> {
        if read_set.reads.len() > READS_MAX {
            return Err(Invalid::LargeDraft);
        }
        read_set.reads.iter().try_for_each(check_keys)?;
        Ok(Self(self.0, Some(Box::new(read_set))))
    }

    pub fn read_set(&self) -> Option<&ReadSet> {
        self.1.as_deref()
    }

    fn check_shape(&self) -> Result<(), Invalid> {
        let mut depths = vec![None; self.0.len()];
        *depths.first_mut().ok_or(Invalid::Shape)? = Some(1);
        for (index, clause) in self.0.iter().enumerate() {
            let depth = depths[index].ok_or(Invalid::Shape)?;
            if depth > NESTING_MAX {
                return Err(Invalid::TooDeep);
            }
            for op in clause.then.iter().chain(&clause.otherwise) {
                if let Op::Nested(inner) = op {
                    let unclaimed =
                        depths.get_mut(usize::from(*inner)).filter(|depth| depth.is_none());
                    *unclaimed.ok_or(Invalid::Shape)? = Some(depth + 1);
                }
            }
        }
        Ok(())
    }

    pub fn clauses(&self) -> &[Clause] {
        &self.0
    }

    pub fn is_read_only(&self) -> bool {
        self.ops().all(|op| {
            matches!(op, Op::Read { .. } | Op::Scan { .. } | Op::Nested(_) | Op::Leased(..))
        })
    }

    /// The level that the cluster must have before this is logged or sent.
    pub(crate) fn level(&self) -> Level {
        if self.ops().any(|op| matches!(op, Op::Scan { .. })) {
            Level::SECOND
        } else {
            Level::FIRST
        }
    }

    /// Returns the same transaction with plain reads, which count nothing.
    pub(crate) fn without_scans(&self) -> Self {
        self.with_each_op(|op| {
            if let Op::Scan { keys, limit, revision, with_values } = op.clone() {
                *op = Op::Read { keys, limit, revision, with_values };
            }
        })
    }

    /// Returns the same transaction, except that its reads leave the values out.
    #[must_use]
    pub fn without_values(&self) -> Self {
        self.with_each_op(|op| {
            if let Op::Read { with_values, .. } | Op::Scan { with_values, .. } = op {
                *with_values = false;
            }
        })
    }

    /// Returns a transaction that has the same facts, but carries no values to write.
    pub(crate) fn without_written_values(&self) -> Self {
        self.with_each_op(|op| {
            if let Op::Put { value, .. }
            | Op::Set { value: Some(value), .. }
            | Op::Update { update: Update::Append(value), .. } = op
            {
                *value = Bytes::new();
            }
        })
    }

    /// Whether its outcome depends on any stored value or revision, other than through its read set.
    pub(crate) fn has_conditions(&self) -> bool {
        self.guards().next().is_some() || self.counters().next().is_some()
    }

    fn with_each_op(&self, change: impl Fn(&mut Op)) -> Self {
        let mut txn = self.clone();
        for op in txn.0.iter_mut().flat_map(|it| it.then.iter_mut().chain(&mut it.otherwise)) {
            change(op);
        }
        txn
    }

    /// Whether either branch may take more space than it frees.
    pub fn may_grow(&self) -> bool {
        self.ops().any(|op| matches!(op, Op::Put { .. } | Op::Set { .. } | Op::Update { .. }))
    }

    /// How many of its operations write a stored value again, however large that is.
    pub(crate) fn rewrites(&self) -> usize {
        let is_rewrite = |op: &&Op| {
            matches!(op, Op::Update { update: Update::Append(_), .. } | Op::Set { value: None, .. })
        };
        self.ops().filter(is_rewrite).count()
    }

    /// How many guards, operations and reads it has.
    pub(crate) fn parts(&self) -> usize {
        let clauses = self.0.iter().map(|it| it.guards.len() + it.then.len() + it.otherwise.len());
        clauses.sum::<usize>() + self.read_set().map_or(0, |read_set| read_set.reads.len())
    }

    /// About what it takes in memory.
    pub(crate) fn bytes(&self) -> usize {
        let guards = self.guards().map(|guard| match &guard.operand {
            Operand::Value(value) => guard.keys.bytes() + value.len(),
            _ => guard.keys.bytes(),
        });
        let reads =
            self.read_set().into_iter().flat_map(|read_set| &read_set.reads).map(Keys::bytes);
        PART_BYTES * self.parts()
            + self.ops().map(Op::bytes).chain(guards).chain(reads).sum::<usize>()
    }

    pub fn writes_internal_keys(&self) -> bool {
        self.ops().filter_map(Op::writes).any(|keys| keys.start().starts_with(INTERNAL))
    }

    pub(crate) fn guards(&self) -> impl Iterator<Item = &Guard> {
        self.0.iter().flat_map(|clause| &clause.guards)
    }

    /// The operations of all branches.
    pub(crate) fn ops(&self) -> impl Iterator<Item = &Op> {
        self.0.iter().flat_map(|clause| clause.then.iter().chain(&clause.otherwise))
    }

    /// The keys of the operations that can fail on what is stored.
    fn counters(&self) -> impl Iterator<Item = &Key> {
        self.ops().filter_map(|op| match op {
            Op::Update { key, .. }
            | Op::Set { key, value: None, .. }
            | Op::Set { key, lease: None, .. } => Some(key),
            _ => None,
        })
    }

    /// The leases that it may put keys under, in order.
    pub fn leases(&self) -> Vec<LeaseId> {
        let mut leases: Vec<_> =
            self.ops().filter_map(Op::attaches).map(|(_, lease)| lease).collect();
        leases.sort();
        leases.dedup();
        leases
    }

    /// The keys that any of its branches may tell the client about. The count of a deletion is left out.
    pub fn revealed(&self) -> impl Iterator<Item = Keys> {
        let read = self.read_set().into_iter().flat_map(|read_set| &read_set.reads);
        let guarded = self.guards().map(|guard| &guard.keys).chain(read).cloned();
        guarded.chain(self.ops().filter(|op| !matches!(op, Op::Delete(_))).filter_map(Op::reads))
    }

    /// The keys that any of its branches may change.
    pub fn written(&self) -> impl Iterator<Item = Keys> {
        self.ops().filter_map(Op::writes)
    }

    /// The keys that its outcome depends on.
    pub(crate) fn deciding_keys(&self) -> impl Iterator<Item = Keys> {
        let read = self.read_set().into_iter().flat_map(|read_set| &read_set.reads);
        let guarded = self.guards().map(|guard| &guard.keys).chain(read).cloned();
        guarded.chain(self.counters().cloned().map(Keys::One)).chain(self.bounding_writes())
    }

    /// The keys whose present state may show in what it does or returns.
    pub(crate) fn seen(&self) -> impl Iterator<Item = Keys> {
        let read = self.read_set().into_iter().flat_map(|read_set| &read_set.reads);
        let present = self.ops().filter(|op| op.revision().is_none());
        let guarded = self.guards().map(|guard| &guard.keys).chain(read).cloned();
        guarded.chain(present.filter_map(Op::reads)).chain(self.counters().cloned().map(Keys::One))
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint {
            deciding: self.deciding_keys().map(|keys| keys.slots()).collect(),
            written: self.ops().filter_map(Op::writes).map(|keys| keys.slots()).collect(),
            read: self.ops().filter_map(Op::reads).map(|keys| keys.slots()).collect(),
        }
    }

    /// The operations that run on `path`, in order. A nested clause's come right after it.
    pub fn walk<'a>(&'a self, path: &'a Path) -> impl Iterator<Item = &'a Op> {
        let branch = |index: u16| {
            let clause = &self.0[usize::from(index)];
            if path.succeeded(index) { clause.then.iter() } else { clause.otherwise.iter() }
        };
        let (mut current, mut outer) = (branch(0), Vec::new());
        std::iter::from_fn(move || {
            loop {
                let Some(op) = current.next() else {
                    current = outer.pop()?;
                    continue;
                };
                if let Op::Nested(inner) = op {
                    outer.push(std::mem::replace(&mut current, branch(*inner)));
                }
                return Some(op);
            }
        })
    }
}
