//! The open log and store, and what a peer keeps in the log about itself.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use pulsetree_base::{MemberId, MemberSet};
use pulsetree_overlay::mesh::{Incarnations, PeerTable};
use pulsetree_overlay::net::{Identity, Keyring, Token, random};
use pulsetree_overlay::{ClusterId, Contact, Origin};
use pulsetree_pulse::{LogWrite, Snapshot};
use pulsetree_storage::catalog::{Catalog, Profile};
use pulsetree_storage::disk::{DiskError, LogBatch, LogFile, StoreFile, TentativeFile, guarded};
use pulsetree_storage::tentative::{self, Author};
use serde::{Deserialize, Serialize};

use super::error::offline_error;
use super::quota::BLOCK_BYTES;
use super::{DataError, LOG, OFFLINE, STORE, TOKEN, TOKEN_NEW, open_private, read_token};
use crate::node::core::{Boot, keyspace};

/// What a peer is given when it founds or joins a cluster.
#[derive(Clone, Serialize, Deserialize)]
pub(in crate::node) struct Membership {
    pub cluster: ClusterId,
    pub member: MemberId,
    /// The profile as it was when the peer joined. The catalog has the current one.
    pub profile: Profile,
    /// These two follow the catalog, but never go back with it. Otherwise replaced tokens and
    /// removed members would be admitted again while the log is replayed.
    pub keyring: Keyring,
    pub removed: MemberSet,
}

/// The directory's log and store.
#[derive(Clone)]
pub(in crate::node) struct Files {
    pub(super) path: PathBuf,
    pub log: LogFile,
    pub store: StoreFile,
}

impl Files {
    /// How much of the disk the store takes for pages that it knows to be free.
    pub fn spare_bytes(&self) -> std::io::Result<u64> {
        let taken = fs::metadata(self.path.join(STORE))?.blocks() * BLOCK_BYTES;
        Ok(taken.saturating_sub(self.store.used_bytes()))
    }

    pub fn in_log<T>(
        &self,
        work: impl FnOnce(&LogFile) -> Result<T, DiskError>,
    ) -> Result<T, DataError> {
        guarded(|| work(&self.log)).map_err(|error| DataError::Disk(self.path.join(LOG), error))
    }

    pub fn in_store<T>(
        &self,
        work: impl FnOnce(&StoreFile) -> Result<T, DiskError>,
    ) -> Result<T, DataError> {
        guarded(|| work(&self.store)).map_err(|error| DataError::Disk(self.path.join(STORE), error))
    }

    pub fn in_tentative<T>(
        &self,
        work: impl FnOnce() -> Result<T, DiskError>,
    ) -> Result<T, DataError> {
        guarded(work).map_err(|error| offline_error(self.path.join(OFFLINE), error))
    }

    pub(super) fn set<T: Serialize>(&self, name: &str, value: &T) -> Result<(), DataError> {
        let mut batch = LogBatch::default();
        batch.set(name, value);
        self.in_log(|log| log.write(batch))
    }

    /// The peer's key, made on first use. It lives in the log file so that neither can be lost
    /// without the other: a peer that has forgotten its promises is then a stranger.
    pub fn identity(&self) -> Result<Identity, DataError> {
        let stored = self.in_log(|log| {
            let secret: Option<Vec<u8>> = log.get("identity")?;
            secret
                .map(|secret| Identity::from_secret(&secret))
                .transpose()
                .map_err(|e| DiskError::Damaged(e.to_string()))
        })?;
        stored.map_or_else(|| self.adopt(Identity::generate()), Ok)
    }

    pub fn adopt(&self, identity: Identity) -> Result<Identity, DataError> {
        self.set("identity", &identity.to_secret()).map(|()| identity)
    }

    pub fn membership(&self) -> Result<Option<Membership>, DataError> {
        let membership = self.in_log(|log| log.get("membership"))?;
        if self.in_log(|log| log.get::<super::Label>("label"))?.is_some() {
            return Err(DataError::OfSpace(self.path.clone()));
        }
        if membership.is_none() && !self.in_store(StoreFile::load)?.is_blank() {
            return Err(DataError::Outdated(self.path.clone()));
        }
        Ok(membership)
    }

    /// Makes this the directory of a new cluster's only member, whose log starts at `base`.
    pub fn found(
        &self,
        origin: Origin,
        profile: Profile,
        token: &Token,
        base: Snapshot,
    ) -> Result<Membership, DataError> {
        let cluster = ClusterId::generate(origin, UNIX_EPOCH.elapsed().unwrap_or_default());
        let (keyring, removed) = (token.clone().into(), MemberSet::new());
        let membership =
            Membership { cluster, member: Catalog::FOUNDER, profile, keyring, removed };
        self.enrol(&membership, base, &PeerTable::new()).map(|()| membership)
    }

