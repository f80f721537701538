//! Tests of real `pulsetree` processes on loopback.

mod api;
mod commands;
mod connections;
mod disks;
mod failures;
mod fixtures;
mod interactive;
mod membership;
mod offline;
mod pki;
mod refusals;
mod rescue;
mod support;
mod tls;
mod tokens;
mod transfers;
mod watches;
