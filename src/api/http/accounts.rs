//! The routes for users and roles, and for signing in.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::Uri;
use axum::response::Response;
use pulsetree_storage::catalog::{AccountRefusal, Accounts, Action, Edit, Password, Refusal};
use pulsetree_storage::dht::Error;

use super::error::ApiError;
use super::request::{self, Received};
use super::{Peer, grants, json_response, with_json};
use crate::api::admission::login::{self, PASSWORD_BYTES_MAX};
use crate::api::admission::secrets::{digests, new_token};
use crate::api::body::{BODY_TIMEOUT, OPEN_BYTES_MAX};
use crate::client::credential::Credential;
use crate::client::json::{self, Empty, NewRole, NewUser, Regrant};
use crate::client::trust::Trust;
use crate::node::{ClientUrl, check_account_name};
use crate::{ErrorCode, Grants, Role};

/// How many peers' URLs a credential has.
const ENDPOINTS_MAX: usize = 7;

/// The accounts, with every change that has been acknowledged.
async fn latest(peer: &Peer) -> Result<Arc<Accounts>, ApiError> {
    let handle = peer.handle()?;
    handle.catch_up().await?;
    // The caller may have lost its right in the meantime.
    handle.require(pulsetree_storage::catalog::Right::Administer).await?;
    Ok(handle.rules().security.accounts.clone())
}

async fn apply(peer: &Peer, edits: Vec<Edit>) -> Result<Response, ApiError> {
    peer.handle()?.administer(Action::EditAccounts(edits)).await?;
    Ok(json_response(&Empty {}))
}

/// The third part of the path.
fn name(uri: &Uri) -> Result<String, ApiError> {
    let part = uri.path().split('/').nth(3).unwrap_or_default();
    let name = percent_encoding::percent_decode_str(part).decode_utf8_lossy().into_owned();
    check_account_name(&name)?;
    Ok(name)
}

/// The parser's message could quote a password.
fn parse_secret<T: serde::de::DeserializeOwned>(
    bytes: &[u8],
    expected: &str,
) -> Result<T, ApiError> {
    json::parse(bytes, expected).map_err(|message| match message.contains("invalid type") {
        true => format!("malformed JSON: a field has the wrong type; expected {expected}").into(),
        false => message.into(),
    })
}

async fn sealed(password: String) -> Result<Password, ApiError> {
    if !(1..=PASSWORD_BYTES_MAX).contains(&password.len()) {
        return Err(format!("a password needs 1 to {PASSWORD_BYTES_MAX} bytes").into());
    }
    Ok(login::seal(password).await?)
}

pub(super) async fn list_users(State(peer): State<Peer>) -> Result<Response, ApiError> {
    let accounts = latest(&peer).await?;
    let users =
        accounts.users.iter().map(|(name, user)| grants::user(&accounts, name, user)).collect();
    Ok(with_json(request::hold(json::encode(&json::Users { users }))?))
}

pub(super) async fn add_user(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let NewUser { name, grants, password, enable } =
        parse_secret(&payload.bytes, "an object with `name` and `grants`")?;
    check_account_name(&name)?;
    let change = Regrant { grant: grants, password: password.map(Some), ..Regrant::default() };
    let mut edits = vec![Edit::AddUser(name.clone())];
    edits.extend(user_edits(&peer, &name, change, false).await?);
    edits.extend((enable != Some(false)).then_some(Edit::SetEnabled(true)));
    issue(&peer, name, edits).await
}

pub(super) async fn rotate_user(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    issue(&peer, name(&uri)?, Vec::new()).await
}

