//! Listing the live keys of a stretch with their hashes, so that two copies can be compared by digests.

use pulsetree_base::codec;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{ReadError, Reader};
use crate::model::{INTERNAL, Key, Keys, SLOTS, Slot, SlotSet};

const PARTS_MAX: u32 = 1 << 16;

/// The keys of some slots that are live at a revision, internal ones included, from `from` up to but without `end`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub slots: SlotSet,
    pub at: Revision,
    pub from: Key,
    pub end: Option<Key>,
    /// This seeds the hashes, so that nobody can prepare keys whose sums collide.
    pub salt: u64,
    /// Without this, a hash covers all of a version but its value.
    pub with_values: bool,
}

/// The start of a stretch, as one store has it.
pub(crate) struct Inventory {
    /// The keys in order, each with the hash of its live version.
    pub entries: Vec<(Key, u128)>,
    /// Where it ends, which is after the start of its stretch.
    pub end: Option<Key>,
}

/// How an inventory is divided, so that a difference can be narrowed down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Split {
    None,
    Slots,
    /// Into so many parts, which are different ones in each round.
    Hashed {
        parts: u32,
        round: u32,
    },
}

/// What an inventory amounts to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digests {
    pub end: Option<Key>,
    pub count: u32,
    pub sum: u128,
    pub parts: Vec<Digest>,
}

/// The number of a part's keys, and the sum of the low halves of their hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub count: u32,
    pub sum: u64,
}

impl Split {
    pub(crate) fn parts(self) -> usize {
        match self {
            Self::None => 0,
            Self::Slots => SLOTS,
            Self::Hashed { parts, .. } => parts.clamp(1, PARTS_MAX) as usize,
        }
    }

    pub(crate) fn part_of(self, key: &[u8], hash: u128) -> Option<usize> {
        match self {
            Self::None => None,
            Self::Slots => Some(Slot::of(key).index()),
            Self::Hashed { round, .. } => Some(
                (xxh3_128_with_seed(&hash.to_le_bytes(), round.into()) as u64 % self.parts() as u64)
                    as usize,
            ),
        }
    }
}

impl Inventory {
    pub fn digests(&self, split: Split) -> Digests {
        let mut parts = vec![Digest::default(); split.parts()];
        for (key, hash) in &self.entries {
            if let Some(index) = split.part_of(key, *hash) {
                let Digest { count, sum } = parts[index];
                parts[index] = Digest { count: count + 1, sum: sum.wrapping_add(*hash as u64) };
            }
        }
        let sum = self.entries.iter().fold(0u128, |sum, (_, hash)| sum.wrapping_add(*hash));
        Digests { end: self.end.clone(), count: self.entries.len() as u32, sum, parts }
    }

    /// Ends it where another has ended, if that is earlier. Returns whether it is.
    pub fn cut(&mut self, end: Option<&Key>) -> bool {
        let Some(end) = end.filter(|end| self.end.as_ref().is_none_or(|own| *end < own)) else {
            return false;
        };
        self.entries.retain(|(key, _)| key < end);
        self.end = Some(end.clone());
        true
    }
}

impl Reader<'_> {
    /// Stops once it has passed `keys_max` keys of any slot, or has read `bytes_max`.
    pub fn inventory(
        &self,
        stretch: &Stretch,
        keys_max: usize,
        bytes_max: usize,
    ) -> Result<Inventory, ReadError> {
        // A range that starts before the internal keys would leave them out.
        let before_internal = (*stretch.from < *INTERNAL).then(|| Key::from_static(INTERNAL));
        let end = stretch.end.iter().cloned().chain(before_internal).min();
        let keys = Keys::Range { start: stretch.from.clone(), end: end.clone() };
        let (mut entries, mut bytes, mut hashed) = (Vec::new(), 0, Vec::new());
        for (passed, found) in self.scan_all(&keys, stretch.at, SlotSet::ALL).enumerate() {
            let found = found?;
            if passed > 0 && (passed >= keys_max || bytes >= bytes_max) {
                return Ok(Inventory { entries, end: Some(found.key) });
            }
            if let Some((key, head)) = found.live().filter(|(key, _)| stretch.slots.holds_key(key))
            {
                hashed.clear();
                codec::encode_into(&(&key, head), &mut hashed);
                if stretch.with_values {
                    hashed.extend_from_slice(&self.value(&key, head.revision)?);
                }
                bytes += hashed.len();
                entries.push((key, xxh3_128_with_seed(&hashed, stretch.salt)));
            }
        }
        Ok(Inventory { entries, end })
    }
}
