//! The table that tells whether a key can have been written since a recent revision.
//!
//! The log alone shows which keys an action *may* write, so the table is the same on every member.
//! It can only err by taking a key for written. Changing its limits or its hash changes what a log means.

use std::collections::{HashMap, VecDeque};

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize, Serializer};

use crate::model::Keys;

const KEYS_MAX: usize = 16_384;
const RANGES_MAX: usize = 16;

type Hash = [u8; 4];

/// Invariant: every possible write after `complete_after` is in `keys` or in `ranges`, oldest first.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "Stored")]
pub(super) struct RecentWrites {
    complete_after: Revision,
    keys: VecDeque<(Revision, Hash)>,
    ranges: VecDeque<(Revision, Keys)>,
    /// The last revision that `keys` has for each hash.
    latest: HashMap<Hash, Revision>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    complete_after: Revision,
    /// Each revision is given by its distance from the one before, which mostly takes one byte.
    keys: Vec<(u64, Hash)>,
    ranges: VecDeque<(Revision, Keys)>,
}

impl RecentWrites {
    pub fn after(last_write: Revision) -> Self {
        let (keys, ranges, latest) = Default::default();
        Self { complete_after: last_write, keys, ranges, latest }
    }

    pub fn note(&mut self, revision: Revision, written: &Keys) {
        if let Keys::One(key) = written {
            self.keys.push_back((revision, hash(key)));
            self.latest.insert(hash(key), revision);
        } else {
            self.ranges.push_back((revision, written.detached()));
        }
        if self.keys.len() > KEYS_MAX {
            self.forget_through(self.keys[0].0);
        } else if self.ranges.len() > RANGES_MAX {
            self.forget_through(self.ranges[0].0);
        }
    }

    pub fn forget_through(&mut self, through: Revision) {
        while let Some(&(revision, hash)) = self.keys.front().filter(|it| it.0 <= through) {
            self.keys.pop_front();
            self.complete_after = self.complete_after.max(revision);
            if self.latest.get(&hash) == Some(&revision) {
                self.latest.remove(&hash);
            }
        }
        while let Some(&(revision, _)) = self.ranges.front().filter(|it| it.0 <= through) {
            self.ranges.pop_front();
            self.complete_after = self.complete_after.max(revision);
        }
    }

    /// It cannot tell that of a range, since it keeps only the hashes of keys.
    pub fn is_unwritten_after(&self, at: Revision, keys: &Keys) -> bool {
        let Keys::One(key) = keys else { return false };
        let mut later_ranges = self.ranges.iter().rev().take_while(|(revision, _)| *revision > at);
        at >= self.complete_after
            && self.latest.get(&hash(key)).is_none_or(|&written| written <= at)
            && !later_ranges.any(|(_, range)| range.contains(key))
    }
}

fn hash(key: &[u8]) -> Hash {
    // The low bits choose the key's slot.
    ((xxhash_rust::xxh3::xxh3_64(key) >> 32) as u32).to_le_bytes()
}

impl Serialize for RecentWrites {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut before = Revision(0);
        let keys = self.keys.iter().map(|&(revision, hash)| {
            (revision.0 - std::mem::replace(&mut before, revision).0, hash)
        });
        let (complete_after, ranges) = (self.complete_after, self.ranges.clone());
        Stored { complete_after, keys: keys.collect(), ranges }.serialize(serializer)
    }
}

impl From<Stored> for RecentWrites {
    fn from(Stored { complete_after, keys, ranges }: Stored) -> Self {
        let keys: VecDeque<_> = (keys.into_iter())
            .scan(Revision(0), |revision, (distance, hash)| {
                revision.0 = revision.0.saturating_add(distance);
                Some((*revision, hash))
            })
            .collect();
        let latest = keys.iter().map(|&(revision, hash)| (hash, revision)).collect();
        Self { complete_after, keys, ranges, latest }
    }
}

#[cfg(test)]
mod tests {
    use pulsetree_base::codec;

    use super::*;

    fn one(number: usize) -> Keys {
        Keys::One(format!("k{number}").into())
    }

    #[test]
    fn it_never_takes_a_written_key_for_unwritten_however_much_it_forgets() {
        let mut rng = fastrand::Rng::with_seed(14);
        let (mut table, mut written) = (RecentWrites::after(Revision(0)), HashMap::new());
        let mut confirmed = 0;
        for now in 1..60_000 {
            let number = rng.usize(10_000..40_000);
            if now > 40_000 && rng.u8(..50) == 0 {
                table.note(Revision(now), &Keys::prefix(format!("k{}", number / 10).as_bytes()));
                written.extend((0..10).map(|digit| (number / 10 * 10 + digit, now)));
            } else {
                table.note(Revision(now), &one(number));
                written.insert(number, now);
            }
            if now % 20_000 == 0 {
                assert_eq!(codec::decode::<RecentWrites>(&codec::encode(&table)).unwrap(), table);
            }
            let (asked, at) = (rng.usize(10_000..40_000), now.saturating_sub(rng.u64(..30_000)));
            if table.is_unwritten_after(Revision(at), &one(asked)) {
                assert!(written.get(&asked).is_none_or(|&last| last <= at));
                confirmed += 1;
            }
            assert!(table.latest.len() <= KEYS_MAX && table.ranges.len() <= RANGES_MAX);
        }
        assert!(confirmed > 10_000, "{confirmed}");
    }

    #[test]
    fn an_emptied_table_still_confirms_what_was_read_at_the_last_write() {
        let mut table = RecentWrites::after(Revision(1));
        table.note(Revision(5), &one(1));
        table.forget_through(Revision(9));
        assert!(table.is_unwritten_after(Revision(5), &one(1)));
        assert!(!table.is_unwritten_after(Revision(4), &one(2)));
    }
}
