//! Where clients reach a peer.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use hyper::Uri;

/// The most that a peer announces. Each goes into every advert.
pub(crate) const CLIENT_URLS_MAX: usize = 8;
const URL_BYTES_MAX: usize = 300;

/// A scheme, a host and perhaps a port. A peer that listens on all its addresses announces the
/// wildcard, and leaves it to each of the others to fill in an address that works from there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ClientUrl {
    scheme: &'static str,
    /// An IPv6 address is in brackets.
    host: String,
    port: Option<u16>,
}

impl FromStr for ClientUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let url = Some(text.trim()).filter(|it| it.len() <= URL_BYTES_MAX)?.parse::<Uri>().ok();
            let url = url.filter(|url| url.path() == "/" && url.query().is_none())?;
            let scheme = ["http", "https"].into_iter().find(|it| url.scheme_str() == Some(it))?;
            let parsed = Self { scheme, host: url.host()?.to_owned(), port: url.port_u16() };
            // Anything else in the authority, such as a password or a bad port, is a mistake.
            let is_whole = parsed.to_string() == format!("{scheme}://{}", url.authority()?);
            (is_whole && !parsed.host.is_empty() && parsed.port != Some(0)).then_some(parsed)
        };
        parse().ok_or("expected http:// or https://, a host, perhaps a port and nothing else, such as https://first.example:7401")
    }
}

impl fmt::Display for ClientUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.host)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl ClientUrl {
    /// Makes the URL of a listener. `name` is the host that it was told to listen on.
    pub fn of_listener(scheme: &'static str, name: &str, address: SocketAddr) -> Self {
        let url = Self { scheme, host: name.to_owned(), port: Some(address.port()) };
        if url.ip().is_some() || address.ip().is_unspecified() {
            url.at(&address.ip().to_string())
        } else {
            url
        }
    }

    /// An IPv6 address is in brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    fn ip(&self) -> Option<IpAddr> {
        self.host.trim_matches(['[', ']']).parse().ok()
    }

    pub fn is_wildcard(&self) -> bool {
        self.ip().is_some_and(|ip| ip.is_unspecified())
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.ip().is_some_and(|ip| ip.to_canonical().is_loopback())
    }

    /// Replaces a wildcard with the first of `hosts` that it listens on.
    pub(super) fn resolve(self, hosts: &[String]) -> Option<Self> {
        if !self.is_wildcard() {
            return Some(self);
        }
        let takes_ipv6 = self.ip().is_some_and(|ip| ip.is_ipv6());
        hosts.iter().find(|host| takes_ipv6 || !host.contains(':')).map(|host| self.at(host))
    }

    fn at(&self, host: &str) -> Self {
        let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
        Self { host, ..self.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_scheme_a_host_and_a_port_are_taken() {
        for text in ["http://a:1", "https://a.example", "http://[::1]:7401"] {
            assert_eq!(text.parse::<ClientUrl>().unwrap().to_string(), text);
        }
        for text in [
            "a:1",
            "ftp://a",
            "http://a/b",
            "http://u:p@a",
            "http://a:99999",
            "http://:1",
            "http://a:0",
        ] {
            assert!(text.parse::<ClientUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_wildcard_becomes_an_address_of_its_own_family() {
        let hosts = ["2001:db8::1", "192.0.2.1"].map(str::to_owned);
        let resolve = |text: &str| text.parse::<ClientUrl>().unwrap().resolve(&hosts).unwrap();
        assert_eq!(resolve("http://0.0.0.0:7").to_string(), "http://192.0.2.1:7");
        assert_eq!(resolve("http://[::]:7").to_string(), "http://[2001:db8::1]:7");
        assert_eq!(resolve("http://a:7").to_string(), "http://a:7");
    }
}
