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
                    spaces: Vec::new(),
                })
            }
            outcome => outcome,
        }
    }

    pub async fn change_peer(&self, name: &str, change: &PeerChange) -> Result<(), Error> {
        self.change(Method::PATCH, &path("/v1/admin/peers/", name), json::encode(change)).await
    }

    /// Starts to remove a peer from the cluster. Returns the spaces that force has endangered.
    pub async fn remove_peer(&self, name: &str, is_forced: bool) -> Result<Vec<String>, Error> {
        let path = path("/v1/admin/peers/", name) + forced(is_forced);
        self.call(Call::new(Method::DELETE, path, Effect::Repeatable))
            .await
            .map(|json::Removal { endangered }| endangered)
    }

    /// The same operator in another space.
    pub fn in_space(&self, name: &str) -> Self {
        Self { client: self.client.space(name), token: self.token.clone() }
    }

    pub async fn create_space(&self, space: &json::NewSpace) -> Result<(), Error> {
        self.change(Method::POST, "/v1/spaces", json::encode(space)).await
    }

    pub async fn delete_space(&self, name: &str, is_forced: bool) -> Result<(), Error> {
        self.change(Method::DELETE, &(path("/v1/spaces/", name) + forced(is_forced)), Bytes::new())
            .await
    }

    pub async fn add_to_space(
        &self,
        name: &str,
        peer: &str,
        weight: Option<u32>,
    ) -> Result<(), Error> {
        self.change(Method::PUT, &member_path(name, peer), json::encode(&json::Seating { weight }))
            .await
    }

    pub async fn remove_from_space(&self, name: &str, peer: &str) -> Result<(), Error> {
        self.change(Method::DELETE, &member_path(name, peer), Bytes::new()).await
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

fn forced(is_forced: bool) -> &'static str {
    if is_forced { "?force=true" } else { "" }
}

fn member_path(space: &str, peer: &str) -> String {
    path("/v1/spaces/", space) + &path("/members/", peer)
}

impl Client {
    pub(crate) async fn identity(&self) -> Result<json::Identity, Error> {
        self.call(Call::new(Method::GET, "/v1/auth".to_owned(), Effect::None)).await
    }
}
