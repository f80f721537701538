//! This member's watchers.
//!
//! The log does not say what a transaction did, but it does say which keys it could have written.
//! A watcher that nothing delivered concerns is up to date without a message. Any other has a
//! *backlog*, whose events are fetched like a read: from one replica of each slot that may have
//! been written, and from another if that one fails or lets the slot go.
//!
//! The replicas' stores are the only buffer. A watcher has one page at most, and gets the next when
//! that has been taken. Watchers that ask the same share the fetch and the page.

mod fetch;
mod interest;
mod page;
mod watch;
mod watcher;

use std::collections::BTreeSet;
use std::sync::Arc;

use pulsetree_pulse::Revision;

use super::context::Context;
use super::ids::{TaskId, WatchId};
use super::outbox::{Event, Outbox, Output};
use super::request::Lost;
use crate::model::{INTERNAL, Keys};
use crate::store::Changes;
use fetch::Fetches;
use interest::{Interest, Touch};
pub use watch::{Batch, Notice, Watch};
use watcher::{Stage, Watcher, Watchers};

const WATCHERS_MAX: usize = 200_000;

/// Invariants:
/// - A watcher gets each of its events once and in order, or is told that some are missing.
/// - A watcher without a backlog has had all its events up to the last delivered write.
/// - A watcher that has been woken is not woken again until it has come to take its news.
#[derive(Default)]
pub(super) struct Watches {
    watchers: Watchers,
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

    pub fn is_full(&self) -> bool {
        self.watchers.len() >= WATCHERS_MAX
    }

    pub fn can_fetch(&self, cx: &Context) -> bool {
        self.fetches.can_start(cx)
    }

    pub fn attend(&mut self, cx: &Context, out: &mut Outbox) {
        self.fetches.attend(cx, out, &mut self.watchers);
    }

    pub fn handle_events(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        task: TaskId,
        changes: Result<Changes, Lost>,
    ) {
        for id in self.fetches.finish(cx, &mut self.watchers, task, changes) {
            self.review(cx, out, id);
        }
    }

    pub fn open(&mut self, cx: &Context, out: &mut Outbox, watch: Watch) -> WatchId {
        self.issued += 1;
        let (id, last) = (WatchId(self.issued), cx.catalog.last_write());
        let (first, slots) =
            (watch.from.unwrap_or(last.next()).max(Revision(1)), watch.keys.slots());
        let mut watcher = Watcher::new(watch);
        watcher.fall_behind(Touch { first, last, slots });
        if first < cx.catalog.watch_horizon() {
            watcher.stage = Stage::Compacted;
        }
        self.interest.insert(&watcher.watch.keys, id);
        self.watchers.insert(id, watcher);
        self.review(cx, out, id);
        id
    }

    /// The watcher has taken all its events up to here.
    pub fn through(&self, cx: &Context, id: WatchId) -> Option<Revision> {
        Some(self.watchers.get(&id)?.through(cx.catalog.last_write()))
    }

    pub fn close(&mut self, out: &mut Outbox, id: WatchId) {
        if let Some(watcher) = self.watchers.remove(&id) {
            out.events.extend(self.fetches.forget(id, &watcher.stage).map(Event::EndGather));
            self.interest.remove(&watcher.watch.keys, id);
            if let Some(revision) = watcher.nudge {
                self.nudged.remove(&(revision, id));
            }
        }
    }

    /// Asks for a batch, even an empty one, when the watcher has had all up to `revision`. It
    /// replaces any such request that is still open.
    pub fn nudge(&mut self, id: WatchId, revision: Revision) {
        if let Some(watcher) = self.watchers.get_mut(&id) {
            if let Some(old) = watcher.nudge.replace(revision) {
                self.nudged.remove(&(old, id));
            }
            self.nudged.insert((revision, id));
        }
    }

