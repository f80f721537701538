//! Keeping copies of slots to the rate that the operator allows.

use std::time::Duration;

use pulsetree_base::Time;

use super::context::Context;

/// A chunk is no larger than what may pass in a second, divided by this.
const CHUNKS_PER_SECOND: u64 = 4;

#[derive(Default)]
pub(super) struct CopyRate {
    /// Until then, the chunks so far have used the rate up.
    free_at: Time,
}

impl CopyRate {
    pub fn free_at(&self) -> Time {
        self.free_at
    }

    pub fn chunk_bytes(cx: &Context, wanted: usize) -> usize {
        cx.policy
            .copy_rate
            .map_or(wanted, |rate| {
                wanted.min((rate.get() / CHUNKS_PER_SECOND).try_into().unwrap_or(wanted))
            })
            .max(1)
    }

    /// So many bytes began to pass at that time.
    pub fn note(&mut self, cx: &Context, began: Time, bytes: usize) {
        if let Some(rate) = cx.policy.copy_rate {
            self.free_at =
                self.free_at.max(began) + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
        }
    }
}
