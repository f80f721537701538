//! Tests of real `pulsetree` processes in network namespaces. They need root, iproute2 and
//! nftables, and some also Chromium with its driver, curl, openssl and etcdctl:
//!
//! ```sh
//! cargo build --workspace && cargo test --workspace --test wan -- --ignored
//! ```
#![cfg(target_os = "linux")]

mod addresses;
mod black_holes;
mod browser;
mod commands;
mod dashboard;
mod manual;
mod offline;
mod reach;
mod support;
mod tree;
