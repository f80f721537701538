//! The tentative transactions that a member holds, in the order in which their pending writes
//! apply.
//!
//! One *loses*, for the time being, if it read from one that loses or has aborted; or if the last
//! surviving write before it, to something that it consulted, is one that it did not see. That
//! depends on nothing but the transactions, so members that hold the same ones agree.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use pulsetree_base::tentative::{Author, Id};
use pulsetree_pulse::Revision;

use super::record::Tentative;
use super::table::{Table, decode};
use crate::disk::StoreError;
use crate::model::{Key, Keys, successor};
use crate::store::{Cost, Meter};
use crate::txn::Op;

/// A request runs on the core's thread, so it is refused once it has passed this many keys and
/// operations.
pub(super) const REQUEST_COST_MAX: Cost = 1_000_000;
const ROWS: &[u8] = b"b";
/// About what an entry takes besides its encoding: itself, and each of its steps.
const ENTRY_BYTES: usize = 450;
const STEP_BYTES: usize = 200;
const UNSETTLED: Revision = Revision(u64::MAX);

/// Committed ones stay until the local data includes them. They come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    settled: Revision,
    clock: u64,
    id: Id,
}

const FIRST_UNSETTLED: Place =
    Place { settled: UNSETTLED, clock: 0, id: Id { author: Author(0), sequence: 0 } };
const LAST: Place = Place {
    settled: UNSETTLED,
    clock: u64::MAX,
    id: Id { author: Author(u64::MAX), sequence: u64::MAX },
};

pub(super) struct Entry {
    pub tentative: Arc<Tentative>,
    pub is_losing: bool,
    pub bytes: usize,
}

/// Invariants: `unsettled` has exactly the entries whose outcome is unknown, and `writers` and
/// `erasers` have exactly the writes of the entries that are not losing.
#[derive(Default)]
pub(super) struct Backlog {
    /// This counts the keys and operations that searches pass.
    pub meter: Meter,
    entries: BTreeMap<Place, Entry>,
    /// The clock of each unsettled one.
    unsettled: BTreeMap<Id, u64>,
    /// These two have only the survivors: those that write a key, and those that delete a range.
    writers: BTreeSet<(Key, Place)>,
    erasers: BTreeSet<Place>,
    /// From here on, who loses must be worked out again.
    stale_from: Option<Place>,
    /// This number rises with every change to the pending writes, except for a new last one.
    pub version: u64,
    pub clock: u64,
    pub memory: usize,
}

fn row(id: Id) -> Key {
    [ROWS, &id.to_bytes()].concat().into()
}

impl Backlog {
    pub fn load(table: &Table) -> Result<Self, StoreError> {
        let mut backlog = Self::default();
        for stored in table.rows(ROWS.into(), ROWS.into()) {
            let (key, stored) = stored?;
            let (settled, tentative) = decode(&stored)?;
            backlog.index(settled, tentative, key.len() + stored.len());
        }
        Ok(backlog)
    }

    pub fn insert(&mut self, table: &mut Table, tentative: Arc<Tentative>) {
        let bytes = table.set(row(tentative.id), &(UNSETTLED, &tentative));
        self.index(UNSETTLED, tentative, bytes);
    }

    fn index(&mut self, settled: Revision, tentative: Arc<Tentative>, bytes: usize) {
        let place = Place { settled, clock: tentative.clock, id: tentative.id };
        self.unsettled.extend((settled == UNSETTLED).then_some((place.id, place.clock)));
        self.clock = self.clock.max(place.clock);
        self.stale_from = Some(self.stale_from.map_or(place, |from| from.min(place)));
        self.show(place, &tentative, true);
        let entry = Entry { tentative, is_losing: false, bytes };
        self.memory += entry.memory();
        let replaced = self.entries.insert(place, entry);
        assert!(replaced.is_none(), "a transaction enters the backlog once");
    }

    fn unindex(&mut self, place: Place) -> Option<Entry> {
        let entry = self.entries.remove(&place)?;
        self.show(place, &entry.tentative, false);
        self.memory -= entry.memory();
        Some(entry)
    }

    fn show(&mut self, place: Place, tentative: &Tentative, is_shown: bool) {
        self.version += u64::from(!is_shown || self.entries.range(place..).next().is_some());
        for keys in tentative.writes().filter_map(Op::writes) {
            match (keys, is_shown) {
                (Keys::One(key), true) => self.writers.insert((key, place)),
                (Keys::One(key), false) => self.writers.remove(&(key, place)),
                (_, true) => self.erasers.insert(place),
                (_, false) => self.erasers.remove(&place),
            };
        }
    }

