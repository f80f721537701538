//! What requests return. These types serialize to the JSON that the API sends.

use serde::{Deserialize, Serialize};

use super::LeaseId;
use super::json;

/// A live key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "json::Item", into = "json::Item")]
#[non_exhaustive]
pub struct Item {
    /// The key's bytes.
    pub key: Vec<u8>,
    /// The value's bytes.
    pub value: Vec<u8>,
    /// The revision of the last write to the key.
    pub mod_revision: u64,
    /// The revision of the write that created the key, since it was last absent.
    pub create_revision: u64,
    /// How often the key was written since it was last absent.
    pub version: u64,
    /// The lease that it ends with.
    pub lease: Option<LeaseId>,
    /// Whether it comes from a write that is not settled. Its revisions then serve only in the
    /// guards of tentative transactions.
    pub tentative: bool,
}

/// The first keys of a range, with their values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Page {
    /// The revision that was read.
    pub revision: u64,
    /// The keys, in the order of their bytes.
    pub items: Vec<Item>,
    /// Whether the range goes on after the last item.
    pub more: bool,
}

/// The outcome of a deletion.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub struct Deleted {
    /// The revision at which the keys were deleted.
    pub revision: u64,
    /// How many keys there were.
    pub deleted: u64,
}

/// The outcome of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(rename = "Outcome"))]
pub struct TxnResponse {
    /// Whether the guards held. If not, the `otherwise` operations ran.
    pub succeeded: bool,
    /// The revision of its writes or, if it cannot write, the revision that it read.
    pub revision: u64,
    /// One result for each operation that ran.
    pub results: Vec<OpResult>,
}

/// The result of one operation of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(rename = "Result"))]
pub enum OpResult {
    /// The key that was read, or `None` if there is no such key.
    Get(Option<Item>),
    /// The first keys of a range.
    #[non_exhaustive]
    Range {
        /// The keys, in the order of their bytes.
        items: Vec<Item>,
        /// Whether the range goes on after the last item.
        more: bool,
    },
    /// The value was stored.
    #[non_exhaustive]
    Put {},
    /// The number was added.
    #[non_exhaustive]
    Add {
        /// The key's new value.
        value: i64,
    },
    /// The lesser number was kept.
    #[non_exhaustive]
    Min {
        /// The key's new value.
        value: i64,
    },
    /// The greater number was kept.
    #[non_exhaustive]
    Max {
        /// The key's new value.
        value: i64,
    },
    /// The bytes were appended.
    #[non_exhaustive]
    Append {
        /// The length of the key's new value, in bytes.
        length: u64,
    },
    /// A write of an interactive or tentative transaction, which has no result before the commit.
    #[non_exhaustive]
    Buffered {},
    /// The keys were deleted.
    #[non_exhaustive]
    Delete {
        /// How many keys there were.
        deleted: u64,
    },
    /// A nested transaction ran.
    #[non_exhaustive]
    Txn {
        /// Whether its guards held.
        succeeded: bool,
        /// One result for each of its operations that ran.
        results: Vec<OpResult>,
    },
}
