//! Evidence that pulsetree does what it promises. The testbed is three tools:
//!
//! - [`sim`] is the simulator. It runs the production core of several peers in one thread, under a
//!   seed, with simulated links, disks and clocks. It also plants bugs, to show that its checks can fail.
//! - [`wan`] starts real peers in network namespaces, behind delay, loss and NAT.
//! - [`mod@bench`] measures real peers beside etcd.
//!
//! The tools share two modules:
//!
//! - [`history`] checks what clients saw for strict serializability, against a model that shares
//!   no logic with the product.
//! - [`real`] starts pulsetree and etcd as processes on loopback.

pub mod bench;
pub mod history;
pub mod real;
pub mod sim;
#[cfg(target_os = "linux")]
pub mod wan;
