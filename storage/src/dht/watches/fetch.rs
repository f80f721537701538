//! Fetching watchers' pages, within limits that keep any of them from holding up the others.
//!
//! Most backlogs are one small write. A *short* fetch brings a sixteenth of a page at most, and many
//! may be under way. Only a backlog that overflows it gets *long* ones, which are few, since a single
//! event may be megabytes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

use super::WatchId;
use super::watcher::{Backlog, Stage, Watcher};
use crate::dht::gather::Purpose;
use crate::dht::message::{Query, Wait, Want};
use crate::dht::{Dht, Lost};
use crate::model::{Cursor, Key, Keys, SlotSet};
use crate::store::{Changes, Event};

/// These two are for short fetches, then long ones: how many may be under way, and how many full
/// pages may be waiting to be taken when one starts.
const FETCHES_MAX: [usize; 2] = [1024, 16];
const PAGES_MAX: [usize; 2] = [128, 64];
const SHORT_SHARE: usize = 16;
/// A page that has waited this long gives way to others.
const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Fetches {
    /// Short, then long.
    queued: [VecDeque<WatchId>; 2],
    running: [usize; 2],
    /// Queued watchers of slots with no reachable holder, and the slots that had one then.
    stranded: BTreeSet<WatchId>,
    served: SlotSet,
    by_task: BTreeMap<u64, Fetch>,
    by_question: BTreeMap<Question, u64>,
    /// The watchers with a page, oldest first.
    ready: BTreeSet<(Time, WatchId)>,
    ready_bytes: Arc<AtomicUsize>,
}

type Question = (Keys, Cursor, bool);

struct Fetch {
    question: Question,
    through: Revision,
    slots: SlotSet,
    is_long: bool,
    watchers: BTreeSet<WatchId>,
}

/// Its bytes count until the last of its watchers has let it go.
pub(super) struct Page {
    pub events: Arc<[Event]>,
    pub next: Cursor,
    pub is_cut: bool,
    bytes: usize,
    ready_bytes: Arc<AtomicUsize>,
}

