//! Users and roles. Managing them needs the right to administer.

use std::fmt;

use hyper::Method;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::transport::{Call, Effect};
use super::{Client, Error, json, path};
use crate::text::printable;

/// What a permission allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum Access {
    /// Getting, listing and watching keys, and guarding on them.
    #[default]
    Read,
    /// Putting and deleting keys, without seeing them.
    Write,
    /// Both.
    ReadWrite,
}

/// Something that a user may do, other than use keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema), schemars(inline))]
pub enum Right {
    /// Making backups, and so reading every key.
    Backup,
    /// Seeing the status and the metrics.
    Monitor,
    /// Changing users, roles, peers and the cluster's settings. It includes monitoring.
    Administer,
    /// A right that this version of the client does not know.
    #[serde(other)]
    #[cfg_attr(feature = "peer", schemars(skip))]
    Unknown,
}

/// The keys that a permission is about.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeySet {
    /// One key.
    Key(Vec<u8>),
    /// The keys that start with these bytes.
    Prefix(Vec<u8>),
    /// The keys from the first on, and before the second if there is one.
    Range(Vec<u8>, Option<Vec<u8>>),
}

/// Access to some keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "json::Permission", into = "json::Permission")]
#[non_exhaustive]
pub struct Permission {
    /// Which keys.
    pub keys: KeySet,
    /// What may be done with them.
    pub access: Access,
}

/// What is given to a user or a role, or taken from one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[must_use]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Grants {
    /// Access to keys.
    pub permissions: Vec<Permission>,
    /// Other rights.
    pub rights: Vec<Right>,
    /// The names of roles. Only a user can have roles.
    pub roles: Vec<String>,
    /// The only spaces that a user may use, its home first. Its permissions and rights hold in each of them. With none, its
    /// permissions are for the keys of `default`, and its rights hold in every space.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub spaces: Vec<String>,
}

/// A user, without its secrets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct User {
    /// Its name, which a client certificate may have as its common name.
    pub name: String,
    /// What it has been given itself, and its roles.
    pub grants: Grants,
    /// Whether a credential has been made for it.
    pub has_credential: bool,
    /// Whether it can sign in with a password.
    pub has_password: bool,
}

/// A named set of permissions and rights, which several users can have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[cfg_attr(feature = "peer", derive(schemars::JsonSchema))]
pub struct Role {
    /// Its name. The role `root` may do everything.
    pub name: String,
    /// What it has been given.
    pub grants: Grants,
}

impl Grants {
    /// Starts with nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds reading the keys that start with `prefix`.
    pub fn read(self, prefix: impl AsRef<[u8]>) -> Self {
        self.permission(KeySet::Prefix(prefix.as_ref().to_vec()), Access::Read)
    }

    /// Adds reading and writing the keys that start with `prefix`.
    pub fn write(self, prefix: impl AsRef<[u8]>) -> Self {
        self.permission(KeySet::Prefix(prefix.as_ref().to_vec()), Access::ReadWrite)
    }

    /// Adds any kind of access to any keys.
    pub fn permission(mut self, keys: KeySet, access: Access) -> Self {
        self.permissions.push(Permission { keys, access });
        self
    }

    /// Adds a right.
    pub fn right(mut self, right: Right) -> Self {
        self.rights.push(right);
        self
    }

    /// Adds a space. See [`Grants::spaces`].
    pub fn space(mut self, name: impl Into<String>) -> Self {
        self.spaces.push(name.into());
        self
    }

    /// Adds a role.
    pub fn role(mut self, name: impl Into<String>) -> Self {
        self.roles.push(name.into());
        self
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.access {
            Access::Read => "read ",
            Access::Write => "only write ",
            Access::ReadWrite => "read and write ",
        })?;
        match &self.keys {
            KeySet::Key(key) => write!(f, "the key \"{}\"", printable(key)),
            KeySet::Prefix(prefix) if prefix.is_empty() => f.write_str("all keys"),
            KeySet::Prefix(prefix) => write!(f, "the prefix \"{}\"", printable(prefix)),
            KeySet::Range(start, None) => write!(f, "from \"{}\" on", printable(start)),
            KeySet::Range(start, Some(end)) => {
                write!(f, "from \"{}\" to before \"{}\"", printable(start), printable(end))
            }
        }
    }
}

