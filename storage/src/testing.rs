//! Short ways to write transactions and records in tests.

use std::sync::Arc;

use pulsetree_pulse::Revision;

use crate::model::{Key, Keys, LeaseId, Record};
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
