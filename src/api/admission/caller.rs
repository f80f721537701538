//! Finding out who sends a request. How a refusal looks is left to each protocol.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::http::{HeaderMap, header};
use pulsetree_storage::catalog::Digest;
use rustls::pki_types::{CertificateDer, UnixTime};
use subtle::ConstantTimeEq;

use super::access::{Access, Loaded};
use super::pending::Pending;
use super::secrets::{is_users, key_digest, token_digest};
use super::verifier::Claims;
use crate::node::{Handle, Principal};

/// The client at the other end of one connection.
pub(crate) struct Caller {
    pub(super) access: Arc<Access>,
    pub source: IpAddr,
    entry: Option<Arc<Pending>>,
    certificate: Option<Certificate>,
    /// Who another peer says that it is, if that one has passed its request on.
    vouched: Option<Principal>,
}

enum Certificate {
    /// It is from the client CA.
    Issued {
        chain: Vec<CertificateDer<'static>>,
        name: Arc<str>,
        /// The latest generation of the client CA that is known to vouch for it.
        verified: AtomicU64,
    },
    /// Nobody vouches for it, but its key may be a user's.
    Own(Digest),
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
        "this peer needs a credential; set PULSETREE_CREDENTIAL to what `pulsetree user add` printed, or send it in the header Authorization: Bearer. On the peer's own machine, give its --data"
    )]
    NoCredential,
    #[error(
        "the API token is wrong; it is the one in the peer's --api-token-file, not the cluster token"
    )]
    WrongToken,
    #[error("the credential is wrong, or has been revoked")]
    WrongCredential,
    #[error(
        "Basic authentication is not taken; get a token from /v1/login, and send it as Authorization: Bearer TOKEN"
    )]
    Basic,
    #[error("this peer is still starting or joining its cluster; see its log, or try another peer")]
    Starting,
}

impl Caller {
    /// `chain` is what the client showed in a handshake under `loaded`.
    pub(in crate::api) fn new(
        access: Arc<Access>,
        source: IpAddr,
        entry: Option<Arc<Pending>>,
        loaded: &Loaded,
        chain: Option<&[CertificateDer<'static>]>,
    ) -> Arc<Self> {
        let certificate = chain.and_then(|chain| {
            let Claims { common_name, is_own, public_key } = Claims::of(chain.first()?)?;
            match (is_own, &loaded.client_ca) {
                (true, _) => Some(Certificate::Own(key_digest(&public_key))),
                (false, Some(_)) => Some(Certificate::Issued {
                    chain: chain.to_vec(),
                    name: common_name.into(),
                    verified: loaded.generation.into(),
                }),
                (false, None) => None,
            }
        });
        let caller = Self { access, source, entry, certificate, vouched: None };
        // A good certificate admits the connection at once.
        let _ = caller.identify(None);
        Arc::new(caller)
    }

    pub(in crate::api) fn vouched_for(
        access: Arc<Access>,
        source: IpAddr,
        principal: Principal,
    ) -> Arc<Self> {
        Arc::new(Self { access, source, entry: None, certificate: None, vouched: Some(principal) })
    }

    /// It may be in `authorization`, with or without `Bearer`, or in `token`.
    pub fn token(headers: &HeaderMap) -> Option<&[u8]> {
        let value = headers.get("token").or_else(|| headers.get(header::AUTHORIZATION));
        value.map(|value| match value.as_bytes().split_at_checked(7) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => token.trim_ascii(),
            _ => value.as_bytes(),
        })
    }

    /// Whether it is the client of another peer, which has passed its request on.
    pub fn is_vouched_for(&self) -> bool {
        self.vouched.is_some()
    }

