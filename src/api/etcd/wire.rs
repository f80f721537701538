//! The two encodings of messages, answers and errors.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Request, header};
use axum::response::Response;
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use prost::Message;
use pulsetree_storage::dht::Error;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::status::{self, Status};
use crate::api::body::UNBUFFERED;
use crate::client::protocol::BODY_BYTES_MAX;

/// A flag for compression, and the length.
pub(super) const PREFIX_BYTES: usize = 5;
/// A long stream is cut into messages of about this size. Most clients refuse one of over 4 MiB.
pub(super) const MESSAGE_BYTES: usize = 1 << 20;
const GATEWAY_ROOTS: [&str; 3] = ["/v3/", "/v3beta/", "/v3alpha/"];
const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::api) enum Wire {
    Grpc,
    Json,
}

pub(super) trait Question: Message + Default + DeserializeOwned + 'static {}
impl<T: Message + Default + DeserializeOwned + 'static> Question for T {}

pub(super) trait Answer: Message + Serialize + 'static {}
impl<T: Message + Serialize + 'static> Answer for T {}

impl Wire {
    /// `None` if the request is not for etcd's API.
    pub fn of<B>(request: &Request<B>) -> Option<Self> {
        let path = request.uri().path();
        if path.starts_with("/v1/") {
            return None;
        }
        if GATEWAY_ROOTS.iter().any(|root| path.starts_with(root)) {
            return Some(Self::Json);
        }
        let kind = request.headers().get(header::CONTENT_TYPE)?.as_bytes();
        matches!(kind.strip_prefix(b"application/grpc")?, b"" | b"+proto" | [b';', ..])
            .then_some(Self::Grpc)
    }

    /// The path without its first slash, or without the gateway's root.
    pub(super) fn route(self, path: &str) -> &str {
        let path = path.strip_prefix('/').unwrap_or(path);
        match self {
            Self::Grpc => path,
            Self::Json => path.split_once('/').unwrap_or_default().1,
        }
    }

    /// Whether the call at this path is about the whole cluster, whatever its caller's space.
    pub fn is_about_cluster(self, path: &str) -> bool {
        ["etcdserverpb.Auth/", "auth/", "grpc.health."]
            .iter()
            .any(|service| self.route(path).starts_with(service))
    }

    /// The answer to a call that has not reached a handler here.
    pub fn refusal(self, error: Error) -> Response {
        self.refuse(&Status::from(error).resumable())
    }

    /// The end of an answer that has broken off, if it can have one.
    pub fn interruption(self, error: Error) -> Option<Frame<Bytes>> {
        self.end(Some(&error.into())).filter(|_| self == Self::Grpc)
    }

    pub(super) fn decode<Q: Question>(self, bytes: Bytes) -> Result<Q, Status> {
        if self == Self::Grpc {
            return Q::decode(bytes).map_err(Status::malformed);
        }
        let mut value = serde_json::from_slice(&bytes).map_err(Status::malformed)?;
        drop_nulls(&mut value);
        let question = Q::deserialize(&value).map_err(Status::malformed)?;
        if question.encoded_len() > BODY_BYTES_MAX { Err(status::TOO_LARGE) } else { Ok(question) }
    }

    pub(super) fn encode(self, answer: &impl Answer) -> Vec<u8> {
        if self == Self::Json {
            return serde_json::to_vec(answer).expect("our enums have known values");
        }
        let length = answer.encoded_len();
        let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
        bytes.extend(prefix(length));
        answer.encode(&mut bytes).expect("a vector grows");
        bytes
    }

    /// Encodes one of the answers on a stream.
    pub(super) fn encode_item(self, answer: &impl Answer) -> Vec<u8> {
        let bytes = self.encode(answer);
        match self {
            Self::Grpc => bytes,
            Self::Json => [br#"{"result":"#.as_slice(), &bytes, b"}\n"].concat(),
        }
    }

    pub(super) fn answer(self, bytes: Bytes) -> Response {
        self.respond(match self {
            Self::Grpc => {
                let frames = [Frame::data(bytes), Frame::trailers(trailers(None))];
                Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>))))
            }
            Self::Json => bytes.into(),
        })
    }

    pub(super) fn stream(
        self,
        frames: impl Stream<Item = Frame<Bytes>> + Send + 'static,
    ) -> Response {
        let mut response =
            self.respond(Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>))));
        response.headers_mut().extend((self == Self::Json).then_some(UNBUFFERED));
        response
    }

    /// The last frame of a stream.
    pub(super) fn end(self, failure: Option<&Status>) -> Option<Frame<Bytes>> {
        if self == Self::Grpc {
            return Some(Frame::trailers(trailers(failure)));
        }
        let (Status { code, message }, http) = (failure?, failure?.http());
        let error = json!({
            "grpc_code": *code as u8,
            "http_code": http.as_u16(),
            "message": message,
            "http_status": http.canonical_reason(),
        });
        Some(Frame::data(format!("{}\n", json!({ "error": error })).into()))
    }

    pub(super) fn refuse(self, status: &Status) -> Response {
        if self == Self::Grpc {
            let mut response = self.respond(Body::empty());
            response.headers_mut().extend(trailers(Some(status)));
            return response;
        }
        let Status { code, message } = status;
        let body = json!({ "error": message, "code": *code as u8, "message": message });
        let mut response = self.respond(body.to_string().into());
        *response.status_mut() = status.http();
        response
    }

    pub(super) fn respond(self, body: Body) -> Response {
        let kind = match self {
            Self::Grpc => const { HeaderValue::from_static("application/grpc") },
            Self::Json => const { HeaderValue::from_static("application/json") },
        };
        let mut response = Response::new(body);
        response.headers_mut().insert(header::CONTENT_TYPE, kind);
        response
    }
}

/// What goes ahead of a gRPC message that has this length and is not compressed.
pub(super) fn prefix(length: usize) -> [u8; PREFIX_BYTES] {
    let [a, b, c, d] = (length as u32).to_be_bytes();
    [0, a, b, c, d]
}

fn trailers(failure: Option<&Status>) -> HeaderMap {
    let mut trailers = HeaderMap::with_capacity(1);
    let Some(Status { code, message }) = failure else {
        trailers.insert(GRPC_STATUS, const { HeaderValue::from_static("0") });
        return trailers;
    };
    let message = utf8_percent_encode(message, ESCAPED).to_string();
    trailers.insert(GRPC_STATUS, (*code as u16).into());
    trailers.insert(GRPC_MESSAGE, message.try_into().expect("it is printable ASCII"));
    trailers
}

/// In protobuf's JSON, null stands for a field's default. The parser has bounded the depth.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            for item in fields.values_mut() {
                drop_nulls(item);
            }
        }
        Value::Array(items) => {
            for item in items.iter_mut() {
                drop_nulls(item);
            }
        }
        _ => {}
    }
}
