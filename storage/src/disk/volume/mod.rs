//! A redb database that gives space back while it is in use.
//!
//! redb reuses free pages, but moves none unless it has the file to itself for as long as that takes.
//! So two things are done here, in small steps between writes. Holes are punched where pages have
//! stayed free, which returns their blocks and needs no space. A file that is far longer than its
//! data is then *rewritten*: the rows are copied to a replacement, which takes its name.

mod allocator;
mod fill;
mod instance;
mod layout;
mod page_set;
mod pages;
mod rewrite;
mod shrink;
mod sparse;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use redb::{ReadTransaction, ReadableDatabase, WriteTransaction};

use super::{Backend, DiskError, exclusively, lock};
use fill::Fill;
pub(super) use instance::Instance;
pub(super) use rewrite::{CopyRows, copy_rows, read_rows};
use shrink::{Shrinker, Step};

const PUNCH_PAUSE: Duration = Duration::from_millis(1);

/// What differs between the kinds of file.
pub(super) struct Schema {
    /// What to call it in the log.
    pub name: &'static str,
    pub cache_bytes: usize,
    pub create_tables: fn(&WriteTransaction) -> Result<(), DiskError>,
    /// Between them these copy every table but that of single values, in this order.
    pub copies: &'static [CopyRows],
}

pub(super) struct Volume {
    /// Nobody holds this while waiting for the disk.
    current: Mutex<Arc<Instance>>,
    /// Held for every change to the files. `None` after a failure.
    shrinker: Mutex<Option<Shrinker>>,
    /// This is as of the last step of shrinking, so that reading it never waits for the disk.
    used_bytes: AtomicU64,
}

/// The outcome of a step of shrinking.
pub(super) struct Shrunk {
    /// When the next is due. Without one, nothing is left to do until the next write.
    pub next: Option<Instant>,
    pub is_replaced: bool,
}

impl Volume {
    /// `sums` holds the checksums of `data`'s pages.
    pub fn open(
        data: Arc<dyn Backend>,
        sums: Option<Arc<dyn Backend>>,
        schema: &'static Schema,
    ) -> Result<Self, DiskError> {
        [&data].into_iter().chain(&sums).try_for_each(|file| file.remove_replacement())?;
        let current = Mutex::new(Arc::new(Instance::open(data, sums, schema)?));
        Ok(Self {
            current,
            shrinker: Mutex::new(Some(Shrinker::new(schema))),
            used_bytes: u64::MAX.into(),
        })
    }

    pub fn current(&self) -> Arc<Instance> {
        lock(&self.current).clone()
    }

    pub fn read<T>(
        &self,
        look: impl FnOnce(&ReadTransaction) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        let instance = self.current();
        let read = instance.database.begin_read()?;
        look(&read)
    }

    /// Returns once the changes are flushed.
    ///
    /// During a rewrite, `change` is made to the replacement too. That has all the single values,
    /// but only some of the other rows.
    pub fn write<T>(
        &self,
        change: impl Fn(&WriteTransaction) -> Result<T, DiskError>,
    ) -> Result<T, DiskError> {
        exclusively(&self.shrinker, |shrinker| {
            let instance = self.current();
            let mut write = instance.database.begin_write()?;
            // The others are walked whole at every start. Page checksums also need the two phases.
            write.set_quick_repair(instance.sums.is_some());
            let outcome = change(&write)?;
            write.commit()?;
            shrinker.repeat(&instance, |write| change(write).map(drop));
            Ok(outcome)
        })
    }

    /// Whether the file is long enough to be worth shrinking.
    pub fn is_large(&self) -> Result<bool, DiskError> {
        Ok(self.current().length()? > shrink::SLACK_BYTES)
    }

    /// Whether the file system can spare `bytes` for work that can wait.
    pub fn has_room(&self, bytes: usize) -> bool {
        shrink::has_room(&self.current(), bytes as u64)
    }

    /// How full the leaves of some tables are, if that can be told. The file must have page checksums.
    pub fn fill(&self, tables: &[&str]) -> Result<Option<Fill>, DiskError> {
        exclusively(&self.shrinker, |_| Ok(fill::estimate(&self.current().data, tables)))
    }

    /// The file needs at most this much of the disk.
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Ordering::Relaxed)
    }

    /// Gives back the blocks of all the pages that are free now. Writes go on between its steps.
    pub fn punch_all(&self) -> Result<(), DiskError> {
        // A survey needs a little room, and the disk may be full.
        self.punch_spare()?;
        if self.has_room(0) {
            exclusively(&self.shrinker, |shrinker| shrinker.survey_now(&self.current()))?;
        }
        self.punch_spare()
    }

    fn punch_spare(&self) -> Result<(), DiskError> {
        while exclusively(&self.shrinker, |shrinker| Ok(shrinker.punch(&self.current())))? {
            // The lock is not fair, and a write that waits for it needs time to wake.
            std::thread::sleep(PUNCH_PAUSE);
        }
        self.used_bytes.store(self.current().data.used_bytes(), Ordering::Relaxed);
        Ok(())
    }

    /// Takes one bounded step, if any is due.
    pub fn shrink(&self, now: Instant) -> Result<Shrunk, DiskError> {
        self.used_bytes.store(self.current().data.used_bytes(), Ordering::Relaxed);
        exclusively(&self.shrinker, |shrinker| match shrinker.step(now, &self.current())? {
            Step::Next(next) => Ok(Shrunk { next, is_replaced: false }),
            Step::Replaced(instance) => {
                *lock(&self.current) = Arc::new(instance);
                Ok(Shrunk { next: Some(now), is_replaced: true })
            }
        })
    }
}