    /// What a watcher was woken for. There may be nothing yet; it is then woken again.
    pub fn take(&mut self, cx: &Context, out: &mut Outbox, id: WatchId) -> Option<Notice> {
        let last_write = cx.catalog.last_write();
        let watcher = self.watchers.get_mut(&id)?;
        watcher.is_woken = false;
        let events = match &watcher.stage {
            Stage::Compacted => {
                // The replicas may know of a later horizon than this member does.
                let oldest =
                    cx.catalog.watch_horizon().max(watcher.through(last_write).next().next());
                self.close(out, id);
                return Some(Notice::Compacted(oldest));
            }
            Stage::Ready(_, page) => {
                let page = page.clone();
                self.fetches.forget(id, &watcher.stage);
                watcher.pass(&page);
                Some(page.events.clone())
            }
            _ => None,
        };
        let (through, is_partial) = (watcher.through(last_write), watcher.is_partial);
        let nudge = watcher.nudge.take_if(|revision| *revision <= through);
        if let Some(revision) = nudge {
            self.nudged.remove(&(revision, id));
        }
        self.review(cx, out, id);
        let events = events.or(nudge.map(|_| Arc::default()))?;
        Some(Notice::Events(Batch { events, through, is_partial }))
    }

    /// Queues or wakes the watcher, if it has cause.
    fn review(&mut self, cx: &Context, out: &mut Outbox, id: WatchId) {
        let Some(watcher) = self.watchers.get_mut(&id) else { return };
        if matches!(watcher.stage, Stage::Idle) && watcher.backlog.is_some() && !watcher.is_woken {
            self.fetches.queue(id, watcher);
        }
        let through = watcher.through(cx.catalog.last_write());
        let has_news = matches!(watcher.stage, Stage::Ready(..) | Stage::Compacted)
            || watcher.nudge.is_some_and(|revision| revision <= through);
        if has_news && !std::mem::replace(&mut watcher.is_woken, true) {
            out.outputs.push_back(Output::Wake(id));
        }
    }

    pub fn advance(&mut self, cx: &Context, out: &mut Outbox) {
        let last_write = cx.catalog.last_write();
        // One that still has a backlog then is looked at again with each page.
        while let Some(&(_, id)) = self.nudged.first().filter(|(at, _)| *at <= last_write) {
            self.nudged.pop_first();
            self.review(cx, out, id);
        }
        self.fetches.start(cx, out, &mut self.watchers);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::replica::Decision;
    use crate::dht::testing::*;
    use crate::store;
    use crate::testing::record;

    #[test]
    fn a_watcher_that_no_write_concerns_is_up_to_date_without_a_fetch() {
        let ((mut cx, mut out, _), mut watches) = (member(A), Watches::default());
        let id = watches.open(&cx, &mut out, Watch::new(Keys::prefix(b"a/"), None, false).unwrap());
        write(&mut cx, &mut out, &mut watches, "b/1");
        assert!(out.events.is_empty() && watches.through(&cx, id) == Some(cx.delivered));
    }

    #[test]
    fn watchers_of_the_same_keys_share_a_fetch_and_are_each_woken_once() {
        let ((mut cx, mut out, _), mut watches) = (member(A), Watches::default());
        let watch = Watch::new(Keys::prefix(b"a/"), None, false).unwrap();
        let ids = [(); 2].map(|()| watches.open(&cx, &mut out, watch.clone()));
        write(&mut cx, &mut out, &mut watches, "a/1");
        let [Event::Gather(task, ..)] = *out.events.make_contiguous() else {
            panic!("not one fetch")
        };
        let events =
            vec![store::Event { record: record("a/1", "value", cx.delivered.0), previous: None }];
        watches.handle_events(
            &cx,
            &mut out,
            task,
            Ok(Changes { events: events.clone(), rest: None }),
        );
        assert_eq!(out.outputs.len(), 2);
        let batch = Batch { events: events.into(), through: cx.delivered, is_partial: false };
        for id in ids {
            assert_eq!(watches.take(&cx, &mut out, id), Some(Notice::Events(batch.clone())));
            assert_eq!(watches.take(&cx, &mut out, id), None);
        }
    }

    fn write(cx: &mut Context, out: &mut Outbox, watches: &mut Watches, name: &str) {
        cx.transact(vec![put(name, "value")], Decision::Awaited);
        watches.note_writes(cx.delivered, [Keys::One(key(name))]);
        watches.tell_watchers();
        watches.attend(cx, out);
        watches.advance(cx, out);
    }
}
