//! Limits on the memory that answers take, while they are gathered and until they are read.

use std::time::Duration;

use bytes::Bytes;
use pulsetree_storage::model::Record;
use pulsetree_storage::txn::RESULT_BYTES_MAX;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::status::{self, Status};

/// This limits what cannot be read again, such as the records of a range while they are sorted.
const ANSWER_BYTES_MAX: usize = 192 << 20;
/// An answer keeps this much of what can.
const KEPT_BYTES_MAX: usize = 16 << 20;
const PAGE_BYTES: usize = RESULT_BYTES_MAX;
/// By then, the clients that had stopped reading have been cut off.
const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
const STREAMS_BYTES: usize = 128 << 20;
/// Up to here, an answer is not counted.
const SMALL_BYTES: usize = 16 << 10;

static ANSWERS: Semaphore = Semaphore::const_new(256 << 20);
static TAILS: Semaphore = Semaphore::const_new(256 << 20);
/// These two are apart, so that nobody waits for room of a kind that it holds.
static STREAMS: Semaphore = Semaphore::const_new(STREAMS_BYTES);
static PAGES: Semaphore = Semaphore::const_new(16 * PAGE_BYTES);

/// The memory that one answer may take. Dropping this gives it back.
#[derive(Default)]
pub(super) struct MemoryBudget {
    bytes: usize,
    permit: Option<SemaphorePermit<'static>>,
}

struct Held {
    bytes: Vec<u8>,
    _permit: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// What a record takes in memory.
pub(super) fn weight(record: &Record) -> usize {
    size_of::<Record>() + record.key.len() + record.value.len()
}

impl MemoryBudget {
    /// Waits until a stream may send this much. A client that does not read is cut off in time.
    pub async fn on_stream(bytes: usize) -> Self {
        if bytes <= SMALL_BYTES {
            return Self::default();
        }
        let permit = STREAMS.acquire_many(bytes.min(STREAMS_BYTES / 2) as u32).await.ok();
        Self { bytes, permit }
    }

    /// Waits until there is room to read and send the next page of a long answer.
    pub async fn for_page() -> Result<Self, Status> {
        let permit = timeout(PAGE_TIMEOUT, PAGES.acquire_many(PAGE_BYTES as u32)).await;
        Ok(Self { bytes: PAGE_BYTES, permit: permit.map_err(|_| status::OVERLOADED)?.ok() })
    }

    /// Takes room for what is needed to read a part of an answer later.
    pub fn for_tail(bytes: usize) -> Result<Self, Status> {
        let permits = u32::try_from(SMALL_BYTES + bytes).unwrap_or(u32::MAX);
        let permit = TAILS.try_acquire_many(permits).map_err(|_| status::OVERLOADED)?;
        Ok(Self { bytes, permit: Some(permit) })
    }

    /// Gives back all the room beyond so many bytes.
    pub fn shrink_to(&mut self, bytes: usize) {
        if let Some(permit) = &mut self.permit {
            drop(permit.split(permit.num_permits().saturating_sub(bytes)));
        }
    }

    /// Takes room for records that could be read again instead, if there is enough.
    pub fn may_keep(&mut self, bytes: usize) -> bool {
        self.bytes + bytes <= KEPT_BYTES_MAX && self.grow(bytes).is_ok()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) -> Result<(), Status> {
        self.grow_to(self.bytes + bytes)
    }

    pub fn grow_to(&mut self, bytes: usize) -> Result<(), Status> {
        if bytes > ANSWER_BYTES_MAX {
            return Err(status::LARGE_ANSWER);
        }
        let lacking = bytes.saturating_sub(self.permit.as_ref().map_or(0, |it| it.num_permits()));
        if bytes > SMALL_BYTES && lacking > 0 {
            let mut more =
                ANSWERS.try_acquire_many(lacking as u32).map_err(|_| status::OVERLOADED)?;
            if let Some(permit) = self.permit.take() {
                more.merge(permit);
            }
            self.permit = Some(more);
        }
        self.bytes = self.bytes.max(bytes);
        Ok(())
    }

    /// Keeps as much of the room as the encoded answer needs, until that has been sent.
    pub fn hold(mut self, bytes: Vec<u8>) -> Bytes {
        self.shrink_to(bytes.len());
        match self.permit {
            Some(permit) => Bytes::from_owner(Held { bytes, _permit: permit }),
            None => bytes.into(),
        }
    }
}
