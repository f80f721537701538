//! The answer to `GET /v1/status`.

use serde::{Deserialize, Serialize};

/// One peer's view of itself and its cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Status {
    /// The peer's name, which is unique in its cluster.
    pub name: String,
    /// Its libp2p peer id, which is derived from its key.
    pub peer_id: String,
    /// The id that the cluster was given when it was founded.
    pub cluster_id: String,
    /// The space that this is the status of, unless that is `default`. The peers, the tree and the figures are then the space's.
    pub space: Option<String>,
    /// Its part in each of the other spaces, in the status of `default`.
    pub spaces: Vec<super::LocalSpace>,
    /// The peers of spaces that may not have stored yet the last change that took something from a user.
    pub unaware_of_revocation: Vec<String>,
    /// The version of pulsetree that it runs.
    pub version: String,
    /// The cluster's level, which says what all its peers understand.
    pub level: u32,
    /// The highest level that this peer would work at.
    pub level_max: u32,
    /// The peers that keep the cluster below that, because they are older or cannot be reached.
    pub level_held_back_by: Vec<String>,
    /// Whether it has been admitted to the cluster, and is in the primary component.
    pub primary: bool,
    /// The name of the peer that orders the writes, if this peer knows of one.
    pub root: Option<String>,
    /// The name of the peer above it in the tree.
    pub parent: Option<String>,
    /// The names of the peers below it in the tree.
    pub children: Vec<String>,
    /// A number that rises with each election, like a term in Raft.
    pub epoch: u64,
    /// The revision of the last write that it has delivered.
    pub revision: u64,
    /// The oldest revision that can be read.
    pub compacted_revision: u64,
    /// The weight of the voters that it can reach, itself included.
    pub weight_connected: u64,
    /// The weight of all voters. Writes need more than half of this.
    pub weight_total: u64,
    /// How many more peers can fail, whichever they are, with all keys still served.
    pub failures_tolerated: u64,
    /// What is wrong or worth knowing, the worst first.
    pub problems: Vec<Problem>,
    /// The copies of each key; `None` means one on every peer.
    pub replicas: Option<u16>,
    /// The live keys stored on it.
    pub keys: u64,
    /// Whether any join, promotion, handoff or departure is unfinished.
    pub rebalancing: bool,
    /// How many of the 512 slots have no replica that it can reach and whose disk works.
    pub slots_unavailable: u64,
    /// How many have fewer reachable copies than they should, those included.
    pub slots_short: u64,
    /// How many are being copied to some peer.
    pub slots_moving: u64,
    /// How many of its slots it has found to differ from another copy, where the other copies do not tell which is right.
    pub slots_differing: u64,
    /// Whether its disk is not finishing its writes.
    pub disk_stalled: bool,
    /// How much more its data directory can take, once that has been measured.
    pub disk_free_bytes: Option<u64>,
    /// What its data directory takes.
    pub disk_taken_bytes: u64,
    /// For how much longer its TLS certificate is valid, if it has one. This is negative once it has expired.
    pub certificate_seconds_left: Option<i64>,
    /// Whether it makes its own TLS certificate, with the cluster's CA.
    pub certificate_automatic: bool,
    /// Whether every client must show which user it is, unless it has the API token or a client CA's certificate.
    pub users_enabled: bool,
    /// With less than this free, its disk counts as full.
    pub disk_reserve_bytes: u64,
    /// Whether writes that take more space are refused, because disks are full.
    pub no_space: bool,
    /// Whether it slows its clients' writes to the pace of a copy that has fallen behind.
    pub throttled: bool,
    /// Whether it has long had no answer from the log, although it follows a root.
    pub stuck: bool,
    /// The part of the log that some peer still needs.
    pub log_bytes: u64,
    /// Beyond this, writes are refused.
    pub log_bytes_max: u64,
    /// Transactions that wait on it for a decision or for each other.
    pub transactions_waiting: u64,
    /// Interactive transactions that have begun at it, and not ended.
    pub transactions_open: u64,
    /// The tentative transactions that it holds, of which it knows no outcome.
    pub tentative: u64,
    /// The revision of its mirror, once that is whole.
    pub mirror_revision: Option<u64>,
    /// The prefixes with an isolation of their own.
    pub isolation: Vec<PrefixIsolation>,
    /// What it has done since it started.
    pub counters: Counters,
    /// Every peer of the cluster, itself included.
    pub peers: Vec<PeerStatus>,
}

/// Something that is wrong with the cluster, or worth knowing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Problem {
    /// A name that stays the same, such as `no_primary`. The words may change.
    pub code: String,
    /// How much it matters.
    pub severity: Severity,
    /// What is wrong, in a sentence.
    pub message: String,
    /// What to do about it.
    pub advice: String,
}

/// How much a [`Problem`] matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum Severity {
    /// Requests fail.
    Error,
    /// Requests work, but something has failed.
    Warning,
    /// Nothing has failed; or a level that this version of the client does not know.
    #[default]
    #[serde(other)]
    Notice,
}

