//! The Auth service, on the same users and roles as the rest of pulsetree.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_storage::catalog::{
    Access, AccountRefusal, Accounts, Action, Edit, Password, ROOT, Right,
};
use pulsetree_storage::model::Keys;
use pulsetree_storage::txn::check_keys;

use super::proto::permission::Type;
use super::proto::{
    AuthStatusResponse, AuthenticateRequest, AuthenticateResponse, Done, Empty, NameRequest,
    Permission, RoleGetResponse, RoleGrantPermissionRequest, RoleRequest,
    RoleRevokePermissionRequest, RolesResponse, UserAddRequest, UserChangePasswordRequest,
    UserGrantRoleRequest, UserRevokeRoleRequest, UsersResponse,
};
use super::status::{self, Code, Status};
use super::{Node, convert};
use crate::api::admission::caller::{Caller, Denied};
use crate::api::admission::login::{self, PASSWORD_BYTES_MAX};
use crate::node::{Principal, Subject, check_account_name};

/// The token holds at every peer, and nothing need be remembered.
pub(super) async fn authenticate(
    node: Arc<Node>,
    caller: Arc<Caller>,
    request: AuthenticateRequest,
) -> Result<AuthenticateResponse, Status> {
    node.handle.refresh_rules().await;
    let rules = node.handle.rules();
    // A client that is told that it needs no token goes on without one, and so in `default`.
    let has_spaces =
        rules.security.accounts.users.get(&request.name).is_some_and(|it| !it.spaces.is_empty());
    match caller.identify(None) {
        Ok(Principal::Anonymous | Principal::Certificate(_))
            if !rules.is_enabled() && !has_spaces =>
        {
            return Err(status::NO_AUTHENTICATION);
        }
        Err(denied @ Denied::NoCertificate) if rules.security.accounts.users.is_empty() => {
            return Err(denied.into());
        }
        _ => {}
    }
    let token = login::log_in(&caller, &node.handle, request.name, request.password).await?;
    Ok(AuthenticateResponse {
        header: node.latest_header(),
        token: token.ok_or(status::WRONG_PASSWORD)?,
    })
}

async fn edit(node: &Node, edits: Vec<Edit>) -> Result<Done, Status> {
    Ok(node.done(node.handle.administer(Action::EditAccounts(edits)).await?))
}

