//! The store as a transaction's operations so far have left it.
//!
//! A request of a few kilobytes can rewrite gigabytes, or name a range of a million keys a thousand
//! times. So a stored value is read only when it is needed, and is not kept; and a range that has
//! been deleted or found empty is not visited again.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use pulsetree_pulse::Revision;

use super::ranges::Ranges;
use super::{Op, OpResult, RANGE_LIMIT_MAX, RESULT_BYTES_MAX, ReadPoint, Stride, Update};
use crate::model::{Head, Key, Keys, LeaseId, Record, SlotSet, Stamp};
use crate::store::{Effects, ReadError, Reader, Scan, Write};

/// A range stops early, and says that there is more, once the results reach this size.
const PAGE_BYTES_MAX: usize = RESULT_BYTES_MAX / 2;
/// A row of this many deleted keys is remembered.
const DELETED_ROW_MIN: usize = 8;

pub(super) struct Run<'a> {
    store: &'a Reader<'a>,
    at: Revision,
    slots: SlotSet,
    /// The keys that were put, and perhaps deleted since.
    writes: BTreeMap<Key, Pending>,
    /// The single keys and the ranges in which nothing stored counts.
    erased_keys: BTreeSet<Key>,
    erased: Ranges,
    released: Vec<(Keys, LeaseId)>,
    has_written: bool,
}

struct Pending {
    was_live: bool,
    live: Option<(Stamp, Value)>,
}

/// A value that is put together only when it is needed.
#[derive(Default)]
struct Value {
    /// The revision of the stored value that it starts with, and its length once that is known.
    stored: Option<(Revision, Option<usize>)>,
    first: Bytes,
    appended: Vec<Bytes>,
}

impl Value {
    fn of(first: Bytes) -> Self {
        Self { first, ..Self::default() }
    }

    fn is_given(&self) -> bool {
        self.stored.is_none() && self.appended.is_empty()
    }

    fn bytes(&self, store: &Reader<'_>, key: &Key) -> Result<Bytes, ReadError> {
        let first = match self.stored {
            Some((revision, _)) => store.value(key, revision)?,
            None => self.first.clone(),
        };
        if self.appended.is_empty() {
            return Ok(first);
        }
        let parts: Vec<&[u8]> =
            [&first].into_iter().chain(&self.appended).map(|it| &**it).collect();
        let whole = parts.concat();
        store.count_bytes(whole.len());
        Ok(whole.into())
    }

    fn length(&mut self, store: &Reader<'_>, key: &Key) -> Result<usize, ReadError> {
        let first = match &mut self.stored {
            Some((_, Some(length))) => *length,
            Some((revision, length)) => *length.insert(store.value(key, *revision)?.len()),
            None => self.first.len(),
        };
        Ok(first + self.appended.iter().map(Bytes::len).sum::<usize>())
    }
}

impl<'a> Run<'a> {
    pub fn new(store: &'a Reader<'a>, point: ReadPoint, slots: SlotSet) -> Self {
        let (writes, erased_keys, erased, released) = Default::default();
        Self {
            store,
            at: point.after,
            slots,
            writes,
            erased_keys,
            erased,
            released,
            has_written: false,
        }
    }

    /// Whether what the store has for the key no longer counts.
    fn is_changed(&self, key: &Key) -> bool {
        self.writes.contains_key(key)
            || self.erased_keys.contains(key)
            || self.erased.end_around(key).is_some()
    }

    pub fn write(&mut self, op: &Op) -> Result<(), ReadError> {
        self.has_written |= !matches!(op, Op::Read { .. } | Op::Scan { .. } | Op::Nested(_));
        match op {
            Op::Put { key, value } if self.slots.holds_key(key) => {
                *self.put(key, Some(LeaseId::NONE))?.0 = Value::of(value.clone());
            }
            Op::Set { key, value, lease } if self.slots.holds_key(key) => {
                let (kept, _) = self.put(key, *lease)?;
                if let Some(value) = value {
                    *kept = Value::of(value.clone());
                }
            }
            Op::Update { key, update } if self.slots.holds_key(key) => {
                let store = self.store;
                let (value, existed) = self.put(key, None)?;
                if let Update::Append(tail) = update {
                    value.appended.push(tail.clone());
                } else {
                    let old = existed.then(|| value.bytes(store, key)).transpose()?;
                    *value = Value::of(update.apply(key, old.as_deref()).unwrap_or_default().0);
                }
            }
            Op::Delete(keys) => {
                let own = self.writes.range_mut(keys.start().clone()..);
                for (_, write) in own
                    .take_while(|(key, _)| is_before_end(keys, key))
                    .filter(|(key, _)| keys.contains(key))
                {
                    self.store.charge(1)?;
                    write.live = None;
                }
                match keys.clone() {
                    Keys::One(key) => drop(self.erased_keys.insert(key)),
                    Keys::Range { start, end } => self.erased.insert(start, end),
                }
            }
            Op::Release(keys, lease) => self.released.push((keys.clone(), *lease)),
            _ => {}
        }
        Ok(())
    }

