//! Running the operations of a path on some slots.

use std::collections::BTreeMap;

use bytes::Bytes;
use pulsetree_pulse::Revision;

use super::{
    Key, Keys, LeaseId, Moment, Op, OpResult, Path, RANGE_LIMIT_MAX, RESULT_BYTES_MAX, Record,
    Timestamp, Txn,
};
use crate::SlotSet;
use crate::store::{Stamp, Store, StoreError};

/// A range stops early, and says that there is more, once the results reach this size.
const PAGE_BYTES_MAX: usize = RESULT_BYTES_MAX / 2;

/// What a transaction writes to some slots, from some key on.
pub(crate) struct Effects {
    pub writes: BTreeMap<Key, Write>,
    /// If it deletes a great many keys, these writes end before this one.
    pub rest: Option<Key>,
    pub backdated: Option<Timestamp>,
}

pub(crate) struct Write {
    pub was_live: bool,
    /// `None` deletes the key.
    pub live: Option<(Stamp, Bytes)>,
}

impl Op {
    /// Its result on no slots at all.
    pub(crate) fn blank_result(&self, path: &Path) -> OpResult {
        match self {
            Op::Read { .. } | Op::Leased(..) => OpResult::Read { records: Vec::new(), more: false },
            Op::Put { .. } | Op::Set { .. } => OpResult::Put,
            Op::Delete(_) | Op::Release(..) => OpResult::Deleted(0),
            Op::Update { .. } => OpResult::Updated(0),
            Op::Nested(clause) => OpResult::Nested(path.succeeded(*clause)),
        }
    }
}

// Neither call changes anything. On a path that `decide` would fail, what they return means nothing.
impl Txn {
    /// One result for each operation on the path; `None` if they are too large.
    pub(crate) fn results(
        &self,
        path: &Path,
        store: &Store,
        moment: Moment,
        slots: SlotSet,
    ) -> Result<Option<Vec<OpResult>>, StoreError> {
        let (mut run, mut results) = (Run::new(store, moment, slots), Vec::new());
        for op in self.walk(path) {
            results.push(match op {
                Op::Read { keys, limit, revision, with_values } => {
                    run.read(keys, *limit as usize, *revision, *with_values)?
                }
                Op::Leased(keys, lease) => run.leased(keys, *lease)?,
                Op::Delete(keys) => OpResult::Deleted(run.count(keys)?),
                _ => op.blank_result(path),
            });
            if let (Some(sum), Some(OpResult::Updated(result))) =
                (run.write(op)?, results.last_mut())
            {
                *result = sum;
            }
            run.result_bytes += results.last().map_or(0, OpResult::bytes);
            if run.result_bytes > RESULT_BYTES_MAX {
                return Ok(None);
            }
        }
        Ok(Some(results))
    }

    /// The writes to keys from `from` on, with at most `step` deletions for each range.
    pub(crate) fn effects(
        &self,
        path: &Path,
        store: &Store,
        moment: Moment,
        slots: SlotSet,
        from: &Key,
        step: usize,
    ) -> Result<Effects, StoreError> {
        let mut run = Run::new(store, moment, slots);
        self.walk(path).try_for_each(|op| run.write(op).map(drop))?;
        let (mut writes, mut rest) = (run.writes, None::<Key>);
        let released = self.walk(path).filter_map(|op| match op {
            Op::Release(keys, lease) => Some((keys.clone(), Some(*lease))),
            _ => None,
        });
        for (keys, lease) in run.erased.into_iter().map(|keys| (keys, None)).chain(released) {
            let keys = keys.from(from);
            for (count, live) in store.scan_under(lease, &keys, run.at, slots).enumerate() {
                let (key, _) = live?;
                if rest.as_ref().is_some_and(|rest| key >= *rest) {
                    break;
                }
                if count == step {
                    rest = Some(key);
                    break;
                }
                writes.entry(key).or_insert(Write { was_live: true, live: None });
            }
            rest.iter().for_each(|rest| drop(writes.split_off(rest)));
        }
        writes.retain(|key, _| key >= from);
        Ok(Effects { writes, rest, backdated: path.backdated })
    }
}

/// The store as the operations so far have left it.
struct Run<'a> {
    store: &'a Store,
    at: Revision,
    slots: SlotSet,
    /// The keys that were put, and perhaps deleted since.
    writes: BTreeMap<Key, Write>,
    erased: Vec<Keys>,
    result_bytes: usize,
}

impl<'a> Run<'a> {
    fn new(store: &'a Store, moment: Moment, slots: SlotSet) -> Self {
        Self {
            store,
            at: moment.after,
            slots,
            writes: BTreeMap::new(),
            erased: Vec::new(),
            result_bytes: 0,
        }
    }

    /// Whether what the store has for the key no longer counts.
    fn is_changed(&self, key: &Key) -> bool {
        self.writes.contains_key(key) || self.erased.iter().any(|keys| keys.contains(key))
    }

