//! Accepting clients, and taking each through TLS and authentication to the routes.

mod forward;
mod http2;
mod naming;
mod sites;
mod socket;
mod spaces;

use std::convert::Infallible;
use std::fmt::Display;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderValue, Request, Version, header};
use axum::response::Response;
use futures::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::body::refuse;
use crate::api::admission::access::Access;
use crate::api::admission::caller::{Caller, Denied};
use crate::api::admission::pending::{self, Pending, PendingConnections};

use crate::api::etcd::{Etcd, Wire};
use crate::api::http::error::ApiError;
use crate::api::http::{Visit, routes};
use crate::client::json::{self, ErrorBody, ErrorDetail};
use crate::client::protocol::with_host;
use crate::material::{self, Unusable};
use crate::node::{ClientUrl, Handle, Principal};
use forward::Forwarder;
use futures::future::{BoxFuture, OptionFuture};
pub(crate) use sites::HostName;
use sites::Sites;
use socket::Socket;

/// Further clients wait to be accepted. Pending connections are counted apart.
const CONNECTIONS_MAX: usize = 4096;
const HEAD_BYTES_MAX: usize = 64 << 10;
/// How long an HTTP/1.1 connection may be idle, or take over a request's head.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a refused client may go on sending. Closing at once would reset the connection before
/// it saw why.
const LINGER: Duration = Duration::from_secs(2);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
/// The first byte of every TLS connection.
const TLS_HANDSHAKE: u8 = 0x16;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BindError {
    #[error(transparent)]
    Refused(#[from] Unusable),
    #[error("cannot listen for clients on {0}: {1}; choose another address with --api")]
    Io(String, io::Error),
}

pub(crate) struct Listener {
    socket: TcpListener,
    sites: Sites,
    pub(in crate::api) access: Arc<Access>,
    pub url: ClientUrl,
    /// Where the commands on this machine reach it.
    pub local_url: ClientUrl,
}

pub(crate) async fn bind(
    text: &str,
    hosts: &[HostName],
    access: &Arc<Access>,
) -> Result<Listener, BindError> {
    let failed = |error| BindError::Io(text.to_owned(), error);
    let (scheme, host) = text.split_once("://").unwrap_or((access.scheme(), text));
    if scheme != access.scheme() {
        let rule = "it is https:// with --tls auto or --tls-cert, and http:// without";
        return Err(Unusable(format!("--api {text} has the wrong scheme; {rule}")).into());
    }
    // As elsewhere, `:7401` means all interfaces. A bare port only moves the default.
    let is_wide = host.starts_with(':') || access.is_automatic();
    let host =
        &with_host(host.trim_end_matches('/'), if is_wide { "0.0.0.0" } else { "127.0.0.1" });
    let address = tokio::net::lookup_host(host).await.map_err(failed)?.min();
    let address = address.ok_or_else(|| failed(io::ErrorKind::AddrNotAvailable.into()))?;
    access.check_exposure(address)?;
    let socket = listen(address).map_err(failed)?;
    let address = socket.local_addr().map_err(failed)?;
    tracing::info!("serving clients and the dashboard on {scheme}://{address}");
    let name = host.rsplit_once(':').map_or(&**host, |(name, _)| name);
    let url = ClientUrl::of_listener(access.scheme(), name, address);
    let is_plain_loopback = !access.is_encrypted() && address.ip().to_canonical().is_loopback();
    let sites = Sites::new(hosts.to_vec(), host, is_plain_loopback);
    let local = match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    let local_url =
        ClientUrl::of_listener(access.scheme(), &local.to_string(), (local, address.port()).into());
    Ok(Listener { socket, sites, access: access.clone(), url, local_url })
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(CONNECTIONS_MAX as u32)
}

struct Server {
    sites: Sites,
    access: Arc<Access>,
    routes: TowerToHyperService<Router>,
    etcd: Arc<Etcd>,
    http1: http1::Builder,

    complained: Mutex<Option<Instant>>,
    forwarder: Forwarder,
}

pub(super) async fn run(
    Listener { socket, sites, access, .. }: Listener,
    routes: Router,
    etcd: Arc<Etcd>,
) {
    let pending =
        (access.is_encrypted() || access.is_authenticated()).then(PendingConnections::default);
    let pending_max = if pending.is_some() { pending::PENDING_MAX } else { 0 };
    let room = Arc::new(Semaphore::new(CONNECTIONS_MAX + pending_max));
    let server = Arc::new(Server::new(sites, access, routes, etcd));
    tokio::spawn(server.clone().accept_pipes());
    while let Ok(permit) = room.clone().acquire_owned().await {
        match socket.accept().await {
            Ok((stream, source)) => {
                let entry = pending.as_ref().map(|pending| Arc::new(pending.enter(source.ip())));
                let server = server.clone();
                tokio::spawn(
                    async move { drop((server.attend(stream, source, entry).await, permit)) },
                );
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a client");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

impl Server {
    fn new(sites: Sites, access: Arc<Access>, routes: Router, etcd: Arc<Etcd>) -> Self {
        let mut http1 = http1::Builder::new();
        http1
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(HEAD_BYTES_MAX);
        let routes = TowerToHyperService::new(routes);
        Self {
            sites,
            access,
            routes,
            etcd,
            http1,
            complained: Mutex::default(),
            forwarder: Forwarder::default(),
        }
    }

    /// Every request passes here.
    fn dispatch(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: Request<Body>,
    ) -> impl Future<Output = Response> + use<> {
        let verdict = caller.identify(Caller::token(request.headers()));
        if !matches!(verdict, Err(Denied::WrongCredential)) {
            return self.route(caller, verdict, request).left_future();
        }
        // The credential may be so new that this peer has not heard of it.
        let (server, caller) = (self.clone(), caller.clone());
        let again = async move {
            OptionFuture::from(caller.peer().map(Handle::refresh_rules)).await;
            server.route(&caller, caller.identify(Caller::token(request.headers())), request).await
        };
        again.boxed().right_future()
    }

    /// The body of a request that is refused is never kept.
    fn route(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        verdict: Result<Principal, Denied>,
        mut request: Request<Body>,
    ) -> impl Future<Output = Response> + use<> {
        let is_stranger = caller.waiting().inspect(|entry| entry.count_request()).is_some();
        // A stranger is told to leave, rather than cut off during some later request.
        let is_last = (is_stranger || verdict.is_err()) && request.version() < Version::HTTP_2;
        let wire = Wire::of(&request);
        // Browsers cannot speak gRPC, and its clients put what they like for the host.
        let site = if wire == Some(Wire::Grpc) { Ok(()) } else { self.sites.check(&request) };
        let naming =
            naming::take_space(&mut request, wire, caller.peer().zip(verdict.as_ref().ok()));
        let is_probe = naming.as_ref().is_some_and(|it| it.is_probe);
        let answer = match (site, naming, if is_probe { Ok(Principal::Anonymous) } else { verdict })
        {
            (Err(foreign), ..) => Err(Box::new(refuse(request, foreign))),
            (_, Some(naming), Ok(principal)) => Ok(self
                .clone()
                .serve_space(caller.clone(), principal, naming, wire, request)
                .boxed()),
            (_, Some(_), Err(denied)) => {
                Err(Box::new(refuse(request, ApiError::from(caller.refuse(denied)))))
            }
            (_, None, verdict) => Ok(self.serve(caller, verdict, None, wire, request)),
        };
        async move {
            let mut response = match answer {
                Ok(answer) => answer.await,
                Err(refusal) => *refusal,
            };
            if is_last {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            response
        }
    }

    /// Serves a request here. `space` is this peer's own handle for it, unless that is `default`.
    fn serve(
        &self,
        caller: &Arc<Caller>,
        verdict: Result<Principal, Denied>,
        space: Option<Handle>,
        wire: Option<Wire>,
        mut request: Request<Body>,
    ) -> BoxFuture<'static, Response> {
        if let Some(wire) = wire {
            return self.etcd.serve(wire, caller, verdict, space, request);
        }
        request.extensions_mut().insert(Visit { caller: caller.clone(), verdict, space });
        self.routes.call(request).map(|Ok(it)| routes::explain(it)).boxed()
    }

    /// A connection that fails is its client's affair.
    async fn attend(
        self: &Arc<Self>,
        mut stream: TcpStream,
        source: SocketAddr,
        entry: Option<Arc<Pending>>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let visit = async {
            let outcome = self.secure(&mut stream, source, entry.clone()).await;
            let _ = stream.shutdown().await;
            let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
            outcome
        };
        let Some(entry) = &entry else { return visit.await };
        // The entry goes first, so that the visit is polled after every admission.
        tokio::select! {
            biased;
            () = entry.lost() => Ok(()),
            outcome = visit => outcome,
        }
    }

    async fn secure(
        self: &Arc<Self>,
        stream: &mut TcpStream,
        source: SocketAddr,
        entry: Option<Arc<Pending>>,
    ) -> io::Result<()> {
        let mut first = [0];
        if timeout(HEAD_TIMEOUT, stream.peek(&mut first)).await?? == 0 {
            return Ok(());
        }
        let loaded = self.access.current();
        let (code, message) = match (&loaded.tls, first == [TLS_HANDSHAKE]) {
            (None, false) => {
                let caller = Caller::new(self.access.clone(), source.ip(), entry, &loaded, None);
                return self.speak(stream, caller).await;
            }
            (Some(config), true) => {
                let handshake = Box::pin(TlsAcceptor::from(config.clone()).accept(stream)).await;
                let stream = Box::new(handshake.inspect_err(|error| {
                    if let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
                        let cause = material::explain(error);
                        self.complain(source, format_args!("the TLS handshake failed: {cause}"));
                    }
                })?);
                let chain = stream.get_ref().1.peer_certificates();
                let caller = Caller::new(self.access.clone(), source.ip(), entry, &loaded, chain);
                return self.speak(stream, caller).await;
            }
            (Some(_), false) => {
                ("tls_required", "plain HTTP was sent to a port that speaks TLS; use https://")
            }
            (None, true) => {
                ("no_tls", "TLS was sent to a port that speaks plain HTTP; use http://")
            }
        };
        self.complain(source, message);
        let error = ErrorDetail { code: code.to_owned(), message: message.to_owned(), read: None };
        let body = json::encode(&ErrorBody { error });
        let head = format!(
            "HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), &body].concat()).await
    }

    async fn speak(
        self: &Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        caller: Arc<Caller>,
    ) -> io::Result<()> {
        let socket = timeout(HEAD_TIMEOUT, Socket::open(stream, caller.clone())).await??;
        if socket.is_http2() {
            let serving = http2::serve(socket, |request| self.dispatch(&caller, request));
            return Box::pin(serving).await.map_err(io::Error::other);
        }
        let service = service_fn(|request: Request<Incoming>| {
            self.dispatch(&caller, request.map(Body::new)).map(Ok::<_, Infallible>)
        });
        self.http1.serve_connection(TokioIo::new(socket), service).await.map_err(io::Error::other)
    }

    /// Logs at most now and then, so that strangers cannot fill the disk.
    fn complain(&self, source: SocketAddr, cause: impl Display) {
        let mut last = self.complained.lock().unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() >= COMPLAINT_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(%source, "turned a client away: {cause}");
        } else {
            tracing::debug!(%source, "turned a client away: {cause}");
        }
    }
}
