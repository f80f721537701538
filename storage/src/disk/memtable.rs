use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use pulsetree_pulse::Revision;

use crate::model::{Cursor, Key, LeaseId, Version};

const FILTER_WORDS: usize = 2048;

/// Versions in memory, in each of the orders that the store is read in.
#[derive(Clone, Debug, Default)]
pub struct Memtable {
    /// Each key's versions, oldest first.
    by_key: BTreeMap<Key, Vec<Version>>,
    by_revision: BTreeSet<Cursor>,
    by_lease: BTreeSet<(LeaseId, Key, Revision)>,
    /// A bit for the hash of each key that it has had. Most lookups are of other keys, and end here.
    filter: Vec<u64>,
    bytes: usize,
}

impl Memtable {
    pub fn insert(&mut self, version: Version) {
        if self.by_revision.insert(version.cursor()) {
            self.bytes += 200 + version.key.len() + version.value.len();
            let (word, bit) = filter_place(&version.key);
            self.filter.resize(FILTER_WORDS, 0);
            self.filter[word] |= bit;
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

    /// The versions, in order of key and then of revision.
    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        self.by_key.values().flatten()
    }

    fn of_key(&self, key: &[u8]) -> Option<&[Version]> {
        let (word, bit) = filter_place(key);
        self.filter.get(word).filter(|&word| word & bit != 0)?;
        self.by_key.get(key).map(Vec::as_slice)
    }

    /// The last version of `key` at or before `at`.
    pub fn latest(&self, key: &[u8], at: Revision) -> Option<&Version> {
        let versions = self.of_key(key)?;
        versions[..versions.partition_point(|version| version.head.revision <= at)].last()
    }

    /// The first version of `key` after `at`.
    pub fn next(&self, key: &[u8], at: Revision) -> Option<&Version> {
        let versions = self.of_key(key)?;
        versions.get(versions.partition_point(|version| version.head.revision <= at))
    }

    /// The keys from `from` on, each with its versions, oldest first.
    pub fn keys_from(&self, from: &[u8]) -> impl Iterator<Item = (&Key, &[Version])> {
        let keys = self.by_key.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        keys.map(|(key, versions)| (key, versions.as_slice()))
    }

    pub fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Option<Key> {
        let first = self.by_lease.range((lease, Key::copy_from_slice(from), Revision(0))..).next();
        first.filter(|(found, ..)| *found == lease).map(|(_, key, _)| key.clone())
    }

    /// The places of the versions from `from` on.
    pub fn changes_from(&self, from: &Cursor) -> impl Iterator<Item = &Cursor> {
        self.by_revision.range(from..)
    }
}

fn filter_place(key: &[u8]) -> (usize, u64) {
    // The low bits choose the key's slot.
    let hash = xxhash_rust::xxh3::xxh3_64(key) >> 32;
    (hash as usize / 64 % FILTER_WORDS, 1 << (hash % 64))
}

fn lease_entry(version: &Version) -> Option<(LeaseId, Key, Revision)> {
    Some((version.head.lease()?, version.key.clone(), version.head.revision))
}
