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

#![warn(missing_docs)]

mod api;
mod client;
mod credentials;
mod peer;
mod text;
mod to_json;

// Public only for the binary and the testbed. They may change in any release.
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub use api::etcd::proto as etcd_proto;

pub use client::{
    Attempt, Begin, Change, Client, ClientBuilder, Comparison, Consistency, Counters, Deleted,
    Error, ErrorKind, Event, Guard, Isolation, Item, Lease, LeaseId, Op, OpResult, Page, PeerState,
    PeerStatus, PrefixIsolation, Problem, Range, Severity, Status, Tentative, TentativeId,
    TentativePage, TentativeResponse, TentativeState, Transaction, Txn, TxnResponse, Watch,
    Watcher,
};

/// So that its example is compiled.
#[cfg(doctest)]
#[doc = include_str!("../docs/transactions.md")]
struct TransactionsPage;
