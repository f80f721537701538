//! The Maintenance service, except for snapshots.

use std::sync::Arc;
use std::time::Duration;

use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Right;
use pulsetree_storage::model::Keys;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::cluster::{CLUSTER_VERSION, SERVER_VERSION, number};
use super::proto::alarm_request::AlarmAction;
use super::proto::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, Done, Empty, HashKvRequest,
    HashKvResponse, HashResponse, MoveLeaderRequest, StatusResponse,
};
use super::selection::Selection;
use super::status::{self, Code, Status};
use super::{Node, given, kv, signed};
use crate::{PeerState, PeerStatus};

const HANDOVER_TIMEOUT: Duration = Duration::from_secs(4);
const HANDOVER_INTERVAL: Duration = Duration::from_millis(20);

fn size(bytes: u64) -> i64 {
    bytes.try_into().unwrap_or(i64::MAX)
}

fn root(status: &crate::Status) -> Option<&PeerStatus> {
    status.peers.iter().find(|peer| status.primary && Some(&peer.name) == status.root.as_ref())
}

pub(super) async fn status(node: Arc<Node>, _: Empty) -> Result<StatusResponse, Status> {
    let (status, usage) = (node.handle.status().await?, node.handle.disk_usage());
    let faults = [
        (!status.primary, &*status::NO_LEADER.message),
        (status.slots_unavailable > 0, "pulsetree: some keys have no replica that can be reached"),
        (status.disk_stalled, "pulsetree: this peer's disk is not finishing its writes"),
    ];
    let faults = faults.iter().filter(|(is_there, _)| *is_there).map(|(_, it)| it.to_string());
    let alarm = |it: &AlarmMember| format!("memberID:{} alarm:NOSPACE", it.member_id);
    let header = node.header(Revision(status.revision));
    Ok(StatusResponse {
        header,
        version: SERVER_VERSION.to_owned(),
        db_size: size(usage.taken_bytes),
        leader: root(&status).map_or(0, |root| number(&root.peer_id)),
        raft_index: status.revision,
        raft_term: header.unwrap_or_default().raft_term,
        raft_applied_index: status.revision,
        errors: faults.chain(alarms(&status).iter().map(alarm)).collect(),
        db_size_in_use: size(usage.needed_bytes),
        storage_version: CLUSTER_VERSION.to_owned(),
        db_size_quota: size(usage.allowed_bytes),
    })
}

/// A full disk is an alarm only while the cluster refuses writes because of it.
fn alarms(status: &crate::Status) -> Vec<AlarmMember> {
    let full = status.peers.iter().filter(|peer| status.no_space && peer.disk_full);
    let alarm = AlarmType::Nospace.into();
    full.map(|peer| AlarmMember { member_id: number(&peer.peer_id), alarm }).collect()
}

pub(super) async fn alarm(node: Arc<Node>, request: AlarmRequest) -> Result<AlarmResponse, Status> {
    if request.action != i32::from(AlarmAction::Get) {
        node.handle.require(Right::Administer).await?;
    }
    let mut alarms = alarms(&node.handle.status().await?);
    alarms.retain(|it| request.alarm == i32::from(AlarmType::None) || it.alarm == request.alarm);
    match request.action.try_into().map_err(Status::malformed)? {
        AlarmAction::Get => {}
        AlarmAction::Activate => {
            return Err(Status::new(Code::Unimplemented, "only a full disk raises an alarm"));
        }
        AlarmAction::Deactivate if alarms.iter().any(|it| it.member_id == request.member_id) => {
            let message = "the alarm ends by itself once that disk has room; delete keys and compact, or add space";
            return Err(Status::new(Code::FailedPrecondition, message));
        }
        AlarmAction::Deactivate => alarms.clear(),
    }
    Ok(AlarmResponse { header: node.latest_header(), alarms })
}

pub(super) async fn defragment(node: Arc<Node>, _: Empty) -> Result<Done, Status> {
    // A caller that gives up leaves its work running, so the turn is held by the work.
    static TURN: Mutex<()> = Mutex::const_new(());
    node.handle.note_deed("asked to defragment this peer");
    let (turn, handle) = (TURN.lock().await, node.handle.clone());
    let work = tokio::task::spawn_blocking(move || (handle.give_space_back(), turn).0);
    work.await.map_err(|_| status::STOPPED)?.map_err(|error| Status::new(Code::Unknown, error))?;
    Ok(node.done(node.handle.revision()))
}

pub(super) async fn hash(node: Arc<Node>, _: Empty) -> Result<HashResponse, Status> {
    let HashKvResponse { header, hash, .. } = hash_kv(node, HashKvRequest::default()).await?;
    Ok(HashResponse { header, hash })
}

/// Hashes all the keys that are live at a revision. This peer reads those that it holds from its own
/// store, so a damaged copy gives another hash here than at the other peers.
pub(super) async fn hash_kv(
    node: Arc<Node>,
    request: HashKvRequest,
) -> Result<HashKvResponse, Status> {
    let revision = given(request.revision);
    let selection = Selection::all(Keys::prefix(b""), revision);
    let (mut walk, latest) = kv::walk(&node, selection, revision.is_none()).await?;
    let mut hasher = crc32fast::Hasher::new();
    while let Some(records) = walk.next().await? {
        for record in records {
            hasher.update(&pulsetree_base::codec::encode(&record));
        }
    }
    Ok(HashKvResponse {
        header: node.header(latest),
        hash: hasher.finalize(),
        compact_revision: signed(Revision(node.handle.status().await?.compacted_revision)),
        hash_revision: signed(revision.unwrap_or(latest)),
    })
}

pub(super) async fn move_leader(
    node: Arc<Node>,
    request: MoveLeaderRequest,
) -> Result<Done, Status> {
    // The hand-over does not go through the log, which would notice a lost right.
    node.handle.require_now(Right::Administer).await?;
    let mut status = node.handle.status().await?;
    let own = root(&status).filter(|root| root.name == status.name).ok_or(status::NOT_LEADER)?;
    let is_fit = |peer: &&PeerStatus| {
        peer.connected && peer.weight > 0 && peer.state == PeerState::Ready && !peer.disk_stalled
    };
    let target = status.peers.iter().find(|peer| number(&peer.peer_id) == request.target_id);
    let target = target.filter(is_fit).ok_or(status::BAD_SUCCESSOR)?.clone();
    if target.root_priority < own.root_priority {
        let message = "that peer has a lower root priority, and would hand the role straight back; see `pulsetree peer set --root-priority`";
        return Err(Status::new(Code::FailedPrecondition, message));
    }
    if target.name != own.name {
        node.handle.note_deed(&format!("asked to move the root to {:?}", target.name));
        node.handle.hand_over(target.name.clone()).await?;
    }
    let deadline = Instant::now() + HANDOVER_TIMEOUT;
    while root(&status).is_none_or(|root| root.name != target.name) {
        if Instant::now() > deadline {
            return Err(status::TIMEOUT);
        }
        sleep(HANDOVER_INTERVAL).await;
        status = node.handle.status().await?;
    }
    Ok(node.done(node.handle.revision()))
}
