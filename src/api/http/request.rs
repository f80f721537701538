//! Reading the parts of a request, strictly and in bounded memory.

use std::str::FromStr;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use percent_encoding::percent_decode;
use pulsetree_storage::dht;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::error::ApiError;
use crate::api::body::{BODY_TIMEOUT, discard, reserve};
use crate::client::protocol::{BODY_BYTES_MAX, TOO_LARGE};
use crate::{Consistency, ErrorCode};

/// The most that large answers may take while their clients read them.
static ANSWERS_BUDGET: Semaphore = Semaphore::const_new(128 << 20);
const SMALL_ANSWER_BYTES: usize = 16 << 10;

/// A request, with all of its body.
pub(super) struct Received(pub Parts, pub Payload);

impl<S: Sync> FromRequest<S> for Received {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        let (parts, body) = request.into_parts();
        let payload = read_body(body, &parts.headers).await?;
        Ok(Self(parts, payload))
    }
}

/// A body. Its room is given back when `_permit` is dropped.
pub(super) struct Payload {
    pub bytes: Bytes,
    _permit: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Takes room for an answer until it has been sent.
pub(super) fn hold(bytes: Bytes) -> Result<Bytes, dht::Error> {
    if bytes.len() <= SMALL_ANSWER_BYTES {
        return Ok(bytes);
    }
    let permit =
        ANSWERS_BUDGET.try_acquire_many(bytes.len() as u32).map_err(|_| dht::Error::Overloaded)?;
    Ok(Bytes::from_owner(Payload { bytes, _permit: permit }))
}

async fn read_body(mut body: Body, headers: &HeaderMap) -> Result<Payload, ApiError> {
    let too_large = || ApiError::new(ErrorCode::TooLarge, TOO_LARGE);
    let is_too_large = body.size_hint().lower() > BODY_BYTES_MAX as u64;
    if is_too_large && headers.contains_key("expect") {
        return Err(too_large());
    }
    let read = async {
        if is_too_large {
            return Err(too_large());
        }
        let (mut bytes, mut permit) = (Vec::new(), reserve(0)?);
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| "the body broke off")?.into_data().unwrap_or_default();
            if bytes.len() + data.len() > BODY_BYTES_MAX {
                return Err(too_large());
            }
            permit.merge(reserve(data.len())?);
            bytes.extend_from_slice(&data);
        }
        Ok(Payload { bytes: bytes.into(), _permit: permit })
    };
    let timed_out = |_| ApiError::new(ErrorCode::Timeout, "the body took too long to arrive");
    let outcome = tokio::time::timeout(BODY_TIMEOUT, read).await.map_err(timed_out)?;
    if outcome.is_err() {
        discard(body).await;
    }
    outcome
}

/// What follows `route` in the path.
pub(super) fn path_tail(uri: &Uri, route: &str) -> Bytes {
    percent_decode(uri.path().strip_prefix(route).unwrap_or_default().as_bytes()).collect()
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a [u8]>, ApiError> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (value, None) => Ok(value.map(|value| value.as_bytes())),
        _ => Err(format!("give the header {name} only once").into()),
    }
}

pub(super) fn number<T: FromStr>(name: &str, text: &[u8]) -> Result<T, ApiError> {
    let parsed = std::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| {
        format!("{name} must be a whole number in range, not {:?}", String::from_utf8_lossy(text))
            .into()
    })
}

/// The query string. Its values are bytes, since keys need not be UTF-8.
pub(super) struct Parameters(Vec<(&'static str, Bytes)>);

impl Parameters {
    /// Refuses any parameter not in `known`: ignoring one could turn a request into another.
    pub fn parse(uri: &Uri, known: &[&'static str]) -> Result<Self, ApiError> {
        let mut parameters = Self(Vec::new());
        for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let Some(&name) = known.iter().find(|known| **known == name) else {
                let taken = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
                return Err(
                    format!("unknown parameter {name:?}; this request takes: {taken}").into()
                );
            };
            if parameters.bytes(name).is_some() {
                return Err(format!("give the parameter {name} only once").into());
            }
            parameters.0.push((name, percent_decode(value.replace('+', " ").as_bytes()).collect()));
        }
        Ok(parameters)
    }

    pub fn bytes(&self, name: &str) -> Option<Bytes> {
        self.0.iter().find(|(known, _)| *known == name).map(|(_, value)| value.clone())
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, ApiError> {
        self.bytes(name).map(|text| number(name, &text)).transpose()
    }

    pub fn flag(&self, name: &str) -> Result<bool, ApiError> {
        match self.bytes(name).as_deref() {
            None | Some(b"false") => Ok(false),
            Some(b"true" | b"") => Ok(true),
            Some(_) => Err(format!("{name} must be true or false").into()),
        }
    }

    pub fn consistency(&self) -> Result<Consistency, ApiError> {
        match self.bytes("read").as_deref() {
            None | Some(b"linearizable") => Ok(Consistency::Linearizable),
            Some(b"local") => Ok(Consistency::Local),
            Some(b"tentative") => Ok(Consistency::Tentative),
            Some(_) => Err("read must be linearizable, local or tentative".into()),
        }
    }

    /// Reads the `read` parameter of a request that cannot show tentative writes.
    pub fn is_local(&self) -> Result<bool, ApiError> {
        match self.consistency() {
            Ok(Consistency::Linearizable) => Ok(false),
            Ok(Consistency::Local) => Ok(true),
            _ => Err("read must be linearizable or local".into()),
        }
    }
}
