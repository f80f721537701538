//! The directory of spaces, which is part of the catalog of `default`. Changing its limits changes what a log means.
//!
//! It tells where to find a space's members, and lists a superset of them: a peer gets its seat here before the
//! space admits it, and loses it only after the space has let it go. Who is a member, the space's own log decides.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use serde::{Deserialize, Serialize};

use super::member::{Member, Profile, Replicas};
use super::seats::Seat;
use crate::model::Level;

/// The space whose members are all the peers. It is not in the directory.
pub const DEFAULT_SPACE: &str = "default";
pub const SPACES_MAX: usize = 1024;
pub const SPACES_PER_PEER_MAX: usize = 128;
pub const SEATS_MAX: usize = 64;
const NAME_BYTES_MAX: usize = 63;
/// A peer that has been away for more endings than this keeps its files of the earliest.
const ENDINGS_MAX: usize = 4096;

/// It is random, so a name that is used again gets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);

impl fmt::Display for SpaceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    changed: Revision,
    spaces: BTreeMap<SpaceId, Arc<Listing>>,
    /// Each with the name that the space had.
    endings: VecDeque<(SpaceId, Ending, String)>,
}

/// One space, as the directory has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    seats: BTreeMap<MemberId, Grant>,
    /// A space that was rebuilt from files has none.
    pub charter: Option<Charter>,
}

/// A peer's seat, as the directory has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Grant {
    /// The revision since which the peer has had a seat without a break, and the one that last granted it.
    first: Revision,
    last: Revision,
    /// What it is to join with.
    weight: Weight,
}

impl Grant {
    fn new(revision: Revision, weight: Weight) -> Self {
        Self { first: revision, last: revision, weight }
    }
}

/// A space's first configuration. Each founder derives the start of the same log from it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    /// In the order of their member numbers.
    pub founders: Vec<Profile>,
    pub replicas: Replicas,
    pub level: Level,
    /// The revision that the first action follows.
    pub revision: Revision,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// Its own log has decided that, so its files may go.
    Deleted,
    /// It was given up without its consent, or replaced by a recovery. Its files are kept.
    Abandoned,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DirectoryEdit {
    Create {
        id: SpaceId,
        name: String,
        replicas: Replicas,
        peers: Vec<MemberId>,
        /// As in the charter.
        revision: Revision,
    },
    /// Lists a space that `peer` has rebuilt from files, if its name is free or is that of `replaces`.
    Adopt {
        id: SpaceId,
        name: String,
        peer: MemberId,
        replaces: Option<SpaceId>,
    },
    /// Grants a seat, or grants it anew. Without a weight, it has the one that it had, or 1.
    Seat {
        id: SpaceId,
        peer: MemberId,
        weight: Option<Weight>,
    },
    /// The space has let this seat go for good. One that has been granted again since stays.
    Strike(SpaceId, Seat),
    End(SpaceId, Ending),
    /// Notes the weight that the space has given a peer, for when that joins again.
    Weigh(SpaceId, MemberId, Weight),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum SpaceRefusal {
    #[error("there is no space {0:?}")]
    Unknown(String),
    #[error("the space has been deleted")]
    Deleted,
    #[error("there is a space {0:?} already")]
    Exists(String),
    #[error(
        "a space's name needs 1 to {NAME_BYTES_MAX} letters, digits, - or _, and starts with a letter or a digit"
    )]
    BadName,
    #[error("a cluster may have {SPACES_MAX} spaces, and a space {SEATS_MAX} peers")]
    TooMany,
    #[error("{0:?} is in {SPACES_PER_PEER_MAX} spaces, which is the limit")]
    PeerFull(String),
    #[error("{0:?} is being removed from the cluster")]
    PeerLeaving(String),
    #[error("a space needs at least one peer that is not a witness")]
    NoReplica,
    #[error("{peer:?} is the only peer of the space {space:?}")]
    OnlyPeer { peer: String, space: String },
    #[error("the space {space:?} cannot let {peer:?} go: {cause}")]
    NoConsent { peer: String, space: String, cause: String },
    #[error("the space has let that peer go since it was added")]
    SeatSpent,
    #[error("{0:?} is not in the space")]
    NotSeated(String),
    #[error("the space \"default\" always has all the peers, and cannot be deleted")]
    Default,
    #[error("the cluster has no peer {0:?}")]
    NoPeer(String),
    #[error("no peer is in the zone {0:?}")]
    EmptyZone(String),
    #[error(
        "the user {0:?} was let into an earlier space of that name; remove the user, or choose another name"
    )]
    HasUser(String),
}

