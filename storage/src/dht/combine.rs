//! Combination: among actions that wait together, readers of a key go before its writers.
//!
//! An origin orders its own before it numbers them. The root only interleaves the origins, so each
//! origin's actions are still delivered in its own order.

use bytes::Bytes;
use pulsetree_base::codec;

use super::{Dht, Request, RequestId};
use crate::catalog::Action;
use crate::txn::{Txn, combine};

/// More actions than this are left as they come.
const ACTIONS_MAX: usize = 256;
const BYTES_MAX: usize = 256 << 10;

/// The root's part, for [`Synchronizer::set_interleaving`](pulsetree_pulse::Synchronizer::set_interleaving).
pub fn interleave(origins: &[Vec<&Bytes>]) -> Option<(Vec<usize>, u64)> {
    let all = || origins.iter().flatten();
    if !all().any(|action| Action::is_interactive(action))
        || all().count() > ACTIONS_MAX
        || all().map(|action| action.len()).sum::<usize>() > BYTES_MAX
    {
        return None;
    }
    let decode = |action: &&Bytes| match codec::decode(action) {
        Ok(Action::Transact(proposal) | Action::Interactive(proposal)) => Some(proposal.txn),
        _ => None,
    };
    let txns: Vec<Vec<_>> =
        origins.iter().map(|actions| actions.iter().map(decode).collect()).collect();
    let sequences: Vec<Vec<_>> =
        txns.iter().map(|txns| txns.iter().map(Option::as_deref).collect()).collect();
    combine(&sequences).map(|combination| (combination.sequences, combination.spared))
}

impl Dht {
    /// The origin's part.
    pub(super) fn arrange(&mut self, ids: Vec<RequestId>) -> Vec<RequestId> {
        let txn = |id: &RequestId| match self.origin.request(*id)? {
            Request::Transact { txn, .. } => Some(&**txn),
            _ => None,
        };
        if !(2..=ACTIONS_MAX).contains(&ids.len())
            || !ids.iter().filter_map(txn).any(|txn| txn.read_set().is_some())
        {
            return ids;
        }
        let sequences: Vec<Vec<Option<&Txn>>> = ids.iter().map(|id| vec![txn(id)]).collect();
        let Some(combination) = combine(&sequences) else { return ids };
        self.counters.combined += combination.spared;
        combination.sequences.into_iter().map(|sequence| ids[sequence]).collect()
    }
}
