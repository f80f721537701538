//! The addresses and interfaces of a network.
//!
//! Each uplink has a subnet of the ranges that are set aside for benchmarks, 198.18.0.0/15 and
//! 2001:2::/48, so a packet's addresses tell which link it takes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::topology::Family;

pub(super) const PEER_PORT: u16 = 7400;
/// Every firewall lets UDP on this port through, so that any link can be measured.
pub(super) const PROBE_PORT: u16 = 7;
/// The last part of a router's address, in any subnet.
pub(super) const ROUTER: u8 = 1;
/// The last part of an uplink's first address.
pub(super) const FIRST: u8 = 2;

pub(super) fn public(family: Family, uplink: usize, last: u8) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 18, uplink as u8, last).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 2, 0, uplink as u16, 0, 0, 0, last.into()).into(),
    }
}

/// An address behind the NAT of an uplink.
pub(super) fn private(uplink: usize, last: u8) -> IpAddr {
    Ipv4Addr::new(192, 168, uplink as u8, last).into()
}

/// The address of a host behind NAT.
pub(super) fn private_host(uplink: usize, host: usize) -> IpAddr {
    private(uplink, FIRST + host as u8)
}

/// With the length of its subnet.
pub(super) fn prefixed(address: IpAddr) -> String {
    format!("{address}/{}", if address.is_ipv4() { 24 } else { 64 })
}

/// The router's end of an uplink.
pub(super) fn interface(uplink: usize) -> String {
    format!("uplink{uplink}")
}

/// The uplinks that an IP packet comes from and goes to.
pub(super) fn ends(packet: &[u8]) -> Option<(usize, usize)> {
    let (prefix, source, destination): (&[u8], _, _) = match packet.first()? >> 4 {
        4 => (&[198, 18], 12, 16),
        6 => (&[0x20, 1, 0, 2, 0, 0, 0], 8, 24),
        _ => return None,
    };
    let uplink = |at: usize| packet.get(at..)?.strip_prefix(prefix)?.first().copied();
    Some((uplink(source)?.into(), uplink(destination)?.into()))
}
