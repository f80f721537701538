//! Why a member cannot go on.

use pulsetree_base::codec;
use pulsetree_pulse::{ArchiveError, Revision};

use crate::disk::StoreError;
use crate::model::Level;

/// This member cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Log(#[from] ArchiveError),
    #[error(
        "cannot understand the log at revision {revision} ({cause}); is this pulsetree older than its peers?"
    )]
    Action { revision: Revision, cause: codec::Malformed },
    #[error(
        "the cluster is at level {0}, which this pulsetree cannot work at; install a newer one"
    )]
    Level(Level),
    /// The text says what gave it away.
    #[error("this peer's data is older than the cluster knows it to have been: {0}")]
    Outdated(&'static str),
}
