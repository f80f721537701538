//! Changing users and roles. Changing the limits here changes what a log means.

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::{Access, Accounts, Password, ROOT, Right, Role, TokenDigests, User, hash};
use crate::model::Keys;

/// This limits the users, and also the roles.
const RECORDS_MAX: usize = 10_000;
const ROLES_PER_USER_MAX: usize = 64;
/// This limits the names and keys in all records together, since each checkpoint writes them.
const BYTES_MAX: usize = 2 << 20;
const FORMER_MAX: usize = 100_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    AddUser(String),
    RemoveUser(String),
    SetPassword(String, Option<Password>),
    SetToken(String, TokenDigests),
    GrantRole {
        user: String,
        role: String,
    },
    RevokeRole {
        user: String,
        role: String,
    },
    AddRole(String),
    RemoveRole(String),
    /// Replaces any permission that the role has for exactly these keys.
    Permit(String, Keys, Access),
    Forbid(String, Keys),
    GrantRight(String, Right),
    RevokeRight(String, Right),
    /// Fails unless there is a user `root` with the role `root`, which etcd's clients expect before enabling.
    RequireRoot,
    SetEnabled(bool),
    GrantSpace {
        user: String,
        space: String,
    },
    RevokeSpace {
        user: String,
        space: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum AccountRefusal {
    #[error("there is a user {0:?} already")]
    UserExists(String),
    #[error("there is no user {0:?}")]
    NoUser(String),
    #[error("there is a role {0:?} already")]
    RoleExists(String),
    #[error("there is no role {0:?}")]
    NoRole(String),
    #[error("the user does not have the role {0:?}")]
    RoleNotGranted(String),
    #[error("no permission has been granted for exactly {0}")]
    PermissionNotGranted(Keys),
    #[error("that right has not been granted")]
    RightNotGranted,
    #[error("there is no user \"root\"")]
    NoRootUser,
    #[error("the user \"root\" does not have the role \"root\"")]
    NoRootRole,
    #[error("the user \"root\" and its role \"root\" must stay while users are enabled")]
    RootNeeded,
    #[error(
        "a cluster may have {RECORDS_MAX} users and as many roles, with 2 MiB of names and keys in all, and a user {ROLES_PER_USER_MAX} roles and as many spaces"
    )]
    TooMany,
    #[error("the user does not have the space {0:?}")]
    SpaceNotGranted(String),
    #[error(
        "a user's home space, which is default for one that has none, cannot change, since its etcd clients would not notice; add another user"
    )]
    HomeSpace,
    #[error("the user \"root\" cannot be kept to some spaces")]
    RootEverywhere,
}

impl Accounts {
    /// Returns the accounts after all the edits.
    pub(in crate::catalog) fn edited(
        &self,
        revision: Revision,
        edits: Vec<Edit>,
    ) -> Result<Self, AccountRefusal> {
        let mut accounts = Self { changed: revision, ..self.clone() };
        for edit in edits {
            if accounts.is_restricted_by(&edit) {
                accounts.restricted = revision;
            }
            accounts.apply(edit)?;
        }
        let is_within = accounts.users.len().max(accounts.roles.len()) <= RECORDS_MAX
            && accounts
                .users
                .values()
                .all(|user| user.roles.len().max(user.spaces.len()) <= ROLES_PER_USER_MAX)
            && accounts.bytes() <= BYTES_MAX;
        if is_within { Ok(accounts) } else { Err(AccountRefusal::TooMany) }
    }

    fn is_restricted_by(&self, edit: &Edit) -> bool {
        let user = |name: &String| self.users.get(name);
        match edit {
            Edit::AddRole(_)
            | Edit::GrantRole { .. }
            | Edit::GrantRight(..)
            | Edit::RequireRoot => false,
            // A certificate with its name had full access before.
            Edit::AddUser(_) => self.is_enabled,
            Edit::SetPassword(name, _) => user(name).is_some_and(|it| it.password.is_some()),
            Edit::SetToken(name, _) => user(name).is_some_and(|it| it.token.is_some()),
            Edit::Permit(role, keys, access) => {
                let old = self.roles.get(role).and_then(|role| role.permissions.get(keys));
                old.is_some_and(|old| !access.includes(*old))
            }
            Edit::SetEnabled(is_enabled) => *is_enabled && !self.is_enabled,
            Edit::GrantSpace { user: name, .. } => {
                user(name).is_some_and(|it| it.spaces.is_empty() && it.created < self.changed)
            }
            Edit::RevokeSpace { .. }
            | Edit::RemoveUser(_)
            | Edit::RevokeRole { .. }
            | Edit::RemoveRole(_)
            | Edit::Forbid(..)
            | Edit::RevokeRight(..) => true,
        }
    }

