//! Who may use the client port: TLS, tokens and passwords, and the limits on those who have shown none yet.

pub(super) mod access;
pub(super) mod authority;
pub(super) mod caller;
pub(super) mod local;
pub(super) mod login;
pub(super) mod need;
pub(super) mod pending;
pub(crate) mod secrets;
mod verifier;
