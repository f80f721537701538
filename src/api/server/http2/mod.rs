//! Serving one HTTP/2 connection.
//!
//! This drives h2 itself. hyper, which does so for HTTP/1, would give no say over the limit on small
//! frames, and no way to see that a client has stopped reading one stream.

mod authority;
mod batching;
mod input;
mod output;

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use axum::body::Body;
use axum::http::Request;
use axum::response::Response;
use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};

use authority::Mended;
use batching::Batched;
use input::Pump;

const STREAMS_MAX: u32 = 16_384;
const STREAM_HEAD_BYTES_MAX: u32 = 32 << 10;
const STREAM_WINDOW_BYTES: u32 = 512 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 1 << 20;
/// h2 counts 256 bytes against this for each small frame that it holds, and closes the connection
/// beyond it. A [`Pump`] takes those frames away whenever the connection's task yields.
const FRAME_BUDGET_BYTES: usize = 8 << 20;
/// Streams that a client has cancelled before they were taken up. gRPC clients cancel in bursts.
const CANCELLED_MAX: usize = 1024;
/// This is within the minute after which proxies take a silent connection for dead.
const PING_INTERVAL: Duration = Duration::from_secs(30);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// Runs each stream as a task of its own, until the connection ends.
pub(super) async fn serve<F: Future<Output = Response> + Send + 'static>(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Request<Body>) -> F,
) -> Result<(), h2::Error> {
    let mut connection = Builder::new()
        .max_concurrent_streams(STREAMS_MAX)
        .max_header_list_size(STREAM_HEAD_BYTES_MAX)
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_send_buffer_size(output::BUFFER_BYTES)
        .max_pending_accept_reset_streams(CANCELLED_MAX)
        .data_frame_budget(FRAME_BUDGET_BYTES)
        .handshake(Mended::new(Batched::new(socket)))
        .await?;
    let pings = connection.ping_pong().expect("it is taken only once");
    let accept = async {
        while let Some((request, responder)) = connection.accept().await.transpose()? {
            let (request, pump) = input::split(request);
            tokio::spawn(serve_stream(answer(request), pump, responder));
        }
        Ok(())
    };
    tokio::select! {
        biased;
        outcome = accept => outcome,
        outcome = await_silence(pings) => outcome,
    }
}

/// Returns when the client no longer answers pings.
async fn await_silence(mut pings: PingPong) -> Result<(), h2::Error> {
    loop {
        sleep(PING_INTERVAL).await;
        let Ok(pong) = timeout(PING_TIMEOUT, pings.ping(Ping::opaque())).await else {
            return Ok(());
        };
        pong?;
    }
}

/// A stream that fails is its client's affair.
async fn serve_stream(
    answer: impl Future<Output = Response>,
    pump: Pump,
    responder: SendResponse<Bytes>,
) {
    let mut exchange = pin!(output::respond(answer, responder));
    poll_fn(|context| {
        pump.run(context);
        exchange.as_mut().poll(context).map(drop)
    })
    .await;
}
