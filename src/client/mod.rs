//! The async client.

mod accounts;
#[cfg(feature = "peer")]
mod admin;
mod builder;
pub(crate) mod connect;
pub(crate) mod credential;
mod error;
mod error_code;
#[cfg(feature = "peer")]
pub(crate) mod grpc;
pub(crate) mod json;
mod lease;
pub(crate) mod protocol;
mod response;
mod spaces;
mod status;
mod tentative;
mod transaction;
mod transport;
pub(crate) mod trust;
mod txn;
mod watch;

use std::sync::Arc;

use bytes::Bytes;
use hyper::Method;
use serde::de::DeserializeOwned;

pub use accounts::{Access, Grants, KeySet, Permission, Right, Role, User};
#[cfg(feature = "peer")]
pub(crate) use admin::Operator;
pub use builder::ClientBuilder;
pub use error::{Error, ErrorKind};
pub use error_code::ErrorCode;
pub use lease::{Lease, LeaseId};
pub use response::{Deleted, Item, OpResult, Page, TxnResponse};
pub use spaces::{LocalSpace, Space};
pub use status::{
    Counters, Isolation, PeerState, PeerStatus, PrefixIsolation, Problem, Severity, Status,
};
pub use tentative::{Tentative, TentativeId, TentativePage, TentativeResponse, TentativeState};
pub use transaction::{Attempt, Begin, Transaction};
use transport::{Call, Effect, Transport};
pub use txn::{Comparison, Guard, Op, Range, Txn};
pub use watch::{Change, Event, Watch, Watcher};

/// Talks to a cluster through one or more of its peers. Clones share connections.
///
/// When a peer fails, or cannot reach a majority, a request moves on to the next. Writes carry an
/// idempotency key, so a repeat never takes effect twice. It needs a tokio runtime.
#[derive(Clone, Debug)]
pub struct Client {
    transport: Arc<Transport>,
    consistency: Consistency,
}

/// How up to date the data of a read must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// A read sees every write that was acknowledged before it began.
    #[default]
    Linearizable,
    /// A read sees one revision, which may be old. It needs no majority.
    Local,
    /// A read is local, and also sees the tentative writes that the peer knows. [`Item::tentative`]
    /// tells them apart. The pages of a range are not of one revision.
    Tentative,
}

impl Client {
    /// Takes the API addresses of peers, each `host:port`, `http://host:port` or
    /// `https://host:port`. It trusts the system's CAs, and does not connect until the first request.
    pub fn new(addresses: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::builder(addresses).build()
    }

    /// Takes the line that `pulsetree user add` printed, which has the addresses, the CA and the user's token.
    pub fn from_credential(credential: impl AsRef<[u8]>) -> Result<Self, Error> {
        ClientBuilder::new(Vec::new()).credential(credential).build()
    }

    /// As [`Client::new`], for peers that have their own CA, or need a token or a client certificate.
    pub fn builder(addresses: impl IntoIterator<Item = impl AsRef<str>>) -> ClientBuilder {
        ClientBuilder::new(addresses.into_iter().map(|text| text.as_ref().to_owned()).collect())
    }

    /// A client whose gets, ranges and read-only transactions have this consistency.
    #[must_use]
    pub fn with_consistency(&self, consistency: Consistency) -> Self {
        Self { consistency, ..self.clone() }
    }

    /// Returns the revision of the write.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.put_at(path("/v1/kv/", key), value.as_ref()).await
    }

    /// Sets a key that is deleted when the lease ends. See [`Op::put_leased`].
    pub async fn put_leased(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lease: LeaseId,
    ) -> Result<u64, Error> {
        self.put_at(format!("{}?lease={lease}", path("/v1/kv/", key)), value.as_ref()).await
    }

    async fn put_at(&self, path: String, value: &[u8]) -> Result<u64, Error> {
        let body = Bytes::copy_from_slice(value);
        let call = Call { body, ..Call::new(Method::PUT, path, Effect::Keyed) };
        self.call(call).await.map(|json::Written { revision }| revision)
    }

    /// Reads one key. Returns `None` if there is no such key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        match self.one(Op::get(key)).await? {
            (_, OpResult::Get(item)) => Ok(item),
            _ => Err(unexpected()),
        }
    }

    /// Reads one page. [`Range::next`] gives the one after it.
    pub async fn range(&self, range: &Range) -> Result<Page, Error> {
        let range = &if self.consistency == Consistency::Tentative {
            range.unpinned()
        } else {
            range.clone()
        };
        match self.one(Op::range(range)).await? {
            (latest, OpResult::Range { items, more }) => {
                Ok(Page { revision: range.revision_asked().unwrap_or(latest), items, more })
            }
            _ => Err(unexpected()),
        }
    }

    /// Deletes one key. It is no error if there is no such key.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Deleted, Error> {
        self.call(Call::new(Method::DELETE, path("/v1/kv/", key), Effect::Keyed)).await
    }

    /// Returns the new value. See [`Op::add`].
    pub async fn add(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        match self.one(Op::add(key, by)).await? {
            (_, OpResult::Add { value }) => Ok(value),
            _ => Err(unexpected()),
        }
    }

    /// Runs a transaction in one request: all its operations take effect together, or none does.
    pub async fn txn(&self, txn: &Txn) -> Result<TxnResponse, Error> {
        let (path, effect) = match self.consistency {
            _ if txn.0.may_write() => ("/v1/txn", Effect::Keyed),
            Consistency::Linearizable => ("/v1/txn", Effect::None),
            Consistency::Local => ("/v1/txn?read=local", Effect::None),
            Consistency::Tentative => ("/v1/txn?read=tentative", Effect::None),
        };
        self.call(Call {
            body: json::encode(txn),
            ..Call::new(Method::POST, path.to_owned(), effect)
        })
        .await
    }

    /// The status of the first peer that answers.
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Call::new(Method::GET, "/v1/status".to_owned(), Effect::None)).await
    }

    /// Whether reads may be old, so that they need no majority.
    fn is_local(&self) -> bool {
        self.consistency != Consistency::Linearizable
    }

    /// Gives up the history before `revision`, or with `None` all of it, so that its disk space is
    /// freed. Returns the oldest revision that can still be read.
    pub async fn compact(&self, revision: Option<u64>) -> Result<u64, Error> {
        let call = Call::new(Method::POST, "/v1/compact".to_owned(), Effect::Repeatable);
        let body = json::encode(&json::Compaction { revision });
        let kept: json::Compaction = self.call(Call { body, ..call }).await?;
        Ok(kept.revision.unwrap_or_default())
    }

    pub(crate) async fn one(&self, op: Op) -> Result<(u64, OpResult), Error> {
        let mut response = self.txn(&Txn::new().then(op)).await?;
        Ok((response.revision, response.results.pop().ok_or_else(unexpected)?))
    }

    async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T, Error> {
        serde_json::from_slice(&self.transport.call(call).await?).map_err(|_| unexpected())
    }
}

fn path(route: &str, key: impl AsRef<[u8]>) -> String {
    format!(
        "{route}{}",
        percent_encoding::percent_encode(key.as_ref(), percent_encoding::NON_ALPHANUMERIC)
    )
}

pub(crate) fn unexpected() -> Error {
    Error::new(
        ErrorKind::Unknown,
        ErrorCode::BadResponse,
        "the answer is not pulsetree's; check the API address",
    )
}
