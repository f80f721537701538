//! One member's copy of the log, and the writes that make it durable.

use std::collections::VecDeque;
use std::sync::Arc;

use pulsetree_base::Time;
use pulsetree_quorum::Configuration;

use crate::pulse::{Epoch, Number, Position, Promise, Pulse, Revision, Snapshot, Summary, counter};

/// Stored pulses beyond this many bytes are read back from the archive when needed.
const CACHE_BYTES_MAX: usize = 4 << 20;

counter! {
    /// Counts a member's log writes since it started.
    WriteId
}

/// Reads back pulses whose write was confirmed.
pub trait Archive: Send {
    fn pulse(&self, number: Number) -> Result<Arc<Pulse>, ArchiveError>;
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot read pulse {} of the log: {cause}", number.0)]
pub struct ArchiveError {
    pub number: Number,
    pub cause: String,
}

/// Changes to make durable, all or none, in the order of the fields and after earlier writes.
#[derive(Clone, Debug, Default)]
pub struct LogWrite {
    pub id: WriteId,
    pub promise: Option<Promise>,
    /// Removes every pulse.
    pub clear: bool,
    /// Consecutive pulses, which replace all from the first one's number on.
    pub pulses: Vec<Arc<Pulse>>,
    /// Takes the place of the old base, and of the pulses that it covers.
    pub base: Option<Snapshot>,
    pub decided: Number,
}

/// What stays in memory of every pulse in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub position: Position,
    pub revision: Revision,
    /// The size of all pulses up to this one, counted from some earlier point.
    offset: u64,
}

impl Head {
    fn of(pulse: &Pulse, before: Option<&Head>) -> Self {
        let offset = before.map_or(0, |head| head.offset) + pulse.bytes() as u64;
        Self { position: pulse.position, revision: pulse.revision, offset }
    }
}

impl From<&Summary> for Head {
    fn from(summary: &Summary) -> Self {
        Self { position: summary.position, revision: summary.revision, offset: 0 }
    }
}

/// The outcome of all confirmed [`LogWrite`]s.
#[derive(Clone, Debug)]
pub struct Saved {
    pub promise: Promise,
    pub decided: Number,
    /// The log starts after this.
    pub base: Snapshot,
    pub heads: Vec<Head>,
    pub configurations: Vec<(Number, Configuration)>,
}

impl Saved {
    pub fn new(base: Snapshot, promise: Promise, decided: Number) -> Self {
        Self { promise, decided, base, heads: Vec::new(), configurations: Vec::new() }
    }

    /// Adds the next stored pulse.
    pub fn push(&mut self, pulse: &Pulse) {
        self.heads.push(Head::of(pulse, self.heads.last()));
        self.configurations.extend(pulse.configuration.clone().map(|c| (pulse.position.number, c)));
    }

    pub fn last(&self) -> Position {
        self.heads.last().map_or(self.base.summary.position, |head| head.position)
    }

    /// Whether the log has the pulse at `position` and that ends with `revision`, or starts right after it.
    pub fn spans(&self, position: Position, revision: Revision) -> bool {
        let heads = self.heads.iter().map(|head| (head.position, head.revision));
        let base = (self.base.summary.position, self.base.summary.revision);
        heads.chain([base]).any(|end| end == (position, revision))
    }
}

/// Invariants: `base <= decided <= last`; `stored <= last`; epochs never fall along the log and
/// never exceed the promise; every pulse after `stored` is in the cache.
pub(crate) struct Log {
    archive: Box<dyn Archive>,
    promise: Promise,
    base: Snapshot,
    /// The offset of the base's last pulse.
    base_offset: u64,
    heads: VecDeque<Head>,
    /// The log's last pulses.
    cache: VecDeque<Arc<Pulse>>,
    cache_bytes: usize,
    /// The last decided configuration, then any later ones.
    configurations: VecDeque<(Number, Configuration)>,
    decided: Number,
    stored: Number,
    staged: Option<LogWrite>,
    in_flight: VecDeque<InFlight>,
    issued: WriteId,
    confirmed: WriteId,
    promise_write: WriteId,
}

