//! Making a space anew on one stopped peer. The peer records a claim, and has the directory list the space when it next runs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pulsetree_base::MemberId;
use pulsetree_overlay::net::random;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use pulsetree_storage::catalog::{self, Catalog, Charter, Profile, Replicas, Seat, SpaceId};
use pulsetree_storage::model::Level;
use pulsetree_storage::rebuild::{Salvage, Survivor};

use super::{Founded, Founding, RebuildError, revision_after};
use crate::node::data::{Directory, Files, Label, space_directories};
use crate::node::duties::{Record, Records, Tenure};

/// A stopped peer.
pub(super) struct Host {
    pub directory: Directory,
    files: Files,
    peer: MemberId,
    profile: Profile,
    catalog: Catalog,
    records: Records,
}

/// What survives of one space, locked and read.
pub(crate) struct Remains {
    pub name: String,
    pub salvage: Salvage,
    /// The names of the peers whose files these are.
    pub peers: Vec<String>,
    id: SpaceId,
    locks: Vec<Directory>,
}

pub(crate) struct SpaceRecovery {
    pub remains: Remains,
    /// The directories that could not be read, each with the cause.
    pub unreadable: Vec<(PathBuf, String)>,
    host: Host,
}

type Found = (Directory, Label, Survivor);
type Groups = BTreeMap<SpaceId, Vec<Found>>;

impl Host {
    pub fn open(path: &Path) -> Result<Self, RebuildError> {
        let no_member = || RebuildError::NoMember(path.to_owned());
        let directory = path
            .is_dir()
            .then(|| Directory::lock(path))
            .transpose()?
            .filter(Directory::has_log)
            .ok_or_else(no_member)?;
        let files = directory.open()?;
        let (membership, catalog, records) =
            (files.membership()?.ok_or_else(no_member)?, files.catalog()?, files.records()?);
        if catalog.level() < Level::SECOND {
            return Err(RebuildError::Level);
        }
        let profile = catalog
            .members()
            .get(&membership.member)
            .map_or(membership.profile, |it| it.profile.clone());
        Ok(Self { directory, files, peer: membership.member, profile, catalog, records })
    }

    /// The directory of spaces has the last word, when the peer runs again.
    pub fn check_free(&self, name: &str) -> Result<(), RebuildError> {
        let is_recorded =
            self.records.iter().any(|(_, it)| it.name == name && it.tenure != Tenure::Over);
        let is_over = |id| self.records.get(id).is_some_and(|it| it.tenure == Tenure::Over);
        let is_listed = self.catalog.directory().named(name).is_some_and(|(id, _)| !is_over(id));
        if is_recorded || is_listed {
            Err(RebuildError::SpaceExists(name.to_owned()))
        } else {
            Ok(())
        }
    }

    pub fn claim(
        mut self,
        founding: Founding,
        name: &str,
        replaces: Option<SpaceId>,
        replicas: Replicas,
        last: Revision,
    ) -> Result<Founded, RebuildError> {
        let claim =
            Claim { name, replaces, peer: self.peer, profile: &self.profile, replicas, last };
        let mut founded = claim.finish(founding, &self.directory, &mut self.records)?;
        // The old member never runs here again, whatever becomes of the claim.
        let old = replaces.and_then(|old| Some((old, self.records.get(old)?.clone())));
        if let Some((old, record)) = old.clone() {
            self.records.set(old, Some(Record { tenure: Tenure::Over, ..record }), Revision(0));
        }
        self.files.set_records(&self.records)?;
        if let Some((old, _)) = old {
            founded.set_aside = self.directory.set_space_aside(old, name)?;
        }
        Ok(founded)
    }
}

struct Claim<'a> {
    name: &'a str,
    replaces: Option<SpaceId>,
    peer: MemberId,
    /// That of the peer in the cluster.
    profile: &'a Profile,
    replicas: Replicas,
    last: Revision,
}

impl Claim<'_> {
    /// Moves the new files into `directory`, and adds their record.
    fn finish(
        self,
        Founding { seeder, files, staging }: Founding,
        directory: &Directory,
        records: &mut Records,
    ) -> Result<Founded, RebuildError> {
        let Self { name, replaces, peer, profile, replicas, last } = self;
        let ((keys, leases), revision) =
            (files.in_store(|_| seeder.finish())?, revision_after(last));
        let (id, seat) =
            (SpaceId(u64::from_le_bytes(random())), Seat { peer, granted: Seat::REBUILT });
        let profile = Profile { witness: false, ..seat.profile(profile, Weight(1)) };
        let charter =
            Charter { founders: vec![profile.clone()], replicas, level: Level::SECOND, revision };
        let label = Label { id, name: name.to_owned(), member: Catalog::FOUNDER, profile };
        files.enrol_in_space(
            &label,
            Catalog::founding_space(&charter, &leases),
            &BTreeMap::new(),
        )?;
        drop(files);
        directory.take_space(id, staging)?;
        records.set(
            id,
            Some(Record::new(name, seat.granted, Tenure::Claimed { replaces })),
            Revision(0),
        );
        Ok(Founded { keys, revision, set_aside: None })
    }
}

/// The directories of the spaces that a peer has. An interrupted recovery may have left others.
fn recorded_directories(peer: &Path, records: &Records) -> Vec<PathBuf> {
    let is_recorded = |path: &PathBuf| {
        records.iter().any(|(id, it)| it.tenure != Tenure::Over && path.ends_with(id.to_string()))
    };
    space_directories(peer).into_iter().filter(is_recorded).collect()
}

fn open(path: &Path) -> Result<Option<Found>, RebuildError> {
    let directory = Directory::lock(path)?;
    let files = directory.open()?;
    let Some(label) = files.label()? else { return Ok(None) };
    let survivor =
        files.in_log(|log| Survivor::open(label.member, log.clone(), files.store.clone()))?;
    Ok(Some((directory, label, survivor)))
}

