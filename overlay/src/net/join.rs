//! A newcomer's one request to a member.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::swarm::SwarmEvent;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{Multiaddr, PeerId, Stream, mdns};
use pulsetree_base::codec;

use super::address::Transport;
use super::admission::{ADMISSION_TIMEOUT, Greeting, HELLO_BYTES_MAX, Hello, Purpose};
use super::framing::{read_frame, write_frame};
use super::streams::{self, BehaviourEvent, Opened};
use super::token::Side;
use super::transport::SmallSegments;
use super::{Bootstrap, Identity, Keyring, Refusal, Token};
use crate::ClusterId;

/// The head start of each address over the next. One that is filtered fails only by timing out.
const STAGGER: Duration = Duration::from_millis(750);
/// How long to listen for answers to mDNS.
const DISCOVERY: Duration = Duration::from_secs(2);
const DISCOVERED_MAX: usize = 16;

#[derive(Debug, thiserror::Error)]
enum JoinError {
    /// Trying again will not help.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}")]
    Unreachable(String),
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
    let attempts = (0..).zip(addresses).map(|(place, address)| {
        let request = request.clone();
        async move {
            tokio::time::sleep(STAGGER * place).await;
            let transport = Transport::of(&address);
            let attempt = attempt(identity, keyring, address, request);
            (transport, tokio::time::timeout(6 * ADMISSION_TIMEOUT, attempt).await)
        }
    });
    let mut attempts: FuturesUnordered<_> = attempts.collect();
    while let Some((transport, outcome)) = attempts.next().await {
        let cause = match outcome {
            Ok(Ok(answer)) => return Ok(Some(answer)),
            // Other clusters may share the network.
            Ok(Err(JoinError::Refused(refusal))) if *bootstrap == Bootstrap::Mdns => {
                report(format!("a peer on this network says: {refusal}"));
                continue;
            }
            Ok(Err(JoinError::Refused(refusal))) => return Err(refusal),
            Ok(Err(JoinError::Unreachable(cause))) => cause,
            Err(_) => "no answer".to_owned(),
        };
        report(format!(
            "is that a peer's --listen address, with port 7400 by default? {transport} says: {cause}"
        ));
    }
    Ok(None)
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
