//! One member's part in the transactional DHT, without sockets, files or clocks.
//!
//! # Roles
//!
//! Each role is a type with its own state, in a file of its own. It reads the member's `Context`, and
//! puts what it wants done in the `Outbox`: messages, replies, proposals, and events for other roles.
//! It may be lent another role to look at, but never to change. [`Dht`] owns them all, and carries
//! each event to the role that it concerns.
//!
//! | Role | What it does |
//! |---|---|
//! | `Origin` | Sees the requests of this member's clients through, and holds writes back when the replicas lag |
//! | `Gathers` | Evaluates a transaction by asking one replica of each slot |
//! | `Server` | Answers such questions from this member's slots |
//! | `Replica` | Applies delivered transactions to this member's slots |
//! | `Commits` | Votes in Paxos Commit, leads it, and takes it over |
//! | `Acceptors` | Stores the votes of Paxos Commit |
//! | `Scheduler` | Decides which reads run on other threads |
//! | `Watches` | Fetches events for this member's watchers |
//! | `LeaseTimers` | Times every lease |
//! | `Handoff` | Copies the slots that this member is granted |
//! | `Sweeper` | Finds the deletions that such a copy has missed, by comparing digests |
//! | `Scrubber` | Compares this member's slots with other replicas, by the same digests |
//! | `Source` | Sends other members their copies and their digests |
//! | `Checkpointing` | Writes the store, and trims the log |
//! | `Collector` | Removes old versions and released slots |
//! | `RootTasks` | Keeps the cluster in order while this member is the root |
//! | `Health` | Notices that this member is not getting on |

mod acceptors;
mod ages;
mod budget;
mod candidates;
mod checkpointing;
mod collector;
mod combine;
mod commits;
mod context;
mod copy_rate;
mod counters;
mod fault;
mod gathers;
mod handoff;
mod health;
mod ids;
mod leases;
mod levels;
mod machine;
mod message;
mod origin;
mod outbox;
mod plan;
mod policy;
mod proposer;
mod redundancy;
mod replica;
mod request;
mod root_tasks;
mod scheduler;
mod scrubber;
mod server;
mod source;
mod sweeper;
mod task;
#[cfg(test)]
mod testing;
mod watches;
mod window;

pub use acceptors::{AcceptorRecords, AcceptorWrite};
pub use combine::interleave;
pub use context::View;
pub use counters::Counters;
pub use fault::Fault;
pub use ids::{RequestId, WatchId};
pub use leases::LeaseStatus;
pub use machine::{Boot, Dht};
pub use message::{Message, Step};
pub use outbox::Output;
pub use policy::Policy;
pub use request::{DEADLINE_MAX, Error, Lost, Reply, Request};
pub use scheduler::READ_JOBS_MAX;
pub use task::{ReadDone, ReadJob};
pub use watches::{Batch, Notice, Watch};
