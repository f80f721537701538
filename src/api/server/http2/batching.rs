//! A socket that suits h2: it joins large writes, and interrupts long runs of reads.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const UNSENT_BYTES_MAX: usize = 128 << 10;
const LARGE_WRITE_BYTES: usize = 2 << 10;
const READ_RUN_BYTES_MAX: usize = 64 << 10;

/// h2 writes and flushes the head and the body of each large frame by themselves, which takes two
/// system calls for 16 KiB. So a flush that directly follows a large write is put off. h2 always
/// flushes again when it has nothing more to send.
pub(super) struct Batched<T> {
    stream: T,
    unsent: BytesMut,
    may_put_off: bool,
    is_put_off: bool,
    /// How much has been read since the task last yielded.
    read_run: usize,
}

impl<T: AsyncWrite + Unpin> Batched<T> {
    pub fn new(stream: T) -> Self {
        Self { stream, unsent: BytesMut::new(), may_put_off: false, is_put_off: false, read_run: 0 }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_put_off = false;
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.unsent.advance(count),
            }
        }
        // An idle connection keeps no buffer.
        self.unsent = BytesMut::new();
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncRead for Batched<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // h2 reads first each time that it runs, so no flush is put off for longer than that.
        if self.is_put_off {
            let _ = self.poll_send(context)?;
        }
        // The streams' tasks must get to take the frames that h2 has read so far.
        if self.read_run >= READ_RUN_BYTES_MAX {
            self.read_run = 0;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.read_run =
            if outcome.is_ready() { self.read_run + buffer.filled().len() - before } else { 0 };
        outcome
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Batched<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unsent.len() >= UNSENT_BYTES_MAX {
            ready!(self.poll_send(context))?;
        }
        let bytes = &bytes[..bytes.len().min(UNSENT_BYTES_MAX)];
        self.may_put_off = bytes.len() >= LARGE_WRITE_BYTES;
        if self.may_put_off && self.unsent.capacity() < UNSENT_BYTES_MAX / 2 {
            // More is likely to follow, and growing by steps would copy it several times.
            self.unsent.reserve(UNSENT_BYTES_MAX);
        }
        self.unsent.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.may_put_off) {
            self.is_put_off = true;
            context.waker().wake_by_ref();
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
