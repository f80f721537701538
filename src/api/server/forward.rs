//! Passing a request on to a member of its space, as HTTP/2 through a pipe.
//!
//! It is sent once. If no answer comes, its outcome is unknown, and only the client may try again.

use std::collections::HashMap;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, Version, header};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use pulsetree_base::{MemberId, codec};
use pulsetree_storage::catalog::{Digest, SpaceId};
use pulsetree_storage::dht::Error;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::api::admission::caller::Caller;
use crate::api::etcd::Wire;
use crate::node::{Principal, Spaces};

/// It counts only on a pipe, whose other end is a peer.
const VOUCHER: HeaderName = HeaderName::from_static("pulsetree-voucher");
/// With this, a member asks that later requests go to another.
pub(super) const ELSEWHERE: HeaderName = HeaderName::from_static("pulsetree-elsewhere");
/// How much of one answer, and of all from one space, may wait here for clients that read slowly.
const STREAM_WINDOW_BYTES: u32 = 512 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 64 << 20;
/// Pings find a broken tunnel under streams that are idle.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(40);

/// This is below what a member takes on one connection, so that no request waits for a stream.
const UNDER_WAY_MAX: usize = 16_000;

/// What the client's own peer has found out about a request. The member checks it against its own accounts again.
#[derive(Serialize, Deserialize)]
pub(super) struct Voucher {
    pub space: SpaceId,
    pub source: IpAddr,
    shown: Shown,
}

#[derive(Serialize, Deserialize)]
enum Shown {
    Nothing,
    Local,
    Master,
    Certificate(String),
    Secret(Digest),
    Offered(Digest),
}

impl Voucher {
    pub fn new(space: SpaceId, source: IpAddr, principal: &Principal) -> Self {
        let shown = match principal {
            Principal::Anonymous => Shown::Nothing,
            Principal::Local => Shown::Local,
            Principal::Master(_) => Shown::Master,
            Principal::Certificate(name) => Shown::Certificate(name.to_string()),
            Principal::Secret(digest) => Shown::Secret(*digest),
            Principal::Offered(digest) => Shown::Offered(*digest),
        };
        Self { space, source, shown }
    }

    pub fn read(headers: &HeaderMap) -> Option<Self> {
        codec::decode(&BASE64_STANDARD.decode(headers.get(VOUCHER)?).ok()?).ok()
    }

    pub fn principal(&self) -> Principal {
        match &self.shown {
            Shown::Nothing => Principal::Anonymous,
            Shown::Local => Principal::Local,
            Shown::Master => Principal::Master("full access at another peer"),
            Shown::Certificate(name) => Principal::Certificate(name.as_str().into()),
            Shown::Secret(digest) => Principal::Secret(*digest),
            Shown::Offered(digest) => Principal::Offered(*digest),
        }
    }
}

#[derive(Clone)]
pub(super) struct Connection {
    sender: SendRequest<Body>,
    room: Arc<Semaphore>,
}

/// Each space has connections of its own, so that the slow readers of one hold up no other.
#[derive(Default)]
pub(super) struct Forwarder(Mutex<HashMap<(SpaceId, MemberId), Connection>>);

impl Forwarder {
    fn connections(&self) -> MutexGuard<'_, HashMap<(SpaceId, MemberId), Connection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It fails only if the peer cannot be reached. Nothing has been sent then.
    pub async fn connect(
        &self,
        spaces: &Spaces,
        space: SpaceId,
        peer: MemberId,
    ) -> Option<Connection> {
        if let Some(connection) =
            self.connections().get(&(space, peer)).filter(|it| !it.sender.is_closed())
        {
            return Some(connection.clone());
        }
        let mut builder = Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let (sender, serving) =
            builder.handshake(TokioIo::new(spaces.open_pipe(peer)?)).await.ok()?;
        tokio::spawn(serving);
        let connection = Connection { sender, room: Arc::new(Semaphore::new(UNDER_WAY_MAX)) };
        let mut connections = self.connections();
        connections
            .retain(|(space, peer), it| !it.sender.is_closed() && spaces.is_seated(*space, *peer));
        connections.insert((space, peer), connection.clone());
        Some(connection)
    }
}

pub(super) async fn forward(
    Connection { mut sender, room }: Connection,
    spaces: Arc<Spaces>,
    voucher: Voucher,
    caller: Arc<Caller>,
    wire: Option<Wire>,
    request: Request<Body>,
) -> Result<Response, Error> {
    let permit = room.try_acquire_owned().map_err(|_| Error::Overloaded)?;
    let (mut head, body) = request.into_parts();
    let (may_write, token) = (!head.method.is_safe(), Caller::token(&head.headers).map(Box::from));
    let host = head.headers.remove(header::HOST).and_then(|it| it.as_bytes().try_into().ok());
    let mut uri = head.uri.into_parts();
    uri.scheme = Some(axum::http::uri::Scheme::HTTP);
    uri.authority = uri.authority.or(host).or_else(|| "peer".parse().ok());
    uri.path_and_query.get_or_insert_with(|| axum::http::uri::PathAndQuery::from_static("/"));
    (head.uri, head.version) =
        (Uri::from_parts(uri).expect("it has all its parts"), Version::HTTP_2);
    head.extensions.clear();
    for name in ["authorization", "token", "expect"] {
        head.headers.remove(name);
    }
    let vouched = HeaderValue::try_from(BASE64_STANDARD.encode(codec::encode(&voucher)))
        .expect("it is base64");
    head.headers.insert(VOUCHER, vouched);
    let mut response =
        sender.try_send_request(Request::from_parts(head, body)).await.map_err(|mut error| {
            spaces.forget_place(voucher.space);
            match error.take_message() {
                Some(_) => Error::SpaceUnreachable,
                None if may_write => Error::Timeout,
                None => Error::Unanswered,
            }
        })?;
    if response.headers_mut().remove(ELSEWHERE).is_some() {
        spaces.forget_place(voucher.space);
    }
    *response.version_mut() = Version::default();
    Ok(response.map(|body| {
        Body::new(Relayed {
            body: Some(body),
            wire,
            caller,
            token,
            is_between_pieces: false,
            _permit: permit,
        })
    }))
}

/// An answer on its way from the member to the client.
struct Relayed {
    /// This is `None` once it has been cut short.
    body: Option<Incoming>,
    wire: Option<Wire>,
    caller: Arc<Caller>,
    token: Option<Box<[u8]>>,
    is_between_pieces: bool,
    _permit: OwnedSemaphorePermit,
}

impl hyper::body::Body for Relayed {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        // A stream ends when the API token or the certificate that it came with no longer admits.
        let is_admitted = !std::mem::replace(&mut self.is_between_pieces, true)
            || self.caller.identify(self.token.as_deref()).is_ok()
            || !matches!(&frame, Some(Ok(frame)) if frame.is_data());
        Poll::Ready(match frame {
            None => None,
            Some(Ok(frame)) if is_admitted => Some(Ok(frame)),
            Some(_) => {
                self.body = None;
                Some(
                    self.wire
                        .and_then(|wire| wire.interruption(Error::Timeout))
                        .ok_or(Error::Timeout),
                )
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(Incoming::size_hint).unwrap_or_default()
    }
}
