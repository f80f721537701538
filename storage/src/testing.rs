//! Short ways to write transactions, records and stores in tests.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::Revision;

use crate::disk::{Disk, StoreError};
use crate::model::{Cursor, Head, Key, Keys, LeaseId, Record};
use crate::txn::{Op, Txn};

pub fn key(text: &str) -> Key {
    Key::copy_from_slice(text.as_bytes())
}

pub fn put(name: &str, value: &str) -> Op {
    Op::Put { key: key(name), value: key(value) }
}

pub fn get(name: &str) -> Op {
    Op::Read { keys: Keys::One(key(name)), limit: 1, revision: None, with_values: true }
}

pub fn txn(ops: Vec<Op>) -> Arc<Txn> {
    Arc::new(Txn::of(ops).unwrap())
}

/// A key that was written once, at `revision`.
pub fn record(name: &str, value: &str, revision: u64) -> Record {
    Record {
        key: key(name),
        value: key(value),
        create_revision: Revision(revision),
        mod_revision: Revision(revision),
        version: 1,
        lease: LeaseId::NONE,
    }
}

/// All the tests' data stays in memory.
pub struct Empty;

impl Disk for Empty {
    fn head(&self, _: &[u8], _: Revision) -> Result<Option<Head>, StoreError> {
        Ok(None)
    }

    fn head_after(&self, _: &[u8], _: Revision) -> Result<Option<Head>, StoreError> {
        Ok(None)
    }

    fn value(&self, _: &[u8], _: Revision) -> Result<Bytes, StoreError> {
        Err(StoreError("the disk is empty".into()))
    }

    fn walk(
        &self,
        _: &[u8],
        _: Option<&[u8]>,
        _: &mut dyn FnMut(&[u8], Head) -> bool,
    ) -> Result<usize, StoreError> {
        Ok(0)
    }

    fn leased_from(&self, _: LeaseId, _: &[u8]) -> Result<Option<Key>, StoreError> {
        Ok(None)
    }

    fn changes(
        &self,
        _: &Cursor,
        _: &mut dyn FnMut(Cursor, usize) -> bool,
    ) -> Result<(), StoreError> {
        Ok(())
    }

    fn latest(&self) -> Result<Arc<dyn Disk>, StoreError> {
        Ok(Arc::new(Self))
    }
}
