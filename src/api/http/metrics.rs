//! `GET /metrics`, in Prometheus's text format.

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, IntCounter, Opts, Registry, TEXT_FORMAT, TextEncoder};

use super::Peer;
use super::error::ApiError;
use crate::node::DiskUsage;
use crate::{Counters, LocalSpace, PeerStatus, Status};

pub(super) async fn metrics(State(peer): State<Peer>) -> Result<Response, ApiError> {
    let (status, requests) = (peer.status().await?, peer.handle()?.meters.gather());
    // This lists the open files, of which there may be thousands.
    let process = tokio::task::spawn_blocking(process).await.unwrap_or_default();
    let text = Sheet::of(&status, peer.handle()?.disk_usage()).and_then(|Sheet(registry)| {
        TextEncoder::new().encode_to_string(&[registry.gather(), requests, process].concat())
    });
    let text = text.expect("the names are valid and distinct");
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response())
}

/// The usual `process_*` metrics, which only Linux gives.
fn process() -> Vec<MetricFamily> {
    #[cfg(target_os = "linux")]
    return prometheus::core::Collector::collect(
        &prometheus::process_collector::ProcessCollector::for_self(),
    );
    #[cfg(not(target_os = "linux"))]
    Vec::new()
}

/// One status as metrics.
struct Sheet(Registry);

impl Sheet {
    fn of(status: &Status, disk: DiskUsage) -> prometheus::Result<Self> {
        let sheet = Self(Registry::new_custom(Some("pulsetree".to_owned()), None)?);
        for (name, value, help) in gauges(status, disk) {
            sheet.gauge(name, help, [], [([], value as f64)])?;
        }
        for (name, value, help) in counters(&status.counters) {
            let counter = IntCounter::new(format!("{name}_total"), help)?;
            counter.inc_by(value);
            sheet.0.register(Box::new(counter))?;
        }
        let left = status.certificate_seconds_left.map(|seconds| ([], seconds as f64));
        sheet.gauge(
            "certificate_seconds_left",
            "Until this peer's TLS certificate expires, if it has one.",
            [],
            left,
        )?;
        let Status { name, cluster_id, version, problems, peers, .. } = status;
        let (labels, values) = (["name", "cluster", "version"], [name, cluster_id, version]);
        sheet.gauge("info", "Always 1.", labels, [(values.map(String::as_str), 1.0)])?;
        let of_spaces = |name, help, value: fn(&LocalSpace) -> f64| {
            sheet.gauge(
                name,
                help,
                ["space"],
                status.spaces.iter().map(|it| ([&*it.name], value(it))),
            )
        };
        of_spaces(
            "space_primary",
            "1 if this peer is in the primary component of that space.",
            |it| it.primary.into(),
        )?;
        of_spaces("space_root", "1 if this peer is the root of that space.", |it| it.root.into())?;
        of_spaces(
            "space_revision",
            "That of the last write delivered here in that space.",
            |it| it.revision as f64,
        )?;
        of_spaces(
            "space_disk_taken_bytes",
            "The size of this peer's files of that space.",
            |it| it.disk_taken_bytes as f64,
        )?;
        let codes = problems.iter().map(|problem| ([&*problem.code], 1.0));
        sheet.gauge("problem", "1 for each problem in the status.", ["code"], codes)?;
        let each = |name, help, value: fn(&PeerStatus) -> Option<f64>| {
            let values = peers.iter().filter_map(|peer| Some(([&*peer.name], value(peer)?)));
            sheet.gauge(name, help, ["peer"], values)
        };
        each("peer_connected", "1 if this peer can reach that one.", |it| {
            Some(it.connected.into())
        })?;
        each("peer_slots", "The slots that it holds whole.", |it| Some(it.slots as f64))?;
        each("peer_round_trip_seconds", "From this peer.", |it| Some(it.round_trip_ms? / 1e3))?;
        Ok(sheet)
    }

    fn gauge<'a, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> prometheus::Result<()> {
        let gauge = GaugeVec::new(Opts::new(name, help), &labels)?;
        for (labels, value) in samples {
            gauge.with_label_values(&labels).set(value);
        }
        self.0.register(Box::new(gauge))
    }
}

/// A name, a value, and what it means.
type Figure = (&'static str, u64, &'static str);

