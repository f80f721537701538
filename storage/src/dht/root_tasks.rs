//! The duties that fall to whichever member is the root.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{MemberId, MemberSet, Time};
use pulsetree_pulse::{Revision, Synchronizer};
use pulsetree_quorum::{Voters, Weight};

use super::ages::Ages;
use super::{Chore, Dht, Message};
use crate::catalog::{Action, Change, Refusal};
use crate::model::INTERNAL;

/// How long a better root must have been reachable before it is handed the role, and how long
/// between tries.
const HANDOVER_DELAY: Duration = Duration::from_secs(3);
/// A member counts as nearer to a majority only by this much and a fifth, or the role would wander.
const NEARER_BY: Duration = Duration::from_millis(10);
/// How often the root is told of a hold. It forgets one after a few times as long.
const HOLD_INTERVAL: Duration = Duration::from_millis(250);

/// Kept by every member, so that a new root need not start its clocks afresh.
#[derive(Default)]
pub(super) struct RootTasks {
    absent_since: BTreeMap<MemberId, Time>,
    /// These are not stored: a wrong clock must not make a repeated request take effect twice.
    request_keys: Ages,
    handed_over_at: Time,
    /// The oldest snapshot of this member's open transactions, and when the root was last told.
    hold: Option<Revision>,
    hold_sent_at: Time,
    /// Those of all members, each with when it was heard of.
    holds: BTreeMap<MemberId, (Time, Revision)>,
    /// When this member last was not the root.
    followed_at: Time,
}

impl RootTasks {
    pub fn note_hold(&mut self, now: Time, member: MemberId, revision: Revision) {
        self.holds.insert(member, (now, revision));
    }
}

impl Dht {
    /// Keeps automatic compaction from passing `snapshot`, for as long as this member is reachable.
    pub fn set_hold(&mut self, snapshot: Option<Revision>) {
        self.root_tasks.hold = snapshot;
    }

    /// How far compaction may go for the open transactions' sake. A new root first waits to hear.
    fn attend_holds(&mut self, order: &Synchronizer) -> Revision {
        let (now, timeout) = (self.now, self.view.timeout(6 * HOLD_INTERVAL, 2));
        if let Some((hold, root)) = self.root_tasks.hold.zip(order.root(now))
            && now - self.root_tasks.hold_sent_at >= HOLD_INTERVAL
        {
            self.root_tasks.hold_sent_at = now;
            self.send(root, Message::Hold(hold));
        }
        let root_tasks = &mut self.root_tasks;
        root_tasks.holds.retain(|_, (heard_at, _)| now - *heard_at < timeout);
        if !order.is_root() {
            root_tasks.followed_at = now;
        }
        let unheard = (now - root_tasks.followed_at < timeout).then_some(Revision(0));
        root_tasks
            .holds
            .values()
            .map(|(_, hold)| *hold)
            .chain(unheard)
            .min()
            .unwrap_or(Revision(u64::MAX))
    }

    pub(super) fn attend_cluster(&mut self, order: &mut Synchronizer) {
        let held = self.attend_holds(order);
        let Self { root_tasks, catalog, view, policy, now, ages, .. } = self;
        let absent = catalog.members().keys().filter(|&&member| !view.reaches(member));
        root_tasks.absent_since =
            absent.map(|m| (*m, root_tasks.absent_since.get(m).copied().unwrap_or(*now))).collect();
        let compactable = ages.older_than(policy.retention, *now, catalog.last_write()).min(held);
        let expirable =
            root_tasks.request_keys.older_than(policy.request_window, *now, catalog.last_write());
        let is_set_aside = self.catalog.draining().contains(&self.me)
            || self.catalog.members().get(&self.me).is_some_and(|me| me.stale && !me.leaving);
        if is_set_aside && !self.is_store_stalled() && !order.has_delivery() {
            self.chore(order, Chore::Return, Action::Return);
        }
        if !order.is_root() || !self.is_primary {
            return;
        }
        // A root that is still replaying would act on an old catalog. One whose store has stalled
        // may never finish that, and must still make way.
        let is_replaying = order.summary().is_none_or(|it| it.position.epoch < order.epoch());
        if !is_replaying || self.is_store_stalled() {
            self.yield_to_better_root(order);
        }
        if is_replaying {
            return;
        }
        order.reconfigure(
            &self.catalog.voters().iter().filter(|&(it, _)| self.may_vote(it, order)).collect(),
        );
        self.raise_level(order);
        self.lapse_leases(order);
        if compactable > self.catalog.horizon() {
            self.chore(order, Chore::Compact, Action::Compact(compactable));
        }
        if self.catalog.oldest_request().is_some_and(|oldest| oldest <= expirable) {
            self.chore(order, Chore::Expire, Action::Expire(expirable));
        }
        let members: Vec<MemberId> = self.catalog.members().keys().copied().collect();
        for member in members {
            let absence = self.root_tasks.absent_since.get(&member).map(|&since| self.now - since);
            let is_leaving = self.catalog.members()[&member].leaving;
            let is_gone = absence.is_some_and(|it| is_leaving || it >= self.policy.stale_after);
            self.review_copies(member, is_gone, order);
            if self.catalog.has_left(member) && order.has_retired(member) {
                self.chore(order, Chore::Remove, Action::Remove(member));
            }
        }
    }

