//! How the API reaches the core.

use std::time::Duration;

use pulsetree_overlay::net::{Roster, Token};
use pulsetree_quorum::MemberId;
use pulsetree_storage::dht::{Error, Reply, Request};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, timeout_at};

use super::driver::{Asker, Driver, Input};
use crate::Status;

/// The core answers sooner than this, unless its thread is stalled.
const DEADLINE: Duration = Duration::from_millis(4900);
const ENQUEUE_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Handle {
    pub(super) inputs: flume::Sender<Input>,
    pub(super) roster: watch::Receiver<Roster>,
}

impl Handle {
    /// Whether `token` is the cluster token, as far as this peer knows.
    pub fn is_cluster_token(&self, token: &Token) -> bool {
        self.roster.borrow().keyring.current().matches(token)
    }

    /// Returns once this peer knows of all that any other had acknowledged before.
    pub async fn catch_up(&self) -> Result<(), Error> {
        self.request(Request::nothing()).await.map(drop)
    }

    pub async fn request(&self, request: Request) -> Result<Reply, Error> {
        let may_write = match &request {
            Request::Transact { txn, .. } => !txn.is_read_only(),
            Request::ReadLocal(_) => false,
            Request::Administer(_) => true,
        };
        let (answer, answered) = oneshot::channel();
        let start = Instant::now();
        self.enqueue(start, Input::Request(request, Asker::Client(answer))).await?;
        match timeout_at(start + DEADLINE, answered).await {
            Ok(Ok(answer)) => answer,
            _ if may_write => Err(Error::Timeout),
            _ => Err(Error::Overloaded),
        }
    }

    /// On failure the core has certainly not got the input. A send that is cancelled may have
    /// gone through, so this never waits inside one.
    async fn enqueue(&self, start: Instant, mut input: Input) -> Result<(), Error> {
        loop {
            match self.inputs.try_send(input) {
                Ok(()) => return Ok(()),
                Err(flume::TrySendError::Full(back)) if start.elapsed() < ENQUEUE_TIMEOUT => {
                    input = back
                }
                Err(_) => return Err(Error::Overloaded),
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.inspect(Driver::status).await
    }

    pub async fn member_named(&self, name: String) -> Result<Option<MemberId>, Error> {
        self.inspect(move |driver| driver.core.dht().catalog().named(&name)).await
    }

    async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Driver) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (answer, answered) = oneshot::channel();
        let start = Instant::now();
        self.enqueue(start, Input::Inspect(Box::new(|driver| drop(answer.send(look(driver))))))
            .await?;
        timeout_at(start + DEADLINE, answered)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Error::Overloaded)
    }
}
