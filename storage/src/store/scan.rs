//! Walking through a range of keys in the file and in memory at once.

use std::collections::VecDeque;

use pulsetree_pulse::Revision;

use super::meter::{Cost, SEEK_COST};
use super::{ReadError, Reader};
use crate::disk::Memtable;
use crate::model::{Head, Key, Keys, LeaseId, SlotSet, successor};

/// Most scans want only a few keys, so batches start small and double.
const BATCH_FIRST: usize = 4;
const BATCH_FIRST_MAX: usize = 64;
const BATCH_MAX: usize = 512;
/// After this many versions of one key, searching is quicker than walking on.
const VERSIONS_MAX: usize = 32;

/// A key, with its versions on either side of a revision.
#[derive(Clone, Debug)]
pub(crate) struct Found {
    pub key: Key,
    /// The last at or before it.
    pub head: Option<Head>,
    /// The first after it.
    pub next: Option<Head>,
}

/// Yields the keys of some slots that have any version, deleted ones too, in order.
pub(crate) struct Scan<'a> {
    reader: &'a Reader<'a>,
    keys: &'a Keys,
    end: Option<Key>,
    at: Revision,
    slots: SlotSet,
    /// The fresh table, the one being flushed, and the file.
    sources: [Source; 3],
}

struct Source {
    found: VecDeque<Found>,
    /// Where the next batch starts, unless there is none.
    rest: Option<Key>,
    batch: usize,
}

impl Found {
    fn is_live(&self) -> bool {
        self.head.is_some_and(|head| head.stamp.is_some())
    }

    /// `None` unless the key is live.
    pub fn live(self) -> Option<(Key, Head)> {
        self.head.filter(|_| self.is_live()).map(|head| (self.key, head))
    }
}

impl<'a> Reader<'a> {
    pub fn scan_all(&'a self, keys: &'a Keys, at: Revision, slots: SlotSet) -> Scan<'a> {
        let start = slots.meets(keys.slots()).then(|| keys.start().clone());
        let sources = [(); 3].map(|()| Source {
            found: VecDeque::new(),
            rest: start.clone(),
            batch: BATCH_FIRST,
        });
        let end = if let Keys::Range { end, .. } = keys { end.clone() } else { None };
        Scan { reader: self, keys, end, at, slots, sources }
    }

    /// The keys in `slots` that are live at `at`, in order.
    pub fn scan(
        &'a self,
        keys: &'a Keys,
        at: Revision,
        slots: SlotSet,
    ) -> impl Iterator<Item = Result<(Key, Head), ReadError>> + 'a {
        self.scan_all(keys, at, slots).filter_map(|found| found.map(Found::live).transpose())
    }

    /// Scans only the keys that had `lease` at that revision.
    pub fn scan_leased(
        &'a self,
        lease: LeaseId,
        keys: &'a Keys,
        at: Revision,
        slots: SlotSet,
    ) -> impl Iterator<Item = Result<(Key, Head), ReadError>> + 'a {
        let (mut from, end) = (slots.meets(keys.slots()).then(|| keys.start().clone()), keys.end());
        let mut next = move || {
            while let Some(start) = from.take() {
                let key = match keys {
                    Keys::One(_) => Some(start),
                    Keys::Range { .. } => self.leased_from(lease, &start)?,
                };
                let Some(key) = key.filter(|key| end.as_ref().is_none_or(|end| key < end)) else {
                    break;
                };
                from = matches!(keys, Keys::Range { .. }).then(|| successor(&key));
                if keys.contains(&key)
                    && slots.holds_key(&key)
                    && let Some(head) = self.head(&key, at)?
                    && head.stamp.is_some_and(|stamp| stamp.lease == lease)
                {
                    return Ok(Some((key, head)));
                }
            }
            Ok(None)
        };
        std::iter::from_fn(move || next().transpose())
    }
}

