use bytes::Bytes;
use libp2p::PeerId;
use libp2p::identity::Keypair;

/// A peer's private key.
#[derive(Clone)]
pub struct Identity(pub(super) Keypair);

#[derive(Debug, thiserror::Error)]
#[error("the stored peer key is damaged")]
pub struct BadIdentity;

impl Identity {
    pub fn generate() -> Self {
        Self(Keypair::generate_ed25519())
    }

    pub fn from_secret(bytes: &[u8]) -> Result<Self, BadIdentity> {
        Keypair::from_protobuf_encoding(bytes).map(Self).map_err(|_| BadIdentity)
    }

    pub fn to_secret(&self) -> Vec<u8> {
        self.0.to_protobuf_encoding().expect("an Ed25519 key can be encoded")
    }

    /// The bytes of its libp2p peer id.
    pub fn key(&self) -> Bytes {
        self.peer().to_bytes().into()
    }

    pub(super) fn peer(&self) -> PeerId {
        self.0.public().to_peer_id()
    }
}

/// A peer id as libp2p prints it.
pub fn key_to_string(key: &[u8]) -> String {
    PeerId::from_bytes(key).map_or_else(|_| "unknown".to_owned(), |peer| peer.to_string())
}
