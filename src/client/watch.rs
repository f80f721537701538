//! Following changes.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Client, Error, ErrorCode, ErrorKind, Item, json, path, unexpected};

/// A peer says something every three seconds.
const SILENCE_MAX: Duration = Duration::from_secs(10);
/// How long a broken stream is tried again before the caller hears of it.
const OUTAGE_MAX: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const MESSAGE_BYTES_MAX: usize = 512 << 20;

/// Which changes to follow.
#[derive(Clone, Debug)]
pub struct Watch {
    /// The route, with the parameter that names the keys.
    path: String,
    from: Option<u64>,
    with_previous: bool,
}

impl Watch {
    /// Watches one key.
    pub fn key(key: impl AsRef<[u8]>) -> Self {
        Self { path: path("/v1/watch?key=", key), from: None, with_previous: false }
    }

    /// Watches all keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self { path: path("/v1/watch?prefix=", prefix), from: None, with_previous: false }
    }

    /// Starts with the changes of this revision, rather than with the next change.
    #[must_use]
    pub fn from_revision(self, revision: u64) -> Self {
        Self { from: Some(revision), ..self }
    }

    /// Each event also has what it replaced.
    #[must_use]
    pub fn with_previous(self) -> Self {
        Self { with_previous: true, ..self }
    }
}

/// All that one transaction, or the end of one lease, did to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// The revision at which the keys changed.
    pub revision: u64,
    /// The events, in the order of their keys.
    #[serde(default)]
    pub events: Vec<Event>,
}

/// A put or a deletion of one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "json::Event", into = "json::Event")]
#[non_exhaustive]
pub struct Event {
    /// The key that changed.
    pub key: Vec<u8>,
    /// `None` if the key was deleted.
    pub item: Option<Item>,
    /// What it replaced, if there was anything and the watch asked for it.
    pub previous: Option<Item>,
}

/// A stream of changes, in order, with none missed or repeated. If its peer fails or is cut off,
/// it goes on at another.
#[derive(Debug)]
pub struct Watcher {
    client: Client,
    /// This watch starts at the first revision that has not been seen.
    watch: Watch,
    body: Option<Incoming>,
    buffer: BytesMut,
    /// How much of the buffer is known to hold no end of a message.
    searched: usize,
}

impl Client {
    /// Once this returns, no later change is missed.
    pub async fn watch(&self, watch: &Watch) -> Result<Watcher, Error> {
        let mut watcher = Watcher {
            client: self.clone(),
            watch: watch.clone(),
            body: None,
            buffer: BytesMut::new(),
            searched: 0,
        };
        watcher.connect().await?;
        // The first message says where the stream starts.
        let broken = || {
            Error::new(
                ErrorKind::NotDone,
                ErrorCode::NoAnswer,
                "the peer ended the watch at once; try again",
            )
        };
        watcher.read().await?.ok_or_else(broken)?;
        Ok(watcher)
    }
}

impl Watcher {
    /// Waits for the next change. It is safe to cancel.
    ///
    /// The code `compacted` means that changes have been missed for good. After any other error,
    /// another call tries to go on from the same place.
    pub async fn next(&mut self) -> Result<Change, Error> {
        let mut heard_at = Instant::now();
        loop {
            let outcome = match self.body {
                Some(_) => self.read().await?.map(Ok),
                None => self.connect().await.err().map(Err),
            };
            match outcome {
                Some(Ok(change)) if change.events.is_empty() => heard_at = Instant::now(),
                Some(Ok(change)) => return Ok(change),
                Some(Err(error))
                    if matches!(
                        error.error_code(),
                        ErrorCode::Compacted
                            | ErrorCode::NoSuchSpace
                            | ErrorCode::PermissionDenied
                            | ErrorCode::Unauthenticated
                    ) || heard_at.elapsed() > OUTAGE_MAX =>
                {
                    return Err(error);
                }
                _ if self.body.is_none() => sleep(RETRY_PAUSE).await,
                _ => {}
            }
        }
    }

    /// Every change up to this revision has been returned.
    pub fn revision(&self) -> u64 {
        self.watch.from.unwrap_or_default().saturating_sub(1)
    }

    async fn connect(&mut self) -> Result<(), Error> {
        let Watch { path, from, with_previous } = &self.watch;
        let from = from.map(|from| format!("&from={from}")).unwrap_or_default();
        let read = if self.client.is_local() { "&read=local" } else { "" };
        let path = format!("{path}&previous={with_previous}{from}{read}");
        self.body = Some(self.client.transport.open(path).await?);
        (self.buffer, self.searched) = (BytesMut::new(), 0);
        Ok(())
    }

    /// The next message, which has no events if it only tells of progress. `None` if the stream broke.
    async fn read(&mut self) -> Result<Option<Change>, Error> {
        let message = self.read_message().await;
        // A new request is refused with the same reason as the stream ends with, if that still holds.
        let Some(message) = message.filter(|message| !message.starts_with(b"event: error")) else {
            self.body = None;
            if self.buffer.len() > MESSAGE_BYTES_MAX {
                return Err(Error::new(
                    ErrorKind::NotDone,
                    ErrorCode::TooLarge,
                    "one revision changed over 512 MiB of the watched keys",
                ));
            }
            return Ok(None);
        };
        let data =
            message.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"data: "));
        let Some(change) = data.and_then(|data| serde_json::from_slice::<Change>(data).ok()) else {
            self.body = None;
            return Err(unexpected());
        };
        self.watch.from = Some(change.revision.saturating_add(1));
        Ok(Some(change))
    }

    async fn read_message(&mut self) -> Option<Bytes> {
        while self.buffer.len() <= MESSAGE_BYTES_MAX {
            if let Some(at) =
                self.buffer[self.searched..].windows(2).position(|pair| pair == b"\n\n")
            {
                let length = std::mem::take(&mut self.searched) + at + 2;
                return Some(self.buffer.split_to(length).freeze());
            }
            self.searched = self.buffer.len().saturating_sub(1);
            let frame = timeout(SILENCE_MAX, self.body.as_mut()?.frame()).await.ok()??.ok()?;
            self.buffer.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
        None
    }
}
