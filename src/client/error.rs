use std::fmt;

/// A request that did not succeed.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    code: String,
    message: String,
}

/// What an error says about whether the request took effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is malformed or too large. It was not applied.
    Invalid,
    /// The request was not applied and never will be.
    NotDone,
    /// The request may have been applied, or may yet be.
    Unknown,
}

impl Error {
    pub(crate) fn new(
        kind: ErrorKind,
        code: impl Into<String>,
        message: impl fmt::Display,
    ) -> Self {
        Self { kind, code: code.into(), message: message.to_string() }
    }

    /// Tells whether the request may have taken effect.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The API's name for the cause, such as `no_primary`; `unreachable` if no peer answered, and
    /// `tls` if a handshake failed.
    pub fn code(&self) -> &str {
        &self.code
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
