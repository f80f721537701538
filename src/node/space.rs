//! Watching how much more the data directory can take.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Handle;

/// The reserve is a tenth of the disk, within these limits, and never over half of it. It must hold
/// what is in the log but not yet in the store, and what deleting and compacting write.
const RESERVE_BYTES: (u64, u64) = (64 << 20, 512 << 20);
/// The disk is looked at often once it has less free than this many reserves.
const RESERVES_NEAR: u64 = 4;
const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_NEAR: Duration = Duration::from_millis(50);
/// The unit of `st_blocks`.
const BLOCK_BYTES: u64 = 512;

/// What the operator allows the data directory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quota {
    pub bytes_max: Option<u64>,
    pub reserve_bytes: Option<u64>,
}

/// One reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub free_bytes: u64,
    pub reserve_bytes: u64,
}

impl Space {
    /// A disk that was low must get well clear of its reserve, or each write could change the answer.
    pub(super) fn ample_bytes(self) -> u64 {
        self.reserve_bytes.saturating_add(self.reserve_bytes / 4)
    }

    pub(super) fn is_low(self, was_low: bool) -> bool {
        self.free_bytes < if was_low { self.ample_bytes() } else { self.reserve_bytes }
    }
}

impl Quota {
    pub(super) fn measure(self, directory: &Path) -> io::Result<Space> {
        let disk = rustix::fs::statvfs(directory)?;
        // Some file systems do not tell their size.
        let bytes = |blocks: u64| {
            if disk.f_blocks == 0 { u64::MAX } else { blocks.saturating_mul(disk.f_frsize) }
        };
        let (mut total, mut free_bytes) = (bytes(disk.f_blocks), bytes(disk.f_bavail));
        if let Some(bytes_max) = self.bytes_max {
            // A file that is being rewritten must not make the directory seem full.
            let entries = std::fs::read_dir(directory)?.flatten();
            let lasting =
                entries.filter(|entry| entry.path().extension().is_none_or(|it| it != "next"));
            let files = lasting.filter_map(|entry| entry.metadata().ok());
            let used: u64 = files.map(|file| file.blocks() * BLOCK_BYTES).sum();
            (total, free_bytes) =
                (total.min(bytes_max), free_bytes.min(bytes_max.saturating_sub(used)));
        }
        let usual = (total / 10).clamp(RESERVE_BYTES.0, RESERVE_BYTES.1).min(total / 2);
        Ok(Space { free_bytes, reserve_bytes: self.reserve_bytes.unwrap_or(usual) })
    }
}

/// Tells the core of each change. A disk that hangs holds up only this task.
pub(super) async fn watch(handle: Handle, directory: PathBuf, quota: Quota) {
    let mut told = None;
    loop {
        let directory = directory.clone();
        let reading = tokio::task::spawn_blocking(move || quota.measure(&directory)).await;
        let space = reading.ok().and_then(Result::ok);
        if let Some(space) = space.filter(|_| space != told) {
            let telling = handle.inspect(move |driver| driver.core.set_space(space));
            told = telling.await.ok().map(|()| space);
        }
        let is_near = space.is_some_and(|it| it.free_bytes / RESERVES_NEAR < it.reserve_bytes);
        tokio::time::sleep(if is_near { INTERVAL_NEAR } else { INTERVAL }).await;
    }
}
