//! The root's part: deciding the backlog, a batch at a time.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

use super::outcomes::{self, Aborted, Progress};
use super::record::{self, BYTES_MAX, RANGE_KEYS_MAX, STEPS_MAX};
use super::state::State;
use super::{Author, Continuation, Id, Offline, RETRY_AFTER, Reason, Tentative};
use crate::catalog::{Action, LeaseOp};
use crate::dht::{self, Dht, Lost, Reply, Request};
use crate::disk::StoreError;
use crate::model::{Key, Keys, LeaseId};
use crate::txn::{Failure, Op, OpResult, ReadSet, Txn};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(2);
/// A root whose clock is wrong must not forget everything at once.
const EXPIRY_UPTIME_MIN: Duration = Duration::from_secs(3600);
const CONFLICTS_BEFORE_RESERVING: u32 = 2;
const EXPIRY_STEP: usize = 256;

#[derive(Default)]
pub(super) struct Settler {
    stage: Stage,
    /// Batches are halved this many times, after ones that failed or read too much.
    halvings: u32,
    resume_at: Time,
    /// The ledger must have reached this before the next batch.
    awaited: Revision,
    /// How many batches in a row have conflicted.
    conflicts: u32,
    reservation: LeaseId,
    expired_at: Time,
    expire_from: Key,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Reserving,
    Reading(Batch),
    Committing,
}

struct Batch {
    snapshot: Revision,
    tentatives: Vec<Arc<Tentative>>,
    /// These two are as of the snapshot: for its authors and those of its sources; and of its sources.
    progress: BTreeMap<Author, Progress>,
    aborted: BTreeSet<Id>,
}

impl Offline {
    pub(super) fn start_batch(&mut self, dht: &mut Dht) -> Result<(), StoreError> {
        let (settler, snapshot) = (&self.settler, self.outcomes.position());
        let is_readable = (settler.awaited.max(dht.catalog().horizon())
            ..=dht.catalog().last_write())
            .contains(&snapshot);
        if !matches!(settler.stage, Stage::Idle) || self.now < settler.resume_at || !is_readable {
            return Ok(());
        }
        let mut batch = Batch {
            snapshot,
            tentatives: Vec::new(),
            progress: BTreeMap::new(),
            aborted: BTreeSet::new(),
        };
        let (mut steps, mut bytes) = (0, 0);
        for entry in self.backlog.unsettled() {
            let tentative = &entry.tentative;
            let is_new =
                batch.tentatives.last().is_none_or(|last| last.id.author != tentative.id.author);
            steps += record::steps(&tentative.txn).max(1)
                + usize::from(is_new)
                + tentative.after.len() / 8;
            bytes += entry.bytes;
            let is_full = steps > STEPS_MAX >> settler.halvings || bytes > BYTES_MAX;
            // Whatever it saw must be in the snapshot.
            if tentative.born > snapshot || (is_full && !batch.tentatives.is_empty()) {
                break;
            }
            for &Id { author, .. } in tentative.after.iter().chain([&tentative.id]) {
                if let btree_map::Entry::Vacant(entry) = batch.progress.entry(author) {
                    entry.insert(self.progress(author)?.0);
                }
            }
            for &source in tentative
                .after
                .iter()
                .filter(|it| it.sequence <= batch.progress[&it.author].settled)
            {
                batch.aborted.extend(self.aborted(source)?.map(|_| source));
            }
            batch.tentatives.push(tentative.clone());
        }
        if batch.tentatives.is_empty() {
            self.rest(dht);
            return self.expire(dht, snapshot);
        }
        // A guard that goes on holding on a busy key would otherwise conflict for ever.
        if self.settler.conflicts >= CONFLICTS_BEFORE_RESERVING
            && self.settler.reservation == LeaseId::NONE
        {
            let lease =
                LeaseId((self.last.author.0.wrapping_add(self.requests_issued) >> 12) as i64 | 1);
            let used = batch
                .tentatives
                .iter()
                .flat_map(|it| it.consulted().cloned().chain(it.writes().filter_map(Op::writes)));
            let action = Action::Reserve(lease, Keys::union(used.collect()));
            (self.settler.stage, self.settler.reservation) = (Stage::Reserving, lease);
            self.ask(dht, Continuation::Settle, Request::Administer(action));
            return Ok(());
        }
        let updated = batch
            .tentatives
            .iter()
            .flat_map(|it| it.writes())
            .filter(|op| matches!(op, Op::Update { .. }));
        let consulted = batch.tentatives.iter().flat_map(|it| it.consulted()).cloned();
        let wanted: BTreeSet<_> = consulted.chain(updated.filter_map(Op::writes)).collect();
        let reads = wanted.into_iter().map(|keys| Op::Read {
            keys,
            limit: RANGE_KEYS_MAX,
            revision: None,
            with_values: true,
        });
        match Txn::of(reads.collect()) {
            Ok(txn) => {
                self.settler.stage = Stage::Reading(batch);
                self.ask(dht, Continuation::Settle, Request::Preview(Arc::new(txn), snapshot));
            }
            Err(_) => self.handle_too_large(dht, batch),
        }
        Ok(())
    }

