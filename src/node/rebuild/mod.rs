//! Making the data directory of a new cluster, or the files of a new space, from a backup, or from survivors of an old one.

mod space;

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
use super::duties::Records;
use space::Host;
pub(crate) use space::Remains;
pub(crate) use space::SpaceRecovery;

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
    #[error(
        "none of these directories has files of a space {0:?}; add those that have with --with"
    )]
    NoSpace(String),
    #[error(
        "these directories have files of several spaces that were named {0:?}; give only those of one"
    )]
    Namesakes(String),
    #[error("there is a space {0:?} already; delete it first, or choose another name")]
    SpaceExists(String),
    #[error(
        "this peer has rebuilt the space {0:?} already; start it, so that the cluster learns of that"
    )]
    Claimed(String),
    #[error("the cluster is at level 1, which has no spaces")]
    Level,
}

/// The first member of a new cluster or of a new space, while its store is being filled.
pub(crate) struct Founding {
    seeder: Seeder,
    files: Files,
    staging: Directory,
}

/// Where the result of a founding goes.
pub(crate) struct Destination(Target);

enum Target {
    Cluster(Directory),
    Space(Box<Host>, String),
}

/// What the first peer of a new cluster has besides its keys. The profile gets a new key.
pub(crate) struct First {
    pub profile: Profile,
    pub security: Security,
    pub token: Token,
}

pub(crate) struct Founded {
    pub keys: u64,
    pub revision: Revision,
    pub set_aside: Option<PathBuf>,
}

impl Founding {
    /// Also returns the directory.
    pub fn in_empty(path: &Path) -> Result<(Self, Destination), RebuildError> {
        let directory = Directory::lock(path)?;
        if directory.is_used() {
            return Err(RebuildError::Occupied(path.to_owned()));
        }
        Ok((Self::begin(&directory)?, Destination(Target::Cluster(directory))))
    }

    /// Begins a space on the stopped peer that has this directory.
    pub fn of_space(path: &Path, name: &str) -> Result<(Self, Destination), RebuildError> {
        let host = Host::open(path)?;
        host.check_free(name)?;
        Ok((
            Self::begin(&host.directory)?,
            Destination(Target::Space(Box::new(host), name.to_owned())),
        ))
    }

    fn begin(directory: &Directory) -> Result<Self, RebuildError> {
        let staging = directory.fresh_subdirectory(STAGING)?;
        let files = staging.open()?;
        Ok(Self { seeder: files.in_store(|store| Seeder::new(store.clone()))?, files, staging })
    }

    pub fn keep_leases(&mut self, leases: Vec<(LeaseId, u64)>) {
        self.seeder.keep_leases(leases);
    }

    pub fn insert(&mut self, record: Record) -> Result<(), DataError> {
        self.files.in_store(|_| self.seeder.insert(record))
    }

    /// Makes the directory that of a new cluster's first peer, or gives its peer the new space. `last` is the last known revision of the data.
    pub fn finish(
        self,
        destination: Destination,
        first: First,
        replicas: Replicas,
        last: Revision,
    ) -> Result<Founded, RebuildError> {
        match destination.0 {
            Target::Cluster(directory) => self.finish_cluster(
                &directory,
                first,
                replicas,
                last,
                |_, _| Ok(Records::default()),
            ),
            Target::Space(host, name) => host.claim(self, &name, None, replicas, last),
        }
    }

    /// `spaces` may put the files of spaces in the new directory, for the peer with this profile, and returns their records.
    fn finish_cluster(
        self,
        directory: &Directory,
        First { profile, security, token }: First,
        replicas: Replicas,
        last: Revision,
        spaces: impl FnOnce(&Directory, &Profile) -> Result<Records, RebuildError>,
    ) -> Result<Founded, RebuildError> {
        let Self { seeder, files, staging } = self;
        let (keys, leases) = files.in_store(|_| seeder.finish())?;
        let (revision, profile) =
            (revision_after(last), Profile { key: files.identity()?.key(), ..profile });
        files.set_records(&spaces(&staging, &profile)?)?;
        let base = Catalog::founding(profile.clone(), replicas, revision, &leases, Level::LATEST);
        files.found(Origin::Data, profile, &token, Catalog::inherit(base, security))?;
        files.write_token(&token)?;
        drop(files);
        let set_aside = directory.set_aside()?;
        directory.take_files(staging)?;
        Ok(Founded { keys, revision, set_aside })
    }

