//! The data directory.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use pulsetree_overlay::mesh::{Incarnations, PeerTable};
use pulsetree_overlay::net::{Identity, Keyring, Token, random};
use pulsetree_overlay::{ClusterId, Contact, Origin};
use pulsetree_pulse::{LogWrite, Snapshot};
use pulsetree_quorum::{MemberId, MemberSet};
use pulsetree_storage::Level;
use pulsetree_storage::catalog::{Catalog, Profile};
use pulsetree_storage::disk::{
    DiskError, LogBatch, LogFile, NamedFile, OfflineFile, StoreFile, guarded,
};
use pulsetree_storage::tentative::{self, Author};
use serde::{Deserialize, Serialize};

use super::{Boot, LogJob, Quota};

const LOCK: &str = "lock";
const LOG: &str = "log.redb";
const OFFLINE: &str = "offline.redb";
const STORE: &str = "store.redb";
const SUMS: &str = "store.sums";
const WAL: &str = "log.tail";
const TOKEN: &str = "token";
const TOKEN_NEW: &str = "token.new";

/// What a peer is given when it founds or joins a cluster.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Membership {
    pub cluster: ClusterId,
    pub member: MemberId,
    /// As it was then. The catalog has the current one.
    pub profile: Profile,
    /// These two follow the catalog, but never go back with it. Otherwise replaced tokens and
    /// removed members would be admitted again while the log is replayed.
    pub keyring: Keyring,
    pub removed: MemberSet,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DataError {
    #[error(
        "the data directory {0:?} is locked by another pulsetree; stop that one, or choose another with --data"
    )]
    Locked(PathBuf),
    #[error("cannot use {0:?}: {1}")]
    Io(PathBuf, io::Error),
    #[error("cannot use {0:?}: {1}{advice}", advice = advice(.1))]
    Disk(PathBuf, DiskError),
    #[error(
        "the data directory {0:?} is older than this peer's part in the cluster: it was put back from a copy, is a clone, or has lost a file. {REJOIN}"
    )]
    Outdated(PathBuf),
    #[error(
        "the data directory {0:?} was empty, so this peer founded a second cluster; but the older cluster {1} has the same token, and misses a member at this address. If a volume is not mounted, mount it. If the data is lost, start once with --rejoin, --bootstrap and the token that `pulsetree invite` prints on a member; what was written here is then set aside. To go on as a separate cluster, run `pulsetree recover`"
    )]
    SecondCluster(PathBuf, ClusterId),
    #[error(
        "cannot use {0:?}: {1}. Move it away to start without it; tentative transactions that no other peer has are lost with it"
    )]
    Offline(PathBuf, DiskError),
}

pub(super) const REJOIN: &str = "Start it once with --rejoin and --bootstrap to set the directory aside and copy the data from the other peers";

fn advice(error: &DiskError) -> String {
    match error {
        DiskError::Io(_) => {
            ". Nothing acknowledged is lost: mend the disk and start the peer again".to_owned()
        }
        DiskError::Damaged(_) => format!(". {REJOIN}"),
        DiskError::Format(_) => String::new(),
    }
}

/// Locked for as long as this lives.
pub(super) struct Directory {
    path: PathBuf,
    _lock: File,
    pub quota: Quota,
}

