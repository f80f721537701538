//! What clients ask, and what they are told.

use std::sync::Arc;
use std::time::Duration;

use pulsetree_pulse::Revision;

use crate::catalog::{Action, Denial, LeaseOp, Refusal, RequestKey, SpaceRefusal};
use crate::model::Level;
use crate::txn::{Failure, OpResult, Txn};

/// No request waits longer than this.
pub const DEADLINE_MAX: Duration = Duration::from_secs(60);
/// How many requests may be under way at one member.
pub(super) const REQUESTS_MAX: usize = 8192;

#[derive(Clone, Debug)]
pub enum Request {
    /// Strictly serializable. If it cannot write, it is not logged.
    Transact { txn: Arc<Txn>, key: Option<RequestKey> },
    /// A read-only transaction on a consistent but possibly old state. Needs no majority.
    ReadLocal(Arc<Txn>),
    /// A local read of a state that is no later than this revision.
    ReadBy(Arc<Txn>, Revision),
    /// What the transaction would return if it ran right after this revision. It changes nothing.
    Preview(Arc<Txn>, Revision),
    /// Any other action: on the members, the token, a lease or the horizon.
    Administer(Action),
}

impl Request {
    /// A linearizable read of no keys.
    pub fn nothing() -> Self {
        let txn = Txn::of(Vec::new()).expect("an empty transaction is valid");
        Self::Transact { txn: Arc::new(txn), key: None }
    }

    /// Renewals have room beyond the others', or one client's load would end another's lease.
    pub(super) fn share(&self, limit: usize) -> usize {
        if self.is_renewal() { 2 * limit } else { limit }
    }

    /// Returns the request in a form that every member at `level` understands.
    pub(super) fn understood_at(mut self, level: Level) -> Self {
        if let Self::Transact { txn, .. }
        | Self::ReadLocal(txn)
        | Self::ReadBy(txn, _)
        | Self::Preview(txn, _) = &mut self
            && txn.level() > level
        {
            *txn = Arc::new(txn.without_scans());
        }
        self
    }

    pub(super) fn is_renewal(&self) -> bool {
        matches!(self, Self::Administer(Action::Lease(_, LeaseOp::Renew)))
    }

    pub fn txn(&self) -> Option<&Arc<Txn>> {
        match self {
            Self::Transact { txn, .. }
            | Self::ReadLocal(txn)
            | Self::ReadBy(txn, _)
            | Self::Preview(txn, _) => Some(txn),
            Self::Administer(_) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// Of the write; or, for a read, of the last write that it saw.
    pub revision: Revision,
    pub succeeded: bool,
    /// The results, in the order of [`Txn::walk`].
    pub results: Vec<OpResult>,
}

/// Unless [`is_unknown`](Self::is_unknown), this attempt was not applied and never will be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("this peer is not connected to a majority of the cluster")]
    NoPrimary,
    #[error(
        "no peer that holds these keys can be reached or has them ready; bring one back and try again"
    )]
    Unavailable,
    #[error("this peer has too much work waiting; try again shortly")]
    Overloaded,
    #[error("the peers that hold these keys are behind with earlier writes; try again shortly")]
    Throttled,
    #[error("this peer's disk is not finishing its writes; try another peer")]
    Stalled,
    #[error("the read was not answered in time; try again, or try another peer")]
    Unanswered,
    #[error(
        "the cluster's disks are nearly full, so it takes no more data; delete keys and compact, or add space"
    )]
    NoSpace,
    #[error("this peer is stopping; try another")]
    Stopping,
    #[error("the log is full because a peer is not applying it")]
    LogFull,
    #[error(
        "the transaction was aborted because every replica of one of its keys failed; try again"
    )]
    Aborted,
    #[error("{}", Refusal::Reserved)]
    Reserved,
    #[error(transparent)]
    Failed(#[from] Failure),
    #[error(transparent)]
    Unreadable(Lost),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the users or roles were changed meanwhile; try again")]
    Restricted,
    /// Whoever drives the DHT checks requests against the accounts. The DHT itself never says this.
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error("this idempotency key was used for a different request")]
    KeyReused,
    #[error("this idempotency key has been used with a higher sequence number since")]
    Superseded,
    #[error("the outcome is not known yet; the request may still take effect")]
    Timeout,
    #[error("the request was ordered at revision {0}, but its outcome cannot be reported: {1}")]
    Unreported(Revision, Lost),
    /// Whoever passes a request on to a member of a space says this and the next two. The DHT itself never does.
    #[error("no peer of the space can be reached from this one")]
    SpaceUnreachable,
    #[error("the peers of the space that can be reached from this one are not a majority of it")]
    SpaceWithoutRoot,
    #[error(
        "this peer knows no space {0:?}, and cannot reach a majority of the cluster to make sure"
    )]
    SpaceUnheardOf(String),
}

impl From<SpaceRefusal> for Error {
    fn from(refusal: SpaceRefusal) -> Self {
        Self::Refused(refusal.into())
    }
}

impl Error {
    pub fn is_unknown(&self) -> bool {
        matches!(self, Self::Timeout | Self::Unreported(..))
    }
}

/// Why results could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    #[error("the results are larger than 8 MiB; read fewer keys at once")]
    TooLarge,
    #[error("the versions that it read have been compacted")]
    Compacted,
}
