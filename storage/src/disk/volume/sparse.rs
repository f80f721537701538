//! Follows redb's writes to a file, so that holes can be punched where its pages are free.
//!
//! A page that a durable commit shows as free, and that has not been written since, holds nothing
//! that redb will read, now or after a crash: redb itself may overwrite it at any time.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use redb::{BackendError, StorageBackend};

use super::page_set::PageSet;
use crate::disk::{Backend, PAGE_BYTES, lock};

const PAGE: u64 = PAGE_BYTES as u64;
/// One step punches at most this many pages, and begins no hole after this long. Where the file
/// system tells the device at once, even a small hole takes milliseconds.
const STEP_PAGES_MAX: u64 = 4096;
const STEP_TIME: Duration = Duration::from_millis(20);

#[derive(Clone, Debug)]
pub(super) struct Sparse {
    pub file: Arc<dyn Backend>,
    usage: Arc<Mutex<Usage>>,
}

#[derive(Debug, Default)]
struct Usage {
    /// The pages that may have blocks on the disk.
    backed: PageSet,
    /// Those of them that are known to be free.
    spare: PageSet,
    /// The pages written after the header was, which its commit does not know of.
    uncommitted: Vec<Range<u64>>,
    written_bytes: u64,
}

impl Sparse {
    pub fn new(file: Arc<dyn Backend>) -> Result<Self, BackendError> {
        let mut usage = Usage::default();
        usage.backed.insert(0..file.len()? / PAGE);
        Ok(Self { file, usage: Arc::new(Mutex::new(usage)) })
    }

    /// The bytes written since the last call.
    pub fn take_written(&self) -> u64 {
        std::mem::take(&mut lock(&self.usage).written_bytes)
    }

    /// Takes note of the pages that are free as of the last commit, which must have had two phases:
    /// the header is then the last thing that it wrote.
    pub fn set_free(&self, mut free: PageSet) {
        let usage = &mut *lock(&self.usage);
        for pages in &usage.uncommitted {
            free.remove(pages.clone());
        }
        free.intersect(&usage.backed);
        usage.spare = free;
    }

    /// Takes every page for free, once redb has closed a file that has no name.
    pub fn into_free(self) -> Self {
        let mut usage = lock(&self.usage);
        usage.spare = std::mem::take(&mut usage.backed);
        drop(usage);
        self
    }

    /// The size of the pages that are not known to be free.
    pub fn used_bytes(&self) -> u64 {
        let usage = lock(&self.usage);
        (usage.backed.len() - usage.spare.len()) * PAGE
    }

    /// How much punching would give back.
    pub fn spare_bytes(&self) -> u64 {
        lock(&self.usage).spare.len() * PAGE
    }

    /// Punches some holes, and returns whether more may be left. Pages are tried only once.
    pub fn punch(&self) -> io::Result<bool> {
        // The lock keeps a write from landing in a hole that is about to be made.
        let usage = &mut *lock(&self.usage);
        let (mut from, mut budget, started) = (0, STEP_PAGES_MAX, Instant::now());
        loop {
            let Some(pages) = usage.spare.first_run(from, budget) else { return Ok(false) };
            if let Err(error) = self.file.punch_hole(pages.start * PAGE..pages.end * PAGE) {
                let spare = std::mem::take(&mut usage.spare);
                usage.backed.subtract(&spare);
                return Err(error);
            }
            (from, budget) = (pages.end, budget - (pages.end - pages.start));
            usage.spare.remove(pages.clone());
            usage.backed.remove(pages);
            if budget == 0 || started.elapsed() >= STEP_TIME {
                return Ok(true);
            }
        }
    }
}

impl StorageBackend for Sparse {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut usage = lock(&self.usage);
        usage.backed.remove(len / PAGE..u64::MAX);
        usage.spare.remove(len / PAGE..u64::MAX);
        drop(usage);
        self.file.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let pages = offset / PAGE..(offset + data.len() as u64).div_ceil(PAGE);
        let mut usage = lock(&self.usage);
        usage.written_bytes += data.len() as u64;
        usage.backed.insert(pages.clone());
        usage.spare.remove(pages.clone());
        if offset == 0 {
            usage.uncommitted.clear();
        } else {
            usage.uncommitted.push(pages);
        }
        drop(usage);
        self.file.write(offset, data)
    }
}
