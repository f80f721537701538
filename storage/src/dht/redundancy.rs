//! Which copies the cluster can do without, and what the root does about those that fall behind.
//!
//! A copy that nobody can reach is given up after a while if there is one other. A copy that can be
//! reached is *needed* unless its slot has two other sound copies, and a majority of those that it
//! should have. A needed copy is never given up: writers are slowed to its pace instead.

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, Synchronizer};

use super::context::Context;
use super::outbox::{Chore, Outbox};
use crate::catalog::Action;
use crate::model::{Level, SlotSet};

/// Counts the copies of each slot, as far as some number. The first set has at least one.
struct Copies(Vec<SlotSet>);

impl Copies {
    /// Counts as far as the number of other copies that make one unnecessary.
    fn none(cx: &Context) -> Self {
        Self(vec![SlotSet::NONE; (cx.catalog.copies_wanted() / 2 + 1).max(2)])
    }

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

/// Whether any copy is needed that the members for which `is_among` holds have.
pub(super) fn are_needed(cx: &Context, is_among: impl Fn(MemberId) -> bool) -> bool {
    let (mut others, mut theirs) = (Copies::none(cx), SlotSet::NONE);
    for (member, holding) in cx.catalog.ring().holdings() {
        if is_among(member) {
            theirs |= holding.current;
        } else if cx.view.is_sound(member) {
            others.add(holding.current);
        }
    }
    !others.enough().covers(theirs)
}

/// The checkpoint of the needed copy that is furthest behind.
pub(super) fn needed_checkpoint(cx: &Context) -> Option<Revision> {
    let holdings = cx.catalog.ring().holdings().filter(|(member, _)| cx.view.reaches(*member));
    let mut replicas: Vec<_> = holdings
        .filter_map(|(member, it)| {
            Some((cx.catalog.members().get(&member)?.checkpoint, it.current))
        })
        .collect();
    replicas.sort_by_key(|(checkpoint, _)| std::cmp::Reverse(*checkpoint));
    let (mut ahead, mut last) = (Copies::none(cx), None);
    for (checkpoint, slots) in replicas {
        if !ahead.enough().covers(slots) {
            last = Some(checkpoint);
        }
        ahead.add(slots);
    }
    last
}

/// Whether reachable members hold all that this one does.
pub(super) fn is_spare(cx: &Context, id: MemberId) -> bool {
    let ring = cx.catalog.ring();
    ring.served_where(|other| other != id && cx.view.reaches(other))
        .covers(ring.holding(id).current)
}

/// Gives up or drains the member's copies if they hold the cluster back. Only the root calls this.
/// `is_gone` means that the member has been unreachable for too long.
pub(super) fn review_copies(
    cx: &Context,
    out: &mut Outbox,
    id: MemberId,
    is_gone: bool,
    order: &Synchronizer,
) {
    let catalog = &cx.catalog;
    let quarters = |id: &MemberId| {
        order.log_bytes_after(catalog.members()[id].checkpoint) * 4 / cx.policy.log_bytes_max
    };
    let behind = if catalog.is_accountable(id) { quarters(&id) } else { 0 };
    // It alone, and not a transaction that everyone awaits, keeps the log from being trimmed.
    let lags = |least| behind >= least && catalog.members().keys().any(|it| quarters(it) == 0);
    let is_needed = || cx.view.reaches(id) && are_needed(cx, |member| member == id);
    let matters = catalog.is_accountable(id) || !catalog.ring().holding(id).target.is_empty();
    if (is_gone || lags(3)) && matters && is_spare(cx, id) && !is_needed() {
        let action = if catalog.level() >= Level::SECOND {
            Action::GiveUp(id, order.epoch())
        } else {
            Action::Stale(id)
        };
        out.chore(Chore::Stale, action);
    } else if catalog.level() >= Level::SECOND
        && cx.view.stalled.contains(id)
        && lags(1)
        && catalog.can_drain(id)
        && is_spare(cx, id)
        && is_needed()
    {
        out.chore(Chore::Stale, Action::Drain(id, order.epoch()));
    }
}
