//! Raising the cluster's level once every member can work at a higher one.

use std::time::Duration;

use pulsetree_base::MemberId;
use pulsetree_pulse::Synchronizer;

use super::{Chore, Dht};
use crate::catalog::{Action, Refusal};
use crate::model::Level;

const CALM: Duration = Duration::from_secs(1);

impl Dht {
    /// The highest level that `member` reports, if it is reachable. One that is not might come back
    /// with any release.
    pub fn level_of(&self, member: MemberId) -> Option<Level> {
        self.view.levels.get(&member).copied()
    }

    /// The names of the members that keep the cluster below `level`.
    pub fn holding_back(&self, level: Level) -> Vec<String> {
        let is_behind =
            |id| self.catalog.level().max(self.level_of(id).unwrap_or_default()) < level;
        let members = self.catalog.members().iter();
        members.filter(|(id, _)| is_behind(**id)).map(|(_, it)| it.profile.name.clone()).collect()
    }

    /// A member that has had all the reports admits no older peer. This gives the joins that were
    /// admitted before time to be delivered, since a joiner could not read the entry that follows.
    fn is_calm(&self) -> bool {
        self.now - self.view_changed_at >= self.view.timeout(CALM, 4)
    }

    /// For the root.
    pub(super) fn raise_level(&mut self, order: &mut Synchronizer) {
        if self.catalog.level() >= self.policy.level_max || order.has_delivery() || !self.is_calm()
        {
            return;
        }
        let members = self.catalog.members().keys().chain(self.view.levels.keys());
        let common = members.map(|&member| self.level_of(member).unwrap_or_default()).min();
        if let Some(level) = common.filter(|&level| level > self.catalog.level()) {
            self.chore(order, Chore::Raise, Action::Raise(level));
        }
    }

    /// The form in which every member understands `action`, if there is one.
    pub(super) fn fit_to_level(&self, action: Action) -> Result<Action, Refusal> {
        let level = self.catalog.level();
        let needed = match action {
            Action::Join { level: Level::FIRST, ref profile, .. }
                if self.holding_back(Level::SECOND).is_empty()
                    && self.catalog.with_key(&profile.key).is_none() =>
            {
                return Err(Refusal::OldRelease(level.max(Level::SECOND)));
            }
            Action::Join { profile, replace, generation, .. } if level == Level::FIRST => {
                return Ok(Action::JoinAtFirstLevel { profile, replace, generation });
            }
            Action::Raise(wanted) if self.holding_back(wanted).is_empty() && self.is_calm() => {
                return Ok(action);
            }
            Action::Raise(wanted) => wanted,
            _ => action.level(),
        };
        if needed <= level {
            Ok(action)
        } else {
            Err(Refusal::LevelTooLow(needed, self.holding_back(needed)))
        }
    }
}
