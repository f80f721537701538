//! The root's part: deciding the backlog, a batch at a time.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_base::tentative::{Author, Id};
use pulsetree_pulse::Revision;

use super::context::{Asker, Context, Outbox, RETRY_AFTER};
use super::local::Local;
use super::outcomes::{self, Aborted, Progress, Reason};
use super::record::{self, BYTES_MAX, RANGE_KEYS_MAX, STEPS_MAX, Tentative};
use super::state::State;
use crate::catalog::{Action, LeaseOp};
use crate::dht::{self, Lost, Reply, Request};
use crate::disk::StoreError;
use crate::model::{Key, Keys, LeaseId};
use crate::txn::{Failure, Op, OpResult, ReadSet, Txn};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(2);
/// A root whose clock is wrong must not forget everything at once.
const EXPIRY_UPTIME_MIN: Duration = Duration::from_secs(3600);
const CONFLICTS_BEFORE_RESERVING: u32 = 2;
const EXPIRY_STEP: usize = 256;

/// Invariants:
/// - At most one batch is under way.
/// - A batch's writes and its outcomes are one transaction, which also reads its authors' progress.
///   So if two roots settle the same transactions, one of them conflicts.
/// - A transaction is judged only at a snapshot that includes all that it saw.
#[derive(Default)]
pub(super) struct Settler {
    stage: Stage,
    /// Batches are halved this many times, after ones that failed or read too much.
    halvings: u32,
    resume_at: Time,
    /// The copy of the outcomes must have reached this before the next batch.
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
    /// How far its authors, and the authors of what it read from, were settled at the snapshot.
    progress: BTreeMap<Author, Progress>,
    /// Those of the transactions that it read from which had aborted by the snapshot.
    aborted: BTreeSet<Id>,
}

