//! A peer's certificate, and what it asks of clients: read at start, and again on SIGHUP.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use pulsetree_overlay::net::Token;
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::signal::unix::{SignalKind, signal};

use crate::credentials::{Credential, Source, Unusable, provider};

pub(crate) struct Settings {
    pub tls: Option<TlsFiles>,
    pub token: Option<Source>,
    /// Whether other machines may be served without both encryption and authentication.
    pub insecure: bool,
}

pub(crate) struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub client_ca: Option<PathBuf>,
}

pub(crate) struct Access {
    settings: Settings,
    current: RwLock<Arc<Loaded>>,
    /// What the API token must not be.
    cluster_tokens: Mutex<Vec<Fingerprint>>,
}

/// The files as they were last read.
pub(in crate::api) struct Loaded {
    /// How often the files have been reloaded.
    pub generation: u64,
    pub token: Option<Fingerprint>,
    pub verifier: Option<Arc<dyn ClientCertVerifier>>,
    pub tls: Option<Arc<ServerConfig>>,
    identity: Option<Arc<CertifiedKey>>,
}

/// The hash of a token. Comparing two takes the same time whatever the tokens, and their lengths.
#[derive(Clone, Copy)]
pub(in crate::api) struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn of(token: impl AsRef<[u8]>) -> Self {
        Self(Sha256::digest(token).into())
    }
}

impl PartialEq for Fingerprint {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Access {
    /// Reads the files, and from now on reads them again at each SIGHUP.
    pub fn load(settings: Settings) -> Result<Arc<Self>, Unusable> {
        let loaded = Loaded::new(0, settings.identity()?, settings.verifier()?, settings.token()?);
        let current = RwLock::new(Arc::new(loaded));
        let access = Arc::new(Self { settings, current, cluster_tokens: Mutex::default() });
        // Otherwise SIGHUP keeps its usual meaning, so that a peer ends with its terminal.
        if access.is_encrypted() || access.is_authenticated() {
            let mut hangups = signal(SignalKind::hangup())
                .map_err(|error| Unusable(format!("cannot catch SIGHUP: {error}")))?;
            let access = access.clone();
            tokio::spawn(async move {
                while hangups.recv().await.is_some() {
                    let access = access.clone();
                    let _ = tokio::task::spawn_blocking(move || access.reload()).await;
                }
            });
        }
        Ok(access)
    }

    /// Fails if the API token is this cluster token, and keeps a reload from making it so.
    pub fn keep_apart_from(&self, cluster_token: &Token) -> Result<(), Unusable> {
        let mut known = self.cluster_tokens.lock().unwrap_or_else(PoisonError::into_inner);
        let fingerprint = Fingerprint::of(cluster_token.reveal());
        apart(self.current().token, &[fingerprint])?;
        known.push(fingerprint);
        Ok(())
    }

    fn reload(&self) {
        let (settings, old) = (&self.settings, self.current());
        let (identity, verifier, token) =
            (settings.identity(), settings.verifier(), settings.token());
        let known = self.cluster_tokens.lock().unwrap_or_else(PoisonError::into_inner);
        let token = token.and_then(|token| apart(token, &known));
        let faults = [identity.as_ref().err(), verifier.as_ref().err(), token.as_ref().err()]
            .map(|fault| fault.map(Unusable::to_string));
        let loaded = Loaded::new(
            old.generation + 1,
            identity.unwrap_or_else(|_| old.identity.clone()),
            verifier.unwrap_or_else(|_| old.verifier.clone()),
            token.unwrap_or(old.token),
        );
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(loaded);
        for fault in faults.iter().flatten() {
            tracing::error!("{fault}; the old one stays in use");
        }
        let failed = faults.iter().flatten().count();
        tracing::info!(failed, "reloaded the API's credentials");
    }

    pub(in crate::api) fn current(&self) -> Arc<Loaded> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(in crate::api) fn is_encrypted(&self) -> bool {
        self.settings.tls.is_some()
    }

