//! Serving the requests for spaces: those of this peer's own clients, and those that other peers pass on.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderValue, Request};
use axum::response::{IntoResponse, Response};

use pulsetree_storage::catalog::SpaceId;
use pulsetree_storage::dht::Error;

use super::forward::{Connection, ELSEWHERE, Voucher, forward};
use super::naming::Naming;
use super::{Server, http2};
use crate::api::admission::caller::{Caller, Denied};
use crate::api::body::refuse;
use crate::api::etcd::Wire;
use crate::api::http::error::ApiError;
use crate::api::http::shows_cluster_token;
use crate::node::{Handle, Place, Principal, Spaces};

const START_INTERVAL: Duration = Duration::from_millis(50);

enum Way {
    Here(Handle),
    There(SpaceId, Connection),
}

fn refusal(wire: Option<Wire>, error: Error) -> Response {
    match wire {
        Some(wire) => wire.refusal(error),
        None => ApiError::from(error).into_response(),
    }
}

impl Server {
    pub(super) async fn serve_space(
        self: Arc<Self>,
        caller: Arc<Caller>,
        principal: Principal,
        naming: Naming,
        wire: Option<Wire>,
        request: Request<Body>,
    ) -> Response {
        let Some((own, spaces)) = caller.peer().zip(self.access.spaces.get()) else {
            return refuse(request, ApiError::from(Denied::Starting));
        };
        let handle = own.on_behalf_of(principal.clone(), Some(caller.source));
        // These are checked by their routes alone.
        let is_exempt = naming.is_probe || shows_cluster_token(own, request.headers());
        match self.find_way(&handle, spaces, &naming, is_exempt).await {
            Ok(Way::Here(space)) => {
                self.serve(&caller, Ok(principal), Some(space), wire, request).await
            }
            Ok(Way::There(id, connection)) => {
                let voucher = Voucher::new(id, caller.source, &principal);
                let forwarded =
                    forward(connection, spaces.clone(), voucher, caller.clone(), wire, request)
                        .await;
                forwarded.unwrap_or_else(|error| refusal(wire, error))
            }
            // A stranger does not learn which spaces there are.
            Err(_) if naming.is_probe => refuse(request, refusal(wire, Error::SpaceUnreachable)),
            Err(error) => refuse(request, refusal(wire, error)),
        }
    }

    async fn find_way(
        &self,
        caller: &Handle,
        spaces: &Spaces,
        Naming { space, pinned, .. }: &Naming,
        is_exempt: bool,
    ) -> Result<Way, Error> {
        caller.await_replay().await?;
        // This comes first, so that no user learns which other spaces there are.
        if !is_exempt {
            caller.permit_space(space).await?;
        }
        // The member that it remembers may have become unreachable.
        for _ in 0..2 {
            match spaces.locate(space, *pinned).await? {
                Place::Here(handle) => return Ok(Way::Here(handle)),
                Place::There(id, peer) => match self.forwarder.connect(spaces, id, peer).await {
                    Some(connection) => return Ok(Way::There(id, connection)),
                    None => spaces.forget_place(id),
                },
            }
        }
        Err(Error::SpaceUnreachable)
    }

    /// Serves the pipes that other peers open.
    pub(super) async fn accept_pipes(self: Arc<Self>) {
        let spaces = loop {
            match self.access.spaces.get() {
                Some(spaces) => break spaces.clone(),
                None => tokio::time::sleep(START_INTERVAL).await,
            }
        };
        while let Some(pipe) = spaces.accept_pipe().await {
            let (server, spaces) = (self.clone(), spaces.clone());
            tokio::spawn(async move {
                http2::serve(pipe, |request| {
                    server.clone().serve_forwarded(spaces.clone(), request)
                })
                .await
            });
        }
    }

    /// A request is never passed on a second time.
    async fn serve_forwarded(
        self: Arc<Self>,
        spaces: Arc<Spaces>,
        request: Request<Body>,
    ) -> Response {
        let (wire, voucher) = (Wire::of(&request), Voucher::read(request.headers()));
        let found = voucher.and_then(|voucher| Some((spaces.here(voucher.space)?, voucher)));
        let has_accounts = match self.access.handle.get() {
            Some(own) => own.await_replay().await.is_ok(),
            None => false,
        };
        let (mut response, is_fit) = match found.filter(|_| has_accounts) {
            Some(((space, is_fit), voucher)) => {
                let caller =
                    Caller::vouched_for(self.access.clone(), voucher.source, voucher.principal());
                (
                    self.serve(&caller, Ok(voucher.principal()), Some(space), wire, request).await,
                    is_fit,
                )
            }
            None => (refuse(request, refusal(wire, Error::SpaceUnreachable)), false),
        };
        if !is_fit {
            response.headers_mut().insert(ELSEWHERE, HeaderValue::from_static("1"));
        }
        response
    }
}
