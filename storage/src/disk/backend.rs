//! What the files need from the file system, besides reading and writing.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use redb::{BackendError, StorageBackend};
use rustix::fs::FallocateFlags;

/// A file that can give space back. Its *replacement* is a second file beside it, which is written
/// in full and then takes its name.
pub trait Backend: StorageBackend {
    /// Releases the blocks under `bytes`, which then read as zeros.
    fn punch_hole(&self, bytes: Range<u64>) -> io::Result<()>;
    /// How much more its file system can take.
    fn free_bytes(&self) -> io::Result<u64>;
    /// Makes an empty replacement, where there must be none.
    fn create_replacement(&self) -> io::Result<Arc<dyn Backend>>;
    /// Removes the replacement, if there is one.
    fn remove_replacement(&self) -> io::Result<()>;
    /// Gives its name to the replacement, atomically and durably. Both stay open.
    fn rename_replacement(&self) -> io::Result<()>;
}

/// A real file.
#[derive(Debug)]
pub struct NamedFile {
    file: File,
    path: PathBuf,
}

impl NamedFile {
    /// `path` is the name that the file has, or will have once it is set up.
    pub fn new(file: File, path: PathBuf) -> Self {
        Self { file, path }
    }

    fn replacement_path(&self) -> PathBuf {
        let mut path = self.path.clone().into_os_string();
        path.push(".next");
        path.into()
    }
}

impl StorageBackend for NamedFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.file.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.file.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.file.write_all_at(data, offset)?)
    }
}

impl Backend for NamedFile {
    fn punch_hole(&self, bytes: Range<u64>) -> io::Result<()> {
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(&self.file, mode, bytes.start, bytes.end - bytes.start)?)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let status = rustix::fs::fstatvfs(&self.file)?;
        Ok(status.f_bavail.saturating_mul(status.f_frsize))
    }

    fn create_replacement(&self) -> io::Result<Arc<dyn Backend>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true).mode(0o600);
        Ok(Arc::new(Self::new(options.open(self.replacement_path())?, self.path.clone())))
    }

    fn remove_replacement(&self) -> io::Result<()> {
        match fs::remove_file(self.replacement_path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn rename_replacement(&self) -> io::Result<()> {
        fs::rename(self.replacement_path(), &self.path)?;
        File::open(self.path.with_file_name("."))?.sync_all()
    }
}
