//! The Lock service, and the queue that it shares with elections.
//!
//! The queue is the keys `NAME/LEASE`, oldest first. Clients that lock without this service lay
//! their keys out in the same way, so the two kinds exclude each other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::dht::{Notice, Watch};
use pulsetree_storage::model::{Key, Keys, LeaseId, Record};
use pulsetree_storage::txn::{Clause, Comparison, Guard, Op, Operand, RANGE_LIMIT_MAX, Txn};
use tokio::time::Instant;

use super::Node;
use super::proto::{Done, LockRequest, LockResponse, UnlockRequest};
use super::status::{self, Code, Status};
use super::view::{Page, View};

/// The lease for a caller that names none. Nobody renews it.
const LEASE_SECONDS: u64 = 60;
/// How long a waiter bears with a cluster that cannot answer.
const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// A key at the head of its queue.
pub(super) struct Turn {
    pub key: Key,
    pub created: Revision,
    pub lease: LeaseId,
    /// When it was seen there.
    pub revision: Revision,
}

/// A key in a queue. Unless it is kept, it is taken out when its caller gives up.
struct Place {
    node: Arc<Node>,
    key: Key,
    written: Revision,
    is_kept: bool,
}

pub(super) async fn lock(node: Arc<Node>, request: LockRequest) -> Result<LockResponse, Status> {
    let name = detach(request.name);
    let turn = take_turn(&node, &name, request.lease, Bytes::new()).await?;
    Ok(LockResponse { header: node.header(turn.revision), key: turn.key })
}

pub(super) async fn unlock(node: Arc<Node>, request: UnlockRequest) -> Result<Done, Status> {
    let txn = Txn::of(vec![Op::Delete(Keys::One(request.key))]).map_err(uncoded)?;
    Ok(node.done(node.transact(txn).await?.revision))
}

/// etcd's locks and elections pass on the message of a refusal, but not its code.
pub(super) fn uncoded(status: impl Into<Status>) -> Status {
    match status.into() {
        status @ Status { code: Code::InvalidArgument | Code::NotFound, .. } => {
            Status { code: Code::Unknown, ..status }
        }
        status => status,
    }
}

/// A slice would keep its whole request in memory for as long as the caller waits.
pub(super) fn detach(name: Bytes) -> Bytes {
    Bytes::copy_from_slice(&name)
}

pub(super) fn queue(name: &[u8]) -> Keys {
    Keys::prefix(&[name, b"/"].concat())
}

/// Runs `op` if the key is still as `operand` says.
pub(super) fn guarded(key: &Key, operand: Operand, op: Op) -> Result<Txn, Status> {
    let guard = Guard { keys: Keys::One(key.clone()), comparison: Comparison::Equal, operand };
    vec![Clause { guards: vec![guard], then: vec![op], otherwise: Vec::new() }]
        .try_into()
        .map_err(uncoded)
}

/// Visits the keys of a queue, without their values, at one revision, and returns that.
pub(super) async fn survey(
    node: &Arc<Node>,
    queue: &Keys,
    mut visit: impl FnMut(Record),
) -> Result<Revision, Status> {
    let op = Op::Read {
        keys: queue.clone(),
        limit: RANGE_LIMIT_MAX,
        revision: None,
        with_values: false,
    };
    let mut reply = node.transact(Txn::of(vec![op])?).await?;
    let mut page = Page::of(queue, reply.results.pop(), false);
    loop {
        for item in page.records {
            visit(item);
        }
        let Some(keys) = page.rest else { return Ok(reply.revision) };
        page = View::new(node.clone(), reply.revision).page(keys, usize::MAX, false).await?;
    }
}

/// Returns when any of the keys may have changed after `revision`.
pub(super) async fn await_change(
    node: &Node,
    keys: Vec<Keys>,
    revision: Revision,
) -> Result<(), Status> {
    let mut set = node.handle.watchers();
    for keys in keys {
        set.add(Watch::new(keys, Some(revision.next()), false)?).await?;
    }
    loop {
        match set.next().await.ok_or(status::STOPPED)?.1? {
            Notice::Events(batch) if batch.events.is_empty() => {}
            _ => return Ok(()),
        }
    }
}

