//! Locking the data directory, and opening, moving and setting aside the files in it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use pulsetree_overlay::ClusterId;
use pulsetree_storage::disk::{DiskError, LogFile, NamedFile, StoreFile, TentativeFile, guarded};
use pulsetree_storage::tentative;

use super::error::offline_error;
use super::quota::Quota;
use super::space_files::space_directories;
use super::{
    DataError, Files, LOCK, LOG, Membership, OFFLINE, SPACES, STORE, SUMS, TOKEN, WAL, open_private,
};

/// Locked for as long as this lives.
pub(in crate::node) struct Directory {
    path: PathBuf,
    _lock: File,
    pub quota: Quota,
}

impl Directory {
    pub fn lock(path: &Path) -> Result<Self, DataError> {
        let failed = |error| DataError::Io(path.to_owned(), error);
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let lock = open_private(&path.join(LOCK)).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock, quota: Quota::default() }),
            Err(TryLockError::WouldBlock) => Err(DataError::Locked(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn whole_path(&self) -> PathBuf {
        std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone())
    }

    pub fn has_log(&self) -> bool {
        self.path.join(LOG).exists()
    }

    pub fn is_used(&self) -> bool {
        [LOG, STORE, TOKEN].iter().any(|name| self.path.join(name).exists())
    }

    /// The peer's name, if the log can still be read, whatever the state of the store.
    pub fn stored_name(&self) -> Option<String> {
        let backend = self.has_log().then(|| self.backend(LOG).ok())??;
        let wal = self.backend(WAL).ok()?;
        let membership: Membership =
            guarded(|| LogFile::open(backend, wal)?.get("membership")).ok()??;
        Some(membership.profile.name)
    }

    pub fn open(&self) -> Result<Files, DataError> {
        // The store is made first and the token last, so these can only be files that were lost.
        if (self.lacks(STORE) && !self.lacks(LOG)) || (self.lacks(LOG) && !self.lacks(TOKEN)) {
            return Err(DataError::Outdated(self.path.clone()));
        }
        let (sums, wal) = (self.backend(SUMS)?, self.backend(WAL)?);
        let store = self.database(STORE, |file| StoreFile::open(file, sums))?;
        let log = self.database(LOG, |file| LogFile::open(file, wal))?;
        Ok(Files { path: self.path.clone(), log, store })
    }

    fn lacks(&self, name: &str) -> bool {
        fs::metadata(self.path.join(name))
            .map_or_else(|e| e.kind() == ErrorKind::NotFound, |file| file.len() == 0)
    }

    /// A new one gets its name only when it is set up: redb refuses a file that it had only begun.
    pub(super) fn database<T>(
        &self,
        name: &str,
        open: impl FnOnce(NamedFile) -> Result<T, DiskError>,
    ) -> Result<T, DataError> {
        let path = self.path.join(name);
        let open =
            |file| guarded(|| open(file)).map_err(|error| DataError::Disk(path.clone(), error));
        if !self.lacks(name) {
            return open(self.backend(name)?);
        }
        let (new, failed) =
            (path.with_extension("new"), |error| DataError::Io(path.clone(), error));
        let file = open_private(&new).and_then(|file| file.set_len(0).map(|()| file));
        let database = open(file.and_then(|file| self.named(file, &path)).map_err(failed)?)?;
        fs::rename(new, &path).map_err(failed)?;
        self.flush().map(|()| database)
    }

    /// It outlives a rejoin, since it may have the only copy of tentative transactions. Another
    /// cluster's are written out for a person, as this one cannot tell which of them have committed.
    pub fn open_offline(&self, cluster: ClusterId) -> Result<TentativeFile, DataError> {
        let path = self.path.join(OFFLINE);
        let opened = self.database(OFFLINE, |backend| {
            TentativeFile::open(backend).and_then(|file| Ok((file.owner(cluster)?, file)))
        });
        let (owner, file) = opened.map_err(|error| match error {
            DataError::Disk(path, error) => offline_error(path, error),
            error => error,
        })?;
        if owner == cluster {
            return Ok(file);
        }
        self.save_unsettled(file, &path, &owner.to_string(), "an earlier cluster")?;
        fs::remove_file(&path).map_err(|error| DataError::Io(path, error))?;
        self.open_offline(cluster)
    }

    /// Writes out the transactions in a file that nobody will settle, if it has any.
    pub(super) fn save_unsettled(
        &self,
        file: TentativeFile,
        path: &Path,
        stem: &str,
        owner: &str,
    ) -> Result<(), DataError> {
        let unsettled = tentative::unsettled_in(Box::new(file))
            .map_err(|error| DataError::Offline(path.to_owned(), DiskError::Damaged(error.0)))?;
        if unsettled.is_empty() {
            return Ok(());
        }
        let saved = self.path.join(format!("unsettled-{stem}.jsonl"));
        let save = |file: File| {
            file.set_len(0)?;
            let mut lines = io::BufWriter::new(file);
            for tentative in &unsettled {
                serde_json::to_writer(&mut lines, &crate::to_json::clause(&tentative.txn, 0))?;
                writeln!(lines)?;
            }
            lines.into_inner()?.sync_all()
        };
        open_private(&saved).and_then(save).map_err(|error| DataError::Io(saved.clone(), error))?;
        self.flush()?;
        let count = unsettled.len();
        tracing::warn!(
            "{owner} left tentative transactions, {count} in all, which may or may not have committed; each line of {saved:?} is one for `pulsetree txn`"
        );
        Ok(())
    }

    fn backend(&self, name: &str) -> Result<NamedFile, DataError> {
        let path = self.path.join(name);
        let file = open_private(&path).and_then(|file| self.named(file, &path));
        let file = file.map_err(|error| DataError::Io(path, error))?;
        self.flush().map(|()| file)
    }

    fn named(&self, file: File, path: &Path) -> io::Result<NamedFile> {
        NamedFile::new(file, path, self.quota.measure(&self.path).unwrap_or_default().ample_bytes())
    }

    /// Makes the directory and the names in it durable.
    pub(super) fn flush(&self) -> Result<(), DataError> {
        File::open(&self.path)
            .and_then(|directory| directory.sync_all())
            .map_err(|e| DataError::Io(self.path.clone(), e))?;
        // A parent that this user may not read was not changed by this user either. Nor was one on a
        // file system that is read-only or has no way to flush, as the root of a container may be.
        match File::open(self.path.join("..")).map_or(Ok(()), |parent| parent.sync_all()) {
            Err(error)
                if !matches!(
                    error.kind(),
                    ErrorKind::InvalidInput
                        | ErrorKind::ReadOnlyFilesystem
                        | ErrorKind::Unsupported
                        | ErrorKind::PermissionDenied
                ) =>
            {
                Err(DataError::Io(self.path.clone(), error))
            }
            _ => Ok(()),
        }
    }

    /// An empty directory inside this one.
    pub fn fresh_subdirectory(&self, name: &str) -> Result<Self, DataError> {
        let path = self.path.join(name);
        match fs::remove_dir_all(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(DataError::Io(path, error)),
            _ => Self::lock(&path),
        }
    }

    /// Moves the files of `other` here. If that is cut short, neither has a peer that will start.
    pub fn take_files(&self, other: Directory) -> Result<(), DataError> {
        let spaces = other.path.join(SPACES).exists().then_some(SPACES);
        for name in spaces.into_iter().chain([TOKEN, SUMS, STORE, WAL, LOG]) {
            fs::rename(other.path.join(name), self.path.join(name))
                .map_err(|error| DataError::Io(self.path.join(name), error))?;
        }
        other.delete();
        self.flush()
    }

    /// For a scratch directory, which does no harm if it stays.
    pub fn delete(self) {
        let _ = fs::remove_dir_all(self.path);
    }

    /// A path in this directory that is `stem` and a number, and is not taken.
    pub(super) fn free_name(&self, stem: &str) -> PathBuf {
        let mut paths = (1_u64..).map(|number| self.path.join(format!("{stem}-{number}")));
        paths.find(|path| !path.exists()).expect("a directory is finite")
    }

    /// Moves the peer's files into a new subdirectory, and returns that, if there were any.
    pub fn set_aside(&self) -> Result<Option<PathBuf>, DataError> {
        let names: Vec<_> = [TOKEN, LOG, WAL, STORE, SUMS, SPACES]
            .into_iter()
            .filter(|name| self.path.join(name).exists())
            .collect();
        if names.is_empty() {
            return Ok(None);
        }
        let aside = self.free_name("set-aside");
        let spaces = space_directories(&self.path);
        for space in &spaces {
            self.save_unsettled_of(space)?;
        }
        if !spaces.is_empty() {
            tracing::warn!(
                "{:?} gets the files of this peer's spaces; keep them until `pulsetree space list` shows every space well",
                aside.join(SPACES)
            );
        }
        let failed = |error| DataError::Io(aside.clone(), error);
        DirBuilder::new().mode(0o700).create(&aside).map_err(failed)?;
        for name in names {
            fs::rename(self.path.join(name), aside.join(name)).map_err(failed)?;
        }
        self.flush()?;
        Ok(Some(aside))
    }
}
