//! Who holds which slots, and who is about to.

use std::collections::BTreeMap;

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::placement::{Site, place};
use crate::model::{Slot, SlotSet};

/// Invariant: every slot has at least one current replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring(BTreeMap<MemberId, Holding>);

/// One member's slots. Each is granted, copied, followed, current, and at last released.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// What placement wants it to hold.
    pub target: SlotSet,
    /// What it holds whole. It votes and serves reads for these.
    pub current: SlotSet,
    /// What it applies new writes to, while it fetches the last of the old ones.
    pub following: SlotSet,
    /// Its slots at every stage, by the revision that granted them.
    pub grants: BTreeMap<Revision, SlotSet>,
    /// When it last gave up current slots.
    pub released: Revision,
}

impl Holding {
    /// The slots whose writes it applies.
    pub fn written(&self) -> SlotSet {
        self.current | self.following
    }

    pub fn granted(&self) -> SlotSet {
        self.grants.values().copied().collect()
    }

    pub fn granted_at(&self, grant: Revision) -> SlotSet {
        self.grants.get(&grant).copied().unwrap_or_default()
    }

    /// The slots whose grants are no later than `revision`.
    pub(crate) fn granted_by(&self, revision: Revision) -> SlotSet {
        self.grants.range(..=revision).map(|(_, slots)| *slots).collect()
    }

    pub fn copying(&self) -> SlotSet {
        self.granted() - self.written()
    }

    pub(crate) fn grant_of(&self, slot: Slot) -> Option<Revision> {
        self.grants.iter().find(|(_, slots)| slots.contains(slot)).map(|(&grant, _)| grant)
    }
}

static NOTHING: Holding = Holding {
    target: SlotSet::NONE,
    current: SlotSet::NONE,
    following: SlotSet::NONE,
    grants: BTreeMap::new(),
    released: Revision(0),
};

impl Ring {
    pub(super) fn founding(founder: MemberId) -> Self {
        let grants = [(Revision(0), SlotSet::ALL)].into();
        let holding =
            Holding { target: SlotSet::ALL, current: SlotSet::ALL, grants, ..Holding::default() };
        Self([(founder, holding)].into())
    }

    /// Has each member hold its target at once. That is right only while there is no data.
    pub(super) fn settle(&mut self) {
        for holding in self.0.values_mut() {
            let (target, grants) = (holding.target, [(Revision(0), holding.target)].into());
            *holding = Holding { target, current: target, grants, ..Holding::default() };
        }
        self.0.retain(|_, holding| !holding.target.is_empty());
    }

    pub fn holding(&self, member: MemberId) -> &Holding {
        self.0.get(&member).unwrap_or(&NOTHING)
    }

    pub fn holdings(&self) -> impl Iterator<Item = (MemberId, &Holding)> {
        self.0.iter().map(|(&member, holding)| (member, holding))
    }

    /// The slots with a current replica that counts.
    pub(crate) fn served_where(&self, counts: impl Fn(MemberId) -> bool) -> SlotSet {
        self.holdings()
            .filter(|&(member, _)| counts(member))
            .map(|(_, holding)| holding.current)
            .collect()
    }

    pub fn is_handing_off(&self) -> bool {
        self.0.values().any(|holding| holding.granted() != holding.current)
    }

    /// Sets new targets for `sites`, each with its zone. Other members are to hold nothing.
    /// A member's `kept` slots are placed as if it had never given them up.
    pub(super) fn replan(
        &mut self,
        revision: Revision,
        sites: &[(MemberId, Option<&str>)],
        copies: usize,
        kept: Option<(MemberId, SlotSet)>,
    ) {
        if !sites.is_empty() {
            let site = |&(member, zone)| {
                let Holding { target, current, .. } = *self.holding(member);
                let kept = kept
                    .filter(|(its, _)| *its == member)
                    .map_or(SlotSet::NONE, |(_, slots)| slots);
                Site { zone, target: target | kept, current: current | kept }
            };
            let targets = place(&sites.iter().map(site).collect::<Vec<_>>(), copies);
            for holding in self.0.values_mut() {
                holding.target = SlotSet::NONE;
            }
            for (&(member, _), target) in sites.iter().zip(targets) {
                self.0.entry(member).or_default().target = target;
            }
        }
        self.release_replaced(revision);
    }

    pub(super) fn follow(&mut self, member: MemberId, grant: Revision, slots: SlotSet) {
        if let Some(holding) = self.0.get_mut(&member) {
            holding.following |= slots & holding.copying() & holding.granted_at(grant);
        }
    }

    pub(super) fn ready(
        &mut self,
        revision: Revision,
        member: MemberId,
        grant: Revision,
        slots: SlotSet,
    ) {
        let Some(holding) = self.0.get_mut(&member) else { return };
        let slots = slots & holding.following & holding.granted_at(grant);
        holding.following -= slots;
        holding.current |= slots;
        self.release_replaced(revision);
    }

    /// Takes back and returns those of the slots that the member has held since `at`, and that two others
    /// hold. Those that it is meant to hold are granted anew.
    pub(super) fn condemn(
        &mut self,
        revision: Revision,
        member: MemberId,
        slots: SlotSet,
        at: Revision,
    ) -> SlotSet {
        let (mut once, mut twice) = (SlotSet::NONE, SlotSet::NONE);
        for (_, holding) in self.holdings().filter(|(other, _)| *other != member) {
            (once, twice) = (once | holding.current, twice | (once & holding.current));
        }
        let Some(holding) = self.0.get_mut(&member) else { return SlotSet::NONE };
        let slots = slots & twice & holding.current & holding.granted_by(at);
        if !slots.is_empty() {
            (holding.current, holding.released) = (holding.current - slots, revision);
            for granted in holding.grants.values_mut() {
                *granted -= slots;
            }
            self.release_replaced(revision);
        }
        slots
    }

    pub(super) fn forget(&mut self, member: MemberId) {
        self.0.remove(&member);
    }

    /// Grants what the targets add, and releases a slot once all its targets are current.
    fn release_replaced(&mut self, revision: Revision) {
        let wanted: SlotSet = self.0.values().map(|holding| holding.target).collect();
        let awaited: SlotSet =
            self.0.values().map(|holding| holding.target - holding.current).collect();
        for holding in self.0.values_mut() {
            let released = (holding.current & (wanted - awaited)) - holding.target;
            if !released.is_empty() {
                holding.current -= released;
                holding.released = revision;
            }
            // A slot that is followed goes on to become current, even if it is no longer wanted.
            let kept = holding.written() | holding.target;
            let new = kept - holding.granted();
            *holding.grants.entry(revision).or_default() |= new;
            holding.grants.retain(|_, slots| {
                *slots = *slots & kept;
                !slots.is_empty()
            });
        }
    }
}