/// The directory's log and store.
#[derive(Clone)]
pub(super) struct Files {
    path: PathBuf,
    pub log: LogFile,
    pub store: StoreFile,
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
            .map_or_else(|e| e.kind() == io::ErrorKind::NotFound, |file| file.len() == 0)
    }

    /// A new one gets its name only when it is set up: redb refuses a file that it had only begun.
    fn database<T>(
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
    pub fn open_offline(&self, cluster: ClusterId) -> Result<OfflineFile, DataError> {
        let path = self.path.join(OFFLINE);
        let opened = self.database(OFFLINE, |backend| {
            OfflineFile::open(backend).and_then(|file| Ok((file.owner(cluster)?, file)))
        });
        let (owner, file) = opened.map_err(|error| match error {
            DataError::Disk(path, error) => offline_error(path, error),
            error => error,
        })?;
        if owner == cluster {
            return Ok(file);
        }
        let unsettled = tentative::unsettled_in(Box::new(file));
        let unsettled = unsettled
            .map_err(|error| DataError::Offline(path.clone(), DiskError::Damaged(error.0)))?;
        if !unsettled.is_empty() {
            let saved = self.path.join(format!("unsettled-{owner}.jsonl"));
            let save = |file: File| {
                file.set_len(0)?;
                let mut lines = io::BufWriter::new(file);
                for tentative in &unsettled {
                    serde_json::to_writer(
                        &mut lines,
                        &crate::api::http::to_json::clause(&tentative.txn, 0),
                    )?;
                    writeln!(lines)?;
                }
                lines.into_inner()?.sync_all()
            };
            open_private(&saved)
                .and_then(save)
                .map_err(|error| DataError::Io(saved.clone(), error))?;
            self.flush()?;
            let count = unsettled.len();
            tracing::warn!(
                "{count} tentative transactions of an earlier cluster may or may not have committed; each line of {saved:?} is one for `pulsetree txn`"
            );
        }
        fs::remove_file(&path).map_err(|error| DataError::Io(path, error))?;
        self.open_offline(cluster)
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
    fn flush(&self) -> Result<(), DataError> {
        File::open(&self.path)
            .and_then(|directory| directory.sync_all())
            .map_err(|e| DataError::Io(self.path.clone(), e))?;
        // A parent that this user may not read was not changed by this user either.
        File::open(self.path.join(".."))
            .map_or(Ok(()), |parent| parent.sync_all())
            .map_err(|e| DataError::Io(self.path.clone(), e))
    }

    /// An empty directory inside this one.
    pub fn fresh_subdirectory(&self, name: &str) -> Result<Self, DataError> {
        let path = self.path.join(name);
        match fs::remove_dir_all(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(DataError::Io(path, error))
            }
            _ => Self::lock(&path),
        }
    }

    /// Moves the files of `other` here. If that is cut short, neither has a peer that will start.
    pub fn take_files(&self, other: Directory) -> Result<(), DataError> {
        for name in [TOKEN, SUMS, STORE, WAL, LOG] {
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

    /// Moves the peer's files into a new subdirectory, and returns that, if there were any.
    pub fn set_aside(&self) -> Result<Option<PathBuf>, DataError> {
        let names: Vec<_> = [TOKEN, LOG, WAL, STORE, SUMS]
            .into_iter()
            .filter(|name| self.path.join(name).exists())
            .collect();
        let mut places = (1..).map(|number| self.path.join(format!("set-aside-{number}")));
        let Some(aside) = places.find(|place| !place.exists()).filter(|_| !names.is_empty()) else {
            return Ok(None);
        };
        let failed = |error| DataError::Io(aside.clone(), error);
        DirBuilder::new().mode(0o700).create(&aside).map_err(failed)?;
        for name in names {
            fs::rename(self.path.join(name), aside.join(name)).map_err(failed)?;
        }
        self.flush()?;
        Ok(Some(aside))
    }
}

fn offline_error(path: PathBuf, error: DiskError) -> DataError {
    if let DiskError::Damaged(_) = error {
        DataError::Offline(path, error)
    } else {
        DataError::Disk(path, error)
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// The token that a peer left in its data directory.
pub(crate) fn read_token(directory: &Path) -> Option<Token> {
    Token::new(&fs::read_to_string(directory.join(TOKEN)).ok()?)
}

impl Files {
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

    pub fn in_offline<T>(
        &self,
        work: impl FnOnce() -> Result<T, DiskError>,
    ) -> Result<T, DataError> {
        guarded(work).map_err(|error| offline_error(self.path.join(OFFLINE), error))
    }

    fn set<T: Serialize>(&self, name: &str, value: &T) -> Result<(), DataError> {
        let mut batch = LogBatch::default();
        batch.set(name, value);
        self.in_log(|log| log.commit(batch))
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
        let mut batch = LogBatch::default();
        batch.set("membership", membership);
        batch.set("book", peer_table);
        batch.write_log(&LogWrite { clear: true, base: Some(base), ..LogWrite::default() });
        self.in_log(|log| log.commit(batch))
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
    pub fn boot(&self, membership: &Membership, offline: &OfflineFile) -> Result<Boot, DataError> {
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
            me: membership.member,
            incarnations,
            peer_table: self.in_log(|log| log.get("book"))?.unwrap_or_default(),
            contact: Contact { key: membership.profile.key.clone(), ..Contact::default() },
            log: self.in_log(|log| {
                log.load()?.ok_or_else(|| DiskError::Damaged("the log has no start".into()))
            })?,
            archive: Box::new(self.log.clone()),
            journal: self.in_log(LogFile::load_journal)?,
            stored: self.in_store(StoreFile::load)?,
            disk: self.in_store(StoreFile::reader)?,
            offline: tentative::Boot {
                rows: Box::new(offline.clone()),
                author: Author(u64::from_le_bytes(random())),
                since_1970: UNIX_EPOCH.elapsed().unwrap_or_default(),
            },
        })
    }

    /// Stores the jobs with one flush.
    pub fn write_log(&self, jobs: &[Box<LogJob>]) -> Result<(), DataError> {
        let mut batch = LogBatch::default();
        for job in jobs {
            job.log.iter().for_each(|write| batch.write_log(write));
            job.journal.iter().for_each(|write| batch.write_journal(write));
            job.peer_table.iter().for_each(|peer_table| batch.set("book", peer_table));
            if job.level >= Level::SECOND {
                batch.raise_format();
            }
        }
        jobs.last().iter().for_each(|job| batch.set("writes", &job.receipt.writes));
        self.in_log(|log| log.commit(batch))
    }
}
