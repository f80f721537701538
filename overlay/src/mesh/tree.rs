//! Planning the spanning tree.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_quorum::MemberId;

use super::graph::{Graph, HOP_COST};

/// Each member's parent. The anchor has no entry.
pub type Tree = BTreeMap<MemberId, MemberId>;

/// Spans the anchor's component, keeping the edges of `old` where it can. A member gets more than
/// `fan_out` children only when they have no other way in.
pub(super) fn repair(graph: &Graph, anchor: MemberId, old: &Tree, fan_out: usize) -> Tree {
    Growth::run(graph, anchor, old, fan_out).tree
}

/// The same, unless a tree planned afresh is much shallower.
pub(super) fn plan(graph: &Graph, anchor: MemberId, old: &Tree, fan_out: usize) -> Tree {
    let repaired = Growth::run(graph, anchor, old, fan_out);
    let nothing = Tree::new();
    let fresh = Growth::run(graph, anchor, &nothing, fan_out);
    if fresh.delay_total() * 5 < repaired.delay_total() * 4 { fresh.tree } else { repaired.tree }
}

struct Growth<'a> {
    graph: &'a Graph,
    old: &'a Tree,
    fan_out: usize,
    tree: Tree,
    attached: BTreeMap<MemberId, Node>,
}

#[derive(Clone, Copy)]
struct Node {
    /// From the anchor and back.
    delay: Duration,
    children: usize,
}

impl<'a> Growth<'a> {
    fn run(graph: &'a Graph, anchor: MemberId, old: &'a Tree, fan_out: usize) -> Self {
        let mut growth = Self { graph, old, fan_out, tree: Tree::new(), attached: BTreeMap::new() };
        growth.attach(anchor, Duration::ZERO);
        while let Some((parent, child, delay)) = growth.best_edge() {
            growth.link(parent, child);
            growth.attach(child, delay);
        }
        growth
    }

    fn capacity(&self, parent: MemberId) -> usize {
        if self.graph.lame.contains(parent) { 0 } else { self.fan_out }
    }

    fn link(&mut self, parent: MemberId, child: MemberId) {
        self.tree.insert(child, parent);
        self.attached.get_mut(&parent).expect("parents are attached first").children += 1;
    }

    /// Attaches `head`, and with it whatever hung from it before and still can.
    fn attach(&mut self, head: MemberId, delay: Duration) {
        self.attached.insert(head, Node { delay, children: 0 });
        let mut parents = vec![head];
        while let Some(parent) = parents.pop() {
            for &(child, edge) in self.graph.neighbours(parent) {
                let Node { delay, children } = self.attached[&parent];
                let kept =
                    self.old.get(&child) == Some(&parent) && children < self.capacity(parent);
                if kept && !self.attached.contains_key(&child) {
                    self.link(parent, child);
                    self.attached
                        .insert(child, Node { delay: delay + edge + HOP_COST, children: 0 });
                    parents.push(child);
                }
            }
        }
    }

    fn best_edge(&self) -> Option<(MemberId, MemberId, Duration)> {
        let edges = self.attached.iter().flat_map(|(&parent, node)| {
            let loose = self.graph.neighbours(parent).iter();
            loose.filter(|(child, _)| !self.attached.contains_key(child)).map(
                move |&(child, edge)| {
                    let excess = (
                        self.graph.lame.contains(parent),
                        (node.children + 1).saturating_sub(self.fan_out),
                    );
                    let delay = node.delay + edge + HOP_COST;
                    (excess, self.has_loose_parent(child), delay, node.children, parent, child)
                },
            )
        });
        edges.min().map(|(_, _, delay, _, parent, child)| (parent, child, delay))
    }

    /// Such a member need not move: it comes along when its parent is attached.
    fn has_loose_parent(&self, member: MemberId) -> bool {
        self.old.get(&member).is_some_and(|parent| {
            !self.attached.contains_key(parent)
                && self.graph.neighbours(member).iter().any(|(other, _)| other == parent)
        })
    }

    fn delay_total(&self) -> Duration {
        self.attached.values().map(|node| node.delay).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANCHOR: MemberId = MemberId(0);

    fn graph(size: u16, linked: impl Fn(u16, u16) -> bool) -> Graph {
        let neighbours = |a| {
            let others = (0..size).filter(|&b| a != b && linked(a, b) && linked(b, a));
            others.map(|b| (MemberId(b), Duration::ZERO)).collect()
        };
        Graph {
            edges: (0..size).map(|a| (MemberId(a), neighbours(a))).collect(),
            lame: Default::default(),
        }
    }

    fn children(tree: &Tree, parent: u16) -> usize {
        tree.values().filter(|&&p| p == MemberId(parent)).count()
    }

    #[test]
    fn a_full_mesh_gets_a_shallow_tree_with_bounded_fan_out() {
        let tree = plan(&graph(21, |_, _| true), ANCHOR, &Tree::new(), 4);
        assert_eq!(tree.len(), 20);
        assert!((0..21).all(|member| children(&tree, member) <= 4));
        assert!(tree.values().all(|parent| *parent == ANCHOR || tree[parent] == ANCHOR));
    }

    #[test]
    fn only_the_children_of_a_lost_member_move() {
        let old = plan(&graph(31, |_, _| true), ANCHOR, &Tree::new(), 4);
        let new = plan(&graph(31, |a, _| a != 1), ANCHOR, &old, 4);
        assert_eq!((children(&old, 1), new.len()), (4, 29));
        assert!(
            new.iter().all(|(child, parent)| old[child] == *parent || old[child] == MemberId(1))
        );
    }

    #[test]
    fn a_hub_takes_extra_children_only_while_they_have_no_other_link() {
        let star = plan(&graph(8, |a, b| a == 0 || b == 0), ANCHOR, &Tree::new(), 4);
        assert_eq!(children(&star, 0), 7);
        assert_eq!(children(&plan(&graph(8, |_, _| true), ANCHOR, &star, 4), 0), 4);
    }

    #[test]
    fn a_chain_is_flattened_once_there_are_shorter_ways() {
        let chain = plan(&graph(5, |a, b| a.abs_diff(b) == 1), ANCHOR, &Tree::new(), 4);
        assert_eq!(chain[&MemberId(4)], MemberId(3));
        assert_eq!(children(&plan(&graph(5, |_, _| true), ANCHOR, &chain, 4), 0), 4);
    }
}
