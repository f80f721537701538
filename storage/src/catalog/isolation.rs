//! Which keys are under interval isolation, and their read marks.
//!
//! A write may be backdated only to after everyone who read what it replaces. The log does not
//! tell where a reader came to stand, or whether it committed, but it does tell the latest that it
//! could: its own revision, or if it only reads, its snapshot. Marks of that kind are the same on
//! every member, and need no votes, waits or handoff.

use std::collections::{BTreeMap, VecDeque};

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::model::{Key, Keys};
use crate::txn::{Op, Txn};

/// Changing any of these changes what a log means.
pub const PREFIXES_MAX: usize = 64;
const KEY_MARKS_MAX: usize = 65_536;
const RANGE_MARKS_MAX: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Isolation {
    #[default]
    Strict,
    Interval,
}

/// The isolation of each prefix. The longest that a key has counts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prefixes {
    rules: BTreeMap<Key, Isolation>,
    changed: Revision,
}

impl Prefixes {
    pub fn iter(&self) -> impl Iterator<Item = (&Key, Isolation)> {
        self.rules.iter().map(|(prefix, &isolation)| (prefix, isolation))
    }

    fn of(&self, key: &[u8]) -> Isolation {
        self.iter()
            .filter(|(prefix, _)| key.starts_with(prefix))
            .last()
            .unwrap_or((&Key::new(), Isolation::Strict))
            .1
    }

    /// Whether some of the keys may have this isolation.
    fn may_have(&self, keys: &Keys, isolation: Isolation) -> bool {
        let stem = keys.stem();
        let is_inside =
            |prefix: &Key| prefix.starts_with(&stem) && keys.overlaps(&Keys::prefix(prefix));
        self.of(&stem) == isolation
            || self.iter().any(|(prefix, its)| its == isolation && is_inside(prefix))
    }

    pub fn is_interval(&self, keys: &Keys) -> bool {
        !self.rules.is_empty() && !self.may_have(keys, Isolation::Strict)
    }

    fn touches_interval(&self, keys: &Keys) -> bool {
        !self.rules.is_empty() && self.may_have(keys, Isolation::Interval)
    }

    /// Whether a transaction that writes nothing must go through the log all the same. One key
    /// alone can always stand right after the version that was read.
    pub(crate) fn must_log(&self, txn: &Txn) -> bool {
        let is_changed = txn.read_set().is_some_and(|read_set| read_set.snapshot < self.changed);
        if self.rules.is_empty() && !is_changed {
            return false;
        }
        let mut seen: Vec<_> = txn.seen().collect();
        seen.dedup();
        !matches!(seen[..], [] | [Keys::One(_)])
            && (is_changed || seen.iter().any(|keys| self.touches_interval(keys)))
    }

    pub(super) fn set(
        &mut self,
        revision: Revision,
        prefix: Key,
        isolation: Option<Isolation>,
    ) -> Result<(), Refusal> {
        match isolation {
            None => drop(self.rules.remove(&prefix)),
            Some(_) if self.rules.len() >= PREFIXES_MAX && !self.rules.contains_key(&prefix) => {
                return Err(Refusal::TooManyPrefixes);
            }
            Some(isolation) => drop(self.rules.insert(Key::copy_from_slice(&prefix), isolation)),
        }
        self.changed = revision;
        Ok(())
    }
}

/// The latest readers of keys under interval isolation, absent keys and ranges included.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Marks {
    /// The marks are kept by the key's hash. A collision only makes a write stand later.
    keys: BTreeMap<u64, Revision>,
    ranges: VecDeque<(Keys, Revision)>,
    /// This mark counts for all keys, in place of the marks that have been collected.
    floor: Revision,
    highest: Revision,
}

impl Marks {
    /// The latest mark on what the transaction writes, if all its keys are under interval isolation.
    pub fn on(&self, prefixes: &Prefixes, txn: &Txn) -> Option<Revision> {
        txn.read_set()?;
        let written = || txn.ops().filter_map(Op::writes);
        let latest = written().map(|keys| match &keys {
            Keys::One(key) => {
                let ranges =
                    self.ranges.iter().filter(|(range, _)| range.contains(key)).map(|(_, at)| at);
                ranges.chain(self.keys.get(&hash(key))).copied().max().unwrap_or_default()
            }
            Keys::Range { .. } => self.highest,
        });
        let is_interval = txn.seen().chain(written()).all(|keys| prefixes.is_interval(&keys));
        is_interval.then(|| latest.fold(self.floor.max(prefixes.changed), Ord::max))
    }

