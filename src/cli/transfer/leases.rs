//! Keeping the imported leases alive until the import ends, since their replicas cannot do so yet.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinHandle;

use crate::{Client, Error, ErrorCode, Lease, LeaseId};

const REQUESTS_MAX: usize = 64;
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Leases {
    keeper: Keeper,
    renewals: JoinHandle<()>,
}

#[derive(Clone)]
struct Keeper {
    client: Client,
    /// When each is next to be renewed.
    due: Arc<Mutex<BTreeMap<LeaseId, Instant>>>,
}

impl Leases {
    pub fn new(client: Client) -> Self {
        let keeper = Keeper { client, due: Arc::default() };
        Self { renewals: tokio::spawn(keeper.clone().renew_when_due()), keeper }
    }

    /// Grants those that are new, under their own ids, so that their replicas can go on renewing
    /// them. One that has run out is never granted again: it has taken its keys along.
    pub async fn adopt(&self, leases: &BTreeMap<LeaseId, u64>) -> Result<(), Error> {
        let keeper = &self.keeper;
        let new = leases.iter().filter(|(id, _)| !keeper.due().contains_key(id));
        let grant = async |(&id, &ttl)| match keeper.client.grant_as(Some(id), ttl).await {
            Err(error) if error.error_code() == ErrorCode::LeaseExists => keeper.renew(id).await,
            granted => granted.map(|lease| keeper.note(&lease)),
        };
        stream::iter(new).map(Ok).try_for_each_concurrent(REQUESTS_MAX, grant).await
    }

    /// Gives each its whole time. Fails if one has run out.
    pub async fn finish(&self) -> Result<(), Error> {
        let all: Vec<_> = self.keeper.due().keys().copied().map(Ok).collect();
        stream::iter(all).try_for_each_concurrent(REQUESTS_MAX, |id| self.keeper.renew(id)).await
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        self.renewals.abort();
    }
}

impl Keeper {
    fn due(&self) -> MutexGuard<'_, BTreeMap<LeaseId, Instant>> {
        self.due.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, lease: &Lease) {
        self.due().insert(lease.id, Instant::now() + Duration::from_secs(lease.ttl.min(3600)) / 3);
    }

    async fn renew(&self, id: LeaseId) -> Result<(), Error> {
        self.client.renew(id).await.map(|lease| self.note(&lease))
    }

    /// A failure that matters shows in [`Leases::finish`].
    async fn renew_when_due(self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let now = Instant::now();
            let due: Vec<_> =
                self.due().iter().filter(|(_, at)| **at <= now).map(|(&id, _)| id).collect();
            stream::iter(due).map(|id| self.renew(id)).buffer_unordered(REQUESTS_MAX).count().await;
        }
    }
}
