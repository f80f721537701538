//! The deterministic simulator.
//!
//! A [`World`] is driven by verbs, for scenarios. [`run`] drives one by chance.

mod agreement;
mod chaos;
mod clients;
mod cluster;
mod disk;
mod hosts;
mod interactive;
mod lease_clients;
mod limits;
mod links;
pub mod mutants;
mod nemesis;
pub mod scale;
mod space_chaos;
pub mod space_scale;
mod spaces;
mod store;
mod sweep;
mod tentative_clients;
mod watchers;
mod workload;
mod world;

pub use chaos::run;
pub use cluster::{Answer, profile};
pub use disk::{File, SimDisk};
pub use hosts::Space;
pub use links::Path;
pub use space_chaos::run_spaces;
pub use sweep::{FailedSeeds, Report, sweep, sweep_spaces};
pub use workload::Workload;
pub use world::{Conditions, Crash, World};
