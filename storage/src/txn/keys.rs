use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::slot::tag;
use crate::{Slot, SlotSet};

/// Keys are ordered bytes.
pub type Key = Bytes;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Keys {
    One(Key),
    /// From `start` up to but without `end`; with no end, all the rest.
    Range {
        start: Key,
        end: Option<Key>,
    },
}

impl Keys {
    pub fn prefix(prefix: &[u8]) -> Self {
        Self::Range { start: Bytes::copy_from_slice(prefix), end: prefix_end(prefix) }
    }

    /// Those of these keys that come after `key`.
    #[must_use]
    pub fn after(self, key: &[u8]) -> Self {
        self.from(&successor(key))
    }

    /// Those of these keys that do not come before `first`.
    pub(crate) fn from(self, first: &Key) -> Self {
        match self {
            Self::Range { start, end } => Self::Range { start: start.max(first.clone()), end },
            Self::One(one) if one >= *first => Self::One(one),
            Self::One(one) => Self::Range { start: one.clone(), end: Some(one) },
        }
    }

    pub fn start(&self) -> &Key {
        match self {
            Self::One(start) | Self::Range { start, .. } => start,
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::One(one) => **one == *key,
            Self::Range { start, end } => {
                **start <= *key && end.as_ref().is_none_or(|end| *key < **end)
            }
        }
    }

    /// What all of these keys start with.
    pub(crate) fn stem(&self) -> Key {
        match self {
            Self::One(key) => key.clone(),
            Self::Range { start, end } if *end == prefix_end(start) => start.clone(),
            Self::Range { start, end } => {
                start.slice(..shared_length(start, end.as_deref().unwrap_or_default()))
            }
        }
    }

    pub fn overlaps(&self, other: &Keys) -> bool {
        let later = self.start().max(other.start());
        self.contains(later) && other.contains(later)
    }

    /// The slots that these keys can be in: one, if they all share a tag.
    pub fn slots(&self) -> SlotSet {
        let Self::Range { start, end } = self else { return Slot::of(self.start()).into() };
        let group_end = tag(start).and_then(|tag| prefix_end(&start[..=tag.end]));
        match (end, group_end) {
            (Some(end), Some(group_end)) if *end <= group_end => Slot::of(start).into(),
            _ => SlotSet::ALL,
        }
    }
}

/// How many bytes the two start with alike.
pub(crate) fn shared_length(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The first key after `key`.
pub(crate) fn successor(key: &[u8]) -> Key {
    [key, &[0]].concat().into()
}

/// The first key after all that start with `prefix`.
fn prefix_end(prefix: &[u8]) -> Option<Key> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_holds_exactly_the_keys_that_start_with_it() {
        let keys: [&[u8]; 7] = [b"a", b"a\xff", b"a\xff\xff", b"b", b"\xff", b"\xff\0", b""];
        for (prefix, key) in keys.iter().flat_map(|prefix| keys.map(|key| (prefix, key))) {
            assert_eq!(Keys::prefix(prefix).contains(key), key.starts_with(prefix));
        }
    }

    #[test]
    fn a_range_stays_in_one_slot_only_inside_one_group() {
        assert_eq!(Keys::prefix(b"cart/{ann}").slots(), Slot::of(b"ann").into());
        assert_eq!(Keys::prefix(b"cart/{ann}/").after(b"cart/{ann}/3").slots().len(), 1);
        assert_eq!(Keys::prefix(b"cart/{ann").slots(), SlotSet::ALL);
        assert_eq!(Keys::prefix(b"cart/").after(b"cart/{ann}").slots(), SlotSet::ALL);
    }
}
