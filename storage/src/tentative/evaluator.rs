//! Running a client's transaction on the mirror or on what the replicas give, with the pending
//! writes applied.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use pulsetree_base::codec;
use pulsetree_base::tentative::Id;
use pulsetree_pulse::Revision;

use super::answer::{Accepted, Error};
use super::context::{Asker, Context, Outbox, Output};
use super::local::Local;
use super::record::{self, RANGE_KEYS_MAX, Reading, Tentative, is_tentative};
use super::state::State;
use super::table::decode;
use super::view::{self, Folds, Need, Purpose, View, check_cost, through};
use crate::dht::{self, Lost, Reply, Request, RequestId};
use crate::disk::StoreError;
use crate::model::Record;
use crate::store::Cost;
use crate::txn::{Guard, Op, OpResult, Operand, RESULT_BYTES_MAX, Txn};

/// Invariants:
/// - Each request gets exactly one answer.
/// - A transaction that writes is answered only when it is on disk.
/// - This run's transactions are numbered from 1, without gaps.
#[derive(Default)]
pub(super) struct Evaluator {
    /// The sequence number of the last transaction that this run has accepted.
    sequence: u64,
    submitted: VecDeque<(RequestId, Arc<Txn>, Purpose)>,
    /// The jobs that wait for the replicas, by the request that was made for each.
    reading: BTreeMap<RequestId, Job>,
    /// The answers that wait for the next write of the table.
    unwritten: Vec<(RequestId, Accepted)>,
    /// The answers that wait for the write under way.
    writing: Vec<(RequestId, Accepted)>,
    /// Whether a transaction has been accepted that the neighbours have not been told of.
    has_news: bool,
    folds: Folds,
}

struct Job {
    id: RequestId,
    txn: Arc<Txn>,
    purpose: Purpose,
    /// What to read from the replicas.
    remote: Vec<Need>,
    /// What to read from the mirror.
    mirrored: Vec<Need>,
}

impl Evaluator {
    pub fn submit(&mut self, id: RequestId, txn: Arc<Txn>, purpose: Purpose) {
        self.submitted.push_back((id, txn, purpose));
    }

