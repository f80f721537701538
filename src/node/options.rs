//! What a peer is started with, and why it may fail to start or to go on.

use std::path::PathBuf;

use pulsetree_overlay::net::{Address, Bootstrap, ListenError, Token};
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::Replicas;
use pulsetree_storage::dht::Fault;
use pulsetree_storage::model::Key;

use super::core::Tuning;
use super::data::{DataError, Quota, REJOIN};
use super::driver::Halt;
use super::join::JoinError;

/// The founding and joining options are `None` unless they were given.
pub(crate) struct Options {
    pub data: PathBuf,
    /// If there are none, it listens on the default port of all interfaces.
    pub listen: Vec<Address>,
    pub advertise: Vec<Address>,
    pub mdns: bool,

    pub bootstrap: Vec<Bootstrap>,
    pub token: Option<Token>,
    /// How many empty peers found the cluster between them.
    pub expect: Option<usize>,
    pub rejoin: bool,
    pub tuning: Tuning,
    /// The prefixes to keep a local copy of, each with the name of its space.
    pub space_mirrors: Vec<(String, Key)>,
    pub quota: Quota,
    pub name: Option<String>,
    pub weight: Option<Weight>,
    pub zone: Option<String>,
    pub witness: bool,
    pub root_priority: Option<i32>,
    pub replicas: Option<Replicas>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Data(#[from] DataError),
    #[error(transparent)]
    Listen(#[from] ListenError),

    #[error(transparent)]
    Join(#[from] JoinError),
    #[error("{0}. If the disk is sound, the data is damaged. {REJOIN}")]
    Unreadable(Fault),
    #[error(
        "the data directory {0:?} has a cluster of its own, with only this peer in it, but --bootstrap and the token are those of another cluster. To join that one, start once with --rejoin, which sets the keys here aside, or give an empty --data. To go on alone, leave --bootstrap out"
    )]
    OwnCluster(PathBuf),
    #[error(transparent)]
    Halt(Halt),
    #[error("the peer failed, or its disk kept it from stopping in order")]
    Stuck,
}
