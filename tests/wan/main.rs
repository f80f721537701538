//! Tests of real `pulsetree` processes in network namespaces. They need root, iproute2 and nftables:
//!
//! ```sh
//! cargo build --workspace && cargo test --workspace --test wan -- --ignored
//! ```
#![cfg(target_os = "linux")]

mod addresses;
mod commands;
mod offline;
mod reach;
mod support;
mod tree;