    /// Makes this the directory of a member whose log starts at `base`.
    pub fn enrol(
        &self,
        membership: &Membership,
        base: Snapshot,
        peer_table: &PeerTable,
    ) -> Result<(), DataError> {
        self.begin_log("membership", membership, base, peer_table)
    }

    /// The row that is named here tells whose log it is.
    pub(super) fn begin_log(
        &self,
        name: &str,
        owner: &impl Serialize,
        base: Snapshot,
        peer_table: &PeerTable,
    ) -> Result<(), DataError> {
        let mut batch = LogBatch::default();
        batch.set(name, owner);
        batch.set("book", peer_table);
        batch.write_log(&LogWrite { clear: true, base: Some(base), ..LogWrite::default() });
        self.in_log(|log| log.write(batch))
    }

    /// Stores a membership that has followed the catalog.
    pub fn update(&self, membership: &Membership) -> Result<(), DataError> {
        self.set("membership", membership)?;
        self.write_token(membership.keyring.current())
    }

    /// Keeps a copy of the token where the administration commands can read it.
    pub fn write_token(&self, token: &Token) -> Result<(), DataError> {
        if read_token(&self.path).is_some_and(|stored| stored.matches(token)) {
            return Ok(());
        }
        let (path, new) = (self.path.join(TOKEN), self.path.join(TOKEN_NEW));
        let write = |mut file: File| {
            file.set_len(0)?;
            writeln!(file, "{}", token.reveal())?;
            file.sync_all()?;
            fs::rename(&new, &path)
        };
        open_private(&new).and_then(write).map_err(|error| DataError::Io(path, error))
    }

    /// The catalog as of the last checkpoint, or else of the log's start.
    pub fn catalog(&self) -> Result<Catalog, DataError> {
        let checkpoint = self.in_store(StoreFile::load)?.checkpoint;
        self.in_log(|log| {
            let state = checkpoint
                .map_or_else(|| log.base(), |c| Ok(Some(c)))?
                .map(|snapshot| snapshot.state);
            Catalog::decode(&state.unwrap_or_default())
                .map_err(|error| DiskError::Damaged(error.to_string()))
        })
    }

    pub fn peer_table(&self) -> Result<PeerTable, DataError> {
        Ok(self.in_log(|log| log.get("book"))?.unwrap_or_default())
    }

    /// Keeps the peer from starting later among members that cannot tell.
    pub fn mark_outdated(&self) -> DataError {
        self.set("outdated", &true).err().unwrap_or_else(|| DataError::Outdated(self.path.clone()))
    }

    /// Keeps the peer from serving again, whether or not the `first` cluster can then reach it.
    pub fn mark_second(&self, first: ClusterId) -> DataError {
        let marked = self.set("first cluster", &first);
        marked.err().unwrap_or_else(|| DataError::SecondCluster(self.path.clone(), first))
    }

    /// Begins a new run, and reads what it starts from.
    pub fn boot(
        &self,
        me: MemberId,
        profile: &Profile,
        offline: &TentativeFile,
    ) -> Result<Boot, DataError> {
        if self.in_log(|log| log.get("outdated"))? == Some(true) {
            return Err(DataError::Outdated(self.path.clone()));
        }
        if let Some(first) = self.in_log(|log| log.get("first cluster"))? {
            return Err(DataError::SecondCluster(self.path.clone(), first));
        }
        let mut incarnations: Incarnations =
            self.in_log(|log| log.get("lives"))?.unwrap_or_default();
        incarnations.set_writes(self.in_log(|log| log.get("writes"))?.unwrap_or_default());
        incarnations.begin(u64::from_le_bytes(random()));
        self.set("lives", &incarnations)?;
        Ok(Boot {
            me,
            incarnations,
            peer_table: self.peer_table()?,
            contact: Contact { key: profile.key.clone(), ..Contact::default() },
            keyspace: keyspace::Boot {
                log: self.in_log(|log| {
                    log.load()?.ok_or_else(|| DiskError::Damaged("the log has no start".into()))
                })?,
                archive: Box::new(self.log.clone()),
                acceptors: self.in_log(LogFile::load_acceptors)?,
                stored: self.in_store(StoreFile::load)?,
                disk: self.in_store(StoreFile::reader)?,
                offline: tentative::Boot {
                    rows: Box::new(offline.clone()),
                    author: Author(u64::from_le_bytes(random())),
                    since_1970: UNIX_EPOCH.elapsed().unwrap_or_default(),
                },
            },
        })
    }
}