    /// Takes a transaction out of the unsettled ones. With `kept_at`, it has committed at that
    /// revision, and its writes stay pending.
    pub fn settle(&mut self, table: &mut Table, id: Id, kept_at: Option<Revision>) {
        let place = self.unsettled.remove(&id).map(|clock| Place { settled: UNSETTLED, clock, id });
        let Some(Entry { tentative, bytes, .. }) = place.and_then(|place| self.unindex(place))
        else {
            return;
        };
        match kept_at {
            Some(revision) => {
                table.set(row(id), &(revision, &tentative));
                self.index(revision, tentative, bytes);
            }
            None => table.remove(row(id)),
        }
    }

    pub fn has_committed(&self) -> bool {
        self.entries.range(..FIRST_UNSETTLED).next().is_some()
    }

    /// Lets go of the committed ones that are no longer needed.
    pub fn release(
        &mut self,
        table: &mut Table,
        through: Revision,
        is_needed: impl Fn(&Tentative, Revision) -> bool,
    ) {
        let committed =
            self.entries.range(..FIRST_UNSETTLED).take_while(|(place, _)| place.settled <= through);
        let done = committed.filter(|(place, entry)| !is_needed(&entry.tentative, place.settled));
        for place in done.map(|(&place, _)| place).collect::<Vec<_>>() {
            self.unindex(place);
            table.remove(row(place.id));
        }
    }

    pub fn unsettled_count(&self) -> usize {
        self.unsettled.len()
    }

    /// The unsettled transactions, in the order in which their writes apply.
    pub fn unsettled(&self) -> impl Iterator<Item = &Entry> {
        self.entries.range(FIRST_UNSETTLED..).map(|(_, entry)| entry)
    }

    /// The unsettled ones after `id`, in the order of their ids.
    pub fn after(&self, id: Id) -> impl Iterator<Item = &Entry> {
        let later = self.unsettled.range((Bound::Excluded(id), Bound::Unbounded));
        later.map(|(&id, &clock)| &self.entries[&Place { settled: UNSETTLED, clock, id }])
    }

    pub fn get(&self, id: Id) -> Option<&Entry> {
        self.entries.get(&Place { settled: UNSETTLED, clock: *self.unsettled.get(&id)?, id })
    }

    /// The highest unsettled sequence number of an author, or 0.
    pub fn highest(&self, author: Author) -> u64 {
        let own = Id { author, sequence: 0 }..=Id { author, sequence: u64::MAX };
        self.unsettled.range(own).next_back().map_or(0, |(id, _)| id.sequence)
    }

    /// The first unsettled one of each author.
    pub fn firsts(&self) -> impl Iterator<Item = &Tentative> {
        let first_after = |id| self.after(id).next().map(|entry| &*entry.tentative);
        std::iter::successors(first_after(Id::default()), move |it| {
            first_after(Id { sequence: u64::MAX, ..it.id })
        })
    }

    /// The keys among `keys` that survivors write, one by one.
    pub fn written<'a>(&'a self, keys: &'a Keys) -> impl Iterator<Item = &'a Key> {
        let first =
            |from: Key| self.writers.range((from, Place::default())..).next().map(|(key, _)| key);
        let next =
            move |key: &&Key| matches!(keys, Keys::Range { .. }).then(|| first(successor(key)))?;
        std::iter::successors(first(keys.start().clone()), next)
            .take_while(|key| keys.contains(key))
            .inspect(|_| self.meter.add(1))
    }

    /// The survivors that write `key` before this place, the latest first.
    fn writers(&self, key: &Key, before: Place) -> impl Iterator<Item = Place> {
        self.writers
            .range((key.clone(), Place::default())..(key.clone(), before))
            .rev()
            .inspect(|_| self.meter.add(1))
            .map(|(_, place)| *place)
    }

    fn erasers(&self, keys: &Keys, before: Place) -> impl Iterator<Item = Place> {
        self.erasers.range(..before).copied().filter(|place| {
            self.meter.add(self.entries[place].tentative.txn.parts() as Cost);
            let mut written = self.entries[place].tentative.writes().filter_map(Op::writes);
            written.any(|range| matches!(range, Keys::Range { .. }) && range.overlaps(keys))
        })
    }

    /// The survivors that delete these keys, without those that a later put of a single key has
    /// made irrelevant.
    fn erasers_seen(&self, keys: &Keys, before: Place) -> impl Iterator<Item = Place> {
        let is_put = |place: &Place| {
            self.entries[place]
                .tentative
                .writes()
                .any(|op| matches!(op, Op::Put { key, .. } if key == keys.start()))
        };
        let put = matches!(keys, Keys::One(_))
            .then(|| self.writers(keys.start(), before).next().filter(is_put))
            .flatten();
        self.erasers(keys, before).filter(move |place| put.is_none_or(|put| *place >= put))
    }

    /// Whether one unsettled transaction deletes all of `keys`.
    pub fn erases_all(&self, keys: &Keys) -> bool {
        let covers = |own: Keys| {
            own.contains(keys.start())
                && own.end().is_none_or(|end| keys.end().is_some_and(|it| it <= end))
        };
        let mut unsettled = self.erasers(keys, LAST).filter(|place| place.settled == UNSETTLED);
        unsettled.any(|place| {
            self.entries[&place]
                .tentative
                .writes()
                .any(|op| matches!(op, Op::Delete(own) if covers(own.clone())))
        })
    }

