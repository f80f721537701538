//! The deterministic simulator.
//!
//! A [`World`] is driven by verbs, for scenarios. [`run`] drives one by chance.

mod agreement;
mod chaos;
mod clients;
mod cluster;
mod disk;
mod interactive;
mod links;
mod nemesis;
mod outposts;
pub mod scale;
mod sweep;
mod tenants;
mod watchers;
mod workload;
mod world;

pub use chaos::run;
pub use cluster::{Answer, profile};
pub use disk::SimDisk;
pub use links::Path;
pub use sweep::{FailedSeeds, Report, sweep};
pub use workload::Workload;
pub use world::{Conditions, Crash, World};
