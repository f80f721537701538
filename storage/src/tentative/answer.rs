//! What the client of a tentative transaction is told.

use pulsetree_base::tentative::Id;

use crate::dht::{self, Reply};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Accepted {
    /// `None` if the operations that ran write nothing.
    pub id: Option<Id>,
    /// Its revision is that of the committed data. Only the results of reads mean anything.
    pub reply: Reply,
}

/// Unless it is [`dht::Error::Timeout`], nothing was accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Dht(#[from] dht::Error),
    #[error("a tentative request cannot use leases or past revisions, or write internal keys")]
    Unfit,
    #[error(
        "a tentative transaction may have 1,000 guards and operations in 1 MiB, and read 1,000 keys of a range; split it"
    )]
    TooLarge,
    #[error("a tentative request may look at a million keys and tentative operations; split it")]
    TooCostly,
    #[error(
        "this peer's backlog of tentative transactions is full; it empties when the peer reaches the majority"
    )]
    Full,
}