impl Scan<'_> {
    /// Says that about so many keys will be wanted, if there are that many.
    #[must_use]
    pub fn expecting(mut self, keys: usize) -> Self {
        for source in &mut self.sources {
            source.batch = keys.clamp(BATCH_FIRST, BATCH_FIRST_MAX);
        }
        self
    }

    /// Passes over the keys before `first`; with `None`, over all.
    pub fn seek(&mut self, first: Option<&Key>) {
        for source in &mut self.sources {
            source.found.retain(|found| first.is_some_and(|first| found.key >= *first));
            if source.rest.as_ref().is_some_and(|rest| first.is_none_or(|first| rest < first)) {
                (source.rest, source.batch) = (first.cloned(), BATCH_FIRST);
            }
        }
    }

    fn advance(&mut self) -> Result<Option<Found>, ReadError> {
        if let Keys::One(_) = self.keys {
            // Only interactive transactions ask for `next`, and they search for single keys.
            let Some(key) = self.sources[0].rest.take() else { return Ok(None) };
            return Ok(Some(Found { head: self.reader.head(&key, self.at)?, next: None, key }));
        }
        for index in 0..self.sources.len() {
            while self.sources[index].found.is_empty()
                && let Some(from) = self.sources[index].rest.take()
            {
                self.refill(index, &from)?;
            }
        }
        let fronts = self.sources.iter().enumerate();
        let first = fronts.filter_map(|(index, it)| Some((&it.found.front()?.key, index))).min();
        let Some((_, index)) = first else { return Ok(None) };
        let mut found = self.sources[index].found.pop_front().expect("just seen");
        for source in &mut self.sources[index + 1..] {
            if source.found.front().is_some_and(|same| same.key == found.key) {
                let same = source.found.pop_front().expect("just seen");
                found.head = found.head.into_iter().chain(same.head).max_by_key(|it| it.revision);
                found.next = found.next.into_iter().chain(same.next).min_by_key(|it| it.revision);
            }
        }
        Ok(Some(found))
    }

    fn refill(&mut self, index: usize, from: &Key) -> Result<(), ReadError> {
        if self.end.as_ref().is_some_and(|end| end <= from) {
            return Ok(());
        }
        let tables = self.reader.tables;
        match (index, &tables.flushing) {
            (0, _) => self.refill_from_memory(index, &tables.fresh(), from)?,
            (1, Some(flushing)) => self.refill_from_memory(index, flushing, from)?,
            (1, None) => {}
            _ => self.refill_from_file(index, from)?,
        }
        self.sources[index].batch = BATCH_MAX.min(2 * self.sources[index].batch);
        Ok(())
    }

    fn refill_from_memory(
        &mut self,
        index: usize,
        table: &Memtable,
        from: &Key,
    ) -> Result<(), ReadError> {
        let source = &mut self.sources[index];
        let in_range = |(key, _): &(&Key, _)| self.end.as_ref().is_none_or(|end| *key < end);
        for (visited, (key, versions)) in table.keys_from(from).take_while(in_range).enumerate() {
            self.reader.charge(1)?;
            if visited == source.batch {
                source.rest = Some(key.clone());
                break;
            }
            if self.keys.contains(key) && self.slots.holds_key(key) {
                let (earlier, later) =
                    versions.split_at(versions.partition_point(|it| it.head.revision <= self.at));
                let [head, next] = [earlier.last(), later.first()].map(|it| Some(it?.head));
                source.found.push_back(Found { key: key.clone(), head, next });
            }
        }
        Ok(())
    }

    fn refill_from_file(&mut self, index: usize, from: &Key) -> Result<(), ReadError> {
        self.reader.charge(SEEK_COST)?;
        let (source, disk) = (&mut self.sources[index], &self.reader.tables.disk);
        // The key that the walk is at, whether it is wanted, and how many versions it has had.
        let (mut current, mut is_wanted, mut versions) = (Vec::new(), false, 0);
        let mut visited = 0;
        let passed = disk.walk(from, self.end.as_deref(), &mut |key, head| {
            if visited == 0 || *key != *current {
                if visited >= source.batch {
                    source.rest = Some(Key::copy_from_slice(key));
                    return false;
                }
                key.clone_into(&mut current);
                (is_wanted, versions) = (self.keys.contains(key) && self.slots.holds_key(key), 0);
                if is_wanted {
                    let key = Key::copy_from_slice(key);
                    source.found.push_back(Found { key, head: None, next: None });
                }
            }
            (visited, versions) = (visited + 1, versions + 1);
            match source.found.back_mut().filter(|_| is_wanted) {
                Some(found) if head.revision <= self.at => found.head = Some(head),
                Some(found) => found.next = found.next.or(Some(head)),
                None => {}
            }
            versions < VERSIONS_MAX
        })?;
        self.reader.meter.add((visited + passed) as Cost);
        if versions == VERSIONS_MAX {
            source.rest = Some(successor(&current));
            if let Some(found) = source.found.back_mut().filter(|it| is_wanted && it.next.is_none())
            {
                self.reader.charge(2 * SEEK_COST)?;
                found.head = disk.head(&current, self.at)?;
                found.next = disk.head_after(&current, self.at)?;
            }
        }
        Ok(())
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<Found, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}
