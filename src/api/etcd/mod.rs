//! etcd's v3 API, over gRPC and as its JSON gateway, lowered onto the one transaction model.
//!
//! gRPC is framed here, on HTTP bodies, so that both encodings share every handler and every
//! limit on memory, and an idle stream keeps no buffers.

mod auth;
mod budget;
mod call;
mod cluster;
mod compression;
mod convert;
mod election;
mod health;
mod inbox;
mod kv;
mod lease;
mod lock;
mod maintenance;
mod outline;
mod range;
mod range_stream;
pub(crate) mod routes;
mod selection;
mod snapshot;
mod splice;
mod status;
mod view;
mod walk;
mod watch;
mod watcher;
mod wire;

/// The messages, generated from the files in `proto`.
#[allow(clippy::all, missing_docs)]
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/etcd.rs"));
    include!(concat!(env!("OUT_DIR"), "/etcd.serde.rs"));
}

use std::net::IpAddr;
use std::sync::Arc;

use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Reply, Request};
use pulsetree_storage::txn::Txn;
use tokio::sync::OnceCell;

use super::Access;
use crate::node::{Handle, Principal};
pub(super) use cluster::version;
pub(crate) use cluster::{MemberUrl, MemberUrls};
use proto::{Done, ResponseHeader};
use status::Status;
pub(super) use wire::Wire;

pub(super) struct Etcd {
    access: Arc<Access>,
    member_urls: Arc<MemberUrls>,
    node: OnceCell<Node>,
}

/// The peer, once it has joined, with the numbers by which etcd's clients know it.
struct Node {
    /// It acts for the caller.
    handle: Handle,
    cluster_id: u64,
    member_id: u64,
    member_urls: Arc<MemberUrls>,
}

impl Etcd {
    pub fn new(access: Arc<Access>, member_urls: MemberUrls) -> Arc<Self> {
        Arc::new(Self { access, member_urls: member_urls.into(), node: OnceCell::new() })
    }

    async fn node(&self) -> Result<&Node, Status> {
        if let Some(node) = self.node.get() {
            return Ok(node);
        }
        let introduce = async || {
            let handle = self.access.handle.get().ok_or(status::STARTING)?.clone();
            let status = handle.status().await?;
            let [cluster_id, member_id] =
                [&status.cluster_id, &status.peer_id].map(cluster::number);
            Ok(Node { handle, cluster_id, member_id, member_urls: self.member_urls.clone() })
        };
        Box::pin(self.node.get_or_try_init(introduce)).await
    }
}

impl Node {
    fn on_behalf_of(
        &self,
        principal: Principal,
        source: Option<IpAddr>,
        space: Option<&Handle>,
    ) -> Self {
        Self {
            handle: space.unwrap_or(&self.handle).on_behalf_of(principal, source),
            // To its clients, each space is a cluster.
            cluster_id: self.cluster_id ^ space.and_then(Handle::space).map_or(0, |(id, _)| id.0),
            member_urls: self.member_urls.clone(),
            ..*self
        }
    }

    fn header(&self, revision: Revision) -> Option<ResponseHeader> {
        let &Self { cluster_id, member_id, .. } = self;
        let (revision, raft_term) = (signed(revision), self.handle.epoch());
        Some(ResponseHeader { cluster_id, member_id, revision, raft_term })
    }

    fn latest_header(&self) -> Option<ResponseHeader> {
        self.header(self.handle.revision())
    }

    fn done(&self, revision: Revision) -> Done {
        Done { header: self.header(revision) }
    }

    fn transact(&self, txn: Txn) -> impl Future<Output = Result<Reply, Error>> {
        self.handle.request(Request::Transact { txn: Arc::new(txn), key: None })
    }
}

fn signed(revision: Revision) -> i64 {
    revision.0.try_into().unwrap_or(i64::MAX)
}

/// In a request, 0 or less means "now".
fn given(revision: i64) -> Option<Revision> {
    (revision > 0).then(|| Revision(revision.unsigned_abs()))
}
