//! A small gRPC client for etcd's API, in the clear. It shares no framing code with the server.
//!
//! It is written here because the benchmarks' clients share their processors with the stores that
//! they measure. With 256 callers on one connection, a put took this client 11 µs of processor
//! time, and took tonic 27 µs. The tests also need it to send malformed messages.

use std::io;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use http::header::{CONTENT_TYPE, TE};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Request, Uri};
use prost::Message;
use pulsetree::etcd_proto::watch_request::Request as WatchVerb;
use pulsetree::etcd_proto::{
    DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse, RangeRequest, RangeResponse,
    TxnRequest, TxnResponse, WatchRequest, WatchResponse,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

const PREFIX_BYTES: usize = 5;
/// One stream that is not read must not hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
const STREAM_WINDOW_BYTES: u32 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// A code, and a message that is still percent-encoded.
    #[error("gRPC status {0}: {1}")]
    Status(u8, String),
    #[error("the call broke off: {0}")]
    Broken(String),
}

fn broken(cause: impl ToString) -> Failure {
    Failure::Broken(cause.to_string())
}

/// One connection. Its clones share it.
#[derive(Clone)]
pub struct Channel {
    sender: SendRequest<Bytes>,
    authority: Authority,
    metadata: Vec<(&'static str, String)>,
}

/// One call. Dropping it cancels it.
pub struct Stream<Q, A> {
    output: SendStream<Bytes>,
    response: ResponseFuture,
    input: Option<RecvStream>,
    buffer: BytesMut,
    messages: PhantomData<fn(Q) -> A>,
}

pub type WatchStream = Stream<WatchRequest, WatchResponse>;

/// A message with its length in front.
pub fn frame(message: &[u8]) -> Bytes {
    [&[0], &(message.len() as u32).to_be_bytes()[..], message].concat().into()
}

impl Channel {
    pub async fn connect(address: &str) -> Result<Self, Failure> {
        let socket = TcpStream::connect(address).await.map_err(broken)?;
        socket.set_nodelay(true).map_err(broken)?;
        let handshake = h2::client::Builder::new()
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .handshake(Unvectored(socket));
        let (sender, connection) = handshake.await.map_err(broken)?;
        tokio::spawn(connection);
        Ok(Self { sender, authority: address.parse().map_err(broken)?, metadata: Vec::new() })
    }

    /// The same connection, with a further header on every call.
    #[must_use]
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut channel = self.clone();
        channel.metadata.push((name, value.to_owned()));
        channel
    }

    /// `method` is a path without its first slash.
    pub async fn open<Q, A>(&self, method: &str) -> Result<Stream<Q, A>, Failure> {
        let uri = Uri::builder().scheme(Scheme::HTTP).authority(self.authority.clone());
        let request =
            Request::post(uri.path_and_query(["/", method].concat()).build().map_err(broken)?)
                .header(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") })
                .header(TE, const { HeaderValue::from_static("trailers") });
        let request =
            self.metadata.iter().fold(request, |it, (name, value)| it.header(*name, value));
        let mut sender = self.sender.clone().ready().await.map_err(broken)?;
        let (response, output) =
            sender.send_request(request.body(()).map_err(broken)?, false).map_err(broken)?;
        Ok(Stream { output, response, input: None, buffer: BytesMut::new(), messages: PhantomData })
    }

    pub async fn call<A: Message + Default>(
        &self,
        method: &str,
        question: &impl Message,
    ) -> Result<A, Failure> {
        self.call_raw(method, frame(&question.encode_to_vec())).await
    }

    /// With any bytes as the body.
    pub async fn call_raw<A: Message + Default>(
        &self,
        method: &str,
        body: Bytes,
    ) -> Result<A, Failure> {
        let mut stream = self.open::<(), A>(method).await?;
        // If the server has answered already, that answer is what counts.
        let _ = stream.output.send_data(body, true);
        let answer = stream.next().await?.ok_or_else(|| broken("there is no answer"))?;
        stream.next().await?.map_or(Ok(answer), |_| Err(broken("there are two answers")))
    }

    pub async fn range(&self, request: RangeRequest) -> Result<RangeResponse, Failure> {
        self.call("etcdserverpb.KV/Range", &request).await
    }

    pub async fn put(&self, request: PutRequest) -> Result<PutResponse, Failure> {
        self.call("etcdserverpb.KV/Put", &request).await
    }

    pub async fn delete(
        &self,
        request: DeleteRangeRequest,
    ) -> Result<DeleteRangeResponse, Failure> {
        self.call("etcdserverpb.KV/DeleteRange", &request).await
    }

    pub async fn txn(&self, request: TxnRequest) -> Result<TxnResponse, Failure> {
        self.call("etcdserverpb.KV/Txn", &request).await
    }

    pub async fn watch(&self) -> Result<WatchStream, Failure> {
        self.open("etcdserverpb.Watch/Watch").await
    }
}

impl<Q: Message, A: Message + Default> Stream<Q, A> {
    /// If the call has ended, `next` says why.
    pub fn send(&mut self, question: &Q) {
        let _ = self.output.send_data(frame(&question.encode_to_vec()), false);
    }

    /// Says that nothing more will be sent.
    pub fn close(&mut self) {
        let _ = self.output.send_data(Bytes::new(), true);
    }

    /// Waits until the server has begun to answer. It may also end the call at once.
    pub async fn await_head(&mut self) -> Result<(), Failure> {
        if self.input.is_none() {
            let (head, input) = (&mut self.response).await.map_err(broken)?.into_parts();
            if let Some(outcome) = outcome(&head.headers) {
                return outcome;
            }
            self.input = Some(input);
        }
        Ok(())
    }

    /// `None` if the call has ended well. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<A>, Failure> {
        self.await_head().await?;
        let Some(input) = &mut self.input else { return Ok(None) };
        loop {
            let length = self.buffer.get(1..PREFIX_BYTES).map(|mut bytes| bytes.get_u32() as usize);
            if let Some(end) =
                length.map(|it| PREFIX_BYTES + it).filter(|&end| end <= self.buffer.len())
            {
                let message = self.buffer.split_to(end).freeze().slice(PREFIX_BYTES..);
                return A::decode(message).map(Some).map_err(broken);
            }
            self.buffer.reserve(length.map_or(0, |it| (PREFIX_BYTES + it) - self.buffer.len()));
            let Some(data) = input.data().await.transpose().map_err(broken)? else { break };
            input.flow_control().release_capacity(data.len()).map_err(broken)?;
            self.buffer.extend_from_slice(&data);
        }
        let trailers = input.trailers().await.map_err(broken)?.unwrap_or_default();
        outcome(&trailers).ok_or_else(|| broken("there is no status"))?.map(|()| None)
    }
}

impl WatchStream {
    pub fn ask(&mut self, verb: WatchVerb) {
        self.send(&WatchRequest { request: Some(verb) });
    }
}

fn outcome(headers: &HeaderMap) -> Option<Result<(), Failure>> {
    let text = |name| headers.get(name)?.to_str().ok();
    Some(match text("grpc-status")?.parse().ok()? {
        0 => Ok(()),
        code => Err(Failure::Status(code, text("grpc-message").unwrap_or_default().to_owned())),
    })
}

/// On a socket with vectored writes, h2 makes a system call for each request of over 256 bytes.
/// On this one it sends those that wait together at once.
struct Unvectored(TcpStream);

impl AsyncRead for Unvectored {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Unvectored {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
