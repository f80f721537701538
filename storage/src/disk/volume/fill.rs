//! Estimates how full the leaves of some tables are, without reading them all.
//!
//! Each sample is a random path from the root. Its leaf stands for as many as the product of the
//! numbers of children on the way.

use redb::StorageBackend;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::layout::{Commit, Node, Table};
use crate::disk::PAGE_BYTES;

const SAMPLES: u64 = 64;

#[derive(Clone, Copy, Default)]
pub(in crate::disk) struct Fill {
    pub leaf_bytes: f64,
    pub used_bytes: f64,
}

/// The last commit must have had two phases, and no other may be under way.
pub(super) fn estimate(file: &dyn StorageBackend, names: &[&str]) -> Option<Fill> {
    let (mut commit, mut fill) = (Commit::last(file)?, Fill::default());
    let tables = commit.rows(commit.tables)?;
    for root in names.iter().filter_map(|name| Table::find(&tables, name)?.root) {
        for sample in 0..SAMPLES {
            let (mut link, mut weight) = (root, 1.0 / SAMPLES as f64);
            let used_bytes = loop {
                match commit.node(link)? {
                    Node::Leaf { used_bytes } => break used_bytes,
                    Node::Branch(children) => {
                        let random = xxh3_64_with_seed(&link.checksum.to_le_bytes(), sample);
                        link = children[random as usize % children.len()];
                        weight *= children.len() as f64;
                    }
                }
            };
            fill.leaf_bytes += weight * (commit.pages_of(link).count() * PAGE_BYTES) as f64;
            fill.used_bytes += weight * used_bytes as f64;
        }
    }
    Some(fill)
}
