//! The metadata that every member keeps: a function of the log, and of nothing else.

mod accounts;
mod action;
mod directory;
mod isolation;
mod leases;
mod member;
mod membership;
mod placement;
mod recent_writes;
mod refusal;
mod requests;
mod reservations;
mod ring;
mod seats;
mod sections;
mod spaces;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pulsetree_base::MemberId;
use pulsetree_pulse::{Revision, Snapshot, Summary};
use pulsetree_quorum::{Configuration, Voters};

use serde::{Deserialize, Serialize};

pub use accounts::{
    Access, AccountRefusal, Accounts, Authority, Denial, Digest, Edit, Password, ROOT, Right, Role,
    TokenDigests, User,
};
pub use action::{Action, Change, LeaseOp, Observation, Proposal, RequestKey, Secret};
pub use directory::{
    Charter, DEFAULT_SPACE, Directory, DirectoryEdit, Ending, Listing, SEATS_MAX, SPACES_MAX,
    SPACES_PER_PEER_MAX, SpaceId, SpaceRefusal, check_space_name,
};
use isolation::Marks;
pub use isolation::{Isolation, Prefixes};
pub use leases::{Lease, Leases};
pub use member::{Member, Profile, Replicas};
use recent_writes::RecentWrites;
pub use refusal::Refusal;
pub(crate) use requests::Admission;
use requests::Requests;
use reservations::RESERVATION_SECONDS;
pub use reservations::Reservations;
pub use ring::{Holding, Ring};
pub use seats::{Seat, Seats};

use crate::model::{Keys, LeaseId, Level, SlotSet};
use crate::txn::{Facts, Failure, Op, ReadPoint, Txn};

/// How many rotations of the token a peer can miss and still know newer members by it.
const TOKENS_MAX: usize = 32;
const HORIZONS_MAX: usize = 64;

/// Invariant: `collectable <= min(horizon, floor)`, and none of the three ever falls.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    replicas: Replicas,
    members: BTreeMap<MemberId, Member>,
    /// How many member numbers have been given out.
    issued: u32,
    ring: Ring,
    /// The revision of the last transaction, or end of a lease with keys. The data is the same at all later ones.
    last_write: Revision,
    /// The revision of the last action that was not itself a report of a checkpoint.
    last_work: Revision,
    /// The revision that last marked a member stale.
    last_stale: Revision,
    horizon: Revision,
    floor: Revision,
    collectable: Revision,
    /// The horizon as of the floor, and the later ones by the revisions that set them. A
    /// transaction above the floor may still be judged by versions back to its own horizon.
    horizons: BTreeMap<Revision, Revision>,
    /// Transactions above the floor that were ended through the log.
    resolved: BTreeSet<Revision>,
    requests: Requests,
    /// The last tokens that rotation brought, by generation. The founding token is generation 0.
    tokens: BTreeMap<u32, Secret>,
    leases: Leases,
    reservations: Reservations,
    prefixes: Prefixes,
    marks: Marks,
    #[serde(skip)]
    later: Later,
    /// It is kept from the first optimistic transaction on.
    #[serde(skip)]
    recent_writes: Option<RecentWrites>,
    #[serde(skip)]
    security: Security,
    /// The slots that a member lost at a revision because its data was wrong, until it holds them again.
    #[serde(skip)]
    condemned: BTreeMap<(MemberId, Revision), SlotSet>,
    #[serde(skip)]
    directory: Arc<Directory>,
    #[serde(skip)]
    seats: Option<Seats>,
}

/// What decides who may use the cluster. A backup carries it to the next cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Security {
    pub accounts: Arc<Accounts>,
    pub authority: Option<Arc<Authority>>,
}

/// What came after level 1. It is encoded after the rest, and at level 1 not at all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Later {
    level: Level,
    low_on_space: BTreeSet<MemberId>,
    draining: BTreeSet<MemberId>,
    /// The last horizon at which no watch may start.
    collected: Revision,
}

impl Catalog {
    pub const FOUNDER: MemberId = MemberId(0);