/// The isolation that has been set for the keys under a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "super::json::Rule", into = "super::json::Rule")]
#[non_exhaustive]
pub struct PrefixIsolation {
    /// The bytes that those keys start with. The longest prefix that a key has counts.
    pub prefix: Vec<u8>,
    /// The isolation of those keys.
    pub isolation: Isolation,
}

/// How interactive transactions are kept apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum Isolation {
    /// Serializable, in an order that agrees with real time.
    #[default]
    Strict,
    /// Serializable, but a transaction may commit in the past.
    Interval,
    /// One that this version of the client does not know.
    #[serde(other)]
    #[cfg_attr(feature = "peer", schemars(skip))]
    Unknown,
}

/// What a peer has done since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub struct Counters {
    /// Its clients' transactions that the order alone decided.
    pub one_phase_commits: u64,
    /// How many of those would have needed votes, had their keys not been read beforehand.
    pub optimistic_commits: u64,
    /// Its clients' transactions whose keys were written after that reading, so that they needed votes.
    pub optimistic_misses: u64,
    /// Transactions that it decided as the leader of a Paxos Commit.
    pub paxos_commits: u64,
    /// How many of those Paxos Commits it took over from another leader.
    pub takeovers: u64,
    /// Transactions whose outcome it logged, because votes or acceptors were lost.
    pub resolved_by_log: u64,
    /// Transactions that it aborted, because every replica of a slot was absent.
    pub aborted_for_absence: u64,
    /// Versions that it received by handoff.
    pub versions_copied: u64,
    /// The times that it has compared all its keys with other copies.
    pub scrubs: u64,
    /// Its slots that differed from most other copies, and that it therefore copied anew.
    pub slots_mended: u64,
    /// The batches of the log that it has delivered.
    pub pulses_delivered: u64,
    /// Transactions, and the cluster's own entries in the log.
    pub actions_delivered: u64,
    /// The bytes that it sent to other peers, without the transport's overhead.
    pub bytes_sent: u64,
    /// To other peers, including those that it relayed but not heartbeats.
    pub messages_sent: u64,
    /// Its clients' interactive transactions that went through the log and committed.
    pub interactive_commits: u64,
    /// How many of those commits followed other writes that were ordered since their snapshots.
    pub promoted: u64,
    /// Those of them that committed in the past, before a write to something that they had read.
    pub backdated: u64,
    /// Its clients' interactive transactions that conflicted.
    pub conflicts: u64,
    /// Transactions that it put ahead of a write that would have made them conflict.
    pub combined: u64,
}

/// One peer of the cluster, as the reporting peer sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(rename = "Peer"))]
pub struct PeerStatus {
    /// The peer's name.
    pub name: String,
    /// Its libp2p peer id.
    pub peer_id: String,
    /// How far it is with joining or leaving.
    pub state: PeerState,
    /// Whether the reporting peer can reach it, directly or through others.
    pub connected: bool,
    /// Whether it says that its disk is not finishing its writes.
    pub disk_stalled: bool,
    /// Whether it says that its disk is full.
    pub disk_full: bool,
    /// The highest level that it says it can work at, if the reporting peer can reach it.
    pub level_max: Option<u32>,
    /// Whether its failure would stop the cluster, only because others reach each other through it.
    pub critical_relay: bool,
    /// `tcp` or `quic`, if the reporting peer has a link of its own to it.
    pub link: Option<String>,
    /// From the reporting peer, if that can reach it.
    pub round_trip_ms: Option<f64>,
    /// The name of the peer above it in the tree.
    pub parent: Option<String>,
    /// The round trip to its parent, as it last advertised that. It does so only after a large
    /// change.
    pub parent_round_trip_ms: Option<f64>,
    /// The size of its vote. With 0, it does not vote.
    pub weight: u32,
    /// The site that it is in. Copies of a key go to different zones where they can.
    pub zone: Option<String>,
    /// Whether it only votes, and stores no keys.
    pub witness: bool,
    /// The reachable voter with the highest priority becomes the root.
    pub root_priority: i32,
    /// How many of the 512 slots it holds whole.
    pub slots: u64,
    /// How many more it is copying.
    pub slots_incoming: u64,
    /// Where it can be dialed.
    pub addresses: Vec<String>,
    /// Where clients reach it, as far as the answering peer can tell.
    pub client_urls: Vec<String>,
}

/// How far a peer is with joining or leaving.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum PeerState {
    /// It has all its keys, and its vote counts.
    Ready,
    /// It is copying slots, or its vote does not count yet.
    CatchingUp,
    /// It was away so long that its copies were given up.
    Stale,
    /// It is being removed, and its keys are being copied to other peers.
    Leaving,
    /// A state that this version of the client does not know.
    #[default]
    #[serde(other)]
    #[cfg_attr(feature = "peer", schemars(skip))]
    Unknown,
}
