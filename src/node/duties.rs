//! What a peer must do about its spaces. This is a function of the directory, of the peer's records and of how each space
//! stands, so it can be asked again after any change or crash. The simulator asks it too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pulsetree_base::{MemberId, MemberSet};
use pulsetree_overlay::mesh::{DiskMark, Incarnations};
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{
    Catalog, Directory, DirectoryEdit, Ending, Listing, Profile, Seat, Seats, SpaceId,
};
use serde::{Deserialize, Serialize};

use super::core::Core;

/// What a peer keeps about its spaces in the files of `default`. It never speaks in a space before that is recorded here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Records {
    /// The latest directory that these have followed. One that is older, while the log is replayed, tells nothing.
    seen: Revision,
    spaces: BTreeMap<SpaceId, Record>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    /// The grant of the seat that this peer has taken.
    pub granted: Revision,
    pub tenure: Tenure,
    /// How far the space's files are known to have got. Files that lack this have gone back in time.
    pub mark: DiskMark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tenure {
    /// The peer has rebuilt the space from files, and the directory has yet to list it.
    Claimed {
        replaces: Option<SpaceId>,
    },
    Held,
    /// The files are gone. The record stays for as long as the seat is listed, so that it is not taken again.
    Over,
}

/// What `default` says that concerns spaces.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cluster {
    pub directory: Arc<Directory>,
    /// The profile of each peer.
    pub peers: BTreeMap<MemberId, Profile>,
    /// The peers that are leaving, or have left.
    pub departing: MemberSet,
}

/// What a space's own log says of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roll {
    is_root: bool,
    is_closed: bool,
    seats: Seats,
    /// Each member's seat, and whether it is leaving.
    members: Vec<(Seat, bool)>,
}

/// How a space stands on this peer.
#[derive(Clone, Debug)]
pub enum Condition {
    Running(Roll),
    /// Its files are missing, damaged or outdated.
    Failed,
    /// The space has removed this peer's member.
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Make files from the charter, as this member, and record the seat.
    Found(Seat, MemberId),
    /// Ask the space to admit the seat. Then put any old files aside, make new ones, and record the seat.
    Join(Seat),
    /// Record that the directory has taken the claim up.
    Hold,
    Start,
    /// Stop the member, delete its files, and then record that its tenure is over.
    Discard,
    /// The same, but keep the files under another name.
    SetAside,
    /// Drop the record.
    Forget,
    /// Propose this to `default`.
    Edit(DirectoryEdit),
    /// Propose to the space that it let the seat go.
    Dismiss(Seat),
}

impl Records {
    pub fn get(&self, id: SpaceId) -> Option<&Record> {
        self.spaces.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SpaceId, &Record)> {
        self.spaces.iter().map(|(&id, record)| (id, record))
    }

    /// Notes that the run which the record knows of has got as far as `mark`.
    pub fn advance(&mut self, id: SpaceId, mark: DiskMark) {
        let is_later =
            |it: &&mut Record| it.mark.nonce == mark.nonce && it.mark.writes < mark.writes;
        if let Some(record) = self.spaces.get_mut(&id).filter(is_later) {
            record.mark = mark;
        }
    }

    /// `seen` is the last change of the directory that led to this.
    pub fn set(&mut self, id: SpaceId, record: Option<Record>, seen: Revision) {
        self.seen = self.seen.max(seen);
        match record {
            Some(record) => self.spaces.insert(id, record),
            None => self.spaces.remove(&id),
        };
    }
}

impl Record {
    pub fn new(name: &str, granted: Revision, tenure: Tenure) -> Self {
        Self { name: name.to_owned(), granted, tenure, mark: DiskMark::default() }
    }

    /// Whether files with these runs may be started.
    pub fn admits(&self, files: &Incarnations) -> bool {
        self.mark == DiskMark::default() || files.includes(self.mark)
    }
}

impl Cluster {
    pub fn of(catalog: &Catalog) -> Self {
        let leaving = catalog.members().iter().filter(|(_, it)| it.leaving).map(|(&id, _)| id);
        Self {
            directory: catalog.directory().clone(),
            peers: catalog.members().iter().map(|(&id, it)| (id, it.profile.clone())).collect(),
            departing: leaving.chain(catalog.removed()).collect(),
        }
    }

    /// The peer with this name; if one is leaving it to another, that other.
    pub fn named(&self, name: &str) -> Option<MemberId> {
        self.peers.iter().rfind(|(_, it)| it.name == name).map(|(&id, _)| id)
    }

