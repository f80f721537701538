//! Which uses of a key abort which, and ordering concurrent transactions so that few do.

use std::collections::VecDeque;

use super::{Op, Txn};
use crate::model::Keys;

/// How a transaction uses a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    /// Its client saw the key as of a snapshot.
    Read,
    /// It puts or deletes the key, whatever that held.
    Replace,
    /// It adds, appends, or takes the least or the greatest, as of its own place in the order.
    Update,
}

/// Whether a use in the row's way, once committed, aborts a concurrent use in the column's.
#[rustfmt::skip]
const ABORTS: [[bool; 3]; 3] = [
    //             Read   Replace Update
    /* Read    */ [false, false,  false],
    /* Replace */ [true,  false,  false],
    /* Update  */ [true,  false,  false],
];

impl Access {
    pub fn aborts(self, later: Access) -> bool {
        ABORTS[self as usize][later as usize]
    }
}

impl Op {
    pub(super) fn access(&self) -> Option<(Access, Keys)> {
        let is_update = matches!(
            self,
            Op::Update { .. } | Op::Set { value: None, .. } | Op::Set { lease: None, .. }
        );
        Some((if is_update { Access::Update } else { Access::Replace }, self.writes()?))
    }
}

/// Ordering takes the square of the uses, so more than these are left as they come.
const USES_MAX: usize = 512;

/// A new order for transactions that wait together.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Combination {
    /// The sequence of each next transaction.
    pub sequences: Vec<usize>,
    /// How often one went ahead of another that would have aborted it.
    pub spared: u64,
}

/// Merges `sequences`, keeping the order within each, so that readers of a key go before its writers
/// where they can. `None` stands for an action of another kind. Returns `None` if taking the sequences
/// one after another is as good.
pub(crate) fn combine(sequences: &[Vec<Option<&Txn>>]) -> Option<Combination> {
    let uses = |txn: &Txn| -> Vec<_> {
        let reads = txn.read_set().into_iter().flat_map(|read_set| &read_set.reads);
        let reads = reads.map(|keys| (Access::Read, keys.clone()));
        reads.chain(txn.ops().filter_map(Op::access)).take(USES_MAX + 1).collect()
    };
    let (mut all, mut waiting, mut total) = (Vec::new(), Vec::new(), 0);
    for sequence in sequences {
        waiting.push((all.len()..all.len() + sequence.len()).collect::<VecDeque<_>>());
        for txn in sequence {
            let uses = txn.map(uses).unwrap_or_default();
            total = Some(total + uses.len().max(1)).filter(|&total| total <= USES_MAX)?;
            all.push(uses);
        }
    }
    let aborts = |first: usize, later: usize| {
        let clashes = |(own, keys): &(Access, Keys)| {
            all[later].iter().any(|(theirs, at)| own.aborts(*theirs) && keys.overlaps(at))
        };
        first != later && all[first].iter().any(clashes)
    };
    let victims: Vec<Vec<_>> = (0..all.len())
        .map(|first| (0..all.len()).filter(|&later| aborts(first, later)).collect())
        .collect();
    let mut is_at_risk = vec![true; all.len()];
    let mut combination = Combination { sequences: Vec::new(), spared: 0 };
    loop {
        let harm = |head: usize| victims[head].iter().filter(|&&victim| is_at_risk[victim]).count();
        let heads = || {
            waiting
                .iter()
                .enumerate()
                .filter_map(|(sequence, rest)| Some((sequence, *rest.front()?)))
        };
        let Some((sequence, next)) = heads().min_by_key(|&(_, head)| harm(head)) else { break };
        let overtakes = heads().any(|(_, head)| head < next && victims[head].contains(&next));
        combination.spared += u64::from(overtakes && is_at_risk[next]);
        for &safe in victims[next].iter().chain([&next]) {
            is_at_risk[safe] = false;
        }
        waiting[sequence].pop_front();
        combination.sequences.push(sequence);
    }
    (combination.spared > 0).then_some(combination)
}

#[cfg(test)]
mod tests {
    use pulsetree_pulse::Revision;

    use super::*;
    use crate::model::LeaseId;
    use crate::txn::{ReadSet, Update};

    fn txn(read: &'static str, written: &'static str) -> Txn {
        let update = Op::Update { key: written.into(), update: Update::Add(1) };
        let reads = vec![Keys::One(read.into())];
        let read_set = ReadSet {
            snapshot: Revision(0),
            reads,
            sealed_after: Revision(0),
            reservation: LeaseId::NONE,
            may_backdate: false,
        };
        Txn::of(vec![update]).unwrap().with_read_set(read_set).unwrap()
    }

    #[test]
    fn readers_go_first_but_no_sequence_is_reordered() {
        let [a, b, c] = [txn("x", "a"), txn("a", "b"), txn("b", "c")];
        let order = |sequences: &[Vec<Option<&Txn>>]| {
            combine(sequences).map(|it| (it.sequences, it.spared))
        };
        assert_eq!(
            order(&[vec![Some(&a)], vec![Some(&b)], vec![Some(&c)]]),
            Some((vec![2, 1, 0], 2))
        );
        assert_eq!(order(&[vec![Some(&a)], vec![None, Some(&b)]]), Some((vec![1, 1, 0], 1)));
        assert_eq!(order(&[vec![Some(&a), Some(&b)]]), None);
        assert_eq!(order(&[vec![Some(&c)], vec![Some(&b)]]), None);
        assert_eq!(order(&[vec![Some(&txn("x", "n"))], vec![Some(&txn("y", "n"))]]), None);
    }
}
