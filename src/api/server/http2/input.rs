//! The body of a request on an HTTP/2 stream.
//!
//! h2 keeps each frame by itself, which takes far more memory than a small frame's bytes. A client
//! that renews ten thousand leases sends as many frames at once. So frames are taken from h2 as they
//! come, and small ones are joined. The client may send more only as the handler reads them.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker};

use axum::body::Body;
use axum::http::{Request, header};
use bytes::Bytes;
use h2::RecvStream;
use hyper::body::{Frame, SizeHint};

const SMALL_BYTES_MAX: usize = 1 << 10;

struct Input {
    stream: RecvStream,
    pieces: VecDeque<Bytes>,
    /// The small frames that came after those pieces.
    joined: Vec<u8>,
    /// How the stream ended, once it has.
    end: Option<Result<(), h2::Error>>,
    /// What is left of the length that the request has stated.
    expected: Option<u64>,
    /// The body's reader. That need not be the stream's own task.
    reader: Option<Waker>,
}

struct Reader(Arc<Mutex<Input>>);

/// Takes a body's frames from h2 while its reader is busy with something else.
pub(super) struct Pump(Weak<Mutex<Input>>);

pub(super) fn split(request: Request<RecvStream>) -> (Request<Body>, Pump) {
    let (head, stream) = request.into_parts();
    if stream.is_end_stream() {
        return (Request::from_parts(head, Body::empty()), Pump(Weak::new()));
    }
    let length = head.headers.get(header::CONTENT_LENGTH);
    let expected = length.and_then(|length| length.to_str().ok()?.parse().ok());
    let (pieces, joined, end, reader) = Default::default();
    let input = Arc::new(Mutex::new(Input { stream, pieces, joined, end, expected, reader }));
    let pump = Pump(Arc::downgrade(&input));
    (Request::from_parts(head, Body::new(Reader(input))), pump)
}

fn lock(input: &Mutex<Input>) -> MutexGuard<'_, Input> {
    input.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Input {
    /// Returns whether anything has come.
    fn fill(&mut self, context: &mut Context<'_>) -> bool {
        let mut has_news = false;
        while self.end.is_none()
            && let Poll::Ready(frame) = self.stream.poll_data(context)
        {
            has_news = true;
            match frame {
                Some(Ok(bytes)) => self.push(bytes),
                end => self.end = Some(end.transpose().map(drop)),
            }
        }
        has_news
    }

    fn push(&mut self, bytes: Bytes) {
        if bytes.len() <= SMALL_BYTES_MAX && !self.is_empty() {
            self.joined.extend_from_slice(&bytes);
        } else if !bytes.is_empty() {
            let joined = self.take_joined();
            self.pieces.extend(joined.into_iter().chain([bytes]));
        }
    }

    fn take_joined(&mut self) -> Option<Bytes> {
        (!self.joined.is_empty()).then(|| std::mem::take(&mut self.joined).into())
    }

    fn is_empty(&self) -> bool {
        self.pieces.is_empty() && self.joined.is_empty()
    }
}

impl Drop for Input {
    /// h2 would count what was not read against the connection's window until the answer ends.
    fn drop(&mut self) {
        let unread = self.pieces.iter().map(Bytes::len).sum::<usize>() + self.joined.len();
        if unread > 0 {
            let _ = self.stream.flow_control().release_capacity(unread);
        }
    }
}

impl Pump {
    pub fn run(&self, context: &mut Context<'_>) {
        let Some(input) = self.0.upgrade() else { return };
        let mut input = lock(&input);
        if input.fill(context)
            && let Some(reader) = input.reader.take().filter(|it| !it.will_wake(context.waker()))
        {
            reader.wake();
        }
    }
}

impl Drop for Pump {
    /// h2 would go on waking only this task.
    fn drop(&mut self) {
        if let Some(reader) = self.0.upgrade().and_then(|input| lock(&input).reader.take()) {
            reader.wake();
        }
    }
}

impl hyper::body::Body for Reader {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let mut input = lock(&self.0);
        if input.is_empty() {
            input.fill(context);
        }
        if let Some(piece) = input.pieces.pop_front().or_else(|| input.take_joined()) {
            input.expected = input.expected.map(|it| it.saturating_sub(piece.len() as u64));
            // This fails only if the stream has, which the next call tells.
            let _ = input.stream.flow_control().release_capacity(piece.len());
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let Some(end) = &mut input.end else {
            input.reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(std::mem::replace(end, Ok(())).err().map(Err))
    }

    fn is_end_stream(&self) -> bool {
        let input = lock(&self.0);
        input.is_empty() && matches!(input.end, Some(Ok(())))
    }

    fn size_hint(&self) -> SizeHint {
        lock(&self.0).expected.map(SizeHint::with_exact).unwrap_or_default()
    }
}
