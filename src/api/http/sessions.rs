//! The interactive transactions that are open at this peer.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pulsetree_base::MemberId;
use pulsetree_overlay::net::random;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::SpaceId;
use pulsetree_storage::dht::Error;
use pulsetree_storage::model::LeaseId;
use pulsetree_storage::txn::{Draft, Txn};
use tokio::sync::{OwnedMutexGuard, Semaphore, SemaphorePermit};

use crate::node::Handle;

const OPEN_MAX: usize = 4096;
/// The rest of an id names its peer, so that any other can pass its requests on to there.
const RANDOM_BITS: u32 = 112;
/// How many outcomes are kept for a commit that is repeated.
const ENDED_MAX: usize = 4096;
/// A transaction holds compaction back, and keeps its reservation, for this long at most.
const LIFE_MAX: Duration = Duration::from_secs(600);
const RESERVATION_MAX: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(700);

/// The most that the reads and writes of all open transactions may take.
static ROOM: Semaphore = Semaphore::const_new(64 << 20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct SessionId {
    pub number: u128,
    /// The user who began it. To any other, it does not exist.
    pub owner: Option<u64>,
}

#[derive(Default)]
pub(super) struct Sessions(Mutex<Table>);

/// Each space's, with this peer's own handle for it.
#[derive(Default)]
pub(super) struct AllSessions(Mutex<BySpace>);

type BySpace = HashMap<Option<SpaceId>, (Handle, Arc<Sessions>)>;

#[derive(Default)]
struct Table {
    open: HashMap<SessionId, Entry>,
    ended: HashMap<SessionId, Ending>,
    ended_order: VecDeque<SessionId>,
    /// The snapshot that the core was last told to keep, and whether it is being told of another.
    held: Option<Revision>,
    is_telling: bool,
}

struct Entry {
    session: Arc<tokio::sync::Mutex<Session>>,
    snapshot: Revision,
    began: Instant,
    idle_max: Duration,
    /// The lease of its reservation, with when that was last renewed.
    reservation: Option<(LeaseId, Instant)>,
}

/// The outcome of a commit, with a digest of the body that it was first asked with.
pub(super) type Ending = (u64, Result<Revision, Error>);

pub(super) struct Session {
    pub draft: Draft,
    /// The first attempt to commit sets this, and after that nothing may be added.
    pub sealed: Option<(u64, Arc<Txn>)>,
    /// Whether some attempt may have been applied.
    pub is_in_doubt: bool,
    pub used_at: Instant,
    room: Vec<SemaphorePermit<'static>>,
}

impl Session {
    /// Takes room for what the draft has grown by.
    pub fn reserve_room(&mut self) -> Result<(), Error> {
        let held: usize = self.room.iter().map(SemaphorePermit::num_permits).sum();
        if let Some(wanted @ 1..) = self.draft.bytes().checked_sub(held) {
            let wanted = wanted.next_multiple_of(4096) as u32;
            self.room.push(ROOM.try_acquire_many(wanted).map_err(|_| Error::Overloaded)?);
        }
        Ok(())
    }
}

impl Sessions {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn open(
        &self,
        peer: MemberId,
        owner: Option<u64>,
        snapshot: Revision,
        reservation: LeaseId,
        idle_max: Duration,
    ) -> Result<SessionId, Error> {
        let (id, now, mut table) = (
            SessionId {
                number: u128::from(peer.0) << RANDOM_BITS
                    | u128::from_le_bytes(random()) >> (128 - RANDOM_BITS),
                owner,
            },
            Instant::now(),
            self.table(),
        );
        if table.open.len() >= OPEN_MAX {
            return Err(Error::Overloaded);
        }
        let draft = Draft::new(snapshot, reservation);
        let session =
            Session { draft, sealed: None, is_in_doubt: false, used_at: now, room: Vec::new() };
        let reservation = (reservation != LeaseId::NONE).then_some((reservation, now));
        table.open.insert(
            id,
            Entry {
                session: Arc::new(session.into()),
                snapshot,
                began: now,
                idle_max,
                reservation,
            },
        );
        Ok(id)
    }

    pub fn count(&self) -> usize {
        self.table().open.len()
    }

    /// Waits for the transaction's other requests. `None` if it is not open.
    pub async fn enter(&self, id: SessionId) -> Option<OwnedMutexGuard<Session>> {
        let session = self.table().open.get(&id)?.session.clone();
        let mut session = session.lock_owned().await;
        session.used_at = Instant::now();
        self.table().open.contains_key(&id).then_some(session)
    }

    pub fn outcome(&self, id: SessionId) -> Option<Ending> {
        self.table().ended.get(&id).cloned()
    }

    /// With the outcome of its commit, if it had one.
    pub fn close(&self, handle: &Handle, id: SessionId, outcome: Option<Ending>) {
        let mut table = self.table();
        if let Some(mut entry) = table.open.remove(&id) {
            entry.release(handle);
        }
        if let Some(outcome) = outcome {
            table.ended.insert(id, outcome);
            table.ended_order.push_back(id);
            if table.ended_order.len() > ENDED_MAX {
                table.ended_order.pop_front().map(|oldest| table.ended.remove(&oldest));
            }
        }
    }

    /// Ends what is abandoned, renews reservations, and holds compaction back.
    fn tend(self: &Arc<Self>, handle: &Handle) {
        let mut table = self.table();
        table.open.retain(|_, entry| entry.tend(handle));
        let oldest = table.open.values().map(|entry| entry.snapshot).min();
        if oldest != table.held && !std::mem::replace(&mut table.is_telling, true) {
            let (sessions, handle) = (self.clone(), handle.clone());
            // A space that is stuck must not hold up the others.
            tokio::spawn(async move {
                let is_told = handle.hold(oldest).await.is_ok();
                let mut table = sessions.table();
                (table.held, table.is_telling) = (if is_told { oldest } else { table.held }, false);
            });
        }
    }
}

impl AllSessions {
    fn spaces(&self) -> MutexGuard<'_, BySpace> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Those of the handle's space.
    pub fn of(&self, handle: &Handle) -> Arc<Sessions> {
        let (mut spaces, space) = (self.spaces(), handle.space().map(|(id, _)| id));
        match spaces.get(&space) {
            Some((own, sessions)) if !own.is_stopped() => sessions.clone(),
            _ => spaces
                .entry(space)
                .insert_entry((handle.as_master("this peer"), Arc::default()))
                .get()
                .1
                .clone(),
        }
    }

    pub async fn tend(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            self.spaces().retain(|_, (handle, sessions)| {
                sessions.tend(handle);
                !handle.is_stopped()
            });
        }
    }
}