    /// Whether the directory is as late as any that the records have followed.
    pub fn is_current(&self, records: &Records) -> bool {
        self.directory.changed() >= records.seen
    }

    /// The spaces that `me` may have duties for.
    pub fn concerns(&self, me: MemberId, records: &Records) -> BTreeSet<SpaceId> {
        self.directory.of_peer(me).map(|(id, _)| id).chain(records.spaces.keys().copied()).collect()
    }

    /// What `me` must do for a space now. It has no `condition` while it is not started.
    pub fn duties(
        &self,
        me: MemberId,
        records: &Records,
        id: SpaceId,
        condition: Option<&Condition>,
    ) -> Vec<Duty> {
        let is_current = self.is_current(records);
        let listing = self.directory.get(id).filter(|_| is_current);
        let (seat, ending) = (listing.and_then(|it| it.seat(me)), self.directory.ending(id));
        let join =
            |seat: Option<Seat>| seat.filter(|_| !self.departing.contains(me)).map(Duty::Join);
        let Some(record) = records.get(id) else {
            let founder = listing
                .and_then(|it| it.founder(me))
                .map(|(seat, member)| Duty::Found(seat, member));
            return Vec::from_iter(founder.or_else(|| join(seat)));
        };
        let renewed = seat.filter(|seat| seat.granted > record.granted);
        let duty = match (record.tenure, condition) {
            (Tenure::Over, _) if is_current && seat.is_none() => Some(Duty::Forget),
            (Tenure::Over, _) => join(renewed),
            _ if ending == Some(Ending::Deleted) => Some(Duty::Discard),
            _ if ending == Some(Ending::Abandoned) => Some(Duty::SetAside),
            (Tenure::Claimed { .. }, _) if listing.is_some() => Some(Duty::Hold),
            (Tenure::Claimed { replaces }, _) => Some(Duty::Edit(DirectoryEdit::Adopt {
                id,
                name: record.name.clone(),
                peer: me,
                replaces,
            })),
            // An expelled peer loses its seats without the space's consent, and may have the only copy.
            (Tenure::Held, _)
                if listing.is_some() && seat.is_none() && !self.departing.contains(me) =>
            {
                Some(Duty::Discard)
            }
            (Tenure::Held, Some(Condition::Removed)) => Some(Duty::Discard),
            (Tenure::Held, None) => Some(Duty::Start),
            (Tenure::Held, Some(Condition::Failed)) => join(renewed),
            (Tenure::Held, Some(Condition::Running(roll))) => {
                return listing.map(|listing| self.upkeep(id, listing, roll)).unwrap_or_default();
            }
        };
        Vec::from_iter(duty)
    }

    /// Tells the directory what the space has decided, and the space which peers must go.
    fn upkeep(&self, id: SpaceId, listing: &Listing, roll: &Roll) -> Vec<Duty> {
        if roll.is_closed {
            return vec![Duty::Edit(DirectoryEdit::End(id, Ending::Deleted))];
        } else if !roll.is_root {
            return Vec::new();
        }
        let is_over = |seat: &Seat| {
            roll.seats.is_spent(*seat) && roll.members.iter().all(|(it, _)| it.peer != seat.peer)
        };
        let strikes =
            listing.seats().filter(is_over).map(|seat| Duty::Edit(DirectoryEdit::Strike(id, seat)));
        let staying =
            roll.members.iter().filter(|(_, is_leaving)| !is_leaving).map(|(seat, _)| *seat);
        let open = listing.seats().filter(|seat| !roll.seats.is_spent(*seat)).chain(staying);
        strikes
            .chain(open.filter(|seat| self.departing.contains(seat.peer)).map(Duty::Dismiss))
            .collect()
    }
}

impl Roll {
    pub fn of(core: &Core) -> Self {
        let catalog = core.dht().catalog();
        Self {
            is_root: core.order().is_root(),
            is_closed: catalog.is_closed(),
            seats: catalog.seats().cloned().unwrap_or_default(),
            members: catalog.seated().map(|(_, seat, member)| (seat, member.leaving)).collect(),
        }
    }

    pub fn is_root(&self) -> bool {
        self.is_root
    }

    /// Whether this peer has a member that is not leaving.
    pub fn keeps(&self, peer: MemberId) -> bool {
        self.members.iter().any(|&(seat, is_leaving)| seat.peer == peer && !is_leaving)
    }
}
