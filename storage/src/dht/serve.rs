//! Answering other members' queries from this member's slots.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_pulse::Revision;
use pulsetree_quorum::{MemberId, Time};

use super::message::{Patience, Query, Share, Tag, Unanswered, Want};
use super::replica::{Waiter, WorkId};
use super::{Dht, Message};
use crate::store::{Changes, Event, StoreError, Tail};
use crate::txn::{Op, OpResult};

/// Results beyond this wait for the next turn, so that they do not pile up or starve heartbeats.
const TURN_BYTES_MAX: usize = 8 << 20;
/// Events have a share of each turn of their own, so that watchers do not hold reads up. A version
/// that is looked at counts as this many bytes, and a query as this many versions.
const VERSION_BYTES: usize = 256;
const QUERY_VERSIONS: usize = 16;
const PARKED_MAX: usize = 16_384;
/// Whoever asked has given up or asked again by then.
const PARKED_TIMEOUT: Duration = Duration::from_secs(6);

/// Queries that wait for earlier writes, or for delivery to catch up.
#[derive(Default)]
pub(super) struct Parking {
    queries: BTreeMap<u64, Parked>,
    issued: u64,
    /// Those that wait for delivery, or for a later turn.
    early: Vec<u64>,
    /// In this turn: results, then events.
    served_bytes: [usize; 2],
}

impl Parking {
    /// Whether this turn has served all that it may, of either kind.
    pub fn is_spent(&self) -> bool {
        self.served_bytes.iter().any(|&bytes| bytes > TURN_BYTES_MAX)
    }
}

struct Parked {
    from: MemberId,
    tag: Tag,
    query: Box<Query>,
    since: Time,
}

impl Query {
    /// The writes up to here must be finished first.
    fn through(&self) -> Revision {
        if self.patience == Patience::Itself { self.moment.after.next() } else { self.moment.after }
    }
}

impl Dht {
    pub(super) fn handle_query(
        &mut self,
        from: MemberId,
        tag: Tag,
        query: Box<Query>,
    ) -> Result<(), StoreError> {
        self.parking.issued += 1;
        self.serve(self.parking.issued, Parked { from, tag, query, since: self.now })
    }

    pub(super) fn resume_query(&mut self, id: u64) -> Result<(), StoreError> {
        self.parking.queries.remove(&id).map_or(Ok(()), |parked| self.serve(id, parked))
    }

    /// Call it once in each turn.
    pub(super) fn resume_early_queries(&mut self, has_delivered: bool) -> Result<(), StoreError> {
        let was_spent = self.parking.is_spent();
        self.parking.served_bytes = [0; 2];
        if !has_delivered && !was_spent {
            return Ok(());
        }
        std::mem::take(&mut self.parking.early).into_iter().try_for_each(|id| self.resume_query(id))
    }

    fn serve(&mut self, id: u64, parked: Parked) -> Result<(), StoreError> {
        let Query { slots, want, patience, .. } = &*parked.query;
        let blocker = self.blocker(&parked.query);
        let is_early = self.delivered < parked.query.through();
        let kind = usize::from(matches!(want, Want::Events { .. }));
        let is_spent = self.parking.served_bytes[kind] > TURN_BYTES_MAX;
        if is_spent && self.parking.queries.len() < PARKED_MAX {
            self.parking.early.push(id);
            self.parking.queries.insert(id, parked);
            return Ok(());
        }
        let must_wait = is_early || blocker.is_some();
        let holds = self.holding().current.covers(*slots);
        let answer = if (!holds && (!is_early || *patience == Patience::None))
            || ((must_wait || is_spent) && self.parking.queries.len() >= PARKED_MAX)
        {
            Err(Unanswered::Elsewhere)
        } else if must_wait && *patience == Patience::None {
            Err(Unanswered::Behind(self.replica.applied_in(*slots, self.delivered)))
        } else if must_wait {
            match blocker {
                Some(blocker) => self.replica.wait(blocker, Waiter::Query(id)),
                None => self.parking.early.push(id),
            }
            self.parking.queries.insert(id, parked);
            return Ok(());
        } else {
            self.evaluate(&parked.query)?
        };
        self.send(parked.from, Message::Answer(parked.tag, answer.map(Box::new)));
        Ok(())
    }

