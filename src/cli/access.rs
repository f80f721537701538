//! The options for TLS and for authenticating clients.
//!
//! A peer and the client commands may share one environment. They need the same API token but
//! different certificates, so only the token's option has the same name on both sides.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::builder::BoolishValueParser;
use clap::{ArgGroup, Args, ValueEnum};

use super::Failure;
use crate::api::{Access, Settings, Tls};
use crate::client::credential::TOKEN_PREFIX;
use crate::material::{Material, Source};
use crate::text::shell_word;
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
#[command(group(ArgGroup::new("encryption").args(["tls", "tls_cert"])))]
pub(super) struct ServerAccess {
    /// Serve clients over TLS, on all interfaces unless --api says otherwise
    #[arg(long, env = "PULSETREE_TLS", value_name = "auto", help_heading = HEADING)]
    tls: Option<TlsMode>,
    /// Serve clients over TLS with this PEM certificate, followed by its issuers. SIGHUP reads these files again
    #[arg(long, env = "PULSETREE_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = HEADING)]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, env = "PULSETREE_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = HEADING)]
    tls_key: Option<PathBuf>,
    /// Require a client certificate from a CA in this PEM file, or else the API token if there is one
    #[arg(long, env = "PULSETREE_TLS_CLIENT_CA", value_name = "FILE", requires = "encryption", help_heading = HEADING)]
    tls_client_ca: Option<PathBuf>,
    #[command(flatten)]
    api_token: ApiTokenSource,
    /// Refuse clients that show no credential, even while users are not enabled. --tls auto implies it
    #[arg(long, env = "PULSETREE_REQUIRE_AUTH", value_parser = BoolishValueParser::new(), help_heading = HEADING)]
    require_auth: bool,
    /// Let other machines reach --api without both TLS and authentication
    #[arg(long, env = "PULSETREE_INSECURE_API", value_parser = BoolishValueParser::new(), help_heading = HEADING)]
    insecure_api: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum TlsMode {
    /// Get certificates from the cluster's own CA, and admit only users
    Auto,
}

impl ServerAccess {
    pub fn load(self) -> Result<Arc<Access>, Failure> {
        let files = self
            .tls_cert
            .zip(self.tls_key)
            .map(|(certificate, key)| Tls::Files { certificate, key });
        Ok(Access::load(Settings {
            tls: files.or(self.tls.map(|TlsMode::Auto| Tls::Auto)),
            client_ca: self.tls_client_ca,
            token: self.api_token.source(),
            require_auth: self.require_auth,
            insecure: self.insecure_api,
        })?)
    }
}

#[derive(Args)]
pub(super) struct CredentialSource {
    /// A file with the line that `pulsetree user add` printed; or set PULSETREE_CREDENTIAL to that line
    #[arg(long, env = "PULSETREE_CREDENTIAL_FILE", value_name = "FILE", help_heading = HEADING)]
    credential_file: Option<PathBuf>,
}

impl CredentialSource {
    pub fn read(&self) -> Result<Option<Material>, Failure> {
        if self.credential_file.as_ref().is_some_and(|it| {
            it.to_string_lossy().starts_with(TOKEN_PREFIX) && it.as_os_str().len() > 60
        }) {
            return Err(Failure::usage(
                "--credential-file takes the name of a file; put the credential itself in PULSETREE_CREDENTIAL",
            ));
        }
        let source = Source::choose(self.credential_file.as_deref(), "PULSETREE_CREDENTIAL");
        Ok(source.map(|it| it.read("credential")).transpose()?)
    }
}

#[derive(Args)]
pub(super) struct ClientAccess {
    #[command(flatten)]
    pub credential: CredentialSource,
    /// Use TLS, and trust the CAs in this PEM file [default for https:// addresses: the system's]
    #[arg(long, env = "PULSETREE_TLS_CA", value_name = "FILE", help_heading = HEADING)]
    pub tls_ca: Option<PathBuf>,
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
    pub fn builder(&self, addresses: &[String]) -> Result<ClientBuilder, Failure> {
        let identity = self.client_cert.as_deref().zip(self.client_key.as_deref());
        let mut builder = with_tls_files(addresses, self.tls_ca.as_deref(), identity)?;
        builder.api_token = self.api_token.source().map(|it| it.read("API token")).transpose()?;
        Ok(builder)
    }

    pub fn has_certificate(&self) -> bool {
        self.client_cert.is_some()
    }

    /// The files that were given, as options that each follow a space.
    pub fn options(&self) -> impl Iterator<Item = String> {
        let files = [
            ("credential-file", &self.credential.credential_file),
            ("tls-ca", &self.tls_ca),
            ("client-cert", &self.client_cert),
            ("client-key", &self.client_key),
            ("api-token-file", &self.api_token.api_token_file),
        ];
        files.into_iter().filter_map(|(name, path)| {
            Some(format!(" --{name} {}", shell_word(&path.as_ref()?.to_string_lossy())))
        })
    }
}

/// `identity` is a certificate and its key.
pub(super) fn with_tls_files(
    addresses: &[String],
    ca: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<ClientBuilder, Failure> {
    let mut builder = Client::builder(addresses);
    builder.ca = ca.map(|path| Material::read("CA", path)).transpose()?;
    if let Some((certificate, key)) = identity {
        let certificate = Material::read("certificate", certificate)?;
        builder.identity = Some((certificate, Material::read_secret("key", key)?));
    }
    Ok(builder)
}
