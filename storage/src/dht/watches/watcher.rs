//! How far one watcher has got.

use std::collections::BTreeMap;
use std::sync::Arc;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

use super::interest::Touch;
use super::page::Page;
use super::watch::Watch;
use crate::dht::ids::{TaskId, WatchId};
use crate::model::{Cursor, SlotSet};

pub(super) type Watchers = BTreeMap<WatchId, Watcher>;

pub(super) struct Watcher {
    pub watch: Watch,
    pub backlog: Option<Box<Backlog>>,
    pub stage: Stage,
    pub nudge: Option<Revision>,
    pub is_partial: bool,
    pub is_woken: bool,
}

/// Where events may be that the watcher has not taken.
pub(super) struct Backlog {
    pub from: Cursor,
    pub last: Revision,
    pub slots: SlotSet,
    /// Whether the last page did not hold it all.
    pub is_long: bool,
    /// There are none between these two. Skipping that spares a scan, which compaction could fail.
    gap: Option<(Revision, Revision)>,
}

pub(super) enum Stage {
    /// With a backlog, its page was dropped. It is fetched again if the watcher comes for it.
    Idle,
    Queued,
    Fetching(TaskId),
    Ready(Time, Arc<Page>),
    Compacted,
}

impl Watcher {
    pub fn new(watch: Watch) -> Self {
        Self {
            watch,
            backlog: None,
            stage: Stage::Idle,
            nudge: None,
            is_partial: false,
            is_woken: false,
        }
    }

    /// Returns whether it was up to date until now.
    pub fn fall_behind(&mut self, Touch { first, last, slots }: Touch) -> bool {
        let first = first.max(self.watch.from.unwrap_or_default());
        match &mut self.backlog {
            _ if first > last => false,
            Some(backlog) => {
                if !matches!(self.stage, Stage::Queued) {
                    backlog.gap.get_or_insert((backlog.last, first));
                }
                (backlog.last, backlog.slots) = (last, backlog.slots | slots);
                false
            }
            None => {
                let from = Cursor::after(first.previous());
                self.backlog =
                    Some(Box::new(Backlog { from, last, slots, is_long: false, gap: None }));
                true
            }
        }
    }

    pub fn through(&self, last_write: Revision) -> Revision {
        self.backlog.as_ref().map_or(last_write, |backlog| backlog.from.revision.previous())
    }

    /// It has had this page, and is idle.
    pub fn pass(&mut self, page: &Page) {
        self.stage = Stage::Idle;
        self.is_partial = !page.next.key.is_empty() && (self.is_partial || !page.events.is_empty());
        self.backlog.take_if(|backlog| page.next.revision > backlog.last);
        if let Some(backlog) = &mut self.backlog {
            let gap = backlog.gap.take_if(|(before, _)| *before < page.next.revision);
            let resumed = gap.map(|(_, after)| Cursor::after(after.previous())).unwrap_or_default();
            (backlog.from, backlog.is_long) = (resumed.max(page.next.clone()), page.is_cut);
        }
    }
}
