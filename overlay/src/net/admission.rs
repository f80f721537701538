//! The opening of every stream, in which each side says who it is and proves the cluster token.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId};
use serde::{Deserialize, Serialize};

use super::token::Proofs;
use crate::ClusterId;

/// The most that a stranger may make this peer read.
pub(super) const HELLO_BYTES_MAX: usize = 4096;
pub(super) const ADMISSION_TIMEOUT: Duration = Duration::from_secs(10);

/// The dialer's first frame.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub proofs: Proofs,
    pub purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Purpose {
    /// `attempt` counts the dialer's links, so that both ends agree which of two is newer.
    /// `dialed` is where it found the listener, if others may find it there too.
    Link { claim: Claim, attempt: u64, dialed: Option<SocketAddr> },
    /// A request for the layer above, from a peer that is not a member yet.
    Join(Bytes),
    /// A member wants only to hear where its packets appear to come from, or to show itself to
    /// whoever has the address of a member that it misses.
    Observe(Claim),
}

/// Who a member says it is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Claim {
    pub cluster: ClusterId,
    pub member: MemberId,
    pub incarnation: Incarnation,
}

/// The listener's first frame.
#[derive(Serialize, Deserialize)]
pub(super) enum Greeting {
    Refused(Refusal),
    Admitted { proofs: Proofs, claim: Claim, observed: Option<SocketAddr> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error(
        "the cluster token is wrong; run `pulsetree invite` on a running peer to get the right one"
    )]
    WrongToken,
    #[error(
        "the two peers belong to different clusters; if one was started in the wrong directory or without --bootstrap, stop it, and start it with the right --data or an empty one"
    )]
    OtherCluster,
    #[error("the member number belongs to another key")]
    WrongKey,
    #[error("the peer was removed from the cluster")]
    Removed,
}
