//! A newcomer's one request to a member.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Stream, mdns};
use pulsetree_base::codec;

use super::address::Transport;
use super::admission::{ADMISSION_TIMEOUT, Greeting, HELLO_BYTES_MAX, Hello, Purpose};
use super::framing::{read_frame, write_frame};
use super::streams::{self, BehaviourEvent, Opened};
use super::token::Side;
use super::transport::SmallSegments;
use super::{Address, Bootstrap, Identity, Keyring, Refusal, Token};
use crate::ClusterId;

/// The head start of each address over the next. One that is filtered fails only by timing out.
const STAGGER: Duration = Duration::from_millis(750);
/// How long to listen for answers to mDNS.
const DISCOVERY: Duration = Duration::from_secs(2);
const DISCOVERED_MAX: usize = 16;
/// What [`join`] reports of an address that leads back to the newcomer.
pub const OWN_ADDRESS: &str = "that is this peer's own address";
const CANVASSED_MAX: usize = 64;
const CANVASS_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Debug, thiserror::Error)]
enum JoinError {
    /// Trying again will not help.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}")]
    Unreachable(String),
    #[error("{OWN_ADDRESS}")]
    Itself,
}

impl From<io::Error> for JoinError {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

/// Proves the token to a member found by `bootstrap`, hands it `request`, and returns its answer.
/// The request may arrive more than once.
///
/// `None` means that no way of reaching one worked. `report` hears why each failed, at once, since
/// the next may take long to time out.
pub async fn join(
    identity: &Identity,
    token: &Token,
    bootstrap: &Bootstrap,
    request: Bytes,
    report: impl Fn(String),
) -> Result<Option<(ClusterId, Bytes)>, Refusal> {
    let addresses = match bootstrap {
        Bootstrap::At(address) => address.resolve().await,
        Bootstrap::Mdns => discover(identity).await,
    };
    let addresses = addresses.map_err(|error| report(error.to_string())).unwrap_or_default();
    let keyring = &Keyring::from(token.clone());
    // A name may lead to several peers, some of which have no cluster yet. Their answer counts only as a last resort.
    let host_of = |address: &Multiaddr| address.iter().next().map(|it| it.acquire());
    let (mut unheard, mut last_resort) = (Vec::from_iter(addresses.iter().map(host_of)), None);
    let attempts = (0..).zip(addresses).map(|(place, address)| {
        let request = request.clone();
        async move {
            tokio::time::sleep(STAGGER * place).await;
            let (transport, host) = (Transport::of(&address), host_of(&address));
            let attempt = attempt(identity, keyring, address, request);
            (transport, host, tokio::time::timeout(6 * ADMISSION_TIMEOUT, attempt).await)
        }
    });
    let mut attempts: FuturesUnordered<_> = attempts.collect();
    while !unheard.is_empty()
        && let Some((transport, host, outcome)) = attempts.next().await
    {
        let cause = match outcome {
            Ok(Ok(answer @ (ClusterId::NONE, _))) => {
                unheard.retain(|it| *it != host);
                last_resort = Some(answer);
                continue;
            }
            Ok(Ok(answer)) => return Ok(Some(answer)),
            // Other clusters may share the network.
            Ok(Err(JoinError::Refused(refusal))) if *bootstrap == Bootstrap::Mdns => {
                report(format!("a peer on this network says: {refusal}"));
                continue;
            }
            Ok(Err(JoinError::Refused(refusal))) => return Err(refusal),
            Ok(Err(JoinError::Unreachable(cause))) => cause,
            Ok(Err(JoinError::Itself)) => {
                report(OWN_ADDRESS.to_owned());
                unheard.retain(|it| *it != host);
                continue;
            }
            Err(_) => "no answer".to_owned(),
        };
        report(format!(
            "is that a peer's --listen address, with port 7400 by default? {transport} says: {cause}"
        ));
    }
    Ok(last_resort)
}

/// Who has answered at one of the IP addresses of a name.
pub enum Found {
    Itself,
    Other(ClusterId, Bytes),
}

/// What asking at all the IP addresses of a name has found.
pub struct Canvass {
    pub found: Vec<Found>,
    /// Whether all its addresses of one family have answered. The other family may well have no route.
    pub is_complete: bool,
}

/// Hands `request` to whoever listens by TCP at each IP address of `address`. Only those that have the token answer.
pub async fn canvass(
    identity: &Identity,
    token: &Token,
    address: &Address,
    request: Bytes,
) -> Canvass {
    let keyring = &Keyring::from(token.clone());
    let sockets = address.sockets().await.unwrap_or_default();
    let asks = sockets.iter().take(CANVASSED_MAX).map(async |&socket| {
        let attempt = attempt(identity, keyring, Transport::Tcp.at(socket), request.clone());
        match tokio::time::timeout(CANVASS_TIMEOUT, attempt).await.ok()? {
            Ok((cluster, answer)) => Some(Found::Other(cluster, answer)),
            Err(JoinError::Itself) => Some(Found::Itself),
            Err(_) => None,
        }
    });
    let answers = futures::future::join_all(asks).await;
    let is_complete = [true, false].into_iter().any(|is_ipv4| {
        let mut family =
            (0..sockets.len()).filter(|&index| sockets[index].is_ipv4() == is_ipv4).peekable();
        family.peek().is_some()
            && family.all(|index| answers.get(index).is_some_and(Option::is_some))
    });
    Canvass { found: answers.into_iter().flatten().collect(), is_complete }
}

/// The addresses that peers announce on the local network, TCP first.
async fn discover(identity: &Identity) -> io::Result<Vec<Multiaddr>> {
    let mut swarm =
        streams::swarm(identity, Some(streams::mdns(identity)?), SmallSegments::default());
    let (mut found, end) = (Vec::new(), tokio::time::Instant::now() + DISCOVERY);
    while let Ok(event) = tokio::time::timeout_at(end, swarm.select_next_some()).await {
        if let SwarmEvent::Behaviour(BehaviourEvent::Mdns(mdns::Event::Discovered(entries))) = event
        {
            found.extend(entries.into_iter().map(|(_, address)| address));
        }
    }
    if found.is_empty() {
        return Err(io::Error::other(
            "nobody on this network answers; do the other peers run with --mdns?",
        ));
    }
    fastrand::shuffle(&mut found);
    found.sort_by_key(|address| Transport::of(address) != Transport::Tcp);
    found.truncate(DISCOVERED_MAX);
    Ok(found)
}

async fn attempt(
    identity: &Identity,
    keyring: &Keyring,
    address: Multiaddr,
    request: Bytes,
) -> Result<(ClusterId, Bytes), JoinError> {
    let unreachable = |error| JoinError::Unreachable(streams::describe(&error));
    // The answer is large, and nothing is known of the path yet.
    let small_segments = SmallSegments::default();
    small_segments.set(true);
    let mut swarm = streams::swarm(identity, None, small_segments);
    swarm
        .dial(DialOpts::unknown_peer_id().address(address).allocate_new_port().build())
        .map_err(unreachable)?;
    let (peer, stream) = loop {
        match swarm.select_next_some().await {
            SwarmEvent::Behaviour(BehaviourEvent::Streams(Opened {
                peer,
                stream: Some(stream),
                ..
            })) => {
                break (peer, stream);
            }
            SwarmEvent::Behaviour(_) | SwarmEvent::ConnectionClosed { .. } => {
                return Err(JoinError::Unreachable(
                    "it does not speak this version of the peer protocol".into(),
                ));
            }
            SwarmEvent::OutgoingConnectionError {
                error: DialError::LocalPeerId { .. }, ..
            } => return Err(JoinError::Itself),
            SwarmEvent::OutgoingConnectionError { error, .. } => return Err(unreachable(error)),
            _ => {}
        }
    };
    tokio::select! {
        outcome = exchange(identity.peer(), peer, keyring, stream, request) => outcome,
        _ = swarm.count() => unreachable!("a swarm never ends"),
    }
}

async fn exchange(
    me: PeerId,
    peer: PeerId,
    keyring: &Keyring,
    mut stream: Stream,
    request: Bytes,
) -> Result<(ClusterId, Bytes), JoinError> {
    let hello =
        Hello { proofs: keyring.prove(Side::Dialer, me, peer), purpose: Purpose::Join(request) };
    write_frame(&mut stream, &hello).await?;
    match read_frame(&mut stream, HELLO_BYTES_MAX).await? {
        Greeting::Refused(refusal) => Err(refusal.into()),
        Greeting::Admitted { proofs, claim, .. }
            if keyring.verify(Side::Listener, peer, me, &proofs) =>
        {
            Ok((claim.cluster, read_frame(&mut stream, codec::BYTES_MAX).await?))
        }
        Greeting::Admitted { .. } => Err(Refusal::WrongToken.into()),
    }
}
