//! This member's watchers.
//!
//! The log does not say what a transaction did, but it does say which keys it could have written.
//! A watcher that nothing delivered concerns is up to date without a message. Any other has a
//! *backlog*, whose events are fetched like a read: from one holder of each slot that may have
//! been written, and from another if that one fails or lets the slot go.
//!
//! The holders' stores are the only buffer. A watcher has one page at most, and gets the next when
//! that has been taken. Watchers that ask the same share the fetch and the page.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use pulsetree_pulse::Revision;
use pulsetree_quorum::Time;

use super::gather::Purpose;
use super::interest::Interest;
use super::message::{Patience, Query, Want};
use super::{Dht, Error, Lost, Output};
use crate::SlotSet;
use crate::store::{Changes, Cursor, Event};
use crate::txn::{Invalid, Key, Keys, Op, Txn};

const WATCHERS_MAX: usize = 200_000;
/// Fetches under way and pages that wait may take this many times the size of a full page.
const PAGES_MAX: usize = 128;
/// Most backlogs are one write, so the first fetch asks for this many times less than a full page.
const FIRST_PAGE_SHARE: usize = 16;
/// After this long a fetch no longer counts against the others, and a page gives way to them.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WatchId(pub u64);

/// What a watcher wants.
#[derive(Clone, Debug)]
pub struct Watch {
    txn: Arc<Txn>,
    keys: Keys,
    from: Option<Revision>,
    with_previous: bool,
}

impl Watch {
    /// The events of `keys` at `from` and later; with `None`, after this member's last write.
    pub fn new(keys: Keys, from: Option<Revision>, with_previous: bool) -> Result<Self, Invalid> {
        let read = Op::Read { keys: keys.clone(), limit: 1, revision: None, with_values: false };
        Ok(Self { txn: Arc::new(Txn::of(vec![read])?), keys, from, with_previous })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Events(Batch),
    /// Events are missing, and the watcher has ended. This is the oldest revision to watch from.
    Compacted(Revision),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    /// In order of revision, then key.
    pub events: Arc<[Event]>,
    /// With these, the watcher has had all its events up to here.
    pub through: Revision,
    /// Whether it has had only some of the events of the revision after `through`, which is larger
    /// than a page. The batch that ends that revision may be empty.
    pub is_partial: bool,
}

#[derive(Default)]
pub(super) struct Watches {
    watchers: BTreeMap<WatchId, Watcher>,
    issued: u64,
    interest: Interest,
    queued: VecDeque<WatchId>,
    fetches: BTreeMap<u64, Fetch>,
    by_question: BTreeMap<Question, u64>,
    /// The watchers with a page, oldest first.
    ready: BTreeSet<(Time, WatchId)>,
    /// Those that wait to tell of their progress, by the revision that they must reach.
    nudged: BTreeSet<(Revision, WatchId)>,
    bytes: usize,
    is_full: bool,
}

struct Watcher {
    watch: Watch,
    backlog: Option<Backlog>,
    stage: Stage,
    nudge: Option<Revision>,
    is_partial: bool,
    is_woken: bool,
}

/// Where events may be that the watcher has not taken.
struct Backlog {
    from: Cursor,
    last: Revision,
    slots: SlotSet,
    is_long: bool,
}

enum Stage {
    /// With a backlog, its page was dropped. It is fetched again if the watcher comes for it.
    Idle,
    Queued,
    Fetching(u64),
    Ready(Time, Page),
    Compacted,
}

#[derive(Clone)]
struct Page {
    events: Arc<[Event]>,
    next: Cursor,
    is_cut: bool,
    bytes: usize,
}

type Question = (Keys, Cursor, bool);

struct Fetch {
    question: Question,
    through: Revision,
    is_long: bool,
    watchers: BTreeSet<WatchId>,
    since: Time,
    bytes: usize,
}

impl Watcher {
    /// Returns whether it must be queued.
    fn fall_behind(&mut self, first: Revision, last: Revision, slots: SlotSet) -> bool {
        let first = first.max(self.watch.from.unwrap_or_default());
        if first > last {
            return false;
        }
        let is_new = self.backlog.is_none() && matches!(self.stage, Stage::Idle);
        let from = Cursor { revision: first, key: Key::new() };
        let backlog = self.backlog.get_or_insert(Backlog { from, last, slots, is_long: false });
        (backlog.last, backlog.slots) = (last, backlog.slots | slots);
        if is_new {
            self.stage = Stage::Queued;
        }
        is_new
    }

