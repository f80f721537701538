//! Real processes on loopback, and clients for them. The benchmarks, the WAN emulation and the
//! integration tests all use these.

pub mod etcd;
pub mod grpc;
pub mod processes;
pub mod usage;
