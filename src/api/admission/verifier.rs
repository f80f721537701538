//! Which client certificates get through the handshake, and what they say.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, SignatureScheme};
use x509_parser::parse_x509_certificate;
use x509_parser::x509::X509Name;

use super::secrets::OWN_CERTIFICATE_NAME;
use crate::material::provider;

/// Lets a user's own certificate through, since that is judged by its key with each request. Others
/// must be from the client CA, if there is one. A client without any gets through too, to show a token,
/// ask for `/health` or be told what it lacks.
#[derive(Debug)]
pub(super) struct Verifier {
    client_ca: Option<Arc<dyn ClientCertVerifier>>,
    issuers: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(client_ca: Option<Arc<dyn ClientCertVerifier>>) -> Self {
        let mut issuers =
            client_ca.as_ref().map_or(Vec::new(), |it| it.root_hint_subjects().to_vec());
        // Go's clients show a certificate only if its issuer is among these.
        let (sample, _) = super::secrets::own_certificate("");
        let sample = pem::parse(sample).expect("it has just been made");
        let (_, sample) = parse_x509_certificate(sample.contents()).expect("it has just been made");
        issuers.push(sample.issuer().as_raw().to_vec().into());
        Self { client_ca, issuers, algorithms: provider().signature_verification_algorithms }
    }
}

fn common_name(name: &X509Name<'_>) -> Option<String> {
    // The last is the most specific. A name in an encoding other than UTF-8 must not read as none, which has full access.
    let name = name.iter_common_name().last()?;
    let bytes = name.as_slice();
    let utf16 = || encoding_rs::UTF_16BE.decode_without_bom_handling(bytes).0.into_owned();
    let latin = || bytes.iter().copied().map(char::from).collect();
    Some(match name.attr_value().tag() {
        x509_parser::der_parser::asn1_rs::Tag::BmpString => utf16(),
        _ => String::from_utf8(bytes.to_vec()).unwrap_or_else(|_| latin()),
    })
}

/// What a client's certificate says of it.
pub(super) struct Claims {
    /// This is empty if the certificate has none.
    pub common_name: String,
    /// Whether it says that it is derived from a user's token.
    pub is_own: bool,
    pub public_key: Vec<u8>,
}

impl Claims {
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let (_, parsed) = parse_x509_certificate(certificate).ok()?;
        Some(Self {
            common_name: common_name(parsed.subject()).unwrap_or_default(),
            is_own: common_name(parsed.issuer()).is_some_and(|it| it == OWN_CERTIFICATE_NAME),
            public_key: parsed.public_key().raw.to_vec(),
        })
    }
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.issuers
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        match &self.client_ca {
            Some(ca) if !Claims::of(own).is_some_and(|it| it.is_own) => {
                ca.verify_client_cert(own, issuers, now)
            }
            _ => Ok(ClientCertVerified::assertion()),
        }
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
