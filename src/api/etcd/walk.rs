//! Going through the records of a selection, a few megabytes at a time, at one revision.

use std::collections::VecDeque;

use pulsetree_storage::model::{Key, Keys, Record};
use pulsetree_storage::txn::{OPERATIONS_MAX, RESULT_BYTES_MAX};

use super::budget::weight;
use super::selection::Selection;
use super::status::{Code, Status};
use super::view::{Page, View};
use crate::client::protocol::BODY_BYTES_MAX;

/// So many values always fit in one result.
const LARGE_VALUES_MAX: usize = RESULT_BYTES_MAX / BODY_BYTES_MAX;

/// It gives the records that pass the selection's filters, up to its limit, and counts all.
pub(super) struct Walk {
    pub selection: Selection,
    view: View,
    /// The first page, until it has been looked at.
    first: Option<Page>,
    rest: Option<Keys>,
    /// The records that come next, but lack their values.
    lacking: VecDeque<Record>,
    /// How many of those values are fetched at once.
    step: usize,
    /// How many more records the limit allows.
    room: usize,
    seen: u64,
    /// The number of all the keys, if that is known without seeing them.
    count: Option<u64>,
    is_cut: bool,
}

impl Walk {
    /// Goes on from the first page of a selection that is in the order of its keys.
    pub fn new(selection: Selection, view: View, first: Page) -> Self {
        let (room, count) = (selection.limit, first.count);
        Self { first: Some(first), room, count, ..Self::listed(selection, view, Vec::new()) }
    }

    /// Gives these records, with their values.
    pub fn listed(selection: Selection, view: View, records: Vec<Record>) -> Self {
        let (first, rest, room, seen, count, is_cut) = Default::default();
        let (lacking, step) = (records.into(), OPERATIONS_MAX);
        Self { selection, view, first, rest, lacking, step, room, seen, count, is_cut }
    }

    /// Returns a walk that gives so many of this one's records again, from the key `first` on.
    pub fn again(&self, first: Key, records: usize) -> Self {
        let rest = Some(match &self.selection.keys {
            Keys::One(_) => Keys::One(first),
            Keys::Range { end, .. } => Keys::Range { start: first, end: end.clone() },
        });
        // With these two, it stops as soon as it has given them.
        let (count, is_cut) = (Some(0), true);
        let blank = Self::listed(self.selection.clone(), self.view.clone(), Vec::new());
        Self { rest, room: records, count, is_cut, ..blank }
    }

    /// Returns some more records, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Record>>, Status> {
        loop {
            if !self.lacking.is_empty() {
                return Box::pin(self.fetch_values()).await.map(Some);
            }
            let page = match (self.first.take(), self.rest.take()) {
                (Some(first), _) => first,
                (None, Some(rest)) => Box::pin(self.read(rest)).await?,
                (None, None) => return Ok(None),
            };
            let is_lacking = self.selection.needs_values() && !page.has_values;
            let records = self.choose(page);
            if is_lacking {
                self.lacking = records.into();
            } else if !records.is_empty() {
                return Ok(Some(records));
            }
        }
    }

    pub fn has_first_page(&self) -> bool {
        self.first.is_some()
    }

    /// About what it keeps in memory between two pages.
    pub fn bytes(&self) -> usize {
        self.view.bytes() + self.lacking.iter().map(weight).sum::<usize>()
    }

    /// Whether `next` has anything left to look at.
    pub fn will_read(&self) -> bool {
        self.first.is_some() || self.rest.is_some() || !self.lacking.is_empty()
    }

    /// The number of all the selection's keys, whatever its filters. Call it at the end.
    pub fn count(&self) -> i64 {
        self.count.unwrap_or(self.seen).try_into().unwrap_or(i64::MAX)
    }

    /// Whether the limit has left records out. Call it at the end.
    pub fn has_more(&self) -> bool {
        self.is_cut && self.selection.limit > 0
    }

    async fn read(&self, keys: Keys) -> Result<Page, Status> {
        let is_exact = self.room > 0 && !self.selection.is_filtered();
        let limit = if is_exact { self.room } else { usize::MAX };
        self.view.page(keys, limit, self.room > 0 && self.selection.needs_values()).await
    }

    fn choose(&mut self, Page { mut records, rest, .. }: Page) -> Vec<Record> {
        self.seen += records.len() as u64;
        records.retain(|record| self.selection.passes(record));
        self.is_cut |= records.len() > self.room;
        records.truncate(self.room);
        self.room -= records.len();
        self.rest = rest;
        if let Some(count) = self.count.filter(|_| self.room == 0)
            && (self.is_cut || !self.selection.is_filtered())
        {
            (self.is_cut, self.rest) = (self.is_cut || self.seen < count, None);
        }
        records
    }

    async fn fetch_values(&mut self) -> Result<Vec<Record>, Status> {
        loop {
            let keys = self.lacking.iter().take(self.step).map(|record| record.key.clone());
            match self.view.values(keys.collect()).await {
                Ok(values) => {
                    let records = self.lacking.drain(..values.len()).zip(values);
                    return Ok(records.map(|(record, value)| Record { value, ..record }).collect());
                }
                Err(status)
                    if status.code == Code::ResourceExhausted && self.step > LARGE_VALUES_MAX =>
                {
                    self.step = LARGE_VALUES_MAX.max(self.step.min(self.lacking.len()) / 8);
                }
                Err(status) => return Err(status),
            }
        }
    }
}