    fn through(&self, last_write: Revision) -> Revision {
        self.backlog.as_ref().map_or(last_write, |backlog| backlog.from.revision.previous())
    }

    fn pass(&mut self, page: &Page) {
        self.is_partial = !page.next.key.is_empty() && (self.is_partial || !page.events.is_empty());
        let backlog = self.backlog.take().filter(|backlog| page.next.revision <= backlog.last);
        self.backlog =
            backlog.map(|it| Backlog { from: page.next.clone(), is_long: page.is_cut, ..it });
    }
}

impl Watches {
    pub fn can_start(&self) -> bool {
        !self.queued.is_empty() && !self.is_full
    }

    /// The action at `revision` may write these keys.
    pub fn note_writes(&mut self, revision: Revision, writes: impl Iterator<Item = Keys>) {
        let Self { watchers, interest, queued, .. } = self;
        for written in writes.take(if watchers.is_empty() { 0 } else { usize::MAX }) {
            interest.near(&written, |id| {
                let watcher = watchers.get_mut(&id).expect("only watchers are of interest");
                let keys = &watcher.watch.keys;
                let slots =
                    if keys.overlaps(&written) { keys.slots() & written.slots() } else { return };
                queued.extend(
                    (!slots.is_empty() && watcher.fall_behind(revision, revision, slots))
                        .then_some(id),
                );
            });
        }
    }

    /// Any key may have been written after `known`, up to `last`.
    pub fn note_gap(&mut self, known: Revision, last: Revision) {
        for (&id, watcher) in &mut self.watchers {
            let slots = watcher.watch.keys.slots();
            self.queued.extend(watcher.fall_behind(known.next(), last, slots).then_some(id));
        }
    }

    /// Leaves the watcher idle, and returns the stage that it was in.
    fn unstage(&mut self, id: WatchId) -> Option<Stage> {
        let stage = std::mem::replace(&mut self.watchers.get_mut(&id)?.stage, Stage::Idle);
        if let Stage::Ready(since, page) = &stage {
            self.ready.remove(&(*since, id));
            (self.bytes, self.is_full) = (self.bytes - page.bytes, false);
        }
        Some(stage)
    }

    fn end_fetch(&mut self, task: u64) -> Option<Fetch> {
        let fetch = self.fetches.remove(&task)?;
        self.by_question.remove(&fetch.question);
        (self.bytes, self.is_full) = (self.bytes - fetch.bytes, false);
        Some(fetch)
    }
}

impl Dht {
    /// Starts a watcher. Also returns the revision of this member's last write.
    pub fn watch(&mut self, watch: Watch) -> Result<(WatchId, Revision), Error> {
        if self.watches.watchers.len() >= WATCHERS_MAX {
            return Err(Error::Overloaded);
        }
        self.watches.issued += 1;
        let (id, last) = (WatchId(self.watches.issued), self.catalog.last_write());
        let (first, slots) =
            (watch.from.unwrap_or(last.next()).max(Revision(1)), watch.keys.slots());
        let mut watcher = Watcher {
            watch,
            backlog: None,
            stage: Stage::Idle,
            nudge: None,
            is_partial: false,
            is_woken: false,
        };
        watcher.fall_behind(first, last, slots);
        watcher.stage = if first < self.catalog.horizon() { Stage::Compacted } else { Stage::Idle };
        self.watches.interest.insert(&watcher.watch.keys, id);
        self.watches.watchers.insert(id, watcher);
        self.review_watcher(id);
        Ok((id, last))
    }

