//! Raising the cluster's level once every member can work at a higher one.

use std::time::Duration;

use pulsetree_base::MemberId;
use pulsetree_pulse::Synchronizer;

use super::context::Context;
use super::outbox::{Chore, Outbox};
use crate::catalog::{Action, Refusal};
use crate::model::Level;

const CALM: Duration = Duration::from_secs(1);

/// The highest level that `member` reports, if it is reachable. One that is not might come back
/// with any release.
pub(super) fn level_of(cx: &Context, member: MemberId) -> Option<Level> {
    cx.view.levels.get(&member).copied()
}

/// The names of the members that keep the cluster below `level`.
pub(super) fn holding_back(cx: &Context, level: Level) -> Vec<String> {
    let is_behind = |id| cx.catalog.level().max(level_of(cx, id).unwrap_or_default()) < level;
    let members = cx.catalog.members().iter();
    members.filter(|(id, _)| is_behind(**id)).map(|(_, it)| it.profile.name.clone()).collect()
}

/// A member that has had all the reports admits no older peer. This gives the joins that were
/// admitted before time to be delivered, since a joiner could not read the entry that follows.
fn is_calm(cx: &Context) -> bool {
    cx.now - cx.view_changed_at >= cx.view.timeout(CALM, 4)
}

/// Logs the next level if every member has reported it. Only the root calls this.
pub(super) fn raise(cx: &Context, out: &mut Outbox, order: &Synchronizer) {
    if cx.catalog.level() >= cx.policy.level_max || order.has_delivery() || !is_calm(cx) {
        return;
    }
    let members = cx.catalog.members().keys().chain(cx.view.levels.keys());
    let common = members.map(|&member| level_of(cx, member).unwrap_or_default()).min();
    if let Some(level) = common.filter(|&level| level > cx.catalog.level()) {
        out.chore(Chore::Raise, Action::Raise(level));
    }
}

/// The form in which every member understands `action`, if there is one.
pub(super) fn fit_to_level(cx: &Context, action: Action) -> Result<Action, Refusal> {
    let level = cx.catalog.level();
    let needed = match action {
        Action::Join { level: Level::FIRST, ref profile, .. }
            if holding_back(cx, Level::SECOND).is_empty()
                && cx.catalog.with_key(&profile.key).is_none() =>
        {
            return Err(Refusal::OldRelease(level.max(Level::SECOND)));
        }
        Action::Join { profile, replace, generation, .. } if level == Level::FIRST => {
            return Ok(Action::JoinAtFirstLevel { profile, replace, generation });
        }
        Action::Raise(wanted) if holding_back(cx, wanted).is_empty() && is_calm(cx) => {
            return Ok(action);
        }
        Action::Raise(wanted) => wanted,
        _ => action.level(),
    };
    if needed <= level {
        Ok(action)
    } else {
        Err(Refusal::LevelTooLow(needed, holding_back(cx, needed)))
    }
}
