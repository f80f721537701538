//! The requests for administration, which only the commands make.

use std::num::{NonZeroU16, NonZeroU32};

use bytes::Bytes;
use hyper::Method;
use pulsetree_overlay::net::Token;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::json::{self, PeerChange};
use super::transport::{Call, Effect};
use super::{Client, Error, ErrorCode, PrefixIsolation, Status, path};

/// A client with the cluster token, or one whose user has the rights that it needs.
pub(crate) struct Operator {
    pub client: Client,
    pub token: Option<Token>,
}

impl Operator {
    /// Fails unless the caller may administer.
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Call::new(Method::GET, "/v1/admin/status".to_owned(), Effect::None)).await
    }

    pub async fn backup_settings(&self) -> Result<json::BackupSettings, Error> {
        match self
            .call(Call::new(Method::GET, "/v1/backup/settings".to_owned(), Effect::None))
            .await
        {
            // The first release has neither this route nor users.
            Err(error) if error.error_code() == ErrorCode::NoSuchRoute => {
                Ok(json::BackupSettings {
                    replicas: self.status().await?.replicas,
                    users_base64: None,
                })
            }
            outcome => outcome,
        }
    }

    /// Changes a peer, or with `None` starts to remove it.
    pub async fn change_peer(&self, name: &str, change: Option<&PeerChange>) -> Result<(), Error> {
        let method = if change.is_some() { Method::PATCH } else { Method::DELETE };
        self.change(
            method,
            &path("/v1/admin/peers/", name),
            change.map(json::encode).unwrap_or_default(),
        )
        .await
    }

    pub async fn raise_level(&self, level: NonZeroU32) -> Result<(), Error> {
        self.change(Method::PUT, "/v1/admin/level", json::encode(&json::NewLevel { level })).await
    }

    pub async fn set_replicas(&self, replicas: Option<NonZeroU16>) -> Result<(), Error> {
        self.change(
            Method::PUT,
            "/v1/admin/replicas",
            json::encode(&json::NewReplicas { replicas }),
        )
        .await
    }

    pub async fn replace_authority(&self) -> Result<(), Error> {
        self.change(Method::POST, "/v1/admin/ca", Bytes::new()).await
    }

    pub async fn rotate_token(&self, new: &Token) -> Result<(), Error> {
        self.change(
            Method::PUT,
            "/v1/admin/token",
            json::encode(&json::NewToken { token: new.reveal().to_owned() }),
        )
        .await
    }

    pub async fn isolate(&self, rule: &PrefixIsolation) -> Result<(), Error> {
        self.change(Method::PUT, "/v1/admin/isolation", json::encode(rule)).await
    }

    pub async fn unset_isolation(&self, prefix: &[u8]) -> Result<(), Error> {
        self.change(Method::DELETE, &path("/v1/admin/isolation?prefix=", prefix), Bytes::new())
            .await
    }

    async fn change(&self, method: Method, path: &str, body: Bytes) -> Result<(), Error> {
        self.call::<IgnoredAny>(Call {
            body,
            ..Call::new(method, path.to_owned(), Effect::Repeatable)
        })
        .await
        .map(drop)
    }

    async fn call<T: DeserializeOwned>(&self, call: Call) -> Result<T, Error> {
        self.client
            .call(Call { token: self.token.as_ref().map(|it| it.reveal().to_owned()), ..call })
            .await
    }
}

impl Client {
    pub(crate) async fn identity(&self) -> Result<json::Identity, Error> {
        self.call(Call::new(Method::GET, "/v1/auth".to_owned(), Effect::None)).await
    }
}
