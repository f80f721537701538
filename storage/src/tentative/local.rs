//! What this member keeps of tentative work: the backlog, and its copies of committed keys.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_base::tentative::{Author, Id};
use pulsetree_pulse::Revision;

use super::backlog::Backlog;
use super::context::Context;
use super::copy::{Copy, Kind};
use super::outcomes::{self, Aborted, Progress};
use super::record::Tentative;
use super::table::Table;
use crate::dht::RequestId;
use crate::disk::{Rows, StoreError};
use crate::model::{Key, Keys, Record};
use crate::txn::Op;

/// While outcomes keep coming, the whole backlog is reviewed once in this long for each transaction in it.
const REVIEW_PAUSE: Duration = Duration::from_micros(20);

/// This is the roles' store. All its changes go to one table, so they reach the disk together.
///
/// Invariants:
/// - The mirror is never ahead of the outcomes, so it is known which tentative writes it includes.
/// - A transaction is unsettled in the backlog only if the copy of the outcomes does not settle it.
/// - A committed transaction stays in the backlog until all the data that a reader may use has it.
pub(super) struct Local {
    pub table: Table,
    pub backlog: Backlog,
    pub outcomes: Copy,
    pub mirror: Copy,
    /// The revision of each read that replicas have been asked for.
    reads: BTreeMap<RequestId, Revision>,
    /// The mirror's position and the last write, when committed transactions were last let go.
    released_at: Option<(Revision, Revision)>,
    /// Whether the outcomes have changed since the whole backlog was last reviewed.
    has_new_outcomes: bool,
    reviewed_at: Time,
}

impl Local {
    pub fn load(now: Time, rows: Box<dyn Rows>, mirrors: Vec<Key>) -> Result<Self, StoreError> {
        let mut table = Table::new(rows);
        let mirror = Copy::load(&mut table, Kind::Mirror, mirrors)?;
        let mut outcomes = Copy::load(&mut table, Kind::Outcomes, vec![outcomes::prefix()])?;
        // A position is stored with every change, so there was none in between.
        outcomes.skip_to(mirror.position());
        Ok(Self {
            backlog: Backlog::load(&table)?,
            table,
            outcomes,
            mirror,
            reads: BTreeMap::new(),
            released_at: None,
            has_new_outcomes: false,
            reviewed_at: now,
        })
    }

    /// Whether the table has room in memory for more changes.
    pub fn has_room(&self, cx: &Context) -> bool {
        self.table.unwritten_bytes() < cx.policy.memtable_bytes
    }

    pub fn copy(&mut self, kind: Kind) -> (&mut Copy, &mut Table) {
        match kind {
            Kind::Outcomes => (&mut self.outcomes, &mut self.table),
            Kind::Mirror => (&mut self.mirror, &mut self.table),
        }
    }

    /// How far a copy may go.
    pub fn ceiling(&self, kind: Kind) -> Revision {
        if kind == Kind::Mirror { self.outcomes.position() } else { Revision(u64::MAX) }
    }

    /// How far the author is settled, with the revision that last changed that.
    pub fn progress(&self, author: Author) -> Result<(Progress, Revision), StoreError> {
        let record = self.outcomes.get(&self.table, &outcomes::author_key(author))?;
        Ok(record.and_then(|it| Some((outcomes::value(&it)?, it.mod_revision))).unwrap_or_default())
    }

    pub fn aborted(&self, id: Id) -> Result<Option<Aborted>, StoreError> {
        let record = self.outcomes.get(&self.table, &outcomes::aborted_key(id))?;
        Ok(record.as_ref().and_then(outcomes::value))
    }

    pub fn insert(&mut self, tentative: Arc<Tentative>) {
        self.backlog.insert(&mut self.table, tentative);
    }

