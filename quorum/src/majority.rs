use std::collections::BTreeMap;

use pulsetree_base::{MemberId, MemberSet};
use serde::{Deserialize, Serialize};

/// How much a member's vote counts. A member of weight 0 never votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Weight(pub u32);

/// The members that vote, with their weights.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Voters(BTreeMap<MemberId, Weight>);

impl Voters {
    pub fn iter(&self) -> impl Iterator<Item = (MemberId, Weight)> + '_ {
        self.0.iter().map(|(&member, &weight)| (member, weight))
    }

    pub fn weight(&self, member: MemberId) -> Weight {
        self.0.get(&member).copied().unwrap_or(Weight(0))
    }

    pub fn weight_total(&self) -> u64 {
        self.weight_where(|_| true)
    }

    pub fn weight_of(&self, members: &MemberSet) -> u64 {
        self.weight_where(|member| members.contains(member))
    }

    /// Whether `members` hold more than half the weight. Nobody is a majority of no voters.
    pub fn is_majority(&self, members: &MemberSet) -> bool {
        self.weight_of(members) * 2 > self.weight_total()
    }

    fn weight_where(&self, counts: impl Fn(MemberId) -> bool) -> u64 {
        self.iter().filter(|&(member, _)| counts(member)).map(|(_, w)| u64::from(w.0)).sum()
    }

    fn reached<T: Ord + Copy>(&self, progress: impl Fn(MemberId) -> Option<T>) -> Option<T> {
        let mut known: Vec<_> =
            self.iter().filter_map(|(member, weight)| Some((progress(member)?, weight))).collect();
        known.sort_unstable_by(|a, b| b.cmp(a));
        let total = self.weight_total();
        let mut sum = 0;
        known.into_iter().find_map(|(value, weight)| {
            sum += u64::from(weight.0);
            (sum * 2 > total).then_some(value)
        })
    }
}

impl FromIterator<(MemberId, Weight)> for Voters {
    fn from_iter<I: IntoIterator<Item = (MemberId, Weight)>>(members: I) -> Self {
        Self(members.into_iter().filter(|(_, weight)| weight.0 > 0).collect())
    }
}

/// Whose agreement makes a majority.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Configuration {
    Stable(Voters),
    /// The step between two stable configurations: it needs a majority of each.
    Joint {
        old: Voters,
        new: Voters,
    },
}

impl Configuration {
    /// The voters that remain when any change has finished.
    pub fn newest(&self) -> &Voters {
        match self {
            Self::Stable(voters) | Self::Joint { new: voters, .. } => voters,
        }
    }

    fn oldest(&self) -> &Voters {
        match self {
            Self::Stable(voters) | Self::Joint { old: voters, .. } => voters,
        }
    }

    pub fn is_voter(&self, member: MemberId) -> bool {
        self.oldest().weight(member).0 > 0 || self.newest().weight(member).0 > 0
    }

    pub fn is_majority(&self, members: &MemberSet) -> bool {
        self.oldest().is_majority(members) && self.newest().is_majority(members)
    }

    /// The highest value that a majority has reached, given each member's own, where it is known.
    pub fn reached<T: Ord + Copy>(&self, progress: impl Fn(MemberId) -> Option<T>) -> Option<T> {
        match self {
            Self::Stable(voters) => voters.reached(progress),
            Self::Joint { old, new } => old.reached(&progress).min(new.reached(&progress)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn voters(weights: &[u32]) -> Voters {
        (0..).map(MemberId).zip(weights.iter().map(|&weight| Weight(weight))).collect()
    }

    fn set(members: &[u16]) -> MemberSet {
        members.iter().map(|&member| MemberId(member)).collect()
    }

    #[test]
    fn half_the_weight_is_no_majority() {
        assert!(!voters(&[2, 1, 1]).is_majority(&set(&[0])));
        assert!(!voters(&[2, 1, 1]).is_majority(&set(&[1, 2])));
        assert!(voters(&[3, 1, 1]).is_majority(&set(&[0])));
        assert!(!voters(&[0]).is_majority(&set(&[0])));
    }

    #[test]
    fn a_joint_configuration_refuses_both_disjoint_majorities() {
        let joint = Configuration::Joint { old: voters(&[1]), new: voters(&[1, 3]) };
        assert!(!joint.is_majority(&set(&[0])));
        assert!(!joint.is_majority(&set(&[1])));
        assert!(joint.is_majority(&set(&[0, 1])));
    }

    #[test]
    fn the_tally_agrees_with_trying_every_value() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let mut random = || voters(&[(); 6].map(|()| rng.u32(0..4)));
            let (old, new) = (random(), random());
            let configuration = if rng.bool() {
                Configuration::Stable(new)
            } else {
                Configuration::Joint { old, new }
            };
            let progress = [(); 6].map(|()| rng.u8(0..6).checked_sub(1));
            let naive = (0..5).rev().find(|&value| {
                let there = (0..6).filter(|&member| progress[usize::from(member)] >= Some(value));
                configuration.is_majority(&there.map(MemberId).collect())
            });
            assert_eq!(configuration.reached(|member| progress[usize::from(member.0)]), naive);
        }
    }
}
