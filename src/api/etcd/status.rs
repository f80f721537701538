//! gRPC statuses. Clients match on etcd's messages, so those are kept to the letter.
//!
//! Of the answers to a write, only [`TIMEOUT`] and those made by [`Status::unreported`] leave open
//! that it was applied.

use std::borrow::Cow;
use std::fmt::Display;

use axum::http::StatusCode;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{AccountRefusal, Denial, Refusal};
use pulsetree_storage::dht::{Error, Lost};
use pulsetree_storage::txn::{Failure, Invalid};

use crate::advice::explain;
use crate::api::admission::caller::Denied;
use Code::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    Unknown = 2,
    InvalidArgument = 3,
    DeadlineExceeded = 4,
    NotFound = 5,
    PermissionDenied = 7,
    ResourceExhausted = 8,
    FailedPrecondition = 9,
    OutOfRange = 11,
    Unimplemented = 12,
    /// Clients repeat reads, and the calls on leases, by themselves.
    Unavailable = 14,
    Unauthenticated = 16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Status {
    pub code: Code,
    pub message: Cow<'static, str>,
}

const fn fixed(code: Code, message: &'static str) -> Status {
    Status { code, message: Cow::Borrowed(message) }
}

pub(super) const EMPTY_KEY: Status = fixed(InvalidArgument, "etcdserver: key is not provided");
pub(super) const NO_KEY: Status = fixed(InvalidArgument, "etcdserver: key not found");
pub(super) const VALUE_GIVEN: Status = fixed(InvalidArgument, "etcdserver: value is provided");
pub(super) const LEASE_GIVEN: Status = fixed(InvalidArgument, "etcdserver: lease is provided");
pub(super) const BAD_SORT: Status = fixed(InvalidArgument, "etcdserver: invalid sort option");
pub(super) const TOO_LARGE: Status = fixed(InvalidArgument, "etcdserver: request is too large");
pub(super) const TOO_MANY: Status =
    fixed(InvalidArgument, "etcdserver: too many operations in txn request");
pub(super) const DUPLICATE_KEY: Status =
    fixed(InvalidArgument, "etcdserver: duplicate key given in txn request");
pub(super) const COMPACTED: Status =
    fixed(OutOfRange, "etcdserver: mvcc: required revision has been compacted");
const FUTURE: Status =
    fixed(OutOfRange, "etcdserver: mvcc: required revision is a future revision");
const NO_LEASE: Status = fixed(NotFound, "etcdserver: requested lease not found");
const LEASE_EXISTS: Status = fixed(FailedPrecondition, "etcdserver: lease already exists");
pub(super) const LONG_LEASE: Status = fixed(OutOfRange, "etcdserver: too large lease TTL");
pub(super) const NO_LEADER: Status = fixed(Unavailable, "etcdserver: no leader");
const UNHEALTHY: Status = fixed(Unavailable, "etcdserver: unhealthy cluster");
pub(super) const STOPPED: Status = fixed(Unavailable, "etcdserver: server stopped");
pub(super) const TIMEOUT: Status = fixed(Unavailable, "etcdserver: request timed out");
pub(super) const OVERLOADED: Status = fixed(ResourceExhausted, "etcdserver: too many requests");
const NO_SPACE: Status = fixed(ResourceExhausted, "etcdserver: mvcc: database space exceeded");
pub(super) const NO_TOKEN: Status = fixed(InvalidArgument, "etcdserver: user name is empty");
const WRONG_TOKEN: Status = fixed(Unauthenticated, "etcdserver: invalid auth token");
pub(super) const WRONG_PASSWORD: Status =
    fixed(InvalidArgument, "etcdserver: authentication failed, invalid user ID or password");
pub(super) const NO_AUTHENTICATION: Status =
    fixed(FailedPrecondition, "etcdserver: authentication is not enabled");
