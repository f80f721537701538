//! Writes that one peer accepts, with or without a majority, and that are settled later.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use hyper::Method;
use pulsetree_base::tentative::Id;
use serde::{Deserialize, Deserializer, Serialize};

use super::transport::{Call, Effect};
use super::{Client, Error, ErrorCode, ErrorKind, OpResult, Txn, json};

const POLL_MIN: Duration = Duration::from_millis(10);
const POLL_MAX: Duration = Duration::from_millis(500);

/// Names a tentative transaction, at every peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TentativeId(pub(crate) Id);

/// Whether a tentative transaction has an outcome yet, and which.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum TentativeState {
    /// It may still commit or abort. The next three are final.
    Tentative,
    /// It has taken effect.
    Committed,
    /// It has not taken effect, and never will.
    Aborted,
    /// It was settled over 30 days ago, and the outcome is no longer kept.
    Forgotten,
    /// A state that this version of the client does not know.
    #[serde(other)]
    #[cfg_attr(feature = "peer", schemars(skip))]
    Unknown,
}

/// What a peer answers when it takes a tentative transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(rename = "Accepted"))]
pub struct TentativeResponse {
    /// The id to ask about its outcome by. It is `None` if the operations that ran write nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<TentativeId>,
    /// Its state at the time of the answer. It is `None` whenever `id` is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<TentativeState>,
    /// Whether the guards held, on what the peer knew.
    pub succeeded: bool,
    /// One result for each operation that ran. A write's result is [`OpResult::Buffered`].
    pub results: Vec<OpResult>,
}

/// What a peer knows of a tentative transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Tentative {
    /// The id that it was given when a peer took it.
    pub id: TentativeId,
    /// Its outcome, as far as this peer knows.
    pub state: TentativeState,
    /// Whether it conflicts with an earlier tentative one, so that tentative reads leave it out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub losing: bool,
    /// Why it aborted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Its content, until it has committed or been dismissed. Lists leave it out, as does a client
    /// that is too old to understand it.
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "if_understood")]
    pub txn: Option<Txn>,
}

fn if_understood<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Txn>, D::Error> {
    serde_json::Value::deserialize(deserializer).map(|value| Txn::deserialize(value).ok())
}

/// Some of the tentative transactions that are unsettled or have aborted.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub struct TentativePage {
    /// The transactions, without their content.
    pub transactions: Vec<Tentative>,
    /// If there may be more, the id to list after.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<TentativeId>,
}

impl Client {
    /// Has one peer store the transaction, which commits later unless what it read has changed.
    /// After an error of kind [`ErrorKind::Unknown`] it is not tried at another peer.
    pub async fn tentative(&self, txn: &Txn) -> Result<TentativeResponse, Error> {
        let call = Call::new(Method::POST, "/v1/txn?mode=tentative".to_owned(), Effect::Once);
        self.call(Call { body: json::encode(txn), ..call }).await
    }

    /// Tells what one peer knows of the transaction, without waiting for its outcome.
    pub async fn tentative_status(&self, id: TentativeId) -> Result<Tentative, Error> {
        self.call(Call::new(Method::GET, format!("/v1/tentative/{id}"), Effect::None)).await
    }

    /// Waits, for as long as it takes, until its state is final. It outlasts peers that are down.
    pub async fn tentative_wait(&self, id: TentativeId) -> Result<Tentative, Error> {
        let mut pause = POLL_MIN;
        loop {
            match self.tentative_status(id).await {
                Ok(Tentative {
                    state: TentativeState::Tentative | TentativeState::Unknown,
                    ..
                }) => {}
                Err(error) if pause > POLL_MIN && error.kind() == ErrorKind::NotDone => {}
                outcome => return outcome,
            }
            tokio::time::sleep(pause).await;
            pause = POLL_MAX.min(2 * pause);
        }
    }

    /// A page of those that are unsettled, or have aborted and are not dismissed.
    pub async fn tentative_list(&self, after: Option<TentativeId>) -> Result<TentativePage, Error> {
        let query = after.map(|id| format!("?after={id}")).unwrap_or_default();
        self.call(Call::new(Method::GET, format!("/v1/tentative{query}"), Effect::None)).await
    }

    /// Runs an aborted one's content again, as a new tentative transaction. The old one stays.
    pub async fn tentative_retry(&self, id: TentativeId) -> Result<TentativeResponse, Error> {
        self.call(Call::new(Method::POST, format!("/v1/tentative/{id}/retry"), Effect::Once)).await
    }

    /// Drops an aborted one's content, at every peer. That needs a majority.
    pub async fn tentative_dismiss(&self, id: TentativeId) -> Result<(), Error> {
        self.transport
            .call(Call::new(Method::DELETE, format!("/v1/tentative/{id}"), Effect::Repeatable))
            .await
            .map(drop)
    }
}

impl fmt::Display for TentativeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for TentativeId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse()
            .map(Self)
            .map_err(|error| Error::new(ErrorKind::Invalid, ErrorCode::BadRequest, error))
    }
}

impl TryFrom<String> for TentativeId {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<TentativeId> for String {
    fn from(id: TentativeId) -> Self {
        id.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_answers_of_a_later_version_are_read() {
        let text = r#"{"id": "00000000000000ab-1", "state": "new", "txn": {"then": [{"new": {}}]}, "new": 1}"#;
        let known: Tentative = serde_json::from_str(text).unwrap();
        assert!(known.state == TentativeState::Unknown && known.txn.is_none());
        let text = r#"{"isolation": [{"prefix": "a", "isolation": "new"}], "problems": [{"severity": "new"}], "new": 1}"#;
        let status: crate::Status = serde_json::from_str(text).unwrap();
        assert_eq!(status.isolation[0].isolation, crate::Isolation::Unknown);
    }
}
