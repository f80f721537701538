//! Finding the watchers that a write may concern, without looking at the others.

use std::collections::{BTreeMap, BTreeSet};

use super::WatchId;
use crate::txn::{Key, Keys};

/// Watchers by what all their keys start with.
#[derive(Default)]
pub(super) struct Interest {
    by_stem: BTreeMap<Key, BTreeSet<WatchId>>,
    /// How many stems have each length.
    lengths: BTreeMap<usize, usize>,
}

impl Interest {
    pub fn insert(&mut self, keys: &Keys, id: WatchId) {
        let stem = keys.stem();
        let length = stem.len();
        let ids = self.by_stem.entry(stem).or_default();
        *self.lengths.entry(length).or_default() += usize::from(ids.is_empty());
        ids.insert(id);
    }

    pub fn remove(&mut self, keys: &Keys, id: WatchId) {
        let stem = keys.stem();
        if self.by_stem.get_mut(&stem).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.by_stem.remove(&stem);
            self.lengths.entry(stem.len()).and_modify(|count| *count -= 1);
            self.lengths.retain(|_, count| *count > 0);
        }
    }

    /// Every watcher whose keys overlap `written`, and perhaps some more.
    pub fn near(&self, written: &Keys, mut visit: impl FnMut(WatchId)) {
        let stem = written.stem();
        let shorter = self
            .lengths
            .range(..=stem.len())
            .filter_map(|(&length, _)| self.by_stem.get(&stem[..length]));
        shorter.flatten().copied().for_each(&mut visit);
        if let Keys::Range { .. } = written {
            let longer = self
                .by_stem
                .range(stem.clone()..)
                .take_while(|(theirs, _)| theirs.starts_with(&stem));
            longer.flat_map(|(_, ids)| ids).copied().for_each(visit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_watcher_of_a_written_key_is_missed() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut keys = || {
            let [start, end] = [(); 2]
                .map(|()| Key::from_iter((0..rng.u8(0..4)).map(|_| [0, 1, 255][rng.usize(..3)])));
            match rng.u8(0..4) {
                0 => Keys::One(start),
                1 => Keys::prefix(&start),
                2 => Keys::Range { start, end: None },
                _ => Keys::Range { start, end: Some(end) },
            }
        };
        let (mut interest, mut watched) = (Interest::default(), BTreeMap::new());
        for id in (0..3000).map(WatchId) {
            interest.insert(watched.entry(id).or_insert_with(&mut keys), id);
            if watched.len() > 30 {
                watched.pop_first().into_iter().for_each(|(id, keys)| interest.remove(&keys, id));
            }
            let (written, mut near) = (keys(), BTreeSet::new());
            interest.near(&written, |id| near.extend([id]));
            assert!(near.iter().all(|id| watched.contains_key(id)));
            assert!(watched.iter().all(|(id, keys)| near.contains(id) || !keys.overlaps(&written)));
        }
    }
}
