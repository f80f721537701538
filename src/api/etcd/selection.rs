//! Which records a range request wants, in which order, and how much of each.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use pulsetree_pulse::Revision;
use pulsetree_storage::model::{Keys, Record};
use pulsetree_storage::txn::{Op, OpResult};

use super::proto::range_request::{SortOrder, SortTarget};
use super::proto::{KeyValue, RangeRequest};
use super::status::{self, Status};
use super::view::{Page, page_limit};
use super::{convert, given, signed};

/// A filter or a sort must look at more records than it gives, so a small range is read whole at once.
const FIRST_PAGE_MIN: usize = 100;
const ANY_REVISION: RangeInclusive<i64> = 0..=i64::MAX;

#[derive(Clone)]
pub(super) struct Selection {
    pub keys: Keys,
    pub revision: Option<Revision>,
    /// This is 0 if only the count is wanted.
    pub limit: usize,
    target: SortTarget,
    is_descending: bool,
    modified: RangeInclusive<i64>,
    created: RangeInclusive<i64>,
    pub shows_values: bool,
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
    pub fn all(keys: Keys, revision: Option<Revision>) -> Self {
        Self {
            keys,
            revision,
            limit: usize::MAX,
            target: SortTarget::Key,
            is_descending: false,
            modified: ANY_REVISION,
            created: ANY_REVISION,
            shows_values: true,
        }
    }

    pub fn new(request: &RangeRequest) -> Result<Self, Status> {
        let all =
            Self::all(convert::keys(&request.key, &request.range_end)?, given(request.revision));
        let order = SortOrder::try_from(request.sort_order).map_err(|_| status::BAD_SORT)?;
        let target = request.sort_target.try_into().map_err(|_| status::BAD_SORT)?;
        if request.count_only {
            return Ok(Self { limit: 0, shows_values: false, ..all });
        }
        let between = |least, most| least..=if most == 0 { i64::MAX } else { most };
        Ok(Self {
            limit: request.limit.try_into().ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX),
            target,
            is_descending: order == SortOrder::Descend,
            modified: between(request.min_mod_revision, request.max_mod_revision),
            created: between(request.min_create_revision, request.max_create_revision),
            shows_values: !request.keys_only,
            ..all
        })
    }

    /// The operation that reads the first page.
    pub fn first_read(&self) -> Op {
        let (keys, revision, with_values) = (self.keys.clone(), self.revision, self.needs_values());
        let limit = page_limit(match self.is_in_key_order() && !self.is_filtered() {
            true => self.limit,
            false if with_values => self.limit.max(FIRST_PAGE_MIN),
            false => usize::MAX,
        });
        // Any other read passes all its keys anyway, and counts them as it goes.
        if matches!(keys, Keys::Range { .. }) && self.is_in_key_order() && self.limit < usize::MAX {
            Op::Scan { keys, limit, revision, with_values }
        } else {
            Op::Read { keys, limit, revision, with_values }
        }
    }

    /// Like the first read, but short. A stream may have to wait for room with what this gives.
    pub fn opening_read(&self) -> Op {
        let mut op = self.first_read();
        if let Op::Read { limit, .. } | Op::Scan { limit, .. } = &mut op {
            *limit = 1;
        }
        op
    }

    /// Takes the result of the first read. That has left the values out unless `may_have_values`.
    pub fn first_page(&self, result: Option<OpResult>, may_have_values: bool) -> Page {
        Page::of(&self.keys, result, may_have_values && self.needs_values())
    }

    pub fn passes(&self, record: &Record) -> bool {
        self.modified.contains(&signed(record.mod_revision))
            && self.created.contains(&signed(record.create_revision))
    }

    pub fn is_filtered(&self) -> bool {
        self.modified != ANY_REVISION || self.created != ANY_REVISION
    }

    pub fn compare(&self, a: &Record, b: &Record) -> Ordering {
        let ordering = match self.target {
            SortTarget::Key => a.key.cmp(&b.key),
            SortTarget::Version => a.version.cmp(&b.version),
            SortTarget::Create => a.create_revision.cmp(&b.create_revision),
            SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
            SortTarget::Value => a.value.cmp(&b.value),
        };
        if self.is_descending { ordering.reverse() } else { ordering }
    }

    pub fn is_in_key_order(&self) -> bool {
        self.target == SortTarget::Key && !self.is_descending
    }

    pub fn is_by_value(&self) -> bool {
        self.target == SortTarget::Value
    }

    pub fn needs_values(&self) -> bool {
        self.shows_values || self.is_by_value()
    }

    /// Returns the selection of the same records without the limit, in the order of their keys.
    pub fn unsorted(&self, shows_values: bool) -> Self {
        let (limit, target) = (usize::MAX, SortTarget::Key);
        Self { limit, target, is_descending: false, shows_values, ..self.clone() }
    }

    pub fn show(&self, mut record: Record) -> KeyValue {
        if !self.shows_values {
            record.value = Default::default();
        }
        key_value(record)
    }
}
