//! Taking one call from its request to its answer, or to its stream of answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, stream};
use hyper::body::Frame;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::budget::MemoryBudget;
use super::compression::Compression;
use super::inbox::Inbox;
use super::status::{self, Status};
use super::wire::{Answer, Question, Wire};
use super::{Etcd, Node};
use crate::api::admission::caller::Caller;
use crate::api::admission::need::Need;
use crate::node::{Handle, Principal};

/// How long this peer may lack a root before calls that require a leader fail. An election, or
/// finding the root after a start, takes less.
const LEADERLESS_MAX: Duration = Duration::from_secs(3);

pub(super) type Pending = BoxFuture<'static, Response>;

pub(super) struct Call {
    etcd: Arc<Etcd>,
    wire: Wire,
    inbox: Inbox,
    requires_leader: bool,
    /// Looks a gRPC message over before it is decoded.
    vet: fn(&[u8]) -> Result<(), Status>,
    may_wait: bool,
    principal: Principal,
    source: Option<IpAddr>,
    need: Need,
    space: Option<Handle>,
}

/// What a stream was admitted with. It ends when that no longer admits.
pub(super) struct Pass {
    caller: Arc<Caller>,
    token: Option<Box<[u8]>>,
}

/// The answer to a unary call, with the room that it takes.
pub(super) trait Reply: Send {
    fn into_response(self, wire: Wire) -> Response;
}

impl<A: Answer> Reply for (A, MemoryBudget) {
    fn into_response(self, wire: Wire) -> Response {
        wire.answer(self.1.hold(wire.encode(&self.0)))
    }
}

/// The answers on a stream. `next` is called only when the client has room for one.
pub(super) trait Source: Send + 'static {
    type Item: Answer;

    fn next(&mut self) -> impl Future<Output = Result<Option<Self::Item>, Status>> + Send;
}

struct Flow<S> {
    source: S,
    wire: Wire,
    pass: Option<Pass>,
    interruption: BoxFuture<'static, Status>,
}

impl Pass {
    pub fn new(caller: &Arc<Caller>, headers: &HeaderMap) -> Self {
        Self { caller: caller.clone(), token: Caller::token(headers).map(Box::from) }
    }
}

impl Call {
    pub fn new(etcd: Arc<Etcd>, wire: Wire, headers: &HeaderMap, body: Body) -> Self {
        let name = if wire == Wire::Grpc { "hasleader" } else { "grpc-metadata-hasleader" };
        let requires_leader = headers.get(name).map(HeaderValue::as_bytes) == Some(b"true");
        let mut inbox = Inbox::new(wire, body);
        inbox.compression = Compression::of(headers);
        Self {
            etcd,
            wire,
            inbox,
            requires_leader,
            vet: |_| Ok(()),
            may_wait: false,
            principal: Principal::Master("a call that is open to all"),
            source: None,
            need: Need::Nothing,
            space: None,
        }
    }

    pub fn made_by(
        self,
        principal: Principal,
        source: IpAddr,
        need: Need,
        space: Option<Handle>,
    ) -> Self {
        Self { principal, source: Some(source), need, space, ..self }
    }

    pub fn vetted(self, vet: fn(&[u8]) -> Result<(), Status>) -> Self {
        Self { vet, ..self }
    }

    pub fn limited(mut self, bytes_max: usize) -> Self {
        self.inbox.limit(bytes_max);
        self
    }

    /// For a call that clients make on the way to one in their own space, with the same options. It must work while that is cut off.
    pub fn leaderless(mut self) -> Self {
        self.requires_leader = false;
        self
    }

    /// For a call that may wait for ever, and so must not keep room that other requests need.
    pub fn patient(self) -> Self {
        Self { may_wait: true, ..self }
    }

    pub fn refuse(self, status: Status) -> Pending {
        self.inbox.close();
        std::future::ready(self.wire.refuse(&status)).boxed()
    }

    pub fn unary<Q: Question, A: Answer, F>(
        self,
        handler: impl FnOnce(Arc<Node>, Q) -> F + Send + 'static,
    ) -> Pending
    where
        F: Future<Output = Result<A, Status>> + Send,
    {
        self.bulky(|node, question| {
            handler(node, question).map_ok(|it| (it, MemoryBudget::default()))
        })
    }

