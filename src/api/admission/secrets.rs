//! Users' tokens, the keys that are derived from them, and passwords. Only digests are ever stored.

use argon2::{Algorithm, Argon2, Params, Version};
use pulsetree_overlay::net::random;
use pulsetree_storage::catalog::{Digest, Password, TokenDigests};
use rcgen::{
    CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair, KeyUsagePurpose, PKCS_ED25519,
};
use sha2::{Digest as _, Sha256};

use crate::client::credential::TOKEN_PREFIX;

/// The subject and the issuer of every certificate that is derived from a token.
pub(super) const OWN_CERTIFICATE_NAME: &str = "pulsetree user";
const TOKEN_BYTES: usize = 24;
/// The costs of argon2id for new passwords, which are OWASP's least.
const KIBIBYTES: u32 = 19 << 10;
const PASSES: u32 = 2;
/// A restored backup could name any costs.
const KIBIBYTES_MAX: u32 = 256 << 10;
const PASSES_MAX: u32 = 16;
/// What PKCS #8 puts before the seed of an Ed25519 key.
const ED25519_HEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Each purpose has its own hashes, so that a public key cannot be passed off as a token.
fn hash(purpose: &str, bytes: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(purpose).chain_update([0]).chain_update(bytes).finalize().into()
}

fn token_of(bytes: &[u8]) -> String {
    bytes.iter().fold(TOKEN_PREFIX.to_owned(), |text, byte| text + &format!("{byte:02x}"))
}

pub(in crate::api) fn new_token() -> String {
    token_of(&random::<TOKEN_BYTES>())
}

/// Whether it may be a token that some peer has made.
pub(super) fn is_users(token: &[u8]) -> bool {
    token.starts_with(TOKEN_PREFIX.as_bytes())
}

/// Takes a token, or a whole credential.
pub(super) fn token_digest(token: &[u8]) -> Digest {
    let end = TOKEN_PREFIX.len() + 2 * TOKEN_BYTES;
    let is_credential = is_users(token) && token.get(end) == Some(&b'.');
    Digest(hash("token", if is_credential { &token[..end] } else { token }))
}

/// Takes a subject public key info.
pub(super) fn key_digest(key: &[u8]) -> Digest {
    Digest(hash("key", key))
}

pub(in crate::api) fn digests(token: &str) -> TokenDigests {
    TokenDigests {
        token: token_digest(token.as_bytes()),
        key: key_digest(&derive_key(token).public_key_der()),
    }
}

fn derive_key(token: &str) -> KeyPair {
    let der = [ED25519_HEAD, &hash("seed", token.as_bytes())].concat();
    KeyPair::from_pkcs8_der_and_sign_algo(&der.into(), &PKCS_ED25519).expect("any seed is a key")
}

/// Makes a certificate and its key, in PEM, for clients such as Kubernetes that cannot send a token.
/// Peers know the user by the key, so the pair is revoked with the token and never expires.
pub(crate) fn own_certificate(token: &str) -> (String, String) {
    let (key, mut params) = (derive_key(token), CertificateParams::default());
    params.distinguished_name.push(DnType::CommonName, OWN_CERTIFICATE_NAME);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    (params.self_signed(&key).expect("the fields are valid").pem(), key.serialize_pem())
}

/// Settings for a new password, which no password matches yet.
pub(super) fn unmatched_password() -> Password {
    Password { salt: random(), kibibytes: KIBIBYTES, passes: PASSES, digest: Digest([0; 32]) }
}

/// Returns the token that this password stands for. It takes tens of milliseconds.
pub(super) fn stretch(password: &str, settings: &Password) -> Option<String> {
    let params = Params::new(
        settings.kibibytes.min(KIBIBYTES_MAX),
        settings.passes.min(PASSES_MAX),
        1,
        None,
    )
    .ok()?;
    let mut bytes = [0; 32];
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into(password.as_bytes(), &settings.salt, &mut bytes)
        .ok()?;
    Some(token_of(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_counts_as_its_token_and_a_public_key_does_not() {
        let (token, other) = (new_token(), new_token());
        let stored = digests(&token);
        assert_eq!(token_digest(format!("{token}.rest").as_bytes()), stored.token);
        assert_ne!(token_digest(&derive_key(&token).public_key_der()), stored.key);
        assert_ne!(digests(&other).key, stored.key);
        assert_ne!(token_digest(b"pt_api.token"), token_digest(b"pt_api.other"));
    }
}
