//! The routes for tentative transactions.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use pulsetree_storage::dht;
use pulsetree_storage::tentative::{Accepted, Error, Fate, Id, Report};
use pulsetree_storage::txn::Txn;

use super::error::ApiError;
use super::request::{self, Parameters, path_tail};
use super::{Peer, json_response, with_json};
use crate::client::json;
use crate::client::protocol::IDEMPOTENCY_KEY;
use crate::node::Subject;
use crate::{
    ErrorCode, OpResult, Tentative, TentativeId, TentativeResponse, TentativeState, to_json,
};

const LIMIT_MAX: usize = 1000;

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error {
            Error::Dht(error) => error.into(),
            Error::Unfit => error.to_string().into(),
            Error::TooLarge | Error::TooCostly => Self::new(ErrorCode::TooLarge, error),
            Error::Full => Self::new(ErrorCode::BacklogFull, error),
        }
    }
}

/// Whether a write asks to be tentative.
pub(super) fn is_asked(parameters: &Parameters, headers: &HeaderMap) -> Result<bool, ApiError> {
    match parameters.bytes("mode").as_deref() {
        None => Ok(false),
        Some(b"tentative") if headers.contains_key(IDEMPOTENCY_KEY) => {
            Err(format!("a tentative write takes no {IDEMPOTENCY_KEY}, as peers that are cut off cannot honour one; guard it instead").into())
        }
        Some(b"tentative") if ["txn", "read"].iter().any(|name| parameters.bytes(name).is_some()) => {
            Err("mode=tentative goes with neither `txn` nor `read`".into())
        }
        Some(b"tentative") => Ok(true),
        Some(_) => Err("mode must be tentative, or left out".into()),
    }
}

pub(super) async fn write(peer: &Peer, txn: Arc<Txn>) -> Result<TentativeResponse, ApiError> {
    let Accepted { id, reply } = peer.handle()?.tentative(txn.clone()).await?;
    let mut response = to_json::response(&txn, reply);
    hide_writes(&mut response.results);
    let (id, state) = id.map(|id| (TentativeId(id), TentativeState::Tentative)).unzip();
    Ok(TentativeResponse { id, state, succeeded: response.succeeded, results: response.results })
}

/// A write has no result until it is settled.
fn hide_writes(results: &mut [OpResult]) {
    for result in results {
        match result {
            OpResult::Get(_) | OpResult::Range { .. } => {}
            OpResult::Txn { results, .. } => hide_writes(results),
            _ => *result = OpResult::Buffered {},
        }
    }
}

pub(super) fn answer(response: &TentativeResponse) -> Response {
    (
        if response.id.is_some() { StatusCode::ACCEPTED } else { StatusCode::OK },
        json_response(response),
    )
        .into_response()
}

fn parse_id(text: &[u8]) -> Result<Id, ApiError> {
    Ok(String::from_utf8_lossy(text).parse::<Id>().map_err(|error| error.to_string())?)
}

async fn named(peer: &Peer, uri: &Uri) -> Result<Report, ApiError> {
    Parameters::parse(uri, &[])?;
    let id = parse_id(
        path_tail(uri, "/v1/tentative/").split(|&byte| byte == b'/').next().unwrap_or_default(),
    )?;
    let message =
        "this peer has not heard of that tentative transaction; ask the one that accepted it";
    let report = peer.handle()?.offline(move |offline| offline.report(id)).await?;
    let report = report.ok_or_else(|| ApiError::new(ErrorCode::NoSuchTentative, message))?;
    let refusal = |subject: Subject<'_>| subject.forbidden("see that tentative transaction");
    peer.handle()?
        .permit(|subject| may_see(subject, &report).then_some(()).ok_or_else(|| refusal(subject)))
        .await?;
    Ok(report)
}

/// A user sees the transactions that it could have made. Once one is dropped, only its state is left to see.
fn may_see(subject: Subject<'_>, report: &Report) -> bool {
    report.txn.as_ref().is_none_or(|txn| subject.check_txn(txn).is_ok())
}

fn describe(subject: Subject<'_>, Report { id, fate, txn }: Report) -> Tentative {
    let (state, reason) = match &fate {
        Fate::Tentative { .. } => (TentativeState::Tentative, None),
        Fate::Committed => (TentativeState::Committed, None),
        Fate::Aborted(reason) => (
            TentativeState::Aborted,
            (txn.is_some() || !subject.is_limited()).then(|| reason.to_string()),
        ),
        Fate::Forgotten => (TentativeState::Forgotten, None),
    };
    let (losing, txn) = (
        fate == Fate::Tentative { is_losing: true },
        txn.map(|txn| crate::Txn(to_json::clause(&txn, 0))),
    );
    Tentative { id: TentativeId(id), state, losing, reason, txn }
}

pub(super) async fn show(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    let report = named(&peer, &uri).await?;
    let shown = peer
        .handle()?
        .with_subject(|subject| describe(subject, report))
        .map_err(dht::Error::from)?;
    Ok(with_json(request::hold(json::encode(&shown))?))
}

pub(super) async fn list(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    let parameters = Parameters::parse(&uri, &["after", "limit"])?;
    let after =
        parameters.bytes("after").map(|text| parse_id(&text)).transpose()?.unwrap_or_default();
    let limit = Some(parameters.number("limit")?.unwrap_or(LIMIT_MAX))
        .filter(|it| (1..=LIMIT_MAX).contains(it));
    let limit = limit.ok_or_else(|| format!("a limit must be from 1 to {LIMIT_MAX}"))?;
    let (reports, next) = peer.handle()?.offline(move |offline| offline.list(after, limit)).await?;
    let transactions = peer
        .handle()?
        .with_subject(|subject| {
            let shown = reports
                .into_iter()
                .filter(|it| !subject.is_limited() || (it.txn.is_some() && may_see(subject, it)));
            shown.map(|report| Tentative { txn: None, ..describe(subject, report) }).collect()
        })
        .map_err(dht::Error::from)?;
    Ok(json_response(&crate::TentativePage { transactions, next: next.map(TentativeId) }))
}

fn not_aborted(message: &str) -> ApiError {
    ApiError::new(ErrorCode::NotAborted, message)
}

pub(super) async fn dismiss(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    if !peer.handle()?.dismiss(named(&peer, &uri).await?.id).await? {
        return Err(not_aborted("only a tentative transaction that has aborted can be dismissed"));
    }
    Ok(json_response(&json::Empty {}))
}

pub(super) async fn retry(State(peer): State<Peer>, uri: Uri) -> Result<Response, ApiError> {
    let Report { fate: Fate::Aborted(_), txn: Some(txn), .. } = named(&peer, &uri).await? else {
        return Err(not_aborted(
            "only a tentative transaction that has aborted, and is not dismissed, can be retried",
        ));
    };
    Ok(answer(&write(&peer, txn).await?))
}