    /// Fills the store from survivors. Also returns how many transactions could not be decided.
    fn salvaged(directory: &Directory, salvage: &Salvage) -> Result<(Self, u64), RebuildError> {
        let mut founding = Self::begin(directory)?;
        match salvage.run(&mut founding.seeder) {
            Ok(salvaged) => Ok((founding, salvaged.undecidable)),
            Err(error) => {
                founding.abandon();
                Err(error.into())
            }
        }
    }

    /// Removes what was made.
    pub fn abandon(self) {
        drop((self.seeder, self.files));
        self.staging.delete();
    }
}

/// The old cluster may have gone on, or have been restored before. Nobody orders a million actions a second, so the time in
/// microseconds is ahead of all that they issued.
pub(super) fn revision_after(last: Revision) -> Revision {
    let micros =
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64);
    Revision(last.0.saturating_add(REVISION_GAP).max(micros))
}

/// Survivors, locked and read.
pub(crate) struct Recovery {
    pub salvage: Salvage,
    pub names: Vec<String>,
    /// What survives of the other spaces.
    pub spaces: Vec<Remains>,
    /// The names of the spaces of which nothing does, each with the cause.
    pub lost_spaces: Vec<(String, String)>,
    membership: Membership,
    directory: Directory,
    others: Vec<Directory>,
}

impl Recovery {
    pub fn plan(path: &Path, others: &[PathBuf]) -> Result<Self, RebuildError> {
        let (directory, membership, survivor, records) = open_survivor(path)?;
        let mut peers = vec![(path, records)];
        let (mut survivors, mut names, mut locks) =
            (vec![survivor], vec![membership.profile.name.clone()], Vec::new());
        for path in others {
            let (lock, theirs, survivor, records) = open_survivor(path)?;
            peers.push((path, records));
            if theirs.cluster != membership.cluster {
                return Err(RebuildError::OtherCluster(path.clone()));
            }
            survivors.push(survivor);
            names.push(theirs.profile.name);
            locks.push(lock);
        }
        let salvage = Salvage::plan(survivors)?;

        let (spaces, lost_spaces) = Remains::of_all(&peers, salvage.catalog.directory());
        Ok(Self { salvage, names, spaces, lost_spaces, membership, directory, others: locks })
    }

    /// Also returns how many transactions could not be decided. `leave_out` is told of each space whose files turn out to be damaged.
    pub fn run(
        self,
        mut leave_out: impl FnMut(String, DiskError),
    ) -> Result<(Founded, u64), RebuildError> {
        let Self { salvage, spaces, membership, directory, others: _locks, .. } = self;
        let (founding, mut undecidable) = Founding::salvaged(&directory, &salvage)?;
        let known = salvage.catalog.members().get(&membership.member);
        let old = known.map_or(&membership.profile, |member| &member.profile).clone();
        let profile =
            Profile { weight: old.weight.max(pulsetree_quorum::Weight(1)), witness: false, ..old };
        let (replicas, last) = (salvage.catalog.replicas(), salvage.revision);
        let security = salvage.catalog.security().clone();
        drop(salvage);
        let first = First { profile, security, token: membership.keyring.current().clone() };
        let founded =
            founding.finish_cluster(&directory, first, replicas, last, |staging, profile| {
                let mut records = Records::default();
                for remains in spaces {
                    let name = remains.name.clone();
                    match remains.rebuild(staging, profile, &mut records) {
                        Err(RebuildError::Merge(cause)) => leave_out(name, cause),
                        outcome => undecidable += outcome?,
                    }
                }
                Ok(records)
            })?;
        Ok((founded, undecidable))
    }
}

fn open_survivor(path: &Path) -> Result<(Directory, Membership, Survivor, Records), RebuildError> {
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
    Ok((directory, membership, survivor, files.records()?))
}
