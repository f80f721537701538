//! Deciding whether a request is served. How a refusal looks is left to each protocol.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::http::{HeaderMap, header};
use rustls::pki_types::{CertificateDer, UnixTime};

use super::access::{Access, Fingerprint, Loaded};
use super::pending::Pending;

/// The client at the other end of one connection.
pub(crate) struct Caller {
    access: Arc<Access>,
    entry: Option<Arc<Pending>>,
    certificate: Option<Certificate>,
}

struct Certificate {
    chain: Vec<CertificateDer<'static>>,
    /// The latest generation of the client CA that is known to vouch for it.
    verified: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denied {
    #[error(
        "this peer needs the API token; give --api-token-file, or the header Authorization: Bearer TOKEN"
    )]
    NoToken,
    #[error(
        "this peer needs a client certificate from its CA; give --client-cert and --client-key"
    )]
    NoCertificate,
    #[error(
        "this peer needs the API token or a client certificate; give --api-token-file, or --client-cert and --client-key"
    )]
    Neither,
    #[error(
        "the API token is wrong; it is the one in the peer's --api-token-file, not the cluster token"
    )]
    WrongToken,
}

impl Caller {
    /// `chain` is what the client showed in a handshake under `loaded`.
    pub(in crate::api) fn new(
        access: Arc<Access>,
        entry: Option<Arc<Pending>>,
        loaded: &Loaded,
        chain: Option<&[CertificateDer<'static>]>,
    ) -> Arc<Self> {
        let certificate = chain
            .map(|chain| Certificate { chain: chain.to_vec(), verified: loaded.generation.into() });
        let caller = Self { access, entry, certificate };
        if caller.certificate.is_some() || !caller.access.is_authenticated() {
            caller.admit();
        }
        Arc::new(caller)
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), Denied> {
        if !self.access.is_authenticated() {
            return Ok(());
        }
        self.check_token(Self::token(headers))
    }

    /// It may be in `authorization`, with or without `Bearer`, or in `token`.
    pub fn token(headers: &HeaderMap) -> Option<&[u8]> {
        let value = headers.get("token").or_else(|| headers.get(header::AUTHORIZATION));
        value.map(|value| match value.as_bytes().split_at_checked(7) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => token.trim_ascii(),
            _ => value.as_bytes(),
        })
    }

    pub fn scheme(&self) -> &'static str {
        self.access.scheme()
    }

    /// Checks a token however it came. Success frees the connection from the limits on pending ones.
    pub fn check_token(&self, token: Option<&[u8]>) -> Result<(), Denied> {
        let loaded = self.access.current();
        match (loaded.token, token, &loaded.verifier) {
            (None, _, None) => {}
            _ if self.is_certified(&loaded) => {}
            (Some(expected), Some(token), _) if expected == Fingerprint::of(token) => {}
            (Some(_), Some(_), _) => return Err(Denied::WrongToken),
            (Some(_), None, None) => return Err(Denied::NoToken),
            (Some(_), None, Some(_)) => return Err(Denied::Neither),
            (None, _, Some(_)) => return Err(Denied::NoCertificate),
        }
        self.admit();
        Ok(())
    }

    /// Verifies the certificate again after a reload, so that taking a CA away ends its access.
    fn is_certified(&self, loaded: &Loaded) -> bool {
        let (Some(Certificate { chain, verified }), Some(verifier)) =
            (&self.certificate, &loaded.verifier)
        else {
            return false;
        };
        if verified.load(Ordering::Relaxed) == loaded.generation {
            return true;
        }
        let is_valid = chain.split_first().is_some_and(|(own, issuers)| {
            verifier.verify_client_cert(own, issuers, UnixTime::now()).is_ok()
        });
        if is_valid {
            verified.store(loaded.generation, Ordering::Relaxed);
        }
        is_valid
    }

    fn admit(&self) {
        if let Some(entry) = &self.entry {
            entry.admit();
        }
    }

    /// The connection's place among the pending ones, until it is admitted.
    pub(in crate::api) fn waiting(&self) -> Option<&Pending> {
        self.entry.as_deref().filter(|entry| !entry.is_admitted())
    }
}
