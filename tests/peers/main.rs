//! Tests of real `pulsetree` processes on loopback.

mod api;
mod commands;
mod failures;
mod membership;
mod refusals;
mod support;
mod transfers;