    pub fn has_work(&self) -> bool {
        !self.submitted.is_empty()
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// Starts as many of the submitted requests as one turn has time for.
    pub fn turn(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &mut Local,
    ) -> Result<(), StoreError> {
        let until = local.backlog.meter.spent() + cx.policy.turn_cost;
        while local.backlog.meter.spent() <= until
            && let Some((id, txn, purpose)) = self.submitted.pop_front()
        {
            self.begin(cx, out, local, id, txn, purpose)?;
        }
        Ok(())
    }

    pub fn handle_reply(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &mut Local,
        request: RequestId,
        reply: Result<Reply, dht::Error>,
    ) -> Result<(), StoreError> {
        let job = self.reading.remove(&request).expect("each request is answered once");
        local.end_read(request);
        self.finish(cx, out, local, job, reply)
    }

    /// A write of the table has begun, with all the transactions that were accepted so far.
    pub fn note_write_begun(&mut self) {
        assert!(self.writing.is_empty(), "there is one write at a time");
        self.writing = std::mem::take(&mut self.unwritten);
    }

    pub fn handle_written(&mut self, out: &mut Outbox) {
        let answers = self.writing.drain(..);
        out.outputs.extend(answers.map(|(id, accepted)| Output::Answer(id, Ok(accepted))));
    }

    fn begin(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &mut Local,
        id: RequestId,
        txn: Arc<Txn>,
        purpose: Purpose,
    ) -> Result<(), StoreError> {
        if let Err(error) = record::check_txn(&txn)
            && purpose == Purpose::Tentative
        {
            out.outputs.push_back(Output::Answer(id, Err(error)));
            return Ok(());
        }
        let (mirrored, remote) = match view::needs(cx, local, &txn, purpose)? {
            Ok(needs) => needs.into_iter().partition(|need| local.mirror.covers(&need.keys)),
            Err(error) => {
                out.outputs.push_back(Output::Answer(id, Err(error)));
                return Ok(());
            }
        };
        let job = Job { id, txn, purpose, remote, mirrored };
        if job.remote.is_empty() {
            return self.finish(
                cx,
                out,
                local,
                job,
                Ok(Reply { revision: Revision(0), succeeded: true, results: Vec::new() }),
            );
        }
        let revision = latest_readable(local).min(cx.last_write);
        if revision < cx.horizon {
            return self.finish(cx, out, local, job, Err(dht::Error::Unavailable));
        }
        let reads = job.remote.iter().map(|need| Op::Read {
            keys: need.keys.clone(),
            limit: need.committed,
            revision: None,
            with_values: true,
        });
        let reads = Arc::new(Txn::of(reads.collect()).expect("they are a part of a valid one"));
        let request =
            if cx.is_primary { Request::Preview } else { Request::ReadBy }(reads, revision);
        let request = out.ask(Asker::Evaluator, request);
        local.begin_read(request, revision);
        self.reading.insert(request, job);
        Ok(())
    }

    fn finish(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &mut Local,
        job: Job,
        reply: Result<Reply, dht::Error>,
    ) -> Result<(), StoreError> {
        let outcome = match reply {
            // An older transaction has come meanwhile.
            Ok(reply) if !job.remote.is_empty() && reply.revision > latest_readable(local) => {
                return self.begin(cx, out, local, job.id, job.txn, job.purpose);
            }
            Ok(reply) => view::build(
                cx,
                local,
                &mut self.folds,
                &job.remote,
                reply,
                &job.mirrored,
                job.purpose,
            )?
            .and_then(|view| self.run(cx, local, &job.txn, view)),
            Err(error) => Err(error.into()),
        };
        let output = match (outcome, job.purpose) {
            (Ok((reply, Some(tentative))), _) => match self.accept(cx, local, &tentative)? {
                Ok(()) => {
                    self.unwritten.push((job.id, Accepted { id: Some(tentative.id), reply }));
                    return Ok(());
                }
                Err(error) => Output::Answer(job.id, Err(error)),
            },
            (outcome, Purpose::Tentative) => {
                Output::Answer(job.id, outcome.map(|(reply, _)| Accepted { id: None, reply }))
            }
            (outcome, Purpose::MirrorRead) => Output::Read(
                job.id,
                outcome.map(|(reply, _)| reply).map_err(|_| dht::Error::Unreadable(Lost::TooLarge)),
            ),
        };
        out.outputs.push_back(output);
        Ok(())
    }

    /// Runs the transaction on `view`. If it writes, this also returns the record to store.
    fn run(
        &self,
        cx: &Context,
        local: &Local,
        txn: &Arc<Txn>,
        view: View,
    ) -> Result<(Reply, Option<Tentative>), Error> {
        if txn.guards().any(|guard| view.cuts.contains_key(&guard.keys)) {
            return Err(Error::TooLarge);
        }
        let began = local.backlog.meter.spent();
        let reads = txn.ops().filter(|op| matches!(op, Op::Read { .. })).filter_map(Op::reads);
        for keys in txn.guards().map(|guard| guard.keys.clone()).chain(reads) {
            local.backlog.meter.add(view.state.select(&keys).count() as Cost);
            check_cost(local, began)?;
        }
        let mut own = Tentative {
            id: Id { author: cx.author, sequence: self.sequence + 1 },
            clock: local.backlog.clock.saturating_add(1).max(cx.since_1970().as_micros() as u64),
            born: view.revision.max(cx.last_write),
            txn: txn.clone(),
            path: view.state.path(txn),
            readings: Vec::new(),
            pinned: Vec::new(),
            after: Vec::new(),
        };
        let (mut state, mut results, mut bytes) = (view.state.clone(), Vec::new(), 0);
        // What was asked for, and the part of it that was seen.
        let mut seen = Vec::new();
        for op in txn.walk(&own.path) {
            state.write(op, own.revision()).map_err(dht::Error::Failed)?;
            let mut result = state.result(op, &own.path);
            if let (Op::Read { keys, .. }, OpResult::Read { records, more }) = (op, &mut result) {
                if let Some(last) = view.cuts.get(keys) {
                    records.retain(|record| record.key <= last);
                    *more = true;
                }
                seen.push((
                    keys,
                    if *more {
                        through(keys, &records.last().ok_or(Error::TooLarge)?.key)
                    } else {
                        keys.clone()
                    },
                ));
            }
            bytes += result.bytes();
            if bytes > RESULT_BYTES_MAX {
                return Err(dht::Error::Unreadable(Lost::TooLarge).into());
            }
            results.push(result);
        }
        let reply = Reply { revision: view.revision, succeeded: own.path.succeeded(0), results };
        if own.writes().next().is_none() {
            return Ok((reply, None));
        }
        let (mut pinned, mut after) = (Vec::new(), BTreeSet::new());
        let mut readings: Vec<_> = seen
            .iter()
            .map(|(_, keys)| Reading::new(keys.clone(), false, view.state.select(keys)))
            .collect();
        for (asked, keys) in &seen {
            after.extend(local.backlog.sources(keys, view.revisions[*asked]));
            check_cost(local, began)?;
        }
        for (clause, guards) in own.clauses() {
            for (index, guard) in (0..).zip(guards) {
                after.extend(local.backlog.sources(&guard.keys, view.revisions[&guard.keys]));
                check_cost(local, began)?;
                if compares_pending_revision(guard, &view.state) {
                    pinned.push((clause, index, view.state.holds(guard)));
                    readings.push(Reading::new(
                        guard.keys.clone(),
                        true,
                        view.state.select(&guard.keys),
                    ));
                }
            }
        }
        (own.readings, own.pinned, own.after) = (readings, pinned, after.into_iter().collect());
        if own
            .consulted()
            .any(|keys| view.state.select(keys).nth(RANGE_KEYS_MAX as usize).is_some())
        {
            return Err(Error::TooLarge);
        }
        Ok((reply, Some(own)))
    }

    fn accept(
        &mut self,
        cx: &Context,
        local: &mut Local,
        tentative: &Tentative,
    ) -> Result<Result<(), Error>, StoreError> {
        let encoded = codec::encode(tentative);
        Ok(match tentative.check(encoded.len()) {
            // The last quarter is for the other members' transactions.
            Ok(()) if local.backlog.memory > cx.policy.backlog_bytes / 4 * 3 => Err(Error::Full),
            Ok(()) if !local.has_room(cx) => Err(dht::Error::Overloaded.into()),
            Ok(()) => {
                self.sequence += 1;
                assert_eq!(tentative.id.sequence, self.sequence);
                // The copy keeps no buffer of a connection in memory.
                local.insert(decode(&encoded)?);
                self.has_news = true;
                Ok(())
            }
            refused => refused,
        })
    }
}

/// Data of a later revision might include a transaction that is still pending here, which would
/// then be applied twice.
fn latest_readable(local: &Local) -> Revision {
    let born = local.backlog.firsts().map(|it| it.born).min();
    born.map_or(Revision(u64::MAX), |born| born.max(local.outcomes.position()))
}

/// Such a guard would mean something else on the revisions that the writes get in the end.
fn compares_pending_revision(guard: &Guard, state: &State) -> bool {
    let (revision, of): (_, fn(&Record) -> Revision) = match guard.operand {
        Operand::ModRevision(revision) => (revision, |record| record.mod_revision),
        Operand::CreateRevision(revision) => (revision, |record| record.create_revision),
        _ => return false,
    };
    is_tentative(revision)
        || (revision > Revision(0) && state.select(&guard.keys).map(of).any(is_tentative))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tentative::testing::*;

    #[test]
    fn a_write_is_answered_only_when_it_is_on_disk() {
        let ((cx, mut out, mut local), mut evaluator) = (member(1), Evaluator::default());
        evaluator.submit(RequestId(1), txn(vec![put("a", "1")]), Purpose::Tentative);
        evaluator.turn(&cx, &mut out, &mut local).unwrap();
        evaluator.note_write_begun();
        evaluator.submit(RequestId(2), txn(vec![put("b", "2")]), Purpose::Tentative);
        evaluator.turn(&cx, &mut out, &mut local).unwrap();
        assert!(out.outputs.is_empty());
        evaluator.handle_written(&mut out);
        assert!(matches!(out.outputs.make_contiguous(), [Output::Answer(RequestId(1), Ok(_))]));
    }

    #[test]
    fn only_a_tentative_read_sees_pending_writes() {
        let ((cx, mut out, mut local), mut evaluator) = (member(1), Evaluator::default());
        evaluator.submit(RequestId(1), txn(vec![put("m/a", "1")]), Purpose::Tentative);
        evaluator.submit(RequestId(2), txn(vec![get("m/a")]), Purpose::Tentative);
        evaluator.submit(RequestId(3), txn(vec![get("m/a")]), Purpose::MirrorRead);
        evaluator.turn(&cx, &mut out, &mut local).unwrap();
        let [Output::Answer(_, Ok(tentative)), Output::Read(_, Ok(committed))] =
            &*out.outputs.make_contiguous()
        else {
            panic!("both reads are answered at once");
        };
        assert!(
            matches!(&tentative.reply.results[0], OpResult::Read { records, .. } if records[0].value == "1")
        );
        assert_eq!(committed.results, [OpResult::Read { records: Vec::new(), more: false }]);
    }

    #[test]
    fn nothing_is_accepted_if_a_key_outside_the_mirror_cannot_be_read() {
        let ((cx, mut out, mut local), mut evaluator) = (member(1), Evaluator::default());
        evaluator.submit(RequestId(1), txn(vec![get("x"), put("m/a", "1")]), Purpose::Tentative);
        evaluator.turn(&cx, &mut out, &mut local).unwrap();
        let (request, failure) = (out.last_request(), dht::Error::Unavailable);
        evaluator.handle_reply(&cx, &mut out, &mut local, request, Err(failure.clone())).unwrap();
        assert!(
            matches!(&out.outputs[0], Output::Answer(_, Err(Error::Dht(it))) if *it == failure)
        );
        assert_eq!(local.backlog.unsettled_count(), 0);
    }
}
