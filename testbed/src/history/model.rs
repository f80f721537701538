//! What a transaction means, as plainly as it can be written.

use std::collections::BTreeMap;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::model::{Key, Keys, LeaseId, Record};
use pulsetree_storage::store::Event;
use pulsetree_storage::txn::{Comparison, Failure, Guard, Op, OpResult, Operand, Txn, Update};

pub type State = BTreeMap<Key, Record>;

/// The state after each write.
pub struct Model {
    states: BTreeMap<Revision, State>,
    /// Whether each lease exists, from each revision at which that changes.
    pub leases: BTreeMap<(LeaseId, Revision), bool>,
}

pub struct Run {
    pub succeeded: bool,
    pub results: Vec<OpResult>,
    pub state: State,
    /// The keys whose present state it depends on, besides those that it writes.
    pub seen: Vec<Keys>,
    missing: Option<LeaseId>,
}

impl Default for Model {
    fn default() -> Self {
        Self { states: [(Revision(0), State::new())].into(), leases: BTreeMap::new() }
    }
}

impl Model {
    pub fn at(&self, revision: Revision) -> &State {
        self.states.range(..=revision).next_back().expect("revision 0 is there").1
    }

    pub fn revisions(&self) -> impl Iterator<Item = Revision> + '_ {
        self.states.keys().copied()
    }

    pub fn push(&mut self, revision: Revision, state: State) {
        self.states.insert(revision, state);
    }

    fn has_lease(&self, lease: LeaseId, at: Revision) -> bool {
        let last = self.leases.range((lease, Revision(0))..=(lease, at)).next_back();
        lease == LeaseId::NONE || last.is_some_and(|(_, exists)| *exists)
    }

    /// What a watcher of `keys` sees at `revision`.
    pub fn events(&self, keys: &Keys, revision: Revision, with_previous: bool) -> Vec<Event> {
        let (before, after) = (self.at(revision.previous()), self.at(revision));
        let mut records: State = select(after, keys)
            .into_iter()
            .filter(|it| it.mod_revision == revision)
            .map(|it| (it.key.clone(), it))
            .collect();
        for Record { key, .. } in
            select(before, keys).into_iter().filter(|old| !after.contains_key(&old.key))
        {
            let (value, lease) = (Bytes::new(), LeaseId::NONE);
            records.insert(
                key.clone(),
                Record {
                    key,
                    value,
                    create_revision: Revision(0),
                    mod_revision: revision,
                    version: 0,
                    lease,
                },
            );
        }
        let event = |(key, record)| Event {
            record,
            previous: before.get(&key).filter(|_| with_previous).cloned(),
        };
        records.into_iter().map(event).collect()
    }

    /// Runs `txn` on the state at `after`.
    pub fn run(&self, txn: &Txn, after: Revision) -> Result<Run, Failure> {
        let (missing, outcome) = self.preview(txn, after);
        missing.map_or(outcome, |lease| Err(Failure::NoLease(lease)))
    }

    /// The same, but going on past a put under a lease that does not exist; with the first such.
    pub fn preview(&self, txn: &Txn, after: Revision) -> (Option<LeaseId>, Result<Run, Failure>) {
        let mut run = Run {
            succeeded: false,
            results: Vec::new(),
            state: self.at(after).clone(),
            seen: Vec::new(),
            missing: None,
        };
        run.succeeded = self.holds(txn, 0, after);
        let outcome = self.run_clause(txn, 0, after, &mut run);
        (run.missing, outcome.map(|()| run))
    }

    fn holds(&self, txn: &Txn, clause: u16, after: Revision) -> bool {
        txn.clauses()[usize::from(clause)].guards.iter().all(|guard| {
            let records = select(self.at(after), &guard.keys);
            if records.is_empty() {
                passes(guard, None)
            } else {
                records.iter().all(|record| passes(guard, Some(record)))
            }
        })
    }

    fn run_clause(
        &self,
        txn: &Txn,
        index: u16,
        after: Revision,
        run: &mut Run,
    ) -> Result<(), Failure> {
        let clause = &txn.clauses()[usize::from(index)];
        run.seen.extend(clause.guards.iter().map(|guard| guard.keys.clone()));
        for op in if self.holds(txn, index, after) { &clause.then } else { &clause.otherwise } {
            if let Op::Read { keys, revision: None, .. }
            | Op::Scan { keys, revision: None, .. }
            | Op::Delete(keys) = op
            {
                run.seen.push(keys.clone());
            }
            let result = match op {
                Op::Read { revision: Some(revision), .. }
                | Op::Scan { revision: Some(revision), .. }
                    if *revision > after =>
                {
                    return Err(Failure::FutureRevision(after));
                }
                Op::Read { keys, limit, revision, with_values }
                | Op::Scan { keys, limit, revision, with_values } => {
                    let mut records =
                        select(revision.map_or(&run.state, |revision| self.at(revision)), keys);
                    let (count, more) = (records.len() as u64, records.len() > *limit as usize);
                    records.truncate(*limit as usize);
                    for record in records.iter_mut().filter(|_| !with_values) {
                        record.value.clear();
                    }
                    if matches!(op, Op::Scan { .. }) {
                        OpResult::Scanned { records, more, count }
                    } else {
                        OpResult::Read { records, more }
                    }
                }
                Op::Put { key, value } => {
                    put(&mut run.state, key, value.clone(), LeaseId::NONE, after.next());
                    OpResult::Put
                }
                Op::Set { key, value, lease } => {
                    let old = run.state.get(key).ok_or_else(|| Failure::NoKey(key.clone()));
                    let value = value
                        .clone()
                        .map_or_else(|| old.clone().map(|old| old.value.clone()), Ok)?;
                    let new = lease.map_or_else(|| old.map(|old| old.lease), Ok)?;
                    if lease.is_some() && !self.has_lease(new, after) {
                        run.missing.get_or_insert(new);
                    }
                    put(&mut run.state, key, value, new, after.next());
                    OpResult::Put
                }
                Op::Leased(keys, lease) => {
                    let records =
                        select(self.at(after), keys).into_iter().filter(|it| it.lease == *lease);
                    let records =
                        records.map(|record| Record { value: Bytes::new(), ..record }).collect();
                    OpResult::Read { records, more: false }
                }
                Op::Release(..) => unreachable!("no simulated client sends it"),
                Op::Delete(keys) => {
                    let doomed = select(&run.state, keys);
                    run.state.retain(|_, record| !doomed.contains(record));
                    OpResult::Deleted(doomed.len() as u64)
                }
                Op::Update { key, update } => {
                    let old = run.state.get(key);
                    let (value, result) = updated(key, old.map(|old| &old.value[..]), update)?;
                    let lease = old.map_or(LeaseId::NONE, |old| old.lease);
                    put(&mut run.state, key, value, lease, after.next());
                    OpResult::Updated(result)
                }
                Op::Nested(inner) => {
                    run.results.push(OpResult::Nested(self.holds(txn, *inner, after)));
                    self.run_clause(txn, *inner, after, run)?;
                    continue;
                }
            };
            run.results.push(result);
        }
        Ok(())
    }
}

