//! Error answers. 4xx and 503 mean that the attempt was not and will not be applied; 504 means unknown.

use std::borrow::Cow;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use pulsetree_storage::catalog::Refusal;
use pulsetree_storage::dht::{Error, Lost};
use pulsetree_storage::txn::{Failure, Invalid};

use crate::api::admission::caller::Denied;
use crate::client::json::{ErrorBody, ErrorDetail, Span};

#[derive(Debug)]
pub(in crate::api) struct ApiError {
    status: StatusCode,
    code: Cow<'static, str>,
    message: String,
    read: Option<Box<Span>>,
}

impl ApiError {
    pub fn new(
        status: StatusCode,
        code: impl Into<Cow<'static, str>>,
        message: impl ToString,
    ) -> Self {
        Self { status, code: code.into(), message: message.to_string(), read: None }
    }

    pub fn into_body(self) -> ErrorBody {
        ErrorBody {
            error: ErrorDetail {
                code: self.code.into_owned(),
                message: self.message,
                read: self.read,
            },
        }
    }
}

impl From<String> for ApiError {
    fn from(message: String) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }
}

impl From<&str> for ApiError {
    fn from(message: &str) -> Self {
        message.to_owned().into()
    }
}

impl From<Invalid> for ApiError {
    fn from(invalid: Invalid) -> Self {
        match invalid {
            Invalid::LongKey(_)
            | Invalid::TooMany
            | Invalid::TooManyLeases
            | Invalid::LargeDraft => Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", invalid),
            _ => invalid.to_string().into(),
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let (status, code) = match &error {
            Error::NoPrimary => (StatusCode::SERVICE_UNAVAILABLE, "no_primary"),
            Error::Stalled => (StatusCode::SERVICE_UNAVAILABLE, "disk_stalled"),
            Error::NoSpace => (StatusCode::SERVICE_UNAVAILABLE, "no_space"),
            Error::Unavailable | Error::Unanswered => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
            }
            Error::Overloaded | Error::Throttled => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Error::Stopping => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
            Error::LogFull => (StatusCode::SERVICE_UNAVAILABLE, "log_full"),
            Error::Reserved => (StatusCode::SERVICE_UNAVAILABLE, "reserved"),
            Error::Failed(Failure::Conflict(keys) | Failure::SnapshotGone(keys)) => {
                let read = Some(Box::new(crate::to_json::span_of(keys)));
                return Self { read, ..Self::new(StatusCode::CONFLICT, "conflict", error) };
            }
            Error::Failed(Failure::TooLong(_)) => (StatusCode::CONFLICT, "too_long"),
            Error::Aborted => (StatusCode::SERVICE_UNAVAILABLE, "aborted"),
            Error::Failed(Failure::NotANumber(_)) => (StatusCode::CONFLICT, "not_a_number"),
            Error::Failed(Failure::Overflow(_)) => (StatusCode::CONFLICT, "overflow"),
            Error::Failed(Failure::NoKey(_)) => (StatusCode::NOT_FOUND, "not_found"),
            Error::Failed(Failure::NoLease(_)) | Error::Refused(Refusal::NoLease(_)) => {
                (StatusCode::NOT_FOUND, "no_such_lease")
            }
            Error::Refused(Refusal::LeaseExists(_)) => (StatusCode::CONFLICT, "lease_exists"),
            Error::Failed(Failure::FutureRevision(_)) => {
                (StatusCode::BAD_REQUEST, "future_revision")
            }
            Error::Failed(Failure::Compacted(_)) | Error::Unreadable(Lost::Compacted) => {
                (StatusCode::GONE, "compacted")
            }
            Error::Unreadable(Lost::TooLarge) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Error::Refused(Refusal::NoSuchMember) => (StatusCode::NOT_FOUND, "no_such_peer"),
            Error::Refused(Refusal::LevelTooLow(..)) => (StatusCode::CONFLICT, "level_too_low"),
            Error::Refused(_) => (StatusCode::CONFLICT, "refused"),
            Error::KeyReused => (StatusCode::UNPROCESSABLE_ENTITY, "idempotency_key_reused"),
            Error::Superseded => (StatusCode::UNPROCESSABLE_ENTITY, "superseded"),
            Error::Timeout | Error::Unreported(..) => (StatusCode::GATEWAY_TIMEOUT, "unknown"),
        };
        Self::new(status, code, error)
    }
}

impl IntoResponse for Denied {
    fn into_response(self) -> Response {
        let challenge = HeaderValue::from_static(match self {
            Self::WrongToken => r#"Bearer realm="pulsetree", error="invalid_token""#,
            _ => r#"Bearer realm="pulsetree""#,
        });
        let error = ApiError::new(StatusCode::UNAUTHORIZED, "unauthenticated", self);
        ([(header::WWW_AUTHENTICATE, challenge)], error).into_response()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = self.status;
        let mut response = super::json_response(&self.into_body());
        *response.status_mut() = status;
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        }
        response
    }
}
