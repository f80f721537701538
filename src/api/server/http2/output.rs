//! Sending an answer on an HTTP/2 stream, and resetting a stream whose client has stopped reading it.
//!
//! Such a client may still answer pings and read its other streams, so the socket shows nothing.

use std::future::poll_fn;
use std::time::SystemTime;

use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::Response;
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::{Instant, timeout_at};

use crate::api::server::socket::STALL_TIMEOUT;

/// h2 holds at most this much of one stream's answer.
pub(super) const BUFFER_BYTES: usize = 64 << 10;
/// A client must take this much within each [`STALL_TIMEOUT`].
const PROGRESS_BYTES: usize = 16 << 10;

/// The answer is dropped as soon as the client cancels.
pub(super) async fn respond(
    answer: impl Future<Output = Response>,
    mut responder: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let (mut head, body) = tokio::select! {
        biased;
        response = answer => response.into_parts(),
        reset = poll_fn(|context| responder.poll_reset(context)) => return reset.map(drop),
    };
    date(&mut head.headers);
    let is_empty = body.is_end_stream();
    let mut stream = responder.send_response(Response::from_parts(head, ()), is_empty)?;
    if is_empty {
        return Ok(());
    }
    send_body(&mut stream, body).await.inspect_err(|error| {
        stream.send_reset(error.reason().unwrap_or(Reason::INTERNAL_ERROR));
    })
}

/// Only caches have a use for the date, and none stands between gRPC's clients and their servers.
fn date(headers: &mut HeaderMap) {
    if headers.get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/grpc") {
        let now = httpdate::fmt_http_date(SystemTime::now());
        headers.insert(header::DATE, now.try_into().expect("it is printable ASCII"));
    }
}

async fn send_body(stream: &mut SendStream<Bytes>, mut body: Body) -> Result<(), h2::Error> {
    loop {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            reset = poll_fn(|context| stream.poll_reset(context)) => return reset.map(drop),
        };
        let Some(frame) = frame else { return stream.send_data(Bytes::new(), true) };
        match frame.map_err(|_| Reason::INTERNAL_ERROR)?.into_data() {
            Ok(data) if body.is_end_stream() => return send_data(stream, data, true).await,
            Ok(data) => send_data(stream, data, false).await?,
            Err(frame) => return stream.send_trailers(frame.into_trailers().unwrap_or_default()),
        }
    }
}

async fn send_data(
    stream: &mut SendStream<Bytes>,
    mut data: Bytes,
    is_last: bool,
) -> Result<(), h2::Error> {
    let is_large = data.len() > PROGRESS_BYTES;
    // By when the client must have taken all but so many bytes.
    let mut due: Option<(Instant, usize)> = None;
    loop {
        stream.reserve_capacity(data.len().min(BUFFER_BYTES));
        while stream.capacity() == 0 && !data.is_empty() {
            due.take_if(|(_, left)| data.len() <= *left);
            let (deadline, _) = *due.get_or_insert_with(|| {
                (Instant::now() + STALL_TIMEOUT, data.len().saturating_sub(PROGRESS_BYTES))
            });
            let room = timeout_at(deadline, poll_fn(|context| stream.poll_capacity(context)));
            room.await.ok().flatten().ok_or(Reason::CANCEL)??;
        }
        let mut piece = data.split_to(stream.capacity().min(data.len()));
        // h2 may hold the end for ever, which must not keep the whole answer in memory.
        if is_large && data.len() < BUFFER_BYTES {
            piece = Bytes::copy_from_slice(&piece);
        }
        stream.send_data(piece, is_last && data.is_empty())?;
        if data.is_empty() {
            return Ok(());
        }
    }
}
