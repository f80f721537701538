//! Counting the keys of a range without visiting each of them.
//!
//! A count that has to scan a long range leaves its results behind, one *segment* for every thousand
//! keys or so. Each creation and deletion of a key then keeps its segment up to date. A later count
//! adds up the segments that lie within its range, and scans only the two ends. The census is kept
//! in memory, and anything may be dropped from it at any time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use pulsetree_pulse::Revision;

use super::{Cost, ReadError, Reader};
use crate::model::{INTERNAL, Key, Keys, SLOTS, Slot, SlotSet};

const BYTES_MAX: usize = 16 << 20;
const RECENT_BYTES_MAX: usize = 1 << 20;
/// A segment can be corrected for this many later creations and deletions.
const CHANGES_MAX: usize = 64;
/// A segment is dropped when it has grown to so many times its proper size.
const GROWTH_MAX: usize = 8;
/// A count holds the lock for at most this many segments.
const STEP_SEGMENTS: Cost = 256;

type Counts = [u16; SLOTS];

/// Invariants:
/// - No two segments overlap.
/// - For each of its slots, a segment counts the keys that are live after all the writes that the
///   store has been given. Its `changes` have all the creations and deletions after `oldest`.
/// - `recent` has all the creations and deletions after `complete_after`.
pub(super) struct Census {
    segment_keys: usize,
    /// The segments, by their first keys.
    segments: BTreeMap<Key, Segment>,
    bytes: usize,
    /// Rises whenever the store changes other than by applying the log.
    generation: u64,
    /// These bring a new segment up to date with what happened during its scan. They are not kept
    /// until some range has been long enough to need a segment.
    recent: Option<VecDeque<(Key, Change)>>,
    recent_bytes: usize,
    complete_after: Revision,
}

pub(super) struct SharedCensus(RwLock<Census>);

struct Segment {
    end: Key,
    slots: SlotSet,
    counts: Box<Counts>,
    /// How many keys it has gained since it was scanned.
    growth: usize,
    changes: VecDeque<Change>,
    /// The oldest revision that it can give the count for.
    oldest: Revision,
}

#[derive(Clone, Copy)]
struct Change {
    revision: Revision,
    slot: Slot,
    is_creation: bool,
}

/// What a count asks for, besides its keys.
#[derive(Clone, Copy)]
struct Question {
    generation: u64,
    at: Revision,
    slots: SlotSet,
}