impl Settler {
    /// Starts on the next batch, unless one is under way. Only the root calls this.
    pub fn turn(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &Local,
    ) -> Result<(), StoreError> {
        let snapshot = local.outcomes.position();
        let is_readable = (self.awaited.max(cx.horizon)..=cx.last_write).contains(&snapshot);
        if !matches!(self.stage, Stage::Idle) || cx.now < self.resume_at || !is_readable {
            return Ok(());
        }
        let batch = self.next_batch(local, snapshot)?;
        if batch.tentatives.is_empty() {
            self.rest(out);
            return self.expire(cx, out, local, snapshot);
        }
        // A guard that goes on holding on a busy key would otherwise conflict for ever.
        if self.conflicts >= CONFLICTS_BEFORE_RESERVING && self.reservation == LeaseId::NONE {
            let lease = LeaseId((cx.author.0.wrapping_add(out.last_request().0) >> 12) as i64 | 1);
            let used = batch
                .tentatives
                .iter()
                .flat_map(|it| it.consulted().cloned().chain(it.writes().filter_map(Op::writes)));
            let action = Action::Reserve(lease, Keys::union(used.collect()));
            (self.stage, self.reservation) = (Stage::Reserving, lease);
            out.ask(Asker::Settler, Request::Administer(action));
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
                self.stage = Stage::Reading(batch);
                out.ask(Asker::Settler, Request::Preview(Arc::new(txn), snapshot));
            }
            Err(_) => self.handle_too_large(cx, out, batch),
        }
        Ok(())
    }

    /// Takes as many of the first unsettled transactions as one commit can hold.
    fn next_batch(&self, local: &Local, snapshot: Revision) -> Result<Batch, StoreError> {
        let mut batch = Batch {
            snapshot,
            tentatives: Vec::new(),
            progress: BTreeMap::new(),
            aborted: BTreeSet::new(),
        };
        let (mut steps, mut bytes) = (0, 0);
        for entry in local.backlog.unsettled() {
            let tentative = &entry.tentative;
            let is_new =
                batch.tentatives.last().is_none_or(|last| last.id.author != tentative.id.author);
            steps += record::steps(&tentative.txn).max(1)
                + usize::from(is_new)
                + tentative.after.len() / 8;
            bytes += entry.bytes;
            let is_full = steps > STEPS_MAX >> self.halvings || bytes > BYTES_MAX;
            // Whatever it saw must be in the snapshot.
            if tentative.born > snapshot || (is_full && !batch.tentatives.is_empty()) {
                break;
            }
            for &Id { author, .. } in tentative.after.iter().chain([&tentative.id]) {
                if let btree_map::Entry::Vacant(entry) = batch.progress.entry(author) {
                    entry.insert(local.progress(author)?.0);
                }
            }
            for &source in tentative
                .after
                .iter()
                .filter(|it| it.sequence <= batch.progress[&it.author].settled)
            {
                batch.aborted.extend(local.aborted(source)?.map(|_| source));
            }
            batch.tentatives.push(tentative.clone());
        }
        Ok(batch)
    }

    pub fn handle_reply(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        reply: Result<Reply, dht::Error>,
    ) {
        let is_cut = |result: &OpResult| matches!(result, OpResult::Read { more: true, .. });
        match (std::mem::take(&mut self.stage), reply) {
            (Stage::Reading(batch), Err(dht::Error::Unreadable(Lost::TooLarge))) => {
                self.handle_too_large(cx, out, batch)
            }
            (Stage::Reading(batch), Ok(reply)) if reply.results.iter().any(is_cut) => {
                self.handle_too_large(cx, out, batch)
            }
            (Stage::Reading(batch), Ok(reply)) => {
                let mut state = State::default();
                for result in reply.results {
                    if let OpResult::Read { records, .. } = result {
                        state.extend(records);
                    }
                }
                self.commit_batch(cx, out, batch, Some(state));
            }
            (Stage::Reserving, Ok(reply)) => self.awaited = reply.revision,
            (_, outcome) => {
                let was_reserved = self.unreserve(out);

                match outcome {
                    Ok(reply) => {
                        (self.awaited, self.conflicts, self.halvings) =
                            (reply.revision, 0, self.halvings.saturating_sub(1))
                    }
                    Err(dht::Error::Failed(failure)) => {
                        (self.awaited, self.conflicts) =
                            (cx.last_write, self.conflicts.saturating_add(1));
                        if was_reserved || !matches!(failure, Failure::Conflict(_)) {
                            self.halve();
                        }
                    }
                    // Fewer keys are more often free all at once.
                    Err(dht::Error::Reserved) => self.halve(),
                    // If it commits after all, the next batch conflicts with it on the outcomes.
                    Err(_) => (self.resume_at, self.conflicts) = (cx.now + RETRY_AFTER, 0),
                }
            }
        }
    }

    /// Gives up any reservation, because there is nothing to settle or this member is not the root.
    pub fn rest(&mut self, out: &mut Outbox) {
        if matches!(self.stage, Stage::Idle) {
            self.conflicts = 0;
            self.unreserve(out);
        }
    }

    /// Returns whether it had a reservation.
    fn unreserve(&mut self, out: &mut Outbox) -> bool {
        let lease = std::mem::take(&mut self.reservation);
        if lease != LeaseId::NONE {
            out.ask(Asker::Nobody, Request::Administer(Action::Lease(lease, LeaseOp::Revoke)));
        }
        lease != LeaseId::NONE
    }

    fn halve(&mut self) {
        self.halvings = (self.halvings + 1).min(STEPS_MAX.ilog2() + 1);
    }

    fn handle_too_large(&mut self, cx: &Context, out: &mut Outbox, batch: Batch) {
        if batch.tentatives.len() == 1 {
            self.commit_batch(cx, out, batch, None)
        } else {
            self.halve()
        }
    }

    /// Without a state, what they consulted could not be read.
    fn commit_batch(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        batch: Batch,
        mut state: Option<State>,
    ) {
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
                        at: cx.since_1970().as_secs().max(tentative.clock / 1_000_000),
                        reason,
                        txn: Some(tentative.txn.clone()),
                    };
                    ops.push(outcomes::put(outcomes::aborted_key(tentative.id), &row));
                }
            }
        }
        reads.extend(progress.into_keys().map(|author| Keys::One(outcomes::author_key(author))));
        self.commit(out, snapshot, reads, ops, changed);
    }

    fn commit(
        &mut self,
        out: &mut Outbox,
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
            reservation: self.reservation,
            may_backdate: false,
        };
        match Txn::of(ops).and_then(|txn| txn.with_read_set(read_set)) {
            Ok(txn) => {
                self.stage = Stage::Committing;
                out.ask(Asker::Settler, Request::Transact { txn: Arc::new(txn), key: None });
            }
            Err(_) => self.halve(),
        }
    }

    /// Looks at some aborted transactions, and forgets the old ones.
    fn expire(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &Local,
        snapshot: Revision,
    ) -> Result<(), StoreError> {
        if cx.now - self.expired_at < EXPIRY_INTERVAL
            || local.outcomes.is_blank()
            || cx.now - cx.started < EXPIRY_UPTIME_MIN.min(cx.policy.aborted_for)
        {
            return Ok(());
        }
        self.expired_at = cx.now;
        let keys = Keys::prefix(&outcomes::aborted_prefix()).after(&self.expire_from);
        let (records, more) = local.outcomes.page(&local.table, &keys, EXPIRY_STEP, BYTES_MAX)?;
        self.expire_from =
            records.last().filter(|_| more).map(|last| last.key.clone()).unwrap_or_default();
        let oldest = cx.since_1970().saturating_sub(cx.policy.aborted_for).as_secs();
        let (mut ops, mut changed) = (Vec::new(), BTreeMap::new());
        for record in records
            .into_iter()
            .filter(|it| outcomes::value::<Aborted>(it).is_none_or(|row| row.at < oldest))
        {
            let Some(Id { author, sequence }) = Id::ending(&record.key) else { continue };
            let progress = changed.entry(author).or_insert(local.progress(author)?.0);
            progress.forgotten = progress.forgotten.max(sequence);
            ops.push(Op::Delete(Keys::One(record.key)));
        }
        if !ops.is_empty() {
            let reads =
                changed.keys().map(|&author| Keys::One(outcomes::author_key(author))).collect();
            self.commit(out, snapshot, reads, ops, changed);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Record;
    use crate::tentative::testing::*;

    /// The backlog has a write that read `m/a`, a write that read from the first, and a blind write.
    /// Returns the transaction that settles them when the replicas have these records.
    fn settled_on(records: &[Record]) -> Arc<Txn> {
        let ((cx, mut out, mut local), mut settler) = (member(1), Settler::default());
        let backlog = [
            vec![get("m/a"), put("m/b", "1")],
            vec![get("m/b"), put("c", "2")],
            vec![put("d", "3")],
        ];
        accept(&cx, &mut local, backlog);
        settler.turn(&cx, &mut out, &local).unwrap();
        settler.turn(&cx, &mut out, &local).unwrap();
        assert_eq!(out.requests.len(), 1, "one batch is under way at a time");
        settler.handle_reply(&cx, &mut out, page(FILLED_AT.0, records));
        let Some((.., Request::Transact { txn, .. })) = out.requests.pop() else {
            panic!("no commit")
        };
        txn
    }

    fn written(txn: &Txn) -> Vec<Key> {
        txn.ops().filter_map(Op::writes).map(|keys| keys.start().clone()).collect()
    }

    #[test]
    fn a_batch_commits_with_its_outcomes_and_guards_them() {
        let (txn, progress) = (settled_on(&[]), outcomes::author_key(Author(1)));
        assert_eq!(written(&txn), ["m/b".into(), "c".into(), "d".into(), progress.clone()]);
        assert!(txn.read_set().unwrap().reads.contains(&Keys::One(progress)));
    }

    #[test]
    fn a_changed_read_aborts_its_transaction_and_those_that_read_from_it() {
        let aborted = |sequence| outcomes::aborted_key(Id { author: Author(1), sequence });
        let written = written(&settled_on(&[record("m/a", "changed", 2)]));
        assert_eq!(written, [aborted(1), aborted(2), "d".into(), outcomes::author_key(Author(1))]);
    }

    #[test]
    fn after_two_conflicts_the_keys_are_reserved() {
        let ((cx, mut out, mut local), mut settler) = (member(1), Settler::default());
        accept(&cx, &mut local, [vec![get("m/a"), put("b", "1")]]);
        for _ in 0..CONFLICTS_BEFORE_RESERVING {
            settler.turn(&cx, &mut out, &local).unwrap();
            settler.handle_reply(&cx, &mut out, page(FILLED_AT.0, &[]));
            let conflict = Failure::Conflict(Keys::One("m/a".into()));
            settler.handle_reply(&cx, &mut out, Err(conflict.into()));
        }
        settler.turn(&cx, &mut out, &local).unwrap();
        assert!(matches!(out.requests.pop(), Some((.., Request::Administer(Action::Reserve(..))))));
    }
}