pub(super) const FORBIDDEN: Status = fixed(PermissionDenied, "etcdserver: permission denied");
pub(super) const EMPTY_ROLE: Status = fixed(InvalidArgument, "etcdserver: role name is empty");
pub(super) const NO_PERMISSION_GIVEN: Status =
    fixed(InvalidArgument, "etcdserver: permission not given");
pub(super) const PERMISSION_NOT_GRANTED: Status =
    fixed(FailedPrecondition, "etcdserver: permission is not granted to the role");
pub(super) const BAD_MANAGEMENT: Status =
    fixed(InvalidArgument, "etcdserver: invalid auth management");
pub(super) const NOT_LEADER: Status = fixed(FailedPrecondition, "etcdserver: not leader");
pub(super) const BAD_SUCCESSOR: Status =
    fixed(FailedPrecondition, "etcdserver: bad leader transferee");
pub(super) const SORTED_STREAM: Status =
    fixed(Unimplemented, "RangeStream does not support custom sort orders");
pub(super) const FILTERED_STREAM: Status =
    fixed(Unimplemented, "RangeStream does not support revision filters");
pub(super) const EXPIRED: Status = fixed(Unknown, "mutex: session is expired");
pub(super) const NOT_ELECTED: Status = fixed(Unknown, "election: not leader");
pub(super) const NOBODY_ELECTED: Status = fixed(Unknown, "election: no leader");
pub(super) const NO_LEADER_KEY: Status = fixed(Unknown, "\"leader\" field must be provided");

/// This must not be [`NO_LEADER`], at which a client gives up its watches instead of trying another
/// peer.
pub(super) const STARTING: Status =
    fixed(Unavailable, "pulsetree: this peer is still starting or joining its cluster");
pub(super) const LARGE_ANSWER: Status = fixed(
    ResourceExhausted,
    "pulsetree: the answer needs more than 192 MiB of memory; give a limit, or do not sort",
);
pub(super) const HUGE_ANSWER: Status =
    fixed(ResourceExhausted, "pulsetree: the answer is larger than 2 GiB; give a limit");

impl Status {
    /// Makes a status for a case that etcd has no words for.
    pub fn new(code: Code, message: impl Display) -> Self {
        Self { code, message: format!("pulsetree: {message}").into() }
    }

    pub fn malformed(cause: impl Display) -> Self {
        // A parser may quote its input at length.
        let cause: String = cause.to_string().chars().take(200).collect();
        Self::new(InvalidArgument, format_args!("the request is malformed: {cause}"))
    }

    /// This went wrong after a write. Its own code would say that nothing was done.
    pub fn unreported(self, revision: Revision) -> Self {
        let cause = self.message;
        let message = format_args!(
            "the request was applied at revision {revision}, but its answer is lost: {cause}"
        );
        Self::new(Unknown, message)
    }

    pub fn is_passing(&self) -> bool {
        self.code == Unavailable || *self == OVERLOADED
    }

    /// On a stream, clients take any other code as final.
    pub fn resumable(self) -> Self {
        if self == OVERLOADED { Self::new(Unavailable, Error::Overloaded) } else { self }
    }

