//! Clients that grant, renew and revoke leases, and check that none runs out early.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Action, LeaseOp};
use pulsetree_storage::dht::{Request, RequestId};
use pulsetree_storage::model::LeaseId;

use super::World;
use crate::history::Tenures;

const SECONDS: u64 = 1;

#[derive(Default)]
pub(super) struct LeaseClients {
    /// They use the leases from 1 to this.
    leases: i64,
    ask_at: Time,
    asked: Vec<(RequestId, MemberId, LeaseId, Time)>,
    /// Each acknowledged grant or renewal: no later than this revision, and sent at this time.
    promises: Vec<(LeaseId, Revision, Time)>,
    pub lapses: u64,
}

impl LeaseClients {
    pub fn new(leases: i64) -> Self {
        Self { leases, ..Self::default() }
    }

    pub fn attend(&mut self, world: &mut World, may_ask: bool) {
        self.asked.retain(|&(request, peer, id, sent_at)| {
            let Some(answer) = world.answer(request) else { return true };
            let lease = world.core(peer).and_then(|core| core.dht().catalog().leases().get(id));
            let lease = lease.filter(|_| matches!(answer, Some(Ok(_))));
            self.promises.extend(lease.map(|lease| (id, lease.renewed, sent_at)));
            false
        });
        let running = world.running();
        if may_ask
            && self.leases > 0
            && world.now() >= self.ask_at
            && let Some(&peer) = world.rng.choice(&running)
        {
            self.ask_at = world.now() + Duration::from_millis(world.rng.u64(0..400));
            let id = LeaseId(world.rng.i64(1..=self.leases));
            let lease_op = match world.rng.u8(0..10) {
                0..5 => LeaseOp::Grant { seconds: SECONDS },
                5..9 => LeaseOp::Renew,
                _ => LeaseOp::Revoke,
            };
            let request = world.submit(peer, Request::Administer(Action::Lease(id, lease_op)));
            self.asked.extend((lease_op != LeaseOp::Revoke).then_some((
                request,
                peer,
                id,
                world.now(),
            )));
        }
    }

    /// When each lease began and ended. Panics if one ran out within the time that it was promised.
    pub fn check(&mut self, world: &World) -> Tenures {
        let (mut renewed, mut tenures) = (BTreeMap::new(), Tenures::new());
        for (revision, sealed_at, action) in world.agreement.actions() {
            let Action::Lease(id, lease_op) = action else { continue };
            match (lease_op, renewed.get(&id).copied()) {
                (LeaseOp::Grant { .. }, None) | (LeaseOp::Renew, Some(_)) => {
                    tenures.extend(
                        renewed.insert(id, revision).is_none().then_some((revision, (id, true))),
                    );
                    continue;
                }
                (LeaseOp::Revoke, Some(_)) => {}
                (LeaseOp::Lapse(seen), Some(last)) if seen == last => {
                    self.lapses += 1;
                    for (.., sent_at) in
                        self.promises.iter().filter(|(it, at, _)| *it == id && *at < revision)
                    {
                        let lasted = sealed_at + world.jumped - *sent_at;
                        assert!(
                            lasted >= Duration::from_secs(SECONDS),
                            "lease {id} ran out at {revision}, after {lasted:?}"
                        );
                    }
                }
                _ => continue,
            }
            renewed.remove(&id);
            tenures.insert(revision, (id, false));
        }
        tenures
    }
}
