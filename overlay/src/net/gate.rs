//! A member's side of admission.

use std::io;

use bytes::Bytes;
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::{PeerId, Stream};
use tokio::sync::watch;

use super::admission::{Claim, Greeting, HELLO_BYTES_MAX, Hello, Purpose, Side};
use super::framing::{read_frame, write_frame};
use super::{Refusal, Roster, Token};

pub(super) struct Gate {
    pub me: PeerId,
    pub claim: Claim,
    pub token: Token,
    pub roster: watch::Receiver<Roster>,
}

pub(super) enum Admitted {
    Member { claim: Claim, attempt: u64 },
    Joiner(Bytes),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Rejected {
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
        attempt: u64,
    ) -> Result<Admitted, Rejected> {
        let proof = self.token.prove(Side::Dialer, self.me, peer);
        write_frame(
            stream,
            &Hello { proof, purpose: Purpose::Link { claim: self.claim, attempt } },
        )
        .await?;
        match read_frame(stream, HELLO_BYTES_MAX).await? {
            Greeting::Refused(refusal) => Err(Rejected::There(refusal)),
            Greeting::Admitted { proof, claim } => {
                let proven = self.token.verify(Side::Listener, peer, self.me, &proof);
                self.judge(peer, claim, proven).map_err(Rejected::Here)?;
                Ok(Admitted::Member { claim, attempt })
            }
        }
    }

    pub async fn answer(&self, peer: PeerId, stream: &mut Stream) -> Result<Admitted, Rejected> {
        let Hello { proof, purpose } = read_frame(stream, HELLO_BYTES_MAX).await?;
        let proven = self.token.verify(Side::Dialer, peer, self.me, &proof);
        let verdict = match purpose {
            Purpose::Link { claim, attempt } => {
                self.judge(peer, claim, proven).map(|()| Admitted::Member { claim, attempt })
            }
            Purpose::Join(request) if proven => Ok(Admitted::Joiner(request)),
            Purpose::Join(_) => Err(Refusal::WrongToken),
        };
        match verdict {
            Ok(admitted) => {
                let proof = self.token.prove(Side::Listener, self.me, peer);
                write_frame(stream, &Greeting::Admitted { proof, claim: self.claim }).await?;
                Ok(admitted)
            }
            Err(refusal) => {
                // The refusal stands whether or not the other side hears it.
                let _ = say_last(stream, &Greeting::Refused(refusal)).await;
                Err(Rejected::Here(refusal))
            }
        }
    }

    /// A known member is admitted by its key. One that joined while this peer was away is not in
    /// the roster yet, and is admitted by the token.
    fn judge(&self, peer: PeerId, claim: Claim, proven: bool) -> Result<(), Refusal> {
        let roster = self.roster.borrow();
        match roster.keys.get(&claim.member) {
            _ if claim.cluster != self.claim.cluster => Err(Refusal::OtherCluster),
            Some(key) if **key == *peer.to_bytes() && claim.member != self.claim.member => Ok(()),
            _ if !proven => Err(Refusal::WrongToken),
            _ if roster.is_removed(claim.member) => Err(Refusal::Removed),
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
