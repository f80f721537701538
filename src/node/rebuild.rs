//! Making the data directory of a new cluster from a backup, or from survivors of an old one.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use pulsetree_overlay::Origin;
use pulsetree_overlay::net::Token;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Catalog, Profile, Replicas, Security};
use pulsetree_storage::disk::DiskError;
use pulsetree_storage::model::{LeaseId, Level, Record};
use pulsetree_storage::rebuild::{Salvage, Seeder, Survivor};

use super::data::{DataError, Directory, Files, Membership};

/// Where the new files are made, so that an interrupted attempt leaves the directory as it was.
const STAGING: &str = "unfinished";
/// More than a cluster can have issued beyond what is known of it, should the clock be wrong.
const REVISION_GAP: u64 = 1 << 32;

#[derive(Debug, thiserror::Error)]
pub(crate) enum RebuildError {
    #[error(transparent)]
    Data(#[from] DataError),
    #[error("{0:?} holds a peer's data already; restore into an empty directory")]
    Occupied(PathBuf),
    #[error("{0:?} is not the data directory of a peer that has joined a cluster")]
    NoMember(PathBuf),
    #[error("{0:?} belongs to another cluster")]
    OtherCluster(PathBuf),
    #[error("cannot merge the survivors: {0}")]
    Merge(#[from] DiskError),
}

/// A new cluster's first peer, while its store is being filled.
pub(crate) struct Founding {
    seeder: Seeder,
    files: Files,
    staging: Directory,
    directory: Directory,
}

pub(crate) struct Founded {
    pub keys: u64,
    pub revision: Revision,
    pub set_aside: Option<PathBuf>,
}

impl Founding {
    pub fn in_empty(path: &Path) -> Result<Self, RebuildError> {
        let directory = Directory::lock(path)?;
        if directory.is_used() {
            return Err(RebuildError::Occupied(path.to_owned()));
        }
        Self::begin(directory)
    }

    fn begin(directory: Directory) -> Result<Self, RebuildError> {
        let staging = directory.fresh_subdirectory(STAGING)?;
        let files = staging.open()?;
        Ok(Self {
            seeder: files.in_store(|store| Seeder::new(store.clone()))?,
            files,
            staging,
            directory,
        })
    }

    pub fn keep_leases(&mut self, leases: Vec<(LeaseId, u64)>) {
        self.seeder.keep_leases(leases);
    }

    pub fn insert(&mut self, record: Record) -> Result<(), DataError> {
        self.files.in_store(|_| self.seeder.insert(record))
    }

    /// `last` is the old cluster's last known revision. The profile gets a new key.
    pub fn finish(
        self,
        profile: Profile,
        replicas: Replicas,
        security: Security,
        token: Token,
        last: Revision,
    ) -> Result<Founded, RebuildError> {
        let Self { seeder, files, staging, directory } = self;
        let (keys, leases) = files.in_store(|_| seeder.finish())?;
        // The old cluster may have gone on, or have been restored before. Nobody orders a million
        // actions a second, so the time in microseconds is ahead of all that they issued.
        let micros = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |since| since.as_micros() as u64);
        let revision = Revision(last.0.saturating_add(REVISION_GAP).max(micros));
        let profile = Profile { key: files.identity()?.key(), ..profile };
        let base = Catalog::founding(profile.clone(), replicas, revision, &leases, Level::LATEST);
        files.found(Origin::Data, profile, &token, Catalog::inherit(base, security))?;
        files.write_token(&token)?;
        drop(files);
        let set_aside = directory.set_aside()?;
        directory.take_files(staging)?;
        Ok(Founded { keys, revision, set_aside })
    }

    /// Removes what was made.
    pub fn abandon(self) {
        drop((self.seeder, self.files));
        self.staging.delete();
    }
}

/// Survivors, locked and read.
pub(crate) struct Recovery {
    pub salvage: Salvage,
    pub names: Vec<String>,
    membership: Membership,
    directory: Directory,
    others: Vec<Directory>,
}

impl Recovery {
    pub fn plan(path: &Path, others: &[PathBuf]) -> Result<Self, RebuildError> {
        let (directory, membership, survivor) = open_survivor(path)?;
        let (mut survivors, mut names, mut locks) =
            (vec![survivor], vec![membership.profile.name.clone()], Vec::new());
        for path in others {
            let (lock, theirs, survivor) = open_survivor(path)?;
            if theirs.cluster != membership.cluster {
                return Err(RebuildError::OtherCluster(path.clone()));
            }
            survivors.push(survivor);
            names.push(theirs.profile.name);
            locks.push(lock);
        }
        Ok(Self { salvage: Salvage::plan(survivors)?, names, membership, directory, others: locks })
    }

    /// Also returns how many transactions could not be decided.
    pub fn run(self) -> Result<(Founded, u64), RebuildError> {
        let Self { salvage, membership, directory, others: _locks, .. } = self;
        let mut founding = Founding::begin(directory)?;
        let salvaged = match salvage.run(&mut founding.seeder) {
            Ok(salvaged) => salvaged,
            Err(error) => {
                founding.abandon();
                return Err(error.into());
            }
        };
        let known = salvage.catalog.members().get(&membership.member);
        let old = known.map_or(&membership.profile, |member| &member.profile).clone();
        let profile =
            Profile { weight: old.weight.max(pulsetree_quorum::Weight(1)), witness: false, ..old };
        let (replicas, last) = (salvage.catalog.replicas(), salvage.revision);
        let security = salvage.catalog.security().clone();
        drop(salvage);
        Ok((
            founding.finish(
                profile,
                replicas,
                security,
                membership.keyring.current().clone(),
                last,
            )?,
            salvaged.undecidable,
        ))
    }
}

fn open_survivor(path: &Path) -> Result<(Directory, Membership, Survivor), RebuildError> {
    let no_member = || RebuildError::NoMember(path.to_owned());
    if !path.is_dir() {
        return Err(no_member());
    }
    let directory =
        Some(Directory::lock(path)?).filter(Directory::has_log).ok_or_else(no_member)?;
    let files = directory.open()?;
    let membership = files.membership()?.ok_or_else(no_member)?;
    let survivor =
        files.in_log(|log| Survivor::open(membership.member, log.clone(), files.store.clone()))?;
    Ok((directory, membership, survivor))
}
