//! The writes of one revision, in the form in which the store takes them.

use bytes::Bytes;

use crate::model::{Key, Stamp, Timestamp};

/// What a transaction writes to some slots, from some key on.
pub(crate) struct Effects {
    /// The writes, in order of their keys.
    pub writes: Vec<(Key, Write)>,
    /// If it writes a great deal, these writes end before this key.
    pub rest: Option<Key>,
    pub backdated: Option<Timestamp>,
}

pub(crate) struct Write {
    pub was_live: bool,
    /// `None` deletes the key.
    pub live: Option<(Stamp, Bytes)>,
}
