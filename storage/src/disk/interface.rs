//! What the layers above write to the files and read from them. The simulator puts its own disks
//! behind these types and traits.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::{Revision, Snapshot, WriteId};
use pulsetree_quorum::commit::Acceptor;

use super::manifest::Manifest;
use super::memtable::Memtable;
use crate::model::{Cursor, Head, Key, LeaseId, Level};

/// The local disk failed or is damaged. The member must stop.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot read the store: {0}")]
pub struct StoreError(pub String);

/// Reads the versions of the [`StoreWrite`]s that had been confirmed when it was made.
pub trait Disk: Send + Sync {
    /// The last version of `key` at or before `at`.
    fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError>;

    /// The first version of `key` after `at`.
    fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError>;

    /// The value of a version that exists.
    fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError>;

    /// Shows `visit` the versions of the keys from `from` up to but without `end`, in order of key
    /// and then revision, until it returns false. Returns how many removed ones it passed.
    fn walk(
        &self,
        from: &[u8],
        end: Option<&[u8]>,
        visit: &mut dyn FnMut(&[u8], Head) -> bool,
    ) -> Result<usize, StoreError>;

    /// The first key at or after `from` that has any version under `lease`.
    fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, StoreError>;

    /// Shows `visit` the place of each version from `from` on, and how many bytes were read for it,
    /// until it returns false.
    fn changes(
        &self,
        from: &Cursor,
        visit: &mut dyn FnMut(Cursor, usize) -> bool,
    ) -> Result<(), StoreError>;

    /// Returns a reader that also sees the writes that have been confirmed since.
    fn latest(&self) -> Result<Arc<dyn Disk>, StoreError>;
}

/// Changes to make durable, all or none, in the order of the fields.
#[derive(Clone, Debug)]
pub struct StoreWrite {
    pub versions: Arc<Memtable>,
    pub removals: Vec<Cursor>,
    pub manifest: Manifest,
    /// With this write, the store holds every version up to the snapshot's revision.
    pub checkpoint: Option<Snapshot>,
    /// The cluster's, as far as the writer knows. It decides which formats the file may use.
    pub level: Level,
}

/// Reads the rows of confirmed [`TableWrite`]s, and perhaps of the one under way.
pub trait Rows: Send {
    /// The first at or after `from`.
    fn first(&self, from: &[u8]) -> Result<Option<(Key, Bytes)>, StoreError>;
}

/// Changes to make durable, all or none. `None` removes a row.
pub type TableWrite = Arc<BTreeMap<Key, Option<Bytes>>>;

/// Records of a Paxos Commit acceptor, whose votes are of type `V`. They must be made durable all or
/// none, and after earlier writes.
#[derive(Clone, Debug, Default)]
pub struct AcceptorWrite<V> {
    pub id: WriteId,
    /// Each record replaces any earlier one of its revision.
    pub records: Vec<(Revision, Acceptor<V>)>,
    /// The records up to here may be removed, provided that this number is stored with their removal.
    pub floor: Revision,
}

/// What all the confirmed [`AcceptorWrite`]s amount to.
#[derive(Clone, Debug, Default)]
pub struct AcceptorRecords<V> {
    pub records: BTreeMap<Revision, Acceptor<V>>,
    pub floor: Revision,
}
