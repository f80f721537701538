//! What the catalog does for spaces: in `default` it keeps the directory, and in any other it keeps the seats.

use std::collections::BTreeMap;
use std::sync::Arc;

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, Snapshot, Summary};
use pulsetree_quorum::Configuration;

use super::directory::{Charter, Directory, DirectoryEdit, SpaceRefusal};
use super::seats::{Seat, Seats};
use super::{Catalog, Member, Refusal};
use crate::model::LeaseId;

impl Catalog {
    /// The start of a space's log. The founders hold their slots from the start,
    /// so if there are several, the store must be empty. `leases` are as for [`Self::founding`].
    pub fn founding_space(charter: &Charter, leases: &BTreeMap<LeaseId, u64>) -> Snapshot {
        let (Charter { founders, replicas, level, .. }, revision) = (charter, charter.revision);
        let base = Self::founding(founders[0].clone(), *replicas, revision, leases, *level);
        let (mut catalog, mut seats) =
            (Self::decode(&base.state).expect("it has just been founded"), Seats::default());
        for (number, profile) in (0..).zip(founders) {
            seats.spend(Seat::of(&profile.key).expect("a founder has a seat"));
            let member = Member {
                profile: profile.clone(),
                stale: false,
                leaving: false,
                checkpoint: revision,
            };
            catalog.members.insert(MemberId(number), member);
        }
        (catalog.issued, catalog.seats) = (founders.len() as u32, Some(seats));
        catalog.replan(Revision(0));
        catalog.ring.settle();
        let summary = Summary::founding(Configuration::Stable(catalog.voters()), revision);
        Snapshot { summary, state: catalog.encode() }
    }

    /// It is empty in any space but `default`.
    pub fn directory(&self) -> &Arc<Directory> {
        &self.directory
    }

    /// `default` has none.
    pub fn seats(&self) -> Option<&Seats> {
        self.seats.as_ref()
    }

    /// Whether this is a space whose deletion has been decided.
    pub fn is_closed(&self) -> bool {
        self.seats.as_ref().is_some_and(|seats| seats.is_closed)
    }

    /// The members of this space, each with its seat. In `default` there are none.
    pub fn seated(&self) -> impl Iterator<Item = (MemberId, Seat, &Member)> {
        let members = self.members.iter().filter(|_| self.seats.is_some());
        members.filter_map(|(&id, member)| Some((id, Seat::of(&member.profile.key)?, member)))
    }

    /// The member that dismissing this seat would make leave.
    pub(crate) fn dismissed_by(&self, seat: Seat) -> Option<MemberId> {
        self.seated()
            .find(|(_, its, member)| seat.covers(*its) && !member.leaving)
            .map(|(id, ..)| id)
    }

    /// The peers of any space that do not durably know yet of the last restriction of the accounts.
    pub fn unaware_of_restriction(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members
            .iter()
            .filter(|(id, _)| self.owes_report(**id))
            .map(|(&id, member)| (id, member))
    }

    pub(crate) fn owes_report(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(|it| it.checkpoint < self.security.accounts.restricted)
            && self.directory.of_peer(id).next().is_some()
    }

    pub(super) fn edit_directory(
        &mut self,
        revision: Revision,
        edit: DirectoryEdit,
    ) -> Result<(), Refusal> {
        let level = self.level();
        Ok(Arc::make_mut(&mut self.directory).edit(revision, edit, &self.members, level)?)
    }

    /// Refuses a joiner of a space whose seat has been used or dismissed.
    pub(super) fn check_seat(&self, key: &[u8]) -> Result<(), SpaceRefusal> {
        match &self.seats {
            Some(seats) if seats.is_closed => Err(SpaceRefusal::Deleted),
            Some(seats) if Seat::of(key).is_none_or(|seat| seats.is_spent(seat)) => {
                Err(SpaceRefusal::SeatSpent)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn spend_seat(&mut self, seat: Option<Seat>) {
        if let Some((seats, seat)) = self.seats.as_mut().zip(seat) {
            seats.spend(seat);
        }
    }

    pub(super) fn dismiss(&mut self, revision: Revision, seat: Seat) -> Result<(), Refusal> {
        if let Some(member) = self.dismissed_by(seat) {
            self.leave(revision, member)?;
        }
        self.spend_seat(Some(seat));
        Ok(())
    }

    pub(super) fn close(&mut self, revision: Revision) -> Result<(), Refusal> {
        self.seats.as_mut().ok_or(SpaceRefusal::Default)?.is_closed = true;
        // The reads under way then start again, and are refused.
        Arc::make_mut(&mut self.security.accounts).restricted = revision;
        Ok(())
    }

    pub(super) fn expel(&mut self, revision: Revision, id: MemberId) -> Result<(), Refusal> {
        let before = self.directory.clone();
        Arc::make_mut(&mut self.directory).pass_on(revision, id, None);
        self.leave(revision, id).inspect_err(|_| self.directory = before)?;
        // It hands nothing over, so that it cannot put its ban off.
        self.mark_stale(revision, id);
        Ok(())
    }
}
