//! The routes for status and administration.

use axum::extract::State;
use axum::http::{HeaderMap, Method, Uri};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use pulsetree_overlay::net::Token;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{self, Action, Change, Refusal, Secret};
use pulsetree_storage::dht;
use pulsetree_storage::model::{Keys, Level};
use pulsetree_storage::txn::{Failure, check_keys};

use super::error::ApiError;
use super::request::{self, Received, path_tail};
use super::{Peer, json_response, with_json};
use crate::client::json::{self, Compaction, NewLevel, NewToken, PeerChange};
use crate::client::protocol::CLUSTER_TOKEN;
use crate::node::{Handle, check_label};
use crate::{ErrorCode, Isolation, PrefixIsolation, text};

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;

pub(super) async fn status(State(peer): State<Peer>) -> Result<Response, ApiError> {
    Ok(json_response(&peer.status().await?))
}

pub(super) async fn ring(State(peer): State<Peer>) -> Result<Response, ApiError> {
    Ok(with_json(request::hold(json::encode(&peer.handle()?.ring().await?))?))
}

pub(super) async fn compact(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let Compaction { revision } =
        json::parse(&payload.bytes, "an object, perhaps with `revision`")?;
    let handle = peer.handle()?;
    let revision = match revision {
        Some(revision) => Revision(revision),
        None => handle.catch_up().await?,
    };
    let oldest = match handle.compact(revision).await {
        Ok(_) => revision,
        Err(dht::Error::Refused(Refusal::Revision(Failure::Compacted(horizon)))) => horizon,
        Err(dht::Error::Refused(Refusal::Revision(failure))) => {
            return Err(dht::Error::Failed(failure).into());
        }
        Err(error) => return Err(error.into()),
    };
    Ok(json_response(&Compaction { revision: Some(oldest.0) }))
}

pub(super) async fn admin_level(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let handle = authorize_change(&peer, &parts.headers).await?;
    let NewLevel { level } = json::parse(&payload.bytes, "an object with `level`")?;
    handle.administer(Action::Raise(Level(level.get()))).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_status(
    State(peer): State<Peer>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    authorize(&peer, &headers)?;
    Ok(json_response(&peer.status().await?))
}

/// PATCH changes a peer, and DELETE starts to remove it.
pub(super) async fn admin_peer(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let handle = authorize_change(&peer, &parts.headers).await?;
    let name = String::from_utf8_lossy(&path_tail(&parts.uri, "/v1/admin/peers/")).into_owned();
    let member =
        handle.member_named(name).await?.ok_or(dht::Error::Refused(Refusal::NoSuchMember))?;
    let action = if parts.method == Method::DELETE {
        Action::Leave(member)
    } else {
        let PeerChange { weight, zone, root_priority } =
            json::parse(&payload.bytes, "an object with `weight`, `zone` or `root_priority`")?;
        zone.iter().flatten().try_for_each(|zone| check_label(zone).map(drop))?;
        Action::Change {
            member,
            change: Change { weight: weight.map(Weight), zone, root_priority },
        }
    };
    handle.administer(action).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_token(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let handle = authorize_change(&peer, &parts.headers).await?;
    // The parser's message could quote the secret.
    let NewToken { token } = serde_json::from_slice(&payload.bytes)
        .map_err(|_| r#"the body must be {"token": "the new token"}"#)?;
    let token = check_token(&token)?;
    peer.access.keep_apart_from(&token).map_err(|error| error.to_string())?;
    handle.administer(Action::Rotate(Secret(token.reveal().to_owned()))).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_isolation(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let handle = authorize_change(&peer, &parts.headers).await?;
    let PrefixIsolation { prefix, isolation } =
        json::parse(&payload.bytes, "an object with `prefix` and `isolation`")?;
    check_keys(&Keys::prefix(&prefix))?;
    let isolation = match isolation {
        Isolation::Strict => catalog::Isolation::Strict,
        Isolation::Interval => catalog::Isolation::Interval,
        Isolation::Unknown => return Err("`isolation` must be strict or interval".into()),
    };
    handle.administer(Action::Isolate(prefix.into(), Some(isolation))).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_unset_isolation(
    State(peer): State<Peer>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let handle = authorize_change(&peer, &headers).await?;
    let prefix = request::Parameters::parse(&uri, &["prefix"])?
        .bytes("prefix")
        .ok_or("give the `prefix` to unset")?;
    check_keys(&Keys::prefix(&prefix))?;
    handle.administer(Action::Isolate(prefix, None)).await?;
    Ok(json_response(&json::Empty {}))
}

fn check_token(text: &str) -> Result<Token, String> {
    let is_fit = |token: &Token| {
        TOKEN_BYTES.contains(&token.reveal().len()) && !token.reveal().contains(text::is_control)
    };
    let (least, most) = TOKEN_BYTES.into_inner();
    let advice = || format!("a new token needs {least} to {most} bytes, on one line");
    Token::new(text).filter(is_fit).ok_or_else(advice)
}

/// A peer that lags may still take a token that has been replaced, so it catches up first.
async fn authorize_change<'a>(peer: &'a Peer, headers: &HeaderMap) -> Result<&'a Handle, ApiError> {
    peer.handle()?
        .catch_up()
        .await
        .map(drop)
        .or_else(|error| authorize(peer, headers).and(Err(error.into())))?;
    authorize(peer, headers)
}

fn authorize<'a>(peer: &'a Peer, headers: &HeaderMap) -> Result<&'a Handle, ApiError> {
    let handle = peer.handle()?;
    let decoded =
        request::header(headers, CLUSTER_TOKEN)?.and_then(|text| BASE64_STANDARD.decode(text).ok());
    let token = decoded.and_then(|bytes| Token::new(std::str::from_utf8(&bytes).ok()?));
    if !token.is_some_and(|token| handle.is_cluster_token(&token)) {
        let message = "this needs the cluster token, and the one given is missing or wrong; give --token-file or the peer's --data";
        return Err(ApiError::new(ErrorCode::WrongToken, message));
    }
    Ok(handle)
}
