//! Measuring the disk, and telling the core how full it is.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;

use super::core::DiskSpace;
use super::data::{DataError, Files, Quota};

/// The disk is looked at often once it has less free than this many reserves.
const RESERVES_NEAR: u64 = 4;
const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_NEAR: Duration = Duration::from_millis(50);

/// How much of the disk the data directory has.
#[derive(Clone, Copy, Default)]
pub(crate) struct DiskUsage {
    pub taken_bytes: u64,
    /// This leaves out the free pages of the store that have not been given back yet.
    pub needed_bytes: u64,
    /// What it can grow to before the disk counts as full.
    pub allowed_bytes: u64,
}

pub(super) struct DiskMonitor {
    directory: PathBuf,
    quota: Quota,
    /// These are let go when the peer stops, so that they are closed in good order.
    files: Mutex<Option<Files>>,
    usage: Mutex<DiskUsage>,
    /// What the directories of the spaces below it take, which are measured apart.
    pub spaces_bytes: AtomicU64,
    /// The last reading.
    pub space: watch::Sender<Option<DiskSpace>>,
}

impl DiskMonitor {
    pub fn new(directory: PathBuf, quota: Quota, files: Files) -> Arc<Self> {
        let monitor = Self {
            directory,
            quota,
            files: Some(files).into(),
            usage: Mutex::default(),
            spaces_bytes: AtomicU64::new(0),
            space: watch::Sender::new(None),
        };
        // The first of the regular measurements will fail in the same way.
        let _ = monitor.measure();
        Arc::new(monitor)
    }

    /// Returns the last measurement, without waiting for the disk.
    pub fn usage(&self) -> DiskUsage {
        *self.usage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the store's free pages back to the file system now. This waits for the disk.
    pub fn give_space_back(&self) -> Result<(), DataError> {
        if let Some(files) = self.files() {
            files.in_store(|store| store.punch_all())?;
        }
        let _ = self.measure();
        Ok(())
    }

    pub fn close(&self) {
        *self.files.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    fn files(&self) -> Option<Files> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// This waits for the disk.
    pub fn measure(&self) -> io::Result<DiskSpace> {
        let taken_bytes =
            Quota::taken_bytes(&self.directory)? + self.spaces_bytes.load(Ordering::Relaxed);
        let space = self.quota.measure_with(&self.directory, taken_bytes)?;
        let spare_bytes = self.files().map_or(Ok(0), |files| files.spare_bytes())?;
        *self.usage.lock().unwrap_or_else(PoisonError::into_inner) = DiskUsage {
            taken_bytes,
            needed_bytes: taken_bytes.saturating_sub(spare_bytes),
            allowed_bytes: taken_bytes
                .saturating_add(space.free_bytes)
                .saturating_sub(space.reserve_bytes),
        };
        self.space.send_replace(Some(space));
        Ok(space)
    }

    /// Gives `tell` each change, until that says that it has taken it. A disk that hangs holds up
    /// only this task.
    pub async fn watch<F: Future<Output = bool>>(self: Arc<Self>, tell: impl Fn(DiskSpace) -> F) {
        let mut told = None;
        loop {
            let monitor = self.clone();
            let reading = tokio::task::spawn_blocking(move || monitor.measure()).await;
            let space = reading.ok().and_then(Result::ok);
            if let Some(space) = space.filter(|_| space != told) {
                told = tell(space).await.then_some(space);
            }
            let is_near = space.is_some_and(|it| it.free_bytes / RESERVES_NEAR < it.reserve_bytes);
            tokio::time::sleep(if is_near { INTERVAL_NEAR } else { INTERVAL }).await;
        }
    }
}
