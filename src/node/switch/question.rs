//! What a peer asks of another's member of a space, and the answers. Add variants only at the end.

use pulsetree_base::MemberId;
use pulsetree_overlay::mesh::PeerTable;
use pulsetree_pulse::Snapshot;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{Profile, Refusal, Seat};
use pulsetree_storage::dht::Error;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    /// Whether it is fit to take clients' requests.
    Fitness,
    /// Its status, as JSON.
    Status,
    Join(Profile),
    /// Whether the space could let the seat go now.
    Consent(Seat, Parting),
    Dismiss(Seat),
    /// Whether a peer has a member that is running. Its member gets this weight, running or not.
    Reweigh(MemberId, Option<Weight>),
    Close,
}

/// How a peer is to go.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Parting {
    /// It hands its copies over first, if it runs.
    Gradual,
    /// It may never run again.
    Abrupt,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Yes,
    No,
    Status(Vec<u8>),
    Welcome(Box<Welcome>),
}

/// The joiner replays the log from `base`, like any member that has been away.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub member: MemberId,
    pub base: Snapshot,
    pub peer_table: PeerTable,
}

/// Why there is no answer. Where several members were asked, the last variant that any of them gave counts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Failure {
    /// The peer cannot be reached, or does not run the space.
    Absent,
    NoPrimary,
    Busy,
    Refused(Refusal),
    /// What was asked for may have been done.
    Unknown,
}

impl Failure {
    pub fn rank(&self) -> u8 {
        match self {
            Self::Absent => 0,
            Self::NoPrimary => 1,
            Self::Busy => 2,
            Self::Refused(_) => 3,
            Self::Unknown => 4,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::NoPrimary => Self::NoPrimary,
            Error::Refused(refusal) => Self::Refused(refusal),
            Error::Stopping => Self::Absent,
            error if error.is_unknown() => Self::Unknown,
            _ => Self::Busy,
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Absent => Self::SpaceUnreachable,
            Failure::NoPrimary => Self::SpaceWithoutRoot,
            Failure::Busy => Self::Overloaded,
            Failure::Refused(refusal) => Self::Refused(refusal),
            Failure::Unknown => Self::Timeout,
        }
    }
}