/// The new value, and the result. No value here comes near the limit of appending.
fn updated(key: &Key, old: Option<&[u8]>, update: &Update) -> Result<(Bytes, i64), Failure> {
    let number = |absent: i64| match old.map(String::from_utf8_lossy) {
        None => Ok(absent),
        Some(text) => text
            .parse()
            .ok()
            .filter(|_| text.len() <= 32)
            .ok_or_else(|| Failure::NotANumber(key.clone())),
    };
    let new = match update {
        Update::Add(by) => {
            number(0)?.checked_add(*by).ok_or_else(|| Failure::Overflow(key.clone()))?
        }
        Update::Min(limit) => number(*limit)?.min(*limit),
        Update::Max(limit) => number(*limit)?.max(*limit),
        Update::Append(tail) => {
            let value = [old.unwrap_or_default(), tail].concat();
            return Ok((value.clone().into(), value.len() as i64));
        }
    };
    Ok((new.to_string().into(), new))
}

fn select(state: &State, keys: &Keys) -> Vec<Record> {
    let is_in = |key: &Key| match keys {
        Keys::One(one) => key == one,
        Keys::Range { start, end } => key >= start && end.as_ref().is_none_or(|end| key < end),
    };
    state.values().filter(|record| is_in(&record.key)).cloned().collect()
}

fn passes(guard: &Guard, record: Option<&Record>) -> bool {
    let ordering = match (&guard.operand, record) {
        (Operand::Value(_), None) => return false,
        (Operand::Value(value), Some(record)) => record.value.cmp(value),
        (Operand::ModRevision(revision), _) => {
            record.map_or(0, |r| r.mod_revision.0).cmp(&revision.0)
        }
        (Operand::CreateRevision(revision), _) => {
            record.map_or(0, |r| r.create_revision.0).cmp(&revision.0)
        }
        (Operand::Version(version), _) => record.map_or(0, |r| r.version).cmp(version),
        (Operand::Lease(lease), _) => record.map_or(0, |r| r.lease.0).cmp(&lease.0),
    };
    match guard.comparison {
        Comparison::Equal => ordering.is_eq(),
        Comparison::NotEqual => ordering.is_ne(),
        Comparison::Less => ordering.is_lt(),
        Comparison::Greater => ordering.is_gt(),
    }
}

fn put(state: &mut State, key: &Key, value: Bytes, lease: LeaseId, revision: Revision) {
    let (create_revision, version) =
        state.get(key).map_or((revision, 1), |old| (old.create_revision, old.version + 1));
    state.insert(
        key.clone(),
        Record { key: key.clone(), value, create_revision, mod_revision: revision, version, lease },
    );
}
