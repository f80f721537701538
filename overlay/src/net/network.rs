//! What the rest of a peer sees of the network.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId, MemberSet};
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

use super::service::Service;
use super::{
    Address, Bootstrap, Call, Divert, Identity, Incoming, Keyring, Link, ListenError, Listeners,
    Transport,
};
use crate::mesh::LinkState;
use crate::{ClusterId, Contact};

pub struct Config {
    pub identity: Identity,
    pub cluster: ClusterId,
    pub member: MemberId,
    pub incarnation: Incarnation,
    pub listeners: Listeners,
    /// Announced in place of the addresses that the peer finds by itself.
    pub advertise: Vec<Address>,
    /// Where members might be, besides the roster's contacts.
    pub bootstrap: Vec<Bootstrap>,
    /// Whether to announce this peer, and look for members, on the local network.
    pub mdns: bool,
    pub roster: watch::Receiver<Roster>,
    /// The other members' [`Event::Call`]s.
    pub calls: mpsc::Receiver<Incoming>,
}

/// The members, as far as this peer knows.
#[derive(Clone, Debug)]
pub struct Roster {
    pub keyring: Keyring,
    pub keys: BTreeMap<MemberId, Bytes>,
    pub removed: MemberSet,
    pub contacts: BTreeMap<MemberId, Contact>,
    /// Where a dial of each last worked. A member behind NAT may have forgotten that address.
    pub reached_at: BTreeMap<MemberId, SocketAddr>,
    /// Those to link to.
    pub wanted: MemberSet,
    /// The members that messages get to, directly or through others.
    pub reachable: MemberSet,
    pub links: BTreeMap<MemberId, LinkState>,
}

impl Roster {
    pub(super) fn with_key(&self, key: &[u8]) -> Option<MemberId> {
        self.keys.iter().find(|(_, known)| **known == key).map(|(&member, _)| member)
    }
}

#[derive(Debug)]
pub enum Event<F> {
    /// Where this peer can be found, whenever that changes.
    Moved(Contact),
    /// Replaces any earlier link to the member.
    Up {
        member: MemberId,
        link: Link,
        transport: Transport,
        /// Where this peer dialed it, unless that was a hole.
        dialed: Option<SocketAddr>,
    },
    Down(MemberId),
    /// With no frames, it says that part of one has arrived.
    Frames {
        member: MemberId,
        frames: Vec<F>,
    },
    /// The core is to take this call to a member that this one has no link to.
    Call(MemberId, Call),
    /// A peer that holds the token of this generation asks to join.
    Join {
        key: Bytes,
        generation: u32,
        request: Bytes,
        answer: oneshot::Sender<Bytes>,
    },
    /// A member says that this peer was removed.
    Removed,
    /// Another cluster, which has proven the token, misses a member and looks for it here.
    MissedBy(ClusterId),
}

/// The running network. Dropping it closes every link.
pub struct Network(JoinHandle<()>);

impl Network {
    pub fn start<F, E>(
        config: Config,
        events: flume::Sender<E>,
        divert: Divert<F>,
    ) -> Result<Self, ListenError>
    where
        F: DeserializeOwned + Send + 'static,
        E: From<Event<F>> + Send + 'static,
    {
        Ok(Self(tokio::spawn(Service::new(config, events, divert)?.run())))
    }

    /// Completes only if the network's task panics.
    pub async fn failed(&mut self) {
        let _ = (&mut self.0).await;
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.0.abort();
    }
}
