//! Leases, as the APIs use them.

use std::sync::Arc;

use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Access, Action, LeaseOp, Refusal};
use pulsetree_storage::dht::{Error, LeaseStatus, Lost, Request};
use pulsetree_storage::model::{Key, Keys, LeaseId};
use pulsetree_storage::txn::{Op, OpResult, RESULT_BYTES_MAX, Txn};
use tokio::sync::Semaphore;

use super::Handle;

/// Ids that a peer picks stay exact in languages whose numbers are doubles.
const PICKED_ID_MAX: i64 = 1 << 53;

/// A list may take the core some milliseconds.
static LISTINGS: Semaphore = Semaphore::const_new(8);

/// A lease that does not exist gives [`Refusal::NoLease`].
impl Handle {
    /// Picks an id if none is given.
    pub async fn grant(&self, id: Option<LeaseId>, seconds: u64) -> Result<LeaseId, Error> {
        let id = id.unwrap_or_else(pick);
        self.administer(Action::Lease(id, LeaseOp::Grant { seconds })).await.map(|_| id)
    }

    /// Reserves keys for an interactive transaction. Returns the lease to renew and revoke, and a
    /// snapshot with every write to them.
    pub async fn reserve(&self, keys: Vec<Keys>) -> Result<(LeaseId, Revision), Error> {
        let id = pick();
        // One that is granted after all runs out, so nothing is in doubt.
        let as_unanswered = |error| if error == Error::Timeout { Error::Unanswered } else { error };
        Ok((id, self.administer(Action::Reserve(id, keys)).await.map_err(as_unanswered)?))
    }

    /// The lease then lasts its whole time from this call on.
    pub async fn renew(&self, id: LeaseId) -> Result<LeaseStatus, Error> {
        self.administer(Action::Lease(id, LeaseOp::Renew)).await?;
        // It has been renewed, so no answer may say that it has not.
        self.local_lease(id).await.map_err(|error| {
            if matches!(error, Error::Overloaded | Error::Unanswered) {
                Error::Timeout
            } else {
                error
            }
        })
    }

    /// Returns a revision at which its keys are gone.
    pub async fn revoke(&self, id: LeaseId) -> Result<Revision, Error> {
        self.administer(Action::Lease(id, LeaseOp::Revoke)).await
    }

    pub async fn lease(&self, id: LeaseId) -> Result<LeaseStatus, Error> {
        self.catch_up().await?;
        self.local_lease(id).await
    }

    async fn local_lease(&self, id: LeaseId) -> Result<LeaseStatus, Error> {
        let status = self.inspect(move |driver| driver.core.dht().lease(id)).await?;
        Ok(status.ok_or(Refusal::NoLease(id))?)
    }

    pub async fn leases(&self) -> Result<Vec<LeaseStatus>, Error> {
        self.catch_up().await?;
        self.local_leases().await
    }

    /// Lists the leases as far as this peer knows them, except those that can only have keys which the caller may not use.
    pub async fn local_leases(&self) -> Result<Vec<LeaseStatus>, Error> {
        let leases = self.scoped_leases().await?.into_iter();
        Ok(self.with_subject(|subject| {
            let shown =
                leases.filter(|(_, scope)| scope.as_ref().is_none_or(|it| subject.meets(it)));
            shown.map(|(lease, _)| lease).collect()
        })?)
    }

    /// Lists all the leases, or fails if the caller may not read all their keys, as etcd does.
    pub async fn all_leases(&self) -> Result<Vec<LeaseStatus>, Error> {
        self.catch_up().await?;
        let leases = self.scoped_leases().await?;
        for (lease, scope) in &leases {
            if !self.with_subject(|subject| {
                scope.as_ref().is_none_or(|it| subject.may(Access::Read, it))
            })? {
                self.check_lease(lease.id, Access::Read).await?;
            }
        }
        Ok(leases.into_iter().map(|(lease, _)| lease).collect())
    }

    /// Each comes with keys among which are all that have it.
    async fn scoped_leases(&self) -> Result<Vec<(LeaseStatus, Option<Keys>)>, Error> {
        let turn = LISTINGS.try_acquire().map_err(|_| Error::Overloaded)?;
        self.inspect(move |driver| {
            let _turn = turn;
            let dht = driver.core.dht();
            let leases = dht
                .catalog()
                .leases()
                .iter()
                .filter(|(id, _)| !dht.catalog().reservations().has(*id));
            leases.filter_map(|(id, lease)| Some((dht.lease(id)?, lease.scope()))).collect()
        })
        .await
    }

    /// Returns keys among which are all that have the lease, as far as this peer knows.
    pub(super) async fn lease_scope(&self, id: LeaseId) -> Result<Option<Keys>, Error> {
        self.inspect(move |driver| driver.core.dht().catalog().leases().get(id)?.scope()).await
    }

    /// The keys that have the lease, in order. Beyond 10,000 they are not of one revision.
    pub async fn lease_keys(&self, id: LeaseId) -> Result<Vec<Key>, Error> {
        let keys = self.as_master("a listing").lease_keys_unchecked(id).await?;
        self.permit_keys_of(id, &keys, Access::Read).await.map(|()| keys)
    }

    pub(super) async fn lease_keys_unchecked(&self, id: LeaseId) -> Result<Vec<Key>, Error> {
        self.catch_up().await?;
        let lease =
            self.inspect(move |driver| driver.core.dht().catalog().leases().get(id).cloned());
        let mut rest = lease.await?.ok_or(Refusal::NoLease(id))?.scope();
        let (mut keys, mut bytes) = (Vec::new(), 0);
        while let Some(scope) = rest.take() {
            let txn = Txn::of(vec![Op::Leased(scope.clone(), id)])
                .expect("the range is made of stored keys");
            let mut reply =
                self.request(Request::Transact { txn: Arc::new(txn), key: None }).await?;
            let Some(page) = reply.results.pop() else { break };
            bytes += page.bytes();
            if bytes > RESULT_BYTES_MAX {
                return Err(Error::Unreadable(Lost::TooLarge));
            }
            if let OpResult::Read { records, more } = page {
                rest = records.last().filter(|_| more).map(|last| scope.after(&last.key));
                keys.extend(records.into_iter().map(|record| record.key));
            }
        }
        Ok(keys)
    }
}

fn pick() -> LeaseId {
    LeaseId(fastrand::i64(1..PICKED_ID_MAX))
}
