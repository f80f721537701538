//! Setting a client up for TLS and authentication.

use std::fmt;
use std::sync::Arc;

use hyper::header::HeaderValue;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore};

use super::connect::{Connector, Endpoint};
use super::credential::Credential;
use super::transport::{Transport, secret_header};
use super::trust::Trust;
use super::{Client, Consistency, Error, ErrorCode, ErrorKind};
use crate::material::{Material, Unusable, provider};

/// Makes a [`Client`] for peers that use TLS or ask who is calling.
///
/// ```no_run
/// # fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = pulsetree::Client::builder(["https://first.example:7401"])
///     .ca_pem(std::fs::read("ca.pem")?)
///     .api_token(std::fs::read("api-token")?)
///     .build()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    addresses: Vec<String>,
    pub(crate) ca: Option<Material>,
    /// A chain of certificates, and a key.
    pub(crate) identity: Option<(Material, Material)>,
    pub(crate) api_token: Option<Material>,
    pub(crate) credential: Option<Material>,
}

impl ClientBuilder {
    pub(super) fn new(addresses: Vec<String>) -> Self {
        Self { addresses, ca: None, identity: None, api_token: None, credential: None }
    }

    /// Trusts these CAs instead of the system's. An address without a scheme then means `https://`.
    pub fn ca_pem(self, certificates: impl AsRef<[u8]>) -> Self {
        Self { ca: Some(Material::new("the CA", certificates.as_ref())), ..self }
    }

    /// Shows peers this client certificate, followed by its issuers. An address without a scheme
    /// then means `https://`.
    pub fn identity_pem(self, certificates: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        let certificates = Material::new("the client's chain", certificates.as_ref());
        let key = Material::new("the client's key", key.as_ref());
        Self { identity: Some((certificates, key)), ..self }
    }

    /// Sends this token with every request. Space around it is ignored. It goes to another machine
    /// unencrypted only if the address says `http://`.
    pub fn api_token(self, token: impl AsRef<[u8]>) -> Self {
        Self { api_token: Some(Material::new("the API token", token.as_ref())), ..self }
    }

    /// Takes the line that `pulsetree user add` printed. It supplies the addresses, the CA and the
    /// token, unless those are given by themselves. If the user has a home space, the client is for that.
    pub fn credential(self, credential: impl AsRef<[u8]>) -> Self {
        Self { credential: Some(Material::new("the credential", credential.as_ref())), ..self }
    }

    /// Checks the addresses and credentials. It does not connect until the first request.
    pub fn build(mut self) -> Result<Client, Error> {
        let credential =
            self.credential.as_ref().map(Credential::parse).transpose().map_err(bad_credentials)?;
        if let Some(Credential { token, endpoints, .. }) = &credential {
            self.api_token
                .get_or_insert_with(|| Material::new("the credential's token", token.as_bytes()));
            if self.addresses.is_empty() {
                self.addresses.clone_from(endpoints);
            }
        }
        let (peers, tls) = self.endpoints(credential.as_ref(), self.api_token.is_some())?;
        let authorization = self.authorization().map_err(bad_credentials)?;
        let transport = Arc::new(Transport::new(peers, Connector::new(tls), authorization));
        let client = Client { transport, consistency: Consistency::default() };
        Ok(credential.and_then(|it| it.space).map(|home| client.space(home)).unwrap_or(client))
    }

    /// There is at least one.
    pub(super) fn endpoints(
        &self,
        credential: Option<&Credential>,
        has_secret: bool,
    ) -> Result<(Vec<Endpoint>, ClientConfig), Error> {
        let is_secure = |credential: &Credential| {
            credential.endpoints.iter().any(|it| it.starts_with("https:"))
        };
        let prefers_tls =
            self.ca.is_some() || self.identity.is_some() || credential.is_some_and(is_secure);
        let peers = (self.addresses.iter())
            .map(|address| Endpoint::parse(address, prefers_tls, has_secret))
            .collect::<Result<Vec<_>, _>>()?;
        if peers.is_empty() {
            let message = "give the API address of at least one peer";
            return Err(Error::new(ErrorKind::Invalid, ErrorCode::BadAddress, message));
        }
        let tls = self
            .tls(
                credential.map_or(&Trust::System, |it| &it.trust),
                peers.iter().any(Endpoint::is_tls),
            )
            .map_err(bad_credentials)?;
        Ok((peers, tls))
    }

    fn authorization(&self) -> Result<Option<HeaderValue>, Unusable> {
        let token = self.api_token.as_ref().map(Material::api_secret).transpose()?;
        Ok(token.map(|token| secret_header(format!("Bearer {token}"))))
    }

    fn tls(&self, trust: &Trust, is_used: bool) -> Result<ClientConfig, Unusable> {
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default versions");
        let config = match &self.ca {
            Some(ca) => config.with_root_certificates(ca.roots()?),
            None if is_used => {
                config.dangerous().with_custom_certificate_verifier(trust.verifier()?)
            }
            None => config.with_root_certificates(RootCertStore::empty()),
        };
        let Some((chain, key)) = &self.identity else { return Ok(config.with_no_client_auth()) };
        Ok(config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(chain.with_key(key)?))))
    }
}

fn bad_credentials(fault: Unusable) -> Error {
    Error::new(ErrorKind::Invalid, ErrorCode::BadCredentials, fault)
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}
