//! Running the operations of a path on some slots.

use std::collections::BTreeMap;

use bytes::Bytes;
use pulsetree_pulse::Revision;

use super::decide::parse_counter;
use super::{Key, Keys, Moment, Op, OpResult, Path, RESULT_BYTES_MAX, Record, Txn};
use crate::SlotSet;
use crate::store::{Stamp, Store, StoreError};

/// A range stops early, and says that there is more, once the results reach this size.
const PAGE_BYTES_MAX: usize = RESULT_BYTES_MAX / 2;

/// What a transaction does to some slots.
#[derive(Default)]
pub(crate) struct Effects {
    pub writes: BTreeMap<Key, Write>,
    /// One for each operation on the path; `None` if they are too large or were not wanted.
    pub results: Option<Vec<OpResult>>,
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
            Op::Read { .. } => OpResult::Read { records: Vec::new(), more: false },
            Op::Put { .. } => OpResult::Put,
            Op::Delete(_) => OpResult::Deleted(0),
            Op::Add { .. } => OpResult::Added(0),
            Op::Nested(clause) => OpResult::Nested(path.succeeded(*clause)),
        }
    }
}

impl Txn {
    /// Changes nothing. On a path that [`Txn::decide`] would fail, the effects mean nothing.
    pub(crate) fn execute(
        &self,
        path: &Path,
        store: &Store,
        moment: Moment,
        slots: SlotSet,
        with_results: bool,
    ) -> Result<Effects, StoreError> {
        let effects = Effects { results: with_results.then(Vec::new), ..Effects::default() };
        let mut run = Run { store, at: moment.after, slots, effects, result_bytes: 0 };
        for op in self.walk(path) {
            let result = match op {
                Op::Read { keys, limit, revision } if run.effects.results.is_some() => {
                    run.read(keys, *limit as usize, *revision)?
                }
                Op::Put { key, value } if slots.holds_key(key) => {
                    run.put(key, value.clone())?;
                    OpResult::Put
                }
                Op::Add { key, by } if slots.holds_key(key) => run.add(key, *by)?,
                Op::Delete(keys) => run.delete(keys)?,
                _ => op.blank_result(path),
            };
            run.effects.results.take_if(|_| run.result_bytes > RESULT_BYTES_MAX);
            if let Some(results) = &mut run.effects.results {
                results.push(result);
            }
        }
        Ok(run.effects)
    }
}

struct Run<'a> {
    store: &'a Store,
    at: Revision,
    slots: SlotSet,
    effects: Effects,
    result_bytes: usize,
}

impl Run<'_> {
    fn put(&mut self, key: &Key, value: Bytes) -> Result<(), StoreError> {
        let (was_live, before) = match self.effects.writes.get(key) {
            Some(write) => (write.was_live, write.live.as_ref().map(|(stamp, _)| *stamp)),
            None => {
                let stamp = self.store.head(key, self.at)?.and_then(|head| head.stamp);
                (stamp.is_some(), stamp)
            }
        };
        let before = before.unwrap_or(Stamp { created: self.at.next(), ..Stamp::default() });
        let stamp = Stamp { version: before.version.saturating_add(1), ..before };
        self.effects.writes.insert(key.clone(), Write { was_live, live: Some((stamp, value)) });
        Ok(())
    }

    fn add(&mut self, key: &Key, by: i64) -> Result<OpResult, StoreError> {
        let before = match self.effects.writes.get(key) {
            Some(write) => write.live.as_ref().map(|(_, value)| value.clone()),
            None => self.store.record(key, self.at)?.map(|record| record.value),
        };
        let sum = before.and_then(|value| parse_counter(&value)).unwrap_or(0).wrapping_add(by);
        self.put(key, sum.to_string().into())?;
        Ok(OpResult::Added(sum))
    }

    fn delete(&mut self, keys: &Keys) -> Result<OpResult, StoreError> {
        let mut count = 0;
        for (_, write) in self.effects.writes.iter_mut().filter(|(key, _)| keys.contains(key)) {
            count += u64::from(write.live.take().is_some());
        }
        for live in self.store.scan(keys, self.at, self.slots) {
            self.effects.writes.entry(live?.0).or_insert_with(|| {
                count += 1;
                Write { was_live: true, live: None }
            });
        }
        Ok(OpResult::Deleted(count))
    }

    fn read(
        &mut self,
        keys: &Keys,
        limit: usize,
        revision: Option<Revision>,
    ) -> Result<OpResult, StoreError> {
        let none = BTreeMap::new();
        let writes = if revision.is_some() { &none } else { &self.effects.writes };
        let in_range =
            writes.range(keys.start().clone()..).take_while(|(key, _)| keys.contains(key));
        let mut own = in_range
            .filter_map(|(key, write)| {
                let (stamp, value) = write.live.clone()?;
                Some(stamp.record(key.clone(), self.at.next(), value))
            })
            .peekable();
        let mut stored = self.store.scan(keys, revision.unwrap_or(self.at), self.slots);
        let mut next_stored = || {
            stored
                .find(|live| !live.as_ref().is_ok_and(|(key, _)| writes.contains_key(key)))
                .transpose()
        };
        let (mut records, mut waiting) = (Vec::new(), next_stored()?);
        loop {
            let is_full = records.len() >= limit
                || (!records.is_empty() && self.result_bytes > PAGE_BYTES_MAX);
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
                        let value = self.store.value(&key, head.revision)?;
                        Some(head.stamp.unwrap_or_default().record(key, head.revision, value))
                    }
                    None => own.next(),
                };
            self.result_bytes += record.as_ref().map_or(0, Record::bytes);
            records.extend(record);
        }
    }
}
