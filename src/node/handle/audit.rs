//! Logging refusals and administration, each with its user.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use pulsetree_storage::catalog::{Action, Catalog, DirectoryEdit, Edit, Replicas};

use crate::text::printable;

/// A client that keeps trying must not fill the disk. The next line tells how many were left out.
const REFUSALS_PER_PERIOD: u32 = 50;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Audit(Mutex<Quota>);

#[derive(Default)]
struct Quota {
    began: Option<Instant>,
    refusals: u32,
}

impl Audit {
    pub fn note_refusal(
        &self,
        user: impl FnOnce() -> String,
        source: Option<IpAddr>,
        cause: &dyn Display,
    ) {
        let mut quota = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if quota.began.is_none_or(|began| began.elapsed() > PERIOD) {
            if let Some(unlogged @ 1..) = quota.refusals.checked_sub(REFUSALS_PER_PERIOD) {
                tracing::warn!(unlogged, "further requests were refused");
            }
            *quota = Quota { began: Some(Instant::now()), refusals: 0 };
        }
        quota.refusals = quota.refusals.saturating_add(1);
        if quota.refusals <= REFUSALS_PER_PERIOD {
            let source = source.map(tracing::field::display);
            tracing::warn!(
                user = user(),
                source,
                "refused a request: {}",
                printable(cause.to_string())
            );
        }
    }
}

/// Says what an action of administration does, without any secret. Others give `None`.
pub(super) fn describe(action: &Action, catalog: &Catalog) -> Option<String> {
    let name = |member| catalog.members().get(member).map_or("?", |it| &it.profile.name);
    Some(match action {
        Action::EditAccounts(edits) => {
            Vec::from_iter(edits.iter().filter_map(describe_edit)).join(", ")
        }
        Action::Authority { replace: true, .. } => "replaced the cluster's CA".to_owned(),
        Action::Replicate(Replicas::All, _) => "set the replicas to all".to_owned(),
        Action::Replicate(Replicas::Count(count), _) => format!("set the replicas to {count}"),
        Action::Change { member, .. } => format!("changed the peer {:?}", name(member)),
        Action::Leave(member) => format!("began to remove the peer {:?}", name(member)),
        Action::Rotate(_) => "rotated the cluster token".to_owned(),
        Action::Isolate(prefix, _) => {
            format!("set the isolation of {:?}", String::from_utf8_lossy(prefix))
        }
        Action::Raise(level) => format!("asked for level {level}"),
        Action::Compact(revision) => format!("compacted up to revision {revision}"),
        Action::Expel(member) => format!("removed the peer {:?} by force", name(member)),
        Action::EditDirectory(DirectoryEdit::Create { name, .. }) => {
            format!("made the space {name:?}")
        }
        _ => return None,
    })
}

fn describe_edit(edit: &Edit) -> Option<String> {
    Some(match edit {
        Edit::AddUser(user) => format!("added the user {user:?}"),
        Edit::RemoveUser(user) => format!("removed the user {user:?}"),
        Edit::SetPassword(user, _) => format!("set the password of {user:?}"),
        Edit::SetToken(user, _) => format!("made a credential for {user:?}"),
        Edit::GrantRole { user, role } => format!("gave {user:?} the role {role:?}"),
        Edit::RevokeRole { user, role } => format!("took the role {role:?} from {user:?}"),
        Edit::AddRole(role) => format!("added the role {role:?}"),
        Edit::RemoveRole(role) => format!("removed the role {role:?}"),
        Edit::Permit(role, keys, access) => format!("gave {role:?} {access:?} on {keys}"),
        Edit::Forbid(role, keys) => format!("took {keys} from {role:?}"),
        Edit::GrantRight(role, right) => format!("gave {role:?} the right {right:?}"),
        Edit::RevokeRight(role, right) => format!("took the right {right:?} from {role:?}"),
        Edit::SetEnabled(true) => "enabled users".to_owned(),
        Edit::SetEnabled(false) => "disabled users".to_owned(),
        Edit::GrantSpace { user, space } => format!("gave {user:?} the space {space:?}"),
        Edit::RevokeSpace { user, space } => format!("took the space {space:?} from {user:?}"),
        Edit::RequireRoot => return None,
    })
}
