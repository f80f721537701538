//! One peer: the [`Core`] that joins the protocols, and the threads and files that drive it.

mod backlog;
mod core;
mod data;
mod disks;
mod driver;
mod handle;
mod join;
mod leases;
mod levels;
mod meters;
mod narrate;
mod problems;
mod readers;
mod rebuild;
mod resilience;
mod space;
mod start;
mod status;
mod tentative;
mod tolerance;
mod watchers;

pub use self::core::{Boot, Core, Frame, LogJob, Message, Output, Receipt, Tuning};
pub(crate) use data::read_token;
pub(crate) use handle::Handle;
pub(crate) use join::check_label;
pub(crate) use rebuild::{Founding, Recovery};
pub(crate) use space::Quota;
pub use space::Space;
pub(crate) use start::{Options, StartError, host_name, run};
pub(crate) use watchers::Watchers;
