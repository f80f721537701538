use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use pulsetree_pulse::Revision;

use super::{Cursor, Version};
use crate::txn::Key;

/// Versions in memory, in both of the orders that the store is read in.
#[derive(Clone, Debug, Default)]
pub struct Memtable {
    /// Each key's versions, oldest first.
    by_key: BTreeMap<Key, Vec<Version>>,
    by_revision: BTreeSet<Cursor>,
    bytes: usize,
}

impl Memtable {
    pub fn insert(&mut self, version: Version) {
        if self.by_revision.insert(version.cursor()) {
            self.bytes += 200 + version.key.len() + version.value.len();
            let versions =
                self.by_key.entry(version.key.clone()).or_insert_with(|| Vec::with_capacity(1));
            let index = versions.partition_point(|old| old.head.revision < version.head.revision);
            versions.insert(index, version);
        }
    }

    pub fn remove(&mut self, cursor: &Cursor) {
        self.by_revision.remove(cursor);
        if let Some(versions) = self.by_key.get_mut(&cursor.key) {
            versions.retain(|version| version.head.revision != cursor.revision);
            if versions.is_empty() {
                self.by_key.remove(&cursor.key);
            }
        }
    }

    /// About what was inserted, with its overhead.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// In order of key, then revision.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        self.by_key.values().flatten()
    }

    /// The last version of `key` at or before `at`.
    pub fn latest(&self, key: &[u8], at: Revision) -> Option<&Version> {
        let versions = self.by_key.get(key)?;
        versions[..versions.partition_point(|version| version.head.revision <= at)].last()
    }

    pub fn key_from(&self, from: &[u8]) -> Option<Key> {
        self.by_key
            .range::<[u8], _>((Bound::Included(from), Bound::Unbounded))
            .next()
            .map(|(key, _)| key.clone())
    }

    pub fn changes(&self, from: &Cursor, count: usize) -> Vec<Cursor> {
        self.by_revision.range(from..).take(count).cloned().collect()
    }
}
