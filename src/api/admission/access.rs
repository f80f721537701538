//! A peer's certificate, and what it asks of clients: read at start, and again on SIGHUP.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pulsetree_overlay::net::Token;
use pulsetree_storage::catalog::Digest;
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::signal::unix::{SignalKind, signal};

use super::authority::{Issuer, new_authority};
use super::local::LocalFile;
use super::login::Logins;
use super::secrets::{new_token, token_digest};
use super::verifier::{Claims, Verifier};
use crate::client::trust::Trust;
use crate::material::{Material, Source, Unusable, provider};
use crate::node::{Handle, Spaces};

#[derive(Default)]
pub(crate) struct Settings {
    pub tls: Option<Tls>,
    pub client_ca: Option<PathBuf>,
    pub token: Option<Source>,
    /// Whether callers who show nothing are refused, even without an API token or a client CA.
    pub require_auth: bool,
    /// Whether other machines may be served without both encryption and authentication.
    pub insecure: bool,
}

pub(crate) enum Tls {
    Files {
        certificate: PathBuf,
        key: PathBuf,
    },
    /// The certificate comes from the cluster's own CA.
    Auto,
}

pub(crate) struct Access {
    settings: Settings,
    current: RwLock<Arc<Loaded>>,
    /// What the API token must not be. Its lock is also held while `current` is replaced.
    cluster_tokens: Mutex<Vec<Digest>>,
    /// The peer's own handle, once it has joined.
    pub handle: OnceLock<Handle>,
    pub spaces: OnceLock<Arc<Spaces>>,
    pub(super) issuer: Option<Issuer>,
    pub(super) logins: Logins,
    local_token: String,
    pub(super) local_digest: Digest,
    local_file: Mutex<Option<LocalFile>>,
}

/// The files as they were last read.
pub(in crate::api) struct Loaded {
    /// How often the files have been reloaded.
    pub generation: u64,
    pub token: Option<Digest>,
    pub client_ca: Option<Arc<dyn ClientCertVerifier>>,
    pub tls: Option<Arc<ServerConfig>>,
    identity: Option<Arc<CertifiedKey>>,
}

/// Keeps the local credential in the data directory for as long as it lives.
pub(crate) struct LocalCredential(Arc<Access>);

impl Drop for LocalCredential {
    fn drop(&mut self) {
        self.0.local_file.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

impl Access {
    /// Reads the files, and from now on reads them again at each SIGHUP.
    pub fn load(settings: Settings) -> Result<Arc<Self>, Unusable> {
        let issuer = matches!(settings.tls, Some(Tls::Auto)).then(Issuer::new);
        // Until the cluster's CA is known, only probes and the commands on this machine get through.
        let interim = |it: &Issuer| {
            it.issue(&new_authority(), vec!["localhost".into()], SystemTime::now())
                .expect("the CA is sound")
        };
        let identity = settings.identity()?.or_else(|| issuer.as_ref().map(interim));
        let loaded = Loaded::new(&settings, 0, identity, settings.verifier()?, settings.token()?);
        let local_token = new_token();
        let access = Arc::new(Self {
            settings,
            current: RwLock::new(Arc::new(loaded)),
            cluster_tokens: Mutex::default(),
            handle: OnceLock::new(),
            spaces: OnceLock::new(),
            issuer,
            logins: Logins::new(),
            local_digest: token_digest(local_token.as_bytes()),
            local_token,
            local_file: Mutex::default(),
        });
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
        let digest = token_digest(cluster_token.reveal().as_bytes());
        apart(self.current().token, &[digest])?;
        known.push(digest);
        Ok(())
    }

    /// Lets the commands on this machine reach the API at `endpoint` through the data directory.
    pub fn leave_credential(
        self: &Arc<Self>,
        directory: &Path,
        endpoint: String,
    ) -> LocalCredential {
        *self.local_file.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(LocalFile::new(directory, endpoint));
        self.write_credential();
        LocalCredential(self.clone())
    }

    fn write_credential(&self) {
        let key = self.current().identity.as_ref().and_then(|it| Claims::of(it.cert.first()?));
        if let Some(file) = &*self.local_file.lock().unwrap_or_else(PoisonError::into_inner) {
            file.write(
                &self.local_token,
                key.map_or(Trust::System, |it| Trust::Key(it.public_key)),
            );
        }
    }

    /// Uses a certificate from the cluster's CA for new connections.
    pub(super) fn install(&self, identity: Arc<CertifiedKey>) {
        let (_turn, old) = (self.cluster_tokens.lock(), self.current());
        self.replace(Loaded::new(
            &self.settings,
            old.generation,
            Some(identity),
            old.client_ca.clone(),
            old.token,
        ));
    }

    fn replace(&self, loaded: Loaded) {
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(loaded);
        self.publish_expiry();
    }

    pub fn publish_expiry(&self) {
        if let Some(handle) = self.handle.get() {
            let mut published =
                handle.peer.certificate_expiry.lock().unwrap_or_else(PoisonError::into_inner);
            *published = self.current().identity.as_ref().map(|it| expiry(it, SystemTime::now()));
        }
    }

    fn reload(&self) {
        let settings = &self.settings;
        let (identity, verifier, token) =
            (settings.identity(), settings.verifier(), settings.token());
        let (known, old) =
            (self.cluster_tokens.lock().unwrap_or_else(PoisonError::into_inner), self.current());
        let token = token.and_then(|token| apart(token, &known));
        let faults = [identity.as_ref().err(), verifier.as_ref().err(), token.as_ref().err()]
            .map(|fault| fault.map(Unusable::to_string));
        self.replace(Loaded::new(
            settings,
            old.generation + 1,
            identity.ok().flatten().or_else(|| old.identity.clone()),
            verifier.unwrap_or_else(|_| old.client_ca.clone()),
            token.unwrap_or(old.token),
        ));
        self.write_credential();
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
        self.settings.token.is_some()
            || self.settings.client_ca.is_some()
            || self.settings.requires_auth()
    }

    pub fn is_automatic(&self) -> bool {
        self.issuer.is_some()
    }

    pub(in crate::api) fn scheme(&self) -> &'static str {
        if self.is_encrypted() { "https" } else { "http" }
    }

    /// Refuses to be open to other machines by accident.
    pub(in crate::api) fn check_exposure(&self, address: SocketAddr) -> Result<(), Unusable> {
        let (encrypt, authenticate) =
            ("--tls-cert and --tls-key", "--require-auth, --api-token-file or --tls-client-ca");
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
                "{danger}; give --tls auto; or {advice}; or --insecure-api if you trust the whole network"
            )));
        }
        tracing::warn!("{danger}");
        Ok(())
    }
}