struct InFlight {
    id: WriteId,
    through: Number,
    since: Time,
}

impl Log {
    pub fn new(saved: Saved, delivered: &Summary, archive: Box<dyn Archive>) -> Self {
        assert!(
            saved.spans(delivered.position, delivered.revision),
            "the log must span the delivered position"
        );
        let start = delivered.position.number;
        let later = saved.configurations.into_iter().filter(|(number, _)| *number > start);
        let mut promise = saved.promise;
        if promise.epoch < delivered.position.epoch {
            promise = Promise { epoch: delivered.position.epoch, candidate: None };
        }
        let mut log = Self {
            archive,
            promise,
            base: saved.base,
            base_offset: 0,
            heads: saved.heads.into(),
            cache: VecDeque::new(),
            cache_bytes: 0,
            configurations: [(start, delivered.configuration.clone())]
                .into_iter()
                .chain(later)
                .collect(),
            decided: start,
            stored: start,
            staged: None,
            in_flight: VecDeque::new(),
            issued: WriteId(0),
            confirmed: WriteId(0),
            promise_write: WriteId(0),
        };
        log.stored = log.last().number;
        log.decide(saved.decided.min(log.stored));
        log
    }

    pub fn promise(&self) -> Promise {
        self.promise
    }

    pub fn epoch(&self) -> Epoch {
        self.promise.epoch
    }

    pub fn base(&self) -> Number {
        self.base.summary.position.number
    }

    pub fn base_snapshot(&self) -> &Snapshot {
        &self.base
    }

    pub fn last_head(&self) -> Head {
        self.heads.back().copied().unwrap_or((&self.base.summary).into())
    }

    pub fn last(&self) -> Position {
        self.last_head().position
    }

    pub fn decided(&self) -> Number {
        self.decided
    }

    pub fn stored(&self) -> Number {
        self.stored
    }

    /// The size of the pulses from the first that holds anything after `revision`.
    pub fn bytes_after(&self, revision: Revision) -> usize {
        let covered = self.heads.partition_point(|head| head.revision <= revision);
        let from = covered.checked_sub(1).map_or(self.base_offset, |last| self.heads[last].offset);
        self.heads.back().map_or(0, |head| head.offset - from) as usize
    }

    /// The head of a pulse from the base to the last.
    pub fn head(&self, number: Number) -> Option<Head> {
        match number.0.checked_sub(self.base().0)? {
            0 => Some((&self.base.summary).into()),
            offset => self.heads.get(usize::try_from(offset - 1).ok()?).copied(),
        }
    }

    pub fn holds(&self, position: Position) -> bool {
        self.head(position.number).is_some_and(|head| head.position == position)
    }

    pub fn pulse(&self, number: Number) -> Result<Arc<Pulse>, ArchiveError> {
        assert!(self.base() < number && number <= self.last().number);
        let from_end = (self.last().number.0 - number.0) as usize;
        match self.cache.iter().nth_back(from_end) {
            Some(pulse) => Ok(pulse.clone()),
            None => self.archive.pulse(number),
        }
    }

    /// The configuration in force: the last one in the log, decided or not.
    pub fn configuration(&self) -> &Configuration {
        &self.configurations.back().expect("the decided configuration is always kept").1
    }

    pub fn is_configuration_decided(&self) -> bool {
        self.configurations.len() == 1
    }

    pub fn set_promise(&mut self, promise: Promise) {
        assert!(promise.epoch >= self.promise.epoch);
        self.promise = promise;
        self.stage().promise = Some(promise);
        self.promise_write = self.issued.next();
    }

    pub fn is_promise_stored(&self) -> bool {
        self.confirmed >= self.promise_write
    }

