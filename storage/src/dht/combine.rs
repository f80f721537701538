//! Combination: among actions that wait together, readers of a key go before its writers.
//!
//! An origin orders its own before it numbers them. The root only interleaves the origins, so each
//! origin's actions are still delivered in its own order.

use bytes::Bytes;

use super::ids::RequestId;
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
    let decode = |action: &&Bytes| Action::decode(action).ok()?.0.txn().cloned();
    let txns: Vec<Vec<_>> =
        origins.iter().map(|actions| actions.iter().map(decode).collect()).collect();
    let sequences: Vec<Vec<_>> =
        txns.iter().map(|txns| txns.iter().map(Option::as_deref).collect()).collect();
    combine(&sequences).map(|combination| (combination.sequences, combination.spared))
}

/// The origin's part. Returns a better order for these requests, with how many aborts that spares.
pub(super) fn arrange<'a>(
    ids: &[RequestId],
    txn_of: impl Fn(RequestId) -> Option<&'a Txn>,
) -> Option<(Vec<RequestId>, u64)> {
    let is_interactive = |&id: &RequestId| txn_of(id).is_some_and(|txn| txn.read_set().is_some());
    if !(2..=ACTIONS_MAX).contains(&ids.len()) || !ids.iter().any(is_interactive) {
        return None;
    }
    let combination = combine(&ids.iter().map(|&id| vec![txn_of(id)]).collect::<Vec<_>>())?;
    Some((combination.sequences.into_iter().map(|index| ids[index]).collect(), combination.spared))
}
