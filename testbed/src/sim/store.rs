//! Reading a simulated store, and counting what that would cost in a real one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::disk::{Disk, Memtable, StoreError};
use pulsetree_storage::model::{Cursor, Head, Key, LeaseId};

use super::SimDisk;
use super::disk::Contents;

/// A search takes as long as passing this many entries, and so does reading this many bytes.
const SEARCH_VISITS: u64 = 16;
const BYTES_PER_VISIT: u64 = 128;

/// What a store has been asked, counted here and not by the code under test.
#[derive(Default)]
pub struct Reads {
    visits: AtomicU64,
    bytes: AtomicU64,
}

impl Reads {
    /// Entries passed, with searches and bytes in the same unit.
    pub fn visits(&self) -> u64 {
        self.visits.load(Ordering::Relaxed) + self.bytes() / BYTES_PER_VISIT
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    fn count(&self, visits: u64, bytes: usize) {
        self.visits.fetch_add(visits, Ordering::Relaxed);
        self.bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }
}

/// The store as it was at one time.
pub(super) struct StoreView {
    disk: SimDisk,
    versions: Arc<Memtable>,
    inline_through: Revision,
    reads: Arc<Reads>,
}

impl StoreView {
    pub fn new(disk: &SimDisk, contents: &Contents) -> Self {
        Self {
            disk: disk.clone(),
            versions: contents.versions.clone(),
            inline_through: contents.inline_through,
            reads: contents.reads.clone(),
        }
    }

    fn search(&self) -> &Memtable {
        self.reads.count(SEARCH_VISITS, 0);
        &self.versions
    }
}

impl Disk for StoreView {
    fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        Ok(self.search().latest(key, at).map(|version| version.head))
    }

    fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        Ok(self.search().next(key, at).map(|version| version.head))
    }

    fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError> {
        let version = self.search().latest(key, revision).filter(|it| it.head.revision == revision);
        let version = version.ok_or_else(|| StoreError("a value is missing".into()))?;
        self.reads.count(0, version.value.len());
        Ok(version.value.clone())
    }

    fn walk(
        &self,
        from: &[u8],
        end: Option<&[u8]>,
        visit: &mut dyn FnMut(&[u8], Head) -> bool,
    ) -> Result<usize, StoreError> {
        let keys = self.search().keys_from(from);
        let versions = keys.take_while(|(key, _)| end.is_none_or(|end| ***key < *end));
        for version in versions.flat_map(|(_, versions)| versions) {
            self.reads.count(1, 0);
            if !visit(&version.key, version.head) {
                break;
            }
        }
        Ok(0)
    }

    fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, StoreError> {
        Ok(self.search().leased_from(lease, from))
    }

    fn changes(
        &self,
        from: &Cursor,
        visit: &mut dyn FnMut(Cursor, usize) -> bool,
    ) -> Result<(), StoreError> {
        for cursor in self.search().changes_from(from) {
            let version = self.versions.latest(&cursor.key, cursor.revision);
            let value = version
                .filter(|_| cursor.revision <= self.inline_through)
                .map_or(0, |it| it.value.len());
            self.reads.count(1, cursor.key.len() + value);
            if !visit(cursor.clone(), cursor.key.len() + value) {
                break;
            }
        }
        Ok(())
    }

    fn latest(&self) -> Result<Arc<dyn Disk>, StoreError> {
        Ok(Arc::new(Self::new(&self.disk, &self.disk.contents())))
    }
}
