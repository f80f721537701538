//! A client's connection as HTTP sees it: rationed until admitted, and broken if it is not read.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::Sleep;

use crate::api::admission::caller::Caller;
use crate::api::admission::pending;

/// How long a client may take none of an answer that is waiting for it.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(super) struct Socket<T> {
    stream: T,
    caller: Arc<Caller>,
    /// What was read to tell the version of HTTP.
    opening: Bytes,
    is_http2: bool,
    bytes_unadmitted: usize,
    stall: Option<Pin<Box<Sleep>>>,
}

impl<T: AsyncRead + Unpin> Socket<T> {
    /// Waits until the client has shown which version of HTTP it speaks.
    pub async fn open(mut stream: T, caller: Arc<Caller>) -> io::Result<Self> {
        let (mut bytes, mut length) = ([0; HTTP2_PREFACE.len()], 0);
        while length < bytes.len() && HTTP2_PREFACE.starts_with(&bytes[..length]) {
            match stream.read(&mut bytes[length..]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => length += count,
            }
        }
        let opening = Bytes::copy_from_slice(&bytes[..length]);
        let is_http2 = opening == HTTP2_PREFACE;
        Ok(Self { stream, caller, opening, is_http2, bytes_unadmitted: 0, stall: None })
    }

    pub fn is_http2(&self) -> bool {
        self.is_http2
    }
}

impl<T: Unpin> Socket<T> {
    fn send<R>(
        &mut self,
        context: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut T>, &mut Context<'_>) -> Poll<io::Result<R>>,
    ) -> Poll<io::Result<R>> {
        let outcome = step(Pin::new(&mut self.stream), context);
        if outcome.is_ready() {
            self.stall = None;
            return outcome;
        }
        let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIMEOUT)));
        stall.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.opening.is_empty() {
            let count = self.opening.len().min(buffer.remaining());
            buffer.put_slice(&self.opening[..count]);
            self.opening.advance(count);
            return Poll::Ready(Ok(()));
        }
        if self.caller.waiting().is_none() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        // This is no error: HTTP/2 reads ahead of the request that will admit it. Admission wakes
        // this task.
        if self.bytes_unadmitted >= pending::BYTES_MAX {
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.bytes_unadmitted += buffer.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Socket<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.send(context, |stream, context| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.send(context, |stream, context| stream.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.send(context, T::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.send(context, T::poll_shutdown)
    }
}
