//! What a failed request returns.

use std::fmt;

use super::error_code::ErrorCode;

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
    pub(crate) fn new(kind: ErrorKind, code: ErrorCode, message: impl fmt::Display) -> Self {
        Self::named(kind, code.name(), message)
    }

    /// An error that a peer has sent, perhaps with a code of a later version.
    pub(super) fn named(kind: ErrorKind, code: &str, message: impl fmt::Display) -> Self {
        Self { kind, code: code.to_owned(), message: message.to_string() }
    }

    /// Tells whether the request may have taken effect.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Tells why the request failed, as a value to match on.
    pub fn error_code(&self) -> ErrorCode {
        ErrorCode::from_name(&self.code)
    }

    /// The name of the [code](Self::error_code), such as `no_primary`. For a code that this version
    /// of the client does not know, it is the name that the peer sent.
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
