//! pulsetree's own HTTP API.
//!
//! `routes` names the handler of each path. A handler reads its request with `request`, converts it
//! with `from_json`, asks the core through a [`Handle`], and converts the reply with `to_json`.

mod cluster;
pub(super) mod error;
mod from_json;
mod kv;
mod leases;
mod metrics;
mod openapi;
mod parameters;
mod probes;
mod request;
pub(super) mod routes;
mod sessions;
mod tentative;
mod transactions;
mod watch;

use std::sync::{Arc, OnceLock};

use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::Access;
use crate::ErrorCode;
use crate::client::json;
use crate::node::Handle;
use error::ApiError;
use sessions::Sessions;

/// The peer behind the API, once it has joined.
#[derive(Clone)]
pub(super) struct Peer {
    handle: Arc<OnceLock<Handle>>,
    access: Arc<Access>,
    sessions: Arc<Sessions>,
}

impl Peer {
    pub fn new(handle: Arc<OnceLock<Handle>>, access: Arc<Access>) -> Self {
        Self { handle, access, sessions: Arc::default() }
    }

    /// Looks after the open interactive transactions, and never returns.
    pub async fn tend_sessions(&self) {
        self.sessions.tend(&self.handle).await
    }

    async fn status(&self) -> Result<crate::Status, ApiError> {
        let status = self.handle()?.status().await?;
        Ok(crate::Status { transactions_open: self.sessions.count() as u64, ..status })
    }

    fn handle(&self) -> Result<&Handle, ApiError> {
        let message =
            "this peer is still starting or joining its cluster; see its log, or try another peer";
        self.handle.get().ok_or_else(|| ApiError::new(ErrorCode::NoPrimary, message))
    }
}

pub(super) fn json_response(body: &impl serde::Serialize) -> Response {
    with_json(json::encode(body))
}

fn with_json(body: bytes::Bytes) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}
