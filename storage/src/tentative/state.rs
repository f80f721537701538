//! Some keys' records in memory, on which transactions are tried.

use std::collections::BTreeMap;

use pulsetree_pulse::Revision;

use crate::model::{Key, Keys, LeaseId, Record};
use crate::txn::{Failure, Guard, Op, OpResult, Path, Txn, Update, VALUE_BYTES_MAX};

#[derive(Clone, Default)]
pub(super) struct State {
    records: BTreeMap<Key, Record>,
    /// What each key that was written had at the last [`Self::keep`].
    undo: BTreeMap<Key, Option<Record>>,
}

impl Extend<Record> for State {
    fn extend<T: IntoIterator<Item = Record>>(&mut self, records: T) {
        self.records.extend(records.into_iter().map(|record| (record.key.clone(), record)));
    }
}

impl State {
    pub fn select<'a>(&'a self, keys: &'a Keys) -> impl Iterator<Item = &'a Record> + Clone {
        self.records
            .range(keys.start().clone()..)
            .map(|(_, it)| it)
            .take_while(|it| keys.contains(&it.key))
    }

    pub fn holds(&self, guard: &Guard) -> bool {
        guard.holds_on(self.select(&guard.keys))
    }

    pub fn path(&self, txn: &Txn) -> Path {
        let branches =
            txn.clauses().iter().map(|clause| clause.guards.iter().all(|guard| self.holds(guard)));
        Path { branches: branches.collect(), backdated: None }
    }

    /// Any operation but a put, a delete or an update does nothing.
    pub fn write(&mut self, op: &Op, revision: Revision) -> Result<(), Failure> {
        let (key, value, lease) = match op {
            Op::Put { key, value } => (key, value.clone(), LeaseId::NONE),
            // A buffer that is this state's own grows in place, so a row of appends copies it once.
            Op::Update { key, update: Update::Append(tail) }
                if self.undo.contains_key(key)
                    && self
                        .records
                        .get(key)
                        .is_some_and(|it| it.value.len() + tail.len() <= VALUE_BYTES_MAX) =>
            {
                let record = self.records.get_mut(key).expect("just seen");
                let mut value = Vec::from(std::mem::take(&mut record.value));
                value.extend_from_slice(tail);
                (key, value.into(), record.lease)
            }
            Op::Update { key, update } => {
                let old = self.records.get(key);
                (
                    key,
                    update.apply(key, old.map(|it| &it.value[..]))?.0,
                    old.map_or(LeaseId::NONE, |it| it.lease),
                )
            }
            Op::Delete(keys) => {
                for key in self.select(keys).map(|it| it.key.clone()).collect::<Vec<_>>() {
                    let old = self.records.remove(&key);
                    self.undo.entry(key).or_insert(old);
                }
                return Ok(());
            }
            _ => return Ok(()),
        };
        let (create_revision, version) = self
            .records
            .get(key)
            .map_or((revision, 1), |old| (old.create_revision, old.version.saturating_add(1)));
        let record = Record {
            key: key.clone(),
            value,
            create_revision,
            mod_revision: revision,
            version,
            lease,
        };
        let old = self.records.insert(key.clone(), record);
        self.undo.entry(key.clone()).or_insert(old);
        Ok(())
    }

    pub fn keep(&mut self) {
        self.undo.clear();
    }

    pub fn roll_back(&mut self) {
        while let Some((key, old)) = self.undo.pop_first() {
            self.records.remove(&key);
            self.extend(old);
        }
    }

    /// The result of a read or a nested clause. A write's means nothing.
    pub fn result(&self, op: &Op, path: &Path) -> OpResult {
        let Op::Read { keys, limit, with_values, .. } = op else { return op.blank_result(path) };
        let mut rest = self.select(keys).cloned();
        let mut records: Vec<_> = rest.by_ref().take(*limit as usize).collect();
        for record in records.iter_mut().filter(|_| !with_values) {
            record.value.clear();
        }
        OpResult::Read { records, more: rest.next().is_some() }
    }
}
