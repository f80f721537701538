//! Building transactions.

use serde::{Deserialize, Serialize};

use super::LeaseId;
use super::json::{self, Blob};

/// Guards, and two lists of operations of which the guards pick one. It all happens at one
/// revision or not at all. It serializes to the JSON of `POST /v1/txn`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Txn(pub(crate) json::Txn);

impl Txn {
    /// Starts a transaction with no guards and no operations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a guard. Guards see the data as it was before the transaction.
    #[must_use]
    pub fn when(mut self, guard: Guard) -> Self {
        self.0.guards.push(guard.0);
        self
    }

    /// Adds an operation that runs if every guard holds.
    #[must_use]
    pub fn then(mut self, op: Op) -> Self {
        self.0.then.push(op.0);
        self
    }

    /// Adds an operation that runs if some guard does not hold.
    #[must_use]
    pub fn otherwise(mut self, op: Op) -> Self {
        self.0.otherwise.push(op.0);
        self
    }
}

/// How what is stored must compare with what a guard gives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum Comparison {
    /// The key's field equals the operand.
    #[default]
    Equal,
    /// The key's field differs from the operand.
    NotEqual,
    /// The key's field is less than the operand.
    Less,
    /// The key's field is greater than the operand.
    Greater,
}

/// A condition on one key. An absent key has revisions and version 0, and fails any test of its value.
#[derive(Clone, Debug)]
pub struct Guard(json::Guard);

impl Guard {
    fn on(key: impl AsRef<[u8]>, comparison: Comparison) -> json::Guard {
        let (key, key_base64) = Blob::split(key);
        json::Guard { key, key_base64, is: Some(comparison), ..Default::default() }
    }

    /// Holds if there is no such key.
    pub fn absent(key: impl AsRef<[u8]>) -> Self {
        Self::mod_revision(key, Comparison::Equal, 0)
    }

    /// Compares bytes, not numbers.
    pub fn value(key: impl AsRef<[u8]>, comparison: Comparison, value: impl AsRef<[u8]>) -> Self {
        let (value, value_base64) = Blob::split(value);
        Self(json::Guard { value, value_base64, ..Self::on(key, comparison) })
    }

    /// Compares the revision of the last write to the key. For an absent key that is 0.
    pub fn mod_revision(key: impl AsRef<[u8]>, comparison: Comparison, revision: u64) -> Self {
        Self(json::Guard { mod_revision: Some(revision), ..Self::on(key, comparison) })
    }

    /// Compares the revision at which the key was created. For an absent key that is 0.
    pub fn create_revision(key: impl AsRef<[u8]>, comparison: Comparison, revision: u64) -> Self {
        Self(json::Guard { create_revision: Some(revision), ..Self::on(key, comparison) })
    }

    /// Compares how often the key was written since it was last absent.
    pub fn version(key: impl AsRef<[u8]>, comparison: Comparison, version: u64) -> Self {
        Self(json::Guard { version: Some(version), ..Self::on(key, comparison) })
    }

    /// Holds if the key has this lease; with `None`, if it has none or is absent.
    pub fn lease(key: impl AsRef<[u8]>, lease: Option<LeaseId>) -> Self {
        Self(json::Guard {
            lease: Some(lease.map_or(0, |id| id.0)),
            ..Self::on(key, Comparison::Equal)
        })
    }

    /// Treats the guard's key as a prefix: every key that starts with it must pass.
    #[must_use]
    pub fn over_prefix(mut self) -> Self {
        self.0.prefix = self.0.prefix.or(self.0.key.take());
        self.0.prefix_base64 = self.0.prefix_base64.or(self.0.key_base64.take());
        self
    }
}

/// One operation. It sees the writes of those before it in the transaction.
#[derive(Clone, Debug)]
pub struct Op(pub(crate) json::Op);

