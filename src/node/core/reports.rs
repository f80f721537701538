//! How a peer tells the others the highest level that it can work at, and where clients reach it.
//!
//! The first release closes a link on any frame that it cannot decode, also as a relay. But it
//! floods adverts as they are, and passes over any guessed address that it cannot parse. So each
//! report is one more such address.

use pulsetree_overlay::Contact;
use pulsetree_storage::model::Level;

use crate::node::client_url::{CLIENT_URLS_MAX, ClientUrl};

const LEVEL: &str = "/pulsetree-level/";
const CLIENT_URL: &str = "/pulsetree-client-url/";

pub(super) fn with_level(mut contact: Contact, level: Level) -> Contact {
    contact.guesses.extend((level > Level::FIRST).then(|| format!("{LEVEL}{level}")));
    contact
}

pub(super) fn level(contact: &Contact) -> Level {
    let number = contact.guesses.iter().find_map(|guess| guess.strip_prefix(LEVEL)?.parse().ok());
    number.map_or(Level::FIRST, Level)
}

pub(in crate::node) fn with_client_urls(mut contact: Contact, urls: &[ClientUrl]) -> Contact {
    contact.guesses.extend(urls.iter().map(|url| format!("{CLIENT_URL}{url}")));
    contact
}

pub(in crate::node) fn client_urls(contact: &Contact) -> impl Iterator<Item = ClientUrl> {
    let urls = contact.guesses.iter().filter_map(|guess| guess.strip_prefix(CLIENT_URL));
    urls.take(CLIENT_URLS_MAX).filter_map(|url| url.parse().ok())
}