    pub(super) fn advance_batch(&mut self, dht: &mut Dht, reply: Result<Reply, dht::Error>) {
        let is_cut = |result: &OpResult| matches!(result, OpResult::Read { more: true, .. });
        match (std::mem::take(&mut self.settler.stage), reply) {
            (Stage::Reading(batch), Err(dht::Error::Unreadable(Lost::TooLarge))) => {
                self.handle_too_large(dht, batch)
            }
            (Stage::Reading(batch), Ok(reply)) if reply.results.iter().any(is_cut) => {
                self.handle_too_large(dht, batch)
            }
            (Stage::Reading(batch), Ok(reply)) => {
                let mut state = State::default();
                for result in reply.results {
                    if let OpResult::Read { records, .. } = result {
                        state.extend(records);
                    }
                }
                self.commit_batch(dht, batch, Some(state));
            }
            (Stage::Reserving, Ok(reply)) => self.settler.awaited = reply.revision,
            (_, outcome) => {
                let was_reserved = self.unreserve(dht);
                let settler = &mut self.settler;
                match outcome {
                    Ok(reply) => {
                        (settler.awaited, settler.conflicts, settler.halvings) =
                            (reply.revision, 0, settler.halvings.saturating_sub(1))
                    }
                    Err(dht::Error::Failed(failure)) => {
                        (settler.awaited, settler.conflicts) =
                            (dht.catalog().last_write(), settler.conflicts.saturating_add(1));
                        if was_reserved || !matches!(failure, Failure::Conflict(_)) {
                            self.halve();
                        }
                    }
                    // Fewer keys are more often free all at once.
                    Err(dht::Error::Reserved) => self.halve(),
                    // If it commits after all, the next one conflicts with it on the ledger.
                    Err(_) => (settler.resume_at, settler.conflicts) = (self.now + RETRY_AFTER, 0),
                }
            }
        }
    }

    /// For when it has nothing to settle, or is not the root.
    pub(super) fn rest(&mut self, dht: &mut Dht) {
        if matches!(self.settler.stage, Stage::Idle) {
            self.settler.conflicts = 0;
            self.unreserve(dht);
        }
    }

    /// Returns whether it had a reservation.
    fn unreserve(&mut self, dht: &mut Dht) -> bool {
        let lease = std::mem::take(&mut self.settler.reservation);
        if lease != LeaseId::NONE {
            self.ask(
                dht,
                Continuation::Unanswered,
                Request::Administer(Action::Lease(lease, LeaseOp::Revoke)),
            );
        }
        lease != LeaseId::NONE
    }

    fn halve(&mut self) {
        self.settler.halvings = (self.settler.halvings + 1).min(STEPS_MAX.ilog2() + 1);
    }

    fn handle_too_large(&mut self, dht: &mut Dht, batch: Batch) {
        if batch.tentatives.len() == 1 { self.commit_batch(dht, batch, None) } else { self.halve() }
    }

    /// Without a state, what they consulted could not be read.
    fn commit_batch(&mut self, dht: &mut Dht, batch: Batch, mut state: Option<State>) {
        let Batch { snapshot, tentatives, progress, mut aborted } = batch;
        let (mut ops, mut reads, mut changed) = (Vec::new(), Vec::new(), BTreeMap::new());
        for tentative in tentatives {
            let Id { author, sequence } = tentative.id;
            let own = changed.entry(author).or_insert(progress[&author]);
            // Only a cluster that has lost data can have a gap that the commit does not conflict on.
            if sequence > own.settled.saturating_add(1) {
                own.forgotten = sequence - 1;
            }
            own.settled = sequence;
            let verdict = match (
                tentative.after.iter().find(|source| aborted.contains(source)),
                &mut state,
            ) {
                (Some(&source), _) => Err(Reason::Dependency(source)),
                (None, Some(state)) => judge(&tentative, state, snapshot.next()),
                (None, None) => Err(Reason::TooLarge),
            };
            match verdict {
                Ok(()) => {
                    ops.extend(tentative.writes().cloned());
                    reads.extend(tentative.consulted().cloned());
                }
                Err(reason) => {
                    aborted.insert(tentative.id);
                    let row = Aborted {
                        at: self.since_1970().as_secs().max(tentative.clock / 1_000_000),
                        reason,
                        txn: Some(tentative.txn.clone()),
                    };
                    ops.push(outcomes::put(outcomes::aborted_key(tentative.id), &row));
                }
            }
        }
        reads.extend(progress.into_keys().map(|author| Keys::One(outcomes::author_key(author))));
        self.commit(dht, snapshot, reads, ops, changed);
    }

