//! What this member can tell of tentative transactions.

use std::sync::Arc;

use pulsetree_base::tentative::Id;

use super::local::Local;
use super::outcomes::{self, Aborted, Reason};
use super::record::BYTES_MAX;
use crate::disk::StoreError;
use crate::model::Keys;
use crate::txn::{Clause, Comparison, Guard, Operand, Txn};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub id: Id,
    pub fate: Fate,
    /// It is kept until it has committed or been dismissed.
    pub txn: Option<Arc<Txn>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It has no outcome yet. While it is losing to another, reads leave its writes out.
    Tentative {
        is_losing: bool,
    },
    Committed,
    Aborted(Reason),
    /// It was settled so long ago that the outcome is no longer kept.
    Forgotten,
}

pub(super) fn report(local: &Local, id: Id) -> Result<Option<Report>, StoreError> {
    let (fate, txn) = if let Some(entry) = local.backlog.get(id) {
        (Fate::Tentative { is_losing: entry.is_losing }, Some(entry.tentative.txn.clone()))
    } else if let Some(Aborted { reason, txn, .. }) = local.aborted(id)? {
        (Fate::Aborted(reason), txn)
    } else {
        match local.progress(id.author)?.0 {
            progress if id.sequence <= progress.forgotten => (Fate::Forgotten, None),
            progress if id.sequence <= progress.settled => (Fate::Committed, None),
            _ => return Ok(None),
        }
    };
    Ok(Some(Report { id, fate, txn }))
}

pub(super) fn list(
    local: &Local,
    after: Id,
    limit: usize,
) -> Result<(Vec<Report>, Option<Id>), StoreError> {
    let keys = Keys::prefix(&outcomes::aborted_prefix()).after(&outcomes::aborted_key(after));
    let (records, more) = local.outcomes.page(&local.table, &keys, limit, 4 * BYTES_MAX)?;
    let mut reports: Vec<_> = local
        .backlog
        .after(after)
        .take(limit + 1)
        .map(|entry| Report {
            id: entry.tentative.id,
            fate: Fate::Tentative { is_losing: entry.is_losing },
            txn: Some(entry.tentative.txn.clone()),
        })
        .collect();
    reports.extend(records.iter().filter_map(|record| {
        let Aborted { reason, txn, .. } = outcomes::value(record)?;
        Some(Report { id: Id::ending(&record.key)?, fate: Fate::Aborted(reason), txn: Some(txn?) })
    }));
    reports.sort_by_key(|report| report.id);
    let scanned = records.last().filter(|_| more).and_then(|last| Id::ending(&last.key));
    let listed = reports.get(limit).and(reports.get(limit.saturating_sub(1))).map(|last| last.id);
    let next = scanned.into_iter().chain(listed).min();
    reports.retain(|report| next.is_none_or(|next| report.id <= next));
    Ok((reports, next))
}

pub(super) fn dismissal(local: &Local, id: Id) -> Result<Option<Txn>, StoreError> {
    let key = outcomes::aborted_key(id);
    let exists = Guard {
        keys: Keys::One(key.clone()),
        comparison: Comparison::Greater,
        operand: Operand::Version(0),
    };
    Ok(local.aborted(id)?.and_then(|row| {
        let then = vec![outcomes::put(key, &Aborted { txn: None, ..row })];
        vec![Clause { guards: vec![exists], then, otherwise: Vec::new() }].try_into().ok()
    }))
}
