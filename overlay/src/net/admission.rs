//! The opening of every stream: each side proves that it holds the cluster token.
//!
//! A proof is a MAC, keyed by the token, of the prover's side and both peer ids. The transport has
//! authenticated those ids, so a proof is of no use to anyone else or in the other direction.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use libp2p::PeerId;
use pulsetree_quorum::{Incarnation, MemberId};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::ClusterId;

/// The most that a stranger may make this peer read.
pub(super) const HELLO_BYTES_MAX: usize = 4096;
pub(super) const ADMISSION_TIMEOUT: Duration = Duration::from_secs(10);

/// The cluster's shared secret.
#[derive(Clone)]
pub struct Token(String);

#[derive(Clone, Copy)]
pub(super) enum Side {
    Dialer,
    Listener,
}

type Proof = [u8; 32];

impl Token {
    pub fn generate() -> Self {
        Self(super::random::<24>().map(|byte| format!("{byte:02x}")).concat())
    }

    /// Space around the text is not part of the token. A blank text is none.
    pub fn new(text: &str) -> Option<Self> {
        Some(Self(text.trim().to_owned())).filter(|token| !token.0.is_empty())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Compares in constant time.
    pub fn matches(&self, other: &Token) -> bool {
        self.mac(&[b"equality"]).verify(&other.mac(&[b"equality"]).finalize().into_bytes()).is_ok()
    }

    fn mac(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        let mut mac =
            Hmac::new_from_slice(self.0.as_bytes()).expect("HMAC takes a key of any length");
        parts.iter().for_each(|part| Mac::update(&mut mac, part));
        mac
    }

    fn admission_mac(&self, side: Side, prover: PeerId, verifier: PeerId) -> Hmac<Sha256> {
        self.mac(&[b"pulsetree admission", &[side as u8], &prover.to_bytes(), &verifier.to_bytes()])
    }

    pub(super) fn prove(&self, side: Side, prover: PeerId, verifier: PeerId) -> Proof {
        self.admission_mac(side, prover, verifier).finalize().into_bytes().into()
    }

    pub(super) fn verify(
        &self,
        side: Side,
        prover: PeerId,
        verifier: PeerId,
        proof: &Proof,
    ) -> bool {
        self.admission_mac(side, prover, verifier).verify_slice(proof).is_ok()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The dialer's first frame.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub proof: Proof,
    pub purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Purpose {
    /// `attempt` counts the dialer's links, so that both ends agree which of two is newer.
    Link { claim: Claim, attempt: u64 },
    /// A request for the layer above, from a peer that is not a member yet.
    Join(Bytes),
}

/// Who a member says it is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Claim {
    pub cluster: ClusterId,
    pub member: MemberId,
    pub incarnation: Incarnation,
}

/// The listener's first frame.
#[derive(Serialize, Deserialize)]
pub(super) enum Greeting {
    Refused(Refusal),
    Admitted { proof: Proof, claim: Claim },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the cluster token is wrong; run `pulsetree invite` on a member to get the right one")]
    WrongToken,
    #[error("the two peers belong to different clusters")]
    OtherCluster,
    #[error("the member number belongs to another key")]
    WrongKey,
    #[error("the peer was removed from the cluster")]
    Removed,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Identity;

    #[test]
    fn a_proof_holds_only_for_its_token_side_and_peers() {
        let [a, b, c] = [(); 3].map(|()| Identity::generate().peer());
        let token = Token::generate();
        let proof = token.prove(Side::Dialer, a, b);
        assert!(token.verify(Side::Dialer, a, b, &proof));
        assert!(!Token::generate().verify(Side::Dialer, a, b, &proof));
        assert!(!token.verify(Side::Listener, a, b, &proof));
        assert!(!token.verify(Side::Dialer, b, a, &proof));
        assert!(!token.verify(Side::Dialer, c, b, &proof));
        assert!(!token.verify(Side::Dialer, a, c, &proof));
    }
}
