//! What a driver is given, and why it may stop by itself.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_overlay::ClusterId;
use pulsetree_overlay::net::Event;
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Fault, ReadDone, Reply, Request};
use pulsetree_storage::tentative::{self, Accepted};
use pulsetree_storage::txn::Txn;
use tokio::sync::oneshot;

use super::Driver;
use crate::node::backlog::Claim;
use crate::node::core::{Delivery, Frame};
use crate::node::data::DataError;
use crate::node::disks::DiskEvent;

pub(in crate::node) enum Input {
    /// Only `default` gets these.
    Network(Event<Frame>),
    /// Only the other spaces get these.
    Switch(Delivery),
    /// More inputs wait in the queue of questions.
    Questions,
    /// With the last restriction of the accounts that it was checked against, if it was checked.
    Request(Request, Option<Revision>, Asker),
    Tentative(Arc<Txn>, TentativeAsker),
    Inspect(Box<dyn FnOnce(&mut Driver) + Send>),
    Disk(Result<DiskEvent, DataError>),
    Read(Box<ReadDone>),
    Stop,
}

impl Input {
    pub(super) fn is_heartbeat(&self) -> bool {
        matches!(self, Self::Network(Event::Frames { frames, .. }) if frames.iter().all(|it| matches!(it, Frame::Beat(_))))
    }
}

impl From<Event<Frame>> for Input {
    fn from(event: Event<Frame>) -> Self {
        Self::Network(event)
    }
}

impl From<Result<DiskEvent, DataError>> for Input {
    fn from(event: Result<DiskEvent, DataError>) -> Self {
        Self::Disk(event)
    }
}

impl From<ReadDone> for Input {
    fn from(done: ReadDone) -> Self {
        Self::Read(Box::new(done))
    }
}

pub(super) type TentativeAsker = oneshot::Sender<Result<Accepted, tentative::Error>>;

pub(super) type Outcome = (Result<Reply, Error>, Option<Claim>);
pub(super) type Client = oneshot::Sender<Outcome>;
pub(super) type Answer = (Client, Outcome);

pub(in crate::node) enum Asker {
    Client(Client),
    Joiner { key: Bytes, answer: oneshot::Sender<Bytes> },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Halt {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(
        "this peer was removed from the cluster; to join again, start it once with --rejoin and --bootstrap"
    )]
    Removed,
    #[error("this peer has founded a cluster in the place of a peer of cluster {0}")]
    SecondCluster(ClusterId),
}
