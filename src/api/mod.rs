//! The HTTP API.

mod cluster;
mod error;
pub(crate) mod json;
mod kv;
mod lower;
mod request;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, patch, post};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;

use crate::node::Handle;
use error::ApiError;

pub(crate) const BODY_BYTES_MAX: usize = 3 << 19;
pub(crate) const TOO_LARGE: &str = "the request is too large; the limit is 1.5 MiB";
pub(crate) const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub(crate) const IDEMPOTENCY_SEQUENCE: &str = "Idempotency-Sequence";
/// Carries the cluster token, in base64.
pub(crate) const CLUSTER_TOKEN: &str = "Pulsetree-Token";

/// Further clients wait to be accepted.
const CONNECTIONS_MAX: usize = 4096;
const HEAD_BYTES_MAX: usize = 64 << 10;
/// How long a connection may be idle, or take over a request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);

/// The peer behind the API, once it has joined.
#[derive(Clone)]
struct Peer(Arc<OnceLock<Handle>>);

impl Peer {
    fn handle(&self) -> Result<&Handle, ApiError> {
        let message =
            "this peer is still starting or joining its cluster; see its log, or try another peer";
        self.0
            .get()
            .ok_or_else(|| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "no_primary", message))
    }
}

pub(crate) async fn bind(address: &str) -> io::Result<TcpListener> {
    let address = address.strip_prefix("http://").unwrap_or(address);
    let address =
        tokio::net::lookup_host(address).await?.min().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(CONNECTIONS_MAX as u32)
}

pub(crate) async fn serve(listener: TcpListener, handle: Arc<OnceLock<Handle>>) {
    let service = TowerToHyperService::new(router(Peer(handle)));
    let room = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(HEAD_BYTES_MAX);
    while let Ok(permit) = room.clone().acquire_owned().await {
        match listener
            .accept()
            .await
            .and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream))
        {
            Ok(stream) => {
                let connection = http.serve_connection(TokioIo::new(stream), service.clone());
                // A connection that fails is its client's affair.
                tokio::spawn(async move { drop((connection.await, permit)) });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a client");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

fn router(peer: Peer) -> Router {
    let key = || get(kv::get).put(kv::put).delete(kv::delete);
    Router::new()
        .route("/v1/kv", get(kv::range))
        .route("/v1/kv/", key())
        .route("/v1/kv/{*key}", key())
        .route("/v1/txn", post(kv::txn))
        .route("/v1/status", get(cluster::status))
        .route("/v1/admin/status", get(cluster::admin_status))
        .route("/v1/admin/peers/{*name}", patch(cluster::admin_peer).delete(cluster::admin_peer))
        .route("/v1/admin/token", axum::routing::put(cluster::admin_token))
        .route("/health", get(cluster::health))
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
