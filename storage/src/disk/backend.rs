//! What the files need from the file system, besides reading and writing.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use redb::{BackendError, StorageBackend};
use rustix::fs::{AtFlags, FallocateFlags, Mode, OFlags};
use rustix::io::Errno;

/// A file that can give space back. Its *replacement* is a second file beside it, which is written
/// in full and then takes its name.
pub trait Backend: StorageBackend {
    /// Releases the blocks under `bytes`, which then read as zeros.
    fn punch_hole(&self, bytes: Range<u64>) -> io::Result<()>;
    /// How much more its file system can take.
    fn free_bytes(&self) -> io::Result<u64>;
    /// How much of that a replacement must leave alone.
    fn reserve_bytes(&self) -> u64 {
        0
    }
    /// Fails unless its name is its own, and its only one. Replacing a link would move the data to
    /// another disk, or empty somebody else's file.
    fn check_name(&self) -> io::Result<()> {
        Ok(())
    }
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
    /// Held open, since a path may come to lead elsewhere: to a volume that is mounted late, say,
    /// whose files a rename would destroy.
    directory: Arc<File>,
    name: OsString,
    reserve_bytes: u64,
}

impl NamedFile {
    /// `path` is the name that the file has, or will have once it is set up.
    pub fn new(file: File, path: &Path, reserve_bytes: u64) -> io::Result<Self> {
        let name = path.file_name().ok_or(io::ErrorKind::InvalidInput)?.to_owned();
        let directory = Arc::new(File::open(path.with_file_name("."))?);
        Ok(Self { file, directory, name, reserve_bytes })
    }

    fn replacement_name(&self) -> OsString {
        let mut name = self.name.clone();
        name.push(".next");
        name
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

    fn reserve_bytes(&self) -> u64 {
        self.reserve_bytes
    }

    fn check_name(&self) -> io::Result<()> {
        let named = rustix::fs::statat(&*self.directory, &self.name, AtFlags::SYMLINK_NOFOLLOW)?;
        let open = rustix::fs::fstat(&self.file)?;
        if (named.st_dev, named.st_ino, named.st_nlink) == (open.st_dev, open.st_ino, 1) {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "{:?} is a link, or is no longer this peer's file",
            self.name
        )))
    }

    fn create_replacement(&self) -> io::Result<Arc<dyn Backend>> {
        self.check_name()?;
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = Mode::RUSR | Mode::WUSR;
        let file = rustix::fs::openat(&*self.directory, self.replacement_name(), flags, mode)?;
        let (directory, name) = (self.directory.clone(), self.name.clone());
        Ok(Arc::new(Self { file: file.into(), directory, name, reserve_bytes: self.reserve_bytes }))
    }

    fn remove_replacement(&self) -> io::Result<()> {
        match rustix::fs::unlinkat(&*self.directory, self.replacement_name(), AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    fn rename_replacement(&self) -> io::Result<()> {
        self.check_name()?;
        let directory = &*self.directory;
        rustix::fs::renameat(directory, self.replacement_name(), directory, &self.name)?;
        directory.sync_all()
    }
}
