//! The client port: the HTTP API, etcd's API and the dashboard.
//!
//! `server` accepts connections and decides who is served. `routes` names the handler of each path.
//! A handler reads its request with `request` and `json`, turns it into the one transaction model
//! with `lower`, and asks the core through a [`Handle`].

mod access;
mod caller;
mod cluster;
mod dashboard;
mod error;
pub(crate) mod etcd;
pub(crate) mod json;
mod kv;
mod leases;
mod lobby;
mod lower;
mod metrics;
pub(crate) mod raise;
mod request;
mod routes;
mod server;
mod sessions;
mod sites;
mod socket;
mod streams;
mod tentative;
mod transactions;
mod watch;

use std::sync::{Arc, OnceLock};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::node::Handle;
pub(crate) use access::{Access, Settings, TlsFiles};
use error::ApiError;
pub(crate) use server::{BindError, Listener, bind};
use sessions::Sessions;
pub(crate) use sites::{HostName, is_local};

pub(crate) const BODY_BYTES_MAX: usize = 3 << 19;
pub(crate) const TOO_LARGE: &str = "the request is too large; the limit is 1.5 MiB";
/// Ten years.
pub(crate) const LEASE_SECONDS_MAX: u64 = 315_360_000;
pub(crate) const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub(crate) const IDEMPOTENCY_SEQUENCE: &str = "Idempotency-Sequence";
/// Carries the cluster token, in base64.
pub(crate) const CLUSTER_TOKEN: &str = "Pulsetree-Token";

/// The peer behind the API, once it has joined.
#[derive(Clone)]
struct Peer {
    handle: Arc<OnceLock<Handle>>,
    access: Arc<Access>,
    sessions: Arc<Sessions>,
}

impl Peer {
    async fn status(&self) -> Result<crate::Status, ApiError> {
        let status = self.handle()?.status().await?;
        Ok(crate::Status { transactions_open: self.sessions.count() as u64, ..status })
    }

    fn handle(&self) -> Result<&Handle, ApiError> {
        let message =
            "this peer is still starting or joining its cluster; see its log, or try another peer";
        self.handle
            .get()
            .ok_or_else(|| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "no_primary", message))
    }
}

pub(crate) async fn serve(
    listener: Listener,
    handle: Arc<OnceLock<Handle>>,
    member_urls: Vec<etcd::MemberUrl>,
) {
    let access = listener.access.clone();
    let etcd = etcd::Etcd::new(handle.clone(), member_urls);
    let peer = Peer { handle, access, sessions: Arc::default() };
    tokio::join!(
        server::run(listener, routes::router(peer.clone()), etcd),
        peer.sessions.tend(&peer.handle)
    );
}

fn json_response(body: &impl serde::Serialize) -> Response {
    with_json(json::encode(body))
}

fn with_json(body: bytes::Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}
