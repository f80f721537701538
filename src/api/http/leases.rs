//! The routes for leases.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use pulsetree_storage::dht::LeaseStatus;
use pulsetree_storage::model::LeaseId;

use super::error::ApiError;
use super::request::{self, Parameters, Received, path_tail};
use super::{Peer, json_response, with_json};
use crate::Lease;
use crate::client::json;
use crate::client::protocol::LEASE_SECONDS_MAX;

pub(super) async fn grant(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    Parameters::parse(&parts.uri, &[])?;
    let json::Grant { id, ttl } = json::parse(&payload.bytes, "an object with `ttl`")?;
    if !(1..=LEASE_SECONDS_MAX).contains(&ttl) {
        return Err(format!("`ttl` must be from 1 to {LEASE_SECONDS_MAX} seconds").into());
    }
    let id = peer.handle()?.grant(id.filter(|&id| id != 0).map(LeaseId), ttl).await?;
    Ok(json_response(&Lease { id: crate::LeaseId(id.0), ttl, remaining_ms: ttl * 1000 }))
}

pub(super) async fn renew(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    Ok(json_response(&lease(peer.handle()?.renew(id(&uri)?).await?)))
}

pub(super) async fn revoke(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    Ok(json_response(&json::Written { revision: peer.handle()?.revoke(id(&uri)?).await?.0 }))
}

pub(super) async fn show(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    Ok(json_response(&lease(peer.handle()?.lease(id(&uri)?).await?)))
}

pub(super) async fn keys(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    let keys =
        peer.handle()?.lease_keys(id(&uri)?).await?.into_iter().map(json::Key::new).collect();
    Ok(with_json(request::hold(json::encode(&json::LeaseKeys { keys }))?))
}

pub(super) async fn list(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    let (handle, is_local) = (peer.handle()?, Parameters::parse(&uri, &["read"])?.is_local()?);
    let leases = if is_local { handle.local_leases().await } else { handle.leases().await }?;
    let leases = leases.into_iter().map(lease).collect();
    Ok(with_json(request::hold(json::encode(&json::Leases { leases }))?))
}

fn id(uri: &Uri) -> Result<LeaseId, ApiError> {
    Parameters::parse(uri, &[])?;
    let tail = path_tail(uri, "/v1/leases/");
    let text = tail.split(|&byte| byte == b'/').next().unwrap_or_default();
    request::number("a lease's id", text).map(LeaseId)
}

fn lease(LeaseStatus { id, seconds, remaining }: LeaseStatus) -> Lease {
    let remaining_ms = u64::try_from(remaining.as_millis()).unwrap_or(u64::MAX);
    Lease { id: crate::LeaseId(id.0), ttl: seconds, remaining_ms }
}
