//! Where data lives and how transactions are decided.
//!
//! The crate is a stack of layers. Each uses only those that come before it in this list, and a
//! test in the testbed checks that.
//!
//! 1. [`model`] defines keys, slots and versions.
//! 2. [`disk`] keeps the log, the versions and the tentative work in three redb files. No other
//!    layer touches a file.
//! 3. [`store`] is the versioned store. It keeps new versions in memory until they are on disk, and
//!    reads both as of any revision.
//! 4. [`txn`] evaluates a transaction against the store, as of the transaction's own revision. The
//!    outcome is therefore a function of the log.
//! 5. [`catalog`] is what every member works out from the log's [actions](catalog::Action): the
//!    members, the leases, and the ring that says who holds each slot. The ring changes only
//!    through the log, so all members agree on it at each revision.
//! 6. [`dht`] is the state machine that makes each outcome known to those who need it. That takes
//!    one phase when each writer holds all that the outcome depends on, and Paxos Commit otherwise.
//!    It also serves reads and watchers, times leases, hands slots over, and removes old versions.
//! 7. [`tentative`] is a client of the DHT that goes on taking writes without a majority.
//!
//! [`rebuild`] stands beside the last two. It fills a new store from a backup or from survivors.

pub mod catalog;
pub mod dht;
pub mod disk;
pub mod model;
pub mod rebuild;
pub mod store;
pub mod tentative;
#[cfg(test)]
mod testing;
pub mod txn;
