//! The options for TLS and for authenticating clients.
//!
//! A peer and the client commands may share one environment. They need the same API token but
//! different certificates, so only the token's option has the same name on both sides.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use clap::builder::BoolishValueParser;

use super::Failure;
use crate::api::{Access, Settings, TlsFiles};
use crate::credentials::{Credential, Source};
use crate::{Client, ClientBuilder};

const HEADING: &str = "Encryption and authentication";

#[derive(Args)]
struct ApiTokenSource {
    /// A file with the API token, which clients show to peers; or set PULSETREE_API_TOKEN to the token itself
    #[arg(long, env = "PULSETREE_API_TOKEN_FILE", value_name = "FILE", help_heading = HEADING)]
    api_token_file: Option<PathBuf>,
}

impl ApiTokenSource {
    fn source(&self) -> Option<Source> {
        Source::choose(self.api_token_file.as_deref(), "PULSETREE_API_TOKEN")
    }
}

#[derive(Args)]
pub(super) struct ServerAccess {
    /// Serve clients over TLS with this PEM certificate, followed by its issuers. SIGHUP reads these files again
    #[arg(long, env = "PULSETREE_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = HEADING)]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, env = "PULSETREE_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = HEADING)]
    tls_key: Option<PathBuf>,
    /// Require a client certificate from a CA in this PEM file, or else the API token if there is one
    #[arg(long, env = "PULSETREE_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert", help_heading = HEADING)]
    tls_client_ca: Option<PathBuf>,
    #[command(flatten)]
    api_token: ApiTokenSource,
    /// Let other machines reach --api without both TLS and authentication
    #[arg(long, env = "PULSETREE_INSECURE_API", value_parser = BoolishValueParser::new(), help_heading = HEADING)]
    insecure_api: bool,
}

impl ServerAccess {
    pub fn load(self) -> Result<Arc<Access>, Failure> {
        let (token, client_ca) = (self.api_token.source(), self.tls_client_ca);
        let pair = self.tls_cert.zip(self.tls_key);
        let tls = pair.map(|(certificate, key)| TlsFiles { certificate, key, client_ca });
        Ok(Access::load(Settings { tls, token, insecure: self.insecure_api })?)
    }
}

#[derive(Args)]
pub(super) struct ClientAccess {
    /// Use TLS, and trust the CAs in this PEM file [default for https:// addresses: the system's]
    #[arg(long, env = "PULSETREE_TLS_CA", value_name = "FILE", help_heading = HEADING)]
    tls_ca: Option<PathBuf>,
    /// Use TLS, and show this PEM certificate to the peer
    #[arg(long, env = "PULSETREE_CLIENT_CERT", value_name = "FILE", requires = "client_key", help_heading = HEADING)]
    client_cert: Option<PathBuf>,
    /// The PEM private key of --client-cert
    #[arg(long, env = "PULSETREE_CLIENT_KEY", value_name = "FILE", requires = "client_cert", help_heading = HEADING)]
    client_key: Option<PathBuf>,
    #[command(flatten)]
    api_token: ApiTokenSource,
}

impl ClientAccess {
    pub fn client(&self, addresses: &[String]) -> Result<Client, Failure> {
        let identity = self.client_cert.as_deref().zip(self.client_key.as_deref());
        let mut builder = with_tls_files(addresses, self.tls_ca.as_deref(), identity)?;
        if let Some(source) = self.api_token.source() {
            builder.api_token = Some(source.read("API token")?);
        }
        Ok(builder.build()?)
    }
}

/// `identity` is a certificate and its key.
pub(super) fn with_tls_files(
    addresses: &[String],
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<ClientBuilder, Failure> {
    let mut builder = Client::builder(addresses);
    builder.ca = ca.map(|path| Credential::read("CA", path)).transpose()?;
    if let Some((certificate, key)) = identity {
        let certificate = Credential::read("certificate", certificate)?;
        builder.identity = Some((certificate, Credential::read_secret("key", key)?));
    }
    Ok(builder)
}
