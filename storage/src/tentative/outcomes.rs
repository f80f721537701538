//! The internal keys that say what became of tentative transactions.
//!
//! An author has one, which says how far it is settled. All those have committed, except the ones
//! with a key of their own.

use std::sync::Arc;

use pulsetree_base::codec;
use pulsetree_base::tentative::{Author, Id};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::{INTERNAL, Key, Keys, Record};
use crate::txn::{Failure, Op, Txn};

/// The tag keeps them all in one slot.
pub(super) fn prefix() -> Key {
    [INTERNAL, b"{tentative}"].concat().into()
}

pub(super) fn author_key(author: Author) -> Key {
    [&prefix()[..], b"a", &Id { author, sequence: 0 }.to_bytes()].concat().into()
}

pub(super) fn aborted_prefix() -> Key {
    [&prefix()[..], b"x"].concat().into()
}

pub(super) fn aborted_key(id: Id) -> Key {
    [&aborted_prefix()[..], &id.to_bytes()].concat().into()
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    pub settled: u64,
    /// Up to here it is no longer known which have aborted.
    pub forgotten: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Aborted {
    /// When it aborted, in seconds since 1970.
    pub at: u64,
    pub reason: Reason,
    /// `None` once it is dismissed.
    pub txn: Option<Arc<Txn>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Reason {
    #[error("it read {0}, which has changed since")]
    Changed(Keys),
    #[error("its guard on {0} now gives the other answer")]
    Guard(Keys),
    #[error("it read from {0}, which aborted")]
    Dependency(Id),
    #[error("what it read has grown too large to compare")]
    TooLarge,
    #[error(transparent)]
    Failed(Failure),
}

pub(super) fn put(key: Key, value: &impl Serialize) -> Op {
    Op::Put { key, value: codec::encode(value).into() }
}

/// Only a member can have written one that makes no sense, and that must not stop the others.
pub(super) fn value<T: DeserializeOwned>(record: &Record) -> Option<T> {
    codec::decode(&record.value).ok()
}

/// The author whose key this is, and how far that is settled.
pub(super) fn progress_in(record: &Record) -> Option<(Author, Progress)> {
    let Id { author, .. } = Id::ending(&record.key)?;
    (record.key == author_key(author)).then_some(author).zip(value(record))
}
