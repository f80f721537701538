//! The routes for status and administration.

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use pulsetree_overlay::net::Token;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{self, Action, Change, Refusal, Replicas, Secret};
use pulsetree_storage::dht;
use pulsetree_storage::model::{Keys, Level};
use pulsetree_storage::txn::{Failure, check_keys};

use super::error::ApiError;
use super::request::{self, Received, path_tail};
use super::{Peer, json_response, with_json};
use crate::api::admission::authority::new_authority;
use crate::client::json::{self, Compaction, NewLevel, NewToken, PeerChange};
use crate::node::check_label;
use crate::{Isolation, PrefixIsolation, text};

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
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
    let NewLevel { level } = json::parse(&payload.bytes, "an object with `level`")?;
    handle.administer(Action::Raise(Level(level.get()))).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn activity(State(peer): State<Peer>) -> Result<Response, ApiError> {
    Ok(with_json(request::hold(json::encode(&peer.handle()?.activity().await?))?))
}

pub(super) async fn backup_settings(State(peer): State<Peer>) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
    let security = handle.security_for_backup().await?;
    let users_base64 = (security != Default::default())
        .then(|| BASE64_STANDARD.encode(pulsetree_base::codec::encode(&security)));
    Ok(json_response(&json::BackupSettings {
        replicas: handle.status().await?.replicas,
        users_base64,
        spaces: if handle.sees_cluster() { peer.spaces()?.names() } else { Vec::new() },
    }))
}

pub(super) async fn admin_replicas(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let json::NewReplicas { replicas } = json::parse(&payload.bytes, "an object with `replicas`")?;
    peer.handle()?
        .administer(Action::Replicate(
            replicas.map_or(Replicas::All, Replicas::Count),
            Default::default(),
        ))
        .await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_authority(State(peer): State<Peer>) -> Result<Response, ApiError> {
    peer.handle()?
        .administer(Action::Authority { authority: new_authority(), replace: true })
        .await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_peer(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
    let name = String::from_utf8_lossy(&path_tail(&parts.uri, "/v1/admin/peers/")).into_owned();
    let member =
        handle.member_named(name).await?.ok_or(dht::Error::Refused(Refusal::NoSuchMember))?;
    let PeerChange { weight, zone, root_priority } =
        json::parse(&payload.bytes, "an object with `weight`, `zone` or `root_priority`")?;
    zone.iter().flatten().try_for_each(|zone| check_label(zone).map(drop))?;
    let action = Action::Change {
        member,
        change: Change { weight: weight.map(Weight), zone, root_priority },
    };
    handle.administer(action).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_token(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
    // The parser's message could quote the secret.
    let NewToken { token } = serde_json::from_slice(&payload.bytes)
        .map_err(|_| r#"the body must be {"token": "the new token"}"#)?;
    let token = check_token(&token)?;
    peer.service.access.keep_apart_from(&token).map_err(|error| error.to_string())?;
    handle.administer(Action::Rotate(Secret(token.reveal().to_owned()))).await?;
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn admin_isolation(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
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
) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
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