    /// Gives the key its next version. Returns its value so far, and whether it had one. With no
    /// `lease`, the key keeps its own.
    fn put(&mut self, key: &Key, lease: Option<LeaseId>) -> Result<(&mut Value, bool), ReadError> {
        let mut write = match self.writes.remove(key) {
            Some(write) => write,
            None => {
                let head = self.store.head(key, self.at)?;
                let stored = head.and_then(|Head { revision, stamp, .. }| {
                    Some((stamp?, Value { stored: Some((revision, None)), ..Value::default() }))
                });
                Pending {
                    was_live: stored.is_some(),
                    live: stored.filter(|_| !self.is_changed(key)),
                }
            }
        };
        let existed = write.live.is_some();
        let absent = || (Stamp { created: self.at.next(), ..Stamp::default() }, Value::default());
        let (stamp, _) = write.live.get_or_insert_with(absent);
        (stamp.version, stamp.lease) =
            (stamp.version.saturating_add(1), lease.unwrap_or(stamp.lease));
        let write = self.writes.entry(key.clone()).or_insert(write);
        Ok((&mut write.live.as_mut().expect("just put").1, existed))
    }

    /// The result of the update that was written last; 0 if its key is in another slot.
    pub fn updated(&mut self, key: &Key, update: &Update) -> Result<i64, ReadError> {
        let Some((_, value)) = self.writes.get_mut(key).and_then(|write| write.live.as_mut())
        else {
            return Ok(0);
        };
        Ok(match update {
            Update::Append(_) => value.length(self.store, key)? as i64,
            _ => str::from_utf8(&value.first).ok().and_then(|it| it.parse().ok()).unwrap_or(0),
        })
    }

    /// The scan's next key that is live, and that no operation has changed.
    fn next_unchanged(&mut self, scan: &mut Scan<'_>) -> Result<Option<(Key, Head)>, ReadError> {
        // The first and the last of a row of deleted keys, and their number.
        let mut row: Option<(Key, Key, usize)> = None;
        let mut live = None;
        while let Some(found) = scan.next().transpose()? {
            if let Some(end) = self.erased.end_around(&found.key) {
                scan.seek(end);
                continue;
            }
            let key = found.key.clone();
            live = found.live().filter(|_| !self.is_changed(&key));
            if live.is_some() {
                break;
            }
            row = Some(row.map_or((key.clone(), key.clone(), 1), |(first, _, count)| {
                (first, key, count + 1)
            }));
        }
        if let Some((first, last, DELETED_ROW_MIN..)) = row {
            self.erased.insert(first, Some(last));
        }
        Ok(live)
    }

