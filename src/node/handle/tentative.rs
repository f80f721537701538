//! How the API reaches tentative transactions.

use std::sync::Arc;

use pulsetree_storage::dht::{self, Request};
use pulsetree_storage::disk::StoreError;
use pulsetree_storage::tentative::{Accepted, Error, Id, Offline};
use pulsetree_storage::txn::Txn;

use super::Handle;
use crate::node::driver::Input;

impl Handle {
    /// Runs a transaction on committed data and the pending tentative writes.
    pub async fn tentative(&self, txn: Arc<Txn>) -> Result<Accepted, Error> {
        self.await_replay().await?;
        self.permit(|subject| subject.check_txn(&txn)).await?;
        self.ask(!txn.is_read_only(), |answer| Input::Tentative(txn, answer)).await?
    }

    /// If the disk fails, the peer stops.
    pub async fn offline<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Offline) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, dht::Error> {
        self.inspect(|driver| driver.core.with_offline(look)).await?.ok_or(dht::Error::Stopping)
    }

    /// Returns whether it is one that has aborted.
    pub async fn dismiss(&self, id: Id) -> Result<bool, dht::Error> {
        let Some(txn) = self.offline(move |offline| offline.dismissal(id)).await? else {
            return Ok(false);
        };
        self.submit(Request::Transact { txn: Arc::new(txn), key: None }, None).await.map(|_| true)
    }
}
