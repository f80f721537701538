use serde::{Deserialize, Serialize};

use super::accounts::AccountRefusal;
use super::directory::SpaceRefusal;
use super::isolation::PREFIXES_MAX;
use super::leases::LEASES_MAX;
use crate::model::{LeaseId, Level};
use crate::txn::Failure;

/// Why an action other than a transaction changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the name {0:?} is taken")]
    NameTaken(String),
    #[error("the cluster has used up its 65,536 member numbers")]
    NoNumbers,
    #[error("there is no such peer")]
    NoSuchMember,
    #[error("no peer would have a vote; give another peer a weight first")]
    LastVoter,
    #[error("{0:?} holds the last copy of some keys that can be reached or moved")]
    LastCopy(String),
    #[error(
        "the reachable peers would not hold a majority of the weight; bring more peers up first"
    )]
    NoMajority,
    #[error("{0:?} is running; stop it before another peer takes its place")]
    Running(String),
    #[error("the cluster token is wrong, as it has been rotated")]
    OldToken,
    #[error("there is no lease {0}; it may have run out")]
    NoLease(LeaseId),
    #[error("there is a lease {0} already")]
    LeaseExists(LeaseId),
    #[error("the cluster has {LEASES_MAX} leases, which is the limit; share one among many keys")]
    TooManyLeases,
    #[error(
        "the cluster has {PREFIXES_MAX} prefixes with an isolation of their own, which is the limit"
    )]
    TooManyPrefixes,
    #[error("an interactive transaction has reserved some of these keys; try again shortly")]
    Reserved,
    #[error("keys that start with \\xff\\0pulsetree\\0 are pulsetree's own")]
    InternalKey,
    /// The revision to compact to is too old or too new.
    #[error(transparent)]
    Revision(Failure),
    #[error("the cluster is at level {0}, which this peer cannot work at")]
    OldRelease(Level),
    /// The names are those of the members that hold the cluster back.
    #[error(
        "this needs cluster level {0}, which waits for {names}",
        names = if .1.is_empty() { "the root to raise it".to_owned() } else { format!("{:?}", .1) }
    )]
    LevelTooLow(Level, Vec<String>),
    #[error(transparent)]
    Account(AccountRefusal),
    #[error("{0:?} cannot be reached, and might be left with the only copy of some keys")]
    Absent(String),
    #[error(transparent)]
    Space(#[from] SpaceRefusal),
}
