//! The files of the spaces. Each has a directory of its own in `spaces`, with the same files as `default` has.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pulsetree_base::MemberId;
use pulsetree_overlay::ClusterId;
use pulsetree_overlay::mesh::PeerTable;
use pulsetree_pulse::Snapshot;
use pulsetree_storage::catalog::{Profile, SpaceId};
use pulsetree_storage::disk::TentativeFile;
use pulsetree_storage::tentative;
use serde::{Deserialize, Serialize};

use super::{DataError, Directory, Files, LOG, OFFLINE, SPACES};
use crate::node::duties::Records;

/// What the files of a space say of themselves.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::node) struct Label {
    pub id: SpaceId,
    pub name: String,
    pub member: MemberId,
    pub profile: Profile,
}

impl Label {
    /// What the file of tentative transactions knows the space by.
    pub fn owner(&self) -> ClusterId {
        ClusterId(u128::from(self.id.0).to_be_bytes())
    }
}

/// The directories of the spaces in a peer's data directory.
pub(in crate::node) fn space_directories(data: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(data.join(SPACES)).into_iter().flatten().flatten();
    let mut paths =
        Vec::from_iter(entries.map(|entry| entry.path()).filter(|path| path.join(LOG).exists()));
    paths.sort();
    paths
}

impl Files {
    pub fn records(&self) -> Result<Records, DataError> {
        Ok(self.in_log(|log| log.get("spaces"))?.unwrap_or_default())
    }

    pub fn set_records(&self, records: &Records) -> Result<(), DataError> {
        self.set("spaces", records)
    }

    /// Only the files of a space have one.
    pub fn label(&self) -> Result<Option<Label>, DataError> {
        self.in_log(|log| log.get("label"))
    }

    /// Makes these the files of a member of a space, whose log starts at `base`.
    pub fn enrol_in_space(
        &self,
        label: &Label,
        base: Snapshot,
        peer_table: &PeerTable,
    ) -> Result<(), DataError> {
        self.begin_log("label", label, base, peer_table)
    }
}

impl Directory {
    pub fn space_path(&self, id: SpaceId) -> PathBuf {
        self.path().join(SPACES).join(id.to_string())
    }

    /// Locks the directory of a space, which is made if need be.
    pub fn space(&self, id: SpaceId) -> Result<Self, DataError> {
        let mut directory = Self::lock(&self.space_path(id))?;
        directory.quota = self.quota;
        self.flush().map(|()| directory)
    }

    pub fn delete_space(&self, id: SpaceId) -> Result<(), DataError> {
        let path = self.space_path(id);
        match fs::remove_dir_all(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome
                .and_then(|()| self.flush_spaces())
                .map_err(|error| DataError::Io(path, error)),
        }
    }

    /// Moves the files of a space out of `spaces`, and returns where they are, if there were any.
    pub fn set_space_aside(&self, id: SpaceId, name: &str) -> Result<Option<PathBuf>, DataError> {
        let path = self.space_path(id);
        if !path.exists() {
            return Ok(None);
        }
        self.save_unsettled_of(&path)?;
        self.move_out(&path, name).map(Some)
    }

    /// Moves the files of an earlier member out of `space`, for a new one. That takes over its tentative transactions, if they can be read.
    pub fn clear_space(&self, space: &Self, label: &Label) -> Result<Option<PathBuf>, DataError> {
        let Some(inner) = space.set_aside()? else { return Ok(None) };
        let file = space.open_offline(label.owner()).ok();
        if file.is_none_or(|file| tentative::unsettled_in(Box::new(file)).is_err()) {
            let path = space.path().join(OFFLINE);
            fs::rename(&path, inner.join(OFFLINE)).map_err(|error| DataError::Io(path, error))?;
        }
        self.move_out(&inner, &label.name).map(Some)
    }

    fn move_out(&self, path: &Path, name: &str) -> Result<PathBuf, DataError> {
        let aside = self.free_name(&format!("set-aside-{name}"));
        fs::rename(path, &aside)
            .and_then(|()| self.flush_spaces())
            .map_err(|error| DataError::Io(path.to_owned(), error))?;
        self.flush().map(|()| aside)
    }

    /// Writes out the tentative transactions of a space whose files are about to be set aside.
    pub(super) fn save_unsettled_of(&self, space: &Path) -> Result<(), DataError> {
        let (id, path) =
            (space.file_name().unwrap_or_default().to_string_lossy(), space.join(OFFLINE));
        if !path.exists() {
            return Ok(());
        }
        let file = self.database(&format!("{SPACES}/{id}/{OFFLINE}"), TentativeFile::open);
        match file.and_then(|file| {
            self.save_unsettled(file, &path, &id, &format!("the space with the id {id}"))
        }) {
            Err(error @ (DataError::Disk(..) | DataError::Offline(..))) => {
                tracing::warn!("cannot read the space's tentative transactions: {error}")
            }
            outcome => outcome?,
        }
        Ok(())
    }

    /// Makes `staging`, whose files must be closed, the directory of a space.
    pub fn take_space(&self, id: SpaceId, staging: Self) -> Result<(), DataError> {
        let path = self.space(id)?.path().to_owned();
        let replace = || {
            fs::remove_dir_all(&path)?;
            fs::rename(staging.path(), &path)?;
            self.flush_spaces()
        };
        replace().map_err(|error| DataError::Io(path.clone(), error))?;
        self.flush()
    }

    fn flush_spaces(&self) -> std::io::Result<()> {
        fs::File::open(self.path().join(SPACES))?.sync_all()
    }
}
