//! Clients that write tentatively, at any peer and whatever its state.

use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_storage::dht::{Request, RequestId};
use pulsetree_storage::model::{Key, Keys, Record};
use pulsetree_storage::tentative::{Accepted, Fate, Id};
use pulsetree_storage::txn::{Op, OpResult, RANGE_LIMIT_MAX, Txn};

use super::{Workload, World};
use crate::history::{Kind, Operation, Verdict};

#[derive(Default)]
pub(super) struct TentativeClients {
    pub pause_max: Option<Duration>,
    ask_at: Time,
    asked: Vec<(RequestId, MemberId, Operation)>,
    /// With the peer that accepted it, its marker, and whether it can only commit.
    accepted: Vec<(Id, MemberId, Key, bool)>,
    pub history: Vec<Operation>,
    pub committed: u64,
    pub aborted: u64,
    pub accepted_cut_off: u64,
}

impl TentativeClients {
    pub fn is_idle(&self) -> bool {
        self.asked.is_empty()
    }

    pub fn attend(&mut self, world: &mut World, workload: &mut Workload, may_ask: bool) {
        for (request, peer, mut operation) in std::mem::take(&mut self.asked) {
            let Some(answer) = world.tentative_answer(request) else {
                self.asked.push((request, peer, operation));
                continue;
            };
            let Kind::Tentative(marker) = &operation.kind else { continue };
            operation.verdict = match answer {
                Some(Ok(Accepted { id, reply })) => {
                    let [clause, ..] = operation.txn.clauses() else { unreachable!("it is valid") };
                    let is_blind = clause.guards.is_empty()
                        && clause
                            .then
                            .iter()
                            .all(|op| matches!(op, Op::Put { .. } | Op::Delete(_)));
                    self.accepted.push((
                        id.expect("it writes its marker"),
                        peer,
                        marker.clone(),
                        is_blind,
                    ));
                    self.accepted_cut_off +=
                        u64::from(world.core(peer).is_some_and(|core| !core.dht().is_primary()));
                    Verdict::Done(reply)
                }
                Some(Err(_)) => Verdict::NotDone,
                None => Verdict::Unknown,
            };
            self.history.push(operation);
        }
        let running = world.running();
        if let Some(pause_max) = self.pause_max.filter(|_| may_ask && world.now() >= self.ask_at)
            && let Some(&peer) = world.rng.choice(&running)
        {
            self.ask_at = world.now() + world.between((Duration::ZERO, pause_max));
            let ((txn, kind), began) = (workload.generate_tentative(), world.now());
            let operation = Operation {
                txn: txn.clone(),
                kind,
                began,
                ended: began,
                verdict: Verdict::Unknown,
            };
            self.asked.push((world.submit_tentative(peer, txn), peer, operation));
        }
    }

    pub fn await_settled(world: &mut World) {
        world.run_until("the backlogs are empty, and the mirrors current", |world| {
            world.cores().all(|core| {
                let (prefixes, position) = core.offline().mirrored();
                let is_wanted =
                    world.mirrors.get(&core.me()).is_some_and(|wanted| !wanted.is_empty());
                core.offline().unsettled() == 0
                    && is_wanted != prefixes.is_empty()
                    && (!is_wanted || position == core.dht().catalog().last_write())
                    && core.offline().outcomes_through() == core.dht().catalog().last_write()
            })
        });
    }

    /// Every peer must tell the outcome that the data shows, and have no pending write left.
    pub fn check(&mut self, world: &mut World, last: &[Record], has_rolled_back: bool) {
        let running = world.running();
        for (id, author, marker, is_blind) in &self.accepted {
            let fates: Vec<_> = running.iter().map(|&peer| world.fate(peer, *id)).collect();
            let fate = &fates[0];
            assert!(
                fates.iter().all(|other| other == fate),
                "on {id} of {author}, {running:?} say {fates:?}"
            );
            let is_applied = last.iter().any(|record| record.key == marker);
            let is_sound = match fate {
                Some(Fate::Committed) => is_applied,
                Some(Fate::Aborted(_)) => !is_applied && !is_blind,
                // Its only disk has gone.
                None => !is_applied && (has_rolled_back || !running.contains(author)),
                Some(Fate::Tentative { .. } | Fate::Forgotten) => false,
            };
            assert!(is_sound, "{id} of {author} is {fate:?}; applied: {is_applied}");
            self.committed += u64::from(is_applied);
            self.aborted += u64::from(matches!(fate, Some(Fate::Aborted(_))));
        }
        for peer in running.into_iter().filter(|_| self.pause_max.is_some()) {
            for prefix in ["k", "k1", "k{g}"] {
                let keys = Keys::prefix(prefix.as_bytes());
                let records = last.iter().filter(|it| keys.contains(&it.key)).cloned().collect();
                let read = Arc::new(
                    Txn::of(vec![Op::Read {
                        keys,
                        limit: RANGE_LIMIT_MAX,
                        revision: None,
                        with_values: true,
                    }])
                    .expect("valid"),
                );
                let expected = [OpResult::Read { records, more: false }];
                assert_eq!(
                    world.call_tentative(peer, read.clone()).expect("all is well").reply.results,
                    expected,
                    "at {peer}"
                );
                assert_eq!(
                    world.insist(peer, &Request::ReadLocal(read)).results,
                    expected,
                    "at {peer}"
                );
            }
        }
    }
}