/// The peer at which the transaction with this id began, by its number in the cluster.
pub(in crate::api) fn session_peer(id: &str) -> Option<MemberId> {
    Some(MemberId((u128::from_str_radix(id, 16).ok()? >> RANDOM_BITS) as u16))
}

impl Entry {
    /// Returns whether it stays.
    fn tend(&mut self, handle: &Handle) -> bool {
        let is_idle = self.session.try_lock().is_ok_and(|it| it.used_at.elapsed() > self.idle_max);
        let is_over = is_idle || self.began.elapsed() > LIFE_MAX;
        if is_over || self.began.elapsed() > RESERVATION_MAX {
            self.release(handle);
        } else if let Some((lease, renewed_at)) =
            self.reservation.as_mut().filter(|(_, at)| at.elapsed() > RENEWAL_INTERVAL)
        {
            *renewed_at = Instant::now();
            let (handle, lease) = (handle.clone(), *lease);
            tokio::spawn(async move { handle.renew(lease).await });
        }
        !is_over
    }

    /// If this fails, the reservation runs out.
    fn release(&mut self, handle: &Handle) {
        if let Some(((lease, _), handle)) =
            self.reservation.take().map(|it| (it, handle.as_master("this peer")))
        {
            tokio::spawn(async move { handle.revoke(lease).await });
        }
    }
}