    /// The start of a cluster's log, whose first action follows `revision`.
    /// `leases` are those of the keys that it starts with, each with its seconds.
    pub fn founding(
        profile: Profile,
        replicas: Replicas,
        revision: Revision,
        leases: &BTreeMap<LeaseId, u64>,
        level: Level,
    ) -> Snapshot {
        let founder = Member { profile, stale: false, leaving: false, checkpoint: revision };
        let mut catalog = Self {
            replicas,
            members: [(Self::FOUNDER, founder)].into(),
            issued: 1,
            ring: Ring::founding(Self::FOUNDER),
            last_write: revision,
            last_work: revision,
            last_stale: Revision(0),
            horizon: revision,
            floor: revision,
            collectable: revision.previous(),
            resolved: BTreeSet::new(),
            requests: Requests::default(),
            horizons: [(revision, revision)].into(),
            reservations: Reservations::default(),
            prefixes: Prefixes::default(),
            marks: Marks::default(),
            tokens: BTreeMap::new(),
            leases: Leases::inherited(leases, revision),
            later: Later::default(),
            recent_writes: None,
            security: Security::default(),
            condemned: BTreeMap::new(),
            directory: Arc::default(),
            seats: None,
        };
        catalog.raise(level);
        let summary = Summary::founding(Configuration::Stable(catalog.voters()), revision);
        Snapshot { summary, state: catalog.encode() }
    }

    /// Gives a new cluster, whose log starts at `base`, the users and the authority of an earlier one.
    pub fn inherit(base: Snapshot, security: Security) -> Snapshot {
        let catalog = Self::decode(&base.state).expect("it has just been founded");
        assert!(catalog.level() >= Level::SECOND, "level 1 has no place for them");
        Snapshot { state: Self { security, ..catalog }.encode(), ..base }
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    /// Whether the action was checked against accounts that have since lost something. It must then
    /// be passed over, because its client may no longer be allowed it. A closed space allows nothing.
    pub(crate) fn is_outdated(&self, action: &Action, checked_at: Revision) -> bool {
        action.is_checked() && (checked_at < self.security.accounts.restricted || self.is_closed())
    }

    pub fn level(&self) -> Level {
        self.later.level
    }

    /// The members that have said that their disks are nearly full.
    pub fn low_on_space(&self) -> &BTreeSet<MemberId> {
        &self.later.low_on_space
    }

    /// The members whose slots are going to others, because their stores cannot keep up.
    pub fn draining(&self) -> &BTreeSet<MemberId> {
        &self.later.draining
    }

    pub fn replicas(&self) -> Replicas {
        self.replicas
    }

    /// How many copies each slot should have, if there are members enough.
    pub fn copies(&self) -> usize {
        match self.replicas {
            Replicas::Count(count) => usize::from(count.get()),
            Replicas::All => usize::MAX,
        }
    }

    /// How many copies each slot should have, with the members that there are.
    pub fn copies_wanted(&self) -> usize {
        let able = self.members.values().filter(|it| !it.profile.witness && !it.leaving);
        self.copies().min(able.count())
    }

    pub fn members(&self) -> &BTreeMap<MemberId, Member> {
        &self.members
    }

    pub fn issued(&self) -> u32 {
        self.issued
    }

    pub fn removed(&self) -> impl Iterator<Item = MemberId> + '_ {
        (0..self.issued)
            .map(|number| MemberId(number as u16))
            .filter(|id| !self.members.contains_key(id))
    }

    /// The member with this name; if one is leaving it to another, that other.
    pub fn named(&self, name: &str) -> Option<MemberId> {
        self.members.iter().rfind(|(_, member)| member.profile.name == name).map(|(&id, _)| id)
    }

    pub fn with_key(&self, key: &[u8]) -> Option<MemberId> {
        self.members.iter().find(|(_, member)| *member.profile.key == *key).map(|(&id, _)| id)
    }

    /// The voters that the root should bring the configuration to.
    pub fn voters(&self) -> Voters {
        let staying = self.members.iter().filter(|(_, member)| !member.leaving);
        staying.map(|(&id, member)| (id, member.profile.weight)).collect()
    }

    pub fn tokens(&self) -> &BTreeMap<u32, Secret> {
        &self.tokens
    }

    pub fn prefixes(&self) -> &Prefixes {
        &self.prefixes
    }

    pub fn reservations(&self) -> &Reservations {
        &self.reservations
    }

    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    pub fn last_write(&self) -> Revision {
        self.last_write
    }

    pub(crate) fn last_work(&self) -> Revision {
        self.last_work
    }

    pub(crate) fn last_stale(&self) -> Revision {
        self.last_stale
    }

    /// The oldest revision that clients may read.
    pub fn horizon(&self) -> Revision {
        self.horizon
    }

    /// The oldest revision that a watch may start at.
    pub fn watch_horizon(&self) -> Revision {
        if self.later.collected == Revision(0) {
            self.horizon
        } else {
            self.horizon.max(self.later.collected.next())
        }
    }