impl Drop for Page {
    fn drop(&mut self) {
        self.ready_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Fetches {
    pub fn queue(&mut self, id: WatchId, watcher: &mut Watcher) {
        watcher.stage = Stage::Queued;
        self.queued[usize::from(watcher.backlog.as_ref().is_some_and(|it| it.is_long))]
            .push_back(id);
    }

    /// The watcher leaves this stage. Returns the task of a fetch that nobody wants any more.
    pub fn forget(&mut self, id: WatchId, stage: &Stage) -> Option<u64> {
        self.stranded.remove(&id);
        match *stage {
            Stage::Ready(since, _) => self.ready.remove(&(since, id)),
            Stage::Fetching(task) => {
                let watchers = &mut self.by_task.get_mut(&task)?.watchers;
                watchers.remove(&id);
                return watchers.is_empty().then(|| self.end(task)).map(|_| task);
            }
            _ => false,
        };
        None
    }

    fn end(&mut self, task: u64) -> Option<Fetch> {
        let fetch = self.by_task.remove(&task)?;
        self.by_question.remove(&fetch.question);
        self.running[usize::from(fetch.is_long)] -= 1;
        Some(fetch)
    }

    fn is_short_of_room(&self, kind: usize, page_bytes: usize) -> bool {
        !self.queued[kind].is_empty()
            && self.ready_bytes.load(Ordering::Relaxed) >= PAGES_MAX[kind] * page_bytes
    }

    /// The queue whose first watcher may start.
    fn next_kind(&self, page_bytes: usize) -> Option<usize> {
        (0..2).find(|&kind| {
            !self.queued[kind].is_empty()
                && self.running[kind] < FETCHES_MAX[kind]
                && !self.is_short_of_room(kind, page_bytes)
        })
    }

    /// Ends the events with a whole revision, unless not even the first fits a full page.
    fn page(&self, fetch: &Fetch, Changes { mut events, rest }: Changes) -> Page {
        let (from, is_cut) = (&fetch.question.1, rest.is_some());
        let next = match rest {
            None => Cursor::after(fetch.through),
            Some(rest) if rest.revision > from.revision => {
                Cursor { revision: rest.revision, key: Key::new() }
            }
            Some(rest) if fetch.is_long => rest.max(from.clone()),
            Some(_) => from.clone(),
        };
        events.retain(|event| (event.revision(), &event.record.key) < (next.revision, &next.key));
        let (bytes, ready_bytes) =
            (events.iter().map(Event::bytes).sum(), self.ready_bytes.clone());
        ready_bytes.fetch_add(bytes, Ordering::Relaxed);
        Page { events: events.into(), next, is_cut, bytes, ready_bytes }
    }
}

impl Dht {
    pub(in crate::dht) fn can_fetch_events(&self) -> bool {
        self.watches.fetches.next_kind(self.policy.chunk_bytes).is_some()
    }

    pub(super) fn start_fetches(&mut self) {
        while let Some(kind) = self.watches.fetches.next_kind(self.policy.chunk_bytes) {
            let id = self.watches.fetches.queued[kind].pop_front().expect("it is not empty");
            let Some(Watcher { watch, backlog: Some(backlog), .. }) =
                self.watches.watchers.get(&id)
            else {
                continue;
            };
            if !self.watches.fetches.served.covers(backlog.slots) {
                self.watches.fetches.stranded.insert(id);
                continue;
            }
            // Whatever made another watcher of these keys fall behind from here has done so to this one.
            let question = (watch.keys.clone(), backlog.from.clone(), watch.with_previous);
            let shared = self.watches.fetches.by_question.get(&question).copied();
            let task = shared.unwrap_or_else(|| self.start_fetch(id, question));
            self.watches
                .fetches
                .by_task
                .entry(task)
                .and_modify(|fetch| fetch.watchers.extend([id]));
            self.watches
                .watchers
                .entry(id)
                .and_modify(|watcher| watcher.stage = Stage::Fetching(task));
        }
    }

    fn start_fetch(&mut self, id: WatchId, question: Question) -> u64 {
        let Watcher { watch, backlog, .. } = &self.watches.watchers[&id];
        let &Backlog { last, slots, is_long, .. } =
            backlog.as_deref().expect("the caller found it");
        let bytes = self.policy.chunk_bytes / if is_long { 1 } else { SHORT_SHARE };
        // Each holder that is asked sends up to this much.
        let bytes = (bytes / (1 + self.catalog.members().len().min(slots.len()) / 8)) as u32;
        let want = Want::Events {
            from: question.1.clone(),
            with_previous: watch.with_previous,
            bytes,
            is_long,
        };
        let (txn, point) = (watch.txn.clone(), self.catalog.point(last));
        let task =
            self.gather(Purpose::Watch, Query { txn, point, slots, want, wait: Wait::Earlier });
        let (fetches, watchers) = (&mut self.watches.fetches, BTreeSet::new());
        fetches.running[usize::from(is_long)] += 1;
        fetches.by_question.insert(question.clone(), task);
        fetches.by_task.insert(task, Fetch { question, through: last, slots, is_long, watchers });
        task
    }

    pub(in crate::dht) fn handle_events(&mut self, task: u64, changes: Result<Changes, Lost>) {
        let Some(fetch) = self.watches.fetches.end(task) else { return };
        let page = changes.map(|changes| Arc::new(self.watches.fetches.page(&fetch, changes)));
        for id in fetch.watchers {
            let Some(watcher) = self.watches.watchers.get_mut(&id) else { continue };
            match &page {
                Ok(page) if page.events.is_empty() && !watcher.is_partial => watcher.pass(page),
                Ok(page) => {
                    self.watches.fetches.ready.insert((self.now, id));
                    watcher.stage = Stage::Ready(self.now, page.clone());
                }
                Err(_) => watcher.stage = Stage::Compacted,
            }
            self.review_watcher(id);
        }
    }

    /// Takes room back from slow watchers, and from fetches that cannot finish.
    pub(in crate::dht) fn attend_watches(&mut self) {
        let served = SlotSet::ALL - self.unavailable();
        let (fetches, watchers) = (&mut self.watches.fetches, &mut self.watches.watchers);
        while (0..2).any(|kind| fetches.is_short_of_room(kind, self.policy.chunk_bytes))
            && let Some(&(_, id)) =
                fetches.ready.first().filter(|(since, _)| self.now - *since > TIMEOUT)
        {
            fetches.ready.pop_first();
            watchers.entry(id).and_modify(|watcher| watcher.stage = Stage::Idle);
        }
        if std::mem::replace(&mut fetches.served, served) == served {
            return;
        }
        let stuck = fetches.by_task.iter().filter(|(_, fetch)| !served.covers(fetch.slots));
        let mut again = std::mem::take(&mut fetches.stranded);
        for task in stuck.map(|(&task, _)| task).collect::<Vec<_>>() {
            self.gathers.remove(&task);
            again.extend(fetches.end(task).into_iter().flat_map(|fetch| fetch.watchers));
        }
        for id in again {
            if let Some(watcher) = watchers.get_mut(&id) {
                fetches.queue(id, watcher);
            }
        }
    }
}
