//! The limits and header names of the HTTP API, which the client and the peer share.

use std::net::IpAddr;

pub(crate) const BODY_BYTES_MAX: usize = 3 << 19;
pub(crate) const TOO_LARGE: &str = "the request is too large; the limit is 1.5 MiB";
/// Ten years.
pub(crate) const LEASE_SECONDS_MAX: u64 = 315_360_000;
pub(crate) const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub(crate) const IDEMPOTENCY_SEQUENCE: &str = "Idempotency-Sequence";
/// Carries the cluster token, in base64.
pub(crate) const CLUSTER_TOKEN: &str = "Pulsetree-Token";

/// Whether it can only mean this machine.
pub(crate) fn is_local(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>().map(|it| it.to_canonical());
    host.eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified())
}
