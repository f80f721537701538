//! A newcomer's one request to a member.

use std::io;

use bytes::Bytes;
use futures::StreamExt;
use libp2p::swarm::SwarmEvent;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{Multiaddr, PeerId, Stream};
use pulsetree_quorum::codec;

use super::address::Transport;
use super::admission::{ADMISSION_TIMEOUT, Greeting, HELLO_BYTES_MAX, Hello, Purpose, Side};
use super::framing::{read_frame, write_frame};
use super::streams::{self, Opened};
use super::{Address, Identity, Refusal, Token};
use crate::ClusterId;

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

/// Proves the token to the member at `address`, hands it `request`, and returns its answer.
///
/// `None` means that no way of reaching it worked. `report` hears why each one failed, at once,
/// since the next may take long to time out.
pub async fn join(
    identity: &Identity,
    token: &Token,
    address: &Address,
    request: Bytes,
    mut report: impl FnMut(String),
) -> Result<Option<(ClusterId, Bytes)>, Refusal> {
    let addresses = address.resolve().await.map_err(|error| report(error.to_string()));
    for address in addresses.unwrap_or_default() {
        let transport = Transport::of(&address);
        let attempt = attempt(identity, token, address, request.clone());
        let cause = match tokio::time::timeout(6 * ADMISSION_TIMEOUT, attempt).await {
            Ok(Ok(answer)) => return Ok(Some(answer)),
            Ok(Err(JoinError::Refused(refusal))) => return Err(refusal),
            Ok(Err(JoinError::Unreachable(cause))) => cause,
            Err(_) => "no answer".to_owned(),
        };
        let transport = if transport == Transport::Tcp { "TCP" } else { "QUIC" };
        report(format!("is a peer's --listen address there? {transport} says: {cause}"));
    }
    Ok(None)
}

async fn attempt(
    identity: &Identity,
    token: &Token,
    address: Multiaddr,
    request: Bytes,
) -> Result<(ClusterId, Bytes), JoinError> {
    let unreachable = |error| JoinError::Unreachable(streams::describe(&error));
    let mut swarm = streams::swarm(identity);
    swarm
        .dial(DialOpts::unknown_peer_id().address(address).allocate_new_port().build())
        .map_err(unreachable)?;
    let (peer, stream) = loop {
        match swarm.select_next_some().await {
            SwarmEvent::Behaviour(Opened { peer, stream: Some(stream), .. }) => {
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
        outcome = exchange(identity.peer(), peer, token, stream, request) => outcome,
        _ = swarm.count() => unreachable!("a swarm never ends"),
    }
}

async fn exchange(
    me: PeerId,
    peer: PeerId,
    token: &Token,
    mut stream: Stream,
    request: Bytes,
) -> Result<(ClusterId, Bytes), JoinError> {
    let hello =
        Hello { proof: token.prove(Side::Dialer, me, peer), purpose: Purpose::Join(request) };
    write_frame(&mut stream, &hello).await?;
    match read_frame(&mut stream, HELLO_BYTES_MAX).await? {
        Greeting::Refused(refusal) => Err(refusal.into()),
        Greeting::Admitted { proof, claim } if token.verify(Side::Listener, peer, me, &proof) => {
            Ok((claim.cluster, read_frame(&mut stream, codec::BYTES_MAX).await?))
        }
        Greeting::Admitted { .. } => Err(Refusal::WrongToken.into()),
    }
}
