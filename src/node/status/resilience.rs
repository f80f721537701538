//! How many failures a graph of links can take, with what is left still serving.
//!
//! Trying every set of failures is exact, but there are too many in a large cluster. So first comes
//! a proof by Menger's theorem: members that are joined by k + 1 disjoint paths stay connected through
//! any k failures. That covers any graph that is well linked. The sets are tried only beyond what
//! it proves, and within a budget, so the figure may be too low but is never too high.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use pulsetree_base::{MemberId, MemberSet};

/// The most steps along links that trying all sets of two or more failures may take, for each size.
const STEPS_MAX: usize = 2_000_000;

/// What a cluster needs of the members that are left.
pub(super) trait Needs {
    /// Whether these members can serve, if they reach each other.
    fn are_met_by(&self, members: &MemberSet) -> bool;
    /// How many of them can fail, whichever they are, if the rest still reach each other.
    fn spare_among(&self, members: &MemberSet) -> usize;
}

/// A connected graph, whose members are numbered from 0, the best linked first.
pub(super) struct Graph {
    members: Vec<MemberId>,
    neighbours: Vec<Vec<usize>>,
}

impl Graph {
    /// Each link must be listed at both ends.
    pub fn new(links: &BTreeMap<MemberId, MemberSet>) -> Self {
        let mut members: Vec<_> = links.keys().copied().collect();
        members.sort_by_cached_key(|member| Reverse(links[member].len()));
        let numbers: BTreeMap<_, _> = members.iter().copied().zip(0..).collect();
        let numbered = |member| {
            let others = links[member].iter().filter(|other| other != member);
            others.filter_map(|other| numbers.get(&other).copied()).collect()
        };
        Self { neighbours: members.iter().map(numbered).collect(), members }
    }

    /// How many members can fail, whichever they are.
    pub fn failures_tolerated(&self, needs: &impl Needs) -> usize {
        let most = needs.spare_among(&self.members.iter().copied().collect());
        if self.neighbours.iter().all(|others| others.len() + 1 == self.members.len()) {
            return most;
        }
        let (mut proven, mut limit) = (0, most.min(self.neighbours[0].len()));
        let mut failures = limit;
        while proven < limit {
            if needs.spare_among(&self.inseparable(failures)) >= failures {
                proven = failures;
            } else {
                limit = failures - 1;
            }
            failures = (proven + limit).div_ceil(2);
        }
        let mut failed = vec![false; self.members.len()];
        let is_tolerated = |&count: &usize| {
            self.is_affordable(count) && self.survives_any(count, 0, &mut failed, needs)
        };
        proven + (proven + 1..=most).take_while(is_tolerated).count()
    }

    /// The members whose failure alone would leave no part that serves.
    pub fn single_points_of_failure(&self, needs: &impl Needs) -> MemberSet {
        let is_fatal = |&member: &usize| {
            let failed = (0..self.members.len()).map(|other| other == member);
            !self.survives(failed.collect(), needs)
        };
        (0..self.members.len()).filter(is_fatal).map(|member| self.members[member]).collect()
    }

    fn is_affordable(&self, failures: usize) -> bool {
        let (size, steps) =
            (self.members.len(), self.neighbours.iter().map(Vec::len).sum::<usize>());
        let choose = |steps: usize, chosen| Some(steps.checked_mul(size - chosen)? / (chosen + 1));
        failures == 1 || (0..failures).try_fold(steps, choose).is_some_and(|it| it <= STEPS_MAX)
    }

    /// Tries every way to add `count` members, numbered `from` or higher, to the `failed`.
    fn survives_any(
        &self,
        count: usize,
        from: usize,
        failed: &mut [bool],
        needs: &impl Needs,
    ) -> bool {
        if count == 0 {
            return self.survives(failed.to_vec(), needs);
        }
        (from..failed.len()).all(|member| {
            failed[member] = true;
            let survives = self.survives_any(count - 1, member + 1, failed, needs);
            failed[member] = false;
            survives
        })
    }

    /// Whether some component of the members that are not `gone` serves.
    fn survives(&self, mut gone: Vec<bool>, needs: &impl Needs) -> bool {
        while let Some(first) = gone.iter().position(|is_gone| !is_gone) {
            gone[first] = true;
            let (mut component, mut frontier) = (MemberSet::new(), vec![first]);
            while let Some(member) = frontier.pop() {
                component.insert(self.members[member]);
                let others = self.neighbours[member].iter();
                frontier
                    .extend(others.filter(|&&other| !std::mem::replace(&mut gone[other], true)));
            }
            if needs.are_met_by(&component) {
                return true;
            }
        }
        false
    }

