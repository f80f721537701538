//! Putting the answer to a range together, in bounded memory however large it is.
//!
//! A gRPC message starts with its length, so all of it must be known before any is sent. The first
//! megabytes of an answer are kept in memory. The rest, its *tail*, is only measured, and is read
//! again from the same revision while the answer is being sent.

use prost::encoding::message::encoded_len;
use pulsetree_storage::model::Record;

use super::budget::{MemoryBudget, weight};
use super::proto::{KeyValue, RangeResponse};
use super::selection::Selection;
use super::status::{self, Status};
use super::view::{Page, View};
use super::walk::Walk;

/// No gRPC message may be larger.
pub(super) const MESSAGE_BYTES_MAX: usize = i32::MAX as usize;
/// Every list of records has a field number that takes one byte, as this one does.
const FIELD: u32 = 2;

/// The records that follow those in a response.
pub(super) struct Tail {
    pub walk: Walk,
    /// What they take in protobuf.
    pub bytes: usize,
    _budget: MemoryBudget,
}

impl Tail {
    fn new(walk: Walk, bytes: usize) -> Result<Box<Self>, Status> {
        Ok(Box::new(Self { _budget: MemoryBudget::for_tail(walk.bytes())?, walk, bytes }))
    }
}

#[derive(Default)]
struct Records {
    kept: Vec<KeyValue>,
    /// The tail's records without their values: all if the order is not that of the keys, and
    /// otherwise only the first.
    heads: Vec<Record>,
    tail_count: usize,
    tail_bytes: usize,
}

/// Goes on from a selection's first page. The response has no header.
pub(super) async fn gather(
    selection: Selection,
    first: Page,
    view: &View,
    budget: &mut MemoryBudget,
) -> Result<(RangeResponse, Option<Box<Tail>>), Status> {
    let view = view.at(selection.revision);
    if !selection.is_in_key_order() {
        return Box::pin(gather_sorted(selection, first, view, budget)).await;
    }
    let mut walk = Walk::new(selection, view, first);
    let Records { kept, mut heads, tail_count, tail_bytes } = collect(&mut walk, budget).await?;
    let tail = heads.pop().map(|first| walk.again(first.key, tail_count));
    let response =
        RangeResponse { header: None, kvs: kept, more: walk.has_more(), count: walk.count() };
    Ok((response, tail.map(|walk| Tail::new(walk, tail_bytes)).transpose()?))
}

async fn collect(walk: &mut Walk, budget: &mut MemoryBudget) -> Result<Records, Status> {
    let mut found = Records::default();
    while let Some(records) = walk.next().await? {
        if found.tail_count == 0 && budget.may_keep(records.iter().map(weight).sum()) {
            found.kept.extend(records.into_iter().map(|record| walk.selection.show(record)));
            continue;
        }
        for record in records {
            if found.tail_count == 0 || !walk.selection.is_in_key_order() {
                found.heads.push(Record { value: Default::default(), ..record.clone() });
            }
            found.tail_count += 1;
            found.tail_bytes += encoded_len(FIELD, &walk.selection.show(record));
        }
        if found.tail_bytes > MESSAGE_BYTES_MAX {
            return Err(status::HUGE_ANSWER);
        }
    }
    Ok(found)
}

/// Sorts the records without their values, unless the order depends on those or they are few.
async fn gather_sorted(
    selection: Selection,
    first: Page,
    view: View,
    budget: &mut MemoryBudget,
) -> Result<(RangeResponse, Option<Box<Tail>>), Status> {
    let has_values = selection.is_by_value() || (first.has_values && first.rest.is_none());
    let mut walk = Walk::new(selection.unsorted(has_values), view.clone(), first);
    let (mut best, mut more, taken) = (Vec::new(), false, budget.bytes());
    while let Some(records) = walk.next().await? {
        best.extend(records.into_iter().map(|record| match has_values {
            true => record,
            false => Record { value: Default::default(), ..record },
        }));
        // The sort is stable, so ties stay in the order of their keys.
        best.sort_by(|a, b| selection.compare(a, b));
        more |= best.len() > selection.limit;
        best.truncate(selection.limit);
        budget.grow_to(taken + best.iter().map(weight).sum::<usize>())?;
    }
    let response = RangeResponse { header: None, kvs: Vec::new(), more, count: walk.count() };
    if has_values || !selection.shows_values {
        let kvs = best.into_iter().map(|record| selection.show(record)).collect();
        return Ok((RangeResponse { kvs, ..response }, None));
    }
    let found = collect(&mut Walk::listed(selection.clone(), view.clone(), best), budget).await?;
    let tail = (found.tail_count > 0).then(|| Walk::listed(selection, view, found.heads));
    let tail = tail.map(|walk| Tail::new(walk, found.tail_bytes)).transpose()?;
    Ok((RangeResponse { kvs: found.kept, ..response }, tail))
}
