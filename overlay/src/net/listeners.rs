//! The ports that a peer listens on.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use libp2p::Multiaddr;
use socket2::{Domain, Socket, Type};

use super::address::PORT_DEFAULT;
use super::{Address, Transport};

#[derive(Debug, thiserror::Error)]
#[error("cannot listen for peers on {address}: {cause}; choose another address with --listen")]
pub struct ListenError {
    pub(super) address: String,
    pub(super) cause: String,
}

impl ListenError {
    fn new(address: impl ToString, cause: &io::Error) -> Self {
        Self { address: address.to_string(), cause: cause.to_string() }
    }
}

/// Ports that were free, held until the network starts.
///
/// libp2p sets `SO_REUSEPORT`, so it would share a TCP port with another peer without a word.
#[derive(Default)]
pub struct Listeners(Vec<(Multiaddr, Option<Socket>)>);

impl Listeners {
    /// With no addresses: the default port on all interfaces, IPv6 included if the machine has it.
    pub async fn reserve(addresses: &[Address]) -> Result<Self, ListenError> {
        let mut listeners = Self::default();
        for address in addresses {
            let sockets = address.sockets().await;
            let socket = sockets.and_then(|found| {
                found.into_iter().min().ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
            });
            socket
                .and_then(|socket| listeners.add(socket, address.transports()))
                .map_err(|cause| ListenError::new(address, &cause))?;
        }
        if addresses.is_empty() {
            for ip in [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()] {
                let socket = SocketAddr::new(ip, PORT_DEFAULT);
                match listeners.add(socket, [Transport::Tcp, Transport::Quic].into_iter()) {
                    Err(cause) if socket.is_ipv4() || cause.kind() == io::ErrorKind::AddrInUse => {
                        return Err(ListenError::new(socket, &cause));
                    }
                    _ => {}
                }
            }
        }
        Ok(listeners)
    }

    fn add(
        &mut self,
        mut at: SocketAddr,
        transports: impl Iterator<Item = Transport>,
    ) -> io::Result<()> {
        for transport in transports {
            let is_tcp = transport == Transport::Tcp;
            let kind = if is_tcp { Type::STREAM } else { Type::DGRAM };
            let socket = Socket::new(Domain::for_address(at), kind, None)?;
            if at.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.set_reuse_address(is_tcp)?;
            socket.bind(&at.into())?;
            if is_tcp {
                socket.listen(1)?;
            }
            // After port 0, QUIC takes the port that TCP was given.
            at = socket.local_addr()?.as_socket().unwrap_or(at);
            self.0.push((transport.at(at), Some(socket)));
        }
        Ok(())
    }

    /// Lets go of the TCP ports, and returns them. A UDP port would not be free again in time.
    pub(super) fn lend_tcp(&mut self) -> Vec<Multiaddr> {
        let tcp = self.0.iter_mut().filter(|(address, _)| Transport::of(address) == Transport::Tcp);
        tcp.map(|(address, socket)| {
            *socket = None;
            address.clone()
        })
        .collect()
    }

    pub(super) fn release(self) -> Vec<Multiaddr> {
        self.0.into_iter().map(|(address, _)| address).collect()
    }
}