    /// `None` if the query needs other members, must wait or fails; ask in the usual way then.
    pub(super) fn serve_at_once(&mut self, query: &Query) -> Option<Share> {
        let is_ready = self.holding().current.covers(query.slots)
            && !self.parking.is_spent()
            && self.delivered >= query.through()
            && self.blocker(query).is_none();
        is_ready.then(|| self.evaluate(query))?.ok()?.ok()
    }

    fn blocker(&self, query: &Query) -> Option<WorkId> {
        let Query { txn, slots, want, patience, .. } = query;
        let ops = txn.ops().filter(|_| *want != Want::Facts);
        let keys = ops.filter_map(|op| {
            op.reads().or_else(|| op.writes().filter(|_| *patience == Patience::Itself))
        });
        self.replica.blocker(txn.deciding_keys().chain(keys), *slots, query.through())
    }

    fn evaluate(&mut self, query: &Query) -> Result<Result<Share, Unanswered>, StoreError> {
        let Query { txn, moment, slots, want, .. } = query;
        let past = txn
            .ops()
            .filter_map(|op| if let Op::Read { revision, .. } = op { *revision } else { None });
        // Reads below the horizon fail the transaction, so their results are never used.
        let oldest = past
            .filter(|revision| *want != Want::Facts && *revision >= moment.horizon)
            .chain(if let Want::Events { from, .. } = want {
                Some(from.revision.previous())
            } else {
                None
            })
            // What an interactive transaction is judged by reaches back to the horizon.
            .chain(txn.basis().map(|_| moment.horizon.previous()))
            .fold(moment.after, Ord::min);
        if oldest < self.catalog.collectable() {
            return Ok(Err(Unanswered::Compacted));
        }
        let facts = txn.observe(&self.store, *moment, *slots)?;
        let path = match want {
            Want::Results(Some(path)) => path.clone(),
            _ => txn.guess(&facts, *slots),
        };
        let results = match want {
            Want::Facts | Want::Events { .. } => None,
            Want::Results(_) => txn.results(&path, &self.store, *moment, *slots)?,
        };
        self.parking.served_bytes[0] +=
            results.iter().flatten().map(OpResult::bytes).sum::<usize>();
        Ok(Ok(Share {
            facts,
            path,
            results,
            changes: self.events(query)?,
            delivered: self.delivered.max(self.store.ledger.delivered),
        }))
    }

    fn events(
        &mut self,
        Query { txn, moment, slots, want, .. }: &Query,
    ) -> Result<Changes, StoreError> {
        let (Want::Events { from, with_previous, bytes, is_long }, Some(Op::Read { keys, .. })) =
            (want, txn.ops().next())
        else {
            return Ok(Changes::default());
        };
        let (changes, scanned) = self.store.events(&Tail {
            keys,
            slots: *slots,
            from,
            through: moment.after,
            with_previous: *with_previous,
            bytes_max: self.policy.chunk_bytes.min(*bytes as usize),
            scanned_max: if *is_long {
                4 * self.policy.scan_step
            } else {
                self.policy.scan_step / 4
            },
            may_overflow: *is_long,
        })?;
        let bytes: usize = changes.events.iter().map(Event::bytes).sum();
        self.parking.served_bytes[1] += bytes + (scanned + QUERY_VERSIONS) * VERSION_BYTES;
        Ok(changes)
    }

    pub(super) fn expire_queries(&mut self) {
        let Parking { queries, early, .. } = &mut self.parking;
        let before = queries.len();
        while let Some(oldest) =
            queries.first_entry().filter(|entry| self.now - entry.get().since > PARKED_TIMEOUT)
        {
            oldest.remove();
        }
        if queries.len() < before {
            early.retain(|id| queries.contains_key(id));
            self.replica.retain_waiters(
                |waiter| !matches!(waiter, Waiter::Query(id) if !queries.contains_key(id)),
            );
        }
    }
}
