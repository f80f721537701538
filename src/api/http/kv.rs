//! The routes for keys and transactions.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::RequestKey;
use pulsetree_storage::dht::{self, Reply};
use pulsetree_storage::model::{Key, Keys, Record};
use pulsetree_storage::tentative::is_tentative;
use pulsetree_storage::txn::{Clause, Comparison, Guard, Op, OpResult, Operand, Txn};

use super::error::ApiError;
use super::request::{self, Parameters, Received, path_tail};
use super::sessions::SessionId;
use super::{Peer, from_json, json_response, tentative, transactions, with_json};
use crate::client::json;
use crate::client::protocol::{IDEMPOTENCY_KEY, IDEMPOTENCY_SEQUENCE};
use crate::{Consistency, Deleted, ErrorCode, Page, to_json};

const ROUTE: &str = "/v1/kv/";
const IDEMPOTENCY_KEY_BYTES_MAX: usize = 256;

pub(super) async fn put(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let parameters = Parameters::parse(&parts.uri, &["lease", "txn", "mode"])?;
    let key = path_tail(&parts.uri, ROUTE);
    let op = from_json::put(key.clone(), payload.bytes.clone(), parameters.number("lease")?);
    if tentative::is_asked(&parameters, &parts.headers)? {
        return write_key_tentatively(&peer, &parts.headers, &key, op).await;
    }
    if let Some(id) = transactions::named(&peer, &parameters)? {
        return buffer(&peer, &parts.headers, id, op).await;
    }
    let Reply { revision, .. } = write_key(&peer, &parts.headers, &key, op).await?;
    Ok((
        [(header::ETAG, format!("\"{revision}\""))],
        json_response(&json::Written { revision: revision.0 }),
    )
        .into_response())
}

pub(super) async fn delete(
    State(peer): State<Peer>,
    request: Request,
) -> Result<Response, ApiError> {
    let (parts, _) = request.into_parts();
    let parameters = Parameters::parse(&parts.uri, &["txn", "mode"])?;
    let key = path_tail(&parts.uri, ROUTE);
    let op = Op::Delete(Keys::One(key.clone()));
    if tentative::is_asked(&parameters, &parts.headers)? {
        return write_key_tentatively(&peer, &parts.headers, &key, op).await;
    }
    if let Some(id) = transactions::named(&peer, &parameters)? {
        return buffer(&peer, &parts.headers, id, op).await;
    }
    let reply = write_key(&peer, &parts.headers, &key, op).await?;
    let deleted = if let [OpResult::Deleted(count)] = reply.results[..] { count } else { 0 };
    Ok(json_response(&Deleted { revision: reply.revision.0, deleted }))
}

async fn buffer(
    peer: &Peer,
    headers: &HeaderMap,
    id: SessionId,
    op: Op,
) -> Result<Response, ApiError> {
    if ["If-Match", "If-None-Match"].iter().any(|name| headers.contains_key(*name)) {
        return Err(
            "a write in a transaction takes no conditions; read the key in it instead".into()
        );
    }
    transactions::extend(peer, id, vec![op]).await?;
    Ok(json_response(&json::Empty {}))
}

async fn write_key(peer: &Peer, headers: &HeaderMap, key: &Key, op: Op) -> Result<Reply, ApiError> {
    let reply =
        transact(peer, headers, conditional(headers, key, op)?, Consistency::Linearizable).await?;
    check_condition(reply.succeeded).map(|()| reply)
}

async fn write_key_tentatively(
    peer: &Peer,
    headers: &HeaderMap,
    key: &Key,
    op: Op,
) -> Result<Response, ApiError> {
    let response = tentative::write(peer, conditional(headers, key, op)?).await?;
    check_condition(response.succeeded).map(|()| tentative::answer(&response))
}

fn conditional(headers: &HeaderMap, key: &Key, op: Op) -> Result<Arc<Txn>, ApiError> {
    let clause =
        Clause { guards: preconditions(headers, key)?, then: vec![op], otherwise: Vec::new() };
    Ok(Arc::new(vec![clause].try_into()?))
}

fn check_condition(has_held: bool) -> Result<(), ApiError> {
    let message = "the key is not as If-Match or If-None-Match requires; read it again";
    has_held.then_some(()).ok_or_else(|| ApiError::new(ErrorCode::PreconditionFailed, message))
}

fn preconditions(headers: &HeaderMap, key: &Key) -> Result<Vec<Guard>, ApiError> {
    let mut guards = Vec::new();
    for (name, must_match) in [("If-Match", true), ("If-None-Match", false)] {
        let (revision, is_equal) = match request::header(headers, name)? {
            None => continue,
            Some(b"*") => (0, !must_match),
            Some([b'"', tag @ .., b'"'] | tag) => {
                (request::number(&format!("the ETag in {name}"), tag)?, must_match)
            }
        };
        let comparison = if is_equal { Comparison::Equal } else { Comparison::NotEqual };
        guards.push(Guard {
            keys: Keys::One(key.clone()),
            comparison,
            operand: Operand::ModRevision(Revision(revision)),
        });
    }
    Ok(guards)
}