    /// A member gets its vote only when it has its slots. Otherwise one that fails while it copies
    /// could take the majority with it, and then could not be removed.
    fn may_vote(&self, id: MemberId, order: &Synchronizer) -> bool {
        let holding = self.catalog.ring().holding(id);
        order.configuration().is_voter(id)
            || (holding.granted() == holding.current
                && self.catalog.members().get(&id).is_some_and(|member| !member.stale)
                && !self.view.stalled.contains(id))
    }

    /// The reachable members, those most wanted as root first.
    pub fn candidates(&self) -> Vec<MemberId> {
        let mut candidates: Vec<MemberId> = self.view.round_trips.keys().copied().collect();
        candidates.sort_by_cached_key(|&member| {
            let distance = self.view.to_majority.get(&member);
            (std::cmp::Reverse(self.fitness(member)), distance.is_none(), distance)
        });
        candidates
    }

    fn fitness(&self, id: MemberId) -> Option<(bool, bool, i32)> {
        let member = self.catalog.members().get(&id)?;
        let is_voter = !member.leaving && member.profile.weight.0 > 0;
        Some((is_voter, !self.view.stalled.contains(id), member.profile.root_priority))
    }

    /// The best other member to be root that could take over now.
    pub fn successor(&self, order: &Synchronizer) -> Option<MemberId> {
        let is_able = |&member: &MemberId| {
            member != self.me
                && order.configuration().is_voter(member)
                && order.is_caught_up(member)
        };
        self.candidates().into_iter().find(is_able)
    }

    fn is_better_root(&self, other: MemberId) -> bool {
        let distances = self.view.to_majority.get(&other).zip(self.view.to_majority.get(&self.me));
        let is_nearer =
            distances.is_some_and(|(&theirs, &own)| theirs + NEARER_BY + own / 5 <= own);
        (self.fitness(other), is_nearer) > (self.fitness(self.me), false)
    }

    fn yield_to_better_root(&mut self, order: &mut Synchronizer) {
        let calm = self.now - self.view_changed_at.max(self.root_tasks.handed_over_at);
        if calm >= HANDOVER_DELAY
            && let Some(successor) =
                self.successor(order).filter(|&other| self.is_better_root(other))
        {
            self.root_tasks.handed_over_at = self.now;
            order.hand_over(self.now, successor);
        }
    }

    /// Refuses a change that would stop the cluster, given who is reachable. The catalog refuses
    /// those that are wrong whoever is.
    pub(super) fn vet(&self, action: &Action, order: &Synchronizer) -> Result<(), Refusal> {
        let (member, weight) = match action {
            Action::Reserve(_, keys) if keys.iter().any(|it| it.start().starts_with(INTERNAL)) => {
                return Err(Refusal::InternalKey);
            }
            Action::Reserve(_, keys) => return self.catalog.reservations().check(keys),
            Action::Leave(member) => (*member, Weight(0)),
            Action::Change { member, change: Change { weight: Some(weight), .. } } => {
                (*member, *weight)
            }
            Action::Join { profile, replace: true, .. }
                if self.catalog.with_key(&profile.key).is_none() =>
            {
                let name = profile.name.clone();
                return match self.catalog.named(&name) {
                    Some(old) if self.view.reaches(old) => Err(Refusal::Running(name)),
                    Some(old) if !self.is_spare(old) => Err(Refusal::LastCopy(name)),
                    _ => Ok(()),
                };
            }
            _ => return Ok(()),
        };
        let name = &self.catalog.members().get(&member).ok_or(Refusal::NoSuchMember)?.profile.name;
        let voters: Voters = self
            .catalog
            .voters()
            .iter()
            .chain([(member, weight)])
            .collect::<BTreeMap<_, _>>()
            .into_iter()
            .collect();
        let ready: Voters = voters.iter().filter(|&(it, _)| self.may_vote(it, order)).collect();
        let voters = if ready.weight_total() > 0 { ready } else { voters };
        let reachable: MemberSet = self.view.round_trips.keys().copied().collect();
        if voters.weight_total() > 0 && !voters.is_majority(&reachable) {
            return Err(Refusal::NoMajority);
        }
        let is_stranded = !self.view.reaches(member) && !self.is_spare(member);
        if matches!(action, Action::Leave(_)) && is_stranded {
            return Err(Refusal::LastCopy(name.clone()));
        }
        Ok(())
    }
}