pub fn check_space_name(name: &str) -> Result<(), SpaceRefusal> {
    let is_fit = name.len() <= NAME_BYTES_MAX
        && name.starts_with(|it: char| it.is_ascii_alphanumeric())
        && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    if is_fit { Ok(()) } else { Err(SpaceRefusal::BadName) }
}

impl Listing {
    pub fn seats(&self) -> impl Iterator<Item = Seat> + '_ {
        self.seats.iter().map(|(&peer, grant)| Seat { peer, granted: grant.last })
    }

    pub fn seat(&self, peer: MemberId) -> Option<Seat> {
        self.seats.get(&peer).map(|grant| Seat { peer, granted: grant.last })
    }

    /// The profile with which `peer` joins the space, given the one that it has in the cluster.
    pub fn profile(&self, peer: MemberId, own: &Profile) -> Option<Profile> {
        Some(self.seat(peer)?.profile(own, self.seats[&peer].weight))
    }

    /// The seat and the member number that `peer` has in the charter, unless it has been struck since.
    pub fn founder(&self, peer: MemberId) -> Option<(Seat, MemberId)> {
        let seat = Seat { peer, granted: self.seats.get(&peer)?.first };
        let place = self
            .charter
            .as_ref()?
            .founders
            .iter()
            .position(|it| Seat::of(&it.key) == Some(seat))?;
        Some((seat, MemberId(place as u16)))
    }
}

type Peers = BTreeMap<MemberId, Member>;

impl Directory {
    /// The revision of the last change.
    pub fn changed(&self) -> Revision {
        self.changed
    }

    pub fn iter(&self) -> impl Iterator<Item = (SpaceId, &Listing)> {
        self.spaces.iter().map(|(&id, listing)| (id, &**listing))
    }

    pub fn get(&self, id: SpaceId) -> Option<&Listing> {
        self.spaces.get(&id).map(|listing| &**listing)
    }

    pub fn named(&self, name: &str) -> Option<(SpaceId, &Listing)> {
        self.iter().find(|(_, listing)| listing.name == name)
    }

    pub fn ending(&self, id: SpaceId) -> Option<Ending> {
        let endings = self.endings.iter().rev().filter(|_| !self.spaces.contains_key(&id));
        endings.filter(|(its, ..)| *its == id).map(|(_, ending, _)| *ending).next()
    }

    /// Whether a space with this name has ended.
    pub fn has_had(&self, name: &str) -> bool {
        self.endings.iter().any(|(.., its)| its == name)
    }

    /// The spaces in which `peer` has a seat.
    pub fn of_peer(&self, peer: MemberId) -> impl Iterator<Item = (SpaceId, &Listing)> {
        self.iter().filter(move |(_, listing)| listing.seats.contains_key(&peer))
    }

    pub(super) fn edit(
        &mut self,
        revision: Revision,
        edit: DirectoryEdit,
        peers: &Peers,
        level: Level,
    ) -> Result<(), SpaceRefusal> {
        self.changed = revision;
        match edit {
            DirectoryEdit::Create { id, .. } | DirectoryEdit::Adopt { id, .. }
                if self.spaces.contains_key(&id) => {}
            DirectoryEdit::Create { id, .. } | DirectoryEdit::Adopt { id, .. }
                if self.ending(id).is_some() =>
            {
                return Err(SpaceRefusal::Deleted);
            }
            DirectoryEdit::Create { id, name, replicas, peers: founders, revision: first } => {
                let seats: BTreeMap<_, _> =
                    founders.iter().map(|&peer| (peer, Grant::new(revision, Weight(1)))).collect();
                self.check_new(&name, seats.len())?;
                let profile = |&peer: &MemberId| {
                    Ok(Seat { peer, granted: revision }
                        .profile(self.check_peer(peer, peers)?, Weight(1)))
                };
                let founders = seats.keys().map(profile).collect::<Result<Vec<_>, _>>()?;
                if founders.iter().all(|it| it.witness) {
                    return Err(SpaceRefusal::NoReplica);
                }
                let charter = Some(Charter { founders, replicas, level, revision: first });
                self.spaces.insert(id, Arc::new(Listing { name, seats, charter }));
            }
            DirectoryEdit::Adopt { id, name, peer, replaces } => {
                let mut next = self.clone();
                if let Some((old, _)) = self.named(&name).filter(|(old, _)| Some(*old) == replaces)
                {
                    next.end(old, Ending::Abandoned);
                }
                // The peer learns from this ending that another recovery has won.
                let verdict =
                    next.check_new(&name, 1).and_then(|()| next.check_peer(peer, peers).map(drop));
                verdict.inspect_err(|_| self.end(id, Ending::Abandoned))?;
                let seats = [(peer, Grant::new(Seat::REBUILT, Weight(1)))].into();
                next.spaces.insert(id, Arc::new(Listing { name, seats, charter: None }));
                *self = next;
            }
            DirectoryEdit::Seat { id, peer, weight } => {
                let listing = self.get(id).ok_or(SpaceRefusal::Deleted)?;
                match (self.check_peer(peer, peers), listing.seat(peer)) {
                    (Ok(_), None) if listing.seats.len() >= SEATS_MAX => {
                        return Err(SpaceRefusal::TooMany);
                    }
                    (Ok(_), _) | (Err(SpaceRefusal::PeerFull(_)), Some(_)) => {}
                    (Err(refusal), _) => return Err(refusal),
                }
                self.change_seats(id, |seats| {
                    let grant = seats.entry(peer).or_insert(Grant::new(revision, Weight(1)));
                    (grant.last, grant.weight) = (revision, weight.unwrap_or(grant.weight));
                });
            }
            DirectoryEdit::Weigh(id, peer, weight) => self.change_seats(id, |seats| {
                seats.entry(peer).and_modify(|grant| grant.weight = weight);
            }),
            DirectoryEdit::Strike(id, seat) => {
                self.change_seats(id, |seats| {
                    seats.retain(|&peer, grant| !seat.covers(Seat { peer, granted: grant.last }))
                });
            }
            DirectoryEdit::End(id, ending) if self.spaces.contains_key(&id) => self.end(id, ending),
            DirectoryEdit::End(..) => {}
        }
        Ok(())
    }