    pub fn scheme(&self) -> &'static str {
        self.access.scheme()
    }

    /// The peer's own handle, once it has joined.
    pub fn peer(&self) -> Option<&Handle> {
        self.access.handle.get()
    }

    /// Judges a token however it came, and the connection's certificate. Success frees the
    /// connection from the limits on pending ones.
    pub fn identify(&self, token: Option<&[u8]>) -> Result<Principal, Denied> {
        if let Some(principal) = &self.vouched {
            return Ok(principal.clone());
        }
        let principal = match token {
            _ if self.access.is_authenticated() => {
                // A revoked user must not fall back on a certificate, which may allow more.
                let certified = || self.certified().filter(|_| !token.is_some_and(is_users));
                let known = token.and_then(|it| self.recognise(it)).or_else(certified);
                known.ok_or_else(|| self.lack(token))?
            }
            Some(token) => match token_digest(token) {
                digest if is_same(digest, self.access.local_digest) => Principal::Local,
                // Its client may mean another space, and must not end up in `default`.
                digest
                    if is_users(token)
                        && self.as_users(digest).is_none()
                        && self.access.spaces.get().is_some_and(|it| it.has_any()) =>
                {
                    return Err(Denied::WrongCredential);
                }
                digest => Principal::Offered(digest),
            },
            None => Principal::Anonymous,
        };
        self.admit();
        Ok(principal)
    }

    pub(super) fn recognise(&self, token: &[u8]) -> Option<Principal> {
        let digest = token_digest(token);
        if is_same(digest, self.access.local_digest) {
            Some(Principal::Local)
        } else if self.access.current().token.is_some_and(|it| is_same(digest, it)) {
            Some(Principal::Master("the API token"))
        } else {
            self.as_users(digest)
        }
    }

    fn as_users(&self, digest: Digest) -> Option<Principal> {
        self.peer()?.rules().owner(&digest).map(|_| Principal::Secret(digest))
    }

    /// Verifies the certificate again after a reload, so that taking a CA away ends its access.
    fn certified(&self) -> Option<Principal> {
        let (chain, name, verified) = match self.certificate.as_ref()? {
            Certificate::Own(digest) => return self.as_users(*digest),
            Certificate::Issued { chain, name, verified } => (chain, name, verified),
        };
        let loaded = self.access.current();
        if verified.load(Ordering::Relaxed) != loaded.generation {
            let (own, issuers) = chain.split_first()?;
            loaded.client_ca.as_ref()?.verify_client_cert(own, issuers, UnixTime::now()).ok()?;
            verified.store(loaded.generation, Ordering::Relaxed);
        }
        Some(Principal::Certificate(name.clone()))
    }

    fn lack(&self, token: Option<&[u8]>) -> Denied {
        let loaded = self.access.current();
        let claims_user =
            token.is_some_and(is_users) || matches!(self.certificate, Some(Certificate::Own(_)));
        match (loaded.token, token, &loaded.client_ca) {
            _ if claims_user && self.peer().is_none() => Denied::Starting,
            _ if claims_user => Denied::WrongCredential,
            _ if token.is_some_and(|it| it.starts_with(b"Basic ")) => Denied::Basic,
            (Some(_), Some(_), _) => Denied::WrongToken,
            (Some(_), None, None) => Denied::NoToken,
            (Some(_), None, Some(_)) => Denied::Neither,
            (None, _, Some(_)) => Denied::NoCertificate,
            (None, Some(_), None) => Denied::WrongCredential,
            (None, None, None) => Denied::NoCredential,
        }
    }

    /// Logs that a request was not let in, and passes the reason on.
    pub fn refuse(&self, denied: Denied) -> Denied {
        if let Some(handle) = self.peer() {
            handle.peer.strangers.note_refusal(
                || "(unknown)".to_owned(),
                Some(self.source),
                &denied,
            );
        }
        denied
    }

    pub(super) fn admit(&self) {
        if let Some(entry) = &self.entry {
            entry.admit();
        }
    }

    /// The connection's place among the pending ones, until it is admitted.
    pub(in crate::api) fn waiting(&self) -> Option<&Pending> {
        self.entry.as_deref().filter(|entry| !entry.is_admitted())
    }
}

fn is_same(one: Digest, other: Digest) -> bool {
    one.0.ct_eq(&other.0).into()
}
