//! How many requests a peer's clients make, how they end, and how long they take.

use std::time::Duration;

use prometheus::core::Metric;
use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramVec, IntCounter, IntCounterVec, Registry, histogram_opts, opts,
};
use pulsetree_storage::dht::{Error, Reply};

use crate::node::activity::Durations;

/// The buckets are in seconds, and reach from a cached read to the deadline.
const BUCKETS: [f64; 22] = [
    0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.003, 0.005, 0.007, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1,
    0.15, 0.2, 0.3, 0.5, 0.7, 1.0, 2.0, 5.0,
];

pub(crate) struct Meters {
    registry: Registry,
    reads: Meter,
    writes: Meter,
}

struct Meter {
    durations: Histogram,
    done: IntCounter,
    refused: IntCounter,
    failed: IntCounter,
    unknown: IntCounter,
}

impl Default for Meters {
    fn default() -> Self {
        Self::new().expect("the names are valid and distinct")
    }
}

impl Meters {
    fn new() -> prometheus::Result<Self> {
        let help = "How long this peer took over its clients' requests, without their network.";
        let options = histogram_opts!("pulsetree_request_duration_seconds", help, BUCKETS.into());
        let durations = HistogramVec::new(options, &["kind"])?;
        let help =
            "Clients' requests: done, refused for what they asked, failed, or of unknown outcome.";
        let ends =
            IntCounterVec::new(opts!("pulsetree_requests_total", help), &["kind", "outcome"])?;
        let [reads, writes] = ["read", "write"].map(|kind| {
            let [done, refused, failed, unknown] = ["done", "refused", "failed", "unknown"]
                .map(|outcome| ends.with_label_values(&[kind, outcome]));
            Meter {
                durations: durations.with_label_values(&[kind]),
                done,
                refused,
                failed,
                unknown,
            }
        });
        let registry = Registry::new();
        registry.register(Box::new(durations))?;
        registry.register(Box::new(ends))?;
        Ok(Self { registry, reads, writes })
    }

    /// How long the reads and the writes have taken so far.
    pub(in crate::node) fn durations(&self) -> [Durations; 2] {
        [&self.reads, &self.writes].map(|meter| {
            let metric = meter.durations.metric();
            let histogram = metric.get_histogram();
            let buckets =
                histogram.get_bucket().iter().map(|it| (it.upper_bound(), it.cumulative_count()));
            buckets.chain([(f64::INFINITY, histogram.get_sample_count())]).collect()
        })
    }

    pub(super) fn note(&self, may_write: bool, outcome: &Result<Reply, Error>, took: Duration) {
        let meter = if may_write { &self.writes } else { &self.reads };
        meter.durations.observe(took.as_secs_f64());
        match outcome {
            Ok(_) => &meter.done,
            Err(error) if error.is_unknown() => &meter.unknown,
            Err(
                Error::NoPrimary
                | Error::Unavailable
                | Error::Overloaded
                | Error::Throttled
                | Error::Stalled
                | Error::Unanswered
                | Error::NoSpace
                | Error::Stopping
                | Error::LogFull
                | Error::Aborted,
            ) => &meter.failed,
            Err(_) => &meter.refused,
        }
        .inc();
    }

    pub fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}
