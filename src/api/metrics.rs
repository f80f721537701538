//! `GET /metrics`, in Prometheus's text format.

use std::fmt::Write;

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::Peer;
use super::error::ApiError;

/// Each number and flag of the status is a gauge, and each of its counters a counter.
pub(super) async fn metrics(State(peer): State<Peer>) -> Result<Response, ApiError> {
    let status = json!(peer.status().await?);
    let mut text = String::new();
    for (fields, suffix, kind) in
        [(&status, "", "gauge"), (&status["counters"], "_total", "counter")]
    {
        for (name, value) in fields.as_object().into_iter().flatten() {
            let number =
                if let Value::Bool(flag) = value { Some(u64::from(*flag)) } else { value.as_u64() };
            if let Some(number) = number {
                let _ = writeln!(
                    text,
                    "# TYPE pulsetree_{name}{suffix} {kind}\npulsetree_{name}{suffix} {number}"
                );
            }
        }
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response())
}
