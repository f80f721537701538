//! How a client knows that it has reached a peer of its cluster.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use serde::{Deserialize, Serialize};

use crate::material::{Unusable, explain, provider};

/// Certificates and keys are in DER. This is part of a credential's format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) enum Trust {
    /// The system's CAs vouch for the peer's name.
    #[default]
    System,
    /// One of these CAs vouches for the peer's name.
    Authorities(Vec<Vec<u8>>),
    /// The cluster's own CA has signed the certificate. It signs only those of peers, so the name
    /// does not matter, and a peer may be reached through any tunnel or forwarded port.
    Cluster(Vec<u8>),
    /// The peer has this public key. The commands on its own machine trust it even if its certificate has expired.
    Key(Vec<u8>),
}

impl Trust {
    /// The CAs that it names.
    pub fn authorities(&self) -> &[Vec<u8>] {
        match self {
            Self::Authorities(certificates) => certificates,
            Self::Cluster(certificate) => std::slice::from_ref(certificate),
            Self::System | Self::Key(_) => &[],
        }
    }

    pub(super) fn verifier(&self) -> Result<Arc<dyn ServerCertVerifier>, Unusable> {
        let mut roots = RootCertStore::empty();
        for certificate in self.authorities() {
            let added = roots.add(certificate[..].into());
            added
                .map_err(|error| Unusable(format!("the CA cannot be used: {}", explain(&error))))?;
        }
        let algorithms = provider().signature_verification_algorithms;
        match self {
            Self::Cluster(_) => return Ok(Arc::new(Nameless { roots, key: None, algorithms })),
            Self::Key(key) => {
                return Ok(Arc::new(Nameless { roots, key: Some(key.clone()), algorithms }));
            }
            Self::System => drop(
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
            ),
            Self::Authorities(_) => {}
        }
        let built = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        Ok(built.map_err(|_| {
            Unusable("this system trusts no CA; give the peers' CA with --tls-ca".into())
        })?)
    }
}

/// Accepts a certificate under any name: one with `key` if there is that, and otherwise one from `roots`.
#[derive(Debug)]
struct Nameless {
    roots: RootCertStore,
    key: Option<Vec<u8>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Nameless {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let own = ParsedCertificate::try_from(own)?;
        match &self.key {
            Some(key) if *own.subject_public_key_info() == **key => {}
            Some(_) => return Err(CertificateError::ApplicationVerificationFailure.into()),
            None => verify_server_cert_signed_by_trust_anchor(
                &own,
                &self.roots,
                issuers,
                now,
                self.algorithms.all,
            )?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
