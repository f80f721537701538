//! Reaching a peer, with or without TLS, and saying why that failed.

use std::error::Error as StdError;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use hyper::Uri;
use hyper::http::uri::{Authority, Scheme};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::{AlertDescription, CertificateError, ClientConfig, InvalidMessage};
use tower_service::Service;

use super::protocol::{is_local, with_host};
use super::{Error, ErrorCode, ErrorKind};
use crate::material::explain;

const PORT_DEFAULT: u16 = 7401;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// This ends a stalled TLS handshake before the attempt times out, while it is known that nothing
/// was sent.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(6);

/// A peer's API address.
#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    scheme: Scheme,
    authority: Authority,
}

impl Endpoint {
    pub fn parse(address: &str, prefers_tls: bool, has_token: bool) -> Result<Self, Error> {
        let invalid =
            |message: String| Error::new(ErrorKind::Invalid, ErrorCode::BadAddress, message);
        if address.contains('@') {
            return Err(invalid("an API address takes no user or password".to_owned()));
        }
        let (scheme, bare) = match address.trim().split_once("://") {
            Some(("http", bare)) => (Some(Scheme::HTTP), bare),
            Some(("https", bare)) => (Some(Scheme::HTTPS), bare),
            _ => (prefers_tls.then_some(Scheme::HTTPS), address.trim()),
        };
        let authority =
            authority(&with_host(bare.trim_end_matches('/'), "127.0.0.1")).ok_or_else(|| {
                invalid(format!("{address:?} is not an API address; expected host:port"))
            })?;
        if scheme.is_none() && has_token && !is_local(authority.host()) {
            return Err(invalid(format!(
                "write https://{authority}, or http://{authority} to send the token or password unencrypted"
            )));
        }
        Ok(Self { scheme: scheme.unwrap_or(Scheme::HTTP), authority })
    }

    pub fn is_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub fn is_local(&self) -> bool {
        is_local(self.authority.host())
    }

    /// Whether both name the same port of this machine, or are written alike.
    pub fn is_same_place(&self, other: &Self) -> bool {
        let is_here = |it: &Self| {
            ["localhost", "127.0.0.1", "0.0.0.0", "[::1]", "[::]"].contains(&it.authority.host())
        };
        self.authority == other.authority
            || (is_here(self) && is_here(other) && self.authority.port() == other.authority.port())
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.authority)
    }

    /// If `error` is a failed handshake, says so. No request has then reached the API.
    pub fn refusal(&self, error: &(dyn StdError + 'static), is_connect: bool) -> Option<Error> {
        use AlertDescription::*;
        let message = match cause::<rustls::Error>(error)? {
            // In TLS 1.3 a client sends its request before it hears that its certificate was refused.
            rustls::Error::AlertReceived(
                alert @ (BadCertificate
                | CertificateExpired
                | CertificateRequired
                | CertificateRevoked
                | CertificateUnknown
                | DecryptError
                | UnknownCA
                | UnsupportedCertificate),
            ) => format!(
                "{self} refused the client certificate ({alert:?}); it must be current, and from a CA in the peer's --tls-client-ca"
            ),
            _ if !is_connect => return None,
            rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
                format!("{self} does not speak TLS; use http://{self}, or give the peer --tls-cert")
            }
            rustls::Error::InvalidCertificate(
                CertificateError::UnknownIssuer | CertificateError::BadSignature,
            ) => format!(
                "the certificate of {self} is not from a trusted CA; give its CA with --tls-ca, or a current credential"
            ),
            rustls::Error::InvalidCertificate(CertificateError::ApplicationVerificationFailure) => {
                format!(
                    "{self} is not the peer of this data directory; start that peer, or give another --data"
                )
            }
            error @ rustls::Error::InvalidCertificate(_) => {
                format!("the certificate of {self} is not trusted: {}", explain(error))
            }
            error => format!("the TLS handshake with {self} failed: {error}"),
        };
        Some(Error::new(ErrorKind::NotDone, ErrorCode::Tls, message))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.authority.fmt(f)
    }
}

fn authority(bare: &str) -> Option<Authority> {
    let authority = bare.parse::<Authority>().ok().filter(|parsed| !parsed.host().is_empty())?;
    match authority.port_u16() {
        Some(_) => Some(authority),
        None if authority.host() == bare => format!("{bare}:{PORT_DEFAULT}").parse().ok(),
        None => None,
    }
}

/// The first `T` among `error` and its causes.
pub(super) fn cause<'a, T: StdError + 'static>(
    error: &'a (dyn StdError + 'static),
) -> Option<&'a T> {
    // The source of an `io::Error` skips the error that it wraps.
    error.downcast_ref().or_else(|| match error.downcast_ref::<io::Error>() {
        Some(error) => cause(error.get_ref()?),
        None => cause(error.source()?),
    })
}

type Inner = HttpsConnector<HttpConnector>;

#[derive(Clone)]
pub(super) struct Connector(Inner);

impl Connector {
    pub fn new(tls: ClientConfig) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.enforce_http(false);
        Self((tcp, tls).into())
    }
}

impl Service<Uri> for Connector {
    type Response = <Inner as Service<Uri>>::Response;
    type Error = <Inner as Service<Uri>>::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Self::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connecting = tokio::time::timeout(HANDSHAKE_TIMEOUT, self.0.call(uri));
        Box::pin(async { connecting.await.map_err(|_| "timed out")? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_leaves_the_machine_unencrypted_only_on_request() {
        let url = |address, prefers_tls| {
            Endpoint::parse(address, prefers_tls, true).map(|endpoint| endpoint.url(""))
        };
        assert_eq!(url("a.example", true).unwrap(), "https://a.example:7401");
        assert_eq!(url("https://a.example:1/", false).unwrap(), "https://a.example:1");
        assert_eq!(url("http://a.example:1", true).unwrap(), "http://a.example:1");
        assert_eq!(url("[::1]:1", false).unwrap(), "http://[::1]:1");
        assert!(url("a.example:1", false).unwrap_err().to_string().contains("unencrypted"));
        assert!(!url("https://me:secret@a", true).unwrap_err().to_string().contains("secret"));
        assert!(url("ftp://a.example", true).is_err());
        for port in ["7", ":7"] {
            assert_eq!(url(port, false).unwrap(), "http://127.0.0.1:7");
        }
    }
}