impl Client {
    /// Adds a user, and enables users if they are not yet. Returns the user's credential, for
    /// [`Client::from_credential`]. The cluster keeps only a hash of it, so it cannot be shown again.
    pub async fn add_user(&self, name: &str, grants: &Grants) -> Result<String, Error> {
        let user = json::NewUser {
            name: name.to_owned(),
            grants: grants.clone(),
            password: None,
            enable: None,
        };
        self.add_user_as(&user).await
    }

    pub(crate) async fn add_user_as(&self, user: &json::NewUser) -> Result<String, Error> {
        let call = Call {
            body: json::encode(user),
            ..Call::new(Method::POST, "/v1/users".to_owned(), Effect::Once)
        };
        self.call(call).await.map(|json::Issued { credential, .. }| credential)
    }

    /// Returns a new credential for the user. The old one then admits nobody.
    pub async fn rotate_user(&self, name: &str) -> Result<String, Error> {
        let call = Call::new(Method::POST, path("/v1/users/", name) + "/rotate", Effect::Once);
        self.call(call).await.map(|json::Issued { credential, .. }| credential)
    }

    /// Takes `revoke` from a user and gives it `grant`, in one step.
    pub async fn change_user(
        &self,
        name: &str,
        grant: &Grants,
        revoke: &Grants,
    ) -> Result<(), Error> {
        self.change(
            Method::PATCH,
            path("/v1/users/", name),
            Some(json::Regrant::new(grant, revoke)),
        )
        .await
    }

    /// Sets the password with which the user can sign in, or with `None` takes it away.
    pub async fn set_password(&self, name: &str, password: Option<&str>) -> Result<(), Error> {
        let change =
            json::Regrant { password: Some(password.map(str::to_owned)), ..Default::default() };
        self.change(Method::PATCH, path("/v1/users/", name), Some(change)).await
    }

    /// Removes a user. Its credential, its password and certificates in its name then admit nobody.
    pub async fn remove_user(&self, name: &str) -> Result<(), Error> {
        self.change(Method::DELETE, path("/v1/users/", name), None::<()>).await
    }

    /// Lists the users.
    pub async fn users(&self) -> Result<Vec<User>, Error> {
        let call = Call::new(Method::GET, "/v1/users".to_owned(), Effect::None);
        self.call(call).await.map(|json::Users { users }| users)
    }

    /// Adds a role.
    pub async fn add_role(&self, name: &str, grants: &Grants) -> Result<(), Error> {
        let role = json::NewRole { name: name.to_owned(), grants: grants.clone() };
        self.change(Method::POST, "/v1/roles".to_owned(), Some(role)).await
    }

    /// Takes `revoke` from a role and gives it `grant`, in one step.
    pub async fn change_role(
        &self,
        name: &str,
        grant: &Grants,
        revoke: &Grants,
    ) -> Result<(), Error> {
        self.change(
            Method::PATCH,
            path("/v1/roles/", name),
            Some(json::Regrant::new(grant, revoke)),
        )
        .await
    }

    /// Removes a role, and takes it from the users who have it.
    pub async fn remove_role(&self, name: &str) -> Result<(), Error> {
        self.change(Method::DELETE, path("/v1/roles/", name), None::<()>).await
    }

    /// Lists the roles.
    pub async fn roles(&self) -> Result<Vec<Role>, Error> {
        let call = Call::new(Method::GET, "/v1/roles".to_owned(), Effect::None);
        self.call(call).await.map(|json::Roles { roles }| roles)
    }

    /// Sets whether every client must show who it is.
    pub async fn set_users_enabled(&self, enabled: bool) -> Result<(), Error> {
        self.change(Method::PUT, "/v1/auth".to_owned(), Some(json::Enabled { enabled })).await
    }

    /// A repeat could undo a later change by somebody else, so there is none.
    async fn change(
        &self,
        method: Method,
        path: String,
        body: Option<impl Serialize>,
    ) -> Result<(), Error> {
        let body = body.as_ref().map(json::encode).unwrap_or_default();
        self.call::<IgnoredAny>(Call { body, ..Call::new(method, path, Effect::Once) })
            .await
            .map(drop)
    }
}
