//! Converting between the grants of the API and the roles in the catalog.

use std::collections::BTreeMap;

use pulsetree_storage::catalog::{self, Accounts, Edit};
use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::check_keys;

use super::error::ApiError;
use crate::{Access, ErrorCode, Grants, KeySet, Permission, Right, User};

const GRANTS_MAX: usize = 1024;

pub(super) fn of_roles<'a>(roles: impl IntoIterator<Item = &'a catalog::Role>) -> Grants {
    let mut grants = Grants::new();
    for role in roles {
        grants
            .permissions
            .extend(role.permissions.iter().map(|(keys, access)| permission(keys, *access)));
        grants.rights.extend(role.rights.iter().map(|right| match right {
            catalog::Right::Backup => Right::Backup,
            catalog::Right::Monitor => Right::Monitor,
            catalog::Right::Administer => Right::Administer,
        }));
    }
    grants.rights.sort();
    grants.rights.dedup();
    grants
}

/// Its own role is shown as what it has been given itself.
pub(super) fn user(accounts: &Accounts, name: &str, user: &catalog::User) -> User {
    let own = Accounts::own_role(name);
    let roles = user.roles.iter().filter(|it| **it != own).cloned().collect();
    let grants = Grants {
        roles,
        spaces: user.spaces.clone(),
        ..of_roles(accounts.roles.get(&own).filter(|_| user.roles.contains(&own)))
    };
    User {
        name: name.to_owned(),
        grants,
        has_credential: user.token.is_some(),
        has_password: user.password.is_some(),
    }
}

fn permission(keys: &Keys, access: catalog::Access) -> Permission {
    let keys = match keys {
        Keys::One(key) => KeySet::Key(key.to_vec()),
        _ if *keys == Keys::prefix(keys.start()) => KeySet::Prefix(keys.start().to_vec()),
        Keys::Range { start, end } => {
            KeySet::Range(start.to_vec(), end.as_ref().map(|it| it.to_vec()))
        }
    };
    let access = match access {
        catalog::Access::Read => Access::Read,
        catalog::Access::Write => Access::Write,
        catalog::Access::ReadWrite => Access::ReadWrite,
    };
    Permission { keys, access }
}

/// Two permissions for the same keys add up.
fn permissions(grants: &Grants) -> Result<BTreeMap<Keys, catalog::Access>, ApiError> {
    let mut merged = BTreeMap::new();
    for Permission { keys, access } in grants.permissions.iter().cloned() {
        let keys = match keys {
            KeySet::Key(key) => Keys::One(key.into()),
            KeySet::Prefix(prefix) => Keys::prefix(&prefix),
            KeySet::Range(start, Some(end)) if end <= start => {
                return Err("a permission's `end` must come after its `start`".into());
            }
            KeySet::Range(start, end) => {
                Keys::Range { start: start.into(), end: end.map(Into::into) }
            }
        };
        check_keys(&keys)?;
        let access = match access {
            Access::Read => catalog::Access::Read,
            Access::Write => catalog::Access::Write,
            Access::ReadWrite => catalog::Access::ReadWrite,
        };
        let held = merged.entry(keys).or_insert(access);
        if *held != access {
            *held = catalog::Access::ReadWrite;
        }
    }
    Ok(merged)
}

fn rights(grants: &Grants) -> Result<Vec<catalog::Right>, ApiError> {
    let convert = |right: &Right| match right {
        Right::Backup => Ok(catalog::Right::Backup),
        Right::Monitor => Ok(catalog::Right::Monitor),
        Right::Administer => Ok(catalog::Right::Administer),
        Right::Unknown => Err("a right must be backup, monitor or administer".into()),
    };
    grants.rights.iter().map(convert).collect()
}

/// The edits of a role's permissions and rights. The roles in the grants are left to the caller.
pub(super) fn edits(role: &str, grant: &Grants, revoke: &Grants) -> Result<Vec<Edit>, ApiError> {
    if [grant, revoke].iter().any(|it| {
        it.permissions.len() + it.rights.len() + it.roles.len() + it.spaces.len() > GRANTS_MAX
    }) {
        return Err(ApiError::new(
            ErrorCode::TooLarge,
            format!("one request may grant or revoke {GRANTS_MAX} things"),
        ));
    }
    let mut edits = Vec::from_iter(
        permissions(revoke)?.into_keys().map(|keys| Edit::Forbid(role.into(), keys)),
    );
    edits.extend(rights(revoke)?.into_iter().map(|right| Edit::RevokeRight(role.into(), right)));
    edits.extend(
        permissions(grant)?
            .into_iter()
            .map(|(keys, access)| Edit::Permit(role.into(), keys, access)),
    );
    edits.extend(rights(grant)?.into_iter().map(|right| Edit::GrantRight(role.into(), right)));
    Ok(edits)
}
