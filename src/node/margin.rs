//! How far a cluster is from stopping: by its votes, and by its copies.

use pulsetree_quorum::{Configuration, MemberSet, Voters};
use pulsetree_storage::catalog::Catalog;
use pulsetree_storage::{SLOTS, SlotSet};

pub(super) struct Margin {
    /// How many of the reachable members can fail, whichever they are.
    pub failures: usize,
    pub slots_short: usize,
    pub slots_moving: usize,
}

/// How many copies each slot should have, with the members that there are.
pub(super) fn copies_wanted(catalog: &Catalog) -> usize {
    let members = catalog.members().values();
    catalog.copies().min(members.filter(|it| !it.profile.witness && !it.leaving).count())
}

impl Margin {
    pub fn of(catalog: &Catalog, configuration: &Configuration, reachable: &MemberSet) -> Self {
        let (mut copies, mut moving) = ([0; SLOTS], SlotSet::NONE);
        for (member, holding) in catalog.ring().holdings() {
            moving |= holding.granted() - holding.current;
            if reachable.contains(member) {
                holding.current.iter().for_each(|slot| copies[slot.index()] += 1);
            }
        }
        let by_votes = match configuration {
            Configuration::Stable(voters) => spare_votes(voters, reachable),
            Configuration::Joint { old, new } => {
                spare_votes(old, reachable).min(spare_votes(new, reachable))
            }
        };
        let (fewest, wanted) = (copies.into_iter().min().unwrap_or(0), copies_wanted(catalog));
        Self {
            failures: by_votes.min(usize::saturating_sub(fewest, 1)),
            slots_short: copies.into_iter().filter(|&count| count < wanted).count(),
            slots_moving: moving.len(),
        }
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
    use pulsetree_quorum::{MemberId, Weight};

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
