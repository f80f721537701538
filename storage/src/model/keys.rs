use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::slot::tag;
use super::{Slot, SlotSet};

/// Keys are ordered bytes.
pub type Key = Bytes;

/// Keys that start with this are the cluster's own. No range that starts before them includes them.
pub(crate) const INTERNAL: &[u8] = b"\xff\0pulsetree\0";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Keys {
    One(Key),
    /// The keys from `start` up to but without `end`. With no end, they are all the rest.
    Range {
        start: Key,
        end: Option<Key>,
    },
}

impl Keys {
    pub fn prefix(prefix: &[u8]) -> Self {
        Self::Range { start: Bytes::copy_from_slice(prefix), end: prefix_end(prefix) }
    }

    /// Keeps only the keys that come after `key`.
    #[must_use]
    pub fn after(self, key: &[u8]) -> Self {
        let mut first = successor(key);
        // A range that started among the internal keys would include them.
        if first.starts_with(INTERNAL) && !self.start().starts_with(INTERNAL) {
            first = prefix_end(INTERNAL).expect("it has an end");
        }
        self.from(&first)
    }

    /// Keeps only the keys that do not come before `first`.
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

    /// The first key after them all, if there is one.
    pub fn end(&self) -> Option<Key> {
        match self {
            Self::One(key) => Some(successor(key)),
            Self::Range { end, .. } => end.clone(),
        }
    }

    /// A copy that does not keep a larger buffer in memory.
    pub(crate) fn detached(&self) -> Self {
        let copy = |key: &Key| Key::copy_from_slice(key);
        match self {
            Self::One(key) => Self::One(copy(key)),
            Self::Range { start, end } => {
                Self::Range { start: copy(start), end: end.as_ref().map(copy) }
            }
        }
    }

    /// About what they take in an action.
    pub(crate) fn bytes(&self) -> usize {
        let end = if let Self::Range { end: Some(end), .. } = self { end.len() } else { 0 };
        8 + self.start().len() + end
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::One(one) => **one == *key,
            Self::Range { start, end } => {
                **start <= *key
                    && end.as_ref().is_none_or(|end| *key < **end)
                    && (!key.starts_with(INTERNAL) || start.starts_with(INTERNAL))
            }
        }
    }

    /// Whether these are among the cluster's own keys.
    pub fn is_internal(&self) -> bool {
        self.start().starts_with(INTERNAL)
    }

    /// What all of these keys start with.
    pub(crate) fn stem(&self) -> Key {
        let Self::Range { start, end } = self else { return self.start().clone() };
        let mut length = shared_length(start, end.as_deref().unwrap_or_default());
        if length < start.len() && prefix_end(&start[..=length]) == *end {
            length += 1 + start[length + 1..].iter().take_while(|&&byte| byte == u8::MAX).count();
        }
        start.slice(..length)
    }

    /// Returns the same keys in order, with no key in two of the parts.
    pub(crate) fn union(mut parts: Vec<Keys>) -> Vec<Keys> {
        parts.retain(|keys| keys.contains(keys.start()));
        parts.sort_by(|a, b| a.start().cmp(b.start()));
        parts.dedup_by(|next, kept| {
            let overlaps = kept.overlaps(next);
            if overlaps && kept != next {
                let end = kept.end().zip(next.end()).map(|(a, b)| a.max(b));
                *kept = Keys::Range { start: kept.start().clone(), end };
            }
            overlaps
        });
        parts
    }

    pub fn overlaps(&self, other: &Keys) -> bool {
        let later = self.start().max(other.start());
        self.contains(later) && other.contains(later)
    }

    /// Like [`Self::overlaps`], on which the meaning of the log depends. But it also finds the keys that a range
    /// which starts among the internal keys shares with one that passes over those.
    pub(crate) fn meets(&self, other: &Keys) -> bool {
        let beyond = || {
            prefix_end(INTERNAL)
                .is_some_and(|first| self.contains(&first) && other.contains(&first))
        };
        self.overlaps(other) || (self.is_internal() != other.is_internal() && beyond())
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

impl fmt::Display for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = String::from_utf8_lossy(self.start());
        match self {
            Self::One(_) => write!(f, "the key {start:?}"),
            _ if *self == Self::prefix(self.start()) => write!(f, "the prefix {start:?}"),
            Self::Range { end: None, .. } => write!(f, "the range from {start:?} on"),
            Self::Range { end: Some(end), .. } => {
                write!(f, "the range from {start:?} to {:?}", String::from_utf8_lossy(end))
            }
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
    fn no_range_of_a_client_has_the_internal_keys() {
        let internal = Keys::One([INTERNAL, b"a"].concat().into());
        assert_eq!(
            [0, INTERNAL.len() - 1, INTERNAL.len()]
                .map(|length| Keys::prefix(&INTERNAL[..length]).overlaps(&internal)),
            [false, false, true]
        );
        let onwards = Keys::Range { start: Key::from_static(INTERNAL), end: None };
        assert!(Keys::prefix(b"").meets(&onwards) && !Keys::prefix(b"").meets(&internal));
        assert!(!Keys::prefix(b"").after(&INTERNAL[..INTERNAL.len() - 1]).overlaps(&internal));
    }

    #[test]
    fn every_page_of_a_prefix_has_it_for_a_stem() {
        for prefix in [&b"a/"[..], b"a\xff", b"\xff\xff", b""] {
            let last_page = Keys::prefix(prefix).after(&[prefix, b"k"].concat());
            assert_eq!([Keys::prefix(prefix).stem(), last_page.stem()], [prefix; 2]);
        }
        assert_eq!(Keys::Range { start: "a/k".into(), end: Some("a1".into()) }.stem(), "a");
    }

    #[test]
    fn a_range_stays_in_one_slot_only_inside_one_group() {
        assert_eq!(Keys::prefix(b"cart/{ann}").slots(), Slot::of(b"ann").into());
        assert_eq!(Keys::prefix(b"cart/{ann}/").after(b"cart/{ann}/3").slots().len(), 1);
        assert_eq!(Keys::prefix(b"cart/{ann").slots(), SlotSet::ALL);
        assert_eq!(Keys::prefix(b"cart/").after(b"cart/{ann}").slots(), SlotSet::ALL);
    }
}
