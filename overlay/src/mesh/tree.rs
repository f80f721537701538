//! Planning the spanning tree.
//!
//! Members are attached one at a time, each by the link that costs least: its own round trip, plus
//! half the delay from the anchor to its parent. Counting the whole delay would send each pulse over
//! a slow link once for every member behind it. Counting none would make long chains.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::MemberId;

use super::Members;
use super::graph::{Graph, HOP_COST};

/// What a link between two zones costs beyond its round trip.
const ZONE_COST: Duration = Duration::from_millis(20);
/// Saving less than this on the links' round trips is not worth moving anyone.
const SAVING_MIN: Duration = Duration::from_millis(10);

/// Each member's parent. The anchor has no entry.
pub type Tree = BTreeMap<MemberId, MemberId>;

pub(super) struct Planner<'a> {
    pub graph: &'a Graph,
    pub members: &'a Members,
    pub anchor: MemberId,
    pub fan_out: usize,
}

impl Planner<'_> {
    /// Spans the anchor's component, keeping the edges of `old` where it can. A member gets more
    /// children than its share only when they have no other way in.
    pub fn repair(&self, old: &Tree) -> Tree {
        Growth::run(self, old).tree
    }

    /// Repairs the old tree, unless a tree planned afresh is much shallower or spares a slow link.
    /// The fresh tree depends on the graph alone, so nothing moves back and forth.
    pub fn plan(&self, old: &Tree) -> Tree {
        // As the next repair would leave it, which takes a hub's excess children where it can.
        let first = self.repair(&Tree::new());
        let (repaired, fresh) = (Growth::run(self, old), Growth::run(self, &first));
        let longest = repaired.attached.values().map(|node| node.edge).max().unwrap_or_default();
        let is_shallower =
            fresh.total(|node| node.delay) * 5 < repaired.total(|node| node.delay) * 4;
        let is_shorter = fresh.total(|node| node.edge) + SAVING_MIN.max(longest / 2)
            < repaired.total(|node| node.edge);
        if is_shallower || is_shorter { fresh.tree } else { repaired.tree }
    }

    /// A member other than the anchor also sends its own clients' writes up, so it gets one child
    /// fewer. Then nobody sends a write more than `fan_out` times.
    fn capacity(&self, parent: MemberId) -> usize {
        if parent == self.anchor { self.fan_out } else { (self.fan_out - 1).max(1) }
    }

    fn edge(&self, parent: MemberId, child: MemberId, round_trip: Duration) -> Duration {
        let zones = self.members.zone(parent).zip(self.members.zone(child));
        let crosses = zones.is_some_and(|(upper, lower)| upper != lower);
        round_trip + HOP_COST + if crosses { ZONE_COST } else { Duration::ZERO }
    }
}

struct Growth<'a> {
    planner: &'a Planner<'a>,
    old: &'a Tree,
    tree: Tree,
    attached: BTreeMap<MemberId, Node>,
}

#[derive(Clone, Copy, Default)]
struct Node {
    /// The time from the anchor to this member and back.
    delay: Duration,
    /// The part of that which is the link to its parent.
    edge: Duration,
    children: usize,
}

impl<'a> Growth<'a> {
    fn run(planner: &'a Planner<'a>, old: &'a Tree) -> Self {
        let attached = [(planner.anchor, Node::default())].into();
        let mut growth = Self { planner, old, tree: Tree::new(), attached };
        growth.restore_below(planner.anchor);
        while let Some((parent, child, edge)) = growth.best_edge() {
            growth.attach(parent, child, edge);
            growth.restore_below(child);
        }
        growth
    }

    fn attach(&mut self, parent: MemberId, child: MemberId, edge: Duration) {
        self.tree.insert(child, parent);
        let above = self.attached.get_mut(&parent).expect("parents are attached first");
        above.children += 1;
        let delay = above.delay + edge;
        self.attached.insert(child, Node { delay, edge, children: 0 });
    }

    /// Attaches whatever hung from `head` before and still can.
    fn restore_below(&mut self, head: MemberId) {
        let (planner, mut parents) = (self.planner, vec![head]);
        while let Some(parent) = parents.pop() {
            for &(child, round_trip) in planner.graph.neighbours(parent) {
                if self.old.get(&child) == Some(&parent)
                    && !self.attached.contains_key(&child)
                    && !planner.graph.lame.contains(parent)
                    && self.attached[&parent].children < planner.capacity(parent)
                {
                    self.attach(parent, child, planner.edge(parent, child, round_trip));
                    parents.push(child);
                }
            }
        }
    }

    fn best_edge(&self) -> Option<(MemberId, MemberId, Duration)> {
        let planner = self.planner;
        let edges = self.attached.iter().flat_map(|(&parent, node)| {
            let excess = (node.children + 1).saturating_sub(planner.capacity(parent));
            let unfit = (planner.graph.lame.contains(parent), excess);
            let neighbours = planner.graph.neighbours(parent).iter();
            let loose = neighbours.filter(|(child, _)| !self.attached.contains_key(child));
            loose.map(move |&(child, round_trip)| {
                let edge = planner.edge(parent, child, round_trip);
                let cost =
                    (unfit, self.has_loose_parent(child), node.delay / 2 + edge, node.children);
                (cost, parent, child, edge)
            })
        });
        edges.min().map(|(_, parent, child, edge)| (parent, child, edge))
    }

