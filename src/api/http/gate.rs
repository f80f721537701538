//! What stands before every handler: it lets a request in as its caller's, or refuses it.

use std::sync::Arc;

use axum::extract::Request;
use axum::handler::Handler;
use axum::http::{HeaderMap, Method};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::BoxFuture;
use pulsetree_overlay::net::Token;
use pulsetree_storage::catalog::Right;

use super::error::ApiError;
use super::{Peer, Service, Visit, request};
use crate::ErrorCode;
use crate::api::admission::need::Need;
use crate::api::body::refuse;
use crate::client::protocol::CLUSTER_TOKEN;
use crate::node::{Handle, Principal};

/// What a route asks of its callers.
#[derive(Clone, Copy)]
pub(super) enum Gate {
    Client(Need),
    /// The cluster token, or else a user with this right. The API token alone does not do.
    Operator(Right),
    /// The cluster token and nothing less.
    ClusterToken,
}

/// How recent the peer's knowledge of the cluster token must be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Freshness {
    Any,
    /// For what a space decides by itself, and so can do while it is cut off.
    BestEffort,
    Latest,
}

impl Freshness {
    fn of(request: &Request) -> Self {
        match request.method() {
            method if method.is_safe() => Self::Any,
            &Method::DELETE if request.uri().path().starts_with("/v1/spaces/") => Self::BestEffort,
            _ => Self::Latest,
        }
    }
}

/// A handler behind its gate.
#[derive(Clone)]
pub(super) struct Guarded<H>(pub Gate, pub Scope, pub H);

/// Whether a route is also served below `/v1/spaces/NAME`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    AnySpace,
    Cluster,
}

impl<T: 'static, H: Handler<T, Peer>> Handler<T, Arc<Service>> for Guarded<H> {
    type Future = BoxFuture<'static, Response>;

    fn call(self, mut request: Request, service: Arc<Service>) -> Self::Future {
        let Self(gate, scope, handler) = self;
        Box::pin(async move {
            let visit = request.extensions_mut().remove().expect("the server has added it");
            let freshness = Freshness::of(&request);
            match gate.open(scope, service, visit, request.headers(), freshness).await {
                Ok(peer) => handler.call(request, peer).await,
                Err(error) => refuse(request, error),
            }
        })
    }
}

impl Gate {
    async fn open(
        self,
        scope: Scope,
        service: Arc<Service>,
        Visit { caller, verdict, space }: Visit,
        headers: &HeaderMap,
        freshness: Freshness,
    ) -> Result<Peer, ApiError> {
        if space.is_some() && scope == Scope::Cluster {
            return Err(ApiError::new(
                ErrorCode::NoSuchRoute,
                "this route is about the whole cluster, so it has no /spaces/NAME in its path",
            ));
        }
        let own = space.as_ref().or(caller.peer());
        if let Self::Client(Need::Nothing) = self {
            return Ok(Peer { handle: own.cloned(), service, caller });
        }
        let principal = verdict.map_err(|denied| caller.refuse(denied))?;
        let is_local = matches!(principal, Principal::Local);
        let handle = own.map(|own| own.on_behalf_of(principal, Some(caller.source)));
        let mut peer = Peer { service, caller, handle };
        let right = match self {
            Self::Client(need) => {
                if let Some(handle) = &peer.handle {
                    if scope == Scope::AnySpace {
                        handle.permit(|subject| subject.check_space()).await?;
                    }
                    need.check(handle).await?;
                }
                return Ok(peer);
            }
            Self::Operator(right) => Some(right),
            Self::ClusterToken => None,
        };
        let handle = peer.handle()?;
        match (request::header(headers, CLUSTER_TOKEN)?, right) {
            (None, Some(_)) if is_local => {}
            (None, Some(right)) if is_user(handle).await => handle.require(right).await?,
            (token, _) => peer.handle = Some(by_cluster_token(handle, token, freshness).await?),
        }
        Ok(peer)
    }
}

async fn is_user(handle: &Handle) -> bool {
    handle.refresh_rules().await;
    handle.with_subject(|subject| subject.user.is_some()) != Ok(false)
}

pub(in crate::api) fn shows_cluster_token(handle: &Handle, headers: &HeaderMap) -> bool {
    is_cluster_token(handle, headers.get(CLUSTER_TOKEN).map(|it| it.as_bytes()))
}

fn is_cluster_token(handle: &Handle, shown: Option<&[u8]>) -> bool {
    let decoded = shown.and_then(|text| BASE64_STANDARD.decode(text).ok());
    let token = decoded.and_then(|bytes| Token::new(std::str::from_utf8(&bytes).ok()?));
    token.is_some_and(|token| handle.is_cluster_token(&token))
}

/// A peer that lags may still take a token that has been replaced, so before a change it catches up.
async fn by_cluster_token(
    handle: &Handle,
    shown: Option<&[u8]>,
    freshness: Freshness,
) -> Result<Handle, ApiError> {
    let master = handle.as_master("the cluster token");
    if freshness == Freshness::BestEffort
        || (freshness == Freshness::Latest && handle.space().is_some())
    {
        master.refresh_rules().await;
    }
    let caught_up =
        if freshness == Freshness::Latest { master.catch_up().await.map(drop) } else { Ok(()) };
    if !is_cluster_token(handle, shown) {
        let message = "this needs the cluster token, and the one given is missing or wrong; give --token-file or the peer's --data";
        handle.note_refusal(&message);
        return Err(ApiError::new(ErrorCode::WrongToken, message));
    }
    Ok(caught_up.map(|()| master)?)
}
