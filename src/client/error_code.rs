//! The causes of errors, which the client and the peer share.

use std::fmt;

/// Declares each code with its name and, if a peer can send it, its HTTP status.
macro_rules! codes {
    ($($(#[$doc:meta])* $code:ident = $name:literal, $status:expr;)*) => {
        /// Why a request failed. [`ErrorKind`](crate::ErrorKind) tells whether it may have taken effect.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorCode {
            $($(#[$doc])* $code,)*
        }

        impl ErrorCode {
            pub(crate) const ALL: &[Self] = &[$(Self::$code),*];

            /// The name that the HTTP API and the commands use, such as `no_primary`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$code => $name,)* }
            }

            /// The HTTP status that a peer sends it with. The client's own codes have none.
            pub(crate) fn status(self) -> Option<u16> {
                match self { $(Self::$code => $status,)* }
            }
        }
    };
}

codes! {
    /// The request is malformed. The message says how.
    BadRequest = "bad_request", Some(400);
    /// The request names a revision that does not exist yet.
    FutureRevision = "future_revision", Some(400);
    /// Plain HTTP was sent to a port that speaks TLS.
    TlsRequired = "tls_required", Some(400);
    /// The credential, the API token or the client certificate is missing or wrong.
    Unauthenticated = "unauthenticated", Some(401);
    /// The user may not do this.
    PermissionDenied = "permission_denied", Some(403);
/// A request for administration lacks the right cluster token.
    WrongToken = "wrong_token", Some(403);
    /// The request used a host name that the peer does not know as its own.
    ForeignHost = "foreign_host", Some(403);
    /// The request came from another site's page.
    ForeignOrigin = "foreign_origin", Some(403);
    /// There is no such key.
    NotFound = "not_found", Some(404);
    /// The lease has ended, or never existed.
    NoSuchLease = "no_such_lease", Some(404);
    /// The cluster has no peer of that name.
    NoSuchPeer = "no_such_peer", Some(404);
    /// There is no user of that name.
    NoSuchUser = "no_such_user", Some(404);
    /// There is no role of that name.
    NoSuchRole = "no_such_role", Some(404);
    /// There is no space of that name, or it has been deleted.
    NoSuchSpace = "no_such_space", Some(404);
    /// The API has no such path.
    NoSuchRoute = "no_such_route", Some(404);
    /// The peer has not heard of that tentative transaction.
    NoSuchTentative = "no_such_tentative", Some(404);
    /// The interactive transaction has ended, or began at another peer.
    NoSuchTransaction = "no_such_transaction", Some(404);
    /// The route does not take this method.
    BadMethod = "bad_method", Some(405);
    /// The request's body took too long to arrive.
    Timeout = "timeout", Some(408);
    /// Something that an interactive transaction read has changed. Run it again.
    Conflict = "conflict", Some(409);
    /// A commit of the interactive transaction has been tried, and only that may be repeated.
    Committing = "committing", Some(409);
    /// An operation on a number found a value that is not an integer.
    NotANumber = "not_a_number", Some(409);
    /// The result of an addition does not fit in 64 bits.
    Overflow = "overflow", Some(409);
    /// An append would make the value too long.
    TooLong = "too_long", Some(409);
    /// The lease id that was chosen is taken.
    LeaseExists = "lease_exists", Some(409);
    /// A change would harm the cluster, or pass one of its limits.
    Refused = "refused", Some(409);
    /// The request needs a higher cluster level.
    LevelTooLow = "level_too_low", Some(409);
    /// Only a tentative transaction that has aborted can be retried or dismissed.
    NotAborted = "not_aborted", Some(409);
    /// The revision is older than the history that is kept.
    Compacted = "compacted", Some(410);
    /// The condition in `If-Match` or `If-None-Match` was false.
    PreconditionFailed = "precondition_failed", Some(412);
    /// A key, the request or its results are too large.
    TooLarge = "too_large", Some(413);
    /// The idempotency key was used for a different request.
    IdempotencyKeyReused = "idempotency_key_reused", Some(422);
    /// The idempotency key has been used with a higher sequence number since.
    Superseded = "superseded", Some(422);
    /// The peer is cut off from the majority, or has not joined yet.
    NoPrimary = "no_primary", Some(503);
    /// No replica of some key can be reached, or a read was not answered in time.
    Unavailable = "unavailable", Some(503);
    /// All the replicas of some key failed while the transaction was committing.
    Aborted = "aborted", Some(503);
    /// Another transaction has reserved a key that the request writes.
    Reserved = "reserved", Some(503);
    /// The cluster's disks are nearly full.
    NoSpace = "no_space", Some(503);
    /// The peer has too much work waiting.
    Overloaded = "overloaded", Some(503);
    /// The peer's disk is not finishing its writes.
    DiskStalled = "disk_stalled", Some(503);
    /// The log is full, because a peer is not applying it.
    LogFull = "log_full", Some(503);
    /// The peer holds as many tentative transactions as it can.
    BacklogFull = "backlog_full", Some(503);
    /// The peer is stopping.
    Stopping = "stopping", Some(503);
    /// The peer follows a root, but gets no answers from the log. Only a health check says this.
    Stuck = "stuck", Some(503);
    /// The peer's TLS certificate has expired. Only a health check says this.
    CertificateExpired = "certificate_expired", Some(503);
    /// The peer did not learn the outcome in time, or cannot report it.
    Unknown = "unknown", Some(504);
    /// The client could not connect to any peer.
    Unreachable = "unreachable", None;
    /// The client sent the request, and got no answer.
    NoAnswer = "no_answer", None;
    /// A TLS handshake failed.
    Tls = "tls", None;
    /// The client was given an address that it cannot use.
    BadAddress = "bad_address", None;
    /// The client was given a token, a certificate or a key that it cannot use.
    BadCredentials = "bad_credentials", None;
    /// The answer did not come from a pulsetree peer.
    BadResponse = "bad_response", None;
    /// The program dropped a call of an interactive transaction before it had finished.
    Cancelled = "cancelled", None;
    /// A later version of the peer has sent a code that this client does not know.
    Other = "other", None;
}

impl ErrorCode {
    pub(crate) fn from_name(name: &str) -> Self {
        Self::ALL.iter().copied().find(|code| code.name() == name).unwrap_or(Self::Other)
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_code_of_a_peer_under_its_status() {
        let manual = include_str!("../../docs/api.md");
        for (code, status) in ErrorCode::ALL.iter().filter_map(|it| Some((it, it.status()?))) {
            let mut rows = manual.lines().filter(|line| line.starts_with(&format!("| {status} |")));
            assert!(rows.any(|row| row.contains(&format!("`{code}`"))), "{code}");
        }
    }
}