    /// Such a member need not move: it comes along when its parent is attached.
    fn has_loose_parent(&self, member: MemberId) -> bool {
        self.old.get(&member).is_some_and(|parent| {
            !self.attached.contains_key(parent)
                && self.planner.graph.neighbours(member).iter().any(|(other, _)| other == parent)
        })
    }

    fn total(&self, part: impl Fn(&Node) -> Duration) -> Duration {
        self.attached.values().map(part).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANCHOR: MemberId = MemberId(0);

    /// `milliseconds` gives each link's round trip, or `None` where there is no link.
    fn timed(size: u16, milliseconds: impl Fn(u16, u16) -> Option<u64>) -> Graph {
        let edge = |a, b| Some((MemberId(b), Duration::from_millis(milliseconds(a, b)?)));
        let neighbours = |a| (0..size).filter(|&b| a != b).filter_map(|b| edge(a, b)).collect();
        Graph {
            edges: (0..size).map(|a| (MemberId(a), neighbours(a))).collect(),
            lame: Default::default(),
        }
    }

    fn graph(size: u16, linked: impl Fn(u16, u16) -> bool) -> Graph {
        timed(size, |a, b| (linked(a, b) && linked(b, a)).then_some(0))
    }

    fn plan(graph: &Graph, old: &Tree) -> Tree {
        Planner { graph, members: &Members::default(), anchor: ANCHOR, fan_out: 4 }.plan(old)
    }

    fn children(tree: &Tree, parent: u16) -> usize {
        tree.values().filter(|&&p| p == MemberId(parent)).count()
    }

    /// Edges between sites, each of which is every third member.
    fn crossings(tree: &Tree) -> usize {
        tree.iter().filter(|(child, parent)| child.0 % 3 != parent.0 % 3).count()
    }

    #[test]
    fn a_full_mesh_gets_a_shallow_tree_with_bounded_fan_out() {
        let tree = plan(&graph(17, |_, _| true), &Tree::new());
        assert_eq!((tree.len(), children(&tree, 0)), (16, 4));
        assert!((1..17).all(|member| children(&tree, member) <= 3));
        assert!(tree.values().all(|parent| *parent == ANCHOR || tree[parent] == ANCHOR));
    }

    #[test]
    fn only_the_children_of_a_lost_member_move() {
        let old = plan(&graph(31, |_, _| true), &Tree::new());
        let new = plan(&graph(31, |a, _| a != 1), &old);
        assert_eq!((children(&old, 1), new.len()), (3, 29));
        assert!(
            new.iter().all(|(child, parent)| old[child] == *parent || old[child] == MemberId(1))
        );
    }

    #[test]
    fn a_hub_takes_extra_children_only_while_they_have_no_other_link() {
        let star = plan(&graph(8, |a, b| a == 0 || b == 0), &Tree::new());
        assert_eq!(children(&star, 0), 7);
        assert_eq!(children(&plan(&graph(8, |_, _| true), &star), 0), 4);
    }

    #[test]
    fn a_chain_is_flattened_once_there_are_shorter_ways() {
        let chain = plan(&graph(5, |a, b| a.abs_diff(b) == 1), &Tree::new());
        assert_eq!(chain[&MemberId(4)], MemberId(3));
        assert_eq!(children(&plan(&graph(5, |_, _| true), &chain), 0), 4);
    }

    #[test]
    fn each_site_is_entered_once_whatever_the_tree_was() {
        for size in [6, 9, 15] {
            let blind = plan(&graph(size, |_, _| true), &Tree::new());
            let sites = timed(size, |a, b| Some(if a % 3 == b % 3 { 0 } else { 100 }));
            let tree = plan(&sites, &blind);
            assert!(crossings(&blind) > 2);
            assert_eq!((crossings(&tree), plan(&sites, &tree)), (2, tree.clone()));
        }
    }

    #[test]
    fn a_hub_with_excess_children_keeps_them_where_they_are() {
        let graph = timed(7, |a, b| match (a.min(b), a.max(b)) {
            (0, 1 | 2) | (3.., _) => Some(100),
            (0, _) => Some(50),
            _ => None,
        });
        let planner =
            Planner { graph: &graph, members: &Members::default(), anchor: ANCHOR, fan_out: 4 };
        let tree = planner.plan(&planner.repair(&planner.repair(&Tree::new())));
        assert_eq!((planner.repair(&tree), planner.plan(&tree)), (tree.clone(), tree));
    }

    #[test]
    fn each_zone_is_entered_once_though_all_are_equally_near() {
        let zones = (0..15).map(|n| (MemberId(n), Some(["a", "b", "c"][usize::from(n % 3)])));
        let (graph, members) = (graph(15, |_, _| true), Members::new(zones, 15));
        let planner = Planner { graph: &graph, members: &members, anchor: ANCHOR, fan_out: 4 };
        assert_eq!(crossings(&planner.plan(&plan(&graph, &Tree::new()))), 2);
    }
}
