//! The limits and header names of the HTTP API, which the client and the peer share.

use std::net::IpAddr;
use std::time::Duration;

pub(crate) const KEY_BYTES_MAX: usize = 4 << 10;
/// How many guards and operations a transaction may have.
pub(crate) const OPERATIONS_MAX: usize = 1024;
/// No request waits longer than this at a peer.
pub(crate) const DEADLINE_MAX: Duration = Duration::from_secs(60);

// A client is built without the storage, which enforces those three.
#[cfg(feature = "peer")]
const _: () = {
    use pulsetree_storage::{dht, txn};
    assert!(KEY_BYTES_MAX == txn::KEY_BYTES_MAX && OPERATIONS_MAX == txn::OPERATIONS_MAX);
    assert!(DEADLINE_MAX.as_millis() == dht::DEADLINE_MAX.as_millis());
};

pub(crate) const BODY_BYTES_MAX: usize = 3 << 19;
pub(crate) const TOO_LARGE: &str = "the request is too large; the limit is 1.5 MiB";
/// Ten years.
pub(crate) const LEASE_SECONDS_MAX: u64 = 315_360_000;
pub(crate) const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub(crate) const IDEMPOTENCY_SEQUENCE: &str = "Idempotency-Sequence";
/// This header carries the cluster token, in base64.
pub(crate) const CLUSTER_TOKEN: &str = "Pulsetree-Token";

/// Whether it can only mean this machine.
pub(crate) fn is_local(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>().map(|it| it.to_canonical());
    host.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified())
}

/// Puts `host` before an address that is only a port, with or without its colon.
pub(crate) fn with_host(address: &str, host: &str) -> String {
    let port = address.strip_prefix(':').unwrap_or(address);
    let is_port = !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit());
    if is_port { format!("{host}:{port}") } else { address.to_owned() }
}

/// How the paths of the routes start that are about the whole cluster, and so are not served below `/v1/spaces/NAME`.
pub(crate) const CLUSTER_ROUTES: [&str; 10] = [
    "/v1/users",
    "/v1/roles",
    "/v1/auth",
    "/v1/login",
    "/v1/spaces",
    "/v1/admin/level",
    "/v1/admin/token",
    "/v1/admin/ca",
    "/version",
    "/openapi.json",
];
