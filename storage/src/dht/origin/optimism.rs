//! Reading a transaction's facts before it is logged, so that it can be decided without votes.
//!
//! The facts count only if, when the transaction is delivered, the catalog shows that none of its
//! keys has been written since. Otherwise it goes through Paxos Commit like any other.

use std::sync::Arc;
use std::time::Duration;

use super::{Origin, Stage};
use crate::catalog::Observation;
use crate::dht::context::Context;
use crate::dht::ids::RequestId;
use crate::dht::message::{Query, Wait, Want};
use crate::dht::outbox::{Event, Outbox, Purpose};
use crate::dht::plan::is_one_phase;
use crate::dht::server::Local;
use crate::model::{Keys, Level};
use crate::txn::{Facts, Txn};

/// How long the replicas may take on a LAN. One slow replica cannot hold up a vote in this way.
const PATIENCE: Duration = Duration::from_millis(150);
/// Where they could take longer than this, a miss would leave too little time for the vote.
const PATIENCE_MAX: Duration = Duration::from_secs(1);
/// A miss costs about as much as a hit saves. So from this many more misses than hits, only one
/// transaction in `SAMPLING` is tried.
const DOUBT_LIMIT: u8 = 8;
const DOUBT_MAX: u8 = 2 * DOUBT_LIMIT;
const SAMPLING: u8 = 16;

/// What a request has done about its facts.
#[derive(Default)]
pub(super) enum Observing {
    #[default]
    NotBegun,
    Done(Observation),
    /// It is logged without them.
    Forgone,
}

/// How well observations have held lately.
#[derive(Default)]
pub(super) struct Odds {
    doubt: u8,
    passed_over: u8,
}

impl Odds {
    pub fn note(&mut self, has_held: bool) {
        self.doubt =
            if has_held { self.doubt.saturating_sub(1) } else { (self.doubt + 1).min(DOUBT_MAX) };
    }

    pub fn is_worth_trying(&mut self) -> bool {
        self.passed_over = (self.passed_over + 1) % SAMPLING;
        self.doubt < DOUBT_LIMIT || self.passed_over == 0
    }
}

impl Origin {
    /// Begins to find the request's facts, if that is of use. Returns whether it must wait for them.
    pub(super) fn observe(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: Local<'_>,
        id: RequestId,
        txn: &Txn,
    ) -> bool {
        let pending = self.requests.get_mut(&id).expect("the caller found it");
        if !matches!(pending.observing, Observing::NotBegun) {
            return false;
        }
        pending.observing = Observing::Forgone;
        if !is_eligible(cx, txn) || !self.odds.is_worth_trying() {
            return false;
        }
        // As of its snapshot, nothing that an interactive transaction read has been replaced.
        let at = txn.read_set().map_or(cx.catalog.last_write(), |it| it.snapshot);
        if !txn.has_conditions() {
            pending.observing = Observing::Done(Observation { at, facts: Facts::default() });
            return false;
        }
        let query = Query {
            txn: Arc::new(txn.without_written_values()),
            point: cx.catalog.point(at),
            slots: txn.footprint().deciding,
            want: Want::Facts,
            wait: Wait::Earlier,
        };
        match local.answer_at_once(cx, &query) {
            Some(share) => {
                pending.observing = Observing::Done(Observation { at, facts: share.facts })
            }
            // Waiting would let the writes that it was put ahead of overtake an interactive transaction.
            None if txn.read_set().is_some() => {}
            // Results would then need a round trip of their own, whereas they travel together with votes.
            None if cx.view.is_wide() && !txn.footprint().read.is_empty() => {}
            // Its facts can be fetched while it is being ordered.
            None if super::prefetch::may_be_firm(cx, txn) => {}
            None if patience(cx) > PATIENCE_MAX => {}
            None => pending.gather = Some(out.gather(Purpose::Request(id), query)),
        }
        pending.gather.is_some()
    }

    /// Returns the stage of a request that has just begun to wait for its facts.
    pub(super) fn observing(cx: &Context) -> Stage {
        Stage::Observing { until: cx.now + patience(cx) }
    }

    /// The request goes on, with its facts or without them.
    pub(super) fn end_observing(
        &mut self,
        out: &mut Outbox,
        id: RequestId,
        found: Option<Observation>,
    ) {
        let pending = self.requests.get_mut(&id).expect("the caller found it");
        out.events.extend(pending.gather.take().map(Event::EndGather));
        match found {
            Some(observation) => pending.observing = Observing::Done(observation),
            // A replica that is slow would cost the next ones far more than a hit saves.
            None => self.odds.doubt = DOUBT_MAX,
        }
        self.restart(id);
    }

    /// Takes the facts that are to be logged with the request.
    pub(super) fn take_observation(&mut self, id: RequestId) -> Option<Observation> {
        let pending = self.requests.get_mut(&id)?;
        match std::mem::replace(&mut pending.observing, Observing::Forgone) {
            Observing::Done(observation) => Some(observation),
            Observing::NotBegun | Observing::Forgone => None,
        }
    }

    /// One of this member's optimistic transactions has been delivered.
    pub fn note_observation(&mut self, out: &mut Outbox, has_held: bool) {
        self.odds.note(has_held);
        out.counters.optimistic_commits += u64::from(has_held);
        out.counters.optimistic_misses += u64::from(!has_held);
    }
}

fn patience(cx: &Context) -> Duration {
    cx.view.timeout(PATIENCE, 3)
}

/// Whether the transaction would need votes, and the catalog could confirm its facts.
fn is_eligible(cx: &Context, txn: &Txn) -> bool {
    cx.policy.is_optimistic
        && cx.catalog.level() >= Level::SECOND
        && !is_one_phase(cx.catalog.ring(), txn.footprint())
        && txn.deciding_keys().all(|keys| matches!(keys, Keys::One(_)))
        && txn.read_set().is_none_or(|it| it.snapshot <= cx.delivered)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_many_misses_only_a_sample_is_tried_until_those_hold_again() {
        let mut odds = Odds::default();
        let mut tried_of_160 = |has_held| {
            let attempt = |_: &u8| odds.is_worth_trying().then(|| odds.note(has_held)).is_some();
            (0..160).filter(attempt).count()
        };
        assert_eq!([true, false, false].map(&mut tried_of_160), [160, 18, 10]);
        assert_eq!([true, true].map(&mut tried_of_160)[1], 160);
    }
}