    pub fn unwatch(&mut self, id: WatchId) {
        let watches = &mut self.watches;
        if let Some(Stage::Fetching(task)) = watches.unstage(id)
            && watches
                .fetches
                .get_mut(&task)
                .is_some_and(|it| it.watchers.remove(&id) && it.watchers.is_empty())
        {
            watches.end_fetch(task);
            self.gathers.remove(&task);
        }
        if let Some(watcher) = watches.watchers.remove(&id) {
            watches.interest.remove(&watcher.watch.keys, id);
            watcher.nudge.map(|revision| watches.nudged.remove(&(revision, id)));
        }
    }

    /// Asks for a batch, even an empty one, when the watcher has had all up to `revision`. It
    /// replaces any such request that is still open.
    pub fn nudge(&mut self, id: WatchId, revision: Revision) {
        if let Some(watcher) = self.watches.watchers.get_mut(&id) {
            watcher.nudge.replace(revision).map(|old| self.watches.nudged.remove(&(old, id)));
            self.watches.nudged.insert((revision, id));
        }
    }

    /// What a watcher was woken for. There may be nothing yet; it is then woken again.
    pub fn take(&mut self, id: WatchId) -> Option<Notice> {
        let (watches, last_write) = (&mut self.watches, self.catalog.last_write());
        let stage = watches.unstage(id)?;
        let watcher = watches.watchers.get_mut(&id)?;
        watcher.is_woken = false;
        let events = match stage {
            Stage::Compacted => {
                self.unwatch(id);
                return Some(Notice::Compacted(self.catalog.horizon()));
            }
            Stage::Ready(_, page) => {
                watcher.pass(&page);
                Some(page.events)
            }
            stage => {
                watcher.stage = stage;
                None
            }
        };
        let (through, is_partial) = (watcher.through(last_write), watcher.is_partial);
        let nudge = watcher.nudge.take_if(|revision| *revision <= through);
        nudge.map(|revision| watches.nudged.remove(&(revision, id)));
        self.review_watcher(id);
        let events = events.or(nudge.map(|_| Arc::default()))?;
        Some(Notice::Events(Batch { events, through, is_partial }))
    }

    /// Queues or wakes the watcher, if it has cause.
    fn review_watcher(&mut self, id: WatchId) {
        let Some(watcher) = self.watches.watchers.get_mut(&id) else { return };
        if matches!(watcher.stage, Stage::Idle) && watcher.backlog.is_some() && !watcher.is_woken {
            watcher.stage = Stage::Queued;
            self.watches.queued.push_back(id);
        }
        let through = watcher.through(self.catalog.last_write());
        let has_news = matches!(watcher.stage, Stage::Ready(..) | Stage::Compacted)
            || watcher.nudge.is_some_and(|revision| revision <= through);
        if has_news && !std::mem::replace(&mut watcher.is_woken, true) {
            self.outputs.push_back(Output::Wake(id));
        }
    }

    pub(super) fn advance_watches(&mut self) {
        // One that still has a backlog then is looked at again with each page.
        while let Some(&(_, id)) = self
            .watches
            .nudged
            .first()
            .filter(|(revision, _)| *revision <= self.catalog.last_write())
        {
            self.watches.nudged.pop_first();
            self.review_watcher(id);
        }
        loop {
            self.watches.is_full = self.watches.bytes >= PAGES_MAX * self.policy.chunk_bytes;
            let next = self.watches.can_start().then(|| self.watches.queued.pop_front());
            let Some(id) = next.flatten() else { return };
            self.fetch_events(id);
        }
    }

