//! This machine's own addresses, the likeliest to be reachable first.
//!
//! libp2p reports them too. But for a point-to-point link it gives the far end's, and it has no order.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// These are reserved for documentation, so they have no route of their own. Nothing is sent to them.
const OUTSIDE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 255)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];
/// Container engines and hypervisors give their own networks such names.
const INNER_NAMES: [&str; 9] =
    ["br-", "cali", "cilium", "cni", "docker", "flannel", "lxc", "podman", "virbr"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    /// Connections by the default route come from it.
    RouteOut,
    Other,
    Inner,
    Down,
}

/// Gives `None` if the system does not tell.
pub(super) fn ranked() -> Option<Vec<IpAddr>> {
    let routes_out = OUTSIDE.map(source_towards);
    let kind = |interface: &if_addrs::Interface| match interface {
        it if routes_out.contains(&Some(it.ip())) => Kind::RouteOut,
        it if !it.is_oper_up() => Kind::Down,
        it if INNER_NAMES.iter().any(|name| it.name.starts_with(name)) => Kind::Inner,
        _ => Kind::Other,
    };
    let mut addresses: Vec<_> =
        if_addrs::get_if_addrs().ok()?.iter().map(|it| (kind(it), it.ip())).collect();
    addresses.sort();
    Some(addresses.into_iter().map(|(_, ip)| ip).collect())
}

/// Connecting a UDP socket only looks the route up.
fn source_towards(ip: IpAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(SocketAddr::new(ip, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}
