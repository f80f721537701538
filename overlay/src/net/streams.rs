//! The libp2p swarm, reduced to one job: yielding one stream for each connection.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::num::NonZeroU8;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::DialError;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::handler::{ConnectionEvent, FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol, mdns};

use super::Identity;
use super::address::Transport;
use super::admission::ADMISSION_TIMEOUT;
use super::strangers::Strangers;
use super::transport::{SmallSegments, transport};

/// The version of everything that peers say to each other.
const PROTOCOL: StreamProtocol = StreamProtocol::new("/pulsetree/peer/1");

/// All of a member's addresses are dialed at once, since most that fail do so by timing out.
const DIALS_AT_ONCE: NonZeroU8 = NonZeroU8::new(64).unwrap();

pub(super) type Swarm = libp2p::Swarm<Behaviour>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    limits: connection_limits::Behaviour,
    pub streams: Streams,
    mdns: Toggle<mdns::tokio::Behaviour>,
}

pub(super) fn mdns(identity: &Identity) -> io::Result<mdns::tokio::Behaviour> {
    let (query_interval, ttl) = (Duration::from_secs(4), Duration::from_secs(30));
    mdns::Behaviour::new(mdns::Config { ttl, query_interval, enable_ipv6: false }, identity.peer())
}

pub(super) fn swarm(
    identity: &Identity,
    mdns: Option<mdns::tokio::Behaviour>,
    small_segments: SmallSegments,
) -> Swarm {
    let limits = ConnectionLimits::default().with_max_established_per_peer(Some(8));
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        streams: Streams::default(),
        mdns: mdns.into(),
    };
    let transport = TransportTimeout::new(transport(identity, small_segments), ADMISSION_TIMEOUT);
    // The stream keeps its connection open, so the idle timeout ends only connections that have none.
    let config = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(ADMISSION_TIMEOUT)
        .with_dial_concurrency_factor(DIALS_AT_ONCE);
    Swarm::new(libp2p::Transport::boxed(transport), behaviour, identity.peer(), config)
}

#[derive(Debug)]
pub(super) struct Opened {
    pub peer: PeerId,
    pub connection: ConnectionId,
    pub end: End,
    /// `None` if the other side does not speak this version of the protocol.
    pub stream: Option<Stream>,
}

/// This peer's end of a connection.
#[derive(Clone, Debug)]
pub(super) struct End {
    pub dialed: bool,
    pub remote: Multiaddr,
}

impl End {
    pub fn transport(&self) -> Transport {
        Transport::of(&self.remote)
    }
}

#[derive(Default)]
pub(super) struct Streams {
    opened: VecDeque<Opened>,
    pub strangers: Strangers,
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = Opened;

    fn handle_pending_inbound_connection(
        &mut self,
        connection: ConnectionId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        self.strangers.enter(connection, remote).map_err(ConnectionDenied::new)
    }

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(End { dialed: false, remote: remote.clone() }))
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(End { dialed: true, remote: remote.clone() }))
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ListenFailure(failed) => self.strangers.leave(failed.connection_id),
            FromSwarm::ConnectionClosed(closed) => self.strangers.leave(closed.connection_id),
            _ => {}
        }
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        (end, stream): (End, Option<Stream>),
    ) {
        self.opened.push_back(Opened { peer, connection, end, stream });
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Opened, Infallible>> {
        self.opened
            .pop_front()
            .map_or(Poll::Pending, |opened| Poll::Ready(ToSwarm::GenerateEvent(opened)))
    }
}

/// The dialer opens the stream. Any further stream is dropped.
pub(super) struct Handler {
    must_open: bool,
    end: Option<End>,
    outcome: Option<(End, Option<Stream>)>,
}

impl Handler {
    fn new(end: End) -> Self {
        Self { must_open: end.dialed, end: Some(end), outcome: None }
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = (End, Option<Stream>);
    type InboundProtocol = ReadyUpgrade<StreamProtocol>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, (), Self::ToBehaviour>> {
        if std::mem::take(&mut self.must_open) {
            let protocol = self.listen_protocol();
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        self.outcome.take().map_or(Poll::Pending, |outcome| {
            Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(outcome))
        })
    }

    fn on_behaviour_event(&mut self, never: Infallible) {
        match never {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<Self::InboundProtocol, Self::OutboundProtocol>,
    ) {
        let stream = match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            })
            | ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol, ..
            }) => Some(protocol),
            ConnectionEvent::DialUpgradeError(_) => None,
            _ => return,
        };
        if let Some(end) = self.end.take() {
            self.outcome = Some((end, stream));
        }
    }
}

/// The root cause of an error, which libp2p wraps in several layers that say little.
pub(super) fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    if let Some(DialError::Transport(failures)) = error.downcast_ref()
        && let Some((_, first)) = failures.first()
    {
        return describe(first);
    }
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).filter(|text| !text.is_empty()).last().unwrap_or_default()
}