    /// Gives a copy all its changes up to `through`, and keeps the backlog in step with the outcomes.
    pub fn advance(
        &mut self,
        cx: &Context,
        kind: Kind,
        records: &[Record],
        through: Revision,
    ) -> Result<(), StoreError> {
        assert!(through <= self.ceiling(kind), "the mirror must not pass the outcomes");
        let (copy, table) = self.copy(kind);
        copy.advance(table, records, through)?;
        for record in records.iter().filter(|_| kind == Kind::Outcomes) {
            self.has_new_outcomes = true;
            if let Some((author, progress)) = outcomes::progress_in(record) {
                self.note_progress(cx, author, progress, record.mod_revision)?;
            }
        }
        Ok(())
    }

    /// A copy has been filled afresh, as of `snapshot`.
    pub fn end_fill(
        &mut self,
        cx: &Context,
        kind: Kind,
        snapshot: Revision,
    ) -> Result<(), StoreError> {
        let (copy, table) = self.copy(kind);
        copy.end_fill(table, snapshot);
        self.has_new_outcomes = true;
        for author in self.backlog.firsts().map(|it| it.id.author).collect::<Vec<_>>() {
            let (progress, revision) = self.progress(author)?;
            self.note_progress(cx, author, progress, revision)?;
        }
        Ok(())
    }

    fn note_progress(
        &mut self,
        cx: &Context,
        author: Author,
        progress: Progress,
        revision: Revision,
    ) -> Result<(), StoreError> {
        let own =
            self.backlog.after(Id { author, sequence: 0 }).map(|entry| entry.tentative.clone());
        let settled: Vec<_> =
            own.take_while(|it| it.id <= Id { author, sequence: progress.settled }).collect();
        let included = self.included(cx);
        for tentative in settled {
            let is_kept = is_needed(&self.mirror, included, &tentative, revision)
                && tentative.id.sequence > progress.forgotten
                && self.aborted(tentative.id)?.is_none();
            self.backlog.settle(&mut self.table, tentative.id, is_kept.then_some(revision));
        }
        Ok(())
    }

    /// Keeps the transactions that committed after `revision` until the read has ended.
    pub fn begin_read(&mut self, id: RequestId, revision: Revision) {
        self.reads.insert(id, revision);
    }

    pub fn end_read(&mut self, id: RequestId) {
        self.reads.remove(&id).expect("each read ends once");
    }

    /// The revision that every read from the replicas includes, whether under way or yet to come.
    fn included(&self, cx: &Context) -> Revision {
        self.reads.values().copied().fold(cx.last_write, Ord::min)
    }

    /// Takes committed transactions out of the backlog, once the data under it has them.
    pub fn release(&mut self, cx: &Context) {
        let now = self.backlog.has_committed().then(|| (self.mirror.position(), self.included(cx)));
        if let Some((mirrored, included)) = now.filter(|_| now != self.released_at) {
            let is_needed = |tentative: &Tentative, revision| {
                is_needed(&self.mirror, included, tentative, revision)
            };
            self.backlog.release(&mut self.table, mirrored.max(included), is_needed);
        }
        self.released_at = now;
    }

    /// Works out again which transactions are losing, if that may have changed.
    pub fn review(&mut self, cx: &Context) -> Result<(), StoreError> {
        let mut backlog = std::mem::take(&mut self.backlog);
        if self.has_new_outcomes
            && cx.now - self.reviewed_at >= REVIEW_PAUSE * backlog.unsettled_count() as u32
        {
            (self.has_new_outcomes, self.reviewed_at) = (false, cx.now);
            backlog.review_all_next();
        }
        let outcome = backlog.review(|id| Ok(self.aborted(id)?.is_some()));
        self.backlog = backlog;
        outcome
    }
}

/// Whether a reader may still use data that lacks the transaction's writes.
fn is_needed(
    mirror: &Copy,
    included: Revision,
    tentative: &Tentative,
    committed: Revision,
) -> bool {
    tentative.writes().filter_map(Op::writes).any(|keys| {
        let is_mirrored =
            mirror.prefixes().iter().any(|prefix| keys.overlaps(&Keys::prefix(prefix)));
        (is_mirrored && committed > mirror.position())
            || (committed > included && !mirror.covers(&keys))
    })
}
