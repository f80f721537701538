//! Where data lives and how transactions are decided.
//!
//! Every member delivers the same [`Action`]s in the same order. From them it keeps the
//! [`catalog`]: the members, and the ring that says which of them hold each [`Slot`] of keys. As
//! the ring changes only through the log, all members agree who holds what at each revision.
//!
//! A transaction ([`txn`]) is evaluated as of its own revision against the versioned [`store`].
//! Its outcome is therefore a function of the log, and what remains to be settled is only who
//! knows it. The [`dht`] state machine does that: in one phase when each writer holds all that the
//! outcome depends on, and by Paxos Commit otherwise. It also serves reads and watchers, times leases,
//! hands slots over, and collects what is no longer needed.
//!
//! [`tentative`] is a client of that, which goes on taking writes without a majority.
//!
//! [`disk`] puts all this in three redb files. [`rebuild`] fills a new store from a
//! backup or from survivors. Nothing else here touches a file.

mod action;
pub mod catalog;
pub mod dht;
pub mod disk;
mod level;
pub mod rebuild;
mod slot;
pub mod store;
pub mod tentative;
pub mod txn;

pub use action::{Action, Change, LeaseOp, Proposal, RequestKey, Secret};
pub use level::Level;
pub use slot::{SLOTS, Slot, SlotSet};
