//! The deterministic simulator.
//!
//! A [`World`] is driven by verbs, for scenarios. [`run`] drives one by chance.

mod agreement;
mod chaos;
mod clients;
mod cluster;
mod disk;
mod interactive;
mod lease_clients;
mod limits;
mod links;
pub mod mutants;
mod nemesis;
pub mod scale;
mod store;
mod sweep;
mod tentative_clients;
mod watchers;
mod workload;
mod world;

pub use chaos::run;
pub use cluster::{Answer, profile};
pub use disk::{File, SimDisk};
pub use links::Path;
pub use sweep::{FailedSeeds, Report, sweep};
pub use workload::Workload;
pub use world::{Conditions, Crash, World};
