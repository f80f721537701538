//! Measuring how much more the data directory can take.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::node::core::DiskSpace;

/// The reserve is a tenth of the disk, within these limits, and never over half of it. It must hold
/// what is in the log but not yet in the store, and what deleting and compacting write.
const RESERVE_BYTES: (u64, u64) = (64 << 20, 512 << 20);
/// The unit of `st_blocks`.
pub(super) const BLOCK_BYTES: u64 = 512;

/// What the operator allows the data directory.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quota {
    pub bytes_max: Option<u64>,
    pub reserve_bytes: Option<u64>,
}

impl Quota {
    /// The blocks of the directory's files, without its subdirectories. A file that is being rewritten does not count, or it
    /// would make the directory seem full.
    pub(in crate::node) fn taken_bytes(directory: &Path) -> io::Result<u64> {
        let entries = std::fs::read_dir(directory)?.flatten();
        let lasting =
            entries.filter(|entry| entry.path().extension().is_none_or(|it| it != "next"));
        let files = lasting.filter_map(|entry| entry.metadata().ok());
        Ok(files.map(|file| file.blocks() * BLOCK_BYTES).sum())
    }

    pub(in crate::node) fn measure(self, directory: &Path) -> io::Result<DiskSpace> {
        self.measure_with(directory, Self::taken_bytes(directory)?)
    }

    /// This is for a caller that knows the [taken bytes](Self::taken_bytes) already.
    pub(in crate::node) fn measure_with(
        self,
        directory: &Path,
        used: u64,
    ) -> io::Result<DiskSpace> {
        let disk = rustix::fs::statvfs(directory)?;
        // Some file systems do not tell their size.
        let bytes = |blocks: u64| {
            if disk.f_blocks == 0 { u64::MAX } else { blocks.saturating_mul(disk.f_frsize) }
        };
        let (mut total, mut free_bytes) = (bytes(disk.f_blocks), bytes(disk.f_bavail));
        if let Some(bytes_max) = self.bytes_max {
            (total, free_bytes) =
                (total.min(bytes_max), free_bytes.min(bytes_max.saturating_sub(used)));
        }
        let usual = (total / 10).clamp(RESERVE_BYTES.0, RESERVE_BYTES.1).min(total / 2);
        Ok(DiskSpace {
            free_bytes,
            reserve_bytes: self.reserve_bytes.unwrap_or(usual),
            taken_bytes: used,
        })
    }
}
