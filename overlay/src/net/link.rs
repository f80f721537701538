//! An admitted stream, carrying frames both ways.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::Stream;
use pulsetree_base::MemberId;
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;

use super::Event;
use super::framing::FrameReader;

/// A link whose peer leaves more than this unread is closed.
const QUEUE_BYTES_MAX: usize = 64 << 20;
/// So is one that takes less than a part in this time, although its peer may still be heard.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const PART_BYTES: usize = 64 << 10;

/// How often a frame that is still arriving is reported.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// The sending end of a link. Dropping it closes the link.
#[derive(Debug)]
pub struct Link(LinkSender);

/// Sends on a link from any thread, for as long as that is open.
#[derive(Clone, Debug)]
pub struct LinkSender {
    queue: mpsc::UnboundedSender<(Vec<u8>, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    close: Arc<Notify>,
}

/// Takes frames that need not wait for the core out of those that have just arrived.
pub type Divert<F> = Arc<dyn Fn(&mut Vec<F>) + Send + Sync>;

impl Link {
    pub fn sender(&self) -> &LinkSender {
        &self.0
    }
}

impl LinkSender {
    /// Queues frames made by [`append_frame`](super::append_frame).
    pub fn send(&self, frames: Vec<u8>) {
        let bytes = u32::try_from(frames.len()).unwrap_or(u32::MAX);
        match self.room.clone().try_acquire_many_owned(bytes) {
            // If the link has closed, its owner is about to hear of it.
            Ok(permit) => drop(self.queue.send((frames, permit))),
            Err(_) => self.close.notify_one(),
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.0.close.notify_one();
    }
}

/// Returns the sending end, and a future that serves the link until it closes.
pub(super) fn open<F: DeserializeOwned, E: From<Event<F>>>(
    member: MemberId,
    stream: Stream,
    events: flume::Sender<E>,
    divert: Divert<F>,
) -> (Link, impl Future<Output = io::Result<()>>) {
    let (queue, mut queued) = mpsc::unbounded_channel();
    let close = Arc::new(Notify::new());
    let link = Link(LinkSender {
        queue,
        room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)),
        close: close.clone(),
    });
    let (reader, mut writer) = stream.split();
    let read = async move {
        let mut reader = FrameReader::new(reader);
        let mut reported_at = Instant::now();
        loop {
            let mut frames = reader.next().await?;
            divert(&mut frames);
            if frames.is_empty() && reported_at.elapsed() < PROGRESS_INTERVAL {
                continue;
            }
            reported_at = Instant::now();
            if events.send_async(Event::Frames { member, frames }.into()).await.is_err() {
                return Ok(());
            }
        }
    };
    let write = async move {
        while let Some((frames, _permit)) = queued.recv().await {
            for part in frames.chunks(PART_BYTES) {
                timeout(WRITE_TIMEOUT, writer.write_all(part)).await??;
            }
            if queued.is_empty() {
                timeout(WRITE_TIMEOUT, writer.flush()).await??;
            }
        }
        Ok(())
    };
    let serve = async move {
        tokio::select! {
            outcome = read => outcome,
            outcome = write => outcome,
            () = close.notified() => Ok(()),
        }
    };
    (link, serve)
}
