//! Who takes part in deciding a transaction.

use std::sync::Arc;

use pulsetree_base::{MemberId, MemberSet};

use super::context::View;
use crate::catalog::{Catalog, Ring};
use crate::model::SlotSet;
use crate::txn::{Footprint, ReadPoint, Txn};

/// This bounds the work of finding whether a transaction may be firm.
const FIRM_SLOTS_MAX: usize = 32;

/// Whether everyone who must write can work the outcome out alone, so that no votes are needed.
pub(super) fn is_one_phase(ring: &Ring, Footprint { deciding, written, .. }: Footprint) -> bool {
    deciding == SlotSet::NONE
        || (deciding | written).len() == 1
        || ring
            .holdings()
            .all(|(_, it)| !it.written().meets(written) || it.current.covers(deciding))
}

/// Whether the log can go on only with some replica of each of the slots. A transaction that they decide then loses
/// nothing by being firm, unless all those replicas hang while they still vote in the order.
pub(super) fn is_needed_by_majorities(catalog: &Catalog, slots: SlotSet) -> bool {
    let voters = catalog.voters();
    slots.len() <= FIRM_SLOTS_MAX
        && slots.iter().all(|slot| {
            let others = voters
                .iter()
                .map(|(member, _)| member)
                .filter(|&it| !catalog.ring().holding(it).current.contains(slot));
            !voters.is_majority(&others.collect())
        })
}

/// The members that must vote or write, each with the slots that it votes for.
pub(super) fn participants(ring: &Ring, footprint: Footprint) -> Vec<(MemberId, SlotSet)> {
    let participants = ring.holdings().filter_map(|(member, holding)| {
        let voted = holding.current & footprint.deciding;
        (!voted.is_empty() || holding.written().meets(footprint.written)).then_some((member, voted))
    });
    participants.collect()
}

/// Who does what in the Paxos Commit of one transaction. Every member works out the same plan.
pub(super) struct Plan {
    pub txn: Arc<Txn>,
    pub point: ReadPoint,
    pub origin: MemberId,
    pub acceptors: Vec<MemberId>,
    /// The slots that the outcome depends on.
    pub deciding: SlotSet,
    /// Each participant, with the slots that it votes for. One that only writes has none.
    pub participants: Vec<(MemberId, SlotSet)>,
    /// Whether it waits for absent replicas, and so is never aborted.
    pub is_firm: bool,
}

impl Plan {
    /// Everyone who needs the decision, in the order in which they take over. A member may come twice.
    pub fn succession(&self) -> impl Iterator<Item = MemberId> + '_ {
        let participants = self.participants.iter().map(|(member, _)| *member);
        [self.origin].into_iter().chain(self.acceptors.iter().copied()).chain(participants)
    }

    pub fn voters(&self) -> impl Iterator<Item = (MemberId, SlotSet)> + '_ {
        self.participants.iter().copied().filter(|(_, slots)| !slots.is_empty())
    }

    pub fn slots_where(&self, counts: impl Fn(MemberId) -> bool) -> SlotSet {
        self.voters().filter(|&(member, _)| counts(member)).map(|(_, slots)| slots).collect()
    }

    pub fn reaches_acceptors(&self, view: &View) -> bool {
        self.acceptors.iter().filter(|&&member| view.reaches(member)).count() * 2
            > self.acceptors.len()
    }

    /// Whether the first ballot cannot finish, and `me` is next in line.
    pub fn needs_rescue_by(&self, me: MemberId, view: &View) -> bool {
        let is_whole = view.reaches(self.origin)
            && self.reaches_acceptors(view)
            && self.slots_where(|member| view.reaches(member)) == self.deciding;
        !is_whole && self.succession().find(|&member| view.reaches(member)) == Some(me)
    }

    /// A few voters that cover the deciding slots: whoever adds most, and of those the first in line.
    pub fn fewest_voters(&self) -> MemberSet {
        let (mut chosen, mut missing) = (MemberSet::new(), self.deciding);
        let place = |member| self.succession().position(|other| other == member);
        while let Some((member, slots)) = self
            .voters()
            .filter(|(_, slots)| slots.meets(missing))
            .min_by_key(|&(member, slots)| ((missing - slots).len(), place(member)))
        {
            chosen.insert(member);
            missing -= slots;
        }
        chosen
    }

    /// A bare majority.
    pub fn fewest_acceptors(&self) -> &[MemberId] {
        self.acceptors.get(..=self.acceptors.len() / 2).unwrap_or_default()
    }
}