impl Op {
    /// Reads one key.
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        let (key, key_base64) = Blob::split(key);
        Self(json::Op::Get(json::Get { key, key_base64, revision: None }))
    }

    /// Reads the key as it was at `revision`.
    pub fn get_at(key: impl AsRef<[u8]>, revision: u64) -> Self {
        let (key, key_base64) = Blob::split(key);
        Self(json::Op::Get(json::Get { key, key_base64, revision: Some(revision) }))
    }

    /// Reads the first keys of a range.
    pub fn range(range: &Range) -> Self {
        let ((prefix, prefix_base64), (after, after_base64)) =
            (Blob::split(&range.prefix), range.after.as_ref().map(Blob::split).unwrap_or_default());
        let Range { limit, revision, keys_only, .. } = *range;
        Self(json::Op::Range(json::Range {
            prefix,
            prefix_base64,
            after,
            after_base64,
            limit,
            revision,
            keys_only: keys_only.then_some(true),
            ..Default::default()
        }))
    }

    /// Stores a value, and takes the key out of any lease.
    pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        let ((key, key_base64), (value, value_base64)) = (Blob::split(key), Blob::split(value));
        Self(json::Op::Put(json::Put { key, key_base64, value, value_base64, lease: None }))
    }

    /// The key is deleted when the lease ends, unless it has been put again. If there is no such
    /// lease, the whole transaction fails.
    pub fn put_leased(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, lease: LeaseId) -> Self {
        let mut op = Self::put(key, value);
        if let json::Op::Put(put) = &mut op.0 {
            put.lease = Some(lease.0);
        }
        op
    }

    /// Adds to a decimal integer; an absent key counts as 0. Any other value, or an overflow,
    /// fails the whole transaction.
    pub fn add(key: impl AsRef<[u8]>, by: i64) -> Self {
        let (key, key_base64) = Blob::split(key);
        Self(json::Op::Add(json::Add { key, key_base64, by }))
    }

    /// Lowers a decimal integer to `value`, if it is above. An absent key takes `value`.
    pub fn min(key: impl AsRef<[u8]>, value: i64) -> Self {
        let (key, key_base64) = Blob::split(key);
        Self(json::Op::Min(json::Limit { key, key_base64, value }))
    }

    /// Raises a decimal integer to `value`, if it is below. An absent key takes `value`.
    pub fn max(key: impl AsRef<[u8]>, value: i64) -> Self {
        let (key, key_base64) = Blob::split(key);
        Self(json::Op::Max(json::Limit { key, key_base64, value }))
    }

    /// Adds bytes to the end of a value. If that would pass 1.5 MiB, the whole transaction fails.
    pub fn append(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        let ((key, key_base64), (value, value_base64)) = (Blob::split(key), Blob::split(value));
        Self(json::Op::Append(json::Append { key, key_base64, value, value_base64 }))
    }

    /// Deletes one key.
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        let (key, key_base64) = Blob::split(key);
        Self(json::Op::Delete(json::Span { key, key_base64, ..Default::default() }))
    }

    /// Deletes all keys that start with `prefix`.
    pub fn delete_prefix(prefix: impl AsRef<[u8]>) -> Self {
        let (prefix, prefix_base64) = Blob::split(prefix);
        Self(json::Op::Delete(json::Span { prefix, prefix_base64, ..Default::default() }))
    }

    /// Runs a nested transaction. Its guards see the data as it was before the outermost one.
    pub fn txn(txn: Txn) -> Self {
        Self(json::Op::Txn(txn.0))
    }
}

/// One page of the keys that start with a prefix.
#[derive(Clone, Debug, Default)]
pub struct Range {
    prefix: Vec<u8>,
    after: Option<Vec<u8>>,
    limit: Option<u32>,
    revision: Option<u64>,
    /// Whether the revision only keeps it in the snapshot of an earlier page.
    is_pinned: bool,
    keys_only: bool,
}

impl Range {
    /// Covers all keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self { prefix: prefix.as_ref().to_vec(), ..Self::default() }
    }

    /// Leaves out the keys up to and including this one.
    #[must_use]
    pub fn after(self, key: impl AsRef<[u8]>) -> Self {
        Self { after: Some(key.as_ref().to_vec()), ..self }
    }

    /// Sets the most keys in a page, from 1 to 10,000. The default is 1,000.
    #[must_use]
    pub fn limit(self, limit: u32) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Reads the data as it was at this revision.
    #[must_use]
    pub fn revision(self, revision: u64) -> Self {
        Self { revision: Some(revision), ..self }
    }

    /// Leaves the values out, so that those of the items are empty.
    #[must_use]
    pub fn keys_only(self) -> Self {
        Self { keys_only: true, ..self }
    }

    /// The range that follows `page` in the same snapshot, if there is more.
    pub fn next(&self, page: &super::Page) -> Option<Self> {
        page.items.last().filter(|_| page.more).map(|last| Self {
            is_pinned: true,
            ..self.clone().after(&last.key).revision(page.revision)
        })
    }

    pub(super) fn unpinned(&self) -> Self {
        Self { revision: self.revision.filter(|_| !self.is_pinned), ..self.clone() }
    }

    pub(super) fn prefix_asked(&self) -> &[u8] {
        &self.prefix
    }

    pub(super) fn revision_asked(&self) -> Option<u64> {
        self.revision
    }
}
