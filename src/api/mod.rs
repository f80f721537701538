//! The HTTP API.

mod access;
mod caller;
mod cluster;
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
mod server;
mod sessions;
mod socket;
mod streams;
mod tentative;
mod transactions;
mod watch;

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, patch, post, put};

use crate::node::Handle;
pub(crate) use access::{Access, Settings, TlsFiles};
use error::ApiError;
pub(crate) use server::{BindError, Listener, bind};
use sessions::Sessions;

pub(crate) const BODY_BYTES_MAX: usize = 3 << 19;
pub(crate) const TOO_LARGE: &str = "the request is too large; the limit is 1.5 MiB";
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
        server::run(listener, router(peer.clone()), etcd),
        peer.sessions.tend(&peer.handle)
    );
}

fn router(peer: Peer) -> Router {
    let key = || get(kv::get).put(kv::put).delete(kv::delete);
    Router::new()
        .route("/v1/kv", get(kv::range))
        .route("/v1/kv/", key())
        .route("/v1/kv/{*key}", key())
        .route("/v1/txn", post(kv::txn))
        .route("/v1/transactions", post(transactions::begin))
        .route("/v1/transactions/{id}", delete(transactions::abandon))
        .route("/v1/transactions/{id}/commit", post(transactions::commit))
        .route("/v1/tentative", get(tentative::list))
        .route("/v1/tentative/{id}", get(tentative::show).delete(tentative::dismiss))
        .route("/v1/tentative/{id}/retry", post(tentative::retry))
        .route("/v1/watch", get(watch::watch))
        .route("/v1/leases", get(leases::list).post(leases::grant))
        .route("/v1/leases/{id}", get(leases::show).delete(leases::revoke))
        .route("/v1/leases/{id}/keys", get(leases::keys))
        .route("/v1/leases/{id}/renew", post(leases::renew))
        .route("/v1/status", get(cluster::status))
        .route("/v1/admin/status", get(cluster::admin_status))
        .route("/v1/admin/peers/{*name}", patch(cluster::admin_peer).delete(cluster::admin_peer))
        .route("/v1/admin/token", put(cluster::admin_token))
        .route(
            "/v1/admin/isolation",
            put(cluster::admin_isolation).delete(cluster::admin_unset_isolation),
        )
        .route("/metrics", get(metrics::metrics))
        .route("/health", get(cluster::health))
        .route("/version", get(etcd::version))
        .fallback(async || {
            ApiError::new(
                StatusCode::NOT_FOUND,
                "no_such_route",
                "there is no such route; try /v1/kv/KEY, /v1/txn or /v1/status",
            )
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "bad_method",
                "this route takes other methods; see the Allow header",
            )
        })
        .with_state(peer)
}

fn json_response(body: &impl serde::Serialize) -> Response {
    with_json(json::encode(body))
}

fn with_json(body: bytes::Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}
