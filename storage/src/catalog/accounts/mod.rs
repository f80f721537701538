//! The users and their roles. No secret is here, only digests of secrets.

mod edit;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use crate::model::Keys;
pub use edit::{AccountRefusal, Edit};

/// As in etcd, this role may do everything whether or not it has been made, and the user of the same
/// name cannot lose it while accounts are enabled.
pub const ROOT: &str = "root";
const OWN_ROLE_PREFIX: &str = "user:";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accounts {
    /// Whether every caller must show who it is.
    pub is_enabled: bool,
    /// The revision of the last change.
    pub changed: Revision,
    /// The revision of the last change that took something away from somebody.
    pub restricted: Revision,
    pub users: BTreeMap<String, User>,
    pub roles: BTreeMap<String, Role>,
    /// The hashes of the names of removed users, or `None` once those have been too many to keep.
    former: Former,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Former(Option<BTreeSet<u64>>);

impl Default for Former {
    fn default() -> Self {
        Self(Some(BTreeSet::new()))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    /// This tells it from an earlier user of the same name.
    pub created: Revision,
    pub roles: BTreeSet<String>,
    pub password: Option<Password>,
    pub token: Option<TokenDigests>,
    /// The names of the only spaces that it may use, its home first. With none, its permissions are for the keys of
    /// `default`, and its rights hold in every space.
    pub spaces: Vec<String>,
}

/// The SHA-256 of a token, or of a public key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Digest(..)")
    }
}

/// Argon2id turns the password into a token, of which this is the digest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Password {
    pub salt: [u8; 16],
    pub kibibytes: u32,
    pub passes: u32,
    pub digest: Digest,
}

/// What is kept of a user's token, and of the key for client certificates that is derived from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenDigests {
    pub token: Digest,
    pub key: Digest,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Role {
    pub permissions: BTreeMap<Keys, Access>,
    pub rights: BTreeSet<Right>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
    ReadWrite,
}

impl Access {
    pub fn includes(self, other: Self) -> bool {
        self == other || self == Self::ReadWrite
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Right {
    Backup,
    Monitor,
    Administer,
}

/// The cluster's own certificate authority, both parts in DER.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authority {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Authority(..)")
    }
}

/// Why a caller may not do what it asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("this cluster has users, and the request names none")]
    Anonymous,
    #[error("the credential is wrong, or has been revoked")]
    Revoked,
    /// The second part says what, as in `read the key "a"`.
    #[error("the user {0:?} may not {1}")]
    Forbidden(String, String),
}

impl Accounts {
    /// Whether a user may once have had this name. Its certificates must then admit nobody.
    pub fn is_former(&self, name: &str) -> bool {
        self.former.0.as_ref().is_none_or(|names| names.contains(&hash(name)))
    }

    /// The name of the role that holds what was granted to this user alone, and goes with the user.
    pub fn own_role(user: &str) -> String {
        format!("{OWN_ROLE_PREFIX}{user}")
    }

    pub fn is_own_role(role: &str) -> bool {
        role.starts_with(OWN_ROLE_PREFIX)
    }
}

fn hash(name: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name.as_bytes())
}
