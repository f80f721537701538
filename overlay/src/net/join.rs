//! A newcomer's one request to a member.

use std::io;

use bytes::Bytes;
use futures::StreamExt;
use libp2p::swarm::SwarmEvent;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{Multiaddr, PeerId, Stream};
use pulsetree_quorum::codec;

use super::admission::{ADMISSION_TIMEOUT, Greeting, HELLO_BYTES_MAX, Hello, Purpose, Side};
use super::framing::{read_frame, write_frame};
use super::streams::{self, Opened};
use super::{Address, Identity, Refusal, Token};
use crate::ClusterId;

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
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
pub async fn join(
    identity: &Identity,
    token: &Token,
    address: &Address,
    request: Bytes,
) -> Result<(ClusterId, Bytes), JoinError> {
    let mut first_error = None;
    for address in address.resolve().await? {
        let attempt = attempt(identity, token, address, request.clone());
        match tokio::time::timeout(6 * ADMISSION_TIMEOUT, attempt).await {
            Ok(Err(JoinError::Unreachable(cause))) => first_error = first_error.or(Some(cause)),
            Ok(outcome) => return outcome,
            Err(_) => {}
        }
    }
    Err(JoinError::Unreachable(first_error.unwrap_or_else(|| "no answer".to_owned())))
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
