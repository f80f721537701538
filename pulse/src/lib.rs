//! The total order: every member delivers the same actions in the same order, each once, and each
//! origin's in the order it proposed them. Actions are opaque bytes.
//!
//! **Pulses.** Origins send numbered batches of actions to the *root*, which seals whatever is
//! waiting into the next [`Pulse`] and sends it down the spanning tree. Each member forwards it at
//! once, stores it, and reports up the tree which members have stored how much. A pulse is
//! *decided* when more than half the weight has it on disk. Parents tell children who already
//! holds it, so a member that completes a majority need not wait to hear from the root. Many
//! pulses are in flight, and a slow child is fed from its parent's log at its own pace.
//!
//! **Epochs.** A root rules one [`Epoch`], for which it holds stored promises from a majority. A
//! voter promises only to a candidate whose log ends at least as high as its own, by (epoch,
//! number), so the winner already holds every decided pulse. Pulses of earlier epochs count as
//! decided only through one of the root's own. A candidate first polls the voters, and those who
//! see a working root say no: a returning member deposes nobody.
//!
//! **Voters.** A pulse may carry a new configuration, which applies as soon as it is in the log.
//! Each change goes through a joint configuration, and waits until new voters have caught up.
//!
//! **Reconciliation.** A component without a root still has a tree. Decided pulses, and no others,
//! flow down it. A member behind its parent's trimmed log gets a [`Snapshot`].
//!
//! **Reads.** [`Synchronizer::sync`] asks the root for its last sealed pulse. The root answers
//! after a *round*, begun later than the question, has shown that a majority still follows it.
//! Rounds double as heartbeats and write nothing.
//!
//! **Shortcuts.** Across long round trips, an origin asks the root and enough voters at the same time.
//! If a majority of the root's configuration has promised no later epoch, that confirms the root as a
//! round would. Voters also tell the members that are waiting for a pulse directly when they have stored it.
//!
//! The tree and the routing of messages come from outside. Messages may be lost, repeated or
//! reordered; clocks and views affect progress only.
//!
//! # Roles
//!
//! Each role is a type with its own state, in a file of its own. No role calls another, except that
//! several read or update the tally. The [`Synchronizer`] owns them all and passes results between them.
//!
//! | Role | What it does |
//! |---|---|
//! | `Origin` | Sends this member's actions and syncs to the root until they are answered |
//! | `Root` | Seals pulses, runs rounds, changes the voters and hands the role over |
//! | `Election` | Stands for root, and answers other candidates |
//! | `Feeds` | Sends the log to each child |
//! | `Follower` | Takes the log from the parent, and acknowledges it |
//! | `Shortcuts` | Answers probes, and tells waiting members what this one has stored |
//! | `Tally` | Counts who has stored what, and so decides pulses |

mod context;
mod election;
mod feed;
mod follower;
mod interleave;
mod log;
mod message;
mod origin;
mod pace;
mod probes;
mod pulse;
mod root;
mod shortcuts;
mod synchronizer;
mod tally;
#[cfg(test)]
mod testing;
mod window;

pub use context::{Output, View};
pub use interleave::Interleaving;
pub use log::{Archive, ArchiveError, Head, LogWrite, Saved, WriteId};
pub use message::{Append, Mark, Message, Poll, Round, Sealed, SyncId, Violation};
pub use pulse::{
    Batch, Epoch, Number, Position, Promise, Pulse, Revision, Snapshot, Summary, Ticket,
};
pub use synchronizer::{Delivery, Synchronizer};
