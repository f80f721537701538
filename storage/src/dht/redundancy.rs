//! Which copies the cluster can do without, and what the root does about those that fall behind.
//!
//! A copy that nobody can reach is given up after a while if there is one other. A copy that can be
//! reached is *needed* unless its slot has two other sound copies, and a majority of those that it
//! should have. A needed copy is never given up: writers are slowed to its pace instead.

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, Synchronizer};

use super::{Chore, Dht};
use crate::catalog::Action;
use crate::model::{Level, SlotSet};

/// Counts the copies of each slot, as far as some number. The first set has at least one.
struct Copies(Vec<SlotSet>);

impl Copies {
    fn add(&mut self, mut slots: SlotSet) {
        for counted in &mut self.0 {
            (*counted, slots) = (*counted | slots, *counted & slots);
        }
    }

    /// The slots that have reached the number.
    fn enough(&self) -> SlotSet {
        self.0.last().copied().unwrap_or_default()
    }
}

impl Dht {
    fn no_copies(&self) -> Copies {
        let holders =
            self.catalog.members().values().filter(|it| !it.profile.witness && !it.leaving);
        let wanted = self.catalog.copies().min(holders.count());
        Copies(vec![SlotSet::NONE; (wanted / 2 + 1).max(2)])
    }

    /// Whether any copy is needed that the members for which `is_among` holds have.
    pub(super) fn are_needed(&self, is_among: impl Fn(MemberId) -> bool) -> bool {
        let (mut others, mut theirs) = (self.no_copies(), SlotSet::NONE);
        for (member, holding) in self.catalog.ring().holdings() {
            if is_among(member) {
                theirs |= holding.current;
            } else if self.view.reaches(member) && !self.view.stalled.contains(member) {
                others.add(holding.current);
            }
        }
        !others.enough().covers(theirs)
    }

    /// The checkpoint of the needed copy that is furthest behind.
    pub(super) fn needed_checkpoint(&self) -> Option<Revision> {
        let holdings =
            self.catalog.ring().holdings().filter(|(member, _)| self.view.reaches(*member));
        let mut holders: Vec<_> = holdings
            .filter_map(|(member, it)| {
                Some((self.catalog.members().get(&member)?.checkpoint, it.current))
            })
            .collect();
        holders.sort_by_key(|(checkpoint, _)| std::cmp::Reverse(*checkpoint));
        let (mut ahead, mut last) = (self.no_copies(), None);
        for (checkpoint, slots) in holders {
            if !ahead.enough().covers(slots) {
                last = Some(checkpoint);
            }
            ahead.add(slots);
        }
        last
    }

    /// Whether reachable members hold all that this one does.
    pub(super) fn is_spare(&self, id: MemberId) -> bool {
        let ring = self.catalog.ring();
        ring.served_where(|other| other != id && self.view.reaches(other))
            .covers(ring.holding(id).current)
    }

    /// For the root. `is_gone` means that the member has been unreachable for too long.
    pub(super) fn review_copies(&mut self, id: MemberId, is_gone: bool, order: &mut Synchronizer) {
        let catalog = &self.catalog;
        let quarters = |id: &MemberId| {
            order.log_bytes_after(catalog.members()[id].checkpoint) * 4 / self.policy.log_bytes_max
        };
        let behind = if catalog.is_accountable(id) { quarters(&id) } else { 0 };
        // It alone, and not a transaction that everyone awaits, keeps the log from being trimmed.
        let lags = |least| behind >= least && catalog.members().keys().any(|it| quarters(it) == 0);
        let is_needed = || self.view.reaches(id) && self.are_needed(|member| member == id);
        let matters = catalog.is_accountable(id) || !catalog.ring().holding(id).target.is_empty();
        if (is_gone || lags(3)) && matters && self.is_spare(id) && !is_needed() {
            let action = if catalog.level() >= Level::SECOND {
                Action::GiveUp(id, order.epoch())
            } else {
                Action::Stale(id)
            };
            self.chore(order, Chore::Stale, action);
        } else if catalog.level() >= Level::SECOND
            && self.view.stalled.contains(id)
            && lags(1)
            && catalog.can_drain(id)
            && self.is_spare(id)
            && is_needed()
        {
            self.chore(order, Chore::Stale, Action::Drain(id, order.epoch()));
        }
    }

    /// The slots that no reachable member holds.
    pub fn unavailable(&self) -> SlotSet {
        SlotSet::ALL - self.catalog.ring().served_where(|member| self.view.reaches(member))
    }

    /// Those, and the slots that are held only by members whose disks have stalled.
    pub fn unserved(&self) -> SlotSet {
        let is_sound = |member| self.view.reaches(member) && !self.view.stalled.contains(member);
        SlotSet::ALL - self.catalog.ring().served_where(is_sound)
    }
}