#[rustfmt::skip]
fn gauges(it: &Status, disk: DiskUsage) -> Vec<Figure> {
    let is_root = it.root.as_ref() == Some(&it.name);
    vec![
        ("primary", it.primary.into(), "1 if this peer is in the primary component."),
        ("root", is_root.into(), "1 if this peer is the root."),
        ("epoch", it.epoch, "Rises with each election."),
        ("revision", it.revision, "That of the last write delivered here."),
        ("compacted_revision", it.compacted_revision, "The oldest that can be read."),
        ("weight_connected", it.weight_connected, "The weight of the voters that this peer reaches."),
        ("weight_voters", it.weight_total, "The weight of all voters."),
        ("failures_tolerated", it.failures_tolerated, "How many more peers can fail, whichever they are."),
        ("keys", it.keys, "The live keys stored on this peer."),
        ("rebalancing", it.rebalancing.into(), "1 while peers join or leave, or keys move."),
        ("slots_unavailable", it.slots_unavailable, "Slots with no reachable copy."),
        ("slots_short", it.slots_short, "Slots with fewer reachable copies than they should have."),
        ("slots_moving", it.slots_moving, "Slots that are being copied to some peer."),
        ("disk_stalled", it.disk_stalled.into(), "1 if this peer's disk is not finishing its writes."),
        ("disk_free_bytes", it.disk_free_bytes.unwrap_or_default(), "How much more this peer's data directory can take."),
        ("disk_taken_bytes", disk.taken_bytes, "The size of this peer's data directory."),
        ("disk_needed_bytes", disk.needed_bytes, "That size, without the free pages inside its files."),
        ("disk_reserve_bytes", it.disk_reserve_bytes, "With less than this free, its disk counts as full."),
        ("users_enabled", it.users_enabled.into(), "1 if clients must show who they are."),
        ("level", it.level.into(), "What all peers of the cluster understand."),
        ("log_bytes", it.log_bytes, "The part of the log that some peer still needs."),
        ("log_limit_bytes", it.log_bytes_max, "Beyond this, writes are refused."),
        ("transactions_waiting", it.transactions_waiting, "Those that wait here for a decision or for each other."),
        ("transactions_open", it.transactions_open, "Interactive ones that have begun here, and not ended."),
        ("tentative", it.tentative, "Tentative transactions whose outcome this peer does not know."),
    ]
}

#[rustfmt::skip]
fn counters(it: &Counters) -> Vec<Figure> {
    vec![
        ("one_phase_commits", it.one_phase_commits, "This peer's transactions that the order alone decided."),
        ("optimistic_commits", it.optimistic_commits, "Those of them that needed no votes because their keys were read beforehand."),
        ("optimistic_misses", it.optimistic_misses, "This peer's transactions whose keys were written after that reading."),
        ("paxos_commits", it.paxos_commits, "Transactions that it decided as the leader of a Paxos Commit."),
        ("takeovers", it.takeovers, "Those of them that it took over."),
        ("resolved_by_log", it.resolved_by_log, "Outcomes that it logged, because votes or acceptors were lost."),
        ("aborted_for_absence", it.aborted_for_absence, "Transactions that it aborted, because a slot's replicas were all absent."),
        ("versions_copied", it.versions_copied, "Versions that it received by handoff."),
        ("scrubs", it.scrubs, "Times that it has compared all its keys with other copies."),
        ("slots_mended", it.slots_mended, "Its slots that differed from most other copies, and were copied anew."),
        ("pulses_delivered", it.pulses_delivered, "Pulses that it has delivered."),
        ("actions_delivered", it.actions_delivered, "The whole cluster's writes, and its own entries in the log."),
        ("sent_bytes", it.bytes_sent, "To other peers, without the transport's overhead."),
        ("sent_messages", it.messages_sent, "To other peers, without heartbeats."),
        ("interactive_commits", it.interactive_commits, "This peer's interactive transactions that committed through the log."),
        ("promoted", it.promoted, "Those of them that followed writes ordered since their snapshots."),
        ("backdated", it.backdated, "Those of them that committed in the past."),
        ("conflicts", it.conflicts, "This peer's interactive transactions that conflicted."),
        ("combined", it.combined, "Transactions put ahead of a write that would have made them conflict."),
    ]
}