/// Keys that must be scanned, because no segment gives their count.
struct Stretch {
    end: Option<Key>,
    kind: StretchKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum StretchKind {
    /// No segment covers these keys, or any others up to the end of the range.
    Rest,
    /// No segment covers these keys, but one follows them.
    Gap,
    /// They are exactly those of a segment, which lacks some of the slots.
    Segment,
    /// The scan has nothing to add to the census.
    Part,
}

impl SharedCensus {
    /// The store may already have versions up to `highest`.
    pub fn new(segment_keys: usize, highest: Revision) -> Self {
        assert!((1 + GROWTH_MAX) * segment_keys <= usize::from(u16::MAX), "the counts fit");
        Self(RwLock::new(Census {
            segment_keys,
            segments: BTreeMap::new(),
            bytes: 0,
            generation: 0,
            recent: None,
            recent_bytes: 0,
            complete_after: highest,
        }))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Census> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Census> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Census {
    /// Applying the log has created or deleted a key.
    pub fn note(&mut self, key: &[u8], slot: Slot, revision: Revision, is_creation: bool) {
        let change = Change { revision, slot, is_creation };
        let Some(recent) = &mut self.recent else {
            self.complete_after = self.complete_after.max(revision);
            return;
        };
        let key = Key::copy_from_slice(key);
        self.recent_bytes += size_of::<(Key, Change)>() + key.len();
        recent.push_back((key.clone(), change));
        while self.recent_bytes > RECENT_BYTES_MAX
            && let Some((key, change)) = recent.pop_front()
        {
            self.recent_bytes -= size_of::<(Key, Change)>() + key.len();
            self.complete_after = self.complete_after.max(change.revision);
        }
        let around = self.segments.range_mut::<Key, _>(..=&key).next_back();
        if let Some((start, segment)) = around.filter(|(_, segment)| key < segment.end)
            && !segment.take(change, self.segment_keys)
        {
            let start = start.clone();
            self.remove(&start);
        }
    }

    /// Versions up to `revision` have been copied, discarded or purged. Returns the new generation.
    pub fn clear(&mut self, revision: Revision) -> u64 {
        let forgotten = self.recent.take().into_iter().flatten().map(|(_, it)| it.revision);
        self.complete_after = forgotten.fold(self.complete_after.max(revision), Ord::max);
        self.segments.clear();
        (self.bytes, self.recent_bytes) = (0, 0);
        self.generation += 1;
        self.generation
    }

    fn remove(&mut self, start: &Key) -> Option<Segment> {
        self.segments.remove(start).inspect(|segment| self.bytes -= segment.bytes(start))
    }

    /// Adds up the segments from `from` on, and moves `from` past them. Returns their count, their
    /// number, and the stretch that follows.
    fn add_up(
        &self,
        question: Question,
        from: &mut Key,
        end: Option<&Key>,
    ) -> (u64, Cost, Stretch) {
        let stretch = |end: Option<&Key>, kind| Stretch { end: end.cloned(), kind };
        if question.generation != self.generation {
            return (0, 0, stretch(end, StretchKind::Part));
        }
        let around = self.segments.range::<Key, _>(..=&*from).next_back();
        let first = around.filter(|(_, it)| *from < it.end).map_or(&*from, |(start, _)| start);
        let (mut count, mut passed, mut mask, mut at) = (0, 0, None, &*from);
        let mut next = stretch(end, StretchKind::Rest);
        for (start, segment) in self.segments.range::<Key, _>(first..) {
            if end.is_some_and(|end| end <= start) {
                break;
            }
            let within = end.map_or(&segment.end, |end| end.min(&segment.end));
            next = if start > at {
                stretch(Some(start), StretchKind::Gap)
            } else if start < at || *within < segment.end {
                stretch(Some(within), StretchKind::Part)
            } else if !segment.slots.covers(question.slots) {
                stretch(Some(within), StretchKind::Segment)
            } else if segment.oldest > question.at {
                stretch(Some(within), StretchKind::Part)
            } else if passed == STEP_SEGMENTS {
                stretch(Some(at), StretchKind::Part)
            } else {
                let mask = mask.get_or_insert_with(|| mask_of(question.slots));
                (count, passed, at) = (count + segment.count(question, mask), passed + 1, within);
                continue;
            };
            break;
        }
        *from = at.clone();
        (count, passed, next)
    }

    /// Keeps what a scan found between two keys. Segments outside `range` may have to make room.
    fn keep(&mut self, question: Question, range: &Keys, [start, end]: [&Key; 2], found: &Tally) {
        let recent = self.recent.get_or_insert_default();
        if question.generation != self.generation || question.at < self.complete_after {
            return;
        }
        let is_large = found.live > GROWTH_MAX * self.segment_keys;
        let mut segment = Segment {
            end: Key::copy_from_slice(end),
            slots: question.slots,
            counts: Box::new(found.counts),
            growth: found.live.saturating_sub(self.segment_keys),
            changes: VecDeque::new(),
            oldest: question.at,
        };
        let mut missed = recent
            .iter()
            .filter(|(key, change)| change.revision > question.at && start <= key && key < end);
        let is_sound = !is_large && missed.all(|(_, it)| segment.take(*it, self.segment_keys));
        match self.segments.range::<Key, _>(..end).next_back() {
            Some((first, old)) if first == start && old.end == end => {
                segment.adopt(self.remove(start).expect("it was just seen"));
            }
            // Another count has been quicker.
            Some((_, old)) if old.end > start => return,
            _ => {}
        }
        while self.bytes + segment.bytes(start) > BYTES_MAX {
            let mut ends = self.segments.keys().take(1).chain(self.segments.keys().next_back());
            let Some(other) = ends.find(|it| !range.contains(it)).cloned() else { return };
            self.remove(&other);
        }
        if is_sound {
            self.bytes += segment.bytes(start);
            self.segments.insert(Key::copy_from_slice(start), segment);
        }
    }
}

impl Segment {
    fn bytes(&self, start: &Key) -> usize {
        size_of::<Counts>() + size_of::<[Change; CHANGES_MAX]>() + start.len() + self.end.len()
    }

    /// Returns false if the segment should be dropped instead.
    fn take(&mut self, change: Change, segment_keys: usize) -> bool {
        if !self.slots.contains(change.slot) {
            return true;
        }
        let count = &mut self.counts[change.slot.index()];
        let step = if change.is_creation { 1 } else { -1 };
        let Some(changed) = count.checked_add_signed(step) else { return false };
        (*count, self.growth) = (changed, self.growth.saturating_add_signed(step.into()));
        if self.changes.len() == CHANGES_MAX {
            self.forget_oldest_change();
        }
        self.changes.push_back(change);
        self.growth < GROWTH_MAX * segment_keys
    }

    fn forget_oldest_change(&mut self) {
        if let Some(forgotten) = self.changes.pop_front() {
            self.oldest = self.oldest.max(forgotten.revision);
        }
    }

    /// Takes over the slots that only `old` has.
    fn adopt(&mut self, old: Self) {
        let others = old.slots - self.slots;
        for slot in others.iter() {
            self.counts[slot.index()] = old.counts[slot.index()];
            self.oldest = self.oldest.max(old.oldest);
        }
        self.slots |= others;
        for change in old.changes.into_iter().filter(|it| others.contains(it.slot)) {
            if self.changes.len() == CHANGES_MAX {
                self.forget_oldest_change();
            }
            self.changes.push_back(change);
        }
    }

    fn count(&self, Question { at, slots, .. }: Question, mask: &Counts) -> u64 {
        let now: u32 = self.counts.iter().zip(mask).map(|(it, mask)| u32::from(it & mask)).sum();
        let later = self.changes.iter().filter(|it| it.revision > at && slots.contains(it.slot));
        let gained: i64 = later.map(|it| if it.is_creation { 1 } else { -1 }).sum();
        u64::from(now).checked_add_signed(-gained).expect("no more were created than there are")
    }
}

fn mask_of(slots: SlotSet) -> Counts {
    let mut mask = [0; SLOTS];
    for slot in slots.iter() {
        mask[slot.index()] = u16::MAX;
    }
    mask
}

/// What a scan has found since the last segment.
struct Tally {
    counts: Counts,
    live: usize,
    /// Deleted keys count here too, since they also take time to pass.
    visited: usize,
}

impl Tally {
    const NONE: Self = Self { counts: [0; SLOTS], live: 0, visited: 0 };
}

impl Reader<'_> {
    /// Counts the keys in `slots` that are live at `at`.
    ///
    /// The store must have those slots whole as of `at`: every write to these keys up to there has
    /// been applied, and no version that was live there has been removed.
    pub fn count(&self, keys: &Keys, at: Revision, slots: SlotSet) -> Result<u64, ReadError> {
        let (mut from, end) = match keys {
            Keys::Range { start, end } if !start.starts_with(INTERNAL) => (start.clone(), end),
            _ => return self.scan(keys, at, slots).map(|live| live.map(|_| 1)).sum(),
        };
        let question = Question { generation: self.tables.generation, at, slots };
        let mut count = 0;
        while slots.meets(keys.slots()) && end.as_ref().is_none_or(|end| from < end) {
            let (known, segments, stretch) =
                self.tables.census.read().add_up(question, &mut from, end.as_ref());
            self.charge(segments)?;
            count += known + self.count_stretch(question, keys, from, &stretch)?;
            let Some(next) = stretch.end else { break };
            from = next;
        }
        Ok(count)
    }

    fn count_stretch(
        &self,
        question: Question,
        range: &Keys,
        mut start: Key,
        Stretch { end, kind }: &Stretch,
    ) -> Result<u64, ReadError> {
        let (census, keys) =
            (&self.tables.census, Keys::Range { start: start.clone(), end: end.clone() });
        let segment_keys = census.read().segment_keys;
        let may_divide = matches!(kind, StretchKind::Rest | StretchKind::Gap);
        let (mut count, mut tally) = (0, Tally::NONE);
        for found in self.scan_all(&keys, question.at, question.slots).expecting(segment_keys) {
            let found = found?;
            if may_divide && tally.visited == segment_keys {
                census.write().keep(question, range, [&start, &found.key], &tally);
                (start, tally) = (found.key.clone(), Tally::NONE);
            }
            tally.visited += 1;
            if let Some((key, _)) = found.live() {
                let in_slot = &mut tally.counts[Slot::of(&key).index()];
                (*in_slot, tally.live, count) =
                    (in_slot.saturating_add(1), tally.live + 1, count + 1);
            }
        }
        let is_worth_keeping = *kind == StretchKind::Segment
            || (*kind == StretchKind::Gap && tally.visited * GROWTH_MAX >= segment_keys);
        if let Some(end) = end.as_ref().filter(|_| is_worth_keeping) {
            census.write().keep(question, range, [&start, end], &tally);
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Manifest;
    use crate::model::{Cursor, Head, Stamp, Version};
    use crate::store::{Effects, Remote, Store, Write};
    use crate::testing::Empty;
    use std::sync::Arc;

    fn key(number: u32) -> Key {
        format!("{number:05}").into()
    }

    fn range(start: u32, end: u32) -> Keys {
        Keys::Range { start: key(start), end: Some(key(end)) }
    }

    fn set(store: &mut Store, revision: u64, number: u32, is_live: bool) {
        let head = store.read(|it| it.head(&key(number), Revision(revision))).unwrap();
        let write = Write {
            was_live: head.is_some_and(|head| head.stamp.is_some()),
            live: is_live.then(Default::default),
        };
        let effects = Effects { writes: vec![(key(number), write)], rest: None, backdated: None };
        store.apply(Revision(revision), effects).unwrap();
    }

    fn filled(keys: u32, segment_keys: usize) -> Store {
        let mut store = Store::new(Arc::new(Empty), Manifest::default());
        store.set_segment_keys(segment_keys);
        for number in 0..keys {
            set(&mut store, 100, number, true);
        }
        store
    }

    /// Returns the count, and the work that it took.
    fn count(store: &Store, keys: &Keys, at: u64, slots: SlotSet) -> (u64, Cost) {
        let before = store.meter.spent();
        let count = store.read(|it| it.count(keys, Revision(at), slots)).unwrap();
        (count, store.meter.spent() - before)
    }

    #[test]
    fn it_agrees_with_a_scan_for_any_range_slots_and_revision() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut store = filled(rng.u32(..400), rng.usize(1..30));
            let halves = [2, 3].map(|step| Slot::all().step_by(step).collect());
            for revision in 101..700 {
                for _ in 0..rng.u8(..4) {
                    let number = if seed % 2 == 0 { rng.u32(..500) } else { rng.u32(200..230) };
                    let is_written = store.read(|it| it.head(&key(number), Revision(revision)));
                    if is_written.unwrap().is_none_or(|head| head.revision.0 < revision) {
                        set(&mut store, revision, number, rng.bool());
                    }
                }
                let keys = range(rng.u32(..250), rng.u32(200..600));
                let slots = rng.choice([SlotSet::ALL, halves[0], halves[1]]).unwrap();
                let age = rng.choice([0, 0, 3, 300]).unwrap();
                let at = revision.saturating_sub(age);
                let scanned = store.read(|it| Ok(it.scan(&keys, Revision(at), slots).count()));
                assert_eq!(count(&store, &keys, at, slots).0, scanned.unwrap() as u64, "{seed}");
            }
        }
    }

    #[test]
    fn a_second_count_visits_only_the_ends_of_its_range_even_after_writes() {
        let mut store = filled(20_000, 100);
        let (all, first) = count(&store, &range(0, 99_999), 100, SlotSet::ALL);
        for number in 0..50 {
            set(&mut store, 101, 400 * number, false);
        }
        let [then, now] = [100, 101].map(|at| count(&store, &range(50, 99_999), at, SlotSet::ALL));
        assert_eq!([all, then.0, now.0], [20_000, 19_950, 19_901]);
        assert!(first > 20_000 && then.1.max(now.1) < 600, "{first} {then:?} {now:?}");
    }

    #[test]
    fn copies_and_discards_are_never_missed_even_by_a_count_that_began_before() {
        let (mut store, keys) = (filled(100, 10), range(0, 1000));
        assert_eq!(count(&store, &keys, 100, SlotSet::ALL).0, 100);
        let head = Head { revision: Revision(90), stamp: Some(Stamp::default()), backdated: None };
        store.insert_copy(Version { key: "00005x".into(), head, value: Key::new() }).unwrap();
        assert_eq!(count(&store, &keys, 100, SlotSet::ALL).0, 101);

        let earlier = store.share();
        store.discard(Cursor { revision: Revision(100), key: key(7) }).unwrap();
        let late = |it: &Reader<'_>| it.count(&keys, Revision(100), SlotSet::ALL);
        earlier.try_read(Cost::MAX, &Remote::default(), late).unwrap();
        assert!(store.tables.census.read().segments.is_empty());
    }
}
