//! The duties that fall to whichever member is the root.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, Time};
use pulsetree_pulse::{Revision, Synchronizer};

use super::ages::Ages;
use super::candidates::{is_better_root, may_vote, successor};
use super::context::Context;
use super::message::Message;
use super::outbox::{Chore, Outbox};
use super::redundancy::review_copies;
use crate::catalog::Action;

/// How long a better root must have been reachable before it is handed the role, and how long
/// between tries.
const HANDOVER_DELAY: Duration = Duration::from_secs(3);
/// How often the root is told of a hold. It forgets one after a few times as long.
const HOLD_INTERVAL: Duration = Duration::from_millis(250);

/// Every member keeps these clocks, so that a new root need not start them afresh.
///
/// Invariant: automatic compaction passes no snapshot that a reachable member has open.
#[derive(Default)]
pub(super) struct RootTasks {
    absent_since: BTreeMap<MemberId, Time>,
    versions: Ages,
    /// These are not stored: a wrong clock must not make a repeated request take effect twice.
    request_keys: Ages,
    /// How far the horizon may rise, as of the last tick.
    compactable: Revision,
    /// The request keys that were last used by this revision are old enough to forget.
    expirable: Revision,
    handed_over_at: Time,
    /// The oldest snapshot of this member's open transactions.
    hold: Option<Revision>,
    hold_sent_at: Time,
    /// The holds of all members, each with when it was last heard of.
    holds: BTreeMap<MemberId, (Time, Revision)>,
    /// When this member last was not the root.
    followed_at: Time,
}

impl RootTasks {
    pub fn new(versions: Ages) -> Self {
        Self { versions, ..Self::default() }
    }

    /// The ages of revisions, which are stored with the versions.
    pub fn ages(&self) -> &Ages {
        &self.versions
    }

    pub fn set_hold(&mut self, snapshot: Option<Revision>) {
        self.hold = snapshot;
    }

    pub fn note_hold(&mut self, cx: &Context, member: MemberId, revision: Revision) {
        self.holds.insert(member, (cx.now, revision));
    }

    /// Moves the clocks on. Every member calls this in each tick.
    pub fn observe(&mut self, cx: &Context, out: &mut Outbox, order: &Synchronizer) {
        let held = self.review_holds(cx, out, order);
        let absent = cx.catalog.members().keys().filter(|&&member| !cx.view.reaches(member));
        let since = |member| self.absent_since.get(member).copied().unwrap_or(cx.now);
        self.absent_since = absent.map(|member| (*member, since(member))).collect();
        let last_write = cx.catalog.last_write();
        self.compactable =
            self.versions.older_than(cx.policy.retention, cx.now, last_write).min(held);
        self.expirable = self.request_keys.older_than(cx.policy.request_window, cx.now, last_write);
    }

    /// Tells the root of this member's hold, and returns the oldest of all. A new root first waits to hear.
    fn review_holds(&mut self, cx: &Context, out: &mut Outbox, order: &Synchronizer) -> Revision {
        let timeout = cx.view.timeout(6 * HOLD_INTERVAL, 2);
        if let Some((hold, root)) = self.hold.zip(order.root(cx.now))
            && cx.now - self.hold_sent_at >= HOLD_INTERVAL
        {
            self.hold_sent_at = cx.now;
            out.send(cx, root, Message::Hold(hold));
        }
        self.holds.retain(|_, (heard_at, _)| cx.now - *heard_at < timeout);
        if !order.is_root() {
            self.followed_at = cx.now;
        }
        if cx.now - self.followed_at < timeout {
            return Revision(0);
        }
        self.holds.values().map(|(_, hold)| *hold).min().unwrap_or(Revision(u64::MAX))
    }

    /// Hands the role over if a better root has been reachable for a while.
    pub fn yield_to_better_root(&mut self, cx: &Context, order: &mut Synchronizer) {
        let calm = cx.now - cx.view_changed_at.max(self.handed_over_at);
        if calm >= HANDOVER_DELAY
            && let Some(better) = successor(cx, order).filter(|&other| is_better_root(cx, other))
        {
            self.handed_over_at = cx.now;
            order.hand_over(cx.now, better);
        }
    }

    /// Brings the order's voters in line with the catalog's.
    pub fn reconfigure(&self, cx: &Context, order: &mut Synchronizer) {
        let voters =
            cx.catalog.voters().iter().filter(|&(it, _)| may_vote(cx, it, order)).collect();
        order.reconfigure(&voters);
    }

    /// Logs compaction, the expiry of request keys, and the fates of absent and leaving members.
    pub fn maintain(&self, cx: &Context, out: &mut Outbox, order: &Synchronizer) {
        if self.compactable > cx.catalog.horizon() {
            out.chore(Chore::Compact, Action::Compact(self.compactable));
        }
        if cx.catalog.oldest_request().is_some_and(|oldest| oldest <= self.expirable) {
            out.chore(Chore::Expire, Action::Expire(self.expirable));
        }
        for (&id, member) in cx.catalog.members() {
            let absence = self.absent_since.get(&id).map(|&since| cx.now - since);
            let is_gone = absence.is_some_and(|it| member.leaving || it >= cx.policy.stale_after);
            review_copies(cx, out, id, is_gone, order);
            if cx.catalog.has_left(id) && order.has_retired(id) {
                out.chore(Chore::Remove, Action::Remove(id));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::dht::testing::*;

    #[test]
    fn the_copies_of_an_absent_member_are_given_up_after_a_while() {
        let ((mut cx, mut out, _), mut tasks) = (member(A), RootTasks::default());
        let order = order(&cx);
        cx.view.round_trips.remove(&C);
        for (wait, chores) in [(0, 0), (299_000, 0), (1000, 1)] {
            cx.wait(wait);
            tasks.observe(&cx, &mut out, &order);
            tasks.maintain(&cx, &mut out, &order);
            assert_eq!(out.chores, vec![(Chore::Stale, Action::GiveUp(C, order.epoch())); chores]);
        }
    }

    #[test]
    fn a_member_that_is_still_copying_gets_no_vote() {
        let (mut cx, ..) = member(A);
        let (order, joiner) = (order(&cx), MemberId(3));
        cx.admit(joiner);
        assert!(may_vote(&cx, B, &order) && !may_vote(&cx, joiner, &order));
    }
}
