//! What can be asked of the DHT without changing it.

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, Synchronizer};

use super::Dht;
use crate::catalog::{Action, Catalog, Refusal, Seat};
use crate::dht::context::View;
use crate::dht::counters::Counters;
use crate::dht::ids::WatchId;
use crate::dht::leases::LeaseStatus;
use crate::dht::origin::vet::vet;
use crate::dht::policy::Policy;
use crate::dht::request::Error;
use crate::dht::{candidates, levels};
use crate::model::{LeaseId, Level, SlotSet};

impl Dht {
    pub fn catalog(&self) -> &Catalog {
        &self.cx.catalog
    }

    /// This number rises whenever the members or the ring may have changed.
    pub fn catalog_version(&self) -> u64 {
        self.catalog_version
    }

    pub fn policy(&self) -> &Policy {
        &self.cx.policy
    }

    pub(crate) fn view(&self) -> &View {
        &self.cx.view
    }

    pub fn counters(&self) -> Counters {
        self.out.counters
    }

    /// Whether this member is admitted, and hears from the root of the primary component.
    pub fn is_primary(&self) -> bool {
        self.cx.is_primary
    }

    pub fn delivered(&self) -> Revision {
        self.cx.delivered
    }

    /// The highest revision with nothing unfinished at or below it.
    pub fn applied(&self) -> Revision {
        self.replica.applied(self.cx.delivered)
    }

    /// How many transactions wait here for a decision or for each other.
    pub fn unfinished(&self) -> usize {
        self.replica.unfinished()
    }

    /// About how much memory its unwritten versions take, and how much its unfinished works take.
    pub fn memory_bytes(&self) -> (usize, usize) {
        (self.store.unwritten_bytes(), self.replica.bytes())
    }

    /// How many live keys this member's current slots have.
    pub fn key_count(&self) -> u64 {
        self.store.key_count(self.cx.holding().current)
    }

    pub fn lease(&self, id: LeaseId) -> Option<LeaseStatus> {
        self.lease_timers.status(&self.cx, id)
    }

    /// The revision up to which the watcher has taken all its events.
    pub(crate) fn watched_through(&self, id: WatchId) -> Option<Revision> {
        self.watches.through(&self.cx, id)
    }

    /// Whether the store hangs, or is far too slow.
    pub fn is_store_stalled(&self) -> bool {
        self.health.is_store_stalled(&self.cx, &self.store, &self.scheduler)
    }

    /// Whether it follows a root, and yet its writes and reads have long had no answer from the log.
    pub fn is_stuck(&self) -> bool {
        self.health.is_stuck(&self.cx)
    }

    /// Whether the member's disk is known to be nearly full.
    pub fn is_low_on_space(&self, member: MemberId) -> bool {
        self.cx.is_low_on_space(member)
    }

    /// Whether the cluster cannot do without the members whose disks are nearly full.
    pub fn refuses_growth(&self) -> bool {
        self.origin.throttle().refuses_growth()
    }

    /// Whether writers are being slowed to the pace of a copy that is needed.
    pub fn is_throttling(&self) -> bool {
        self.origin.throttle().is_throttling()
    }

    /// This member's slots whose copies differ, with no majority of them agreeing.
    pub fn differing(&self) -> SlotSet {
        self.scrubber.differing(&self.cx)
    }

    /// The slots that no reachable member holds.
    pub fn unavailable(&self) -> SlotSet {
        SlotSet::ALL - self.cx.served()
    }

    /// The slots that no reachable member with a working disk holds.
    pub fn unserved(&self) -> SlotSet {
        SlotSet::ALL - self.catalog().ring().served_where(|member| self.cx.view.is_sound(member))
    }

    /// The reachable members, in the order in which they are wanted as root.
    pub fn candidates(&self) -> Vec<MemberId> {
        candidates::candidates(&self.cx)
    }

    /// The best other member to be root that could take over now.
    pub fn successor(&self, order: &Synchronizer) -> Option<MemberId> {
        candidates::successor(&self.cx, order)
    }

    /// Fails unless this space could let the seat go now. It changes nothing.
    pub fn check_dismissal(&self, seat: Seat, order: &Synchronizer) -> Result<(), Error> {
        if !self.is_primary() {
            return Err(Error::NoPrimary);
        }
        let (cx, action) = (&self.cx, Action::Dismiss(seat));
        let verdict: Result<(), Refusal> = vet(cx, &action, order)
            .and_then(|()| cx.catalog.clone().apply(cx.delivered.next(), cx.me, action));
        Ok(verdict?)
    }

    /// Fails unless this space would lose nothing, and could go on, if the peer with this seat never ran again.
    pub fn check_loss(&self, seat: Seat, order: &Synchronizer) -> Result<(), Error> {
        self.check_dismissal(seat, order)?;
        let (cx, ring) = (&self.cx, self.catalog().ring());
        let lost = Vec::from_iter(cx.catalog.seated().filter(|(_, its, _)| its.peer == seat.peer));
        let is_left = |id| cx.view.reaches(id) && lost.iter().all(|(its, ..)| *its != id);
        let served = ring.served_where(is_left);
        if let Some((.., member)) =
            lost.iter().find(|(id, ..)| !served.covers(ring.holding(*id).current))
        {
            return Err(Refusal::LastCopy(member.profile.name.clone()).into());
        }
        let left = cx.catalog.members().keys().copied().filter(|&id| is_left(id)).collect();
        if order.configuration().is_majority(&left) {
            Ok(())
        } else {
            Err(Refusal::NoMajority.into())
        }
    }

    /// Whether it is working on a read, or keeps one waiting.
    pub fn is_serving(&self) -> bool {
        self.scheduler.is_running() || self.server.has_parked()
    }

    /// The highest level that `member` reports, if it is reachable.
    pub fn level_of(&self, member: MemberId) -> Option<Level> {
        levels::level_of(&self.cx, member)
    }

    /// The names of the members that keep the cluster below `level`.
    pub fn holding_back(&self, level: Level) -> Vec<String> {
        levels::holding_back(&self.cx, level)
    }
}
