//! Counts for the status and the metrics.

use serde::{Deserialize, Serialize};

/// What this member has done since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Its own transactions that the order alone decided.
    pub one_phase_commits: u64,
    /// How many of those would have needed votes, had they not carried their facts.
    pub optimistic_commits: u64,
    /// Its own transactions whose facts were overtaken by a write, so that they needed votes after all.
    pub optimistic_misses: u64,
    /// Requests whose keys were not written while their replicas were asked in advance, and those whose keys were.
    pub prefetch_hits: u64,
    pub prefetch_misses: u64,
    /// Transactions that it decided as the leader of a Paxos Commit.
    pub paxos_commits: u64,
    /// How many of those it decided in a ballot of its own.
    pub takeovers: u64,
    /// Transactions that it ended through the log with the outcome that the data gave.
    pub resolved_by_log: u64,
    pub aborted_for_absence: u64,
    /// Votes of absence that it proposed for others.
    pub absent_votes: u64,
    /// Attempts at a transaction of which most acceptors were out of reach.
    pub acceptors_lost: u64,
    /// Its own Paxos Commits that wrote to a slot in handoff.
    pub during_handoff: u64,
    pub versions_copied: u64,
    /// Copies of slots that it began again, over the data that it had.
    pub copies_restarted: u64,
    /// Sweeps that it finished, of copies that compaction had passed, and the deleted keys that they found.
    pub sweeps: u64,
    pub keys_swept: u64,
    /// The times that it has compared all its slots with other replicas.
    pub scrubs: u64,
    /// The slots of which it found copies to differ, whether or not it could tell which was wrong.
    pub differences: u64,
    /// Its own slots that were condemned, and so copied anew.
    pub slots_condemned: u64,
    /// Its own firm transactions that it decided from facts which it had fetched in advance.
    pub foreseen_commits: u64,
    /// Reads that it gave to another thread.
    pub long_reads: u64,
    /// Results that were larger than a request had allowed, and were asked for again.
    pub results_deferred: u64,
    pub snapshots: u64,
    pub pulses_delivered: u64,
    pub actions_delivered: u64,
    /// Its own interactive transactions that went through the log and committed.
    pub interactive_commits: u64,
    /// How many of those followed other writes that were ordered since their snapshots.
    pub promoted: u64,
    /// Those of them that stand before a write that had replaced what they read.
    pub backdated: u64,
    pub conflicts: u64,
    /// Its own that it put ahead of a write that would have aborted them.
    pub combined: u64,
}
