use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

use serde::{Deserialize, Serialize};

/// How many slots the keys are spread over. Part of the stored format.
pub const SLOTS: usize = 512;

/// The unit of placement: the keys of one slot are always held together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u16")]
pub struct Slot(u16);

impl Slot {
    /// Hashes the key's first non-empty `{tag}`, or the whole key if it has none.
    pub fn of(key: &[u8]) -> Self {
        let hashed = tag(key).map_or(key, |tag| &key[tag]);
        Self((xxhash_rust::xxh3::xxh3_64(hashed) % SLOTS as u64) as u16)
    }

    pub fn all() -> impl Iterator<Item = Slot> + Clone {
        (0..SLOTS as u16).map(Slot)
    }

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl TryFrom<u16> for Slot {
    type Error = &'static str;

    fn try_from(index: u16) -> Result<Self, Self::Error> {
        if usize::from(index) < SLOTS { Ok(Self(index)) } else { Err("no such slot") }
    }
}

/// Where the key's first non-empty tag is, without its braces.
pub(crate) fn tag(key: &[u8]) -> Option<std::ops::Range<usize>> {
    let find = |byte, from: usize| Some(from + key[from..].iter().position(|&b| b == byte)?);
    let mut from = 0;
    loop {
        let start = find(b'{', from)? + 1;
        let end = find(b'}', start)?;
        if end > start {
            return Some(start..end);
        }
        from = end;
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SlotSet([u64; SLOTS / 64]);

impl SlotSet {
    pub const NONE: Self = Self([0; SLOTS / 64]);
    pub const ALL: Self = Self([u64::MAX; SLOTS / 64]);

    pub fn insert(&mut self, slot: Slot) {
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] & (1 << (slot.index() % 64)) != 0
    }

    pub(crate) fn holds_key(&self, key: &[u8]) -> bool {
        self.contains(Slot::of(key))
    }

    pub fn covers(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    pub fn meets(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::NONE
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> {
        Slot::all().filter(move |&slot| self.contains(slot))
    }

    fn combine(self, other: Self, word: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|index| word(self.0[index], other.0[index])))
    }
}

impl BitOr for SlotSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }
}

impl BitAnd for SlotSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }
}

impl Sub for SlotSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }
}

impl BitOrAssign for SlotSet {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl SubAssign for SlotSet {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl From<Slot> for SlotSet {
    fn from(slot: Slot) -> Self {
        [slot].into_iter().collect()
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::NONE;
        for slot in slots {
            set.insert(slot);
        }
        set
    }
}

/// The union.
impl FromIterator<SlotSet> for SlotSet {
    fn from_iter<I: IntoIterator<Item = SlotSet>>(sets: I) -> Self {
        sets.into_iter().fold(Self::NONE, BitOr::bitor)
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.len() {
            0..=8 => f.debug_set().entries(self.iter().map(Slot::index)).finish(),
            count => write!(f, "{count} slots"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_non_empty_tag_is_hashed() {
        for key in ["{user}", "a/{user}/b", "{}{user}{other}", "}{user}"] {
            assert_eq!(Slot::of(key.as_bytes()), Slot::of(b"user"), "{key}");
        }
        assert_eq!(tag(b"{}"), None);
        assert_eq!(tag(b"{open"), None);
    }

    #[test]
    fn the_hash_is_fixed() {
        assert_eq!([b"a".as_slice(), b"colour"].map(|key| Slot::of(key).index()), [31, 152]);
    }
}
