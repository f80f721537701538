//! What can be known of a core without asking it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use pulsetree_base::Time;
use pulsetree_overlay::mesh::DiskMark;

use crate::node::core::Core;

/// The driver brings these up to date before any answer of a turn.
#[derive(Default)]
pub(in crate::node) struct Gauges {
    pub revision: AtomicU64,
    pub epoch: AtomicU64,
    pub turns: AtomicU64,
    pub actions: AtomicU64,
    /// How far its disk has durably got.
    pub disk_mark: Mutex<DiskMark>,
    /// Whether it has a root, and its mesh has stood still for a while.
    pub is_quiet: AtomicBool,
    /// Whether, since its start, it has once been a member with nothing left to deliver.
    pub has_replayed: AtomicBool,
}

impl Gauges {
    pub(super) fn follow(&self, core: &Core, now: Time) {
        let (order, dht) = (core.order(), core.dht());
        self.turns.fetch_add(1, Ordering::Relaxed);
        if !self.has_replayed.load(Ordering::Relaxed)
            && dht.catalog().members().contains_key(&core.me())
            && order.summary().is_some_and(|it| it.revision <= dht.delivered())
            && !order.has_delivery()
        {
            self.has_replayed.store(true, Ordering::Release);
        }
        *self.disk_mark.lock().unwrap_or_else(PoisonError::into_inner) = core.mesh().disk_mark();
        self.revision.store(dht.catalog().last_write().0, Ordering::Release);
        self.actions.store(dht.counters().actions_delivered, Ordering::Relaxed);
        self.is_quiet.store(dht.is_primary() && core.mesh().is_quiet(now), Ordering::Relaxed);
        if dht.is_primary() {
            self.epoch.store(order.epoch().0, Ordering::Relaxed);
        }
    }
}
