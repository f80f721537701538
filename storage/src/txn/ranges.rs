//! A set of ranges of keys, such as those that a transaction has deleted.

use std::collections::BTreeMap;
use std::ops::Bound;

use crate::model::{INTERNAL, Key, Keys};

/// Ranges of keys, kept by their starts. Invariant: none overlaps or touches another.
#[derive(Default)]
pub struct Ranges(BTreeMap<Key, Option<Key>>);

impl Ranges {
    pub fn insert(&mut self, mut start: Key, mut end: Option<Key>) {
        if end.as_ref().is_some_and(|end| *end <= start) {
            return;
        }
        loop {
            let upper = end.as_ref().map_or(Bound::Unbounded, Bound::Included);
            let last = self.0.range::<Key, _>((Bound::Unbounded, upper)).next_back();
            let met = last.filter(|(_, theirs)| theirs.as_ref().is_none_or(|it| *it >= start));
            let Some(first) = met.map(|(first, _)| first.clone()) else { break };
            end = end.zip(self.0.remove(&first).flatten()).map(|(a, b)| a.max(b));
            start = start.min(first);
        }
        self.0.insert(start, end);
    }

    /// The end of the range that `key` is in. Internal keys are in none.
    pub fn end_around(&self, key: &Key) -> Option<Option<&Key>> {
        let (_, end) = self.0.range::<Key, _>(..=key).next_back()?;
        let is_inside = end.as_ref().is_none_or(|end| key < end) && !key.starts_with(INTERNAL);
        is_inside.then_some(end.as_ref())
    }

    /// Returns the ranges in order.
    pub fn into_keys(self) -> impl Iterator<Item = Keys> {
        self.0.into_iter().map(|(start, end)| Keys::Range { start, end })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_in_the_set_exactly_if_it_is_in_an_inserted_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut set, mut inserted) = (Ranges::default(), Vec::new());
            for _ in 0..rng.u8(..8) {
                let start = rng.u8(2..30);
                let end = (rng.u8(..10) > 0).then(|| Key::from(vec![start + rng.u8(..8) - 2]));
                set.insert(vec![start].into(), end.clone());
                inserted.push(Keys::Range { start: vec![start].into(), end });
            }
            let has = |key: &Key| inserted.iter().any(|keys| keys.contains(key));
            for key in (0..40).map(|byte| Key::from(vec![byte])) {
                assert_eq!(set.end_around(&key).is_some(), has(&key));
                assert!(set.end_around(&key).flatten().is_none_or(|end| !has(end)));
            }
        }
    }
}
