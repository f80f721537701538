//! The JSON of `GET /v1/activity`.

use schemars::JsonSchema;
use serde::Serialize;

use crate::Severity;

/// The recent past of one peer, the oldest first, and what the peers last said of themselves.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Activity {
    pub readings: Vec<Reading>,
    pub events: Vec<ActivityEvent>,
    pub peers: Vec<PeerVitals>,
}

/// Rates a second: of the whole cluster's `actions`, and of this peer's `writes` and `reads`.
#[derive(Clone, Copy, Serialize, JsonSchema)]
#[schemars(inline)]
pub(crate) struct Reading {
    pub age_ms: u64,
    pub actions: f64,
    pub writes: f64,
    pub reads: f64,
    pub write_median_ms: Option<f64>,
    pub write_p99_ms: Option<f64>,
    pub read_median_ms: Option<f64>,
}

#[derive(Clone, Serialize, JsonSchema)]
#[schemars(inline)]
pub(crate) struct ActivityEvent {
    pub age_ms: u64,
    pub severity: Severity,
    pub message: String,
}

/// `lag` is how many revisions the peer was behind the answering one.
#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(crate) struct PeerVitals {
    pub name: String,
    pub version: String,
    pub disk_taken_bytes: u64,
    pub disk_free_bytes: u64,
    pub lag: u64,
}
