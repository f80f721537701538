//! Addresses as people write them, and the ports that a peer listens on.

use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::str::FromStr;
use std::{fmt, io};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

const PORT_DEFAULT: u16 = 7400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Transport {
    Quic,
    Tcp,
}

impl Transport {
    pub fn of(address: &Multiaddr) -> Self {
        if address.iter().any(|part| part == Protocol::QuicV1) { Self::Quic } else { Self::Tcp }
    }

    fn at(self, socket: SocketAddr) -> Multiaddr {
        let ip = Multiaddr::from(socket.ip());
        match self {
            Self::Tcp => ip.with(Protocol::Tcp(socket.port())),
            Self::Quic => ip.with(Protocol::Udp(socket.port())).with(Protocol::QuicV1),
        }
    }
}

/// `host`, `host:port` (both meaning TCP and QUIC) or a multiaddr.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    host: String,
    port: u16,
    only: Option<Transport>,
}

#[derive(Debug, thiserror::Error)]
#[error("expected host, host:port, /ip4/IP/tcp/PORT or /ip4/IP/udp/PORT/quic-v1")]
pub struct BadAddress;

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let text = text.trim();
        if text.starts_with('/') {
            return Self::from_multiaddr(&text.parse().map_err(|_| BadAddress)?);
        }
        let (host, port) = if let Ok(socket) = text.parse::<SocketAddr>() {
            (socket.ip().to_string(), socket.port())
        } else if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
            (ip.to_string(), PORT_DEFAULT)
        } else {
            let (host, port) = match text.split_once(':') {
                Some((host, port)) => (host, port.parse().map_err(|_| BadAddress)?),
                None => (text, PORT_DEFAULT),
            };
            if host.is_empty()
                || !host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
            {
                return Err(BadAddress);
            }
            (host.to_owned(), port)
        };
        Ok(Self { host, port, only: None })
    }
}

impl Address {
    fn from_multiaddr(address: &Multiaddr) -> Result<Self, BadAddress> {
        let parts: Vec<_> =
            address.iter().filter(|part| !matches!(part, Protocol::P2p(_))).collect();
        let (first, rest) = parts.split_first().ok_or(BadAddress)?;
        let host = match first {
            Protocol::Ip4(ip) => ip.to_string(),
            Protocol::Ip6(ip) => ip.to_string(),
            Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => name.to_string(),
            _ => return Err(BadAddress),
        };
        let (port, only) = match rest {
            [Protocol::Tcp(port)] => (*port, Transport::Tcp),
            [Protocol::Udp(port), Protocol::QuicV1] => (*port, Transport::Quic),
            _ => return Err(BadAddress),
        };
        Ok(Self { host, port, only: Some(only) })
    }

    pub fn is_loopback(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    pub fn is_quic(&self) -> bool {
        self.only == Some(Transport::Quic)
    }

    /// The same host and port by either transport, if this is its TCP address.
    pub fn shortened(self) -> Self {
        Self { only: self.only.filter(|only| *only == Transport::Quic), ..self }
    }

    fn transports(&self) -> impl Iterator<Item = Transport> + '_ {
        [Transport::Tcp, Transport::Quic]
            .into_iter()
            .filter(|&t| self.only.is_none_or(|only| only == t))
    }

    async fn sockets(&self) -> io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host((self.host.as_str(), self.port)).await?.collect())
    }

    /// What to dial, TCP first.
    pub(super) async fn resolve(&self) -> io::Result<Vec<Multiaddr>> {
        let sockets = self.sockets().await?;
        Ok(self
            .transports()
            .flat_map(|t| sockets.iter().map(move |&socket| t.at(socket)))
            .collect())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, only } = self;
        match (host.parse::<IpAddr>(), only) {
            (Ok(ip), Some(only)) => only.at(SocketAddr::new(ip, *port)).fmt(f),
            (Ok(ip), None) => SocketAddr::new(ip, *port).fmt(f),
            (Err(_), Some(Transport::Tcp)) => write!(f, "/dns/{host}/tcp/{port}"),
            (Err(_), Some(Transport::Quic)) => write!(f, "/dns/{host}/udp/{port}/quic-v1"),
            (Err(_), None) => write!(f, "{host}:{port}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for peers on {address}: {cause}; choose another address with --listen")]
pub struct ListenError {
    pub(super) address: String,
    pub(super) cause: String,
}

/// Ports that were free, held until the network starts.
///
/// libp2p sets `SO_REUSEPORT`, so it would share a TCP port with another peer without a word.
pub struct Listeners {
    addresses: Vec<Multiaddr>,
    tcp: Vec<TcpListener>,
    udp: Vec<UdpSocket>,
}

impl Listeners {
    pub async fn reserve(addresses: &[Address]) -> Result<Self, ListenError> {
        let mut listeners = Self { addresses: Vec::new(), tcp: Vec::new(), udp: Vec::new() };
        for address in addresses {
            listeners.add(address).await.map_err(|cause| ListenError {
                address: address.to_string(),
                cause: cause.to_string(),
            })?;
        }
        Ok(listeners)
    }

    async fn add(&mut self, address: &Address) -> io::Result<()> {
        let sockets = address.sockets().await?;
        let mut socket = sockets.into_iter().min().ok_or(io::ErrorKind::AddrNotAvailable)?;
        for transport in address.transports() {
            // After port 0, QUIC takes the port that TCP was given.
            socket = match transport {
                Transport::Tcp => {
                    self.tcp.push(TcpListener::bind(socket)?);
                    self.tcp[self.tcp.len() - 1].local_addr()?
                }
                Transport::Quic => {
                    self.udp.push(UdpSocket::bind(socket)?);
                    self.udp[self.udp.len() - 1].local_addr()?
                }
            };
            self.addresses.push(transport.at(socket));
        }
        Ok(())
    }

    pub(super) fn release(self) -> Vec<Multiaddr> {
        self.addresses
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_as_people_write_them() {
        for (written, meant) in [
            ("db1", "db1:7400"),
            (" db1.example:9 ", "db1.example:9"),
            ("::1", "[::1]:7400"),
            ("[::1]", "[::1]:7400"),
            ("[::1]:9", "[::1]:9"),
            ("/ip4/127.0.0.1/udp/9/quic-v1", "/ip4/127.0.0.1/udp/9/quic-v1"),
            ("/dns4/db1/tcp/9", "/dns/db1/tcp/9"),
        ] {
            assert_eq!(written.parse::<Address>().unwrap().to_string(), meant);
        }
        for bad in ["", ":9", "db1:port", "db1:70000", "http://db1", "/ip4/127.0.0.1", "a b"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
