//! An interactive transaction, stepped through as the API does it: begin, some reads, commit.

use std::sync::Arc;

use pulsetree_base::MemberId;
use pulsetree_storage::catalog::{Action, LeaseOp, RequestKey};
use pulsetree_storage::dht::{Reply, Request};
use pulsetree_storage::model::LeaseId;
use pulsetree_storage::txn::{Draft, Op, Txn};

use super::{Workload, World};
use crate::history::Kind;

pub(super) struct Interactive {
    /// All its requests go to this peer.
    pub peer: MemberId,
    reservation: LeaseId,
    draft: Option<Draft>,
    /// The operations of each request to come, last first; and of the one under way.
    steps: Vec<Vec<Op>>,
    asked: Vec<Op>,
    /// Of its commit, until that is sent.
    kind: Option<Kind>,
}

impl Interactive {
    /// With its first request.
    pub fn begin(world: &mut World, workload: &mut Workload, peer: MemberId) -> (Self, Request) {
        let (mut steps, kind) = workload.generate_steps();
        steps.reverse();
        let (reservation, request) = match world.rng.u8(0..12) {
            0 => {
                let lease = LeaseId(world.rng.i64(1 << 32..));
                (lease, Request::Administer(Action::Reserve(lease, vec![workload.keys(6)])))
            }
            _ => (LeaseId::NONE, Request::nothing()),
        };
        (
            Self { peer, reservation, draft: None, steps, asked: Vec::new(), kind: Some(kind) },
            request,
        )
    }

    /// Takes the reply to the last request, and gives the next.
    pub fn next(&mut self, world: &World, reply: &Reply) -> Option<(Request, Kind)> {
        let draft = self.draft.get_or_insert(Draft::new(reply.revision, self.reservation));
        // A peer that is behind the snapshot has restarted, which ends its transactions.
        let catalog = world.core(self.peer)?.dht().catalog();
        self.kind.as_ref().filter(|_| catalog.last_write() >= draft.snapshot())?;
        draft.extend(std::mem::take(&mut self.asked), reply.results.clone()).expect("it is small");
        while let Some(mut ops) = self.steps.pop() {
            draft.claim(&mut ops);
            if let Some(txn) = draft.preview(&ops).expect("it is valid") {
                self.asked = ops;
                return Some((Request::Preview(Arc::new(txn), draft.snapshot()), Kind::LocalRead));
            }
            draft.extend(ops, Vec::new()).expect("it is small");
        }
        let txn: Arc<Txn> =
            draft.commit(catalog.last_write(), |keys| catalog.prefixes().is_interval(keys)).into();
        let kind = self.kind.take()?;
        let key = if let Kind::Write(marker) = &kind {
            Some(RequestKey::new(marker, 0, &txn))
        } else {
            None
        };
        Some((Request::Transact { txn, key }, kind))
    }

    /// Some clients die instead, and leave the reservation to run out.
    pub fn end(self, world: &mut World) {
        if self.reservation != LeaseId::NONE
            && world.core(self.peer).is_some()
            && world.rng.u8(0..8) > 0
        {
            world.submit(
                self.peer,
                Request::Administer(Action::Lease(self.reservation, LeaseOp::Revoke)),
            );
        }
    }
}