    /// Returns the result, if it was an update in one of these slots.
    fn write(&mut self, op: &Op) -> Result<Option<i64>, StoreError> {
        match op {
            Op::Put { key, value } if self.slots.holds_key(key) => {
                self.put(key, value.clone(), Some(LeaseId::NONE))?
            }
            Op::Set { key, value, lease } if self.slots.holds_key(key) => {
                let kept = if value.is_none() { self.value(key)? } else { None };
                self.put(key, value.clone().or(kept).unwrap_or_default(), *lease)?;
            }
            Op::Update { key, update } if self.slots.holds_key(key) => {
                let (value, result) =
                    update.apply(key, self.value(key)?.as_deref()).unwrap_or_default();
                self.put(key, value, None)?;
                return Ok(Some(result));
            }
            Op::Delete(keys) => {
                self.writes
                    .iter_mut()
                    .filter(|(key, _)| keys.contains(key))
                    .for_each(|(_, write)| write.live = None);
                self.erased.push(keys.clone());
            }
            _ => {}
        }
        Ok(None)
    }

    fn value(&self, key: &Key) -> Result<Option<Bytes>, StoreError> {
        Ok(match self.writes.get(key) {
            Some(write) => write.live.as_ref().map(|(_, value)| value.clone()),
            None if self.is_changed(key) => None,
            None => self.store.record(key, self.at)?.map(|record| record.value),
        })
    }

    /// With no `lease`, the key keeps its own.
    fn put(&mut self, key: &Key, value: Bytes, lease: Option<LeaseId>) -> Result<(), StoreError> {
        let (was_live, before) = match self.writes.get(key) {
            Some(write) => (write.was_live, write.live.as_ref().map(|(stamp, _)| *stamp)),
            None => {
                let stamp = self.store.head(key, self.at)?.and_then(|head| head.stamp);
                (stamp.is_some(), stamp.filter(|_| !self.is_changed(key)))
            }
        };
        let before = before.unwrap_or(Stamp { created: self.at.next(), ..Stamp::default() });
        let (version, lease) = (before.version.saturating_add(1), lease.unwrap_or(before.lease));
        let stamp = Stamp { version, lease, ..before };
        self.writes.insert(key.clone(), Write { was_live, live: Some((stamp, value)) });
        Ok(())
    }

    fn count(&self, keys: &Keys) -> Result<u64, StoreError> {
        let own = self
            .writes
            .iter()
            .filter(|(key, write)| write.live.is_some() && keys.contains(key))
            .count() as u64;
        self.store
            .scan(keys, self.at, self.slots)
            .try_fold(own, |count, live| Ok(count + u64::from(!self.is_changed(&live?.0))))
    }

    fn leased(&self, keys: &Keys, lease: LeaseId) -> Result<OpResult, StoreError> {
        let (mut records, mut bytes) = (Vec::new(), self.result_bytes);
        for live in self.store.scan_under(Some(lease), keys, self.at, self.slots) {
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

    fn read(
        &self,
        keys: &Keys,
        limit: usize,
        revision: Option<Revision>,
        with_values: bool,
    ) -> Result<OpResult, StoreError> {
        if let Keys::One(key) = keys
            && with_values
            && self.slots.holds_key(key)
            && (revision.is_some() || !self.is_changed(key))
        {
            let records = self.store.read(key, revision.unwrap_or(self.at))?.into_iter().collect();
            return Ok(OpResult::Read { records, more: false });
        }
        let none = BTreeMap::new();
        let writes = if revision.is_some() { &none } else { &self.writes };
        let in_range =
            writes.range(keys.start().clone()..).take_while(|(key, _)| keys.contains(key));
        let mut own = in_range
            .filter_map(|(key, write)| {
                let (stamp, value) = write.live.clone()?;
                Some(stamp.record(
                    key.clone(),
                    self.at.next(),
                    if with_values { value } else { Bytes::new() },
                ))
            })
            .peekable();
        let mut stored = self.store.scan(keys, revision.unwrap_or(self.at), self.slots);
        let mut next_stored = || {
            stored
                .find(|live| {
                    !live.as_ref().is_ok_and(|(key, _)| revision.is_none() && self.is_changed(key))
                })
                .transpose()
        };
        let (mut records, mut waiting, mut bytes) = (Vec::new(), next_stored()?, self.result_bytes);
        loop {
            let is_full = records.len() >= limit || (!records.is_empty() && bytes > PAGE_BYTES_MAX);
            if is_full || (waiting.is_none() && own.peek().is_none()) {
                return Ok(OpResult::Read {
                    records,
                    more: waiting.is_some() || own.peek().is_some(),
                });
            }
            let record =
                match waiting.take_if(|(key, _)| own.peek().is_none_or(|own| *key < own.key)) {
                    Some((key, head)) => {
                        waiting = next_stored()?;
                        let value = if with_values {
                            self.store.value(&key, head.revision)?
                        } else {
                            Bytes::new()
                        };
                        Some(head.stamp.unwrap_or_default().record(key, head.revision, value))
                    }
                    None => own.next(),
                };
            bytes += record.as_ref().map_or(0, Record::bytes);
            records.extend(record);
        }
    }
}
