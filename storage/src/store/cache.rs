//! The versions that clients read most, so that those reads need no search.

use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use pulsetree_pulse::Revision;
use quick_cache::Weighter;
use quick_cache::unsync;

use crate::model::{Cursor, Head, Key, Version};

const BYTES_MAX: u64 = 64 << 20;
const ENTRY_BYTES: usize = 200;

/// It has at most one version of each key. Any thread may use it, since versions never change.
pub(super) struct Cache(Mutex<unsync::Cache<Key, Entry, Size>>);

struct Entry {
    head: Head,
    value: Bytes,
    /// Whether it is known to be its key's last version in the store. Only the core can know that.
    is_last: bool,
}

#[derive(Clone)]
struct Size;

impl Weighter<Key, Entry> for Size {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        (ENTRY_BYTES + key.len() + entry.value.len()) as u64
    }
}

impl Cache {
    pub fn new() -> Self {
        let entries = BYTES_MAX as usize / (2 * ENTRY_BYTES);
        Self(Mutex::new(unsync::Cache::with_weighter(entries, BYTES_MAX, Size)))
    }

    fn entries(&self) -> MutexGuard<'_, unsync::Cache<Key, Entry, Size>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives `take` the key's last version, if that is here and is no later than `at`.
    pub fn last<T>(
        &self,
        key: &[u8],
        at: Revision,
        take: impl FnOnce(Head, &Bytes) -> T,
    ) -> Option<T> {
        let entries = self.entries();
        let entry = entries.get(key).filter(|it| it.is_last && it.head.revision <= at)?;
        Some(take(entry.head, &entry.value))
    }

    pub fn value(&self, key: &[u8], revision: Revision) -> Option<Bytes> {
        let entries = self.entries();
        Some(entries.get(key).filter(|it| it.head.revision == revision)?.value.clone())
    }

    /// An earlier version does not replace a later one.
    pub fn keep(&self, key: &[u8], head: Head, value: Bytes, is_last: bool) {
        let mut entries = self.entries();
        if is_last || entries.peek(key).is_none_or(|old| old.head.revision < head.revision) {
            // The key may be a slice of a far larger buffer.
            entries.insert(Key::copy_from_slice(key), Entry { head, value, is_last });
        }
    }

    /// A key that is here stays, with its new version.
    pub fn note_inserted(&self, Version { key, head, value }: &Version) {
        let mut entries = self.entries();
        if let Some((key, old)) =
            entries.remove(key).filter(|(_, old)| old.head.revision < head.revision)
        {
            entries.insert(key, Entry { head: *head, value: value.clone(), ..old });
        }
    }

    pub fn note_removed(&self, Cursor { revision, key }: &Cursor) {
        self.entries().remove_if(key, |entry| entry.head.revision == *revision);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(revision: u64, value: &'static str) -> Version {
        Version {
            key: "k".into(),
            head: Head { revision: Revision(revision), stamp: None, backdated: None },
            value: value.into(),
        }
    }

    fn at(cache: &Cache, revision: u64) -> Option<Bytes> {
        cache.last(b"k", Revision(revision), |_, it| it.clone())
    }

    #[test]
    fn it_gives_a_last_version_only_from_its_revision_on() {
        let (cache, old, new) = (Cache::new(), version(3, "old"), version(5, "new"));
        cache.note_inserted(&old);
        assert_eq!(at(&cache, 3), None, "nobody has read it");
        cache.keep(b"k", old.head, old.value.clone(), true);
        cache.note_inserted(&new);
        cache.note_removed(&old.cursor());
        assert_eq!((at(&cache, 4), at(&cache, 5)), (None, Some("new".into())));
        cache.note_removed(&new.cursor());
        assert_eq!(at(&cache, 5), None);
    }

    #[test]
    fn what_another_thread_has_read_is_given_only_for_its_own_revision() {
        let (cache, old) = (Cache::new(), version(3, "old"));
        cache.keep(b"k", old.head, old.value.clone(), false);
        assert_eq!((at(&cache, 9), cache.value(b"k", Revision(9))), (None, None));
        assert_eq!(cache.value(b"k", Revision(3)), Some(old.value));
    }
}
