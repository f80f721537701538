//! What a route asks of its caller. Permission for keys and leases is checked later, with each request to the core.

use pulsetree_storage::catalog::Right;
use pulsetree_storage::dht::Error;

use crate::node::Handle;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::api) enum Need {
    /// Anybody may call it.
    Nothing,
    /// Any caller that the peer admits.
    Admission,
    Right(Right),
}

impl Need {
    pub async fn check(self, handle: &Handle) -> Result<(), Error> {
        match self {
            Self::Nothing => Ok(()),
            Self::Admission => handle.permit(|_| Ok(())).await,
            Self::Right(right) => handle.require(right).await,
        }
    }
}
