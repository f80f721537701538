//! Running a client's transaction on the mirror or on what holders give, under the overlay.

use std::collections::BTreeSet;
use std::sync::Arc;

use pulsetree_base::codec;
use pulsetree_pulse::Revision;

use super::record::{self, RANGE_KEYS_MAX, Reading};
use super::state::State;
use super::table::decode;
use super::view::{Need, View, through};
use super::{Accepted, Continuation, Error, Id, Offline, Output, Purpose, Tentative, is_tentative};
use crate::dht::{self, Dht, Lost, Reply, Request, RequestId};
use crate::disk::StoreError;
use crate::model::Record;
use crate::store::Cost;
use crate::txn::{Guard, Op, OpResult, Operand, RESULT_BYTES_MAX, Txn};

pub(super) struct Job {
    id: RequestId,
    txn: Arc<Txn>,
    purpose: Purpose,
    /// What to read from holders, and from the mirror.
    remote: Vec<Need>,
    mirrored: Vec<Need>,
    /// At which the holders are asked.
    pub revision: Revision,
}

impl Offline {
    pub(super) fn begin(
        &mut self,
        dht: &mut Dht,
        id: RequestId,
        txn: Arc<Txn>,
        purpose: Purpose,
    ) -> Result<(), StoreError> {
        if let Err(error) = record::check_txn(&txn)
            && purpose == Purpose::Tentative
        {
            self.outputs.push_back(Output::Answer(id, Err(error)));
            return Ok(());
        }
        let (mirrored, remote) = match self.needs(&txn, purpose)? {
            Ok(needs) => needs.into_iter().partition(|need| self.mirror.covers(&need.keys)),
            Err(error) => {
                self.outputs.push_back(Output::Answer(id, Err(error)));
                return Ok(());
            }
        };
        let mut job = Job { id, txn, purpose, remote, mirrored, revision: Revision(0) };
        if job.remote.is_empty() {
            return self.finish(
                dht,
                job,
                Ok(Reply { revision: Revision(0), succeeded: true, results: Vec::new() }),
            );
        }
        job.revision = self.latest_readable().min(dht.catalog().last_write());
        if job.revision < dht.catalog().horizon() {
            return self.finish(dht, job, Err(dht::Error::Unavailable));
        }
        let reads = job.remote.iter().map(|need| Op::Read {
            keys: need.keys.clone(),
            limit: need.committed,
            revision: None,
            with_values: true,
        });
        let reads = Arc::new(Txn::of(reads.collect()).expect("they are a part of a valid one"));
        let request =
            if dht.is_primary() { Request::Preview } else { Request::ReadBy }(reads, job.revision);
        self.ask(dht, Continuation::Evaluate(job), request);
        Ok(())
    }

    /// Any later, the data might include a transaction that the overlay would apply again.
    fn latest_readable(&self) -> Revision {
        let born = self.backlog.firsts().map(|it| it.born).min();
        born.map_or(Revision(u64::MAX), |born| born.max(self.outcomes.position()))
    }

    pub(super) fn finish(
        &mut self,
        dht: &mut Dht,
        job: Job,
        reply: Result<Reply, dht::Error>,
    ) -> Result<(), StoreError> {
        let outcome = match reply {
            // An older transaction has come meanwhile.
            Ok(reply) if !job.remote.is_empty() && reply.revision > self.latest_readable() => {
                return self.begin(dht, job.id, job.txn, job.purpose);
            }
            Ok(reply) => self
                .view(&job.remote, reply, &job.mirrored, job.purpose)?
                .and_then(|view| self.run(dht, &job.txn, view)),
            Err(error) => Err(error.into()),
        };
        let output = match (outcome, job.purpose) {
            (Ok((reply, Some(tentative))), _) => match self.accept(&tentative)? {
                Ok(()) => {
                    self.unstored[0].push((job.id, Accepted { id: Some(tentative.id), reply }));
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
        self.outputs.push_back(output);
        Ok(())
    }

    /// Also gives the transaction to store, if it writes.
    fn run(
        &self,
        dht: &Dht,
        txn: &Arc<Txn>,
        view: View,
    ) -> Result<(Reply, Option<Tentative>), Error> {
        if txn.guards().any(|guard| view.cuts.contains_key(&guard.keys)) {
            return Err(Error::TooLarge);
        }
        let began = self.backlog.meter.spent();
        let reads = txn.ops().filter(|op| matches!(op, Op::Read { .. })).filter_map(Op::reads);
        for keys in txn.guards().map(|guard| guard.keys.clone()).chain(reads) {
            self.backlog.meter.add(view.state.select(&keys).count() as Cost);
            self.check_cost(began)?;
        }
        let mut own = Tentative {
            id: Id { sequence: self.last.sequence + 1, ..self.last },
            clock: self.backlog.clock.saturating_add(1).max(self.since_1970().as_micros() as u64),
            born: view.revision.max(dht.catalog().last_write()),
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
            after.extend(self.backlog.sources(keys, view.revisions[*asked]));
            self.check_cost(began)?;
        }
        for (clause, guards) in own.clauses() {
            for (index, guard) in (0..).zip(guards) {
                after.extend(self.backlog.sources(&guard.keys, view.revisions[&guard.keys]));
                self.check_cost(began)?;
                if compares_overlaid_revision(guard, &view.state) {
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

    fn accept(&mut self, tentative: &Tentative) -> Result<Result<(), Error>, StoreError> {
        let encoded = codec::encode(tentative);
        Ok(match tentative.check(encoded.len()) {
            // The rest is for what it carries.
            Ok(()) if self.backlog.memory > self.policy.backlog_bytes / 4 * 3 => Err(Error::Full),
            Ok(()) if !self.has_room() => Err(dht::Error::Overloaded.into()),
            Ok(()) => {
                self.last = tentative.id;
                // The copy keeps no buffer of a connection in memory.
                self.backlog.insert(&mut self.table, decode(&encoded)?);
                self.gossip.has_news = true;
                Ok(())
            }
            refused => refused,
        })
    }
}

/// Such a guard would mean something else on the revisions that the writes get in the end.
fn compares_overlaid_revision(guard: &Guard, state: &State) -> bool {
    let (revision, of): (_, fn(&Record) -> Revision) = match guard.operand {
        Operand::ModRevision(revision) => (revision, |record| record.mod_revision),
        Operand::CreateRevision(revision) => (revision, |record| record.create_revision),
        _ => return false,
    };
    is_tentative(revision)
        || (revision > Revision(0) && state.select(&guard.keys).map(of).any(is_tentative))
}
