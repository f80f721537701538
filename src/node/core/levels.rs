//! How a member tells the others the highest level that it can work at.
//!
//! The first release closes a link on any frame that it cannot decode, also as a relay. But it
//! floods adverts as they are, and passes over any guessed address that it cannot parse. So the
//! report is one more such address.

use pulsetree_overlay::Contact;
use pulsetree_storage::model::Level;

const PREFIX: &str = "/pulsetree-level/";

pub(super) fn with_report(mut contact: Contact, level: Level) -> Contact {
    contact.guesses.extend((level > Level::FIRST).then(|| format!("{PREFIX}{level}")));
    contact
}

pub(super) fn reported(contact: &Contact) -> Level {
    let number = contact.guesses.iter().find_map(|guess| guess.strip_prefix(PREFIX)?.parse().ok());
    number.map_or(Level::FIRST, Level)
}
