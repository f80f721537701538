//! Answering requests to join while this peer has no cluster itself.

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::swarm::SwarmEvent;
use libp2p::{PeerId, Stream};
use pulsetree_base::{Incarnation, MemberId};
use tokio::time::timeout;

use super::admission::{ADMISSION_TIMEOUT, Claim, Greeting, HELLO_BYTES_MAX, Hello, Purpose};
use super::framing::{read_frame, write_frame};
use super::gate::say_last;
use super::streams::{self, BehaviourEvent, Opened};
use super::token::Side;
use super::transport::SmallSegments;
use super::{Identity, Keyring, ListenError, Listeners, Token};
use crate::ClusterId;

const NOBODY: Claim =
    Claim { cluster: ClusterId::NONE, member: MemberId(0), incarnation: Incarnation(0) };

/// Listens on the TCP ports until it is dropped, and returns only if it cannot. `answer` is given the
/// request of each peer that proves the token. Anyone else is hung up on.
pub async fn serve_lobby(
    identity: &Identity,
    token: &Token,
    listeners: &mut Listeners,
    answer: impl Fn(Bytes) -> Bytes,
) -> ListenError {
    let mut swarm = streams::swarm(identity, None, SmallSegments::default());
    for address in listeners.lend_tcp() {
        if let Err(error) = swarm.listen_on(address.clone()) {
            return ListenError { address: address.to_string(), cause: streams::describe(&error) };
        }
    }
    let (keyring, me, mut visits) =
        (Keyring::from(token.clone()), identity.peer(), FuturesUnordered::new());
    let (keyring, answer, mut has_warned) = (&keyring, &answer, false);
    loop {
        tokio::select! {
            event = swarm.select_next_some() => {
                if let SwarmEvent::Behaviour(BehaviourEvent::Streams(Opened { peer, connection, stream, .. })) = event {
                    let visit = timeout(ADMISSION_TIMEOUT, attend(me, peer, keyring, stream, answer));
                    visits.push(async move { (connection, visit.await) });
                }
            }
            Some((connection, is_proven)) = visits.next() => {
                swarm.close_connection(connection);
                if is_proven == Ok(Some(false)) && !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("a peer with another cluster token has asked to join; all peers need the same");
                }
            }
        }
    }
}

/// Returns whether a request to join has proved the token, if one came.
async fn attend(
    me: PeerId,
    peer: PeerId,
    keyring: &Keyring,
    stream: Option<Stream>,
    answer: &impl Fn(Bytes) -> Bytes,
) -> Option<bool> {
    let mut stream = stream?;
    let Hello { proofs, purpose: Purpose::Join(request) } =
        read_frame(&mut stream, HELLO_BYTES_MAX).await.ok()?
    else {
        return None;
    };
    if !keyring.verify(Side::Dialer, peer, me, &proofs) {
        return Some(false);
    }
    let proofs = keyring.prove(Side::Listener, me, peer);
    write_frame(&mut stream, &Greeting::Admitted { proofs, claim: NOBODY, observed: None })
        .await
        .ok()?;
    say_last(&mut stream, &answer(request)).await.ok()?;
    Some(true)
}
