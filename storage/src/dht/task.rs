//! The reads that transactions and comparisons need, in a form that can run on the core's thread or on another.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::ids::WorkId;
use super::message::{Query, Share, Want};
use crate::disk::StoreError;
use crate::model::{Key, SlotSet};
use crate::store::{
    Changes, Cost, Effects, EventScan, Inventory, ReadError, Reader, Remote, Stretch, Tables,
};
use crate::txn::{Facts, Op, Path, ReadPoint, Stride, Txn};

/// It changes nothing, so one that runs out of budget can be run again with more.
pub(super) enum Task {
    Observe {
        txn: Arc<Txn>,
        point: ReadPoint,
        slots: SlotSet,
    },
    Write {
        txn: Arc<Txn>,
        point: ReadPoint,
        slots: SlotSet,
        path: Path,
        from: Key,
        stride: Stride,
    },
    /// For events, `stride` is how much to look at and to send.
    Answer {
        query: Query,
        stride: Stride,
    },
    Inventory {
        stretch: Stretch,
        stride: Stride,
    },
}

/// What a vote or a query needs next.
#[expect(clippy::large_enum_variant, reason = "it is returned and at once taken apart")]
pub(super) enum Next {
    Read(Task),
    /// It must wait until this work has finished.
    After(WorkId),
    /// It has ended, or its own role will bring it up again.
    Nothing,
}

/// The result of a task. Its variants are in the same order as those of [`Task`].
pub(super) enum Finding {
    Facts(Facts),
    Effects(Effects),
    Share(Share),
    Inventory(Inventory),
}

/// A read that is too long for the core's thread. [Run](Self::run) it on another, and give the
/// result to [`Dht::handle_read`](super::Dht::handle_read).
pub struct ReadJob {
    pub(super) id: u64,
    pub(super) task: Task,
    pub(super) tables: Tables,
    pub(super) budget: Cost,
    pub(super) remote: Arc<Remote>,
}

pub struct ReadDone {
    pub(super) id: u64,
    /// `None` if it ran out of budget or was cancelled.
    pub(super) finding: Result<Option<Finding>, StoreError>,
}

impl ReadJob {
    /// Whether it is for a query or an inventory. The others are for the log's writes, which must not be held up.
    pub fn is_query(&self) -> bool {
        matches!(self.task, Task::Answer { .. } | Task::Inventory { .. })
    }

    pub fn run(self) -> ReadDone {
        let read = || self.tables.try_read(self.budget, &self.remote, |it| self.task.run(it));
        // The peer must stop, as it would on its own thread, and not wait for ever.
        let finding = catch_unwind(AssertUnwindSafe(read))
            .unwrap_or_else(|_| Err(StoreError("a read panicked".into())));
        self.remote.finish();
        ReadDone { id: self.id, finding }
    }
}

impl fmt::Debug for ReadJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadJob").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Task {
    pub fn txn(&self) -> Option<&Txn> {
        match self {
            Self::Observe { txn, .. } | Self::Write { txn, .. } => Some(txn),
            Self::Answer { query, .. } => Some(&query.txn),
            Self::Inventory { .. } => None,
        }
    }

    pub fn run(&self, store: &Reader<'_>) -> Result<Finding, ReadError> {
        match self {
            Self::Observe { txn, point, slots } => {
                txn.observe(store, *point, *slots).map(Finding::Facts)
            }
            Self::Write { txn, point, slots, path, from, stride } => {
                txn.effects(path, store, *point, *slots, from, *stride).map(Finding::Effects)
            }
            Self::Answer { query, stride } => query.answer(store, *stride).map(Finding::Share),
            Self::Inventory { stretch, stride } => {
                store.inventory(stretch, stride.keys, stride.bytes).map(Finding::Inventory)
            }
        }
    }
}

impl Query {
    /// The share does not say yet how far its replica has delivered.
    pub(super) fn answer(&self, store: &Reader<'_>, stride: Stride) -> Result<Share, ReadError> {
        let Self { txn, point, slots, want, .. } = self;
        let facts = txn.observe(store, *point, *slots)?;
        let path = match want {
            Want::Results(Some(path)) => path.clone(),
            _ => txn.guess(&facts, *slots),
        };
        let results = match want {
            Want::Facts | Want::Events { .. } => None,
            Want::Results(_) => txn.results(&path, store, *point, *slots)?,
        };
        Ok(Share {
            facts,
            path,
            results,
            changes: self.events(store, stride)?,
            delivered: point.after,
        })
    }

    fn events(&self, store: &Reader<'_>, stride: Stride) -> Result<Changes, ReadError> {
        let (Want::Events { from, with_previous, bytes, is_long }, Some(Op::Read { keys, .. })) =
            (&self.want, self.txn.ops().next())
        else {
            return Ok(Changes::default());
        };
        store.events(&EventScan {
            keys,
            slots: self.slots,
            from,
            through: self.point.after,
            with_previous: *with_previous,
            bytes_max: stride.bytes.min(*bytes as usize),
            scanned_max: if *is_long { 4 * stride.keys } else { stride.keys / 4 },
            may_overflow: *is_long,
        })
    }
}