    fn apply(&mut self, edit: Edit) -> Result<(), AccountRefusal> {
        use AccountRefusal::*;
        match edit {
            Edit::RemoveUser(name) | Edit::RemoveRole(name) if self.is_enabled && name == ROOT => {
                return Err(RootNeeded);
            }
            Edit::RevokeRole { user, role } if self.is_enabled && user == ROOT && role == ROOT => {
                return Err(RootNeeded);
            }
            Edit::AddUser(name) if self.users.contains_key(&name) => return Err(UserExists(name)),
            Edit::AddUser(name) => {
                self.former.0.as_mut().map(|names| names.remove(&hash(&name)));
                self.users.insert(name, User { created: self.changed, ..User::default() });
            }
            Edit::RemoveUser(name) => {
                self.user(&name)?;
                self.users.remove(&name);
                self.remove_role(&Self::own_role(&name));
                self.former
                    .0
                    .take_if(|names| names.insert(hash(&name)) && names.len() > FORMER_MAX);
            }
            Edit::SetPassword(name, password) => self.user(&name)?.password = password,
            Edit::SetToken(name, digests) => self.user(&name)?.token = Some(digests),
            Edit::GrantRole { user, role } => {
                self.user(&user)?;
                if role != ROOT {
                    self.role(&role)?;
                }
                self.user(&user)?.roles.insert(role);
            }
            Edit::RevokeRole { user, role } => {
                self.user(&user)?.roles.take(&role).ok_or(RoleNotGranted(role))?;
            }
            Edit::AddRole(name) if self.roles.contains_key(&name) => return Err(RoleExists(name)),
            Edit::AddRole(name) => drop(self.roles.insert(name, Role::default())),
            Edit::RemoveRole(name) => {
                self.role(&name)?;
                self.remove_role(&name);
            }
            Edit::Permit(role, keys, access) => {
                self.role(&role)?.permissions.insert(keys.detached(), access);
            }
            Edit::Forbid(role, keys) => {
                self.role(&role)?.permissions.remove(&keys).ok_or(PermissionNotGranted(keys))?;
            }
            Edit::GrantRight(role, right) => drop(self.role(&role)?.rights.insert(right)),
            Edit::RevokeRight(role, right) => {
                self.role(&role)?.rights.take(&right).ok_or(RightNotGranted)?;
            }
            Edit::RequireRoot if self.is_enabled => {}
            Edit::RequireRoot => {
                self.users.get(ROOT).ok_or(NoRootUser)?.roles.get(ROOT).ok_or(NoRootRole)?;
            }
            Edit::SetEnabled(is_enabled) => self.is_enabled = is_enabled,
            Edit::GrantSpace { user, .. } if user == ROOT => return Err(RootEverywhere),
            Edit::GrantSpace { user, space } => {
                let spaces = &mut self.user(&user)?.spaces;
                if !spaces.contains(&space) {
                    spaces.push(space);
                }
            }
            Edit::RevokeSpace { user, space } => {
                let spaces = &mut self.user(&user)?.spaces;
                match spaces.iter().position(|it| *it == space).ok_or(SpaceNotGranted(space))? {
                    0 => return Err(HomeSpace),
                    place => drop(spaces.remove(place)),
                }
            }
        }
        Ok(())
    }

    fn user(&mut self, name: &str) -> Result<&mut User, AccountRefusal> {
        self.users.get_mut(name).ok_or_else(|| AccountRefusal::NoUser(name.to_owned()))
    }

    fn role(&mut self, name: &str) -> Result<&mut Role, AccountRefusal> {
        self.roles.get_mut(name).ok_or_else(|| AccountRefusal::NoRole(name.to_owned()))
    }

    fn remove_role(&mut self, name: &str) {
        self.roles.remove(name);
        for user in self.users.values_mut() {
            user.roles.remove(name);
        }
    }

    fn bytes(&self) -> usize {
        let users = self
            .users
            .iter()
            .flat_map(|(name, user)| user.roles.iter().chain(&user.spaces).chain([name]));
        let keys = self.roles.values().flat_map(|role| role.permissions.keys()).map(Keys::bytes);
        users.chain(self.roles.keys()).map(String::len).chain(keys).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shop() -> Vec<Edit> {
        let (user, role) = ("shop".to_owned(), Accounts::own_role("shop"));
        vec![
            Edit::AddUser(user.clone()),
            Edit::AddRole(role.clone()),
            Edit::GrantRole { user, role },
        ]
    }

    #[test]
    fn a_removed_user_takes_its_own_role_along_and_its_name_is_remembered() {
        let accounts = Accounts::default().edited(Revision(1), shop()).unwrap();
        assert_eq!((accounts.changed, accounts.restricted), (Revision(1), Revision(0)));
        let accounts = accounts.edited(Revision(2), vec![Edit::RemoveUser("shop".into())]).unwrap();
        assert!(
            accounts.roles.is_empty() && accounts.is_former("shop") && !accounts.is_former("other")
        );
        assert_eq!(accounts.restricted, Revision(2));
        assert_eq!(
            accounts.edited(Revision(3), shop()).unwrap().users["shop"].created,
            Revision(3)
        );
    }

    #[test]
    fn permissions_beyond_the_limit_are_refused() {
        let permit = |number: usize| {
            Edit::Permit("r".into(), Keys::One(format!("{number:04000}").into()), Access::Read)
        };
        let edits =
            |count| [Edit::AddRole("r".into())].into_iter().chain((0..count).map(permit)).collect();
        assert!(Accounts::default().edited(Revision(1), edits(500)).is_ok());
        assert_eq!(
            Accounts::default().edited(Revision(1), edits(600)),
            Err(AccountRefusal::TooMany)
        );
    }
}
