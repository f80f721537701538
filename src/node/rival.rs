//! Noticing that a peer which is alone in its cluster has been told to join another.

use std::path::PathBuf;

use bytes::Bytes;
use pulsetree_overlay::ClusterId;
use pulsetree_overlay::net::{Address, Bootstrap, Found, Identity, Token, canvass};
use pulsetree_storage::catalog::Catalog;

use super::data::{Files, Membership};
use super::founders::QUESTION;
use super::options::{Options, StartError};

/// The bootstrap addresses of a founder that nobody has joined.
pub(super) struct Rival {
    identity: Identity,
    cluster: ClusterId,
    token: Token,
    addresses: Vec<Address>,
    data: PathBuf,
}

impl Rival {
    /// Fails at once if the peer was also given a token that its cluster has never had.
    pub fn of(
        files: &Files,
        membership: &Membership,
        options: &Options,
    ) -> Result<Option<Self>, StartError> {
        let is_suspect = !options.bootstrap.is_empty() && membership.member == Catalog::FOUNDER;
        if !is_suspect || files.catalog()?.issued() > 1 || !files.peer_table()?.is_empty() {
            return Ok(None);
        }
        if options.token.as_ref().is_some_and(|token| !membership.keyring.has_had(token)) {
            return Err(StartError::OwnCluster(options.data.clone()));
        }
        // After a recovery, the addresses may well lead to what is left of the old cluster.
        if !membership.cluster.began_empty() {
            tracing::warn!(
                "this directory has a cluster of its own, so --bootstrap joins no other; leave it out"
            );
            return Ok(None);
        }
        let addresses = options.bootstrap.iter().filter_map(|place| match place {
            Bootstrap::At(address) => Some(address.clone()),
            Bootstrap::Mdns => None,
        });
        Ok(Some(Self {
            identity: files.identity()?,
            cluster: membership.cluster,
            token: membership.keyring.current().clone(),
            addresses: addresses.collect(),
            data: options.data.clone(),
        }))
    }

    /// Fails if a peer of another cluster with the same token is at any of the addresses.
    pub async fn look(&self) -> Result<(), StartError> {
        let asks = self
            .addresses
            .iter()
            .map(|it| canvass(&self.identity, &self.token, it, Bytes::from_static(QUESTION)));
        let is_rival = |found: &Found| match found {
            Found::Other(cluster, _) => ![self.cluster, ClusterId::NONE].contains(cluster),
            _ => false,
        };
        match futures::future::join_all(asks).await.iter().flat_map(|it| &it.found).any(is_rival) {
            true => Err(StartError::OwnCluster(self.data.clone())),
            false => Ok(()),
        }
    }
}
