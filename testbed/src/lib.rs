//! Evidence that pulsetree does what it promises.
//!
//! - [`sim`] runs the production core of several peers in one thread, under a seed, with simulated
//!   links, disks and clocks. A seed replays exactly.
//! - [`history`] checks what clients saw for strict serializability, against a model that shares
//!   no logic with the product.
//! - [`processes`] starts real peers on loopback, [`etcd`] starts etcd, and [`mod@bench`] measures both.
//! - [`wan`] starts them in network namespaces, behind delay, loss and NAT.
//! - [`grpc`] is a client for the etcd API.
//! - [`mutants`] plants bugs, to show that the checks can fail.

pub mod bench;
pub mod etcd;
pub mod grpc;
pub mod history;
pub mod mutants;
pub mod processes;
pub mod sim;
mod usage;
#[cfg(target_os = "linux")]
pub mod wan;
