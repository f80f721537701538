//! The latest versions of the keys that clients read most, so that those reads need no search.

use std::cell::RefCell;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use crate::model::{Cursor, Head, Key, Version};

const BYTES_MAX: u64 = 64 << 20;
const ENTRY_BYTES: usize = 200;

/// Invariant: an entry is the last version of its key in the store.
pub(super) struct Latest(RefCell<Cache<Key, (Head, Bytes), Size>>);

#[derive(Clone)]
struct Size;

impl Weighter<Key, (Head, Bytes)> for Size {
    fn weight(&self, key: &Key, (_, value): &(Head, Bytes)) -> u64 {
        (ENTRY_BYTES + key.len() + value.len()) as u64
    }
}

impl Latest {
    pub fn new() -> Self {
        let entries = BYTES_MAX as usize / (2 * ENTRY_BYTES);
        Self(RefCell::new(Cache::with_weighter(entries, BYTES_MAX, Size)))
    }

    /// If the key's last version is here, and is that as of `at` too.
    pub fn get<T>(
        &self,
        key: &[u8],
        at: Revision,
        take: impl FnOnce(Head, &Bytes) -> T,
    ) -> Option<T> {
        let cache = self.0.borrow();
        let (head, value) = cache.get(key).filter(|(head, _)| head.revision <= at)?;
        Some(take(*head, value))
    }

    pub fn keep(&self, key: &[u8], head: Head, value: Bytes) {
        // The key may be a slice of a far larger buffer.
        self.0.borrow_mut().insert(Key::copy_from_slice(key), (head, value));
    }

    /// A key that is here stays, with its new version.
    pub fn note_inserted(&mut self, Version { key, head, value }: &Version) {
        let cache = self.0.get_mut();
        if let Some((key, _)) =
            cache.remove(key).filter(|(_, (old, _))| old.revision < head.revision)
        {
            cache.insert(key, (*head, value.clone()));
        }
    }

    pub fn note_removed(&mut self, Cursor { revision, key }: &Cursor) {
        self.0.get_mut().remove_if(key, |(head, _)| head.revision == *revision);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_only_a_last_version_and_only_from_its_revision_on() {
        let version = |revision, value: &'static str| Version {
            key: "k".into(),
            head: Head { revision: Revision(revision), stamp: None, backdated: None },
            value: value.into(),
        };
        let at = |cache: &Latest, revision| cache.get(b"k", Revision(revision), |_, it| it.clone());
        let (mut cache, old, new) = (Latest::new(), version(3, "old"), version(5, "new"));
        cache.note_inserted(&old);
        assert_eq!(at(&cache, 3), None, "nobody has read it");
        cache.keep(b"k", old.head, old.value.clone());
        cache.note_inserted(&new);
        cache.note_removed(&old.cursor());
        assert_eq!((at(&cache, 4), at(&cache, 5)), (None, Some("new".into())));
        cache.note_removed(&new.cursor());
        assert_eq!(at(&cache, 5), None);
    }
}
