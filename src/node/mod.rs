//! One node of the cluster: the [`Core`] that joins the protocols, and the threads and files that drive it.
//!
//! Each module uses only those above it in this table.
//!
//! | Module | Holds |
//! |---|---|
//! | `client_url` | Where clients reach a peer |
//! | `core` | The state machine, which the simulator drives too |
//! | `status` | What the core says of itself and of its cluster |
//! | `rules`, `activity` | What each caller may do; the recent past, for the dashboard |
//! | `duties` | What a peer must do about its spaces, which the simulator asks too |
//! | `switch` | The tunnels to the other peers, which the spaces share |
//! | `data` | The data directory and its files |
//! | `join`, `rebuild` | Getting into a cluster: through a running peer, or from a backup or survivors |
//! | `workers`, `disks`, `backlog`, `readers` | The threads that write the files and that run long reads |
//! | `network_thread` | The thread that runs tokio's tasks |
//! | `driver` | What gives a core its turns |
//! | `disk_monitor` | Measurements of the disk |
//! | `handle` | How other threads reach the core |
//! | `narrate` | The task that logs problems |
//! | `spaces` | The spaces other than `default`, each with a core of its own |
//! | `options`, `founders`, `rival`, `enrol`, `start` | Starting and stopping all of these |

mod activity;
mod backlog;
mod client_url;
mod core;
mod data;
mod disk_monitor;
mod disks;
mod driver;
pub mod duties;
mod enrol;
mod founders;
mod handle;
mod join;
mod narrate;
mod network_thread;
mod options;
mod readers;
mod rebuild;
mod rival;
mod rules;
mod spaces;
mod start;
mod status;
mod switch;
mod workers;

pub use self::core::{
    Boot, Core, Delivery, DiskSpace, Envelope, Frame, LinkSignal, LogJob, Message, Output, Parcel,
    Receipt, Tuning, keyspace,
};
pub(crate) use client_url::{CLIENT_URLS_MAX, ClientUrl};
pub(crate) use data::{Quota, is_in_use, read_token};
pub(crate) use disk_monitor::DiskUsage;
pub(crate) use enrol::host_name;
pub(crate) use handle::{Handle, Watchers};
pub(crate) use join::check_label;
pub(crate) use network_thread::{NetworkThread, block_on};
pub(crate) use options::{Options, StartError};
pub(crate) use rebuild::{First, Founded, Founding, Recovery, Remains, SpaceRecovery};
pub(crate) use rules::{Principal, Subject, check_account_name};
pub(crate) use spaces::{Founders, Place, Spaces};
pub(crate) use start::Claimed;
