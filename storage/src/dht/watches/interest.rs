//! Finding the watchers that writes may concern, without looking at the others.
//!
//! Watchers of the same keys are one group. A write marks the groups, and the watchers are told
//! once for all the writes of a turn.

use std::collections::{BTreeMap, BTreeSet};

use pulsetree_pulse::Revision;

use crate::dht::ids::WatchId;
use crate::model::{INTERNAL, Key, Keys, SlotSet};

/// An action that has had this many groups looked at is taken to concern them all.
const GROUPS_MAX: usize = 400_000;

#[derive(Default)]
pub(super) struct Interest {
    /// The groups, by what all of their keys start with. Most stems have one group, but a map has
    /// room for eleven, so the groups are boxed.
    by_stem: BTreeMap<Key, BTreeMap<Keys, Box<Group>>>,
    /// How many stems have each length.
    lengths: BTreeMap<usize, usize>,
    touched: Vec<Keys>,
}

struct Group {
    ids: BTreeSet<WatchId>,
    slots: SlotSet,
    touch: Option<Touch>,
}

/// Where a group's keys may have been written.
#[derive(Clone, Copy)]
pub(super) struct Touch {
    pub first: Revision,
    pub last: Revision,
    pub slots: SlotSet,
}

impl Interest {
    pub fn insert(&mut self, keys: &Keys, id: WatchId) {
        let stem = keys.stem();
        let length = stem.len();
        let groups = self.by_stem.entry(stem).or_default();
        *self.lengths.entry(length).or_default() += usize::from(groups.is_empty());
        let fresh = || Box::new(Group { ids: BTreeSet::new(), slots: keys.slots(), touch: None });
        groups.entry(keys.clone()).or_insert_with(fresh).ids.insert(id);
    }

    pub fn remove(&mut self, keys: &Keys, id: WatchId) {
        let stem = keys.stem();
        let Some(groups) = self.by_stem.get_mut(&stem) else { return };
        if groups.get_mut(keys).is_some_and(|group| group.ids.remove(&id) && group.ids.is_empty()) {
            groups.remove(keys);
        }
        if groups.is_empty() {
            self.by_stem.remove(&stem);
            self.lengths.entry(stem.len()).and_modify(|count| *count -= 1);
            self.lengths.retain(|_, count| *count > 0);
        }
    }

    /// The action at `revision` may write these keys. Returns how many groups were looked at.
    pub fn note_writes(
        &mut self,
        revision: Revision,
        writes: impl IntoIterator<Item = Keys>,
    ) -> usize {
        if self.by_stem.is_empty() {
            return 0;
        }
        let mut count = 0;
        for written in writes {
            count += self.note_write(revision, &written);
            if count > GROUPS_MAX {
                // Marking too many only makes them ask in vain.
                return count
                    + [b"", INTERNAL]
                        .map(|it| self.note_write(revision, &Keys::prefix(it)))
                        .iter()
                        .sum::<usize>();
            }
        }
        count
    }

    fn note_write(&mut self, revision: Revision, written: &Keys) -> usize {
        let mut count = 0;
        let (Self { by_stem, lengths, touched }, stem, written_slots) =
            (self, written.stem(), written.slots());
        let mut mark = |groups: &mut BTreeMap<Keys, Box<Group>>| {
            count += groups.len();
            for (keys, group) in groups.iter_mut().filter(|(keys, _)| keys.meets(written)) {
                touched.extend(group.touch.is_none().then(|| keys.clone()));
                let slots = group.slots & written_slots;
                let touch =
                    group.touch.get_or_insert(Touch { first: revision, last: revision, slots });
                (touch.last, touch.slots) = (revision, touch.slots | slots);
            }
        };
        for (&length, _) in lengths.range(..=stem.len()) {
            if let Some(groups) = by_stem.get_mut(&stem[..length]) {
                mark(groups);
            }
        }
        if let Keys::Range { .. } = written {
            let longer = by_stem
                .range_mut(stem.clone()..)
                .take_while(|(theirs, _)| theirs.starts_with(&stem));
            for (_, groups) in longer {
                mark(groups);
            }
        }
        count
    }

    /// Shows `visit` each watcher that the writes since the last call concern.
    pub fn drain(&mut self, mut visit: impl FnMut(WatchId, Touch)) {
        for keys in self.touched.drain(..) {
            if let Some(group) = self.by_stem.get_mut(&keys.stem()).and_then(|it| it.get_mut(&keys))
                && let Some(touch) = group.touch.take()
            {
                for &id in &group.ids {
                    visit(id, touch);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_watchers_of_a_written_key_are_found() {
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
            if watched.len() > 30
                && let Some((id, keys)) = watched.pop_first()
            {
                interest.remove(&keys, id);
            }
            let (written, mut found) = (keys(), BTreeSet::new());
            interest.note_writes(Revision(id.0), [written.clone()]);
            interest.drain(|id, _| assert!(found.insert(id)));
            assert!(
                watched
                    .iter()
                    .filter(|(_, keys)| keys.overlaps(&written))
                    .map(|(id, _)| id)
                    .eq(&found)
            );
        }
    }
}