    pub fn erases(&self, keys: &Keys) -> bool {
        self.erasers(keys, LAST).next().is_some()
    }

    /// The last of the first `count` keys that have a pending value, or of fewer if those values
    /// are large. It is `None` if no later key has a pending write.
    pub fn reach(&self, keys: &Keys, count: usize, bytes_max: usize) -> Option<Key> {
        let (mut found, mut bytes, mut written) = (0, 0, self.written(keys));
        let began = self.meter.spent();
        let last = written.find(|&key| {
            let (one, Some(place)) = (Keys::One(key.clone()), self.writers(key, LAST).next())
            else {
                return false;
            };
            let entry = &self.entries[&place];
            self.meter.add(entry.tentative.txn.parts() as Cost);
            let op = entry
                .tentative
                .writes()
                .filter(|op| op.writes().is_some_and(|it| it.contains(key)))
                .last();
            if let Some(op) = op.filter(|op| !matches!(op, Op::Delete(_)))
// What a committed one has put, the data may have lost since.
&& place.settled == UNSETTLED
                && self.erasers(&one, LAST).all(|it| it <= place)
            {
                (found, bytes) = (found + 1, bytes + op.bytes());
            }
            found >= count || bytes > bytes_max || self.meter.spent() - began > REQUEST_COST_MAX
        });
        written.next().and(last).cloned()
    }

    /// The survivors that write `key` after `last`, in order.
    pub fn writers_after(&self, key: &Key, last: Id) -> Option<impl Iterator<Item = &Tentative>> {
        let place = Place { settled: UNSETTLED, clock: *self.unsettled.get(&last)?, id: last };
        let later = self
            .writers
            .range((Bound::Excluded((key.clone(), place)), Bound::Included((key.clone(), LAST))));
        Some(later.map(|(_, place)| &*self.entries[place].tentative))
    }

    pub fn review_all_next(&mut self) {
        self.stale_from = Some(Place::default());
    }

    /// Works out again who loses, from the first transaction that has changed on.
    pub fn review(
        &mut self,
        mut has_aborted: impl FnMut(Id) -> Result<bool, StoreError>,
    ) -> Result<(), StoreError> {
        let Some(from) = self.stale_from.take() else { return Ok(()) };
        let mut aborted = BTreeMap::new();
        let later = self
            .entries
            .range(from.max(FIRST_UNSETTLED)..)
            .filter(|(_, it)| it.tentative.consulted().next().is_some());
        for (place, tentative) in
            later.map(|(&place, it)| (place, it.tentative.clone())).collect::<Vec<_>>()
        {
            let mut is_losing = tentative.consulted().any(|keys| {
                let last = self.written(keys).filter_map(|key| self.writers(key, place).next());
                let mut unsettled =
                    last.chain(self.erasers_seen(keys, place)).filter(|it| it.settled == UNSETTLED);
                unsettled.any(|it| tentative.after.binary_search(&it.id).is_err())
            });
            for &source in &tentative.after {
                is_losing |= match (self.get(source), aborted.get(&source)) {
                    (Some(entry), _) => entry.is_losing,
                    (None, Some(&known)) => known,
                    (None, None) => *aborted.entry(source).or_insert(has_aborted(source)?),
                };
            }
            if self
                .entries
                .get_mut(&place)
                .is_some_and(|it| std::mem::replace(&mut it.is_losing, is_losing) != is_losing)
            {
                self.show(place, &tentative, !is_losing);
            }
        }
        Ok(())
    }

    /// Whose writes a reader of `keys` sees, on top of the data at `revision`.
    pub fn sources<'a>(&'a self, keys: &'a Keys, revision: Revision) -> impl Iterator<Item = Id> {
        let last = self.written(keys).filter_map(|key| self.writers(key, LAST).next());
        last.chain(self.erasers_seen(keys, LAST))
            .filter(move |place| place.settled > revision)
            .map(|place| place.id)
    }

    /// What to apply to `keys` as they were at `revision`, in order.
    pub fn pending(&self, keys: &Keys, revision: Revision) -> Vec<&Tentative> {
        let is_later = |place: &Place| place.settled > revision;
        let mut places: BTreeSet<_> = self.erasers(keys, LAST).filter(is_later).collect();
        for key in self.written(keys) {
            places.extend(self.writers(key, LAST).take_while(is_later));
        }
        let tentatives = places.iter().map(|place| &*self.entries[place].tentative);
        tentatives.inspect(|it| self.meter.add(it.txn.parts() as Cost)).collect()
    }
}

impl Entry {
    fn memory(&self) -> usize {
        ENTRY_BYTES + self.bytes + STEP_BYTES * super::record::steps(&self.tentative.txn)
    }
}
