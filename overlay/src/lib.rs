//! How members find, admit and reach each other, and the spanning tree over them.
//!
//! **Links** ([`net`]). A peer is its libp2p key; addresses are hints. Two members share one
//! long-lived stream, over TCP with Noise or else QUIC. It opens with each side showing that it is
//! a member or holds the cluster token, and carries nothing until both have passed. Two members
//! that cannot dial each other agree through a third to dial at once, which opens most NATs. A
//! link is used only once packets of full size have crossed it, and a transport whose links stall
//! makes way for the other.
//!
//! **The mesh** ([`mesh`]) is a state machine above the links. Neighbours exchange heartbeats, and
//! each member floods an *advert* whenever its live links change. Adverts carry addresses, so one
//! link to any member leads to all of them. They also give each member the graph of its component,
//! from which it reads who is reachable (the failure detector) and the route to each: direct if
//! there is a link, otherwise through other members. That is all the relaying there is, and it
//! travels only on admitted links. In a large cluster each member links to about 7·log₈ n others.
//!
//! **The tree.** The reachable member of the highest [`Rank`](mesh::Rank) is the *anchor*. It
//! plans a spanning tree with bounded fan-out and publishes it in its advert. When a member fails,
//! its children are attached elsewhere and the other edges stay.
//!
//! **Tunnels** ([`tunnel`]) are ordered streams between two members, over whatever route the mesh has. A *nested* mesh
//! has such tunnels for its links, and so needs no heartbeats of its own.
//!
//! Messages may be lost or reordered when links or routes change. Nothing here is needed for
//! safety.

mod cluster;
pub mod mesh;
pub mod net;
pub mod tunnel;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use cluster::{ClusterId, Origin};

/// Where a member may be found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// Its libp2p peer id.
    pub key: Bytes,
    /// Multiaddrs.
    pub addresses: Vec<String>,
    /// Its ports at the address that its NAT shows to others. They work only if they are forwarded.
    pub guesses: Vec<String>,
}
