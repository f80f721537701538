//! What the driver of any space but `default` has in place of links.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use pulsetree_base::Time;
use pulsetree_storage::catalog::SpaceId;
use tokio::sync::{Notify, watch};

use super::input::{Halt, Input};
use crate::node::core::{Core, LinkSignal};
use crate::node::duties::Roll;
use crate::node::switch::{Inbox, Switch};

pub(in crate::node) struct SpacePort {
    id: SpaceId,
    has_overflowed: Arc<AtomicBool>,
    pub roll: watch::Sender<Roll>,
    /// The version of the catalog that the roll was made from, and whether this member was the root.
    roll_version: Option<(u64, bool)>,
    /// It is told when the roll changes.
    steward: Arc<Notify>,
    /// The bytes, and the envelopes.
    pub(super) sent: (u64, u64),
}

impl SpacePort {
    pub fn attach(
        switch: &Switch,
        id: SpaceId,
        inputs: flume::Sender<Input>,
        steward: Arc<Notify>,
    ) -> Self {
        let has_overflowed = Arc::<AtomicBool>::default();
        let deliver = Box::new(move |delivery| inputs.try_send(Input::Switch(delivery)).is_ok());
        switch.attach(id, Some(Inbox { deliver, has_overflowed: has_overflowed.clone() }));
        Self {
            id,
            has_overflowed,
            roll: watch::Sender::default(),
            roll_version: None,
            steward,
            sent: (0, 0),
        }
    }

    /// If deliveries were dropped, it starts the links afresh. Call it only when no earlier delivery is waiting.
    pub(super) fn recover(&self, now: Time, core: &mut Core, switch: &Switch) {
        if self.has_overflowed.swap(false, Ordering::AcqRel) {
            core.close_links();
            if let Some(ways) = switch.ways() {
                core.set_ways(now, ways);
            }
        }
    }

    pub(super) fn observe(&mut self, core: &Core) -> Result<(), Halt> {
        let version = (core.dht().catalog_version(), core.order().is_root());
        if self.roll_version.replace(version) != Some(version) {
            let roll = Roll::of(core);
            if self.roll.send_if_modified(|known| std::mem::replace(known, roll) != *known) {
                self.steward.notify_one();
            }
        }
        if core.is_removed_from_space() { Err(Halt::Removed) } else { Ok(()) }
    }

    pub(super) fn flush(&mut self, core: &mut Core, switch: &Switch) {
        let envelopes = Vec::from_iter(std::iter::from_fn(|| core.poll_envelope()));
        for (_, envelope) in &envelopes {
            if let LinkSignal::Frames(frames) = &envelope.signal {
                self.sent = (self.sent.0 + frames.len() as u64, self.sent.1 + 1);
            }
        }
        switch.post(self.id, envelopes);
    }

    pub(super) fn detach(&mut self, core: &mut Core, switch: &Switch) {
        switch.attach(self.id, None);
        core.close_links();
        self.flush(core, switch);
    }
}
