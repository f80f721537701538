//! Keeping other sites' pages from using the API through a visitor's browser.
//!
//! Such a page can send a request to any address, which then names the page in `Origin`. It can also
//! point a name of its own at loopback, and then read the answers; that name shows in `Host`.

use std::str::FromStr;

use axum::http::uri::Authority;
use axum::http::{HeaderValue, Request, header};

use crate::ErrorCode;
use crate::api::http::error::ApiError;
use crate::client::protocol::is_local;

/// A name or address under which browsers may reach the API.
#[derive(Clone)]
pub(crate) struct HostName(String);

impl HostName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for HostName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let authority = text.parse::<Authority>().ok().filter(|it| it.host() == text);
        authority.map(|_| Self(text.to_owned())).ok_or("expected a name, with no scheme or port")
    }
}

pub(super) struct Sites {
    allowed: Vec<HostName>,
    /// The name in `--api`, if any but this machine's are refused. Under TLS the certificate does
    /// that, and beyond loopback the peer cannot know its names.
    own: Option<String>,
}

impl Sites {
    pub fn new(allowed: Vec<HostName>, api: &str, is_plain_loopback: bool) -> Self {
        let host = |it: Authority| it.host().to_owned();
        Self { allowed, own: is_plain_loopback.then(|| api.parse().map(host).unwrap_or_default()) }
    }

    pub fn check<B>(&self, request: &Request<B>) -> Result<(), ApiError> {
        let text =
            |name| request.headers().get(name).map(|it: &HeaderValue| it.to_str().unwrap_or("?"));
        let host = request.uri().authority().map(Authority::as_str).or(text(header::HOST));
        if let Some((own, host)) = self.own.as_ref().zip(host)
            && !self.accepts(host, |name| name.eq_ignore_ascii_case(own) || is_local(name))
        {
            let message = "this peer answers only to localhost and loopback addresses; to use another name, start it with --api-host NAME";
            return Err(ApiError::new(ErrorCode::ForeignHost, message));
        }
        let is_ours = |origin: &str| {
            origin.split_once("://").is_some_and(|(_, site)| {
                host.is_some_and(|host| host.eq_ignore_ascii_case(site))
                    || self.accepts(site, |_| false)
            })
        };
        if !text(header::ORIGIN).is_none_or(is_ours) {
            let message = "pages of other sites may not use this API; behind a proxy, start the peer with --api-host and the proxy's name";
            return Err(ApiError::new(ErrorCode::ForeignOrigin, message));
        }
        Ok(())
    }

    fn accepts(&self, authority: &str, is_also: impl Fn(&str) -> bool) -> bool {
        authority.parse::<Authority>().is_ok_and(|parsed| {
            let name = parsed.host();
            !authority.contains('@')
                && (is_also(name) || self.allowed.iter().any(|it| it.0.eq_ignore_ascii_case(name)))
        })
    }
}
