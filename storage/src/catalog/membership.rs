//! Members joining, changing, going stale and leaving.

use std::sync::Arc;

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;

use super::{Catalog, Change, Member, Profile, Refusal, Replicas, Seat};
use crate::model::{Level, SlotSet};

impl Catalog {
    /// Returns whether the member's copies were given up; a slot's last never is.
    pub(super) fn mark_stale(&mut self, revision: Revision, id: MemberId) -> bool {
        let spared = self.ring.served_where(|other| other != id) == SlotSet::ALL;
        let Some(member) = self.members.get_mut(&id).filter(|_| spared) else { return false };
        (member.stale, self.last_stale) = (true, revision);
        self.ring.forget(id);
        self.replan(revision);
        true
    }

    /// The member is given the slots that it has `kept`, as far as that leaves the copies evenly spread.
    pub(super) fn mark_returned(&mut self, revision: Revision, id: MemberId, kept: SlotSet) {
        let was_stale = self.members.get(&id).is_some_and(|member| member.stale);
        self.members.entry(id).and_modify(|member| member.stale = false);
        self.later.draining.remove(&id);
        self.replan_around(revision, was_stale.then_some((id, kept)));
    }

    pub(super) fn condemn(
        &mut self,
        revision: Revision,
        id: MemberId,
        slots: SlotSet,
        at: Revision,
    ) {
        let slots = self.ring.condemn(revision, id, slots, at);
        self.condemned.extend((!slots.is_empty()).then_some(((id, revision), slots)));
    }

    /// The member's slots whose data is wrong if it was stored under a grant from before this revision.
    pub(crate) fn condemned(&self, id: MemberId) -> impl Iterator<Item = (Revision, SlotSet)> {
        self.condemned
            .range((id, Revision(0))..=(id, Revision(u64::MAX)))
            .map(|(&(_, revision), &slots)| (revision, slots))
    }

    pub(super) fn forget_mended(&mut self) {
        self.condemned.retain(|(id, _), slots| {
            *slots -= self.ring.holding(*id).current;
            !slots.is_empty() && self.members.contains_key(id)
        });
    }

    /// Whether the other members could hold as many copies as there should be.
    pub(crate) fn can_drain(&self, id: MemberId) -> bool {
        self.takes_slots(id)
            && self.members.keys().filter(|&&it| self.takes_slots(it)).count() > self.copies()
    }

    pub(super) fn drain(&mut self, revision: Revision, id: MemberId) {
        if self.can_drain(id) {
            self.later.draining.insert(id);
            self.replan(revision);
        }
    }

    fn takes_slots(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(Member::takes_slots) && !self.later.draining.contains(&id)
    }

    pub(super) fn join(
        &mut self,
        revision: Revision,
        profile: Profile,
        replace: bool,
        generation: u32,
        level: Level,
    ) -> Result<(), Refusal> {
        if self.with_key(&profile.key).is_some() {
            // It asked again because it missed the answer.
            return Ok(());
        } else if self.tokens.keys().any(|&later| later > generation) {
            return Err(Refusal::OldToken);
        } else if level < self.level() {
            return Err(Refusal::OldRelease(self.level()));
        }
        self.check_seat(&profile.key)?;
        let id = MemberId(u16::try_from(self.issued).map_err(|_| Refusal::NoNumbers)?);
        if let Some(old) =
            self.named(&profile.name).filter(|old| replace || !self.members[old].leaving)
        {
            if !replace {
                return Err(Refusal::NameTaken(profile.name));
            }
            self.check_other_voter(old)?;
            self.directory.check_spare(old, &self.members)?;
            if !self.mark_stale(revision, old) {
                return Err(Refusal::LastCopy(profile.name));
            }
            self.members.entry(old).and_modify(|member| member.leaving = true);
            Arc::make_mut(&mut self.directory).pass_on(revision, old, Some(id));
        }
        self.spend_seat(Seat::of(&profile.key));
        self.issued += 1;
        self.members
            .insert(id, Member { profile, stale: false, leaving: false, checkpoint: Revision(0) });
        self.replan(revision);
        Ok(())
    }

    pub(super) fn change(
        &mut self,
        revision: Revision,
        id: MemberId,
        change: Change,
    ) -> Result<(), Refusal> {
        if change.weight == Some(Weight(0)) {
            self.check_other_voter(id)?;
        }
        let profile = &mut self.members.get_mut(&id).ok_or(Refusal::NoSuchMember)?.profile;
        *profile = change.apply_to(profile.clone());
        self.replan(revision);
        Ok(())
    }

    pub(super) fn leave(&mut self, revision: Revision, id: MemberId) -> Result<(), Refusal> {
        let name = self.members.get(&id).ok_or(Refusal::NoSuchMember)?.profile.name.clone();
        self.check_other_voter(id)?;
        self.directory.check_spare(id, &self.members)?;
        if !self.members.iter().any(|(&other, member)| other != id && member.takes_slots()) {
            return Err(Refusal::LastCopy(name));
        }
        self.members.entry(id).and_modify(|member| member.leaving = true);
        self.replan(revision);
        Ok(())
    }

    /// Whether a leaving member has nothing left that others depend on, its vote aside.
    pub(crate) fn has_left(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(|member| member.leaving)
            && !self.is_accountable(id)
            && self.directory.of_peer(id).next().is_none()
    }

    pub(super) fn remove(&mut self, revision: Revision, id: MemberId) {
        if self.has_left(id) {
            self.members.remove(&id);
            self.later.low_on_space.remove(&id);
            self.later.draining.remove(&id);
            self.ring.forget(id);
            self.replan(revision);
        }
    }

    pub(super) fn replicate(&mut self, revision: Revision, replicas: Replicas) {
        self.replicas = replicas;
        self.replan(revision);
    }

    fn check_other_voter(&self, id: MemberId) -> Result<(), Refusal> {
        if self.voters().iter().any(|(other, _)| other != id) {
            Ok(())
        } else {
            Err(Refusal::LastVoter)
        }
    }

    pub(super) fn replan(&mut self, revision: Revision) {
        self.replan_around(revision, None);
    }

    fn replan_around(&mut self, revision: Revision, kept: Option<(MemberId, SlotSet)>) {
        let copies = self.copies();
        // A member that is being drained keeps its slots if the others have become too few for them.
        if self.members.keys().filter(|&&id| self.takes_slots(id)).count() < copies {
            self.later.draining.clear();
        }
        let sites = self.members.iter().filter(|(id, _)| self.takes_slots(**id));
        let sites: Vec<_> =
            sites.map(|(&id, member)| (id, member.profile.zone.as_deref())).collect();
        self.ring.replan(revision, &sites, copies, kept);
    }
}
