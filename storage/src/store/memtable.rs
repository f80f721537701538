use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use pulsetree_pulse::Revision;

use super::{Cursor, Version};
use crate::txn::{Key, LeaseId};

/// Versions in memory, in each of the orders that the store is read in.
#[derive(Clone, Debug, Default)]
pub struct Memtable {
    /// Each key's versions, oldest first.
    by_key: BTreeMap<Key, Vec<Version>>,
    by_revision: BTreeSet<Cursor>,
    by_lease: BTreeSet<(LeaseId, Key, Revision)>,
    bytes: usize,
}

impl Memtable {
    pub fn insert(&mut self, version: Version) {
        if self.by_revision.insert(version.cursor()) {
            self.bytes += 200 + version.key.len() + version.value.len();
            self.by_lease.extend(lease_entry(&version));
            let versions =
                self.by_key.entry(version.key.clone()).or_insert_with(|| Vec::with_capacity(1));
            let index = versions.partition_point(|old| old.head.revision < version.head.revision);
            versions.insert(index, version);
        }
    }

    pub fn remove(&mut self, cursor: &Cursor) {
        self.by_revision.remove(cursor);
        if let Some(versions) = self.by_key.get_mut(&cursor.key) {
            for version in
                versions.extract_if(.., |version| version.head.revision == cursor.revision)
            {
                lease_entry(&version).map(|entry| self.by_lease.remove(&entry));
            }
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

    /// The first version of `key` after `at`.
    pub fn next(&self, key: &[u8], at: Revision) -> Option<&Version> {
        let versions = self.by_key.get(key)?;
        versions.get(versions.partition_point(|version| version.head.revision <= at))
    }

    pub fn key_from(&self, from: &[u8]) -> Option<Key> {
        self.by_key
            .range::<[u8], _>((Bound::Included(from), Bound::Unbounded))
            .next()
            .map(|(key, _)| key.clone())
    }

    pub fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Option<Key> {
        let first = self.by_lease.range((lease, Key::copy_from_slice(from), Revision(0))..).next();
        first.filter(|(found, ..)| *found == lease).map(|(_, key, _)| key.clone())
    }

    pub fn changes(&self, from: &Cursor, count: usize) -> Vec<Cursor> {
        self.by_revision.range(from..).take(count).cloned().collect()
    }
}

fn lease_entry(version: &Version) -> Option<(LeaseId, Key, Revision)> {
    Some((version.lease()?, version.key.clone(), version.head.revision))
}
