//! Leases: keys that go when nobody renews them.

use std::fmt;
use std::time::Duration;

use hyper::Method;
use serde::{Deserialize, Serialize};

use super::json;
use super::transport::{Call, Effect};
use super::{Client, Error, unexpected};

/// The number by which the cluster knows a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LeaseId(pub i64);

impl fmt::Display for LeaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A timer that the cluster keeps. When it runs out, the keys that were put under it are deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Lease {
    /// Give this to a put, to tie its key to the lease.
    pub id: LeaseId,
    /// The seconds that it lasts from each renewal.
    pub ttl: u64,
    /// What was left of that, as the peer that answered saw it.
    pub remaining_ms: u64,
}

/// A lease that has ended, or never was, gives an error with the code `no_such_lease`.
impl Client {
    /// Makes a lease that lasts at least `ttl` from now, and from the start of each call of
    /// [`renew`](Self::renew) that succeeds. Put keys under it with
    /// [`Op::put_leased`](super::Op::put_leased).
    pub async fn grant(&self, ttl: Duration) -> Result<Lease, Error> {
        self.grant_as(None, ttl.as_secs().saturating_add(u64::from(ttl.subsec_nanos() > 0))).await
    }

    pub(crate) async fn grant_as(&self, id: Option<LeaseId>, ttl: u64) -> Result<Lease, Error> {
        let body = json::encode(&json::Grant { id: id.map(|id| id.0), ttl });
        // An attempt whose answer is lost leaves a lease with no keys, which runs out.
        self.call(Call {
            body,
            ..Call::new(Method::POST, "/v1/leases".to_owned(), Effect::Repeatable)
        })
        .await
    }

    /// Gives the lease its whole time again.
    pub async fn renew(&self, id: LeaseId) -> Result<Lease, Error> {
        let call = Call::new(Method::POST, format!("/v1/leases/{id}/renew"), Effect::Repeatable);
        self.call(Call { is_urgent: true, ..call }).await
    }

    /// Ends the lease, and deletes its keys at one revision. Returns one at which they are gone.
    pub async fn revoke(&self, id: LeaseId) -> Result<u64, Error> {
        let call = Call::new(Method::DELETE, format!("/v1/leases/{id}"), Effect::Repeatable);
        self.call(call).await.map(|json::Written { revision }| revision)
    }

    /// Tells how much time the lease has left, without renewing it.
    pub async fn lease(&self, id: LeaseId) -> Result<Lease, Error> {
        self.call(Call::new(Method::GET, format!("/v1/leases/{id}"), Effect::None)).await
    }

    /// The keys that have the lease, in order.
    pub async fn lease_keys(&self, id: LeaseId) -> Result<Vec<Vec<u8>>, Error> {
        let json::LeaseKeys { keys } = self
            .call(Call::new(Method::GET, format!("/v1/leases/{id}/keys"), Effect::None))
            .await?;
        keys.into_iter().map(|key| key.into_bytes().map_err(|_| unexpected())).collect()
    }

    /// Lists all leases of the cluster.
    pub async fn leases(&self) -> Result<Vec<Lease>, Error> {
        let read = if self.is_local() { "?read=local" } else { "" };
        let call = Call::new(Method::GET, format!("/v1/leases{read}"), Effect::None);
        self.call(call).await.map(|json::Leases { leases }| leases)
    }
}
