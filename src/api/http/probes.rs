//! The routes that load balancers and Kubernetes ask whether a peer is well.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use pulsetree_storage::dht;

use super::error::ApiError;
use super::{Peer, json_response};
use crate::client::json;
use crate::{ErrorCode, Problem, Severity};

/// This is what etcd answers.
const WELL: &str = "ok\n";

/// With etcd's `serializable=true`, it only asks whether the peer is alive.
pub(super) async fn health(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    if has(&uri, "serializable=true") {
        check_alive(&peer).await?;
    } else {
        check_ready(&peer).await?;
    }
    Ok(json_response(&json::Health { healthy: true, health: "true" }))
}

pub(super) async fn alive(State(peer): State<Peer>) -> Result<&'static str, ApiError> {
    check_alive(&peer).await.map(|()| WELL)
}

pub(super) async fn started(State(peer): State<Peer>) -> Result<&'static str, ApiError> {
    peer.handle()?.status().await?;
    Ok(WELL)
}

/// As in etcd, the one check that needs a majority can be excluded.
pub(super) async fn ready(State(peer): State<Peer>, uri: Uri) -> Result<&'static str, ApiError> {
    if has(&uri, "exclude=linearizable_read") {
        return started(State(peer)).await;
    }
    check_ready(&peer).await?;
    peer.handle()?.catch_up().await?;
    Ok(WELL)
}

fn has(uri: &Uri, parameter: &str) -> bool {
    uri.query().is_some_and(|query| query.split('&').any(|it| it == parameter))
}

/// Fails only if the core is stuck. A restart would not help a peer that is joining or is cut off.
async fn check_alive(peer: &Peer) -> Result<(), ApiError> {
    if let Ok(handle) = peer.handle() {
        handle.status().await?;
    }
    Ok(())
}

async fn check_ready(peer: &Peer) -> Result<(), ApiError> {
    let status = peer.handle()?.status().await?;
    // A load balancer must go on passing the deletions that free a full disk.
    let is_fatal = |it: &Problem| it.severity == Severity::Error && it.code != "no_space";
    let worst = status.problems.into_iter().find(is_fatal);
    match worst {
        _ if !status.primary => Err(dht::Error::NoPrimary.into()),
        _ if status.slots_unavailable > 0 && !status.disk_stalled => Err(ApiError::new(
            ErrorCode::Unavailable,
            "some keys have no replica that can be reached and whose disk works",
        )),
        Some(Problem { code, message, advice, .. }) => {
            Err(ApiError::new(ErrorCode::from_name(&code), format!("{message} {advice}")))
        }
        None => Ok(()),
    }
}
