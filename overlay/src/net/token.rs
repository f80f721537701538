//! The cluster's shared secret, and proofs of holding it.
//!
//! A proof is a MAC, keyed by a token, of the prover's side and both peer ids. The transport has
//! authenticated those ids, so a proof is of no use to anyone else or in the other direction.

use std::collections::BTreeMap;
use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use libp2p::PeerId;
use serde::{Deserialize, Serialize};
use sha2::Sha256;

/// How many tokens a keyring holds. Their proofs must fit a hello.
const TOKENS_MAX: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub struct Token(String);

#[derive(Clone, Copy)]
pub(super) enum Side {
    Dialer,
    Listener,
}

pub(super) type Proofs = Vec<[u8; 32]>;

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
        for part in parts {
            Mac::update(&mut mac, part);
        }
        mac
    }

    fn admission_mac(&self, side: Side, prover: PeerId, verifier: PeerId) -> Hmac<Sha256> {
        self.mac(&[b"pulsetree admission", &[side as u8], &prover.to_bytes(), &verifier.to_bytes()])
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The token, and the last ones that it replaced.
///
/// Only the current one admits anyone. The others are proven too, because a member that was away
/// during a rotation knows no other way to recognise those who have joined since.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyring {
    /// How many rotations came before the current token.
    generation: u32,
    current: Token,
    earlier: BTreeMap<u32, Token>,
}

impl From<Token> for Keyring {
    fn from(current: Token) -> Self {
        Self { generation: 0, current, earlier: BTreeMap::new() }
    }
}

impl Keyring {
    pub fn current(&self) -> &Token {
        &self.current
    }

    /// Whether the token is the current one, or one that this has replaced.
    pub fn has_had(&self, token: &Token) -> bool {
        self.earlier.values().chain([&self.current]).any(|it| it.matches(token))
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Takes the token of a later generation, and ignores any other.
    pub fn rotate(&mut self, generation: u32, token: Token) {
        if generation > self.generation {
            self.earlier.insert(self.generation, std::mem::replace(&mut self.current, token));
            self.generation = generation;
            while self.earlier.len() >= TOKENS_MAX {
                self.earlier.pop_first();
            }
        }
    }

    pub(super) fn prove(&self, side: Side, prover: PeerId, verifier: PeerId) -> Proofs {
        let prove = |token: &Token| token.admission_mac(side, prover, verifier).finalize();
        let tokens = self.earlier.values().chain([&self.current]);
        tokens.map(|token| prove(token).into_bytes().into()).collect()
    }

    pub(super) fn verify(
        &self,
        side: Side,
        prover: PeerId,
        verifier: PeerId,
        proofs: &Proofs,
    ) -> bool {
        let mac = self.current.admission_mac(side, prover, verifier);
        proofs.iter().any(|proof| mac.clone().verify_slice(proof).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::Identity;

    #[test]
    fn a_proof_holds_only_for_its_token_side_and_peers() {
        let [a, b, c] = [(); 3].map(|()| Identity::generate().peer());
        let [keyring, other] = [(); 2].map(|()| Keyring::from(Token::generate()));
        let proofs = keyring.prove(Side::Dialer, a, b);
        assert!(keyring.verify(Side::Dialer, a, b, &proofs));
        assert!(!other.verify(Side::Dialer, a, b, &proofs));
        assert!(!keyring.verify(Side::Listener, a, b, &proofs));
        assert!(!keyring.verify(Side::Dialer, b, a, &proofs));
        assert!(!keyring.verify(Side::Dialer, c, b, &proofs));
        assert!(!keyring.verify(Side::Dialer, a, c, &proofs));
    }

    #[test]
    fn a_replaced_token_is_proven_but_admits_nobody() {
        let [a, b] = [(); 2].map(|()| Identity::generate().peer());
        let old = Keyring::from(Token::generate());
        let mut new = old.clone();
        new.rotate(1, Token::generate());
        assert!(old.verify(Side::Dialer, a, b, &new.prove(Side::Dialer, a, b)));
        assert!(!new.verify(Side::Dialer, a, b, &old.prove(Side::Dialer, a, b)));
        for generation in 2..100 {
            new.rotate(generation, Token::generate());
        }
        assert_eq!(new.prove(Side::Dialer, a, b).len(), TOKENS_MAX);
    }
}
