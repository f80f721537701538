//! Keeping the copies up to date, and the backlog in step with the ledger.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;

use super::copy::{Copy, Kind};
use super::outcomes::{self, Progress};
use super::table::Table;
use super::{Author, Continuation, Id, Offline, RETRY_AFTER, Tentative};
use crate::dht::{self, Dht, Lost, Notice, Reply, Request, Watch, WatchId};
use crate::disk::StoreError;
use crate::model::{Keys, Record};
use crate::txn::{Op, OpResult, Txn};

const PAGE_KEYS: u32 = 1000;
const STORE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Following {
    stage: Stage,
    is_asking: bool,
    /// Whether a blank ledger has been asked about. If it is still empty, that spares a scan.
    has_probed: bool,
    resume_at: Time,
    stored_at: Time,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Probing(Revision),
    /// With the keys that are still to be read, last first.
    Filling(Revision, Vec<Keys>),
    Watching(Vec<Feed>),
    /// Changes are missing that nobody has any more.
    Lost,
}

struct Feed {
    id: WatchId,
    through: Revision,
    /// These wait for the other feeds, so that the copy is always at one revision.
    records: VecDeque<Record>,
}

impl Following {
    pub fn watches(&self, id: WatchId) -> bool {
        matches!(&self.stage, Stage::Watching(feeds) if feeds.iter().any(|feed| feed.id == id))
    }

    /// The copy has moved on by other means.
    pub fn reset(&mut self, dht: &mut Dht) {
        if let Stage::Watching(feeds) = std::mem::take(&mut self.stage) {
            for feed in &feeds {
                dht.unwatch(feed.id);
            }
        }
    }

    /// All the changes that have come, up to some revision no later than `ceiling`.
    fn take(&mut self, dht: &mut Dht, ceiling: Revision) -> Option<(Vec<Record>, Revision)> {
        let Stage::Watching(feeds) = &mut self.stage else { return None };
        for feed in feeds
            .iter_mut()
            .filter(|it| it.records.front().is_none_or(|next| next.mod_revision > it.through))
        {
            match dht.take(feed.id) {
                Some(Notice::Events(batch)) => {
                    feed.records.extend(batch.events.iter().map(|it| it.record.clone()))
                }
                Some(Notice::Compacted(_)) => {
                    self.reset(dht);
                    self.stage = Stage::Lost;
                    return None;
                }
                None => {}
            }
            feed.through = dht.watched_through(feed.id)?;
        }
        let through = feeds.iter().map(|feed| feed.through).fold(ceiling, Ord::min);
        let mut records = Vec::new();
        for feed in feeds {
            records.extend(
                feed.records.drain(..feed.records.partition_point(|it| it.mod_revision <= through)),
            );
        }
        Some((records, through))
    }
}

impl Offline {
    pub(super) fn copy(&mut self, kind: Kind) -> (&mut Copy, &mut Table) {
        (
            if kind == Kind::Outcomes { &mut self.outcomes } else { &mut self.mirror },
            &mut self.table,
        )
    }

    /// How far a copy may go.
    pub(super) fn ceiling(&self, kind: Kind) -> Revision {
        if kind == Kind::Mirror { self.outcomes.position() } else { Revision(u64::MAX) }
    }

    pub(super) fn follow(&mut self, dht: &mut Dht) -> Result<(), StoreError> {
        for kind in [Kind::Outcomes, Kind::Mirror] {
            if !self.has_room() {
                break;
            }
            let (now, ceiling) = (self.now, self.ceiling(kind));
            let (copy, table) = self.copy(kind);
            copy.sweep(table)?;
            if now - copy.following.stored_at > STORE_INTERVAL {
                copy.following.stored_at = now;
                copy.store_position(table);
            }
            if dht.is_primary()
                && !copy.wanted.is_empty()
                && !copy.following.is_asking
                && now >= copy.following.resume_at
            {
                self.feed(dht, kind, ceiling.min(dht.catalog().last_write()));
            }
            if let Some((records, through)) = self.copy(kind).0.following.take(dht, ceiling) {
                self.advance(dht, kind, &records, through)?;
            }
        }
        Ok(())
    }

    /// Starts the watchers, or asks for the next page.
    fn feed(&mut self, dht: &mut Dht, kind: Kind, latest: Revision) {
        let (copy, table) = self.copy(kind);
        let all =
            |copy: &Copy| copy.wanted.iter().map(|prefix| Keys::prefix(prefix)).collect::<Vec<_>>();
        match copy.following.stage {
            Stage::Idle if copy.wanted != copy.prefixes() => copy.following.stage = Stage::Lost,
            Stage::Idle
                if copy.is_blank() && !copy.following.has_probed && copy.position() < latest =>
            {
                copy.following.stage = Stage::Probing(latest)
            }
            Stage::Idle => {
                let through = copy.position();
                let watches = all(copy)
                    .into_iter()
                    .filter_map(|keys| Watch::new(keys, Some(through.next()), false).ok());
                let feeds = watches.map(|watch| Feed {
                    id: dht.watch_for_itself(watch),
                    through,
                    records: VecDeque::new(),
                });
                copy.following.stage = Stage::Watching(feeds.collect());
            }
            _ => {}
        }
        if matches!(copy.following.stage, Stage::Lost)
            && latest >= copy.position().max(dht.catalog().horizon())
        {
            copy.begin_fill(table);
            copy.following.stage = Stage::Filling(latest, all(copy));
        }
        let (snapshot, keys, limit) = match &copy.following.stage {
            Stage::Probing(snapshot) => (*snapshot, all(copy).pop(), 1),
            Stage::Filling(snapshot, rest) => (*snapshot, rest.last().cloned(), PAGE_KEYS),
            _ => return,
        };
        let read = keys.map(|keys| Op::Read { keys, limit, revision: None, with_values: true });
        if let Ok(txn) = Txn::of(Vec::from_iter(read)) {
            copy.following.is_asking = true;
            self.ask(dht, Continuation::Fill(kind), Request::Preview(Arc::new(txn), snapshot));
        }
    }