    /// The keys among `keys` that operations have put, in order.
    fn own<'b>(&'b self, keys: &'b Keys) -> impl Iterator<Item = (&'b Key, &'b (Stamp, Value))> {
        let near = self.writes.range(keys.start().clone()..);
        let inside = near
            .take_while(|(key, _)| is_before_end(keys, key))
            .filter(|(key, _)| keys.contains(key));
        inside.filter_map(|(key, write)| Some((key, write.live.as_ref()?)))
    }

    pub fn count(&mut self, keys: &Keys) -> Result<u64, ReadError> {
        if !self.has_written {
            return self.store.count(keys, self.at, self.slots);
        }
        let mut count = self.own(keys).count() as u64;
        self.store.charge(count)?;
        let mut scan = self.store.scan_all(keys, self.at, self.slots);
        while self.next_unchanged(&mut scan)?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    /// `bytes` is the size of the results so far.
    pub fn leased(
        &self,
        keys: &Keys,
        lease: LeaseId,
        mut bytes: usize,
    ) -> Result<OpResult, ReadError> {
        let mut records = Vec::new();
        for live in self.store.scan_leased(lease, keys, self.at, self.slots) {
            if records.len() == RANGE_LIMIT_MAX as usize
                || (!records.is_empty() && bytes > PAGE_BYTES_MAX)
            {
                return Ok(OpResult::Read { records, more: true });
            }
            let (key, head) = live?;
            let record = head.stamp.unwrap_or_default().record(key, head.revision, Bytes::new());
            bytes += record.bytes();
            records.push(record);
        }
        Ok(OpResult::Read { records, more: false })
    }

    /// Reads these slots' share of a page, and counts all their keys in the range.
    pub fn scan(
        &mut self,
        keys: &Keys,
        limit: usize,
        revision: Option<Revision>,
        with_values: bool,
        bytes: usize,
    ) -> Result<OpResult, ReadError> {
        let limit = share_of(limit, self.slots & keys.slots(), keys.slots());
        let (records, more) = self.read(keys, limit, revision, with_values, bytes)?;
        let rest = records.last().filter(|_| more).map(|last| keys.clone().after(&last.key));
        let unread = match (rest, revision) {
            (None, _) => 0,
            (Some(rest), None) => self.count(&rest)?,
            (Some(rest), Some(revision)) => self.store.count(&rest, revision, self.slots)?,
        };
        Ok(OpResult::Scanned { count: records.len() as u64 + unread, records, more })
    }

    /// Returns the records, and whether there are more. `bytes` is the size of the results so far.
    pub fn read(
        &mut self,
        keys: &Keys,
        limit: usize,
        revision: Option<Revision>,
        with_values: bool,
        mut bytes: usize,
    ) -> Result<(Vec<Record>, bool), ReadError> {
        let (store, at) = (self.store, revision.unwrap_or(self.at));
        if let Keys::One(key) = keys
            && with_values
            && self.slots.holds_key(key)
            && (revision.is_some() || !self.is_changed(key))
        {
            return Ok((store.read(key, at)?.into_iter().collect(), false));
        }

        let own = self.own(keys).filter(|_| revision.is_none()).take(limit + 1);
        let own: Vec<Key> = own.map(|(key, _)| key.clone()).collect();
        store.charge(own.len() as u64)?;
        let mut own = own.into_iter().peekable();
        // The past is read without the transaction's own changes.
        let point = ReadPoint { after: at, horizon: at, lapsed: 0, marked: None };
        let mut past = revision.map(|_| Run::new(store, point, self.slots));
        let mut scan = store.scan_all(keys, at, self.slots).expecting(limit + 1);
        let mut waiting = past.as_mut().unwrap_or(self).next_unchanged(&mut scan)?;
        let mut records: Vec<Record> = Vec::new();
        loop {
            let more = waiting.is_some() || own.peek().is_some();
            if !more || records.len() >= limit || (!records.is_empty() && bytes > PAGE_BYTES_MAX) {
                return Ok((records, more));
            }
            let record = match waiting.take_if(|(key, _)| own.peek().is_none_or(|own| *key < *own))
            {
                Some((key, head)) => {
                    waiting = past.as_mut().unwrap_or(self).next_unchanged(&mut scan)?;
                    let value =
                        if with_values { store.listed_value(&key, head)? } else { Bytes::new() };
                    head.stamp.unwrap_or_default().record(key, head.revision, value)
                }
                None => {
                    let key = own.next().expect("there is more");
                    let (stamp, value) = self.writes[&key].live.as_ref().expect("it was put");
                    let value = if with_values { value.bytes(store, &key)? } else { Bytes::new() };
                    stamp.record(key, self.at.next(), value)
                }
            };
            bytes += record.bytes();
            records.push(record);
        }
    }

    /// The writes to the keys from `from` on, and where any further ones start. Nothing may have
    /// been read or counted, since that takes empty ranges for deleted ones.
    pub fn into_effects(self, from: &Key, stride: Stride) -> Result<Effects, ReadError> {
        let Self { store, at, slots, mut writes, erased_keys, erased, released, .. } = self;
        let deletion = || Pending { was_live: true, live: None };
        let singles = erased_keys.into_iter().map(Keys::One);
        let deleted = singles.chain(erased.into_keys()).map(|keys| (keys, None));
        let (mut rest, mut count) = (None::<Key>, 0);
        for (all, lease) in
            deleted.chain(released.into_iter().map(|(keys, lease)| (keys, Some(lease))))
        {
            let keys = all.clone().from(from);
            if rest.as_ref().is_some_and(|rest| keys.start() >= rest) {
                continue;
            }
            let mut live: Box<dyn Iterator<Item = _>> = match lease {
                Some(lease) => Box::new(store.scan_leased(lease, &keys, at, slots)),
                None => Box::new(store.scan(&keys, at, slots)),
            };
            while let Some((key, _)) = live.next().transpose()? {
                if rest.as_ref().is_some_and(|rest| key >= *rest) {
                    break;
                }
                if matches!(keys, Keys::Range { .. }) {
                    if count >= stride.keys && key > *from {
                        rest = Some(key);
                        break;
                    }
                    count += 1;
                }
                if all.contains(&key) {
                    writes.entry(key).or_insert_with(deletion);
                }
            }
        }

        let (mut done, mut bytes) = (Vec::with_capacity(writes.len()), 0);
        for (key, Pending { was_live, live }) in writes {
            if rest.as_ref().is_some_and(|rest| key >= *rest) {
                break;
            }
            if bytes > stride.bytes {
                return Ok(Effects { writes: done, rest: Some(key), backdated: None });
            }
            let live = match live {
                Some((stamp, value)) if value.is_given() => Some((stamp, value.first)),
                Some((stamp, value)) => {
                    let value = value.bytes(store, &key)?;
                    bytes += value.len();
                    Some((stamp, value))
                }
                None => None,
            };
            done.push((key, Write { was_live, live }));
        }
        Ok(Effects { writes: done, rest, backdated: None })
    }
}

/// How many of a page's keys can be expected in `some` of its slots, with three standard deviations
/// and a few keys to spare.
fn share_of(limit: usize, some: SlotSet, all: SlotSet) -> usize {
    let expected = limit * some.len() / all.len();
    limit.min(expected + 3 * expected.isqrt() + 4)
}

/// A range may go on beyond the internal keys, which it does not contain.
fn is_before_end(keys: &Keys, key: &Key) -> bool {
    match keys {
        Keys::One(one) => key <= one,
        Keys::Range { end, .. } => end.as_ref().is_none_or(|end| key < end),
    }
}
