//! Counts, filters, sorting and unlimited ranges, by paging at one revision.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use pulsetree_pulse::Revision;
use pulsetree_storage::model::{Keys, Record};
use pulsetree_storage::txn::{Op, RANGE_LIMIT_MAX, RESULT_BYTES_MAX};

use super::budget::{MemoryBudget, weight};
use super::proto::range_request::{SortOrder, SortTarget};
use super::proto::{KeyValue, RangeRequest, RangeResponse};
use super::status::{self, Code, Status};
use super::view::{Page, View};
use super::{convert, given, signed};
use crate::client::protocol::BODY_BYTES_MAX;

/// All keys must be counted whatever the limit, so a small range is read whole at once.
const FIRST_PAGE_MIN: usize = 100;
/// Up to this many winners of a sort have their values fetched afterwards.
const LATE_VALUES_MAX: usize = 1000;
/// So many values always fit in one result.
const LARGE_VALUES_MAX: usize = RESULT_BYTES_MAX / BODY_BYTES_MAX;

/// What a range request wants.
pub(super) struct Selection {
    keys: Keys,
    revision: Option<Revision>,
    limit: usize,
    target: SortTarget,
    is_descending: bool,
    modified: RangeInclusive<i64>,
    created: RangeInclusive<i64>,
    shape: Shape,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Whole,
    Keys,
    Count,
}

/// The best records so far, each with whether its value was read.
#[derive(Default)]
struct Tally {
    kept: Vec<(Record, bool)>,
    kept_bytes: usize,
    count: i64,
    is_cut: bool,
}

pub(super) fn key_value(record: Record) -> KeyValue {
    KeyValue {
        key: record.key,
        create_revision: signed(record.create_revision),
        mod_revision: signed(record.mod_revision),
        version: record.version.try_into().unwrap_or(i64::MAX),
        value: record.value,
        lease: record.lease.0,
    }
}

impl Selection {
    pub fn all(keys: Keys) -> Self {
        Self {
            keys,
            revision: None,
            limit: usize::MAX,
            target: SortTarget::Key,
            is_descending: false,
            modified: 0..=i64::MAX,
            created: 0..=i64::MAX,
            shape: Shape::Whole,
        }
    }

