//! What the stored versions amount to, slot by slot.

use std::time::Duration;

use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use crate::model::{Cursor, SLOTS, Slot};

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
    /// Whether it is being copied over older data, of which some may have been deleted since.
    pub(crate) is_merging: bool,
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

    pub(crate) fn history_mut(&mut self, slot: Slot) -> &mut History {
        &mut self.histories[slot.index()]
    }
}