    fn check_new(&self, name: &str, seats: usize) -> Result<(), SpaceRefusal> {
        check_space_name(name)?;
        if name == DEFAULT_SPACE || self.named(name).is_some() {
            Err(SpaceRefusal::Exists(name.to_owned()))
        } else if self.spaces.len() >= SPACES_MAX || seats > SEATS_MAX {
            Err(SpaceRefusal::TooMany)
        } else {
            Ok(())
        }
    }

    /// Returns the peer's profile in the cluster, if it can take one more seat.
    fn check_peer<'a>(
        &self,
        peer: MemberId,
        peers: &'a Peers,
    ) -> Result<&'a Profile, SpaceRefusal> {
        match peers.get(&peer) {
            None => Err(SpaceRefusal::PeerLeaving(peer.to_string())),
            Some(member) if member.leaving => {
                Err(SpaceRefusal::PeerLeaving(member.profile.name.clone()))
            }
            Some(member) if self.of_peer(peer).count() >= SPACES_PER_PEER_MAX => {
                Err(SpaceRefusal::PeerFull(member.profile.name.clone()))
            }
            Some(member) => Ok(&member.profile),
        }
    }

    fn change_seats(&mut self, id: SpaceId, change: impl FnOnce(&mut BTreeMap<MemberId, Grant>)) {
        if let Some(listing) = self.spaces.get_mut(&id) {
            change(&mut Arc::make_mut(listing).seats);
        }
    }

    fn end(&mut self, id: SpaceId, ending: Ending) {
        let name = self.spaces.remove(&id).map(|it| it.name.clone());
        self.endings.push_back((id, ending, name.unwrap_or_default()));
        if self.endings.len() > ENDINGS_MAX {
            self.endings.pop_front();
        }
    }

    /// Refuses to go on if no space could do without `peer`, because one has no other that keeps data.
    pub(super) fn check_spare(&self, peer: MemberId, peers: &Peers) -> Result<(), SpaceRefusal> {
        let stays = |seat: Seat| {
            seat.peer != peer
                && peers.get(&seat.peer).is_some_and(|it| !it.leaving && !it.profile.witness)
        };
        match self.of_peer(peer).find(|(_, listing)| !listing.seats().any(stays)) {
            Some((_, listing)) => Err(SpaceRefusal::OnlyPeer {
                peer: peers[&peer].profile.name.clone(),
                space: listing.name.clone(),
            }),
            None => Ok(()),
        }
    }

    /// Gives `heir` a seat wherever `old` has one. With no heir, it takes those of `old` away instead.
    pub(super) fn pass_on(&mut self, revision: Revision, old: MemberId, heir: Option<MemberId>) {
        for id in Vec::from_iter(self.of_peer(old).map(|(id, _)| id)) {
            self.changed = revision;
            self.change_seats(id, |seats| {
                match heir {
                    Some(heir) => seats.insert(heir, Grant::new(revision, seats[&old].weight)),
                    None => seats.remove(&old),
                };
            });
        }
    }
}
