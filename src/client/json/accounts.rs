//! The JSON for users and roles.

use serde::{Deserialize, Deserializer, Serialize};

use super::{Blob, present};
use crate::{Access, Grants, KeySet, Right, Role, User};

object!(
    /// Access to keys, which it names as a `Span` does.
    Permission { key: String, key_base64: String, prefix: String, prefix_base64: String, start: String, start_base64: String, end: String, end_base64: String; access: Access }
);

impl From<crate::Permission> for Permission {
    fn from(crate::Permission { keys, access }: crate::Permission) -> Self {
        let mut it = Self { access, ..Self::default() };
        match keys {
            KeySet::Key(key) => (it.key, it.key_base64) = Blob::split(key),
            KeySet::Prefix(prefix) => (it.prefix, it.prefix_base64) = Blob::split(prefix),
            KeySet::Range(start, end) => {
                (it.start, it.start_base64) = Blob::split(start);
                (it.end, it.end_base64) = end.map(Blob::split).unwrap_or_default();
            }
        }
        it
    }
}

impl TryFrom<Permission> for crate::Permission {
    type Error = String;

    fn try_from(it: Permission) -> Result<Self, String> {
        let keys = match (
            Blob::optional("key", it.key, it.key_base64)?,
            Blob::optional("prefix", it.prefix, it.prefix_base64)?,
            Blob::optional("start", it.start, it.start_base64)?,
            Blob::optional("end", it.end, it.end_base64)?,
        ) {
            (Some(key), None, None, None) => KeySet::Key(key.into()),
            (None, Some(prefix), None, None) => KeySet::Prefix(prefix.into()),
            (None, None, Some(start), end) => KeySet::Range(start.into(), end.map(Into::into)),
            _ => return Err(super::ONE_KIND_OF_KEYS.to_owned()),
        };
        Ok(Self { keys, access: it.access })
    }
}

/// Reads grants in a request, where an unknown field is a mistake.
fn strictly<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Grants, D::Error> {
    #[derive(Default, Deserialize)]
    #[serde(
        default,
        deny_unknown_fields,
        expecting = "an object with `permissions`, `rights`, `roles` or `spaces`"
    )]
    struct Strict {
        permissions: Vec<crate::Permission>,
        rights: Vec<Right>,
        roles: Vec<String>,
        spaces: Vec<String>,
    }
    let Strict { permissions, rights, roles, spaces } = Strict::deserialize(deserializer)?;
    Ok(Grants { permissions, rights, roles, spaces })
}

/// Adding a user also enables users, unless `enable` is false.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct NewUser {
    pub name: String,
    #[serde(default, deserialize_with = "strictly", skip_serializing_if = "is_empty")]
    pub grants: Grants,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enable: Option<bool>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct NewRole {
    pub name: String,
    #[serde(default, deserialize_with = "strictly", skip_serializing_if = "is_empty")]
    pub grants: Grants,
}

/// A change to a user or a role. A permission is revoked whatever its access. Only a user has a `password`, which `null` takes away.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Regrant {
    #[serde(deserialize_with = "strictly", skip_serializing_if = "is_empty")]
    pub grant: Grants,
    #[serde(deserialize_with = "strictly", skip_serializing_if = "is_empty")]
    pub revoke: Grants,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    pub password: Option<Option<String>>,
}

impl Regrant {
    pub fn new(grant: &Grants, revoke: &Grants) -> Self {
        Self { grant: grant.clone(), revoke: revoke.clone(), password: None }
    }
}

fn is_empty(grants: &Grants) -> bool {
    *grants == Grants::new()
}

/// A user's new secret: as a `credential` with the endpoints and the CA, and as a bare bearer `token`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub(crate) struct Issued {
    pub credential: String,
    pub token: String,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Users {
    pub users: Vec<User>,
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Roles {
    pub roles: Vec<Role>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Enabled {
    pub enabled: bool,
}

/// Whether users are `enabled`, and who the caller is. Its `grants` include those of its roles. With `full_access`, they do not matter.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Identity {
    pub enabled: bool,
    pub user: Option<String>,
    pub full_access: bool,
    pub grants: Grants,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct Login {
    pub name: String,
    pub password: String,
}

/// A bearer token, which holds at every peer until the password is changed.
#[derive(Serialize)]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub(crate) struct LoggedIn {
    pub token: String,
}
