//! The routes for interactive transactions.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::Uri;
use axum::response::Response;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::RequestKey;
use pulsetree_storage::dht::{self, Error, Lost};
use pulsetree_storage::model::LeaseId;
use pulsetree_storage::txn::{OPERATIONS_MAX, Op, OpResult, Txn, check_keys};

use super::error::ApiError;
use super::request::{self, Parameters, Received, path_tail};
use super::sessions::{Session, SessionId};
use super::{Peer, from_json, json_response};
use crate::client::json;
use crate::{ErrorCode, to_json};

/// How long a transaction may go without a request: by default, and if others wait for its keys.
const IDLE_SECONDS: u64 = 30;
const IDLE_SECONDS_RESERVING: u64 = 5;
const IDLE_SECONDS_MAX: u64 = 600;

pub(super) async fn begin(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    Parameters::parse(&parts.uri, &[])?;
    let json::Begin { writes, timeout } = match payload.bytes.trim_ascii() {
        b"" => json::Begin::default(),
        _ => json::parse(&payload.bytes, r#"an object, such as {"writes": [{"key": "a"}]}"#)?,
    };
    let writes = writes.unwrap_or_default();
    let timeout =
        timeout.unwrap_or(if writes.is_empty() { IDLE_SECONDS } else { IDLE_SECONDS_RESERVING });
    if !(1..=IDLE_SECONDS_MAX).contains(&timeout) || writes.len() > OPERATIONS_MAX {
        return Err(format!("`timeout` must be from 1 to {IDLE_SECONDS_MAX} seconds, and `writes` may have {OPERATIONS_MAX} entries").into());
    }
    let keys: Vec<_> = writes.into_iter().map(from_json::span).collect::<Result<_, _>>()?;
    keys.iter().try_for_each(check_keys)?;
    let handle = peer.handle()?;
    handle.permit(|subject| subject.check_use()).await?;
    let (reservation, snapshot) = match keys.is_empty() {
        true => (LeaseId::NONE, handle.catch_up().await?),
        false => handle.reserve(keys).await?,
    };
    let id = peer.sessions()?.open(
        peer.spaces()?.me(),
        handle.user_id(),
        snapshot,
        reservation,
        Duration::from_secs(timeout),
    )?;
    Ok(json_response(&json::Begun { id: format!("{:032x}", id.number), revision: snapshot.0 }))
}

/// The transaction that a request's `txn` parameter names.
pub(super) fn named(peer: &Peer, parameters: &Parameters) -> Result<Option<SessionId>, ApiError> {
    let Some(text) = parameters.bytes("txn") else { return Ok(None) };
    if parameters.bytes("read").is_some() {
        return Err("a transaction reads its own snapshot; leave `read` out".into());
    }
    parse_id(peer, &text).map(Some)
}

fn parse_id(peer: &Peer, text: &[u8]) -> Result<SessionId, ApiError> {
    let number =
        std::str::from_utf8(text).ok().and_then(|text| u128::from_str_radix(text, 16).ok());
    Ok(SessionId { number: number.ok_or_else(not_open)?, owner: peer.handle()?.user_id() })
}

fn path_id(peer: &Peer, uri: &Uri) -> Result<SessionId, ApiError> {
    Parameters::parse(uri, &[])?;
    parse_id(
        peer,
        path_tail(uri, "/v1/transactions/").split(|&byte| byte == b'/').next().unwrap_or_default(),
    )
}

fn not_open() -> ApiError {
    let message = "this peer has no such open transaction: it has ended, was idle for too long, or began at another peer or in another space; begin again";
    ApiError::new(ErrorCode::NoSuchTransaction, message)
}

fn committing() -> ApiError {
    ApiError::new(
        ErrorCode::Committing,
        "a commit of this transaction has been tried; only repeat that",
    )
}

/// Runs the reads and keeps the writes. Returns the snapshot, and the result of each read.
pub(super) async fn extend(
    peer: &Peer,
    id: SessionId,
    ops: Vec<Op>,
) -> Result<(Revision, Vec<Option<OpResult>>), ApiError> {
    let mut session = peer.sessions()?.enter(id).await.ok_or_else(not_open)?;
    if session.sealed.is_some() {
        return Err(committing());
    }
    let results = extend_draft(peer, id, &mut session, ops).await;
    session.used_at = Instant::now();
    Ok((session.draft.snapshot(), results?))
}

async fn extend_draft(
    peer: &Peer,
    id: SessionId,
    session: &mut Session,
    mut ops: Vec<Op>,
) -> Result<Vec<Option<OpResult>>, ApiError> {
    let (handle, snapshot) = (peer.handle()?, session.draft.snapshot());
    // The commit is checked too, but a write that cannot be committed should not be taken.
    if handle.with_subject(|subject| subject.is_limited()) != Ok(false) {
        let txn = Txn::of(ops.clone())?;
        handle.permit(|subject| subject.check_txn(&txn)).await?;
    }
    session.draft.claim(&mut ops);
    let previewed = match session.draft.preview(&ops)? {
        Some(txn) => match handle.request(dht::Request::Preview(Arc::new(txn), snapshot)).await {
            Err(Error::Unreadable(Lost::Compacted)) => {
                let message = "this transaction's snapshot has been compacted; try again";
                return Err(ApiError::new(ErrorCode::Conflict, message));
            }
            reply => reply?.results,
        },
        None => Vec::new(),
    };
    let results = session.draft.extend(ops, previewed)?;
    // The draft has changed, so it cannot go on as if this request had not been made.
    let sessions = peer.sessions()?;
    session.reserve_room().inspect_err(|_| sessions.close(handle, id, None))?;
    Ok(results)
}

/// The operations of a body such as `{"then": […]}`.
pub(super) fn operations(body: &[u8]) -> Result<Vec<Op>, ApiError> {
    match from_json::txn(json::Txn::parse(body)?)?.clauses() {
        [clause] if clause.guards.is_empty() && clause.otherwise.is_empty() => Ok(clause.then.clone()),
        _ => Err("an interactive transaction takes only `then`, with nothing nested; read, and decide in the client".into()),
    }
}

pub(super) async fn commit(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let (handle, id) = (peer.handle()?, path_id(&peer, &parts.uri)?);
    let answer = |outcome: Result<Revision, Error>| {
        Ok(json_response(&json::Written { revision: outcome?.0 }))
    };
    let body = payload.bytes.trim_ascii();
    let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one(body);
    let check_repeat =
        |first: u64| (body.is_empty() || digest == first).then_some(()).ok_or_else(committing);
    let Some(mut session) = peer.sessions()?.enter(id).await else {
        let (first, outcome) = peer.sessions()?.outcome(id).ok_or_else(not_open)?;
        return check_repeat(first).and_then(|()| answer(outcome));
    };
    let (first, txn) = match session.sealed.clone() {
        Some(sealed) => sealed,
        None => {
            let txn = seal(&peer, id, &mut session, body).await?;
            session.sealed.insert((digest, txn)).clone()
        }
    };
    check_repeat(first)?;
    // This is set first, since the client may hang up and take this task with it.
    let was_in_doubt = std::mem::replace(&mut session.is_in_doubt, true);
    let key = (!txn.is_read_only()).then(|| RequestKey::new(&id.number.to_le_bytes(), 0, &txn));
    let outcome =
        handle.request(dht::Request::Transact { txn, key }).await.map(|reply| reply.revision);
    match &outcome {
        Ok(_) | Err(Error::Failed(_)) => {
            peer.sessions()?.close(handle, id, Some((first, outcome.clone())))
        }
        Err(error) => {
            (session.is_in_doubt, session.used_at) =
                (was_in_doubt || error.is_unknown(), Instant::now())
        }
    }
    answer(outcome)
}

/// `body` may have the last writes.
async fn seal(
    peer: &Peer,
    id: SessionId,
    session: &mut Session,
    body: &[u8],
) -> Result<Arc<Txn>, ApiError> {
    let (prefixes, latest) = peer.handle()?.prefixes().await?;
    if !body.trim_ascii().is_empty() {
        extend_draft(peer, id, session, operations(body)?).await?;
    }
    Ok(Arc::new(session.draft.commit(latest, |keys| prefixes.is_interval(keys))))
}

pub(super) async fn abandon(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    let id = path_id(&peer, &uri)?;
    let session = peer.sessions()?.enter(id).await.ok_or_else(not_open)?;
    if session.is_in_doubt {
        return Err(committing());
    }
    peer.sessions()?.close(peer.handle()?, id, None);
    Ok(json_response(&json::Empty {}))
}

/// Answers `POST /v1/txn?txn=ID`.
pub(super) async fn run(peer: &Peer, id: SessionId, body: &[u8]) -> Result<Response, ApiError> {
    let ops = operations(body)?;
    let (snapshot, results) = extend(peer, id, ops.clone()).await?;
    let raised = ops.iter().zip(results).map(|(op, result)| {
        result.map_or(crate::OpResult::Buffered {}, |it| to_json::result(op, it))
    });
    let response =
        crate::TxnResponse { succeeded: true, revision: snapshot.0, results: raised.collect() };
    Ok(super::with_json(request::hold(json::encode(&response))?))
}