/// Gives the user a new token together with the edits. All that could fail comes first, so that no token is lost.
async fn issue(peer: &Peer, user: String, mut edits: Vec<Edit>) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
    handle.catch_up().await?;
    let trust = match handle
        .rules()
        .security
        .authority
        .as_ref()
        .filter(|_| peer.service.access.is_automatic())
    {
        Some(authority) => Trust::Cluster(authority.certificate.clone()),
        None if peer.service.access.is_automatic() => {
            return Err(ApiError::new(
                ErrorCode::Unavailable,
                "the cluster has no CA yet; try again",
            ));
        }
        None => Trust::System,
    };
    let (token, status, spaces) = (new_token(), handle.status().await?, peer.spaces()?);
    edits.push(Edit::SetToken(user.clone(), digests(&token)));
    handle.administer(Action::EditAccounts(edits)).await?;
    let space =
        handle.rules().security.accounts.users.get(&user).and_then(|it| it.spaces.first().cloned());
    let home = space.as_deref().map(|name| spaces.peers_of(name)).unwrap_or_default();
    let endpoints = endpoints(status, &home, peer.caller.scheme());
    let credential = Credential { token, user, endpoints, trust, space };
    Ok(json_response(&json::Issued { credential: credential.reveal(), token: credential.token }))
}

/// One URL of each peer that has this scheme: first those of the user's `home`, and then this peer's. Loopback counts only if there is nothing else.
fn endpoints(mut status: crate::Status, home: &[String], scheme: &str) -> Vec<String> {
    status.peers.sort_by_key(|peer| {
        (!home.contains(&peer.name), peer.peer_id != status.peer_id, !peer.connected, peer.witness)
    });
    let is_fit = |url: &&String| url.split_once("://").is_some_and(|(its, _)| its == scheme);
    let urls = status.peers.iter().filter_map(|peer| peer.client_urls.iter().find(is_fit).cloned());
    let (near, far): (Vec<_>, Vec<_>) =
        urls.partition(|url| url.parse().is_ok_and(|it: ClientUrl| it.is_loopback()));
    if far.is_empty() { near } else { far }.into_iter().take(ENDPOINTS_MAX).collect()
}

pub(super) async fn change_user(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let change: Regrant =
        parse_secret(&payload.bytes, "an object with `grant`, `revoke` or `password`")?;
    let (name, accounts) = (name(&parts.uri)?, latest(&peer).await?);
    let refused = |refusal| Err(Error::Refused(Refusal::Account(refusal)).into());
    let Some(user) = accounts.users.get(&name) else {
        return refused(AccountRefusal::NoUser(name));
    };
    if user.spaces.is_empty()
        && change
            .grant
            .spaces
            .first()
            .is_some_and(|it| it != pulsetree_storage::catalog::DEFAULT_SPACE)
    {
        return refused(AccountRefusal::HomeSpace);
    }
    let has_role = accounts.roles.contains_key(&Accounts::own_role(&name));
    apply(&peer, user_edits(&peer, &name, change, has_role).await?).await
}

/// `has_role` tells whether the user's own role exists.
async fn user_edits(
    peer: &Peer,
    name: &str,
    Regrant { grant, revoke, password }: Regrant,
    has_role: bool,
) -> Result<Vec<Edit>, ApiError> {
    let (user, own) = (|| name.to_owned(), Accounts::own_role(name));
    let mut edits = grants::edits(&own, &grant, &revoke)?;
    if !edits.is_empty() {
        edits.splice(..0, (!has_role).then(|| Edit::AddRole(own.clone())));
        edits.push(Edit::GrantRole { user: user(), role: own });
    }
    edits.extend(revoke.roles.into_iter().map(|role| Edit::RevokeRole { user: user(), role }));
    edits.extend(grant.roles.into_iter().map(|role| Edit::GrantRole { user: user(), role }));
    for space in grant.spaces {
        peer.spaces()?.check_exists(&space).await?;
        edits.push(Edit::GrantSpace { user: user(), space });
    }
    edits.extend(revoke.spaces.into_iter().map(|space| Edit::RevokeSpace { user: user(), space }));
    match password {
        Some(Some(password)) => {
            edits.push(Edit::SetPassword(user(), Some(sealed(password).await?)))
        }
        Some(None) => edits.push(Edit::SetPassword(user(), None)),
        None => {}
    }
    Ok(edits)
}

