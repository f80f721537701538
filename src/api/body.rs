//! What both APIs share in handling bodies.

use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue};
use axum::http::{Request, Version};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::BodyExt;
use pulsetree_storage::dht;
use tokio::sync::{Semaphore, SemaphorePermit};

/// The most that the bodies of all requests under way may take.
const BODIES_BYTES_MAX: usize = 64 << 20;
/// How long a client may take over its body.
pub(super) const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// How much of a refused body is read and dropped. Closing on a client that is still sending
/// would reset the connection before it saw the answer.
const DISCARD_BYTES_MAX: usize = 64 << 20;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);

/// With this header, nginx and the proxies built on it pass each piece of a stream on at once.
pub(super) const UNBUFFERED: (HeaderName, HeaderValue) =
    (HeaderName::from_static("x-accel-buffering"), HeaderValue::from_static("no"));

static BODIES_BUDGET: Semaphore = Semaphore::const_new(BODIES_BYTES_MAX);

/// Room is taken as bytes arrive, so that a client that only promises them holds none.
pub(super) fn reserve(bytes: usize) -> Result<SemaphorePermit<'static>, dht::Error> {
    BODIES_BUDGET.try_acquire_many(bytes as u32).map_err(|_| dht::Error::Overloaded)
}

pub(super) async fn discard(mut body: Body) {
    let mut bytes = 0;
    let read = async {
        while bytes < DISCARD_BYTES_MAX
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes += frame.data_ref().map_or(0, Bytes::len);
        }
    };
    let _ = tokio::time::timeout(DISCARD_TIMEOUT, read).await;
}

/// Anybody may make a few calls, so all pending connections together must take little memory.
pub(super) const OPEN_BYTES_MAX: usize = 8 << 10;

/// Answers a request without keeping its body.
pub(super) fn refuse(request: Request<Body>, refusal: impl IntoResponse) -> Response {
    // Dropping the body would reset the stream, and curl would report that instead of the answer.
    if request.version() == Version::HTTP_2 {
        tokio::spawn(discard(request.into_body()));
    }
    refusal.into_response()
}
