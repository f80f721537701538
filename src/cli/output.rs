//! A file that appears, or is replaced, only when it is whole and on the disk.

use std::fs::File;
use std::io::{self, BufWriter, IntoInnerError, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, linkat};
use tempfile::{Builder, NamedTempFile, TempPath};

pub(super) struct WholeFile {
    file: BufWriter<File>,
    /// Where it is meanwhile. If the system allows, it has no name, so that even SIGKILL leaves nothing.
    interim: Option<TempPath>,
    path: PathBuf,
}

impl WholeFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        // Renaming over a device or a pipe would replace it.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other(
                "it is not a regular file; to write to a pipe, give - as the file",
            ));
        }
        // And over a link, it would leave what that points to as it was.
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let (file, interim) = match nameless(folder(&path)) {
            Some(file) => (file, None),
            None => {
                let (file, interim) = NamedTempFile::new_in(folder(&path))?.into_parts();
                (file, Some(interim))
            }
        };
        Ok(Self { file: BufWriter::new(file), interim, path })
    }

    pub fn finish(self) -> io::Result<()> {
        let file = self.file.into_inner().map_err(IntoInnerError::into_error)?;
        file.sync_all()?;
        let link =
            |name: &Path| Ok(linkat(CWD, proc_path(&file), CWD, name, AtFlags::SYMLINK_FOLLOW)?);
        let interim = match self.interim {
            Some(interim) => interim,
            None => Builder::new().make_in(folder(&self.path), link)?.into_temp_path(),
        };
        interim.persist(&self.path)?;
        File::open(folder(&self.path))?.sync_all()
    }
}

#[cfg(target_os = "linux")]
fn nameless(folder: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags, open};
    let file =
        open(folder, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR);
    file.ok().map(File::from).filter(|file| proc_path(file).exists())
}

#[cfg(not(target_os = "linux"))]
fn nameless(_: &Path) -> Option<File> {
    None
}

fn proc_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}
