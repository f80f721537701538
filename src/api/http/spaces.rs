//! The routes that make, change and delete spaces, and the one that removes a peer, which concerns its spaces too.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use percent_encoding::percent_decode_str;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::Replicas;

use super::error::ApiError;
use super::request::{self, Parameters, Received, path_tail};
use super::{Peer, json_response, with_json};
use crate::client::json::{self, Empty, NewSpace, Seating};
use crate::node::Founders;

/// The names in `/v1/spaces/SPACE/members/PEER`, as far as the path goes.
fn names(uri: &Uri) -> [String; 2] {
    let mut parts = uri.path().splitn(6, '/').skip(3).step_by(2);
    [(); 2].map(|()| {
        percent_decode_str(parts.next().unwrap_or_default()).decode_utf8_lossy().into_owned()
    })
}

fn is_forced(uri: &Uri) -> Result<bool, ApiError> {
    Parameters::parse(uri, &["force"])?.flag("force")
}

pub(super) async fn list(State(peer): State<Peer>) -> Result<Response, ApiError> {
    Ok(with_json(request::hold(json::encode(&json::Spaces {
        spaces: peer.spaces()?.list().await,
    }))?))
}

pub(super) async fn show(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    Ok(json_response(&peer.spaces()?.show(&names(&uri)[0]).await?))
}

pub(super) async fn create(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    Parameters::parse(&parts.uri, &[])?;
    let NewSpace { name, zone, peers, replicas } =
        json::parse(&payload.bytes, "an object with `name`, and `zone` or `peers`")?;
    let founders = match (zone, peers) {
        (Some(zone), None) => Founders::Zone(zone),
        (None, Some(peers)) if !peers.is_empty() => Founders::Named(peers),
        _ => return Err("give either a `zone` or some `peers`".into()),
    };
    let replicas = replicas.map(|it| it.map_or(Replicas::All, Replicas::Count));
    peer.spaces()?.create(peer.handle()?, name, founders, replicas).await?;
    Ok(json_response(&Empty {}))
}

pub(super) async fn delete(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    peer.spaces()?.delete(peer.handle()?, &names(&uri)[0], is_forced(&uri)?).await?;
    Ok(json_response(&Empty {}))
}

pub(super) async fn add(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    Parameters::parse(&parts.uri, &[])?;
    let Seating { weight } = match payload.bytes.trim_ascii() {
        b"" => Seating::default(),
        _ => json::parse(&payload.bytes, "an object, perhaps with `weight`")?,
    };
    let [space, name] = names(&parts.uri);
    peer.spaces()?.add(peer.handle()?, &space, &name, weight.map(Weight)).await?;
    Ok(json_response(&Empty {}))
}

pub(super) async fn remove(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    Parameters::parse(&uri, &[])?;
    let [space, name] = names(&uri);
    peer.spaces()?.remove(peer.handle()?, &space, &name).await?;
    Ok(json_response(&Empty {}))
}

pub(super) async fn remove_peer(
    State(peer): State<Peer>,
    Received(parts, _): Received,
) -> Result<Response, ApiError> {
    let name = String::from_utf8_lossy(&path_tail(&parts.uri, "/v1/admin/peers/")).into_owned();
    // The first release ignored any parameters here.
    let is_forced =
        parts.uri.query().is_some_and(|it| it.contains("force")) && is_forced(&parts.uri)?;
    let endangered = peer.spaces()?.remove_peer(peer.handle()?, &name, is_forced).await?;
    Ok(json_response(&json::Removal { endangered }))
}
