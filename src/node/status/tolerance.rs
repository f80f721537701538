//! How far a cluster is from stopping: by its votes, by its copies, and by its links.

use std::collections::BTreeMap;

use pulsetree_base::{MemberId, MemberSet};
use pulsetree_quorum::{Configuration, Voters};
use pulsetree_storage::catalog::Catalog;
use pulsetree_storage::model::{SLOTS, SlotSet};

use super::resilience::{Graph, Needs};

pub(super) struct FaultTolerance {
    /// How many of the reachable members can fail, whichever they are.
    pub failures: usize,
    /// Those whose failure would stop the cluster only because others need them as relays.
    pub critical_relays: MemberSet,
    pub slots_short: usize,
    pub slots_moving: usize,
}

impl FaultTolerance {
    /// Only the `sound` members vote and have copies, but any that `links` has can relay.
    pub fn of(
        catalog: &Catalog,
        configuration: &Configuration,
        sound: &MemberSet,
        links: &BTreeMap<MemberId, MemberSet>,
    ) -> Self {
        let holdings = || catalog.ring().holdings();
        let moving: SlotSet = holdings().map(|(_, it)| it.granted() - it.current).collect();
        let slots = holdings().map(|(member, holding)| (member, holding.current)).collect();
        let (service, graph) = (Service { configuration, slots, sound }, Graph::new(links));
        let failures = graph.failures_tolerated(&service);
        let is_links_fault = failures == 0 && service.spare_among(sound) > 0;
        let wanted = catalog.copies_wanted();
        Self {
            failures,
            critical_relays: match is_links_fault {
                true => graph.single_points_of_failure(&service),
                false => MemberSet::new(),
            },
            slots_short: service.copies(sound).into_iter().filter(|&it| it < wanted).count(),
            slots_moving: moving.len(),
        }
    }
}

/// Serving all keys takes a majority of the weight, and a copy of each slot.
struct Service<'a> {
    configuration: &'a Configuration,
    slots: Vec<(MemberId, SlotSet)>,
    sound: &'a MemberSet,
}

impl Service<'_> {
    fn sound_among(&self, members: &MemberSet) -> MemberSet {
        members.iter().filter(|&member| self.sound.contains(member)).collect()
    }

    fn held_by(&self, members: &MemberSet) -> impl Iterator<Item = SlotSet> {
        self.slots.iter().filter(|(member, _)| members.contains(*member)).map(|&(_, slots)| slots)
    }

    fn copies(&self, members: &MemberSet) -> [usize; SLOTS] {
        let mut copies = [0; SLOTS];
        for slot in self.held_by(members).flat_map(SlotSet::iter) {
            copies[slot.index()] += 1;
        }
        copies
    }
}

impl Needs for Service<'_> {
    fn are_met_by(&self, members: &MemberSet) -> bool {
        let members = self.sound_among(members);
        self.configuration.is_majority(&members)
            && self.held_by(&members).collect::<SlotSet>() == SlotSet::ALL
    }

    fn spare_among(&self, members: &MemberSet) -> usize {
        let members = self.sound_among(members);
        let by_votes = match self.configuration {
            Configuration::Stable(voters) => spare_votes(voters, &members),
            Configuration::Joint { old, new } => {
                spare_votes(old, &members).min(spare_votes(new, &members))
            }
        };
        let fewest = self.copies(&members).into_iter().min().unwrap_or(0);
        by_votes.min(fewest.saturating_sub(1))
    }
}

/// The worst case is that the heaviest fail first.
fn spare_votes(voters: &Voters, reachable: &MemberSet) -> usize {
    let present = voters.iter().filter(|&(member, _)| reachable.contains(member));
    let mut weights: Vec<_> = present.map(|(_, weight)| u64::from(weight.0)).collect();
    weights.sort_unstable();
    let mut left = voters.weight_of(reachable);
    let can_go = |weight: &u64| {
        left -= weight;
        2 * left > voters.weight_total()
    };
    weights.into_iter().rev().take_while(can_go).count()
}

#[cfg(test)]
mod tests {
    use pulsetree_quorum::Weight;

    use super::*;

    #[test]
    fn the_heaviest_voters_are_taken_to_fail_first() {
        for (weights, reachable, spare) in [
            ([1].as_slice(), 1, 0),
            (&[1, 1], 2, 0),
            (&[1, 1, 1], 3, 1),
            (&[1, 1, 1], 2, 0),
            (&[1, 1, 1], 1, 0),
            (&[1, 1, 1, 1, 1], 5, 2),
            (&[1, 1, 1, 1, 1], 4, 1),
            (&[1, 3, 1, 1], 4, 0),
            (&[1, 2, 1, 1, 0], 5, 1),
        ] {
            let voters = (0..).map(MemberId).zip(weights.iter().copied().map(Weight)).collect();
            let found = spare_votes(&voters, &(0..reachable).map(MemberId).collect());
            assert_eq!(found, spare, "{reachable} of {weights:?}");
        }
    }
}
