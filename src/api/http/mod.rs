//! pulsetree's own HTTP API.
//!
//! `routes` names the handler of each path, and what `gate` must ask of its callers. A handler reads its
//! request with `request`, converts it with `from_json`, asks the core through a [`Handle`], and converts
//! the reply with `to_json`.

mod accounts;
mod cluster;
pub(super) mod error;
mod from_json;
mod gate;
mod grants;
mod kv;
mod leases;
mod metrics;
mod openapi;
mod parameters;
mod probes;
mod request;
pub(super) mod routes;
mod sessions;
mod spaces;
mod tentative;
mod transactions;
mod watch;

use std::sync::Arc;

use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::Access;
use super::admission::caller::{Caller, Denied};
use crate::client::json;
use crate::node::{Handle, Principal, Spaces};
use error::ApiError;
pub(super) use gate::shows_cluster_token;
pub(super) use sessions::session_peer;
use sessions::{AllSessions, Sessions};

/// What all requests share.
pub(super) struct Service {
    access: Arc<Access>,
    sessions: AllSessions,
}

/// Who sends a request. The server adds it to each.
#[derive(Clone)]
pub(super) struct Visit {
    pub caller: Arc<Caller>,
    pub verdict: Result<Principal, Denied>,
    /// This peer's own handle for the request's space, unless that is `default`.
    pub space: Option<Handle>,
}

/// The peer, as one request may use it.
#[derive(Clone)]
pub(super) struct Peer {
    service: Arc<Service>,
    caller: Arc<Caller>,
    /// It acts for the caller. There is none until the peer has joined.
    handle: Option<Handle>,
}

impl Service {
    pub fn new(access: Arc<Access>) -> Arc<Self> {
        Arc::new(Self { access, sessions: AllSessions::default() })
    }

    /// Looks after the open interactive transactions, and never returns.
    pub async fn tend_sessions(&self) {
        self.sessions.tend().await
    }
}

impl Peer {
    async fn status(&self) -> Result<crate::Status, ApiError> {
        let (status, certificate_automatic) =
            (self.handle()?.status().await?, self.service.access.is_automatic());
        Ok(crate::Status {
            transactions_open: self.sessions()?.count() as u64,
            certificate_automatic,
            ..status
        })
    }

    fn sessions(&self) -> Result<Arc<Sessions>, ApiError> {
        Ok(self.service.sessions.of(self.handle()?))
    }

    fn spaces(&self) -> Result<&Spaces, ApiError> {
        Ok(self.service.access.spaces.get().ok_or(Denied::Starting)?)
    }

    fn handle(&self) -> Result<&Handle, ApiError> {
        self.handle.as_ref().ok_or_else(|| Denied::Starting.into())
    }
}

pub(super) fn json_response(body: &impl serde::Serialize) -> Response {
    with_json(json::encode(body))
}

fn with_json(body: bytes::Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}
