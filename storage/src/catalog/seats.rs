//! Which peers of the cluster a space's members are. This is part of the catalog of each space but `default`.

use std::collections::BTreeMap;

use pulsetree_base::MemberId;
use pulsetree_pulse::Revision;
use pulsetree_quorum::Weight;
use serde::{Deserialize, Serialize};

use super::member::Profile;

const SEAT_BYTES: usize = 10;

/// A peer's leave to be admitted to a space once. A member's key there is the peer's key followed by its seat, so each
/// seat gets a member number of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// The peer's number in the cluster.
    pub peer: MemberId,
    /// The revision in `default` that granted it.
    pub granted: Revision,
}

impl Seat {
    /// What stands for the grant in the seat of a peer that has rebuilt a space, before the directory knew of it.
    pub const REBUILT: Revision = Revision(0);

    /// The seat in a member's key.
    pub fn of(key: &[u8]) -> Option<Self> {
        let (&peer, granted) = key.last_chunk::<SEAT_BYTES>()?.split_first_chunk()?;
        let granted = Revision(u64::from_be_bytes(granted.try_into().ok()?));
        Some(Self { peer: MemberId(u16::from_be_bytes(peer)), granted })
    }

    /// The peer's own key, which a member's key starts with.
    pub fn peer_key(key: &[u8]) -> &[u8] {
        &key[..key.len().saturating_sub(SEAT_BYTES)]
    }

    /// The member's profile, given that of its peer in the cluster.
    pub fn profile(self, own: &Profile, weight: Weight) -> Profile {
        let key =
            [&own.key[..], &self.peer.0.to_be_bytes(), &self.granted.0.to_be_bytes()].concat();
        Profile { key: key.into(), weight, root_priority: 0, ..own.clone() }
    }

    /// Whether `other` is this seat, or an earlier one of the same peer.
    pub fn covers(self, other: Self) -> bool {
        self.peer == other.peer && self.granted >= other.granted
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seats {
    /// Each peer's latest seat that has been admitted or dismissed. Neither that nor an earlier one is admitted again.
    spent: BTreeMap<MemberId, Revision>,
    /// Whether the space's deletion has been decided.
    pub(super) is_closed: bool,
}

impl Seats {
    pub fn is_spent(&self, seat: Seat) -> bool {
        self.spent.get(&seat.peer).is_some_and(|&latest| latest >= seat.granted)
    }

    pub(super) fn spend(&mut self, seat: Seat) {
        let latest = self.spent.entry(seat.peer).or_default();
        *latest = seat.granted.max(*latest);
    }
}
