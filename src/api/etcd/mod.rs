//! etcd's v3 API, over gRPC and as its JSON gateway, lowered onto the one transaction model.
//!
//! gRPC is framed here, on HTTP bodies, so that both encodings share every handler and every
//! limit on memory, and an idle stream keeps no buffers.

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
mod routes;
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

use std::sync::{Arc, OnceLock};

use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Error, Reply, Request};
use pulsetree_storage::txn::Txn;
use tokio::sync::OnceCell;

use crate::node::Handle;
pub(super) use cluster::version;
pub(crate) use cluster::{MemberUrl, MemberUrls};
use proto::{Done, ResponseHeader};
use status::Status;
pub(super) use wire::Wire;

pub(super) struct Etcd {
    handle: Arc<OnceLock<Handle>>,
    member_urls: MemberUrls,
    node: OnceCell<Arc<Node>>,
}

/// The peer, once it has joined, with the numbers by which etcd's clients know it.
struct Node {
    handle: Handle,
    cluster_id: u64,
    member_id: u64,
    member_urls: MemberUrls,
}

impl Etcd {
    pub fn new(handle: Arc<OnceLock<Handle>>, member_urls: MemberUrls) -> Arc<Self> {
        Arc::new(Self { handle, member_urls, node: OnceCell::new() })
    }

    async fn node(&self) -> Result<Arc<Node>, Status> {
        if let Some(node) = self.node.get() {
            return Ok(node.clone());
        }
        let introduce = async || {
            let handle = self.handle.get().ok_or(status::STARTING)?.clone();
            let status = handle.status().await?;
            let [cluster_id, member_id] =
                [&status.cluster_id, &status.peer_id].map(cluster::number);
            let member_urls = self.member_urls.clone();
            Ok(Arc::new(Node { handle, cluster_id, member_id, member_urls }))
        };
        Box::pin(self.node.get_or_try_init(introduce)).await.cloned()
    }
}

impl Node {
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
