//! Random transactions over a few keys, so that they collide.

use std::sync::Arc;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::model::{Key, Keys, LeaseId};
use pulsetree_storage::txn::{Clause, Comparison, Guard, Op, Operand, Txn, Update};

use crate::history::{Kind, MARKER};

const GROUP: &str = "k{g}";
const BULK_KEYS_MAX: usize = 120;
const BULK_BYTES_MAX: usize = 20_000;

pub struct Workload {
    rng: fastrand::Rng,
    keys: usize,
    made: u64,
    /// Whether the transaction being made keeps to one group.
    in_group: bool,
    /// Whether it keeps to what means the same while it is pending as in the end.
    is_tentative: bool,
    /// A revision that some client was told.
    pub revision: Revision,
    /// Keys are put under the leases from 1 to this.
    pub leases: i64,
    /// How many in ten transactions are interactive.
    pub interactive: u8,
    /// Whether clients change the isolation now and then.
    pub isolates: bool,
    /// Whether some values are larger than a write to the store, and ranges have hundreds of keys.
    pub is_bulky: bool,
    /// Whether some reads count their ranges, which every peer must be at level 2 for.
    pub scans: bool,
}

impl Workload {
    pub fn new(seed: u64, keys: usize) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            keys,
            made: 0,
            in_group: false,
            is_tentative: false,
            revision: Revision(0),
            leases: 0,
            interactive: 0,
            isolates: false,
            is_bulky: false,
            scans: false,
        }
    }

    pub fn generate(&mut self) -> (Arc<Txn>, Kind) {
        self.made += 1;
        self.in_group = self.rng.u8(0..5) == 0;
        let writes = self.is_tentative || self.rng.u8(0..10) < 6;
        let mut clauses = Vec::new();
        self.clause(&mut clauses, writes, 0);
        let kind = if writes {
            if self.is_bulky && !self.is_tentative && self.rng.u8(0..6) == 0 {
                let stem = String::from_utf8_lossy(&self.key()).into_owned();
                let put =
                    |index| Op::Put { key: format!("{stem}/{index}").into(), value: "1".into() };
                clauses[0].then.extend((0..self.rng.usize(..BULK_KEYS_MAX)).map(put));
            }
            let (marker, put) = self.marker(&clauses[0].then);
            clauses[0].then.push(put.clone());
            clauses[0].otherwise.push(put);
            if self.is_tentative { Kind::Tentative(marker) } else { Kind::Write(marker) }
        } else if self.rng.u8(0..4) == 0 {
            Kind::LocalRead
        } else {
            Kind::Read
        };
        if self.scans && matches!(kind, Kind::Read | Kind::Write(_)) {
            for op in &mut clauses[0].then {
                // With so small a limit, no replica sends less than a whole page.
                if let Op::Read { keys, limit: limit @ ..=4, revision, with_values } = op.clone() {
                    *op = Op::Scan { keys, limit, revision, with_values };
                }
            }
        }
        (Arc::new(clauses.try_into().expect("the workload is valid")), kind)
    }

    pub fn generate_tentative(&mut self) -> (Arc<Txn>, Kind) {
        let leases = std::mem::take(&mut self.leases);
        self.is_tentative = true;
        let generated = self.generate();
        (self.is_tentative, self.leases) = (false, leases);
        generated
    }

    /// The operations of each request of an interactive transaction, and the kind of its commit.
    pub fn generate_steps(&mut self) -> (Vec<Vec<Op>>, Kind) {
        self.made += 1;
        self.in_group = self.rng.u8(0..3) == 0;
        let writes = self.rng.u8(0..4) > 0;
        let mut steps: Vec<Vec<_>> = Vec::new();
        for step in 0..self.rng.u8(1..4) + u8::from(writes) {
            let ops = (0..self.rng.u8(1..3))
                .map(|_| self.op(&mut Vec::new(), writes && step > 0, u8::MAX));
            steps.push(ops.filter(|op| !matches!(op, Op::Leased(..))).collect());
        }
        if !writes {
            return (steps, Kind::LocalRead);
        }
        let (marker, put) = self.marker(&steps.concat());
        steps.push(vec![put]);
        (steps, Kind::Write(marker))
    }

    /// In the slot of a key that is written anyway, so that it adds no participant.
    fn marker(&self, ops: &[Op]) -> (Key, Op) {
        let written = ops.iter().find_map(|op| match op {
            Op::Put { key, .. } | Op::Update { key, .. } => {
                Some(String::from_utf8_lossy(key).into_owned())
            }
            _ => None,
        });
        let tag = written.filter(|key| !key.starts_with(GROUP)).unwrap_or("g".into());
        let marker: Key = format!("{}{{{tag}}}{}", char::from(MARKER), self.made).into();
        (marker.clone(), Op::Put { key: marker, value: Bytes::new() })
    }

    fn clause(&mut self, clauses: &mut Vec<Clause>, writes: bool, depth: u8) -> u16 {
        let index = clauses.len();
        clauses.push(Clause::default());
        let guards: Vec<_> = (0..self.rng.u8(0..3)).map(|_| self.guard()).collect();
        let then = (0..self.rng.u8(1..4)).map(|_| self.op(clauses, writes, depth)).collect();
        let count = if guards.is_empty() { 0 } else { self.rng.u8(0..3) };
        let otherwise = (0..count).map(|_| self.op(clauses, writes, depth)).collect();
        clauses[index] = Clause { guards, then, otherwise };
        index as u16
    }

    fn op(&mut self, clauses: &mut Vec<Clause>, writes: bool, depth: u8) -> Op {
        match self.rng.u8(if writes { 0..20 } else { 14..20 }) {
            0..=2 if self.leases > 0 => {
                let (value, lease) = (self.value(), self.lease());
                let [value_kept, lease_kept] = [(); 2].map(|()| self.rng.u8(0..8) == 0);
                Op::Set {
                    key: self.key(),
                    value: (!value_kept).then_some(value),
                    lease: (!lease_kept).then_some(lease),
                }
            }
            18 if self.leases > 0 => {
                Op::Leased(self.keys(1), LeaseId(self.rng.i64(1..=self.leases)))
            }
            0..=7 => Op::Put { key: self.key(), value: self.value() },
            8..=11 => {
                let update = match self.rng.u8(0..8) {
                    0 => Update::Min(self.rng.i64(-5..=20)),
                    1 => Update::Max(self.rng.i64(-5..=20)),
                    2 => Update::Append(self.value()),
                    _ => Update::Add(self.rng.i64(-5..=5)),
                };
                Op::Update { key: self.key(), update }
            }
            12..=13 => Op::Delete(self.keys(5)),
            19 if depth < 2 => Op::Nested(self.clause(clauses, writes, depth + 1)),
            _ => {
                let revision =
                    (!self.is_tentative && self.rng.u8(0..6) == 0).then(|| self.recent_revision());
                let with_values = self.leases == 0 || self.rng.u8(0..4) > 0;
                Op::Read { keys: self.keys(3), limit: self.rng.u32(1..8), revision, with_values }
            }
        }
    }

    fn guard(&mut self) -> Guard {
        let comparisons =
            [Comparison::Equal, Comparison::NotEqual, Comparison::Less, Comparison::Greater];
        let operand = match self.rng.u8(0..4) {
            0 => Operand::Value(self.value()),
            1 | 2 if self.is_tentative => Operand::CreateRevision(Revision(0)),
            1 => Operand::ModRevision(self.recent_revision()),
            2 if self.leases > 0 && self.rng.bool() => Operand::Lease(self.lease()),
            2 => Operand::CreateRevision(self.recent_revision()),
            _ => Operand::Version(self.rng.u64(0..4)),
        };
        Guard { keys: self.keys(8), comparison: comparisons[self.rng.usize(..4)], operand }
    }

    fn lease(&mut self) -> LeaseId {
        LeaseId(self.rng.i64(0..=self.leases))
    }

    fn recent_revision(&mut self) -> Revision {
        Revision(self.revision.0.saturating_sub(self.rng.u64(0..30)))
    }

    fn key(&mut self) -> Key {
        let prefix = if self.in_group || self.rng.u8(0..6) == 0 { GROUP } else { "k" };
        format!("{prefix}{}", self.rng.usize(..self.keys)).into()
    }

    /// A range one time in `odds`, and otherwise one key.
    pub fn keys(&mut self, odds: u8) -> Keys {
        match self.rng.u8(0..2 * odds) {
            0 => Keys::prefix(if self.in_group { GROUP } else { "k" }.as_bytes()),
            1 => Keys::Range { start: self.key(), end: Some(self.key()) },
            _ => Keys::One(self.key()),
        }
    }

    fn value(&mut self) -> Bytes {
        match self.rng.u8(0..24) {
            0 => "text".into(),
            2 | 3 if self.is_bulky && !self.is_tentative => {
                vec![b'v'; self.rng.usize(..BULK_BYTES_MAX)].into()
            }
            1 => (i64::MAX - 2).to_string().into(),
            _ => self.rng.u8(0..20).to_string().into(),
        }
    }
}
