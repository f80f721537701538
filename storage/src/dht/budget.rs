//! How much work each part of a turn may do, and where a read goes that needs more.

use super::policy::Policy;
use super::task::{Finding, Task};
use crate::disk::StoreError;
use crate::store::{Cost, Store};
use crate::txn::Txn;

/// What a message or a request costs besides its reads.
pub(super) const MESSAGE_COST: Cost = 8;
/// Even late in a turn, each guard and operation may take this fraction of a full budget.
const PART_SHARE: Cost = 64;
/// A range is short if it takes only this fraction of a full budget.
const RANGE_SHARE: Cost = 6;
/// A read with at least this limit gets only the budget of a short range.
const PAGE_KEYS_MIN: u32 = 256;

/// One part of a turn. Each has a budget of its own, so that no other part can starve it.
#[derive(Clone, Copy, Default)]
pub(super) struct Phase {
    /// The reading of the store's meter when this part began.
    began: Cost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// For the core's thread: it came late in a turn, and has not had the full budget.
    NextTurn,
    /// These reads run on other threads, with a limit of some tens of milliseconds.
    Short,
    /// These two have no limit. They are apart, so that no query holds up the log.
    LongWrite,
    LongQuery,
}

/// What one read may take on the core's thread.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    inline_cost: Cost,
    is_full: bool,
}

impl Phase {
    pub fn begin(store: &Store) -> Self {
        Self { began: store.meter.spent() }
    }

    pub fn has_time(self, policy: &Policy, store: &Store) -> bool {
        store.meter.spent() - self.began <= policy.turn_cost
    }

    /// The second half of each part is kept for small requests.
    pub fn budget(self, policy: &Policy, store: &Store) -> Budget {
        let is_full = store.meter.spent() - self.began <= policy.turn_cost / 2;
        Budget { inline_cost: policy.inline_cost, is_full }
    }
}

impl Budget {
    pub fn is_full(self) -> bool {
        self.is_full
    }

    pub fn of(self, txn: &Txn) -> Cost {
        let parts = (1 + txn.parts() as Cost).saturating_mul(self.inline_cost / PART_SHARE);
        parts.saturating_add(if self.is_full { self.inline_cost } else { 0 })
    }

    /// Returns what is only enough for keys that the request names one by one, and a short range.
    pub fn least_of(self, txn: &Txn) -> Cost {
        let range = if self.is_full { self.inline_cost / RANGE_SHARE } else { 0 };
        Self { is_full: false, ..self }.of(txn).saturating_add(range)
    }

    pub fn run(self, task: &Task, store: &Store) -> Result<Option<Finding>, StoreError> {
        let Some(txn) = task.txn() else { return Ok(None) };
        // Such a page is either short or far too long, and a longer attempt would only be wasted.
        let is_page = matches!(task, Task::Answer { .. })
            && txn.ops().any(|op| op.limit() >= Some(PAGE_KEYS_MIN));
        let budget = if is_page { self.least_of(txn) } else { self.of(txn) };
        store.try_read(budget, |reader| task.run(reader))
    }

    /// Where a read goes for which this was not enough.
    pub fn next_queue(self) -> Queue {
        if self.is_full { Queue::Short } else { Queue::NextTurn }
    }
}