    /// Every transaction up to here is decided and durable at all its participants, so nobody
    /// needs the log or the acceptors' records up to here.
    pub fn floor(&self) -> Revision {
        self.floor
    }

    /// Versions that were replaced by this revision may be gone from any replica. At level 1 it
    /// stands still during handoffs, so that every source of a slot sends the same versions.
    pub fn collectable(&self) -> Revision {
        self.collectable
    }

    pub fn oldest_request(&self) -> Option<Revision> {
        self.requests.oldest()
    }

    pub(crate) fn unused_at(&self, key: RequestKey, txn: &Txn) -> Revision {
        let first_tried_after =
            txn.read_set().map_or(self.last_write, |read_set| read_set.sealed_after);
        self.requests.unused_at(key, self.last_write).min(first_tried_after)
    }

    /// Whether it must wait for another's reservation. A repeat of what has run need not.
    pub(crate) fn bars(&self, txn: &Txn, key: Option<RequestKey>) -> bool {
        self.reservations.bars(txn) && !key.is_some_and(|key| self.requests.has_seen(key))
    }

    /// Whether the floor waits for this member's checkpoints.
    pub(crate) fn is_accountable(&self, id: MemberId) -> bool {
        let holding = self.ring.holding(id);
        !holding.written().is_empty()
            || self.members.get(&id).is_some_and(|m| m.checkpoint < holding.released)
    }

    /// Whether the log shows that no key which the outcome depends on was written after `at`.
    pub(crate) fn is_unwritten_after(&self, at: Revision, txn: &Txn) -> bool {
        match &self.recent_writes {
            _ if at >= self.last_write => true,
            Some(recent) => txn.deciding_keys().all(|keys| recent.is_unwritten_after(at, &keys)),
            None => false,
        }
    }

    /// Takes the observation of an optimistic transaction, just before that is admitted. Returns its
    /// facts if they still hold.
    pub(crate) fn confirm(&mut self, txn: &Txn, observation: Observation) -> Option<Facts> {
        self.recent_writes.get_or_insert_with(|| RecentWrites::after(self.last_write));
        self.is_unwritten_after(observation.at, txn).then_some(observation.facts)
    }

    /// The action at `revision` may write these keys.
    fn note_write(&mut self, revision: Revision, written: impl IntoIterator<Item = Keys>) {
        self.last_write = revision;
        if let Some(recent) = &mut self.recent_writes {
            for keys in written {
                recent.note(revision, &keys);
            }
        }
    }

    /// Takes a delivered transaction.
    pub(crate) fn admit(
        &mut self,
        revision: Revision,
        proposal: &Proposal,
    ) -> (ReadPoint, Admission) {
        self.last_work = revision;
        let txn = &*proposal.txn;
        let (lapsed, marked) = (self.leases.lapsed(txn), self.marks.on(&self.prefixes, txn));
        let point = ReadPoint { lapsed, marked, ..self.point(revision.previous()) };
        let admission = match proposal.key {
            _ if self.bars(txn, proposal.key.map(|(key, _)| key)) => Admission::Reserved,
            Some((key, unused_at)) => self.requests.admit(key, unused_at, point),
            None => Admission::New,
        };
        if admission == Admission::New {
            self.note_write(revision, txn.ops().filter_map(Op::writes));
            self.leases.attach(txn);
            self.marks.leave(&self.prefixes, revision, txn);
        }
        (point, admission)
    }

    /// The read point for something that reads the data as of `after`, and names no lease.
    pub(crate) fn point(&self, after: Revision) -> ReadPoint {
        ReadPoint { after, horizon: self.horizon, lapsed: 0, marked: None }
    }

    /// Takes an action on a lease. If that ends it, returns the keys among which to delete its own.
    pub(crate) fn lease(
        &mut self,
        revision: Revision,
        id: LeaseId,
        lease_op: LeaseOp,
    ) -> Result<Option<Keys>, Refusal> {
        self.last_work = revision;
        let ended = self.leases.apply(revision, id, lease_op)?;
        let scope = ended.inspect(|_| self.reservations.remove(id)).and_then(|ended| ended.scope());
        Ok(scope.inspect(|scope| self.note_write(revision, [scope.clone()])))
    }

    /// Takes an entry that ends the transaction at `ended`. Returns whether it is the one that counts.
    pub(crate) fn resolve(&mut self, revision: Revision, ended: Revision, aborted: bool) -> bool {
        self.last_work = revision;
        let first = self.floor < ended && ended <= self.last_write && self.resolved.insert(ended);
        if first && aborted {
            self.requests.abort(ended);
        }
        first
    }

