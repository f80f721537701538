//! Working while cut off: tentative transactions, and mirrors.
//!
//! A [`Tentative`] transaction is run and stored by one member. It sees committed data with the
//! *pending writes* applied, which are those of the tentative transactions that the member knows.
//! Neighbours pull from each other's *backlogs* what they lack. The root *settles* its backlog in
//! batches: it judges each transaction at a snapshot, and commits the survivors' writes as one
//! ordinary transaction, which holds only if nothing that they consulted has changed since.
//!
//! That transaction also writes the *outcomes*, to keys that no client sees. So the outcomes are
//! exactly as durable and as final as the writes, and no two roots can both settle anything. Every
//! member keeps a *copy* of the outcomes, and another of the prefixes that it mirrors. In the primary
//! component, watchers feed those copies. Outside it, neighbours pass on the changes that they have.
//!
//! All this is a client of the [`Dht`](crate::dht::Dht). It adds no kind of action to the log, and
//! never touches the store.
//!
//! # Roles
//!
//! [`Offline`] owns the roles and passes results between them. They share the member's data, which is
//! a `Local`, and no role calls another.
//!
//! | Role | What it does |
//! |---|---|
//! | `Evaluator` | Runs a client's transaction, and adds it to the backlog |
//! | `Gossip` | Exchanges transactions, and changes to the copies, with the neighbours |
//! | `Follower` | Keeps one copy up to date from the DHT |
//! | `Settler` | Judges and commits the backlog, at the root |

mod answer;
mod backlog;
mod context;
mod copy;
mod evaluator;
mod follower;
mod gossip;

mod local;
mod message;
mod offline;
mod outcomes;
mod record;
mod report;
mod settler;
mod state;
mod table;
#[cfg(test)]
mod testing;
mod view;

pub use answer::{Accepted, Error};
pub use context::Output;
pub use message::Message;
pub use offline::{Boot, Offline, unsettled_in};
pub use outcomes::Reason;
pub use pulsetree_base::tentative::{Author, Id};
pub use record::{Tentative, is_tentative};
pub use report::{Fate, Report};
