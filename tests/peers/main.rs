//! Tests of real `pulsetree` processes on loopback.

mod api;
mod commands;
mod disks;
mod failures;
mod fixtures;
mod membership;
mod refusals;
mod rescue;
mod support;
mod tokens;
mod transfers;
