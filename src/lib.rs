//! A transactional key-value store for machines spread over the internet.
//!
//! This library is its client. Start peers with the `pulsetree` command, then:
//!
//! ```no_run
//! use pulsetree::{Client, Comparison, Guard, Op, Txn};
//!
//! # async fn example() -> Result<(), pulsetree::Error> {
//! let client = Client::new(["127.0.0.1:7401"])?;
//! let revision = client.put("account/ann", "100").await?;
//!
//! let transfer = Txn::new()
//!     .when(Guard::mod_revision("account/ann", Comparison::Equal, revision))
//!     .then(Op::add("account/ann", -30))
//!     .then(Op::add("account/bob", 30));
//! assert!(client.txn(&transfer).await?.succeeded);
//! # Ok(())
//! # }
//! ```
//!
//! The default feature, `peer`, adds everything that the `pulsetree` command needs. A program that
//! only wants the client can turn it off, and then builds neither libp2p, redb nor clap:
//!
//! ```toml
//! pulsetree = { version = "0.1", default-features = false }
//! ```

#![warn(missing_docs)]
#![cfg_attr(
    not(feature = "peer"),
    allow(dead_code, reason = "the client's modules also hold what the peer shares with it")
)]

mod client;
mod material;
mod text;

#[cfg(feature = "peer")]
mod advice;
#[cfg(feature = "peer")]
mod api;
#[cfg(feature = "peer")]
mod backup;
#[cfg(feature = "peer")]
mod peer;
#[cfg(feature = "peer")]
mod to_json;

// These are public only for the binary and the testbed. They may change in any release.
#[cfg(feature = "peer")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "peer")]
#[doc(hidden)]
pub mod node;
#[cfg(feature = "peer")]
#[doc(hidden)]
pub use api::etcd::{proto as etcd_proto, routes::paths as etcd_paths};

pub use client::{
    Access, Attempt, Begin, Change, Client, ClientBuilder, Comparison, Consistency, Counters,
    Deleted, Error, ErrorCode, ErrorKind, Event, Grants, Guard, Isolation, Item, KeySet, Lease,
    LeaseId, LocalSpace, Op, OpResult, Page, PeerState, PeerStatus, Permission, PrefixIsolation,
    Problem, Range, Right, Role, Severity, Space, Status, Tentative, TentativeId, TentativePage,
    TentativeResponse, TentativeState, Transaction, Txn, TxnResponse, User, Watch, Watcher,
};

/// The page is included here so that its example is compiled.
#[cfg(doctest)]
#[doc = include_str!("../docs/transactions.md")]
struct TransactionsPage;
