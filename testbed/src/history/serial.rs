//! Checking interactive transactions: that some serial order explains all that everyone read.
//!
//! It knows nothing of timestamps or marks. It draws who must precede whom, and looks for a cycle.

use std::collections::{BTreeMap, BTreeSet};

use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Isolation;
use pulsetree_storage::model::{Key, Keys};
use pulsetree_storage::txn::Failure;

use super::model::Model;
use super::{Anomaly, Kind, Log, Operation, Verdict, anomaly};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Write(Revision),
    /// By its index in the history.
    Reader(usize),
}

struct Graph {
    /// The revisions at which each key changed.
    versions: BTreeMap<Key, BTreeSet<Revision>>,
    edges: BTreeSet<(Node, Node)>,
}

pub(super) fn check(
    history: &[Operation],
    applied: &BTreeMap<Revision, &Operation>,
    model: &Model,
    log: &Log,
) -> Result<(), Anomaly> {
    let mut graph = Graph::new(model);
    let mut last_in_place = None;
    for revision in model.revisions() {
        let (node, mut is_in_place) = (Node::Write(revision), true);
        if let Some(operation) = applied.get(&revision) {
            let seen = graph.add_reads(node, operation, revision.previous(), model);
            let is_stale =
                |keys, snapshot| graph.changes(keys).any(|at| snapshot < at && at < revision);
            is_in_place = operation.txn.read_set().is_none_or(|read_set| {
                !read_set.reads.iter().any(|keys| is_stale(keys, read_set.snapshot))
            });
            let is_touched = |key: &Key| {
                graph.versions[key].contains(&revision)
                    || seen.iter().any(|keys| keys.contains(key))
            };
            if !is_in_place
                && graph.versions.keys().any(|key| {
                    is_touched(key) && isolation(log, key, revision) == Isolation::Strict
                })
            {
                return anomaly(
                    "a strict transaction committed on what had been replaced",
                    operation,
                );
            }
        }
        // Those whose reads were still current keep the order of the log.
        if is_in_place {
            graph.edges.extend(last_in_place.replace(node).map(|last| (last, node)));
        }
    }
    for (index, operation) in history.iter().enumerate() {
        match (&operation.verdict, &operation.kind, operation.txn.read_set()) {
            (Verdict::Done(reply), Kind::Read, _)
            | (Verdict::Done(reply), Kind::LocalRead, Some(_)) => {
                graph.add_reads(Node::Reader(index), operation, reply.revision, model);
            }
            (Verdict::Failed(Failure::Conflict(keys)), _, read_set) => {
                let read_set = read_set.filter(|read_set| read_set.reads.contains(keys));
                if !read_set
                    .is_some_and(|read_set| graph.changes(keys).any(|at| at > read_set.snapshot))
                {
                    return anomaly(
                        "a conflict names keys that it did not read, or that did not change",
                        operation,
                    );
                }
            }
            _ => {}
        }
    }
    let cycle: Vec<_> = graph
        .into_cycles()
        .into_iter()
        .map(|node| match node {
            Node::Write(revision) => (node, applied.get(&revision).copied()),
            Node::Reader(index) => (node, Some(&history[index])),
        })
        .collect();
    if cycle.is_empty() {
        Ok(())
    } else {
        Err(Anomaly(format!("no serial order has all of {cycle:?}")))
    }
}

fn isolation(log: &Log, key: &Key, at: Revision) -> Isolation {
    let rules: BTreeMap<_, _> = log.isolations.range(..at).map(|(_, rule)| rule.clone()).collect();
    let own = rules.into_iter().filter(|(prefix, _)| key.starts_with(prefix));
    own.filter_map(|(_, isolation)| isolation).next_back().unwrap_or_default()
}

impl Graph {
    fn new(model: &Model) -> Self {
        let mut graph = Self { versions: BTreeMap::new(), edges: BTreeSet::new() };
        for revision in model.revisions().skip(1) {
            for event in model.events(&Keys::prefix(b""), revision, false) {
                let versions = graph.versions.entry(event.record.key).or_default();
                graph.edges.extend(
                    versions.last().map(|&last| (Node::Write(last), Node::Write(revision))),
                );
                versions.insert(revision);
            }
        }
        graph
    }

    fn changes(&self, keys: &Keys) -> impl Iterator<Item = Revision> {
        self.versions.iter().filter(|(key, _)| keys.contains(key)).flat_map(|(_, all)| all).copied()
    }

    /// It follows each version that it saw, and precedes the next. Returns the keys that it saw.
    fn add_reads(
        &mut self,
        node: Node,
        operation: &Operation,
        after: Revision,
        model: &Model,
    ) -> Vec<Keys> {
        let seen = model.run(&operation.txn, after).map(|run| run.seen).unwrap_or_default();
        let earlier = operation
            .txn
            .read_set()
            .into_iter()
            .flat_map(|it| it.reads.iter().map(|keys| (keys.clone(), it.snapshot)));
        let reads: Vec<_> = seen.into_iter().map(|keys| (keys, after)).chain(earlier).collect();
        for (keys, at) in &reads {
            for (_, versions) in self.versions.iter().filter(|(key, _)| keys.contains(key)) {
                self.edges.extend(
                    versions.range(..=at).next_back().map(|&seen| (Node::Write(seen), node)),
                );
                let next = versions.range(at.next()..).next().map(|&next| Node::Write(next));
                self.edges.extend(next.filter(|&next| next != node).map(|next| (node, next)));
            }
        }
        reads.into_iter().map(|(keys, _)| keys).collect()
    }

    /// What is left after taking away, again and again, the nodes that are first or last.
    fn into_cycles(mut self) -> BTreeSet<Node> {
        loop {
            let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = self.edges.iter().copied().unzip();
            let count = self.edges.len();
            self.edges.retain(|(from, to)| targets.contains(from) && sources.contains(to));
            if self.edges.len() == count {
                return sources;
            }
        }
    }
}
