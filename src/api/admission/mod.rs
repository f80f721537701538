//! Who may use the client port: TLS, tokens, and the limits on those who have not shown either yet.

pub(super) mod access;
pub(super) mod caller;
pub(super) mod pending;