    pub fn http(&self) -> StatusCode {
        match self.code {
            Unknown => StatusCode::INTERNAL_SERVER_ERROR,
            InvalidArgument | FailedPrecondition | OutOfRange => StatusCode::BAD_REQUEST,
            DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
            NotFound => StatusCode::NOT_FOUND,
            PermissionDenied => StatusCode::FORBIDDEN,
            ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Unimplemented => StatusCode::NOT_IMPLEMENTED,
            Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Unauthenticated => StatusCode::UNAUTHORIZED,
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::NoPrimary | Error::SpaceWithoutRoot => NO_LEADER,
            Error::SpaceUnreachable | Error::SpaceUnheardOf(_) => {
                Self::new(Unavailable, explain(&error))
            }
            Error::Unavailable | Error::Aborted | Error::Stalled => UNHEALTHY,
            Error::Overloaded | Error::Throttled | Error::Reserved | Error::Restricted => {
                OVERLOADED
            }
            Error::NoSpace => NO_SPACE,
            Error::Denied(Denial::Anonymous) => NO_TOKEN,
            Error::Denied(Denial::Revoked) => WRONG_TOKEN,
            Error::Denied(Denial::Forbidden(..)) => FORBIDDEN,
            Error::Refused(Refusal::Account(refusal)) => refusal.into(),
            Error::Stopping => STOPPED,
            Error::Timeout | Error::Unanswered => TIMEOUT,
            Error::Failed(failure) | Error::Refused(Refusal::Revision(failure)) => failure.into(),
            Error::Unreadable(Lost::Compacted) => COMPACTED,
            Error::Refused(Refusal::NoLease(_)) => NO_LEASE,
            Error::Refused(Refusal::LeaseExists(_)) => LEASE_EXISTS,
            Error::LogFull
            | Error::Unreadable(Lost::TooLarge)
            | Error::Refused(Refusal::TooManyLeases) => {
                Self::new(ResourceExhausted, explain(&error))
            }
            Error::Refused(_) | Error::KeyReused | Error::Superseded => {
                Self::new(FailedPrecondition, explain(&error))
            }
            Error::Unreported(..) => Self::new(Unknown, error),
        }
    }
}

impl From<AccountRefusal> for Status {
    fn from(refusal: AccountRefusal) -> Self {
        let message = match refusal {
            AccountRefusal::UserExists(_) => "etcdserver: user name already exists",
            AccountRefusal::NoUser(_) => "etcdserver: user name not found",
            AccountRefusal::RoleExists(_) => "etcdserver: role name already exists",
            AccountRefusal::NoRole(_) => "etcdserver: role name not found",
            AccountRefusal::RoleNotGranted(_) => "etcdserver: role is not granted to the user",
            AccountRefusal::NoRootUser => "etcdserver: root user does not exist",
            AccountRefusal::NoRootRole => "etcdserver: root user does not have root role",
            AccountRefusal::PermissionNotGranted(_) | AccountRefusal::RightNotGranted => {
                return PERMISSION_NOT_GRANTED;
            }
            AccountRefusal::RootNeeded => return BAD_MANAGEMENT,
            AccountRefusal::SpaceNotGranted(_)
            | AccountRefusal::HomeSpace
            | AccountRefusal::RootEverywhere => return Self::new(FailedPrecondition, refusal),
            AccountRefusal::TooMany => return Self::new(ResourceExhausted, refusal),
        };
        fixed(FailedPrecondition, message)
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Compacted(_) => COMPACTED,
            Failure::FutureRevision(_) => FUTURE,
            Failure::NoKey(_) => NO_KEY,
            Failure::NoLease(_) => NO_LEASE,
            Failure::NotANumber(_)
            | Failure::Overflow(_)
            | Failure::TooLong(_)
            | Failure::Conflict(_)
            | Failure::SnapshotGone(_) => Self::new(FailedPrecondition, failure),
        }
    }
}

impl From<Invalid> for Status {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::EmptyKey => EMPTY_KEY,
            Invalid::TooMany | Invalid::TooDeep | Invalid::TooManyLeases => TOO_MANY,
            _ => Self::new(InvalidArgument, invalid),
        }
    }
}

impl From<Denied> for Status {
    fn from(denied: Denied) -> Self {
        match denied {
            // At these two, a client that has a password authenticates again.
            Denied::NoToken | Denied::Neither | Denied::NoCredential => NO_TOKEN,
            Denied::WrongToken | Denied::WrongCredential | Denied::Basic => WRONG_TOKEN,
            Denied::Starting => STARTING,
            Denied::NoCertificate => {
                Self::new(Unauthenticated, "this peer needs a client certificate")
            }
        }
    }
}
