//! Keeping one copy up to date while this member is in the primary component.
//!
//! The copy follows its prefixes through watchers. If compaction has removed changes that it
//! lacks, it is filled afresh, page by page, as of one revision.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

use super::context::{Asker, Context, Outbox, RETRY_AFTER};
use super::copy::{Copy, Kind};
use super::local::Local;
use crate::dht::{self, Dht, Lost, Notice, Reply, Request, Watch, WatchId};
use crate::disk::StoreError;
use crate::model::{Keys, Record};
use crate::txn::{Op, OpResult, Txn};

const PAGE_KEYS: u32 = 1000;
const STORE_INTERVAL: Duration = Duration::from_secs(5);

/// The part of the DHT that a follower uses.
pub(super) trait Watchers {
    fn open(&mut self, watch: Watch) -> WatchId;
    fn close(&mut self, id: WatchId);
    fn take(&mut self, id: WatchId) -> Option<Notice>;
    /// The revision up to which the watcher has taken all its events.
    fn through(&self, id: WatchId) -> Option<Revision>;
}

impl Watchers for Dht {
    fn open(&mut self, watch: Watch) -> WatchId {
        self.watch_for_itself(watch)
    }

    fn close(&mut self, id: WatchId) {
        self.unwatch(id);
    }

    fn take(&mut self, id: WatchId) -> Option<Notice> {
        Dht::take(self, id)
    }

    fn through(&self, id: WatchId) -> Option<Revision> {
        self.watched_through(id)
    }
}

/// Invariants: all the prefixes of the copy are at one revision, and at most one page is being asked for.
pub(super) struct Follower {
    kind: Kind,
    stage: Stage,
    is_asking: bool,
    /// Whether the replicas have been asked about a blank copy. If they have no keys, that spares a scan.
    has_probed: bool,
    resume_at: Time,
    stored_at: Time,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Probing(Revision),
    /// These are the keys that are still to be read, the last ones first.
    Filling(Revision, Vec<Keys>),
    Watching(Vec<Feed>),
    /// The copy lacks changes that nobody has any more.
    Lost,
}

struct Feed {
    id: WatchId,
    through: Revision,
    /// These wait for the other feeds, so that the copy is always at one revision.
    records: VecDeque<Record>,
}

impl Follower {
    pub fn new(kind: Kind) -> Self {
        let (resume_at, stored_at) = (Time::ZERO, Time::ZERO);
        Self { kind, stage: Stage::Idle, is_asking: false, has_probed: false, resume_at, stored_at }
    }

    pub fn watches(&self, id: WatchId) -> bool {
        matches!(&self.stage, Stage::Watching(feeds) if feeds.iter().any(|feed| feed.id == id))
    }

    /// The copy has moved on by other means, so this starts again from its new position.
    pub fn reset(&mut self, watchers: &mut impl Watchers) {
        if let Stage::Watching(feeds) = std::mem::take(&mut self.stage) {
            for feed in &feeds {
                watchers.close(feed.id);
            }
        }
    }

    pub fn turn(
        &mut self,
        cx: &Context,
        out: &mut Outbox,
        local: &mut Local,
        watchers: &mut impl Watchers,
    ) -> Result<(), StoreError> {
        if !local.has_room(cx) {
            return Ok(());
        }
        let ceiling = local.ceiling(self.kind);
        let (copy, table) = local.copy(self.kind);
        copy.sweep(table)?;
        if cx.now - self.stored_at > STORE_INTERVAL {
            self.stored_at = cx.now;
            copy.store_position(table);
        }
        if cx.is_primary && !copy.wanted.is_empty() && !self.is_asking && cx.now >= self.resume_at {
            let latest = ceiling.min(cx.last_write);
            self.leave_idle(copy, watchers, latest);
            if matches!(self.stage, Stage::Lost) && latest >= copy.position().max(cx.horizon) {
                copy.begin_fill(table);
                self.stage = Stage::Filling(latest, wanted(copy));
            }
            self.ask_for_page(out, copy);
        }
        match self.take(watchers, ceiling) {
            Some((records, through)) => local.advance(cx, self.kind, &records, through),
            None => Ok(()),
        }
    }

    fn leave_idle(&mut self, copy: &Copy, watchers: &mut impl Watchers, latest: Revision) {
        if !matches!(self.stage, Stage::Idle) {
            return;
        }
        let through = copy.position();
        self.stage = if copy.wanted != copy.prefixes() {
            Stage::Lost
        } else if copy.is_blank() && !self.has_probed && through < latest {
            Stage::Probing(latest)
        } else {
            let watch = |keys| Watch::new(keys, Some(through.next()), false).ok();
            let feed = |watch| Feed { id: watchers.open(watch), through, records: VecDeque::new() };
            Stage::Watching(wanted(copy).into_iter().filter_map(watch).map(feed).collect())
        };
    }

    fn ask_for_page(&mut self, out: &mut Outbox, copy: &Copy) {
        let (snapshot, keys, limit) = match &self.stage {
            Stage::Probing(snapshot) => (*snapshot, wanted(copy).pop(), 1),
            Stage::Filling(snapshot, rest) => (*snapshot, rest.last().cloned(), PAGE_KEYS),
            _ => return,
        };
        let read = keys.map(|keys| Op::Read { keys, limit, revision: None, with_values: true });
        if let Ok(txn) = Txn::of(Vec::from_iter(read)) {
            self.is_asking = true;
            out.ask(Asker::Follower(self.kind), Request::Preview(Arc::new(txn), snapshot));
        }
    }

