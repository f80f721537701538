//! A deadline for closing a connection.
//!
//! yamux first writes out all that it holds, and the swarm waits for that without limit. Where the
//! path takes nothing, the connection would keep its socket, its buffers and its place among the
//! few that one peer may have, until TCP gave up a quarter of an hour later.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use libp2p::core::muxing::{
    StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox,
};
use tokio::time::{Sleep, sleep};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Muxer {
    inner: StreamMuxerBox,
    /// This is set once closing has begun.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Muxer {
    pub fn new<M>(inner: M) -> Self
    where
        M: StreamMuxer<Substream: Send, Error: Send + Sync> + Send + 'static,
    {
        Self { inner: StreamMuxerBox::new(inner), deadline: None }
    }
}

impl StreamMuxer for Muxer {
    type Substream = SubstreamBox;
    type Error = io::Error;

    fn poll_inbound(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<SubstreamBox>> {
        self.get_mut().inner.poll_inbound_unpin(cx)
    }

    fn poll_outbound(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<SubstreamBox>> {
        self.get_mut().inner.poll_outbound_unpin(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { inner, deadline } = self.get_mut();
        if let closed @ Poll::Ready(_) = inner.poll_close_unpin(cx) {
            return closed;
        }
        let deadline = deadline.get_or_insert_with(|| Box::pin(sleep(CLOSE_TIMEOUT)));
        deadline.poll_unpin(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.get_mut().inner.poll_unpin(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::AsyncWriteExt;
    use libp2p::core::upgrade::OutboundConnectionUpgrade;
    use libp2p::{tcp, yamux};
    use tokio::net::{TcpListener, TcpStream};
    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn closing_ends_although_the_other_side_takes_nothing() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        socket2::SockRef::from(&socket).set_send_buffer_size(4096).unwrap();
        let mut socket = tcp::tokio::TcpStream(socket);
        while timeout(CLOSE_TIMEOUT / 4, socket.write_all(&[0; 4096])).await.is_ok() {}
        let yamux = yamux::Config::default().upgrade_outbound(socket, "").await.unwrap();
        let closed = timeout(30 * CLOSE_TIMEOUT, Muxer::new(yamux).close()).await.unwrap();
        assert_eq!(closed.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
