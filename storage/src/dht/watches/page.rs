//! Fetched events that wait to be taken.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::model::Cursor;
use crate::store::Event;

/// Its bytes count until the last of its watchers has let it go.
pub(super) struct Page {
    pub events: Arc<[Event]>,
    pub next: Cursor,
    pub is_cut: bool,
    bytes: usize,
    ready_bytes: Arc<AtomicUsize>,
}

impl Page {
    pub fn new(
        events: Vec<Event>,
        next: Cursor,
        is_cut: bool,
        ready_bytes: Arc<AtomicUsize>,
    ) -> Self {
        let bytes = events.iter().map(Event::bytes).sum();
        ready_bytes.fetch_add(bytes, Ordering::Relaxed);
        Self { events: events.into(), next, is_cut, bytes, ready_bytes }
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.ready_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
