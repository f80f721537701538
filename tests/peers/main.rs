//! Tests of real `pulsetree` processes on loopback.

mod api;
mod bank;
mod commands;
mod connections;
mod disks;
mod export;
mod failures;
mod fixtures;
mod founders;
mod heavy;
mod interactive;
mod membership;
mod observing;
mod offline;
mod openapi;
mod pki;
mod refusals;
mod rescue;
mod sickness;
mod sites;
mod support;
mod tls;
mod tokens;
mod transfers;
mod upgrade;
mod watches;
