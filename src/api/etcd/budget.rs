//! Limits on the memory that answers take, while they are gathered and until they are read.

use bytes::Bytes;
use pulsetree_storage::model::Record;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::status::{self, Status};

const ANSWER_BYTES_MAX: usize = 64 << 20;
/// Up to here, an answer is not counted.
const SMALL_BYTES: usize = 16 << 10;

static ANSWERS: Semaphore = Semaphore::const_new(4 * ANSWER_BYTES_MAX);
/// Apart from the other, so that nobody waits for room while holding some.
static STREAMS: Semaphore = Semaphore::const_new(2 * ANSWER_BYTES_MAX);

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
        let permit = STREAMS.acquire_many(bytes.min(ANSWER_BYTES_MAX) as u32).await.ok();
        Self { bytes, permit }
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

    /// Keeps the room until the encoded answer has been sent.
    pub fn hold(self, bytes: Vec<u8>) -> Bytes {
        match self.permit {
            Some(permit) => Bytes::from_owner(Held { bytes, _permit: permit }),
            None => bytes.into(),
        }
    }
}
