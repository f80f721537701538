//! Limits and periods.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::model::Level;
use crate::store::Cost;
use crate::txn::Stride;

/// A chunk is from this many times smaller than the policy's to this many times larger.
pub(super) const CHUNK_SCALE_MAX: usize = 16;

/// Limits and periods. Members may differ in them; those for the whole cluster are the root's.
#[derive(Clone, Debug)]
pub struct Policy {
    /// How long replaced versions stay readable.
    pub retention: Duration,
    /// How long request keys are remembered.
    pub request_window: Duration,
    /// How long a member may be unreachable before its copies are given up.
    pub stale_after: Duration,
    pub log_bytes_max: usize,
    pub checkpoint_interval: Duration,
    /// Versions go to disk in writes of about this size. Delivery pauses at three times as much.
    pub memtable_bytes: usize,
    /// How much a watcher, or a copy of slots on a LAN, asks for at once.
    pub chunk_bytes: usize,
    /// About how many bytes of results may be on their way to this member's requests.
    pub window_bytes: usize,
    /// How many bytes a second it may send for copies of slots, and how many it may fetch.
    pub copy_rate: Option<NonZeroU64>,
    /// How often it compares its slots with other replicas, if ever.
    pub scrub_interval: Option<Duration>,
    /// How many versions one step of copying, deleting, purging or compaction looks at.
    pub scan_step: usize,
    /// How much work each part of a turn may do before it leaves the rest to the next.
    pub turn_cost: Cost,
    /// A read that takes more than this leaves the core's thread.
    pub inline_cost: Cost,
    /// The highest level that this member lets the cluster rise to.
    pub level_max: Level,
    /// With this many Paxos Commits open on a LAN, a member sends only the votes that are needed.
    pub thrifty_commits: usize,
    /// Whether this member tries to decide its transactions without votes, by logging their facts.
    pub is_optimistic: bool,
    /// About the most memory that tentative transactions may take.
    pub backlog_bytes: usize,
    /// How long an aborted tentative transaction is kept.
    pub aborted_for: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            retention: Duration::from_secs(3600),
            request_window: Duration::from_secs(600),
            stale_after: Duration::from_secs(300),
            log_bytes_max: 512 << 20,
            checkpoint_interval: Duration::from_secs(2),
            memtable_bytes: 4 << 20,
            chunk_bytes: 256 << 10,
            window_bytes: 32 << 20,
            copy_rate: None,
            scrub_interval: Some(Duration::from_secs(24 * 3600)),
            scan_step: 2048,
            turn_cost: 100_000,
            inline_cost: 4096,
            level_max: Level::LATEST,
            thrifty_commits: 8,
            is_optimistic: true,
            backlog_bytes: 192 << 20,
            aborted_for: Duration::from_secs(30 * 24 * 3600),
        }
    }
}

impl Policy {
    /// Delivery pauses while the store has this much in memory.
    pub(super) fn unwritten_bytes_max(&self) -> usize {
        3 * self.memtable_bytes
    }

    /// How much of a stretch one inventory covers.
    pub(super) fn inventory_stride(&self, with_values: bool) -> Stride {
        Stride {
            keys: self.scan_step * if with_values { 1 } else { 8 },
            bytes: self.memtable_bytes / 4,
        }
    }

    /// How much memory unfinished works may hold before writes that would join them are held back.
    pub(super) fn works_bytes_max(&self) -> usize {
        8 * self.memtable_bytes
    }
}