pub(super) async fn get(State(peer): State<Peer>, request: Request) -> Result<Response, ApiError> {
    let (parts, _) = request.into_parts();
    let parameters = Parameters::parse(&parts.uri, &["read", "revision", "txn"])?;
    let revision = parameters.number("revision")?.map(Revision);
    let op = Op::Read {
        keys: Keys::One(path_tail(&parts.uri, ROUTE)),
        limit: 1,
        revision,
        with_values: true,
    };
    let (_, mut records, _) = read(&peer, &parameters, op).await?;
    let record =
        records.pop().ok_or_else(|| ApiError::new(ErrorCode::NotFound, "there is no such key"))?;
    // A value is never a page, whatever it looks like.
    let kind = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    Ok((
        kind,
        is_tentative(record.mod_revision).then_some([("Pulsetree-Tentative", "true")]),
        [(header::ETAG, format!("\"{}\"", record.mod_revision))],
        request::hold(record.value)?,
    )
        .into_response())
}

pub(super) async fn range(
    State(peer): State<Peer>,
    request: Request,
) -> Result<Response, ApiError> {
    let parameters = Parameters::parse(
        request.uri(),
        &["prefix", "limit", "after", "keys_only", "revision", "read", "txn"],
    )?;
    drop(request);
    let (keys, revision) = (
        Keys::prefix(&parameters.bytes("prefix").unwrap_or_default()),
        parameters.number("revision")?,
    );
    let op = from_json::page(
        keys,
        parameters.bytes("after"),
        parameters.number("limit")?,
        revision,
        parameters.flag("keys_only")?,
    );
    let (latest, records, more) = read(&peer, &parameters, op).await?;
    let items = records.into_iter().map(to_json::item).collect();
    Ok(with_json(request::hold(json::encode(&Page {
        revision: revision.unwrap_or(latest.0),
        items,
        more,
    }))?))
}

async fn read(
    peer: &Peer,
    parameters: &Parameters,
    op: Op,
) -> Result<(Revision, Vec<Record>, bool), ApiError> {
    let (revision, result) = match transactions::named(peer, parameters)? {
        Some(id) => {
            let (snapshot, mut results) = transactions::extend(peer, id, vec![op]).await?;
            (snapshot, results.pop().flatten())
        }
        None => {
            let txn = Arc::new(Txn::of(vec![op])?);
            let mut reply =
                transact(peer, &HeaderMap::new(), txn, parameters.consistency()?).await?;
            (reply.revision, reply.results.pop())
        }
    };
    match result {
        Some(OpResult::Read { records, more }) => Ok((revision, records, more)),
        _ => unreachable!("a read gives records"),
    }
}

pub(super) async fn txn(
    State(peer): State<Peer>,
    Received(parts, payload): Received,
) -> Result<Response, ApiError> {
    let parameters = Parameters::parse(&parts.uri, &["read", "txn", "mode"])?;
    let is_tentative = tentative::is_asked(&parameters, &parts.headers)?;
    if let Some(id) = transactions::named(&peer, &parameters)? {
        return transactions::run(&peer, id, &payload.bytes).await;
    }
    let consistency = parameters.consistency()?;
    let txn = Arc::new(from_json::txn(json::Txn::parse(&payload.bytes)?)?);
    if is_tentative {
        return Ok(tentative::answer(&tentative::write(&peer, txn).await?));
    }
    let reply = transact(&peer, &parts.headers, txn.clone(), consistency).await?;
    let body = json::encode(&to_json::response(&txn, reply));
    // A write has happened, so its answer is not refused.
    Ok(with_json(if txn.is_read_only() { request::hold(body)? } else { body }))
}

async fn transact(
    peer: &Peer,
    headers: &HeaderMap,
    txn: Arc<Txn>,
    consistency: Consistency,
) -> Result<Reply, ApiError> {
    let request = match consistency {
        Consistency::Linearizable => {
            dht::Request::Transact { key: request_key(peer, headers, &txn)?, txn }
        }
        _ if !txn.is_read_only() => {
            return Err(
                "read=local and read=tentative are only for transactions that cannot write".into(),
            );
        }
        Consistency::Local => dht::Request::ReadLocal(txn),
        Consistency::Tentative => return Ok(peer.handle()?.tentative(txn).await?.reply),
    };
    Ok(peer.handle()?.request(request).await?)
}

fn request_key(
    peer: &Peer,
    headers: &HeaderMap,
    txn: &Txn,
) -> Result<Option<RequestKey>, ApiError> {
    let sequence = request::header(headers, IDEMPOTENCY_SEQUENCE)?;
    let sequence = sequence.map(|text| request::number(IDEMPOTENCY_SEQUENCE, text)).transpose()?;
    match request::header(headers, IDEMPOTENCY_KEY)? {
        None if sequence.is_none() => Ok(None),
        Some(name) if (1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&name.len()) => {
            // Each user has keys of its own, so that none can learn or spoil the outcome of another's request.
            let owner = peer
                .handle()?
                .user_id()
                .map_or(Vec::new(), |id| [&[0], &id.to_le_bytes()[..]].concat());
            Ok(Some(RequestKey::new(&[&owner, name].concat(), sequence.unwrap_or(0), txn)))
        }
        _ => Err(format!("{IDEMPOTENCY_KEY} needs 1 to {IDEMPOTENCY_KEY_BYTES_MAX} bytes").into()),
    }
}