    /// Members of which any two that outlast so many `failures` still reach each other.
    ///
    /// The first few are each tied to all before them. Any later one needs paths to `failures + 1`
    /// different ones, of which one path is then left whole.
    fn inseparable(&self, failures: usize) -> MemberSet {
        let (mut kept, mut is_kept) = (Vec::new(), vec![false; self.members.len()]);
        for member in (0..self.members.len()).filter(|&it| self.neighbours[it].len() > failures) {
            let is_tied_to = |&other: &usize| {
                let ends = &self.neighbours[other];
                ends.contains(&member)
                    || self.has_fan(member, failures + 1, |it| ends.contains(&it))
            };
            is_kept[member] = if kept.len() <= failures {
                kept.iter().all(is_tied_to)
            } else {
                self.has_fan(member, failures + 1, |it| is_kept[it])
            };
            kept.extend(is_kept[member].then_some(member));
        }
        kept.into_iter().map(|member| self.members[member]).collect()
    }

    /// Whether `count` paths lead from `start` to ends, and share no other member. It takes the
    /// shortest each time, and so may miss some.
    fn has_fan(&self, start: usize, count: usize, is_end: impl Fn(usize) -> bool) -> bool {
        // Each member on a path that was taken, or seen in this search, has the one before it.
        let mut taken = vec![None; self.members.len()];
        taken[start] = Some(start);
        (0..count).all(|_| {
            let (mut before, mut frontier) = (taken.clone(), VecDeque::from([start]));
            while let Some(member) = frontier.pop_front() {
                for &next in &self.neighbours[member] {
                    if before[next].is_some() {
                        continue;
                    }
                    before[next] = Some(member);
                    if is_end(next) {
                        let path = std::iter::successors(Some(next), |&it| before[it]);
                        for it in path.take_while(|&it| it != start) {
                            taken[it] = before[it];
                        }
                        return true;
                    }
                    frontier.push_back(next);
                }
            }
            false
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// So many members.
    struct Quorum(usize);

    impl Needs for Quorum {
        fn are_met_by(&self, members: &MemberSet) -> bool {
            members.len() >= self.0
        }

        fn spare_among(&self, members: &MemberSet) -> usize {
            members.len().saturating_sub(self.0)
        }
    }

    fn graph(size: u16, is_linked: impl Fn(u16, u16) -> bool) -> Graph {
        let others = |a: u16| {
            (0..size).filter(|&b| a != b && is_linked(a.min(b), a.max(b))).map(MemberId).collect()
        };
        Graph::new(&(0..size).map(|a| (MemberId(a), others(a))).collect())
    }

    fn tolerated(size: u16, is_linked: impl Fn(u16, u16) -> bool) -> usize {
        graph(size, is_linked).failures_tolerated(&Quorum(usize::from(size) / 2 + 1))
    }

    #[test]
    fn relays_count_only_where_a_majority_depends_on_them() {
        assert_eq!(tolerated(5, |_, _| true), 2);
        assert_eq!(tolerated(3, |a, _| a == 0), 0);
        assert_eq!(tolerated(5, |a, _| a < 2), 1);
        assert_eq!(tolerated(5, |a, b| b < 4 || a == 0), 1);
        let chain = graph(5, |a, b| a + 1 == b);
        assert_eq!(chain.single_points_of_failure(&Quorum(3)), [MemberId(2)].into_iter().collect());
    }

    #[test]
    fn large_clusters_get_their_figure_without_trying_every_set() {
        let differs_in_one_digit = |a: u16, b: u16| {
            [0, 3, 6].iter().filter(|&&shift| (a ^ b) >> shift & 7 != 0).count() == 1
        };
        assert_eq!(graph(256, differs_in_one_digit).failures_tolerated(&Quorum(254)), 2);
        assert!((12..=127).contains(&tolerated(256, differs_in_one_digit)));
        assert_eq!(tolerated(256, |a, _| a < 5), 4);
        assert_eq!(tolerated(256, |a, b| if b == 255 { a == 0 } else { a < 5 }), 4);
        assert_eq!(tolerated(256, |a, _| a == 0), 0);
    }

    /// The size of the largest component, by a method of its own.
    fn largest(links: &[u16], alive: u16) -> u32 {
        let members = || (0..links.len()).filter(|member| alive >> member & 1 == 1);
        let grow = |set: u16, _| {
            members().filter(|it| set >> it & 1 == 1).fold(set, |set, it| set | links[it] & alive)
        };
        members().map(|first| members().fold(1 << first, grow).count_ones()).max().unwrap_or(0)
    }

    #[test]
    fn random_graphs_agree_with_trying_everything() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..400 {
            let (size, density) = (rng.usize(2..10), rng.f32());
            let mut links = vec![0_u16; size];
            for b in 1..size {
                let parent = rng.usize(..b);
                for a in (0..b).filter(|&a| a == parent || rng.f32() < density) {
                    (links[a], links[b]) = (links[a] | 1 << b, links[b] | 1 << a);
                }
            }
            let graph = graph(size as u16, |a, b| links[usize::from(a)] >> b & 1 == 1);
            let (quorum, all) = (rng.usize(size / 2 + 1..=size), (1_u16 << size) - 1);
            let fatal =
                (0..=all).filter(|failed| (largest(&links, all ^ failed) as usize) < quorum);
            let least = fatal.map(u16::count_ones).min().unwrap() as usize;
            assert_eq!(graph.failures_tolerated(&Quorum(quorum)), least - 1, "{links:?}");
        }
    }
}