/// Joins the queue, and waits until all that were there before have left.
pub(super) async fn take_turn(
    node: &Arc<Node>,
    name: &[u8],
    lease: i64,
    value: Bytes,
) -> Result<Turn, Status> {
    let lease =
        if lease == 0 { node.handle.grant(None, LEASE_SECONDS).await? } else { LeaseId(lease) };
    let sign = if lease.0 < 0 { "-" } else { "" };
    let key = [name, format!("/{sign}{:x}", lease.0.unsigned_abs()).as_bytes()].concat().into();
    // In a task, so that the place is known, and given up, even if the caller leaves meanwhile.
    let entered = tokio::spawn(Place::enter(node.clone(), key, lease, value)).await;
    let (mut place, created) = entered.map_err(|_| status::STOPPED)?.map_err(uncoded)?;
    let (queue, mut failing_since) = (queue(name), None);
    loop {
        match place.advance(&queue, created).await {
            Ok(Some(revision)) => {
                place.is_kept = true;
                return Ok(Turn { key: place.key.clone(), created, lease, revision });
            }
            Ok(None) => failing_since = None,
            Err(status) => bear_with(status, &mut failing_since).await?,
        }
    }
}

/// Pauses before another attempt, or fails if none is worth making.
async fn bear_with(status: Status, since: &mut Option<Instant>) -> Result<(), Status> {
    let is_passing =
        (status.is_passing() && status != status::STOPPED) || status == status::COMPACTED;
    if !is_passing || since.get_or_insert_with(Instant::now).elapsed() > TIMEOUT {
        return Err(status);
    }
    tokio::time::sleep(RETRY_INTERVAL).await;
    Ok(())
}

impl Place {
    /// A lease that is in the queue already keeps its place. Also returns when that was taken.
    async fn enter(
        node: Arc<Node>,
        key: Key,
        lease: LeaseId,
        value: Bytes,
    ) -> Result<(Self, Revision), Status> {
        let set = Op::Set { key: key.clone(), value: Some(value), lease: Some(lease) };
        let read =
            Op::Read { keys: Keys::One(key.clone()), limit: 1, revision: None, with_values: false };
        let mut reply = node.transact(Txn::of(vec![set, read])?).await?;
        let created = Page::of(&Keys::One(key.clone()), reply.results.pop(), false)
            .records
            .pop()
            .ok_or(status::EXPIRED)?
            .create_revision;
        Ok((Self { node, key, written: reply.revision, is_kept: false }, created))
    }

    /// The revision at which it is first; or `None`, once that is worth asking again.
    async fn advance(&self, queue: &Keys, created: Revision) -> Result<Option<Revision>, Status> {
        let (mut ahead, mut is_there) = (None, false);
        let revision = survey(&self.node, queue, |record| {
            is_there |= record.key == self.key && record.create_revision == created;
            if record.create_revision < created {
                ahead = ahead.take().max(Some((record.create_revision, record.key)));
            }
        })
        .await?;
        match ahead {
            _ if !is_there => Err(status::EXPIRED),
            None => Ok(Some(revision)),
            // Each watches only the one before it, so that a release wakes one waiter.
            Some((_, ahead)) => {
                let keys = vec![Keys::One(ahead), Keys::One(self.key.clone())];
                await_change(&self.node, keys, revision).await.map(|()| None)
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| !self.is_kept)
        else {
            return;
        };
        // The guard spares a later call with the same lease, which may hold the lock by now.
        let delete = Op::Delete(Keys::One(self.key.clone()));
        let Ok(txn) = guarded(&self.key, Operand::ModRevision(self.written), delete) else {
            return;
        };
        let (node, mut failing_since) = (self.node.clone(), None);
        runtime.spawn(async move {
            while let Err(error) = node.transact(txn.clone()).await
                && bear_with(error.into(), &mut failing_since).await.is_ok()
            {}
        });
    }
}