fn apart(token: Option<Digest>, cluster_tokens: &[Digest]) -> Result<Option<Digest>, Unusable> {
    if token.is_some_and(|token| cluster_tokens.contains(&token)) {
        let message =
            "the API token must differ from the cluster token, or any client could join as a peer";
        return Err(Unusable(message.to_owned()));
    }
    Ok(token)
}

impl Settings {
    fn requires_auth(&self) -> bool {
        self.require_auth || matches!(self.tls, Some(Tls::Auto))
    }

    fn identity(&self) -> Result<Option<Arc<CertifiedKey>>, Unusable> {
        let Some(Tls::Files { certificate, key }) = &self.tls else { return Ok(None) };
        let certificate = Material::read("certificate", certificate)?;
        certificate.with_key(&Material::read_secret("key", key)?).map(Some)
    }

    fn verifier(&self) -> Result<Option<Arc<dyn ClientCertVerifier>>, Unusable> {
        let Some(path) = &self.client_ca else { return Ok(None) };
        let file = Material::read("client CA", path)?;

        WebPkiClientVerifier::builder_with_provider(file.roots()?.into(), provider())
            .build()
            .map(Some)
            .map_err(|error| file.fault(format!("cannot be used: {error}")))
    }

    fn token(&self) -> Result<Option<Digest>, Unusable> {
        let Some(source) = &self.token else { return Ok(None) };
        let token = source.read("API token")?.api_token()?;
        if token.reveal().len() < 16 {
            tracing::warn!("the API token is short enough to be guessed");
        }
        Ok(Some(token_digest(token.reveal().as_bytes())))
    }
}

impl Loaded {
    fn new(
        settings: &Settings,
        generation: u64,
        identity: Option<Arc<CertifiedKey>>,
        client_ca: Option<Arc<dyn ClientCertVerifier>>,
        token: Option<Digest>,
    ) -> Self {
        // A new configuration has a new session cache, so no session outlives the CA that admitted it.
        let tls = identity.clone().map(|identity| {
            let verifier = match client_ca.is_some() || settings.requires_auth() {
                true => Arc::new(Verifier::new(client_ca.clone())),
                false => WebPkiClientVerifier::no_client_auth(),
            };
            let mut config = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .expect("ring supports the default versions")
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Arc::new(config)
        });
        Self { generation, token, client_ca, tls, identity }
    }
}

/// When the peer's own certificate stops being valid. If it is not valid yet, that is `now`.
pub(super) fn expiry(identity: &CertifiedKey, now: SystemTime) -> SystemTime {
    let time = |at: x509_parser::time::ASN1Time| {
        UNIX_EPOCH + Duration::from_secs(at.timestamp().max(0).unsigned_abs())
    };
    let parsed = identity.cert.first().and_then(|it| x509_parser::parse_x509_certificate(it).ok());
    let validity = parsed.as_ref().map(|(_, it)| it.validity());
    validity.filter(|it| time(it.not_before) <= now).map_or(now, |it| time(it.not_after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_served_unprotected_unless_that_is_asked_for() {
        let allows = |insecure, address: &str| {
            let access = Access::load(Settings { insecure, ..Settings::default() }).unwrap();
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
