//! The duties that fall to whichever member is the root.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pulsetree_pulse::{Revision, Synchronizer};
use pulsetree_quorum::{MemberId, MemberSet, Time, Voters, Weight};

use super::{Chore, Dht, Message};
use crate::catalog::{Member, Refusal};
use crate::txn::INTERNAL;
use crate::{Action, Change, SlotSet};

/// How long a better root must have been reachable before it is handed the role, and how long
/// between tries.
const HANDOVER_DELAY: Duration = Duration::from_secs(3);
/// A member counts as nearer to a majority only by this much and a fifth, or the role would wander.
const NEARER_BY: Duration = Duration::from_millis(10);
/// How often the root is told of a hold. It forgets one after a few times as long.
const HOLD_INTERVAL: Duration = Duration::from_millis(250);
/// A retention period is measured in this many steps.
const SAMPLES: u32 = 20;

/// Kept by every member, so that a new root need not start its clocks afresh.
#[derive(Default)]
pub(super) struct Steward {
    absent_since: BTreeMap<MemberId, Time>,
    versions: Ages,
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

impl Steward {
    pub fn note_hold(&mut self, now: Time, member: MemberId, revision: Revision) {
        self.holds.insert(member, (now, revision));
    }
}

/// When each of a few revisions had been delivered, by this member's own clock.
#[derive(Default)]
struct Ages {
    samples: VecDeque<(Time, Revision)>,
    old: Revision,
}

impl Ages {
    /// The latest revision known to be older than `age`.
    fn older_than(&mut self, age: Duration, now: Time, latest: Revision) -> Revision {
        let last = self.samples.back().copied();
        if last.map_or(self.old < latest, |(at, revision)| {
            revision < latest && now - at >= age / SAMPLES
        }) {
            self.samples.push_back((now, latest));
        }
        while let Some(&(_, revision)) = self.samples.front().filter(|(at, _)| now - *at >= age) {
            self.old = revision;
            self.samples.pop_front();
        }
        self.old
    }
}

impl Dht {
    /// Keeps automatic compaction from passing `snapshot`, for as long as this member is reachable.
    pub fn set_hold(&mut self, snapshot: Option<Revision>) {
        self.steward.hold = snapshot;
    }

    /// How far compaction may go for the open transactions' sake. A new root first waits to hear.
    fn attend_holds(&mut self, order: &Synchronizer) -> Revision {
        let (now, patience) = (self.now, self.view.patience(6 * HOLD_INTERVAL, 2));
        if let Some((hold, root)) = self.steward.hold.zip(order.root(now))
            && now - self.steward.hold_sent_at >= HOLD_INTERVAL
        {
            self.steward.hold_sent_at = now;
            self.send(root, Message::Hold(hold));
        }
        let steward = &mut self.steward;
        steward.holds.retain(|_, (heard_at, _)| now - *heard_at < patience);
        if !order.is_root() {
            steward.followed_at = now;
        }
        let unheard = (now - steward.followed_at < patience).then_some(Revision(0));
        steward
            .holds
            .values()
            .map(|(_, hold)| *hold)
            .chain(unheard)
            .min()
            .unwrap_or(Revision(u64::MAX))
    }

    pub(super) fn attend_cluster(&mut self, order: &mut Synchronizer) {
        let held = self.attend_holds(order);
        let Self { steward, catalog, view, policy, now, .. } = self;
        let absent = catalog.members().keys().filter(|&&member| !view.reaches(member));
        steward.absent_since =
            absent.map(|m| (*m, steward.absent_since.get(m).copied().unwrap_or(*now))).collect();
        let compactable =
            steward.versions.older_than(policy.retention, *now, catalog.last_write()).min(held);
        let expirable =
            steward.request_keys.older_than(policy.request_window, *now, catalog.last_write());
        if self.is_primary
            && self.catalog.members().get(&self.me).is_some_and(|me| me.stale && !me.leaving)
        {
            self.chore(order, Chore::Return, Action::Return);
        }
        // A root that is still replaying would act on an old catalog.
        if !order.is_root() || !self.is_primary || order.has_delivery() {
            return;
        }
        order.reconfigure(&self.catalog.voters());
        self.lapse_leases(order);
        if compactable > self.catalog.horizon() {
            self.chore(order, Chore::Compact, Action::Compact(compactable));
        }
        if self.catalog.oldest_request().is_some_and(|oldest| oldest <= expirable) {
            self.chore(order, Chore::Expire, Action::Expire(expirable));
        }
        let members: Vec<MemberId> = self.catalog.members().keys().copied().collect();
        for member in members {
            if self.is_stale(member, order) {
                self.chore(order, Chore::Stale, Action::Stale(member));
            }
            if self.catalog.has_left(member) && order.has_retired(member) {
                self.chore(order, Chore::Remove, Action::Remove(member));
            }
        }
        self.yield_to_better_root(order);
    }

    fn is_stale(&self, id: MemberId, order: &Synchronizer) -> bool {
        let member = &self.catalog.members()[&id];
        let absence = self.steward.absent_since.get(&id).map(|&since| self.now - since);
        let is_gone =
            absence.is_some_and(|absence| member.leaving || absence >= self.policy.stale_after);
        // It alone, and not a transaction that everyone awaits, keeps the log from being trimmed.
        let quarters = |member: &Member| {
            order.log_bytes_after(member.checkpoint) * 4 / self.policy.log_bytes_max
        };
        let lags = self.catalog.is_accountable(id)
            && quarters(member) >= 3
            && self.catalog.members().values().any(|other| quarters(other) == 0);
        let matters =
            self.catalog.is_accountable(id) || !self.catalog.ring().holding(id).target.is_empty();
        (is_gone || lags) && matters && self.is_spare(id)
    }

    /// Whether reachable members hold all that this one does.
    fn is_spare(&self, id: MemberId) -> bool {
        let ring = self.catalog.ring();
        ring.served_where(|other| other != id && self.view.reaches(other))
            .covers(ring.holding(id).current)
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

    fn fitness(&self, member: MemberId) -> Option<(bool, i32)> {
        let member = self.catalog.members().get(&member)?;
        Some((!member.leaving && member.profile.weight.0 > 0, member.profile.root_priority))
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
        let calm = self.now - self.view_changed_at.max(self.steward.handed_over_at);
        if calm >= HANDOVER_DELAY
            && let Some(successor) =
                self.successor(order).filter(|&other| self.is_better_root(other))
        {
            self.steward.handed_over_at = self.now;
            order.hand_over(self.now, successor);
        }
    }

    /// Refuses a change that would stop the cluster, given who is reachable. The catalog refuses
    /// those that are wrong whoever is.
    pub(super) fn vet(&self, action: &Action) -> Result<(), Refusal> {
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

    /// The slots that no reachable member holds.
    pub fn unavailable(&self) -> SlotSet {
        SlotSet::ALL - self.catalog.ring().served_where(|member| self.view.reaches(member))
    }
}
