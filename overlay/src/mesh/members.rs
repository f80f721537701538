//! Who the members are, and which of them one member should link to.
//!
//! Up to [`FULL_MESH_MAX`] members all link to each other. In a larger cluster, member numbers are
//! read as octal digits from the right. For each digit of its own, a member links to one that
//! shares the digits before it and has each of the seven other values there. That makes 7·log₈ n
//! links and paths of log₈ n hops, and a join moves no link that exists. It does the same again
//! within its zone, so that no path between two members of a zone need leave it.

use std::collections::BTreeMap;

use pulsetree_base::{MemberId, MemberSet};

pub(super) const FULL_MESH_MAX: usize = 16;
const DIGIT_BITS: u32 = 3;

/// The members that the log names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Members {
    /// Each with its zone, which is named by its first member.
    zones: BTreeMap<MemberId, Option<MemberId>>,
    issued: u32,
    /// Those that this member links to however large the cluster is.
    companions: MemberSet,
}

impl Members {
    /// `issued` is how many member numbers have been given out.
    pub fn new<'a>(zones: impl Iterator<Item = (MemberId, Option<&'a str>)>, issued: u32) -> Self {
        let mut firsts = BTreeMap::new();
        let zones = zones
            .map(|(member, zone)| (member, zone.map(|zone| *firsts.entry(zone).or_insert(member))));
        Self { zones: zones.collect(), issued, companions: MemberSet::new() }
    }

    /// Has this member link to these too.
    #[must_use]
    pub fn with_companions(self, companions: MemberSet) -> Self {
        Self { companions, ..self }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.zones.keys().copied()
    }

    pub(super) fn has(&self, member: MemberId) -> bool {
        self.zones.contains_key(&member)
    }

    pub(super) fn is_removed(&self, member: MemberId) -> bool {
        u32::from(member.0) < self.issued && !self.zones.contains_key(&member)
    }

    pub(super) fn zone(&self, member: MemberId) -> Option<MemberId> {
        self.zones.get(&member).copied().flatten()
    }

    /// Picks the members of `known` that `me` should link to. A best choice that is not `reachable`
    /// stays a choice, so that it is found when it returns, and the next best stands in for it.
    pub(super) fn neighbours(
        &self,
        me: MemberId,
        known: &MemberSet,
        reachable: &MemberSet,
    ) -> MemberSet {
        let others = known.iter().filter(|&other| other != me);
        if known.len() <= FULL_MESH_MAX {
            return others.collect();
        }
        let mut best = BTreeMap::new();
        for other in others {
            let difference = me.0 ^ other.0;
            let shift = difference.trailing_zeros() / DIGIT_BITS * DIGIT_BITS;
            let place = difference & (((1 << DIGIT_BITS) - 1) << shift);
            let shares_zone = self.zone(me).is_some() && self.zone(me) == self.zone(other);
            for in_zone in [false, shares_zone] {
                for is_reachable in [false, reachable.contains(other)] {
                    let offer = (difference.reverse_bits(), other);
                    let choice = best.entry((place, in_zone, is_reachable)).or_insert(offer);
                    *choice = offer.min(*choice);
                }
            }
        }
        let companions = self.companions.iter().filter(|&it| it != me && known.contains(it));
        best.into_values().map(|(_, member)| member).chain(companions).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn numbers(count: u16) -> MemberSet {
        (0..count).map(MemberId).collect()
    }

    /// Who `from` reaches by the links that members choose, without leaving `within`.
    fn reached(
        members: &Members,
        known: &MemberSet,
        live: &MemberSet,
        within: &MemberSet,
    ) -> usize {
        let mut reached: Vec<_> = within.iter().take(1).collect();
        let mut seen: MemberSet = reached.iter().copied().collect();
        while let Some(member) = reached.pop() {
            let neighbours = members.neighbours(member, known, live);
            reached.extend(neighbours.iter().filter(|&n| within.contains(n) && seen.insert(n)));
        }
        seen.len()
    }

    #[test]
    fn links_grow_with_the_logarithm() {
        for (count, links) in [(16, 15), (64, 14), (512, 21), (4096, 28)] {
            let all = numbers(count);
            assert_eq!(Members::default().neighbours(MemberId(5), &all, &all).len(), links);
        }
    }

    #[test]
    fn the_living_stay_connected_and_so_does_each_zone() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let known: MemberSet = numbers(300).iter().filter(|_| rng.u8(0..4) > 0).collect();
            let live: MemberSet = known.iter().filter(|_| rng.bool()).collect();
            let zones: Vec<_> = known.iter().map(|m| (m, rng.choice(["a", "b", "c"]))).collect();
            let members = Members::new(zones.iter().copied(), 300);
            let east = zones.iter().filter(|(m, zone)| live.contains(*m) && *zone == Some("a"));
            let east: MemberSet = east.map(|(member, _)| *member).collect();
            assert_eq!(reached(&members, &known, &live, &live), live.len());
            assert_eq!(reached(&members, &known, &live, &east), east.len());
        }
    }
}
