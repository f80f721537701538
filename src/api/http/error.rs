//! Error answers. 4xx and 503 mean that the attempt was not and will not be applied; 504 means unknown.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use pulsetree_storage::catalog::{AccountRefusal, Denial, Refusal, SpaceRefusal};
use pulsetree_storage::dht::{Error, Lost};
use pulsetree_storage::txn::{Failure, Invalid};

use crate::api::admission::caller::Denied;
use crate::client::json::{ErrorBody, ErrorDetail, Span};
use crate::{ErrorCode, advice};

#[derive(Debug)]
pub(in crate::api) struct ApiError {
    code: ErrorCode,
    message: String,
    read: Option<Box<Span>>,
    is_token_wrong: bool,
}

impl ApiError {
    pub fn new(code: ErrorCode, message: impl ToString) -> Self {
        Self { code, message: message.to_string(), read: None, is_token_wrong: false }
    }

    pub fn status(&self) -> StatusCode {
        let status = self.code.status().and_then(|status| StatusCode::from_u16(status).ok());
        status.expect("a peer sends only its own codes")
    }

    pub fn into_body(self) -> ErrorBody {
        ErrorBody {
            error: ErrorDetail {
                code: self.code.name().to_owned(),
                message: self.message,
                read: self.read,
            },
        }
    }
}

impl From<String> for ApiError {
    fn from(message: String) -> Self {
        Self::new(ErrorCode::BadRequest, message)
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
            | Invalid::LargeDraft => Self::new(ErrorCode::TooLarge, invalid),
            _ => invalid.to_string().into(),
        }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::NoPrimary | Error::SpaceWithoutRoot | Error::SpaceUnheardOf(_) => {
                ErrorCode::NoPrimary
            }
            Error::SpaceUnreachable => ErrorCode::NoPrimary,
            Error::Refused(Refusal::Space(SpaceRefusal::Unknown(_) | SpaceRefusal::Deleted)) => {
                ErrorCode::NoSuchSpace
            }
            Error::Refused(Refusal::Space(
                SpaceRefusal::NoPeer(_) | SpaceRefusal::NotSeated(_),
            )) => ErrorCode::NoSuchPeer,
            Error::Refused(Refusal::Space(SpaceRefusal::BadName)) => ErrorCode::BadRequest,
            Error::Stalled => ErrorCode::DiskStalled,
            Error::NoSpace => ErrorCode::NoSpace,
            Error::Unavailable | Error::Unanswered => ErrorCode::Unavailable,
            Error::Overloaded | Error::Throttled | Error::Restricted => ErrorCode::Overloaded,
            Error::Stopping => ErrorCode::Stopping,
            Error::LogFull => ErrorCode::LogFull,
            Error::Reserved => ErrorCode::Reserved,
            Error::Failed(Failure::Conflict(keys) | Failure::SnapshotGone(keys)) => {
                let read = Some(Box::new(crate::to_json::span_of(keys)));
                return Self { read, ..Self::new(ErrorCode::Conflict, error) };
            }
            Error::Failed(Failure::TooLong(_)) => ErrorCode::TooLong,
            Error::Aborted => ErrorCode::Aborted,
            Error::Failed(Failure::NotANumber(_)) => ErrorCode::NotANumber,
            Error::Failed(Failure::Overflow(_)) => ErrorCode::Overflow,
            Error::Failed(Failure::NoKey(_)) => ErrorCode::NotFound,
            Error::Failed(Failure::NoLease(_)) | Error::Refused(Refusal::NoLease(_)) => {
                ErrorCode::NoSuchLease
            }
            Error::Refused(Refusal::LeaseExists(_)) => ErrorCode::LeaseExists,
            Error::Failed(Failure::FutureRevision(_)) => ErrorCode::FutureRevision,
            Error::Failed(Failure::Compacted(_)) | Error::Unreadable(Lost::Compacted) => {
                ErrorCode::Compacted
            }
            Error::Unreadable(Lost::TooLarge) => ErrorCode::TooLarge,
            Error::Refused(Refusal::NoSuchMember) => ErrorCode::NoSuchPeer,
            Error::Refused(Refusal::LevelTooLow(..)) => ErrorCode::LevelTooLow,
            Error::Denied(Denial::Forbidden(..)) => ErrorCode::PermissionDenied,
            Error::Denied(Denial::Anonymous) => ErrorCode::Unauthenticated,
            Error::Denied(Denial::Revoked) => return Denied::WrongCredential.into(),
            Error::Refused(Refusal::Account(AccountRefusal::NoUser(_))) => ErrorCode::NoSuchUser,
            Error::Refused(Refusal::Account(AccountRefusal::NoRole(_))) => ErrorCode::NoSuchRole,
            Error::Refused(_) => ErrorCode::Refused,
            Error::KeyReused => ErrorCode::IdempotencyKeyReused,
            Error::Superseded => ErrorCode::Superseded,
            Error::Timeout | Error::Unreported(..) => ErrorCode::Unknown,
        };
        Self::new(code, advice::explain(&error))
    }
}

impl From<Denied> for ApiError {
    fn from(denied: Denied) -> Self {
        let code = if denied == Denied::Starting {
            ErrorCode::NoPrimary
        } else {
            ErrorCode::Unauthenticated
        };
        Self {
            is_token_wrong: matches!(denied, Denied::WrongToken | Denied::WrongCredential),
            ..Self::new(code, denied)
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, is_token_wrong) = (self.status(), self.is_token_wrong);
        let mut response = super::json_response(&self.into_body());
        *response.status_mut() = status;
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        } else if status == StatusCode::UNAUTHORIZED {
            let challenge = if is_token_wrong {
                r#"Bearer realm="pulsetree", error="invalid_token""#
            } else {
                r#"Bearer realm="pulsetree""#
            };
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        response
    }
}
