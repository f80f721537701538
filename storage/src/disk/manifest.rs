//! What the stored versions amount to, slot by slot.

use std::time::Duration;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use crate::model::{Cursor, SLOTS, Slot, SlotSet};

/// It is written together with the versions. Its encoding is that of data directory 1, so the two
/// public fields are stored apart from the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    slots: Vec<SlotState>,
    /// The highest revision of any version.
    pub(crate) highest: Revision,
    /// How far its member had delivered. After a restart, work that an abort in the log had
    /// ended may be missing although delivery has not reached that abort again.
    pub(crate) delivered: Revision,
    /// In all slots, the versions before this have had their predecessors removed.
    pub(crate) compacted: Cursor,
    /// There is one history for each slot. A write at level 1 has none, since an older release that
    /// is run in between would not keep them true.
    #[serde(skip)]
    pub histories: Vec<History>,
    /// When each of a few revisions had been delivered, as a time since 1970.
    #[serde(skip)]
    pub ages: Vec<(Duration, Revision)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SlotState {
    /// The grant under which its versions were stored. Without one it has none.
    pub grant: Option<Revision>,
    /// It has all the versions before this, except those that compaction removes.
    pub copied: Cursor,
    pub keys: u64,
}

impl SlotState {
    /// This stands for the grant of data that may lack versions, so that no copy goes on from it.
    pub const VOID: Option<Revision> = Some(Revision(u64::MAX));
}

/// How much of a slot's history is left. Invariant: `compacted <= collected`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The versions that were replaced or deleted by this revision are gone.
    pub(crate) compacted: Revision,
    /// Those that were replaced or deleted by this revision may be gone, and no others.
    pub(crate) collected: Revision,
    pub(crate) mode: CopyMode,
}

/// What a copy does about the older data in its slot, of which some may have been deleted since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum CopyMode {
    /// It is sent every deletion that concerns that data.
    #[default]
    Plain,
    /// It is sent everything again, and discards the versions that it is not sent.
    Merging,
    /// It has missed deletions up to `collected`. It stops there until a sweep has found them.
    Unswept,
}

impl Default for Manifest {
    fn default() -> Self {
        Self {
            slots: vec![SlotState::default(); SLOTS],
            highest: Revision(0),
            delivered: Revision(0),
            compacted: Cursor::default(),
            histories: Vec::new(),
            ages: Vec::new(),
        }
    }
}

impl Manifest {
    pub(crate) fn slot(&self, slot: Slot) -> &SlotState {
        &self.slots[slot.index()]
    }

    pub(crate) fn slot_mut(&mut self, slot: Slot) -> &mut SlotState {
        &mut self.slots[slot.index()]
    }

    pub(crate) fn history(&self, slot: Slot) -> History {
        self.histories[slot.index()]
    }

    /// Whether the slot's copy has got as far as it may before its sweep.
    pub(crate) fn awaits_sweep(&self, slot: Slot) -> bool {
        let History { collected, mode, .. } = self.history(slot);
        mode == CopyMode::Unswept && self.slot(slot).copied.revision > collected
    }

    /// Has the slot's copy leave out what was replaced or deleted by `collectable`, if that lets it get any further.
    pub(crate) fn skip_history(&mut self, slot: Slot, collectable: Revision) {
        if collectable > self.history(slot).collected
            && collectable >= self.slot(slot).copied.revision
        {
            let history = self.history_mut(slot);
            (history.collected, history.mode) = (collectable, CopyMode::Unswept);
        }
    }

    /// Has the slot's copy start again, over the data that it has.
    pub(crate) fn merge_anew(&mut self, slot: Slot) {
        self.slot_mut(slot).copied = Cursor::default();
        self.history_mut(slot).mode = CopyMode::Merging;
    }

    /// The slots whose data a copy can go on from.
    pub(crate) fn resumable(&self) -> SlotSet {
        let is_resumable = |&slot: &Slot| {
            let SlotState { grant, copied, .. } = self.slot(slot);
            grant.is_some() && *grant != SlotState::VOID && *copied != Cursor::default()
        };
        Slot::all().filter(is_resumable).collect()
    }

    pub(crate) fn history_mut(&mut self, slot: Slot) -> &mut History {
        &mut self.histories[slot.index()]
    }
}
