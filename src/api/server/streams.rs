//! Resetting an HTTP/2 stream whose client has stopped reading it.
//!
//! Such a client may still answer pings and read its other streams, so the socket shows nothing.
//! hyper asks a body for a piece only once the one before is on its way. So the body notes when it
//! handed one over, and the task around it gives up if hyper does not come back.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::{Buf, Bytes};
use hyper::body::{Frame, SizeHint};
use tokio::time::{Instant, sleep_until};

use super::socket::STALL_TIMEOUT;

const PIECE_BYTES_MAX: usize = 16 << 10;

tokio::task_local! {
    static HANDED_OVER: Cell<Option<Instant>>;
}

/// Runs each stream as a task of its own.
#[derive(Clone)]
pub(super) struct Streams;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        // It is large, and would be copied at each step into the task.
        let mut stream = Box::pin(stream);
        tokio::spawn(HANDED_OVER.scope(Cell::new(None), async move {
            let mut stall = pin!(None);
            poll_fn(|context| {
                if stream.as_mut().poll(context).is_ready() {
                    return Poll::Ready(());
                }
                stall.set(HANDED_OVER.with(Cell::get).map(|at| sleep_until(at + STALL_TIMEOUT)));
                stall.as_mut().as_pin_mut().map_or(Poll::Pending, |stall| stall.poll(context))
            })
            .await;
        }));
    }
}

/// The body of an answer on one of [`Streams`].
pub(super) struct Paced {
    body: Body,
    rest: Bytes,
}

impl Paced {
    pub fn new(body: Body) -> Self {
        Self { body, rest: Bytes::new() }
    }

    fn poll_piece(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if self.rest.is_empty() {
            match ready!(hyper::body::Body::poll_frame(Pin::new(&mut self.body), context)) {
                Some(Ok(frame)) if frame.data_ref().is_some_and(|d| d.len() > PIECE_BYTES_MAX) => {
                    self.rest = frame.into_data().unwrap_or_default();
                }
                other => return Poll::Ready(other),
            }
        }
        // A copy, so that an unread last piece does not keep the whole answer in memory.
        let piece = Bytes::copy_from_slice(&self.rest[..self.rest.len().min(PIECE_BYTES_MAX)]);
        self.rest.advance(piece.len());
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }
}

impl hyper::body::Body for Paced {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let piece = self.poll_piece(context);
        HANDED_OVER.with(|at| at.set(piece.is_ready().then(Instant::now)));
        piece
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let exact = self.body.size_hint().exact();
        exact.map(|bytes| SizeHint::with_exact(bytes + self.rest.len() as u64)).unwrap_or_default()
    }
}