    pub(in crate::api) fn is_authenticated(&self) -> bool {
        self.settings.token.is_some() || self.settings.client_ca().is_some()
    }

    pub(in crate::api) fn scheme(&self) -> &'static str {
        if self.is_encrypted() { "https" } else { "http" }
    }

    /// Refuses to be open to other machines by accident.
    pub(in crate::api) fn check_exposure(&self, address: SocketAddr) -> Result<(), Unusable> {
        let (encrypt, authenticate) =
            ("--tls-cert and --tls-key", "--api-token-file or --tls-client-ca");
        let (lacking, advice) = match (self.is_encrypted(), self.is_authenticated()) {
            _ if address.ip().to_canonical().is_loopback() => return Ok(()),
            (true, true) => return Ok(()),
            (false, true) => ("encryption", encrypt.to_owned()),
            (true, false) => ("authentication", authenticate.to_owned()),
            (false, false) => {
                ("encryption or authentication", format!("{encrypt}, with {authenticate}"))
            }
        };
        let danger = format!("other machines can reach --api {address}, and it has no {lacking}");
        if !self.settings.insecure {
            return Err(Unusable(format!(
                "{danger}; give {advice}, or --insecure-api if you trust the whole network"
            )));
        }
        tracing::warn!("{danger}");
        Ok(())
    }
}

fn apart(
    token: Option<Fingerprint>,
    cluster_tokens: &[Fingerprint],
) -> Result<Option<Fingerprint>, Unusable> {
    if token.is_some_and(|token| cluster_tokens.contains(&token)) {
        let message =
            "the API token must differ from the cluster token, or any client could join as a peer";
        return Err(Unusable(message.to_owned()));
    }
    Ok(token)
}

impl Settings {
    fn client_ca(&self) -> Option<&Path> {
        self.tls.as_ref()?.client_ca.as_deref()
    }

    fn identity(&self) -> Result<Option<Arc<CertifiedKey>>, Unusable> {
        let Some(TlsFiles { certificate, key, .. }) = &self.tls else { return Ok(None) };
        let certificate = Credential::read("certificate", certificate)?;
        certificate.with_key(&Credential::read_secret("key", key)?).map(Some)
    }

    fn verifier(&self) -> Result<Option<Arc<dyn ClientCertVerifier>>, Unusable> {
        let Some(path) = self.client_ca() else { return Ok(None) };
        let file = Credential::read("client CA", path)?;
        // A client without a certificate gets through the handshake, to show a token, ask for
        // `/health` or be told what it lacks.
        WebPkiClientVerifier::builder_with_provider(file.roots()?.into(), provider())
            .allow_unauthenticated()
            .build()
            .map(Some)
            .map_err(|error| file.fault(format!("cannot be used: {error}")))
    }

    fn token(&self) -> Result<Option<Fingerprint>, Unusable> {
        let Some(source) = &self.token else { return Ok(None) };
        let token = source.read("API token")?.api_token()?;
        if token.reveal().len() < 16 {
            tracing::warn!("the API token is short enough to be guessed");
        }
        Ok(Some(Fingerprint::of(token.reveal())))
    }
}

impl Loaded {
    fn new(
        generation: u64,
        identity: Option<Arc<CertifiedKey>>,
        verifier: Option<Arc<dyn ClientCertVerifier>>,
        token: Option<Fingerprint>,
    ) -> Self {
        // A new configuration has a new session cache, so no session outlives the CA that admitted it.
        let tls = identity.clone().map(|identity| {
            let verifier = verifier.clone().unwrap_or_else(WebPkiClientVerifier::no_client_auth);
            let mut config = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect("ring supports the default versions")
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Arc::new(config)
        });
        Self { generation, token, verifier, tls, identity }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_served_unprotected_unless_that_is_asked_for() {
        let allows = |insecure, address: &str| {
            let access = Access::load(Settings { tls: None, token: None, insecure }).unwrap();
            access.check_exposure(address.parse().unwrap()).is_ok()
        };
        for address in ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(allows(false, address), "{address}");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(!allows(false, address) && allows(true, address), "{address}");
        }
    }
}
