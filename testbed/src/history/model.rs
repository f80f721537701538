//! What a transaction means, as plainly as it can be written.

use std::collections::BTreeMap;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::txn::{
    Comparison, Failure, Guard, Key, Keys, Op, OpResult, Operand, Record, Txn,
};

pub type State = BTreeMap<Key, Record>;

/// The state after each write.
pub struct Model(BTreeMap<Revision, State>);

pub struct Run {
    pub succeeded: bool,
    pub results: Vec<OpResult>,
    pub state: State,
}

impl Default for Model {
    fn default() -> Self {
        Self([(Revision(0), State::new())].into())
    }
}

impl Model {
    pub fn at(&self, revision: Revision) -> &State {
        self.0.range(..=revision).next_back().expect("revision 0 is there").1
    }

    pub fn revisions(&self) -> impl Iterator<Item = Revision> + '_ {
        self.0.keys().copied()
    }

    pub fn push(&mut self, revision: Revision, state: State) {
        self.0.insert(revision, state);
    }

    /// Runs `txn` on the state at `after`.
    pub fn run(&self, txn: &Txn, after: Revision) -> Result<Run, Failure> {
        let mut run = Run { succeeded: false, results: Vec::new(), state: self.at(after).clone() };
        run.succeeded = self.holds(txn, 0, after);
        self.run_clause(txn, 0, after, &mut run)?;
        Ok(run)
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
        for op in if self.holds(txn, index, after) { &clause.then } else { &clause.otherwise } {
            let result = match op {
                Op::Read { revision: Some(revision), .. } if *revision > after => {
                    return Err(Failure::FutureRevision(after));
                }
                Op::Read { keys, limit, revision } => {
                    let mut records =
                        select(revision.map_or(&run.state, |revision| self.at(revision)), keys);
                    let more = records.len() > *limit as usize;
                    records.truncate(*limit as usize);
                    OpResult::Read { records, more }
                }
                Op::Put { key, value } => {
                    put(&mut run.state, key, value.clone(), after.next());
                    OpResult::Put
                }
                Op::Delete(keys) => {
                    let doomed = select(&run.state, keys);
                    run.state.retain(|_, record| !doomed.contains(record));
                    OpResult::Deleted(doomed.len() as u64)
                }
                Op::Add { key, by } => {
                    let text = run
                        .state
                        .get(key)
                        .map_or("0".into(), |record| String::from_utf8_lossy(&record.value));
                    let old: i64 = text.parse().map_err(|_| Failure::NotANumber(key.clone()))?;
                    let sum = old.checked_add(*by).ok_or_else(|| Failure::Overflow(key.clone()))?;
                    put(&mut run.state, key, sum.to_string().into(), after.next());
                    OpResult::Added(sum)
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
    };
    match guard.comparison {
        Comparison::Equal => ordering.is_eq(),
        Comparison::NotEqual => ordering.is_ne(),
        Comparison::Less => ordering.is_lt(),
        Comparison::Greater => ordering.is_gt(),
    }
}

fn put(state: &mut State, key: &Key, value: Bytes, revision: Revision) {
    let (create_revision, version) =
        state.get(key).map_or((revision, 1), |old| (old.create_revision, old.version + 1));
    state.insert(
        key.clone(),
        Record { key: key.clone(), value, create_revision, mod_revision: revision, version },
    );
}