    /// Takes any other delivered action.
    pub(crate) fn apply(
        &mut self,
        revision: Revision,
        origin: MemberId,
        action: Action,
    ) -> Result<(), Refusal> {
        if !matches!(action, Action::Checkpointed(_)) {
            self.last_work = revision;
        }
        match action {
            Action::Transact(_)
            | Action::Interactive(_)
            | Action::Optimistic { .. }
            | Action::Firm(_)
            | Action::Resolve { .. }
            | Action::Lease(..) => {
                unreachable!("these have their own calls")
            }
            Action::Checkpointed(through) => {
                let was_lowest =
                    self.members.get(&origin).is_some_and(|it| it.checkpoint <= self.floor);
                self.checkpointed(origin, through.min(revision));
                if !was_lowest {
                    // Every member reports every few seconds, and finding the floor looks at them all.
                    return Ok(());
                }
            }
            Action::Follow { grant, slots } => self.follow(revision, origin, grant, slots),
            Action::Ready { grant, slots } => {
                self.ring.ready(revision, origin, grant, slots);
                self.forget_mended();
            }
            Action::Stale(member) | Action::GiveUp(member, _) => {
                self.mark_stale(revision, member);
            }
            Action::Return => self.mark_returned(revision, origin, SlotSet::NONE),
            Action::ReturnWith(kept) => self.mark_returned(revision, origin, kept),
            Action::Condemn { member, slots, at } => self.condemn(revision, member, slots, at),
            Action::Compact(through) => {
                self.compact(revision, through).map_err(Refusal::Revision)?
            }
            Action::Expire(through) => self.requests.expire(through),
            Action::JoinAtFirstLevel { profile, replace, generation } => {
                self.join(revision, profile, replace, generation, Level::FIRST)?
            }
            Action::Join { profile, replace, generation, level } => {
                self.join(revision, profile, replace, generation, level)?
            }
            Action::Collect(horizon) => {
                self.later.collected = self.later.collected.max(horizon.min(self.horizon))
            }
            Action::Raise(level) => self.raise(level),
            Action::EditAccounts(edits) => {
                let edited = self.security.accounts.edited(revision, edits);
                self.security.accounts = Arc::new(edited.map_err(Refusal::Account)?);
            }
            Action::Authority { authority, replace } => {
                self.security.authority.take_if(|_| replace);
                self.security.authority.get_or_insert_with(|| Arc::new(authority));
            }
            Action::Replicate(replicas, _) => self.replicate(revision, replicas),
            Action::Tick { from, by } => self.leases.tick(from, by),
            Action::LowSpace(true) if self.members.contains_key(&origin) => {
                self.later.low_on_space.insert(origin);
            }
            Action::LowSpace(_) => drop(self.later.low_on_space.remove(&origin)),
            Action::Drain(member, _) => self.drain(revision, member),
            Action::Change { member, change } => self.change(revision, member, change)?,
            Action::Leave(member) => self.leave(revision, member)?,
            Action::Remove(member) => self.remove(revision, member),
            Action::EditDirectory(edit) => self.edit_directory(revision, edit)?,
            Action::Expel(member) => self.expel(revision, member)?,
            Action::Dismiss(seat) => self.dismiss(revision, seat)?,
            Action::Close => self.close(revision)?,
            Action::Rotate(token) => self.rotate(token),
            Action::Elapse(from) => self.leases.elapse(from),
            Action::Isolate(prefix, isolation) => self.prefixes.set(revision, prefix, isolation)?,
            Action::Reserve(id, keys) => {
                self.reservations.check(&keys)?;
                self.leases.apply(revision, id, LeaseOp::Grant { seconds: RESERVATION_SECONDS })?;
                self.reservations.insert(id, keys);
            }
        }
        self.raise_floor();
        Ok(())
    }

    fn raise(&mut self, level: Level) {
        self.later.level = self.later.level.max(level);
        if self.level() >= Level::SECOND {
            self.leases.start_ticking();
        }
    }

    fn compact(&mut self, revision: Revision, through: Revision) -> Result<(), Failure> {
        if through <= self.horizon {
            return Err(Failure::Compacted(self.horizon));
        }
        if through > self.last_write {
            return Err(Failure::FutureRevision(self.last_write));
        }
        self.horizon = through;
        self.marks.collect(through.previous());
        if self.horizons.len() >= HORIZONS_MAX {
            self.horizons.pop_last();
        }
        self.horizons.insert(revision, through);
        Ok(())
    }