    /// Takes all the changes that have come, up to some revision no later than `ceiling`.
    fn take(
        &mut self,
        watchers: &mut impl Watchers,
        ceiling: Revision,
    ) -> Option<(Vec<Record>, Revision)> {
        let Stage::Watching(feeds) = &mut self.stage else { return None };
        let is_drained =
            |it: &&mut Feed| it.records.front().is_none_or(|next| next.mod_revision > it.through);
        for feed in feeds.iter_mut().filter(is_drained) {
            match watchers.take(feed.id) {
                Some(Notice::Events(batch)) => {
                    feed.records.extend(batch.events.iter().map(|it| it.record.clone()))
                }
                Some(Notice::Compacted(_)) => {
                    self.reset(watchers);
                    self.stage = Stage::Lost;
                    return None;
                }
                None => {}
            }
            feed.through = watchers.through(feed.id)?;
        }
        let through = feeds.iter().map(|feed| feed.through).fold(ceiling, Ord::min);
        let mut records = Vec::new();
        for feed in feeds {
            let count = feed.records.partition_point(|it| it.mod_revision <= through);
            records.extend(feed.records.drain(..count));
        }
        Some((records, through))
    }

    pub fn handle_page(
        &mut self,
        cx: &Context,
        local: &mut Local,
        reply: Result<Reply, dht::Error>,
    ) -> Result<(), StoreError> {
        assert!(std::mem::take(&mut self.is_asking), "only a page that was asked for comes");
        let (records, more) = match reply.map(|mut reply| reply.results.pop()) {
            Ok(Some(OpResult::Read { records, more })) => (records, more),
            failed => {
                let is_too_late = matches!(failed, Err(dht::Error::Unreadable(Lost::Compacted)));
                match self.stage {
                    Stage::Filling(..) if is_too_late => self.stage = Stage::Lost,
                    Stage::Probing(_) => self.stage = Stage::Idle,
                    _ => {}
                }
                self.resume_at = cx.now + RETRY_AFTER;
                return Ok(());
            }
        };
        let (copy, table) = local.copy(self.kind);
        match std::mem::take(&mut self.stage) {
            Stage::Probing(snapshot) => {
                self.has_probed = true;
                if records.is_empty() {
                    copy.skip_to(snapshot);
                }
            }
            Stage::Filling(snapshot, mut rest) => {
                copy.fill(table, &records);
                let keys = rest.pop().zip(records.last().filter(|_| more));
                rest.extend(keys.map(|(keys, last)| keys.after(&last.key)));
                if rest.is_empty() {
                    return local.end_fill(cx, self.kind, snapshot);
                }
                self.stage = Stage::Filling(snapshot, rest);
            }
            other => self.stage = other,
        }
        Ok(())
    }
}

fn wanted(copy: &Copy) -> Vec<Keys> {
    copy.wanted.iter().map(|prefix| Keys::prefix(prefix)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dht::Batch;
    use crate::store::Event;
    use crate::tentative::testing::*;

    /// The one watcher that a follower of one prefix opens.
    #[derive(Default)]
    struct Watcher {
        notice: Option<Notice>,
        through: Revision,
    }

    impl Watchers for Watcher {
        fn open(&mut self, _: Watch) -> WatchId {
            WatchId(1)
        }

        fn close(&mut self, _: WatchId) {}

        fn take(&mut self, _: WatchId) -> Option<Notice> {
            self.notice.take()
        }

        fn through(&self, _: WatchId) -> Option<Revision> {
            Some(self.through)
        }
    }

    #[test]
    fn a_mirror_never_passes_the_outcomes() {
        let ((mut cx, mut out, mut local), mut follower) = (member(1), Follower::new(Kind::Mirror));
        (cx.is_primary, cx.last_write) = (true, Revision(9));
        let events = [Event { record: record("m/a", "new", 9), previous: None }].into();
        let batch = Batch { events, through: Revision(9), is_partial: false };
        let mut watcher = Watcher { notice: Some(Notice::Events(batch)), through: Revision(9) };
        for (outcomes, value) in [(8, None), (9, Some(record("m/a", "new", 9)))] {
            local.outcomes.skip_to(Revision(outcomes));
            follower.turn(&cx, &mut out, &mut local, &mut watcher).unwrap();
            assert_eq!(local.mirror.position(), Revision(outcomes));
            assert_eq!(local.mirror.get(&local.table, b"m/a").unwrap(), value);
        }
    }

    #[test]
    fn a_mirror_that_compaction_has_passed_is_filled_again_and_serves_meanwhile() {
        let ((mut cx, mut out, mut local), mut follower) = (member(1), Follower::new(Kind::Mirror));
        (cx.is_primary, cx.last_write) = (true, Revision(9));
        local.outcomes.skip_to(Revision(9));
        let mut watcher =
            Watcher { notice: Some(Notice::Compacted(Revision(8))), ..Watcher::default() };
        for _ in 0..2 {
            follower.turn(&cx, &mut out, &mut local, &mut watcher).unwrap();
        }
        assert!(matches!(out.requests[..], [(_, _, Request::Preview(_, Revision(9)))]));
        assert_eq!(local.mirror.position(), FILLED_AT);
        follower.handle_page(&cx, &mut local, page(9, &[record("m/a", "new", 7)])).unwrap();
        assert_eq!(local.mirror.position(), Revision(9));
        assert_eq!(local.mirror.get(&local.table, b"m/a").unwrap(), Some(record("m/a", "new", 7)));
    }
}