    fn fetch_events(&mut self, id: WatchId) {
        let Some(Watcher { watch, backlog: Some(backlog), .. }) = self.watches.watchers.get(&id)
        else {
            return;
        };
        // Whatever made another watcher of these keys fall behind from here has done so to this one.
        let question = (watch.keys.clone(), backlog.from.clone(), watch.with_previous);
        let task = self
            .watches
            .by_question
            .get(&question)
            .copied()
            .unwrap_or_else(|| self.start_fetch(id, question));
        self.watches.fetches.entry(task).and_modify(|fetch| fetch.watchers.extend([id]));
        self.watches.watchers.entry(id).and_modify(|watcher| watcher.stage = Stage::Fetching(task));
    }

    fn start_fetch(&mut self, id: WatchId, question: Question) -> u64 {
        let Watcher { watch, backlog, .. } = &self.watches.watchers[&id];
        let &Backlog { last, slots, is_long, .. } = backlog.as_ref().expect("the caller found it");
        let bytes = self.policy.chunk_bytes / if is_long { 1 } else { FIRST_PAGE_SHARE };
        // Each holder that is asked sends up to this much.
        let share = bytes / (1 + self.catalog.members().len().min(slots.len()) / 8);
        let want = Want::Events {
            from: question.1.clone(),
            with_previous: watch.with_previous,
            bytes: share as u32,
        };
        let (txn, moment) = (watch.txn.clone(), self.catalog.moment(last));
        let task = self.gather(
            Purpose::Watch,
            Query { txn, moment, slots, want, patience: Patience::Earlier },
        );
        let (watches, watchers) = (&mut self.watches, BTreeSet::new());
        watches.bytes += bytes;
        watches.by_question.insert(question.clone(), task);
        watches.fetches.insert(
            task,
            Fetch { question, through: last, is_long, watchers, since: self.now, bytes },
        );
        task
    }

    pub(super) fn handle_events(&mut self, task: u64, changes: Result<Changes, Lost>) {
        let Some(fetch) = self.watches.end_fetch(task) else { return };
        let page = changes.map(|changes| fetch.page(changes));
        for id in fetch.watchers {
            let watches = &mut self.watches;
            let Some(watcher) = watches.watchers.get_mut(&id) else { continue };
            watcher.stage = match &page {
                Ok(page) if page.events.is_empty() && !watcher.is_partial => {
                    watcher.pass(page);
                    Stage::Idle
                }
                Ok(page) => {
                    watches.bytes += page.bytes;
                    watches.ready.insert((self.now, id));
                    Stage::Ready(self.now, page.clone())
                }
                Err(_) => Stage::Compacted,
            };
            self.review_watcher(id);
        }
    }

    /// Makes room, if slow holders or slow watchers have taken it all.
    pub(super) fn attend_watches(&mut self) {
        let (watches, now) = (&mut self.watches, self.now);
        if !watches.is_full {
            return;
        }
        for fetch in watches.fetches.values_mut().filter(|fetch| now - fetch.since > PATIENCE) {
            watches.bytes -= std::mem::take(&mut fetch.bytes);
        }
        while let Some(&(_, id)) =
            watches.ready.first().filter(|(since, _)| now - *since > PATIENCE)
        {
            watches.unstage(id);
        }
    }
}

impl Fetch {
    /// Ends the events with a whole revision, unless not even the first fits a full page.
    fn page(&self, Changes { mut events, rest }: Changes) -> Page {
        let (from, is_cut) = (&self.question.1, rest.is_some());
        let next = match rest {
            None => Cursor::after(self.through),
            Some(rest) if rest.revision > from.revision => {
                Cursor { revision: rest.revision, key: Key::new() }
            }
            Some(rest) if self.is_long => rest.max(from.clone()),
            Some(_) => from.clone(),
        };
        events.retain(|event| (event.revision(), &event.record.key) < (next.revision, &next.key));
        // Shared, its bytes count once.
        let bytes =
            events.iter().map(Event::bytes).sum::<usize>().div_ceil(self.watchers.len().max(1));
        Page { events: events.into(), next, is_cut, bytes }
    }
}
