//! Large answers that the core has given, and the API has yet to take.
//!
//! Encoding a page takes longer than reading it. The readers wait for the API, or answers would pile
//! up between them. The API does not wait for clients here: it has its own limit on what they leave.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use pulsetree_storage::dht::Reply;
use pulsetree_storage::txn::OpResult;

const BYTES_MAX: usize = 8 << 20;
/// Smaller answers are not counted.
const LARGE_BYTES: usize = 16 << 10;
/// The API may have stopped.
const WAIT_MAX: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Backlog {
    bytes: Mutex<usize>,
    shrunk: Condvar,
}

/// An answer's part of the backlog, until this is dropped.
pub(super) struct Claim(Arc<Backlog>, usize);

impl Backlog {
    pub fn claim(self: &Arc<Self>, reply: &Reply) -> Option<Claim> {
        let bytes = OpResult::bytes_of(&reply.results);
        (bytes >= LARGE_BYTES).then(|| {
            *self.bytes.lock().unwrap_or_else(PoisonError::into_inner) += bytes;
            Claim(self.clone(), bytes)
        })
    }

    pub fn wait_for_room(&self) {
        let bytes = self.bytes.lock().unwrap_or_else(PoisonError::into_inner);
        drop(self.shrunk.wait_timeout_while(bytes, WAIT_MAX, |bytes| *bytes > BYTES_MAX));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        *self.0.bytes.lock().unwrap_or_else(PoisonError::into_inner) -= self.1;
        self.0.shrunk.notify_all();
    }
}