    /// Puts a pulse at its number, dropping any that were there or after.
    pub fn append(&mut self, pulse: Arc<Pulse>) {
        let Position { epoch, number } = pulse.position;
        assert!(number > self.decided, "a decided pulse is never replaced");
        self.truncate(number.previous());
        assert_eq!(number, self.last().number.next());
        assert!(self.last().epoch <= epoch && epoch <= self.promise.epoch);
        if self.heads.is_empty() {
            self.base_offset = 0;
        }
        self.heads.push_back(Head::of(&pulse, self.heads.back()));
        self.cache_bytes += pulse.bytes();
        self.configurations.extend(pulse.configuration.clone().map(|c| (number, c)));
        self.cache.push_back(pulse.clone());
        self.stage().pulses.push(pulse);
    }

    fn truncate(&mut self, keep: Number) {
        if self.last().number <= keep {
            return;
        }
        while self.last().number > keep {
            self.cache_bytes -= self.cache.pop_back().map_or(0, |pulse| pulse.bytes());
            self.heads.pop_back();
        }
        self.configurations.retain(|(number, _)| *number <= keep);
        self.stage().pulses.retain(|pulse| pulse.position.number <= keep);
        self.distrust_after(keep);
    }

    /// What the disk holds, or is about to hold, after `keep` is no longer this log.
    fn distrust_after(&mut self, keep: Number) {
        self.stored = self.stored.min(keep);
        for write in &mut self.in_flight {
            write.through = write.through.min(keep);
        }
    }

    /// Replaces the whole log with a snapshot beyond the decided pulses.
    pub fn install(&mut self, snapshot: Snapshot) {
        let summary = &snapshot.summary;
        assert!(summary.position.number > self.decided);
        self.distrust_after(self.decided);
        self.decided = summary.position.number;
        self.configurations = [(self.decided, summary.configuration.clone())].into();
        self.heads.clear();
        self.cache.clear();
        self.cache_bytes = 0;
        self.base = snapshot.clone();
        let write = self.stage();
        write.pulses.clear();
        (write.clear, write.base) = (true, Some(snapshot));
    }

    pub fn decide(&mut self, number: Number) {
        assert!(number <= self.last().number);
        self.decided = self.decided.max(number);
        while self.configurations.get(1).is_some_and(|(at, _)| *at <= self.decided) {
            self.configurations.pop_front();
        }
    }

    /// Drops the pulses that `base` covers, unless the log starts later already.
    pub fn trim(&mut self, base: Snapshot) {
        let position = base.summary.position;
        if position.number <= self.base() {
            return;
        }
        assert!(self.holds(position) && position.number <= self.decided.min(self.stored));
        let covered = (position.number.0 - self.base().0) as usize;
        self.base_offset = self.heads[covered - 1].offset;
        self.heads.drain(..covered);
        self.base = base.clone();
        self.stage().base = Some(base);
        self.evict();
    }

    fn evict(&mut self) {
        while let Some(pulse) = self.cache.front() {
            let number = pulse.position.number;
            let surplus = self.cache_bytes > CACHE_BYTES_MAX && number <= self.stored;
            if !surplus && number > self.base() {
                break;
            }
            self.cache_bytes -= pulse.bytes();
            self.cache.pop_front();
        }
    }

    fn stage(&mut self) -> &mut LogWrite {
        self.staged.get_or_insert_default()
    }

    pub fn take_write(&mut self, now: Time) -> Option<LogWrite> {
        let write = self.staged.take()?;
        self.issued = self.issued.next();
        self.in_flight.push_back(InFlight {
            id: self.issued,
            through: self.last().number,
            since: now,
        });
        Some(LogWrite { id: self.issued, decided: self.decided, ..write })
    }

    /// All writes up to `id` are durable.
    pub fn confirm(&mut self, id: WriteId) {
        assert!(id <= self.issued);
        self.confirmed = self.confirmed.max(id);
        while let Some(write) = self.in_flight.front().filter(|write| write.id <= id) {
            self.stored = self.stored.max(write.through);
            self.in_flight.pop_front();
        }
        self.evict();
    }

    /// When the oldest unconfirmed write was issued.
    pub fn busy_since(&self) -> Option<Time> {
        self.in_flight.front().map(|write| write.since)
    }
}