    pub fn new(request: &RangeRequest) -> Result<Self, Status> {
        let keys = convert::keys(&request.key, &request.range_end)?;
        let order = SortOrder::try_from(request.sort_order).map_err(|_| status::BAD_SORT)?;
        let between = |least, most| least..=if most == 0 { i64::MAX } else { most };
        Ok(Self {
            keys,
            revision: given(request.revision),
            limit: request.limit.try_into().ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX),
            target: request.sort_target.try_into().map_err(|_| status::BAD_SORT)?,
            is_descending: order == SortOrder::Descend,
            modified: between(request.min_mod_revision, request.max_mod_revision),
            created: between(request.min_create_revision, request.max_create_revision),
            shape: match (request.count_only, request.keys_only) {
                (true, _) => Shape::Count,
                (false, true) => Shape::Keys,
                (false, false) => Shape::Whole,
            },
        })
    }

    pub fn first_read(&self) -> Op {
        let with_values = self.needs_values();
        let wanted = if with_values { self.limit.max(FIRST_PAGE_MIN) } else { usize::MAX };
        let limit = wanted.min(RANGE_LIMIT_MAX as usize) as u32;
        Op::Read { keys: self.keys.clone(), limit, revision: self.revision, with_values }
    }

    /// Goes on from what `first_read` gave. The response has no header.
    pub async fn finish(
        &self,
        first: Page,
        view: &View<'_>,
        budget: &mut MemoryBudget,
    ) -> Result<RangeResponse, Status> {
        let rest = first.records.last().filter(|_| first.more);
        let rest = rest.map(|last| self.keys.clone().after(&last.key));
        let (mut tally, taken) = (Tally::default(), budget.bytes());
        self.admit(&mut tally, first.records, true);
        budget.grow_to(taken + tally.kept_bytes)?;
        if rest.is_some() {
            let past = self.revision.map(|revision| view.at(revision));
            Box::pin(self.read_on(&mut tally, rest, past.as_ref().unwrap_or(view), budget)).await?;
        }
        let shown = |(mut record, _): (Record, bool)| {
            if self.shape == Shape::Keys {
                record.value = Default::default();
            }
            key_value(record)
        };
        let kvs = tally.kept.into_iter().map(shown).collect();
        Ok(RangeResponse { header: None, kvs, more: tally.is_cut, count: tally.count })
    }

    async fn read_on(
        &self,
        tally: &mut Tally,
        mut rest: Option<Keys>,
        view: &View<'_>,
        budget: &mut MemoryBudget,
    ) -> Result<(), Status> {
        let taken = budget.bytes() - tally.kept_bytes;
        while let Some(keys) = rest {
            let with_values = self.needs_values()
                && match self.target {
                    SortTarget::Value => true,
                    _ if self.is_in_key_order() => tally.kept.len() < self.limit,
                    _ => self.limit > LATE_VALUES_MAX,
                };
            let records;
            (records, rest) = view.page(keys, with_values).await?;
            self.admit(tally, records, with_values);
            budget.grow_to(taken + tally.kept_bytes)?;
        }
        let is_lacking = |(_, has_value): &&mut (Record, bool)| self.needs_values() && !has_value;
        let mut lacking: Vec<_> = tally.kept.iter_mut().filter(is_lacking).collect();
        let mut step = FIRST_PAGE_MIN;
        while !lacking.is_empty() {
            let batch = lacking.iter().rev().take(step).map(|(record, _)| record.key.clone());
            match view.values(batch.collect()).await {
                Ok(values) => {
                    budget.grow(values.iter().map(|value| value.len()).sum())?;
                    for (value, (record, _)) in
                        values.into_iter().zip(std::iter::from_fn(|| lacking.pop()))
                    {
                        record.value = value;
                    }
                }
                Err(status)
                    if status.code == Code::ResourceExhausted && step > LARGE_VALUES_MAX =>
                {
                    step = LARGE_VALUES_MAX;
                }
                Err(status) => return Err(status),
            }
        }
        Ok(())
    }

    fn admit(&self, tally: &mut Tally, records: Vec<Record>, has_values: bool) {
        tally.count += records.len() as i64;
        let passes = |record: &Record| {
            self.shape != Shape::Count
                && self.modified.contains(&signed(record.mod_revision))
                && self.created.contains(&signed(record.create_revision))
        };
        for record in records.into_iter().filter(passes) {
            tally.kept_bytes += weight(&record);
            tally.kept.push((record, has_values));
        }
        if !self.is_in_key_order() {
            // The sort is stable, so ties stay in the order of their keys.
            tally.kept.sort_by(|(a, _), (b, _)| self.compare(a, b));
        }
        for (record, _) in tally.kept.drain(self.limit.min(tally.kept.len())..) {
            (tally.kept_bytes, tally.is_cut) = (tally.kept_bytes - weight(&record), true);
        }
    }

    fn compare(&self, a: &Record, b: &Record) -> Ordering {
        let ordering = match self.target {
            SortTarget::Key => a.key.cmp(&b.key),
            SortTarget::Version => a.version.cmp(&b.version),
            SortTarget::Create => a.create_revision.cmp(&b.create_revision),
            SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
            SortTarget::Value => a.value.cmp(&b.value),
        };
        if self.is_descending { ordering.reverse() } else { ordering }
    }

    fn is_in_key_order(&self) -> bool {
        self.target == SortTarget::Key && !self.is_descending
    }

    fn needs_values(&self) -> bool {
        self.shape == Shape::Whole
            || (self.shape == Shape::Keys && self.target == SortTarget::Value)
    }
}
