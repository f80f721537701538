//! Flow control for the results that this member's requests fetch from replicas.
//!
//! The size of a result is not known until it has been read, and thousands may be on their way. So
//! each query states an *allowance*. A replica whose results are larger sends only their size, and
//! the request waits until the *window* has room for them. Small results never wait.

use std::collections::VecDeque;

use super::ids::TaskId;
use super::request::REQUESTS_MAX;
use crate::txn::RESULT_BYTES_MAX;

/// Each result that is smaller than the typical one lowers that by a part in this.
const DECAY: usize = 64;
/// No replica's answer counts for more than a part in this of the window.
const ANSWERS_MIN: usize = 8;

pub(super) struct Window {
    capacity: usize,
    reserved: usize,
    /// About the largest of the recent results.
    typical: usize,
    /// The gathers that wait for room. Some may have ended.
    queue: VecDeque<TaskId>,
    has_moved: bool,
}

impl Window {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, reserved: 0, typical: 0, queue: VecDeque::new(), has_moved: false }
    }

    /// So much fits even if every request takes it, so it is not reserved.
    fn least(&self) -> usize {
        self.capacity / REQUESTS_MAX
    }

    /// The allowance for a first try. First tries may wait long for earlier writes, so they get
    /// only half the window.
    pub fn guess(&self) -> usize {
        match self.reserved {
            reserved if reserved >= self.capacity / 2 || !self.queue.is_empty() => self.least(),
            0 => RESULT_BYTES_MAX,
            _ => self.least().max(2 * self.typical),
        }
    }

    pub fn note_result(&mut self, bytes: usize) {
        self.typical = bytes.max(self.typical - self.typical.div_ceil(DECAY));
    }

    /// Changes what a gather has `reserved` to what so many answers may take.
    pub fn reserve(&mut self, reserved: &mut usize, allowance: usize, answers: usize) {
        let each = allowance.min(self.capacity / ANSWERS_MIN);
        let all = (each * answers).min(self.capacity / 2);
        let bytes = if allowance > self.least() { all } else { 0 };
        self.reserved = self.reserved + bytes - std::mem::replace(reserved, bytes);
    }

    /// Gives back what a gather has `reserved`.
    pub fn release(&mut self, reserved: &mut usize) {
        self.reserved -= std::mem::take(reserved);
    }

    pub fn is_empty(&self) -> bool {
        self.reserved == 0
    }

    pub fn enqueue(&mut self, task: TaskId) {
        self.queue.push_back(task);
    }

    /// The next gather for which there is room.
    pub fn admit(&mut self) -> Option<TaskId> {
        let task = if self.reserved < self.capacity { self.queue.pop_front() } else { None };
        self.has_moved |= task.is_some();
        task
    }

    /// A gather that holds room is getting on.
    pub fn note_progress(&mut self) {
        self.has_moved = true;
    }

    /// Returns the gathers that wait, if the queue has moved since the last call.
    pub fn take_advancing(&mut self) -> Vec<TaskId> {
        if std::mem::take(&mut self.has_moved) {
            self.queue.iter().copied().collect()
        } else {
            Vec::new()
        }
    }
}
