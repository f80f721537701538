//! The numbers by which the roles refer to each other's work.

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

/// The caller chooses it, and it is unique among that caller's unanswered requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WatchId(pub u64);

/// Names a gather, a fetch of a chunk or an inventory, among those of one run of one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TaskId(pub u64);

/// Names a query that this member has yet to answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueryId(pub u64);

/// Names a write that this member has yet to apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WorkId {
    pub revision: Revision,
    /// A transaction's writes to slots behind a barrier are a work of their own, so that a slow
    /// copy does not hold up its other keys.
    pub barred: bool,
}

/// Something that needs a read of the store, and may have to wait for a work or for a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Waiter {
    Work(WorkId),
    Vote(Revision),
    Query(QueryId),
    Inventory(TaskId),
}
