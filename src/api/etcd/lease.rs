//! The Lease service.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use pulsetree_storage::catalog::Refusal;
use pulsetree_storage::dht::Error;
use pulsetree_storage::model::{Key, LeaseId};

use super::Node;
use super::budget::MemoryBudget;
use super::call::Source;
use super::inbox::Inbox;
use super::proto::{
    Done, Empty, Lease, LeaseGrantRequest, LeaseLeasesResponse, LeaseResponse,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
};
use super::status::{self, Status};

/// etcd's bounds. A shorter time is raised, and a longer one refused.
const SECONDS_MIN: i64 = 2;
const SECONDS_MAX: i64 = 9_000_000_000;
/// A client renews all its leases on one stream, so they must not each wait a round trip.
const RENEWALS_MAX: usize = 256;

pub(super) async fn grant(
    node: Arc<Node>,
    request: LeaseGrantRequest,
) -> Result<LeaseResponse, Status> {
    let (id, ttl) =
        ((request.id != 0).then_some(LeaseId(request.id)), request.ttl.max(SECONDS_MIN));
    if ttl > SECONDS_MAX {
        return Err(status::LONG_LEASE);
    }
    let LeaseId(id) = node.handle.grant(id, ttl.unsigned_abs()).await?;
    Ok(LeaseResponse { header: node.latest_header(), id, ttl })
}

pub(super) async fn revoke(node: Arc<Node>, Lease { id }: Lease) -> Result<Done, Status> {
    Ok(node.done(node.handle.revoke(LeaseId(id)).await?))
}

pub(super) async fn time_to_live(
    node: Arc<Node>,
    LeaseTimeToLiveRequest { id, keys }: LeaseTimeToLiveRequest,
) -> Result<(LeaseTimeToLiveResponse, MemoryBudget), Status> {
    let look = async {
        let keys = if keys { node.handle.lease_keys(LeaseId(id)).await? } else { Vec::new() };
        Ok((node.handle.lease(LeaseId(id)).await?, keys))
    };
    let (ttl, granted_ttl, keys) = match if_live(look.await)? {
        Some((lease, keys)) => (lease.remaining.as_secs() as i64, lease.seconds as i64, keys),
        None => (-1, 0, Vec::new()),
    };
    let mut budget = MemoryBudget::default();
    budget.grow(keys.iter().map(Key::len).sum())?;
    Ok((
        LeaseTimeToLiveResponse { header: node.latest_header(), id, ttl, granted_ttl, keys },
        budget,
    ))
}

pub(super) async fn list(
    node: Arc<Node>,
    _: Empty,
) -> Result<(LeaseLeasesResponse, MemoryBudget), Status> {
    let leases = node.handle.all_leases().await?;
    let (leases, mut budget): (Vec<_>, _) =
        (leases.iter().map(|it| Lease { id: it.id.0 }).collect(), MemoryBudget::default());
    budget.grow(size_of_val(leases.as_slice()))?;
    Ok((LeaseLeasesResponse { header: node.latest_header(), leases }, budget))
}

fn if_live<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(Error::Refused(Refusal::NoLease(_))) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// A keep-alive stream. It answers in the order of the requests.
pub(super) struct Renewals {
    node: Arc<Node>,
    inbox: Inbox,
    under_way: FuturesOrdered<BoxFuture<'static, Result<LeaseResponse, Status>>>,
}

impl Renewals {
    pub fn new(node: Arc<Node>, inbox: Inbox) -> Self {
        Self { node, inbox, under_way: FuturesOrdered::new() }
    }
}

impl Source for Renewals {
    type Item = LeaseResponse;

    async fn next(&mut self) -> Result<Option<LeaseResponse>, Status> {
        loop {
            let has_room = !self.inbox.is_ended() && self.under_way.len() < RENEWALS_MAX;
            tokio::select! {
                biased;
                Some(renewed) = self.under_way.next() => return renewed.map(Some),
                lease = self.inbox.next(), if has_room => {
                    self.under_way.extend(lease?.map(|lease| renew(self.node.clone(), lease).boxed()));
                }
                else => return Ok(None),
            }
        }
    }
}

/// A time of 0 says that the lease is gone.
async fn renew(node: Arc<Node>, Lease { id }: Lease) -> Result<LeaseResponse, Status> {
    let ttl =
        if_live(node.handle.renew(LeaseId(id)).await)?.map_or(0, |lease| lease.seconds as i64);
    Ok(LeaseResponse { header: node.latest_header(), id, ttl })
}
