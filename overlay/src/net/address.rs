//! Addresses as people write them, and the ports that a peer listens on.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

pub(super) const PORT_DEFAULT: u16 = 7400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Transport {
    Quic,
    Tcp,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Quic => "QUIC",
            Self::Tcp => "TCP",
        })
    }
}

impl Transport {
    pub(super) fn of(address: &Multiaddr) -> Self {
        if address.iter().any(|part| part == Protocol::QuicV1) { Self::Quic } else { Self::Tcp }
    }

    pub(super) fn at(self, socket: SocketAddr) -> Multiaddr {
        let ip = Multiaddr::from(socket.ip());
        match self {
            Self::Tcp => ip.with(Protocol::Tcp(socket.port())),
            Self::Quic => ip.with(Protocol::Udp(socket.port())).with(Protocol::QuicV1),
        }
    }
}

/// The IP address and port in a multiaddr.
pub(super) fn socket_of(address: &Multiaddr) -> Option<SocketAddr> {
    Address::from_multiaddr(address).ok()?.socket()
}

/// `host`, `host:port`, a port of this machine (all meaning TCP and QUIC) or a multiaddr.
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
        let (host, port) = if let Some(port) = bare_port(text) {
            (Ipv4Addr::LOCALHOST.to_string(), port)
        } else if let Ok(socket) = text.parse::<SocketAddr>() {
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

/// Reads `7400` or `:7400`.
fn bare_port(text: &str) -> Option<u16> {
    text.strip_prefix(':').unwrap_or(text).parse().ok()
}

impl Address {
    /// Reads an address to listen on. A port alone then means all interfaces, and not loopback.
    pub fn to_listen_on(text: &str) -> Result<Self, BadAddress> {
        bare_port(text.trim()).map_or_else(
            || text.parse(),
            |port| Ok(Self { host: Ipv4Addr::UNSPECIFIED.to_string(), port, only: None }),
        )
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub(super) fn from_multiaddr(address: &Multiaddr) -> Result<Self, BadAddress> {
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

    /// `None` if the host is a name.
    pub(super) fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }

    pub fn is_loopback(&self) -> bool {
        self.socket().is_some_and(|socket| socket.ip().is_loopback())
    }

    /// Whether it is an IP address that works only within one network.
    pub fn is_private(&self) -> bool {
        match self.socket().map(|socket| socket.ip()) {
            Some(IpAddr::V4(ip)) => {
                let is_carriers = matches!(ip.octets(), [100, 64..=127, ..]);
                ip.is_private() || ip.is_loopback() || ip.is_link_local() || is_carriers
            }
            Some(IpAddr::V6(ip)) => {
                ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local()
            }
            None => false,
        }
    }

    /// Whether it names one host and one port, as an address to dial must.
    pub fn is_definite(&self) -> bool {
        self.port != 0 && !self.socket().is_some_and(|socket| socket.ip().is_unspecified())
    }

    /// Gives the address as one multiaddr for each of its transports.
    pub(super) fn spelled_out(&self) -> impl Iterator<Item = String> + '_ {
        self.transports().map(|only| Self { only: Some(only), ..self.clone() }.to_string())
    }

    pub fn is_quic(&self) -> bool {
        self.only == Some(Transport::Quic)
    }

    /// If this is a TCP address, returns the form that means the same host and port by either
    /// transport.
    pub fn shortened(self) -> Self {
        Self { only: self.only.filter(|only| *only == Transport::Quic), ..self }
    }

    pub(super) fn transports(&self) -> impl Iterator<Item = Transport> + '_ {
        [Transport::Tcp, Transport::Quic]
            .into_iter()
            .filter(|&t| self.only.is_none_or(|only| only == t))
    }

    pub(super) async fn sockets(&self) -> io::Result<Vec<SocketAddr>> {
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

/// A way to find a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bootstrap {
    At(Address),
    /// Whoever announces itself on the local network.
    Mdns,
}

impl FromStr for Bootstrap {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        if text.trim().eq_ignore_ascii_case("mdns") {
            Ok(Self::Mdns)
        } else {
            text.parse().map(Self::At)
        }
    }
}

impl fmt::Display for Bootstrap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::At(address) => address.fmt(f),
            Self::Mdns => f.write_str("mDNS"),
        }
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
            (":9", "127.0.0.1:9"),
            ("9", "127.0.0.1:9"),
            ("[::1]", "[::1]:7400"),
            ("[::1]:9", "[::1]:9"),
            ("/ip4/127.0.0.1/udp/9/quic-v1", "/ip4/127.0.0.1/udp/9/quic-v1"),
            ("/dns4/db1/tcp/9", "/dns/db1/tcp/9"),
        ] {
            assert_eq!(written.parse::<Address>().unwrap().to_string(), meant);
        }
        for bad in ["", ":", "db1:port", "db1:70000", "http://db1", "/ip4/127.0.0.1", "a b"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