/// The latest accounts, for an administrator or for a caller who asks only about itself.
async fn look(node: &Node, is_own: impl Fn(Subject<'_>) -> bool) -> Result<Arc<Accounts>, Status> {
    node.handle.try_refresh_rules().await?;
    node.handle
        .permit(|subject| if is_own(subject) { Ok(()) } else { subject.require(Right::Administer) })
        .await?;
    Ok(node.handle.rules().security.accounts.clone())
}

pub(super) async fn enable(node: Arc<Node>, _: Empty) -> Result<Done, Status> {
    edit(&node, vec![Edit::RequireRoot, Edit::SetEnabled(true)]).await
}

pub(super) async fn disable(node: Arc<Node>, _: Empty) -> Result<Done, Status> {
    edit(&node, vec![Edit::SetEnabled(false)]).await
}

pub(super) async fn status(node: Arc<Node>, _: Empty) -> Result<AuthStatusResponse, Status> {
    // A site that is cut off answers from what it knows.
    node.handle.refresh_rules().await;
    let accounts = node.handle.rules().security.accounts.clone();
    Ok(AuthStatusResponse {
        header: node.latest_header(),
        enabled: accounts.is_enabled,
        auth_revision: accounts.changed.0.max(1),
    })
}

fn check_name(name: &str, if_empty: Status) -> Result<(), Status> {
    if name.is_empty() {
        Err(if_empty)
    } else {
        check_account_name(name).map_err(|rule| Status::new(Code::InvalidArgument, rule))
    }
}

/// An empty password is none, so that nobody can sign in with it.
async fn password(plain: String, hashed: &str) -> Result<Option<Password>, Status> {
    if !hashed.is_empty() {
        Err(Status::new(
            Code::InvalidArgument,
            "bcrypt hashes are not taken; give the password itself",
        ))
    } else if plain.len() > PASSWORD_BYTES_MAX {
        Err(Status::new(
            Code::InvalidArgument,
            format_args!("a password may have {PASSWORD_BYTES_MAX} bytes"),
        ))
    } else if plain.is_empty() {
        Ok(None)
    } else {
        Ok(Some(login::seal(plain).await?))
    }
}

pub(super) async fn add_user(node: Arc<Node>, request: UserAddRequest) -> Result<Done, Status> {
    let UserAddRequest { name, password: plain, options, hashed_password } = request;
    check_name(&name, status::NO_TOKEN)?;
    let password = if options.is_some_and(|it| it.no_password) {
        None
    } else {
        password(plain, &hashed_password).await?
    };
    edit(&node, vec![Edit::AddUser(name.clone()), Edit::SetPassword(name, password)]).await
}

pub(super) async fn change_password(
    node: Arc<Node>,
    request: UserChangePasswordRequest,
) -> Result<Done, Status> {
    let password = password(request.password, &request.hashed_password).await?;
    edit(&node, vec![Edit::SetPassword(request.name, password)]).await
}

pub(super) async fn get_user(
    node: Arc<Node>,
    NameRequest { name }: NameRequest,
) -> Result<RolesResponse, Status> {
    let accounts = look(&node, |subject| subject.user.is_some_and(|(own, _)| own == name)).await?;
    let user = accounts.users.get(&name).ok_or(AccountRefusal::NoUser(name))?;
    Ok(RolesResponse { header: node.latest_header(), roles: user.roles.iter().cloned().collect() })
}

pub(super) async fn list_users(node: Arc<Node>, _: Empty) -> Result<UsersResponse, Status> {
    let users = look(&node, |_| false).await?.users.keys().cloned().collect();
    Ok(UsersResponse { header: node.latest_header(), users })
}

pub(super) async fn delete_user(node: Arc<Node>, request: NameRequest) -> Result<Done, Status> {
    edit(&node, vec![Edit::RemoveUser(request.name)]).await
}

pub(super) async fn grant_role(
    node: Arc<Node>,
    UserGrantRoleRequest { user, role }: UserGrantRoleRequest,
) -> Result<Done, Status> {
    edit(&node, vec![Edit::GrantRole { user, role }]).await
}

pub(super) async fn revoke_role(
    node: Arc<Node>,
    UserRevokeRoleRequest { name, role }: UserRevokeRoleRequest,
) -> Result<Done, Status> {
    edit(&node, vec![Edit::RevokeRole { user: name, role }]).await
}

pub(super) async fn add_role(node: Arc<Node>, request: NameRequest) -> Result<Done, Status> {
    check_name(&request.name, status::EMPTY_ROLE)?;
    edit(&node, vec![Edit::AddRole(request.name)]).await
}

pub(super) async fn get_role(
    node: Arc<Node>,
    RoleRequest { role: name }: RoleRequest,
) -> Result<RoleGetResponse, Status> {
    let accounts =
        look(&node, |subject| subject.user.is_some_and(|(_, user)| user.roles.contains(&name)))
            .await?;
    let role = accounts.roles.get(&name).ok_or_else(|| AccountRefusal::NoRole(name.clone()))?;
    let perm = match &*name {
        ROOT => vec![Permission {
            key: Bytes::new(),
            ..permission(&Keys::prefix(b""), Access::ReadWrite)
        }],
        _ => role.permissions.iter().map(|(keys, access)| permission(keys, *access)).collect(),
    };
    Ok(RoleGetResponse { header: node.latest_header(), perm })
}

pub(super) async fn list_roles(node: Arc<Node>, _: Empty) -> Result<RolesResponse, Status> {
    let roles = look(&node, |_| false).await?.roles.keys().cloned().collect();
    Ok(RolesResponse { header: node.latest_header(), roles })
}

pub(super) async fn delete_role(node: Arc<Node>, request: RoleRequest) -> Result<Done, Status> {
    edit(&node, vec![Edit::RemoveRole(request.role)]).await
}

pub(super) async fn grant_permission(
    node: Arc<Node>,
    request: RoleGrantPermissionRequest,
) -> Result<Done, Status> {
    let Permission { perm_type, key, range_end } =
        request.perm.ok_or(status::NO_PERMISSION_GIVEN)?;
    let access = match perm_type.try_into().map_err(Status::malformed)? {
        Type::Read => Access::Read,
        Type::Write => Access::Write,
        Type::Readwrite => Access::ReadWrite,
    };
    let keys = keys(&key, &range_end).ok_or(status::BAD_MANAGEMENT)?;
    check_keys(&keys)?;
    edit(&node, vec![Edit::Permit(request.name, keys, access)]).await
}

pub(super) async fn revoke_permission(
    node: Arc<Node>,
    request: RoleRevokePermissionRequest,
) -> Result<Done, Status> {
    let keys = keys(&request.key, &request.range_end).ok_or(status::PERMISSION_NOT_GRANTED)?;
    edit(&node, vec![Edit::Forbid(request.role, keys)]).await
}

/// Returns `None` for an empty range. etcd's way to say "all keys" becomes ours.
fn keys(key: &Bytes, end: &Bytes) -> Option<Keys> {
    match (&**key, &**end) {
        ([0], [0]) => Some(Keys::prefix(b"")),
        _ => convert::keys(key, end).ok().filter(|keys| keys.contains(key)),
    }
}

fn permission(keys: &Keys, access: Access) -> Permission {
    let zero = Bytes::from_static(&[0]);
    let (key, range_end) = match keys {
        Keys::One(key) => (key.clone(), Bytes::new()),
        Keys::Range { start, end } => (start.max(&zero).clone(), end.clone().unwrap_or(zero)),
    };
    let kind = match access {
        Access::Read => Type::Read,
        Access::Write => Type::Write,
        Access::ReadWrite => Type::Readwrite,
    };
    Permission { perm_type: kind.into(), key, range_end }
}
