//! Tests of the etcd API, on real peers. Most use five that keep three copies of each key.
//!
//! Those that need etcd or its clients are ignored. `.ci/etcd` installs those and runs them.

mod access;
mod clients;
mod differential;
mod gateway;
mod import;
mod kv;
mod large;
mod leases;
mod locks;
mod maintenance;
mod programs;
mod proxy;
mod spaces;
mod support;
mod users;
mod watches;
