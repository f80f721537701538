//! A member's side of admission.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::{PeerId, Stream};
use tokio::sync::watch;

use super::admission::{Claim, Greeting, HELLO_BYTES_MAX, Hello, Purpose};
use super::framing::{read_frame, write_frame};
use super::token::Side;
use super::{Refusal, Roster};

pub(super) struct Gate {
    pub me: PeerId,
    pub claim: Claim,
    pub roster: watch::Receiver<Roster>,
}

pub(super) struct Admitted {
    pub guest: Guest,
    /// The generation of the token that was current here.
    pub generation: u32,
}

pub(super) enum Guest {
    /// `seen_at` is this peer's own address, as the member sees it.
    Member {
        claim: Claim,
        attempt: u64,
        seen_at: Option<SocketAddr>,
    },
    Joiner(Bytes),
    /// The connection has served its purpose. The dialer has heard this address.
    Observer(Option<SocketAddr>),
}

/// A member of another cluster, which has proven this one's token.
#[derive(Clone, Copy, Debug)]
pub(super) struct Foreigner {
    pub claim: Claim,
    /// Whether it asked for no link. It has then come for a member that it knew at this address.
    pub is_inquiring: bool,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Rejected {
    #[error("refused it: {}", Refusal::OtherCluster)]
    Foreign(Foreigner),
    #[error("refused it: {0}")]
    Here(Refusal),
    #[error("it refused this peer: {0}")]
    There(Refusal),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Gate {
    pub async fn knock(
        &self,
        peer: PeerId,
        stream: &mut Stream,
        purpose: Purpose,
    ) -> Result<Admitted, Rejected> {
        let attempt =
            if let Purpose::Link { attempt, .. } = purpose { Some(attempt) } else { None };
        let proofs = self.roster.borrow().keyring.prove(Side::Dialer, self.me, peer);
        write_frame(stream, &Hello { proofs, purpose }).await?;
        match read_frame(stream, HELLO_BYTES_MAX).await? {
            Greeting::Refused(refusal) => Err(Rejected::There(refusal)),
            Greeting::Admitted { proofs, claim, observed } => {
                let roster = self.roster.borrow();
                let proven = roster.keyring.verify(Side::Listener, peer, self.me, &proofs);
                self.judge(&roster, peer, claim, proven).map_err(Rejected::Here)?;
                let member = |attempt| Guest::Member { claim, attempt, seen_at: observed };
                let guest = attempt.map_or(Guest::Observer(observed), member);
                Ok(Admitted { guest, generation: roster.keyring.generation() })
            }
        }
    }

    /// `observed` is where the dialer appears to be.
    pub async fn answer(
        &self,
        peer: PeerId,
        stream: &mut Stream,
        observed: Option<SocketAddr>,
    ) -> Result<Admitted, Rejected> {
        let Hello { proofs, purpose } = read_frame(stream, HELLO_BYTES_MAX).await?;
        let (is_proven, vetted) = {
            let roster = self.roster.borrow();
            let is_proven = roster.keyring.verify(Side::Dialer, peer, self.me, &proofs);
            (is_proven, self.vet(&roster, peer, &purpose, is_proven))
        };
        match vetted {
            Ok(admitted) => {
                let proofs = self.roster.borrow().keyring.prove(Side::Listener, self.me, peer);
                let greeting = Greeting::Admitted { proofs, claim: self.claim, observed };
                match admitted.guest {
                    Guest::Observer(_) => say_last(stream, &greeting).await?,
                    _ => write_frame(stream, &greeting).await?,
                }
                Ok(admitted)
            }
            Err(refusal) => {
                // The refusal stands whether or not the other side hears it.
                let _ = say_last(stream, &Greeting::Refused(refusal)).await;
                let is_inquiring = matches!(purpose, Purpose::Observe(_));
                Err(match purpose {
                    Purpose::Link { claim, .. } | Purpose::Observe(claim)
                        if is_proven && refusal == Refusal::OtherCluster =>
                    {
                        Rejected::Foreign(Foreigner { claim, is_inquiring })
                    }
                    _ => Rejected::Here(refusal),
                })
            }
        }
    }

    fn vet(
        &self,
        roster: &Roster,
        peer: PeerId,
        purpose: &Purpose,
        proven: bool,
    ) -> Result<Admitted, Refusal> {
        let guest = match *purpose {
            Purpose::Link { claim, attempt, dialed } => {
                self.judge(roster, peer, claim, proven)?;
                Guest::Member { claim, attempt, seen_at: dialed }
            }
            Purpose::Observe(claim) => {
                self.judge(roster, peer, claim, proven)?;
                Guest::Observer(None)
            }
            Purpose::Join(ref request) if proven => Guest::Joiner(request.clone()),
            Purpose::Join(_) => return Err(Refusal::WrongToken),
        };
        Ok(Admitted { guest, generation: roster.keyring.generation() })
    }

    /// A known member is admitted by its key. One that joined while this peer was away is not in
    /// the roster yet, and is admitted by the token.
    pub fn judge(
        &self,
        roster: &Roster,
        peer: PeerId,
        claim: Claim,
        proven: bool,
    ) -> Result<(), Refusal> {
        match roster.keys.get(&claim.member) {
            _ if claim.cluster != self.claim.cluster => Err(Refusal::OtherCluster),
            Some(key) if **key == *peer.to_bytes() && claim.member != self.claim.member => Ok(()),
            // It must learn this even if it has missed a rotation, or it would go on trying.
            _ if roster.removed.contains(claim.member) => Err(Refusal::Removed),
            _ if !proven => Err(Refusal::WrongToken),
            Some(_) => Err(Refusal::WrongKey),
            None => Ok(()),
        }
    }
}

/// Sends a frame and waits for the other side to hang up, since closing the connection first could
/// discard it.
pub(super) async fn say_last(stream: &mut Stream, frame: &impl serde::Serialize) -> io::Result<()> {
    write_frame(stream, frame).await?;
    stream.close().await?;
    stream.read(&mut [0]).await.map(drop)
}
