//! Tokens, certificates and keys, as users give them. No message here quotes what it was given.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(feature = "peer")]
use pulsetree_overlay::net::Token;
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use crate::text;

const FILE_BYTES_MAX: usize = 4 << 20;
const TOKEN_BYTES_MAX: usize = 4096;

/// Names the file or variable, and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unusable(pub String);

/// The contents of a file or variable, and what to call it in messages.
#[derive(Clone)]
pub(crate) struct Material {
    name: String,
    bytes: Vec<u8>,
}

/// Where a token is kept.
pub(crate) enum Source {
    File(PathBuf),
    Variable(&'static str),
}

impl Source {
    /// The file if one was given, and otherwise the variable unless it is unset or empty.
    pub fn choose(file: Option<&Path>, variable: &'static str) -> Option<Self> {
        match file {
            Some(path) => Some(Self::File(path.to_owned())),
            None => std::env::var_os(variable)
                .filter(|it| !it.is_empty())
                .map(|_| Self::Variable(variable)),
        }
    }

    pub fn read(&self, what: &str) -> Result<Material, Unusable> {
        match self {
            Self::File(path) => Material::read_secret(what, path),
            Self::Variable(name) => {
                let value = std::env::var_os(name).unwrap_or_default();
                Ok(Material::new(name, value.as_encoded_bytes()))
            }
        }
    }
}

/// Always named, because libp2p brings a second provider and rustls will not choose between them.
#[allow(deprecated, reason = "ring lacks only post-quantum key exchange")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Material {
    pub fn new(name: &str, bytes: &[u8]) -> Self {
        Self { name: name.to_owned(), bytes: bytes.to_owned() }
    }

    /// `what` is the kind of file, such as "CA".
    pub fn read(what: &str, path: &Path) -> Result<Self, Unusable> {
        let (name, mut bytes) = (format!("the {what} file {path:?}"), Vec::new());
        File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| Unusable(format!("cannot read {name}: {error}")))?;
        let material = Self { name, bytes };
        if material.bytes.len() > FILE_BYTES_MAX {
            return Err(material.fault("is too large"));
        }
        Ok(material)
    }

    pub fn read_secret(what: &str, path: &Path) -> Result<Self, Unusable> {
        let material = Self::read(what, path)?;
        let is_shared =
            |file: std::fs::Metadata| file.is_file() && file.permissions().mode() & 0o044 != 0;
        if path.metadata().is_ok_and(is_shared) {
            tracing::warn!("{} can be read by other users; `chmod 600` it", material.name);
        }
        Ok(material)
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> Unusable {
        Unusable(format!("{} {cause}", self.name))
    }

    #[cfg(feature = "peer")]
    pub fn token(&self) -> Result<Token, Unusable> {
        self.secret().map(|text| Token::new(&text).expect("it is not blank"))
    }

    #[cfg(feature = "peer")]
    pub fn api_token(&self) -> Result<Token, Unusable> {
        self.api_secret().and_then(|_| self.token())
    }

    /// All the text that it holds.
    pub fn text(&self) -> Result<String, Unusable> {
        let text = text::decode(&self.bytes)
            .map_err(|error| Unusable(format!("{}: {error}", self.name)))?;
        Ok(text.into_owned())
    }

    /// The one line of text that it holds, without the space around that.
    pub fn secret(&self) -> Result<String, Unusable> {
        if self.bytes.len() > TOKEN_BYTES_MAX {
            return Err(self.fault(format!("is too large; the limit is {TOKEN_BYTES_MAX} bytes")));
        }
        let token = self.text()?.trim().to_owned();
        if token.is_empty() {
            return Err(self.fault("is empty"));
        } else if token.contains(text::is_control) {
            return Err(self.fault("must hold the token alone, on one line"));
        }
        Ok(token)
    }

    /// A token that can travel in an HTTP header and in gRPC metadata.
    pub fn api_secret(&self) -> Result<String, Unusable> {
        let token = self.secret()?;
        if !token.is_ascii() {
            return Err(self.fault("must be ASCII; `openssl rand -hex 24` makes a good token"));
        }
        Ok(token)
    }

    /// The text, without what editors and pasting add around its lines.
    fn pem(&self) -> Result<String, Unusable> {
        // The text between sections may be in any code page.
        let text =
            text::decode(&self.bytes).unwrap_or_else(|_| String::from_utf8_lossy(&self.bytes));
        if text.trim().is_empty() {
            return Err(self.fault("is empty"));
        }
        if !text.contains("-----BEGIN ") {
            return Err(self.fault("is not PEM: it has no -----BEGIN line"));
        }
        let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
        let lines = text.split(['\r', '\n']).map(|line| line.trim_matches(is_padding));
        Ok(lines.filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect())
    }

    fn damaged(&self) -> Unusable {
        self.fault("is damaged: a PEM section is cut short or is not base64")
    }

    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Unusable> {
        let certificates: Vec<_> = CertificateDer::pem_slice_iter(self.pem()?.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| self.damaged())?;
        if certificates.is_empty() {
            return Err(self.fault("holds no certificate"));
        }
        Ok(certificates)
    }

    pub fn roots(&self) -> Result<RootCertStore, Unusable> {
        let mut roots = RootCertStore::empty();
        for certificate in self.certificates()? {
            roots.add(certificate).map_err(|error| self.bad_certificate(&error))?;
        }
        Ok(roots)
    }

    fn bad_certificate(&self, error: &rustls::Error) -> Unusable {
        self.fault(format!("holds a certificate that cannot be used: {}", explain(error)))
    }

    /// This chain of certificates, with the key of the first.
    pub fn with_key(&self, key: &Self) -> Result<Arc<CertifiedKey>, Unusable> {
        let (chain, text) = (self.certificates()?, key.pem()?);
        if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err(key.fault("is encrypted; `openssl pkey` writes it without a passphrase"));
        }
        let der = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
            pem::Error::NoItemsFound => key.fault("holds no private key"),
            _ => key.damaged(),
        })?;
        let signer = provider().key_provider.load_private_key(der).map_err(|_| {
            key.fault(
                "must hold an RSA key of 2,048 to 4,096 bits, or a P-256, P-384 or Ed25519 key",
            )
        })?;
        let certified = CertifiedKey::new(chain, signer);
        match certified.keys_match() {
            Ok(()) => Ok(Arc::new(certified)),
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(key.fault(format!("does not match the first certificate in {}", self.name)))
            }
            Err(error) => Err(self.bad_certificate(&error)),
        }
    }
}

/// Puts in words the faults that certificates made with openssl's defaults have.
pub(crate) fn explain(error: &rustls::Error) -> String {
    // rustls passes these on from its verifier as opaque errors.
    let text = error.to_string();
    if text.contains("CaUsedAsEndEntity") {
        "it is a CA's certificate; make one with basicConstraints=CA:FALSE".to_owned()
    } else if text.contains("UnsupportedCertVersion") {
        "it is not X.509 version 3; make one with an extension, such as subjectAltName".to_owned()
    } else {
        text
    }
}
