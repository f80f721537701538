//! Links between members, over libp2p.

mod address;
mod admission;
mod compression;
mod dialer;
mod framing;
mod gate;
mod hold_down;
mod identity;
mod interfaces;
mod join;
mod link;
mod listeners;
mod lobby;
mod local_addresses;
mod muxer;
mod network;
mod service;
mod strangers;
mod streams;
mod token;
mod transport;

pub use address::{Address, BadAddress, Bootstrap, Transport};
pub use admission::Refusal;
pub use compression::compress;
pub use framing::append_frame;
pub use identity::{BadIdentity, Identity, key_to_string};
pub use join::{Canvass, Found, OWN_ADDRESS, canvass, join};
pub use link::{Divert, Link, LinkSender};
pub use listeners::{ListenError, Listeners};
pub use lobby::serve_lobby;
pub use network::{Config, Event, Network, Roster};
pub use service::{Call, Incoming};
pub use token::{Keyring, Token};

/// Fills an array from the operating system's random source.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system has a random source");
    bytes
}
