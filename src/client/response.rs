//! What requests return. These types serialize to the JSON that the API sends.

use serde::{Deserialize, Serialize};

use super::LeaseId;
use super::json;

/// A live key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "json::Item", into = "json::Item")]
#[non_exhaustive]
pub struct Item {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub mod_revision: u64,
    pub create_revision: u64,
    /// How often the key was written since it was last absent.
    pub version: u64,
    /// The lease that it ends with.
    pub lease: Option<LeaseId>,
    /// Whether it comes from a write that is not settled. Its revisions then serve only in the
    /// guards of tentative transactions.
    pub tentative: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The revision that was read.
    pub revision: u64,
    /// In the order of their keys' bytes.
    pub items: Vec<Item>,
    /// Whether the range goes on after the last item.
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deleted {
    pub revision: u64,
    /// How many keys there were.
    pub deleted: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TxnResponse {
    /// Whether the guards held. If not, the `otherwise` operations ran.
    pub succeeded: bool,
    pub revision: u64,
    /// One for each operation that ran.
    pub results: Vec<OpResult>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OpResult {
    Get(Option<Item>),
    #[non_exhaustive]
    Range {
        items: Vec<Item>,
        more: bool,
    },
    #[non_exhaustive]
    Put {},
    #[non_exhaustive]
    Add {
        value: i64,
    },
    #[non_exhaustive]
    Min {
        value: i64,
    },
    #[non_exhaustive]
    Max {
        value: i64,
    },
    #[non_exhaustive]
    Append {
        length: u64,
    },
    /// A write of an interactive or tentative transaction, which has no result before the commit.
    #[non_exhaustive]
    Buffered {},
    #[non_exhaustive]
    Delete {
        deleted: u64,
    },
    #[non_exhaustive]
    Txn {
        succeeded: bool,
        results: Vec<OpResult>,
    },
}