    /// A unary call whose answer may be large.
    pub fn bulky<Q: Question, R: Reply, F>(
        mut self,
        handler: impl FnOnce(Arc<Node>, Q) -> F + Send + 'static,
    ) -> Pending
    where
        F: Future<Output = Result<R, Status>> + Send,
    {
        Box::pin(async move {
            let outcome = async {
                let bytes = self.inbox.only().await?;
                if self.wire == Wire::Grpc {
                    (self.vet)(&bytes)?;
                }
                if self.may_wait {
                    self.inbox.release();
                }
                let (question, node) = (self.wire.decode(bytes)?, self.node().await?);
                handler(node, question).await
            };
            let response = match outcome.await {
                Ok(reply) => reply.into_response(self.wire),
                Err(status) => self.wire.refuse(&status),
            };
            self.inbox.close();
            response
        })
    }

    /// Serves a call that has a stream of requests.
    pub fn streaming<S: Source>(mut self, pass: Pass, open: fn(Arc<Node>, Inbox) -> S) -> Pending {
        Box::pin(async move {
            let node = match self.node().await {
                Ok(node) => node,
                Err(status) => return self.refuse(status.resumable()).await,
            };
            let Self { wire, inbox, requires_leader, .. } = self;
            let interruption = interruption(node.handle.rootless_since(), requires_leader).boxed();
            let source = open(node, inbox);
            Box::new(Flow { source, wire, pass: Some(pass), interruption }).respond().await
        })
    }

    /// Serves a call that has one request and a stream of answers. Without a pass, it is open to all.
    pub fn serial<Q: Question, S: Source, F>(
        mut self,
        pass: Option<Pass>,
        open: fn(Arc<Node>, Q) -> F,
    ) -> Pending
    where
        F: Future<Output = Result<S, Status>> + Send + 'static,
    {
        Box::pin(async move {
            let opening = async {
                let question = self.wire.decode(self.inbox.only().await?)?;
                let node = self.node().await?;
                Ok((node.handle.rootless_since(), open(node, question).await?))
            };
            let (rootless_since, source) = match opening.await {
                Ok(opened) => opened,
                Err(status) => return self.refuse(status).await,
            };
            let interruption = interruption(rootless_since, self.requires_leader).boxed();
            self.inbox.close();
            Box::new(Flow { source, wire: self.wire, pass, interruption }).respond().await
        })
    }

    // A body is not `Sync`, so a future that is sent between threads cannot share the call.
    async fn node(&mut self) -> Result<Arc<Node>, Status> {
        let own = self.etcd.node().await?;
        let node =
            Arc::new(own.on_behalf_of(self.principal.clone(), self.source, self.space.as_ref()));
        self.need.check(&node.handle).await?;
        if self.requires_leader {
            find_leader(&mut node.handle.rootless_since()).await?;
        }
        Ok(node)
    }
}

impl<S: Source> Flow<S> {
    async fn respond(mut self: Box<Self>) -> Response {
        let wire = self.wire;
        // The gateway's clients look for a failure in the HTTP status.
        let first = if wire == Wire::Json { self.next().await } else { Ok(None) };
        let first = match first {
            Ok(None) if wire == Wire::Json => return wire.answer(Bytes::new()),
            Ok(first) => first.map(Frame::data),
            Err(status) => return wire.refuse(&status),
        };
        let rest = stream::unfold(Some(self), move |flow| async move {
            let mut flow = flow?;
            match flow.next().await {
                Ok(Some(bytes)) => Some((Frame::data(bytes), Some(flow))),
                end => Some((wire.end(end.err().as_ref())?, None)),
            }
        });
        wire.stream(stream::iter(first).chain(rest))
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let item = tokio::select! {
            biased;
            status = &mut self.interruption => return Err(status),
            item = self.source.next() => item.map_err(Status::resumable)?,
        };
        let Some(item) = item else { return Ok(None) };
        if let Some(Pass { caller, token }) = &self.pass {
            caller.identify(token.as_deref()).map_err(|denied| caller.refuse(denied))?;
        }
        let budget = MemoryBudget::on_stream(prost::Message::encoded_len(&item)).await;
        Ok(Some(budget.hold(self.wire.encode_item(&item))))
    }
}

type RootlessSince = watch::Receiver<Option<Instant>>;

async fn find_leader(rootless_since: &mut RootlessSince) -> Result<(), Status> {
    let Some(since) = *rootless_since.borrow() else { return Ok(()) };
    let found = rootless_since.wait_for(|&now| now != Some(since));
    let found = timeout_at(since + LEADERLESS_MAX, found).await.map_err(|_| status::NO_LEADER)?;
    found.map(drop).map_err(|_| status::STOPPED)
}

/// Completes when a stream must end, whatever it is doing.
async fn interruption(mut rootless_since: RootlessSince, requires_leader: bool) -> Status {
    while rootless_since.wait_for(|since| requires_leader && since.is_some()).await.is_ok() {
        if let Err(status) = find_leader(&mut rootless_since).await {
            return status;
        }
    }
    status::STOPPED
}
