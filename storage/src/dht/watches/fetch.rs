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

use super::page::Page;
use super::watcher::{Backlog, Stage, Watcher, Watchers};
use crate::dht::context::Context;
use crate::dht::ids::{TaskId, WatchId};
use crate::dht::message::{Query, Wait, Want};
use crate::dht::outbox::{Event, Outbox, Purpose};
use crate::dht::request::Lost;
use crate::model::{Cursor, Key, Keys, SlotSet};
use crate::store::Changes;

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
    /// Queued watchers of slots with no reachable replica, and the slots that had one then.
    stranded: BTreeSet<WatchId>,
    served: SlotSet,
    by_task: BTreeMap<TaskId, Fetch>,
    by_question: BTreeMap<Question, TaskId>,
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

impl Fetches {
    pub fn queue(&mut self, id: WatchId, watcher: &mut Watcher) {
        watcher.stage = Stage::Queued;
        self.queued[usize::from(watcher.backlog.as_ref().is_some_and(|it| it.is_long))]
            .push_back(id);
    }

    /// The watcher leaves this stage. Returns the task of a fetch that nobody wants any more.
    pub fn forget(&mut self, id: WatchId, stage: &Stage) -> Option<TaskId> {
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

    fn end(&mut self, task: TaskId) -> Option<Fetch> {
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
        Page::new(events, next, is_cut, self.ready_bytes.clone())
    }

    pub fn can_start(&self, cx: &Context) -> bool {
        self.next_kind(cx.policy.chunk_bytes).is_some()
    }

    /// Starts fetches for the queued watchers, as far as the limits allow.
    pub fn start(&mut self, cx: &Context, out: &mut Outbox, watchers: &mut Watchers) {
        while let Some(kind) = self.next_kind(cx.policy.chunk_bytes) {
            let id = self.queued[kind].pop_front().expect("it is not empty");
            let Some(watcher) = watchers.get_mut(&id) else { continue };
            let Watcher { watch, backlog: Some(backlog), .. } = &*watcher else { continue };
            if !self.served.covers(backlog.slots) {
                self.stranded.insert(id);
                continue;
            }
            // Whatever made another watcher of these keys fall behind from here has done so to this one.
            let question = (watch.keys.clone(), backlog.from.clone(), watch.with_previous);
            let shared = self.by_question.get(&question).copied();
            let task = shared.unwrap_or_else(|| self.start_one(cx, out, watcher, question));
            self.by_task.get_mut(&task).expect("each question has its fetch").watchers.insert(id);
            watcher.stage = Stage::Fetching(task);
        }
    }

    fn start_one(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        watcher: &Watcher,
        question: Question,
    ) -> TaskId {
        let &Backlog { last, slots, is_long, .. } =
            watcher.backlog.as_deref().expect("the caller found it");
        let bytes = cx.policy.chunk_bytes / if is_long { 1 } else { SHORT_SHARE };
        // Each replica that is asked sends up to this much.
        let bytes = (bytes / (1 + cx.catalog.members().len().min(slots.len()) / 8)) as u32;
        let (from, with_previous) = (question.1.clone(), watcher.watch.with_previous);
        let want = Want::Events { from, with_previous, bytes, is_long };
        let (txn, point) = (watcher.watch.txn.clone(), cx.catalog.point(last));
        let task =
            out.gather(Purpose::Watch, Query { txn, point, slots, want, wait: Wait::Earlier });
        self.running[usize::from(is_long)] += 1;
        self.by_question.insert(question.clone(), task);
        let watchers = BTreeSet::new();
        self.by_task.insert(task, Fetch { question, through: last, slots, is_long, watchers });
        task
    }

    /// Gives a fetch's events to its watchers, and returns those.
    pub fn finish(
        &mut self,
        cx: &Context,
        watchers: &mut Watchers,
        task: TaskId,
        changes: Result<Changes, Lost>,
    ) -> BTreeSet<WatchId> {
        let Some(fetch) = self.end(task) else { return BTreeSet::new() };
        let page = changes.map(|changes| Arc::new(self.page(&fetch, changes)));
        for &id in &fetch.watchers {
            let Some(watcher) = watchers.get_mut(&id) else { continue };
            match &page {
                Ok(page) if page.events.is_empty() && !watcher.is_partial => watcher.pass(page),
                Ok(page) => {
                    self.ready.insert((cx.now, id));
                    watcher.stage = Stage::Ready(cx.now, page.clone());
                }
                Err(_) => watcher.stage = Stage::Compacted,
            }
        }
        fetch.watchers
    }

    /// Takes room back from slow watchers, and from fetches that cannot finish.
    pub fn attend(&mut self, cx: &Context, out: &mut Outbox, watchers: &mut Watchers) {
        while (0..2).any(|kind| self.is_short_of_room(kind, cx.policy.chunk_bytes))
            && let Some(&(_, id)) =
                self.ready.first().filter(|(since, _)| cx.now - *since > TIMEOUT)
        {
            self.ready.pop_first();
            watchers.entry(id).and_modify(|watcher| watcher.stage = Stage::Idle);
        }
        let served = cx.served();
        if std::mem::replace(&mut self.served, served) == served {
            return;
        }
        let mut again = std::mem::take(&mut self.stranded);
        let stuck = self.by_task.iter().filter(|(_, fetch)| !served.covers(fetch.slots));
        for task in stuck.map(|(&task, _)| task).collect::<Vec<_>>() {
            out.emit(Event::EndGather(task));
            again.extend(self.end(task).into_iter().flat_map(|fetch| fetch.watchers));
        }
        for id in again {
            if let Some(watcher) = watchers.get_mut(&id) {
                self.queue(id, watcher);
            }
        }
    }
}