    fn commit(
        &mut self,
        dht: &mut Dht,
        snapshot: Revision,
        reads: Vec<Keys>,
        mut ops: Vec<Op>,
        changed: BTreeMap<Author, Progress>,
    ) {
        ops.extend(
            changed
                .into_iter()
                .map(|(author, progress)| outcomes::put(outcomes::author_key(author), &progress)),
        );
        let reads = Keys::union(reads);
        let read_set = ReadSet {
            snapshot,
            reads,
            sealed_after: snapshot,
            reservation: self.settler.reservation,
            may_backdate: false,
        };
        match Txn::of(ops).and_then(|txn| txn.with_read_set(read_set)) {
            Ok(txn) => {
                self.settler.stage = Stage::Committing;
                self.ask(
                    dht,
                    Continuation::Settle,
                    Request::Transact { txn: Arc::new(txn), key: None },
                );
            }
            Err(_) => self.halve(),
        }
    }

    /// Looks at some aborted transactions, and forgets the old ones.
    fn expire(&mut self, dht: &mut Dht, snapshot: Revision) -> Result<(), StoreError> {
        if self.now - self.settler.expired_at < EXPIRY_INTERVAL
            || self.outcomes.is_blank()
            || self.now - self.started < EXPIRY_UPTIME_MIN.min(self.policy.aborted_for)
        {
            return Ok(());
        }
        self.settler.expired_at = self.now;
        let keys = Keys::prefix(&outcomes::aborted_prefix()).after(&self.settler.expire_from);
        let (records, more) = self.outcomes.page(&self.table, &keys, EXPIRY_STEP, BYTES_MAX)?;
        self.settler.expire_from =
            records.last().filter(|_| more).map(|last| last.key.clone()).unwrap_or_default();
        let oldest = self.since_1970().saturating_sub(self.policy.aborted_for).as_secs();
        let (mut ops, mut changed) = (Vec::new(), BTreeMap::new());
        for record in records
            .into_iter()
            .filter(|it| outcomes::value::<Aborted>(it).is_none_or(|row| row.at < oldest))
        {
            let Some(Id { author, sequence }) = Id::ending(&record.key) else { continue };
            let progress = changed.entry(author).or_insert(self.progress(author)?.0);
            progress.forgotten = progress.forgotten.max(sequence);
            ops.push(Op::Delete(Keys::One(record.key)));
        }
        if !ops.is_empty() {
            let reads =
                changed.keys().map(|&author| Keys::One(outcomes::author_key(author))).collect();
            self.commit(dht, snapshot, reads, ops, changed);
        }
        Ok(())
    }
}

/// Applies it to the state, if it commits.
fn judge(tentative: &Tentative, state: &mut State, revision: Revision) -> Result<(), Reason> {
    if let Some(changed) = tentative.readings.iter().find(|it| !it.matches(state.select(&it.keys)))
    {
        return Err(Reason::Changed(changed.keys.clone()));
    }
    for (clause, guards) in tentative.clauses() {
        let pinned = |index| {
            tentative.pinned.iter().find(|it| (it.0, it.1) == (clause, index)).map(|it| it.2)
        };
        let fails = (0..)
            .zip(guards)
            .find(|(index, guard)| !pinned(*index).unwrap_or_else(|| state.holds(guard)));
        if fails.is_none() != tentative.path.succeeded(clause)
            && let Some(guard) = fails.map(|(_, guard)| guard).or(guards.first())
        {
            return Err(Reason::Guard(guard.keys.clone()));
        }
    }
    state.keep();
    let outcome = tentative.writes().try_for_each(|op| state.write(op, revision));
    outcome.inspect_err(|_| state.roll_back()).map_err(Reason::Failed)
}
