//! A Bloom filter of the keys in the store file, so that a put of a new key needs no search.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

/// Two megabytes. With a million keys, about one in a hundred others passes.
const WORDS: usize = 1 << 18;
/// The first keys go into a small table, so that a peer can have many small stores.
const FIRST_WORDS: usize = 1 << 12;
const FIRST_KEYS: usize = 2 * FIRST_WORDS;

/// Keys are never taken out. The more it has had, the more pass, until all do.
pub(super) struct Filter {
    first: Table,
    keys: AtomicUsize,
    rest: OnceLock<Table>,
}

struct Table(Box<[AtomicU64]>);

impl Filter {
    pub fn new() -> Self {
        Self { first: Table::new(FIRST_WORDS), keys: AtomicUsize::new(0), rest: OnceLock::new() }
    }

    /// Readers learn of the key through the commit that follows, which orders this before them.
    pub fn insert(&self, key: &[u8]) {
        let hash = hash(key);
        if self.first.has(hash) {
            return;
        }
        let is_early = self.keys.fetch_add(1, Ordering::Relaxed) < FIRST_KEYS;
        let table =
            if is_early { &self.first } else { self.rest.get_or_init(|| Table::new(WORDS)) };
        let (word, bits) = table.place(hash);
        word.fetch_or(bits, Ordering::Relaxed);
    }

    pub fn may_have(&self, key: &[u8]) -> bool {
        let hash = hash(key);
        self.first.has(hash) || self.rest.get().is_some_and(|rest| rest.has(hash))
    }
}

impl Table {
    fn new(words: usize) -> Self {
        Self(std::iter::repeat_with(AtomicU64::default).take(words).collect())
    }

    fn has(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        word.load(Ordering::Relaxed) & bits == bits
    }

    /// All of a key's bits are in one word, so that a lookup touches memory once.
    fn place(&self, hash: u64) -> (&AtomicU64, u64) {
        let bits = [0, 6, 12].into_iter().fold(0, |bits, shift| bits | 1 << ((hash >> shift) % 64));
        (&self.0[(hash >> 18) as usize & (self.0.len() - 1)], bits)
    }
}

/// The low bits of the whole hash choose the key's slot.
fn hash(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(key) >> 16
}