    pub fn leave(&mut self, prefixes: &Prefixes, revision: Revision, txn: &Txn) {
        if prefixes.rules.is_empty() {
            return;
        }
        let mark = txn
            .read_set()
            .filter(|_| txn.is_read_only())
            .map_or(revision, |read_set| read_set.snapshot.min(revision));
        for keys in txn.seen().filter(|keys| prefixes.touches_interval(keys)) {
            self.highest = self.highest.max(mark);
            match keys {
                Keys::One(key) => {
                    let latest = self.keys.entry(hash(&key)).or_default();
                    *latest = mark.max(*latest);
                }
                range => {
                    let same = self.ranges.iter().position(|(old, _)| *old == range);
                    let old = same.and_then(|index| self.ranges.remove(index));
                    let mark = old.map_or(mark, |(_, old)| old.max(mark));
                    self.ranges.push_back((range.detached(), mark));
                    if self.ranges.len() > RANGE_MARKS_MAX {
                        self.floor =
                            self.floor.max(self.ranges.pop_front().map_or(mark, |(_, at)| at));
                    }
                }
            }
        }
        if self.keys.len() > KEY_MARKS_MAX {
            let mut marks: Vec<_> = self.keys.values().copied().collect();
            self.collect(*marks.select_nth_unstable(KEY_MARKS_MAX / 4).1);
        }
    }

    /// Forgets the marks up to `through`.
    pub fn collect(&mut self, through: Revision) {
        self.floor = self.floor.max(through);
        self.keys.retain(|_, at| *at > through);
        self.ranges.retain(|(_, at)| *at > through);
    }
}

fn hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::LeaseId;
    use crate::txn::Draft;

    fn prefixes(rules: &[(&'static str, Isolation)]) -> Prefixes {
        let mut prefixes = Prefixes::default();
        for &(prefix, its) in rules {
            prefixes.set(Revision(1), prefix.into(), Some(its)).unwrap()
        }
        prefixes
    }

    #[test]
    fn the_longest_prefix_counts() {
        let prefixes = prefixes(&[
            ("a/", Isolation::Interval),
            ("a/b", Isolation::Strict),
            ("z", Isolation::Strict),
        ]);
        let of = |keys: Keys| (prefixes.touches_interval(&keys), prefixes.is_interval(&keys));
        assert_eq!(prefixes.iter().count(), 3);
        assert_eq!([of(Keys::One("a/c".into())), of(Keys::prefix(b"a/c"))], [(true, true); 2]);
        assert_eq!([of(Keys::One("a/bc".into())), of(Keys::One("a".into()))], [(false, false); 2]);
        assert_eq!([of(Keys::prefix(b"a/")), of(Keys::prefix(b""))], [(true, false); 2]);
    }

    #[test]
    fn marks_stay_few_and_none_is_ever_lowered() {
        let (prefixes, mut marks) = (prefixes(&[("", Isolation::Interval)]), Marks::default());
        let key = |number: u64| Key::from(number.to_string());
        for number in 2..150_000 {
            let keys =
                if number % 500 == 0 { Keys::prefix(&key(number)) } else { Keys::One(key(number)) };
            let read = Op::Read { keys, limit: 1, revision: None, with_values: false };
            marks.leave(&prefixes, Revision(number), &Txn::of(vec![read]).unwrap());
        }
        assert!(marks.keys.len() <= KEY_MARKS_MAX && marks.ranges.len() <= RANGE_MARKS_MAX);
        for number in (2..150_000).step_by(249) {
            let mut draft = Draft::new(Revision(0), LeaseId::NONE);
            draft.extend(vec![Op::Put { key: key(number), value: key(0) }], Vec::new()).unwrap();
            assert!(
                marks.on(&prefixes, &draft.commit(Revision(0), |_| true)) >= Some(Revision(number))
            );
        }
        assert!(marks.floor < Revision(110_000));
    }
}