    pub(super) fn handle_page(
        &mut self,
        dht: &Dht,
        kind: Kind,
        reply: Result<Reply, dht::Error>,
    ) -> Result<(), StoreError> {
        let now = self.now;
        let (copy, table) = self.copy(kind);
        copy.following.is_asking = false;
        let (records, more) = match reply.map(|mut reply| reply.results.pop()) {
            Ok(Some(OpResult::Read { records, more })) => (records, more),
            failed => {
                let is_too_late = matches!(failed, Err(dht::Error::Unreadable(Lost::Compacted)));
                match copy.following.stage {
                    Stage::Filling(..) if is_too_late => copy.following.stage = Stage::Lost,
                    Stage::Probing(_) => copy.following.stage = Stage::Idle,
                    _ => {}
                }
                copy.following.resume_at = now + RETRY_AFTER;
                return Ok(());
            }
        };
        match std::mem::take(&mut copy.following.stage) {
            Stage::Probing(snapshot) if records.is_empty() => {
                copy.following.has_probed = true;
                copy.skip_to(snapshot);
            }
            Stage::Probing(_) => copy.following.has_probed = true,
            Stage::Filling(snapshot, mut rest) => {
                copy.fill(table, &records);
                let keys = rest.pop().zip(records.last().filter(|_| more));
                rest.extend(keys.map(|(keys, last)| keys.after(&last.key)));
                if !rest.is_empty() {
                    copy.following.stage = Stage::Filling(snapshot, rest);
                    return Ok(());
                }
                copy.end_fill(table, snapshot);
                self.has_new_outcomes = true;
                for author in self.backlog.firsts().map(|it| it.id.author).collect::<Vec<_>>() {
                    let (progress, revision) = self.progress(author)?;
                    self.note_progress(dht, author, progress, revision)?;
                }
            }
            other => copy.following.stage = other,
        }
        Ok(())
    }

    pub(super) fn advance(
        &mut self,
        dht: &Dht,
        kind: Kind,
        records: &[Record],
        through: Revision,
    ) -> Result<(), StoreError> {
        let (copy, table) = self.copy(kind);
        copy.advance(table, records, through)?;
        for record in records.iter().filter(|_| kind == Kind::Outcomes) {
            self.has_new_outcomes = true;
            if let Some((author, progress)) = outcomes::progress_in(record) {
                self.note_progress(dht, author, progress, record.mod_revision)?;
            }
        }
        Ok(())
    }

    fn note_progress(
        &mut self,
        dht: &Dht,
        author: Author,
        progress: Progress,
        revision: Revision,
    ) -> Result<(), StoreError> {
        let own =
            self.backlog.after(Id { author, sequence: 0 }).map(|entry| entry.tentative.clone());
        let settled: Vec<_> =
            own.take_while(|it| it.id <= Id { author, sequence: progress.settled }).collect();
        let included = self.included(dht);
        for tentative in settled {
            let is_kept = is_needed(&self.mirror, included, &tentative, revision)
                && tentative.id.sequence > progress.forgotten
                && self.aborted(tentative.id)?.is_none();
            self.backlog.settle(&mut self.table, tentative.id, is_kept.then_some(revision));
        }
        Ok(())
    }

    /// What every read of the holders includes, now or under way.
    fn included(&self, dht: &Dht) -> Revision {
        let under_way = self.requests.values().filter_map(|it| {
            if let Continuation::Evaluate(job) = it { Some(job.revision) } else { None }
        });
        under_way.fold(dht.catalog().last_write(), Ord::min)
    }

    /// Takes committed transactions out of the overlay, once the data under it has them.
    pub(super) fn release(&mut self, dht: &Dht) {
        let now =
            self.backlog.has_committed().then(|| (self.mirror.position(), self.included(dht)));
        if let Some((mirrored, included)) = now.filter(|_| now != self.released_at) {
            let is_needed = |tentative: &Tentative, revision| {
                is_needed(&self.mirror, included, tentative, revision)
            };
            self.backlog.release(&mut self.table, mirrored.max(included), is_needed);
        }
        self.released_at = now;
    }
}

fn is_needed(
    mirror: &Copy,
    included: Revision,
    tentative: &Tentative,
    committed: Revision,
) -> bool {
    tentative.writes().filter_map(Op::writes).any(|keys| {
        let is_mirrored =
            mirror.prefixes().iter().any(|prefix| keys.overlaps(&Keys::prefix(prefix)));
        (is_mirrored && committed > mirror.position())
            || (committed > included && !mirror.covers(&keys))
    })
}
