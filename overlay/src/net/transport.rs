//! TCP with Noise and yamux, and QUIC, as the swarm uses them.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, Pending};
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::core::upgrade::Version;
use libp2p::{Multiaddr, PeerId, Transport as _, noise, quic, tcp, yamux};
use socket2::SockRef;
use tokio::net::TcpSocket;

use super::address::socket_of;
use super::muxer::Muxer;
use super::{Identity, Transport};

/// One stream is used. The limit and the window bound what a stranger can make this peer buffer.
const STREAMS_MAX: u32 = 2;
const QUIC_WINDOW_BYTES: u32 = 2 << 20;
/// With its headers, such a segment fits the 1,280 bytes that IPv6 demands of every path.
const SMALL_SEGMENT_BYTES: u32 = 1200;

pub(super) fn transport(
    identity: &Identity,
    small_segments: SmallSegments,
) -> Boxed<(PeerId, StreamMuxerBox)> {
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(STREAMS_MAX as usize);
    let tcp = small_segments
        .or_transport(tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)))
        .map(|stream, _| stream.into_inner())
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(&identity.0).expect("Noise takes an Ed25519 key"))
        .multiplex(yamux)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(Muxer::new(muxer))));
    let mut config = quic::Config::new(&identity.0);
    config.max_concurrent_stream_limit = STREAMS_MAX;
    config.max_stream_data = QUIC_WINDOW_BYTES;
    config.max_connection_data = QUIC_WINDOW_BYTES;
    // Closing a QUIC connection waits for nothing from the other side.
    let quic = quic::tokio::Transport::new(config)
        .map(|(peer, connection), _| (peer, StreamMuxerBox::new(connection)));
    tcp.or_transport(quic).map(|connection, _| connection.into_inner()).boxed()
}

/// While it is on, it takes the TCP dials, and gives them a small maximum segment size. The
/// handshake tells that to the other side, so packets are small both ways. Clones share the switch.
#[derive(Clone, Default)]
pub(super) struct SmallSegments(Arc<AtomicBool>);

impl SmallSegments {
    /// It counts for the calls of `Swarm::dial` that follow, which consult the transport at once.
    pub fn set(&self, is_on: bool) {
        self.0.store(is_on, Ordering::Relaxed);
    }
}

impl libp2p::Transport for SmallSegments {
    type Output = tcp::tokio::TcpStream;
    type Error = io::Error;
    type ListenerUpgrade = Pending<io::Result<Self::Output>>;
    type Dial = BoxFuture<'static, io::Result<Self::Output>>;

    fn listen_on(&mut self, _: ListenerId, at: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(at))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(
        &mut self,
        at: Multiaddr,
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let is_taken = self.0.load(Ordering::Relaxed) && Transport::of(&at) == Transport::Tcp;
        match socket_of(&at).filter(|_| is_taken) {
            Some(socket) => Ok(connect(socket).boxed()),
            None => Err(TransportError::MultiaddrNotSupported(at)),
        }
    }

    fn poll(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Poll::Pending
    }
}

async fn connect(to: SocketAddr) -> io::Result<tcp::tokio::TcpStream> {
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_nodelay(true)?;
    SockRef::from(&socket).set_tcp_mss(SMALL_SEGMENT_BYTES)?;
    socket.connect(to).await.map(tcp::tokio::TcpStream)
}