pub(super) async fn remove_user(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    apply(&peer, vec![Edit::RemoveUser(name(&uri)?)]).await
}

/// Users' own roles are left out, since they are shown with their users.
pub(super) async fn list_roles(State(peer): State<Peer>) -> Result<Response, ApiError> {
    let accounts = latest(&peer).await?;
    let shared = accounts.roles.iter().filter(|(name, _)| !Accounts::is_own_role(name));
    let roles = shared
        .map(|(name, role)| Role { name: name.clone(), grants: grants::of_roles([role]) })
        .collect();
    Ok(with_json(request::hold(json::encode(&json::Roles { roles }))?))
}

pub(super) async fn add_role(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let NewRole { name, grants } =
        json::parse(&payload.bytes, "an object with `name` and `grants`")?;
    check_account_name(&name)?;
    let edits = role_edits(&name, Regrant { grant: grants, ..Regrant::default() })?;
    apply(&peer, [vec![Edit::AddRole(name)], edits].concat()).await
}

pub(super) async fn change_role(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let change = parse_secret(&payload.bytes, "an object with `grant` or `revoke`")?;
    apply(&peer, role_edits(&name(&parts.uri)?, change)?).await
}

fn role_edits(
    name: &str,
    Regrant { grant, revoke, password }: Regrant,
) -> Result<Vec<Edit>, ApiError> {
    if password.is_some()
        || [&grant, &revoke].iter().any(|it| !it.roles.is_empty() || !it.spaces.is_empty())
    {
        return Err("only a user can have roles, spaces or a password".into());
    }
    grants::edits(name, &grant, &revoke)
}

pub(super) async fn remove_role(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    apply(&peer, vec![Edit::RemoveRole(name(&uri)?)]).await
}

pub(super) async fn identity(State(peer): State<Peer>) -> Result<Response, ApiError> {
    let handle = peer.handle()?;
    handle.refresh_rules().await;
    let identity = handle.with_subject(|subject| {
        let spaces = subject.user.map(|(_, user)| user.spaces.clone()).unwrap_or_default();
        // What it may do is the same in each of its spaces.
        let subject = subject
            .user
            .and_then(|(_, user)| user.spaces.first())
            .map_or(subject, |home| subject.within(home));
        let roles = subject
            .user
            .iter()
            .flat_map(|(_, user)| &user.roles)
            .filter(|it| !Accounts::is_own_role(it));
        json::Identity {
            enabled: handle.rules().is_enabled(),
            user: subject.user.map(|(name, _)| name.to_owned()),
            full_access: !subject.is_limited(),
            grants: Grants {
                roles: roles.cloned().collect(),
                spaces,
                ..grants::of_roles(subject.roles())
            },
        }
    });
    Ok(json_response(&identity.map_err(|denial| handle.refuse(denial))?))
}

pub(super) async fn set_enabled(
    State(peer): State<Peer>,
    Received(_, payload): Received,
) -> Result<Response, ApiError> {
    let json::Enabled { enabled } = json::parse(&payload.bytes, "an object with `enabled`")?;
    apply(&peer, vec![Edit::SetEnabled(enabled)]).await
}

pub(super) async fn log_in(
    State(peer): State<Peer>,
    request: Request,
) -> Result<Response, ApiError> {
    let body = tokio::time::timeout(
        BODY_TIMEOUT,
        axum::body::to_bytes(request.into_body(), OPEN_BYTES_MAX),
    )
    .await;
    let body =
        body.ok().and_then(Result::ok).ok_or("the body broke off, or has more than 8 KiB")?;
    let json::Login { name, password } =
        parse_secret(&body, "an object with `name` and `password`")?;
    let token = login::log_in(&peer.caller, peer.handle()?, name, password).await?;
    let wrong = || ApiError::new(ErrorCode::Unauthenticated, "the name or the password is wrong");
    Ok(json_response(&json::LoggedIn { token: token.ok_or_else(wrong)? }))
}