    fn checkpointed(&mut self, id: MemberId, revision: Revision) {
        self.members
            .entry(id)
            .and_modify(|member| member.checkpoint = member.checkpoint.max(revision));
    }

    fn follow(&mut self, revision: Revision, id: MemberId, grant: Revision, slots: SlotSet) {
        let was_accountable = self.is_accountable(id);
        self.ring.follow(id, grant, slots);
        if !was_accountable && self.is_accountable(id) {
            self.checkpointed(id, revision.previous());
        }
    }

    fn rotate(&mut self, token: Secret) {
        let generation = match self.tokens.last_key_value() {
            // It was asked for again.
            Some((_, current)) if *current == token => return,
            last => last.map_or(1, |(generation, _)| generation.saturating_add(1)),
        };
        self.tokens.insert(generation, token);
        if self.tokens.len() > TOKENS_MAX {
            self.tokens.pop_first();
        }
    }

    fn raise_floor(&mut self) {
        let accountable = self.members.iter().filter(|(id, _)| self.is_accountable(**id));
        let lowest = accountable.map(|(_, member)| member.checkpoint).min();
        self.floor = self.floor.max(lowest.unwrap_or_default());
        self.resolved = self.resolved.split_off(&self.floor.next());
        if let Some(recent) = &mut self.recent_writes {
            // This keeps the checkpoints of a quiet cluster small.
            recent.forget_through(self.floor);
        }
        while self.horizons.keys().nth(1).is_some_and(|&set_at| set_at <= self.floor) {
            self.horizons.pop_first();
        }
        if self.level() >= Level::SECOND || !self.ring.is_handing_off() {
            let horizon = self.horizons.values().next().copied().unwrap_or_default();
            // A watch may start at the horizon, so what was replaced and deleted there must stay.
            self.collectable =
                horizon.previous().max(self.later.collected.min(horizon)).min(self.floor);
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use pulsetree_base::codec;

    use super::*;
    use crate::model::Key;

    #[test]
    fn a_catalog_with_every_table_full_fits_a_frame() {
        let (founder, first) = (Profile::new(Bytes::new(), "founder".into()), 1 << 50);
        let base = Catalog::founding(
            founder,
            Replicas::All,
            Revision(first),
            &BTreeMap::new(),
            Level::LATEST,
        );
        let mut catalog = Catalog::decode(&base.state).unwrap();
        catalog.recent_writes = Some(RecentWrites::after(Revision(first)));
        let mut revisions = (first + 1..).map(Revision);
        let mut apply = |catalog: &mut Catalog, action| {
            let revision = revisions.next().unwrap();
            match action {
                Action::Transact(proposal) => drop(catalog.admit(revision, &proposal)),
                Action::Lease(id, lease_op) => drop(catalog.lease(revision, id, lease_op).unwrap()),
                action => catalog.apply(revision, Catalog::FOUNDER, action).unwrap(),
            }
        };
        apply(&mut catalog, Action::Isolate(Key::new(), Some(Isolation::Interval)));
        let key = |number: usize, length: usize| Key::from(format!("{number:0length$}"));
        let reserved = (0..75_000).map(|number| Keys::One(key(number, 5))).collect();
        apply(&mut catalog, Action::Reserve(LeaseId(1), reserved));
        for number in 1..requests::REQUEST_KEYS_MAX {
            let lease = LeaseId(i64::MIN + number as i64);
            if number < leases::LEASES_MAX {
                apply(&mut catalog, Action::Lease(lease, LeaseOp::Grant { seconds: u64::MAX }));
            }
            let keys = if number % 100 == 0 {
                Keys::prefix(&key(number, 4096))
            } else {
                Keys::One(key(number, 8))
            };
            let read = Op::Read { keys, limit: 1, revision: None, with_values: false };
            let txn = Txn::of(vec![
                read,
                Op::Set { key: key(number, 64), value: Some(Bytes::new()), lease: Some(lease) },
            ])
            .unwrap();
            let key =
                Some((RequestKey::new(&number.to_le_bytes(), u64::MAX, &txn), Revision(u64::MAX)));
            apply(
                &mut catalog,
                Action::Transact(Proposal { txn: Arc::new(txn), acceptors: Vec::new(), key }),
            );
        }
        let bytes = catalog.encode();
        assert!((12 << 20..codec::BYTES_MAX / 4 * 3).contains(&bytes.len()), "{}", bytes.len());
        assert!(Catalog::decode(&bytes).unwrap() == catalog);
    }
}
