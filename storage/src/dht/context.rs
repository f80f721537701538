//! What every role may know of its member.

use std::collections::BTreeMap;
use std::time::Duration;

use pulsetree_base::{Incarnation, MemberId, MemberSet, Time};
use pulsetree_pulse::{Revision, Synchronizer};

use super::budget::{Budget, Phase};
use super::policy::Policy;
use crate::catalog::{Catalog, Holding};
use crate::model::{Level, SlotSet};
use crate::store::Store;

/// The roles only read this. [`Dht`](super::Dht) keeps it up to date.
pub(super) struct Context {
    pub me: MemberId,
    pub incarnation: Incarnation,
    pub policy: Policy,
    pub now: Time,
    /// The part of the turn that is under way.
    pub phase: Phase,
    pub view: View,
    /// When the set of reachable members last changed.
    pub view_changed_at: Time,
    /// Whether this member is admitted, and hears from the root of the primary component.
    pub is_primary: bool,
    pub reaches_majority: bool,
    /// Whether the order's voters were the catalog's at the last tick. It is kept up to date only across a WAN.
    pub has_settled_voters: bool,
    /// Whether this member's own disk is nearly full.
    pub is_disk_low: bool,
    /// The revision of the last action that has been delivered.
    pub delivered: Revision,
    /// The catalog as of that revision.
    pub catalog: Catalog,
}

/// The network as this member sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The members of this component, this one included, with the round trip to each.
    pub round_trips: BTreeMap<MemberId, Duration>,
    /// How long messages may wait in queues on the way.
    pub lag: Duration,
    /// How long each of some members takes to hear from a majority. Only a root knows this.
    pub to_majority: BTreeMap<MemberId, Duration>,
    /// The members that say that their disks are not finishing their writes.
    pub stalled: MemberSet,
    /// The highest level that each member of this component says it can work at.
    pub levels: BTreeMap<MemberId, Level>,
}

impl View {
    pub(super) fn reaches(&self, member: MemberId) -> bool {
        self.round_trips.contains_key(&member)
    }

    /// Whether the member is reachable, and its disks are finishing their writes.
    pub(super) fn is_sound(&self, member: MemberId) -> bool {
        self.reaches(member) && !self.stalled.contains(member)
    }

    pub fn round_trip_max(&self) -> Duration {
        self.round_trips.values().copied().max().unwrap_or_default()
    }

    /// Whether round trips take so long that saving one is worth more messages and more work.
    pub fn is_wide(&self) -> bool {
        self.round_trip_max() > Duration::from_millis(10)
    }

    /// How long to wait for something that takes `base` on a LAN, and this many round trips.
    pub(crate) fn timeout(&self, base: Duration, round_trips: u32) -> Duration {
        base + round_trips * self.round_trip_max() + 2 * self.lag
    }
}

impl Context {
    pub fn new(
        now: Time,
        me: MemberId,
        incarnation: Incarnation,
        policy: Policy,
        delivered: Revision,
        catalog: Catalog,
    ) -> Self {
        Self {
            me,
            incarnation,
            policy,
            now,
            phase: Phase::default(),
            view: View { round_trips: [(me, Duration::ZERO)].into(), ..View::default() },
            view_changed_at: now,
            is_primary: false,
            reaches_majority: false,
            has_settled_voters: false,
            is_disk_low: false,
            delivered,
            catalog,
        }
    }

    /// This member's slots.
    pub fn holding(&self) -> &Holding {
        self.catalog.ring().holding(self.me)
    }

    /// A number that clients cannot foresee, to seed hashes with.
    pub fn salt(&self) -> u64 {
        (self.now - Time::ZERO).as_nanos() as u64 ^ self.incarnation.0.rotate_left(48)
    }

    /// The slots that have a reachable replica.
    pub fn served(&self) -> SlotSet {
        self.catalog.ring().served_where(|member| self.view.reaches(member))
    }

    /// Whether the member's disk is known to be nearly full. At level 1 a member knows only of its own.
    pub fn is_low_on_space(&self, member: MemberId) -> bool {
        if member == self.me {
            self.is_disk_low
        } else {
            self.catalog.low_on_space().contains(&member)
        }
    }

    pub fn is_log_full(&self, order: &Synchronizer) -> bool {
        order.log_bytes_after(self.catalog.floor()) > self.policy.log_bytes_max
    }

    /// Whether the store has room in memory for what is delivered.
    pub fn has_room(&self, store: &Store) -> bool {
        store.unwritten_bytes() < self.policy.unwritten_bytes_max()
    }

    /// Whether the store has room for long work, which must leave some for the rest.
    pub fn has_bulk_room(&self, store: &Store) -> bool {
        store.unwritten_bytes() < self.policy.unwritten_bytes_max() / 2
    }

    /// Whether this part of the turn may take another step.
    pub fn has_time(&self, store: &Store) -> bool {
        self.phase.has_time(&self.policy, store)
    }

    /// What one read may take on the core's thread now.
    pub fn budget(&self, store: &Store) -> Budget {
        self.phase.budget(&self.policy, store)
    }
}
