//! The requests for administration, which only the commands make.

use hyper::Method;
use pulsetree_overlay::net::Token;

use super::json::{self, PeerChange};
use super::transport::{Call, Effect};
use super::{Client, Error, PrefixIsolation, Status, path};

impl Client {
    /// The status of a peer that accepts `token`.
    pub(crate) async fn status_as_administrator(&self, token: &Token) -> Result<Status, Error> {
        let call = Call::new(Method::GET, "/v1/admin/status".to_owned(), Effect::None);
        self.call(Call { token: Some(token.reveal().to_owned()), ..call }).await
    }

    /// Changes a peer, or with `None` starts to remove it.
    pub(crate) async fn administer(
        &self,
        token: &Token,
        name: &str,
        change: Option<&PeerChange>,
    ) -> Result<(), Error> {
        let method = if change.is_some() { Method::PATCH } else { Method::DELETE };
        let call = Call::new(method, path("/v1/admin/peers/", name), Effect::Repeatable);
        let body = change.map(json::encode).unwrap_or_default();
        self.transport
            .call(Call { token: Some(token.reveal().to_owned()), body, ..call })
            .await
            .map(drop)
    }

    pub(crate) async fn raise_level(
        &self,
        token: &Token,
        level: std::num::NonZeroU32,
    ) -> Result<(), Error> {
        let call = Call::new(Method::PUT, "/v1/admin/level".to_owned(), Effect::Repeatable);
        let body = json::encode(&json::NewLevel { level });
        self.transport
            .call(Call { token: Some(token.reveal().to_owned()), body, ..call })
            .await
            .map(drop)
    }

    pub(crate) async fn rotate_token(&self, old: &Token, new: &Token) -> Result<(), Error> {
        let call = Call::new(Method::PUT, "/v1/admin/token".to_owned(), Effect::Repeatable);
        let body = json::encode(&json::NewToken { token: new.reveal().to_owned() });
        self.transport
            .call(Call { token: Some(old.reveal().to_owned()), body, ..call })
            .await
            .map(drop)
    }

    pub(crate) async fn isolate(&self, token: &Token, rule: &PrefixIsolation) -> Result<(), Error> {
        let call = Call::new(Method::PUT, "/v1/admin/isolation".to_owned(), Effect::Repeatable);
        self.transport
            .call(Call { token: Some(token.reveal().to_owned()), body: json::encode(rule), ..call })
            .await
            .map(drop)
    }

    pub(crate) async fn unset_isolation(&self, token: &Token, prefix: &[u8]) -> Result<(), Error> {
        let prefix = percent_encoding::percent_encode(prefix, percent_encoding::NON_ALPHANUMERIC);
        let call = Call::new(
            Method::DELETE,
            format!("/v1/admin/isolation?prefix={prefix}"),
            Effect::Repeatable,
        );
        self.transport.call(Call { token: Some(token.reveal().to_owned()), ..call }).await.map(drop)
    }
}