/// Opens these directories of spaces, and groups them. Also returns those that cannot be read, each with the cause.
fn gather(paths: impl Iterator<Item = PathBuf>) -> (Groups, Vec<(PathBuf, String)>) {
    let (mut groups, mut unreadable) = (Groups::new(), Vec::new());
    for path in paths {
        match open(&path) {
            Ok(Some(found)) => groups.entry(found.1.id).or_default().push(found),
            Ok(None) => {}
            Err(error) => unreadable.push((path, error.to_string())),
        }
    }
    (groups, unreadable)
}

impl Remains {
    fn of(id: SpaceId, group: Vec<Found>) -> Result<Self, RebuildError> {
        let (name, peers) =
            (group[0].1.name.clone(), group.iter().map(|it| it.1.profile.name.clone()).collect());
        let (locks, survivors) =
            group.into_iter().map(|(lock, _, survivor)| (lock, survivor)).unzip();
        Ok(Self { name, salvage: Salvage::plan(survivors)?, peers, id, locks })
    }

    /// Returns what the peers with these directories have of each space, and the names of the other spaces with the cause.
    pub(super) fn of_all(
        peers: &[(&Path, Records)],
        directory: &catalog::Directory,
    ) -> (Vec<Self>, Vec<(String, String)>) {
        let (mut groups, unreadable) =
            gather(peers.iter().flat_map(|(path, records)| recorded_directories(path, records)));
        let (mut kept, mut lost) = (Vec::new(), Vec::new());
        let mut wanted =
            Vec::from_iter(directory.iter().map(|(id, listing)| (id, listing.name.clone())));
        for (id, record) in peers.iter().flat_map(|(_, records)| records.iter()) {
            // A space that was recovered while the cluster had no majority has not been listed.
            let replaced = wanted
                .iter_mut()
                .find(|(old, _)| record.tenure == Tenure::Claimed { replaces: Some(*old) });
            if let Some((old, _)) = replaced {
                *old = id;
            }
        }
        // The survivors' log may end before a space was listed.
        for (&id, group) in groups.iter().filter(|(id, _)| directory.ending(**id).is_none()) {
            if wanted.iter().all(|(_, name)| *name != group[0].1.name) {
                wanted.push((id, group[0].1.name.clone()));
            }
        }
        for (id, name) in wanted {
            let damage = unreadable.iter().find(|(path, _)| path.ends_with(id.to_string()));
            match groups.remove(&id).map(|group| Self::of(id, group)) {
                Some(Ok(remains)) if remains.salvage.catalog.is_closed() => {}
                Some(Ok(_)) if kept.len() >= catalog::SPACES_PER_PEER_MAX => {
                    lost.push((name, "one peer cannot have more spaces".to_owned()))
                }
                Some(Ok(remains)) => kept.push(remains),
                Some(Err(error)) => lost.push((name, error.to_string())),
                None => lost.push((
                    name,
                    damage.map_or("no survivor has it", |(_, cause)| cause).to_owned(),
                )),
            }
        }
        (kept, lost)
    }

    /// Gives the space to the first peer of a new cluster. Returns how many transactions could not be decided.
    pub(super) fn rebuild(
        self,
        directory: &Directory,
        profile: &Profile,
        records: &mut Records,
    ) -> Result<u64, RebuildError> {
        let (founding, undecidable) = Founding::salvaged(directory, &self.salvage)?;
        let (replicas, last) = (self.salvage.catalog.replicas(), self.salvage.revision);
        let claim = Claim {
            name: &self.name,
            replaces: None,
            peer: Catalog::FOUNDER,
            profile,
            replicas,
            last,
        };
        claim.finish(founding, directory, records).map(|_| undecidable)
    }
}

impl SpaceRecovery {
    /// Each of `others` is the data directory of another peer, or the directory of a space.
    pub fn plan(path: &Path, name: &str, others: &[PathBuf]) -> Result<Self, RebuildError> {
        let host = Host::open(path)?;
        let (mut paths, mut locks) = (recorded_directories(path, &host.records), Vec::new());
        for other in others {
            match space_directories(other) {
                _ if !other.is_dir() => return Err(RebuildError::NoMember(other.clone())),
                inner if inner.is_empty() => {
                    paths.extend(Directory::lock(other)?.has_log().then(|| other.clone()))
                }
                inner => {
                    locks.push(Directory::lock(other)?);
                    paths.extend(inner);
                }
            }
        }
        let (mut groups, unreadable) = gather(paths.into_iter());
        groups.retain(|_, group| group[0].1.name == name);
        let (id, group) =
            groups.pop_first().ok_or_else(|| RebuildError::NoSpace(name.to_owned()))?;
        if !groups.is_empty() {
            return Err(RebuildError::Namesakes(name.to_owned()));
        }
        if host.records.get(id).is_some_and(|it| matches!(it.tenure, Tenure::Claimed { .. })) {
            return Err(RebuildError::Claimed(name.to_owned()));
        }
        let mut remains = Remains::of(id, group)?;
        remains.locks.extend(locks);
        Ok(Self { remains, unreadable, host })
    }

    /// Also returns how many transactions could not be decided.
    pub fn run(self) -> Result<(Founded, u64), RebuildError> {
        let Self { remains: Remains { name, salvage, id, locks: _locks, .. }, host, .. } = self;
        let (founding, undecidable) = Founding::salvaged(&host.directory, &salvage)?;
        let (replicas, last) = (salvage.catalog.replicas(), salvage.revision);
        drop(salvage);
        Ok((host.claim(founding, &name, Some(id), replicas, last)?, undecidable))
    }
}
