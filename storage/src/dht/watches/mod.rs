//! This member's watchers.
//!
//! The log does not say what a transaction did, but it does say which keys it could have written.
//! A watcher that nothing delivered concerns is up to date without a message. Any other has a
//! *backlog*, whose events are fetched like a read: from one holder of each slot that may have
//! been written, and from another if that one fails or lets the slot go.
//!
//! The holders' stores are the only buffer. A watcher has one page at most, and gets the next when
//! that has been taken. Watchers that ask the same share the fetch and the page.

mod fetch;
mod interest;
mod watcher;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pulsetree_pulse::Revision;

use super::{Dht, Error, Output};
use crate::model::{INTERNAL, Keys};
use crate::store::Event;
use crate::txn::{Invalid, Op, Txn};
use fetch::Fetches;
use interest::{Interest, Touch};
use watcher::{Stage, Watcher};

const WATCHERS_MAX: usize = 200_000;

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
    fetches: Fetches,
    /// Those that wait to tell of their progress, by the revision that they must reach.
    nudged: BTreeSet<(Revision, WatchId)>,
}

impl Watches {
    /// The action at `revision` may write these keys. Follow it with [`Self::tell_watchers`].
    /// Returns how many groups of watchers were looked at.
    pub fn note_writes(
        &mut self,
        revision: Revision,
        writes: impl IntoIterator<Item = Keys>,
    ) -> usize {
        self.interest.note_writes(revision, writes)
    }

    pub fn tell_watchers(&mut self) {
        let Self { watchers, interest, fetches, .. } = self;
        interest.drain(|id, touch| {
            let watcher = watchers.get_mut(&id).expect("only watchers are of interest");
            if watcher.fall_behind(touch) {
                fetches.queue(id, watcher);
            }
        });
    }

    /// Any key may have been written after `known`, up to `last`.
    pub fn note_gap(&mut self, known: Revision, last: Revision) {
        let everything = || [Keys::prefix(b""), Keys::prefix(INTERNAL)];
        for at in [known.next(), last].into_iter().filter(|_| known < last) {
            self.note_writes(at, everything());
        }
    }
}

impl Dht {
    /// Starts a watcher. Also returns the revision of this member's last write.
    pub fn watch(&mut self, watch: Watch) -> Result<(WatchId, Revision), Error> {
        if self.watches.watchers.len() >= WATCHERS_MAX {
            return Err(Error::Overloaded);
        }
        Ok((self.watch_for_itself(watch), self.catalog.last_write()))
    }

    /// The same, but never refused.
    pub(crate) fn watch_for_itself(&mut self, watch: Watch) -> WatchId {
        self.watches.issued += 1;
        let (id, last) = (WatchId(self.watches.issued), self.catalog.last_write());
        let (first, slots) =
            (watch.from.unwrap_or(last.next()).max(Revision(1)), watch.keys.slots());
        let mut watcher = Watcher::new(watch);
        watcher.fall_behind(Touch { first, last, slots });
        if first < self.catalog.watch_horizon() {
            watcher.stage = Stage::Compacted;
        }
        self.watches.interest.insert(&watcher.watch.keys, id);
        self.watches.watchers.insert(id, watcher);
        self.review_watcher(id);
        id
    }

    /// The watcher has taken all its events up to here.
    pub(crate) fn watched_through(&self, id: WatchId) -> Option<Revision> {
        Some(self.watches.watchers.get(&id)?.through(self.catalog.last_write()))
    }

    pub fn unwatch(&mut self, id: WatchId) {
        let watches = &mut self.watches;
        if let Some(watcher) = watches.watchers.remove(&id) {
            watches.fetches.forget(id, &watcher.stage).map(|task| self.gathers.remove(&task));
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
        let watcher = watches.watchers.get_mut(&id)?;
        watcher.is_woken = false;
        let events = match &watcher.stage {
            Stage::Compacted => {
                // The holders may know of a later horizon than this member does.
                let oldest =
                    self.catalog.watch_horizon().max(watcher.through(last_write).next().next());
                self.unwatch(id);
                return Some(Notice::Compacted(oldest));
            }
            Stage::Ready(_, page) => {
                let page = page.clone();
                watches.fetches.forget(id, &watcher.stage);
                watcher.pass(&page);
                Some(page.events.clone())
            }
            _ => None,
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
            self.watches.fetches.queue(id, watcher);
        }
        let through = watcher.through(self.catalog.last_write());
        let has_news = matches!(watcher.stage, Stage::Ready(..) | Stage::Compacted)
            || watcher.nudge.is_some_and(|revision| revision <= through);
        if has_news && !std::mem::replace(&mut watcher.is_woken, true) {
            self.outputs.push_back(Output::Wake(id));
        }
    }

    pub(super) fn advance_watches(&mut self) {
        let last_write = self.catalog.last_write();
        // One that still has a backlog then is looked at again with each page.
        while let Some(&(_, id)) = self.watches.nudged.first().filter(|(at, _)| *at <= last_write) {
            self.watches.nudged.pop_first();
            self.review_watcher(id);
        }
        self.start_fetches();
    }
}
