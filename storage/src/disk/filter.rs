//! A Bloom filter of the keys in the store file, so that a put of a new key needs no search.

use std::sync::atomic::{AtomicU64, Ordering};

/// Two megabytes. With a million keys, about one in a hundred others passes.
const WORDS: usize = 1 << 18;

/// Keys are never taken out. The more it has had, the more pass, until all do.
pub(super) struct Filter(Box<[AtomicU64]>);

impl Filter {
    pub fn new() -> Self {
        Self(std::iter::repeat_with(AtomicU64::default).take(WORDS).collect())
    }

    /// Readers learn of the key through the commit that follows, which orders this before them.
    pub fn insert(&self, key: &[u8]) {
        let (word, bits) = place(key);
        self.0[word].fetch_or(bits, Ordering::Relaxed);
    }

    pub fn may_have(&self, key: &[u8]) -> bool {
        let (word, bits) = place(key);
        self.0[word].load(Ordering::Relaxed) & bits == bits
    }
}

/// All of a key's bits are in one word, so that a lookup touches memory once.
fn place(key: &[u8]) -> (usize, u64) {
    // The low bits choose the key's slot.
    let hash = xxhash_rust::xxh3::xxh3_64(key) >> 16;
    let bits = [0, 6, 12].into_iter().fold(0, |bits, shift| bits | 1 << ((hash >> shift) % 64));
    ((hash >> 18) as usize % WORDS, bits)
}
