//! A durable copy of some prefixes at one revision, with a changelog of its last changes.
//!
//! Its rows belong to a *generation*. It is filled afresh as a new one, while the old one serves.

use pulsetree_base::codec;
use pulsetree_pulse::Revision;
use serde::{Deserialize, Serialize};

use super::table::{Table, decode};

use crate::disk::StoreError;
use crate::model::{Key, Keys, Record, successor};
use crate::txn::{Op, Txn};

const CHANGELOG_BYTES_MAX: usize = 64 << 20;
/// Changes are passed on in whole revisions, and one that is larger than this is not.
const REPLAY_BYTES_MAX: usize = 4 << 20;
const SWEEP_STEP: usize = 1024;
const DATA: u8 = b'd';
const CHANGELOG: u8 = b'j';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Outcomes,
    Mirror,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Outcomes, Self::Mirror];
}

/// What a copy has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// None starts with another.
    pub(super) prefixes: Vec<Key>,
    pub(super) position: Revision,
    /// The changelog has every change after this.
    since: Revision,
}

impl Extent {
    fn covers(&self, keys: &Keys) -> bool {
        // A prefix of a client's leaves the internal keys out.
        !self.prefixes.is_empty()
            && self.prefixes.iter().any(|prefix| {
                keys.stem().starts_with(prefix) && Keys::prefix(prefix).contains(keys.start())
            })
    }

    /// Whether its changelog would take `other` forward.
    pub(super) fn can_advance(&self, other: &Extent) -> bool {
        (self.since..self.position).contains(&other.position)
            && !other.prefixes.is_empty()
            && other.prefixes.iter().all(|prefix| self.covers(&Keys::prefix(prefix)))
    }
}

/// All the changes after one revision, up to another. A deletion has version 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replay {
    pub(super) after: Revision,
    pub(super) through: Revision,
    pub(super) records: Vec<Record>,
}

#[derive(Default, Serialize, Deserialize)]
struct Header {
    extent: Extent,
    generation: u64,
    /// The last generation that was begun.
    issued: u64,
    changelog_bytes: usize,
}

pub(super) struct Copy {
    kind: Kind,
    header: Header,
    /// The prefixes that it should have.
    pub wanted: Vec<Key>,

    is_filling: bool,
    stored_position: Revision,
    /// Rows from here on may be of abandoned generations.
    sweep_from: Option<Key>,
}

impl Copy {
    pub fn load(table: &mut Table, kind: Kind, mut wanted: Vec<Key>) -> Result<Self, StoreError> {
        wanted.sort();
        wanted.dedup_by(|next, kept| next.starts_with(kept));
        // There are no outcomes at first, so their copy is whole before it has been filled.
        let prefixes = if kind == Kind::Outcomes { wanted.clone() } else { Vec::new() };
        let blank =
            Header { extent: Extent { prefixes, ..Extent::default() }, ..Header::default() };
        let header = table.get(&header_key(kind))?.unwrap_or(blank);
        let (stored_position, sweep_from) = (header.extent.position, Some(vec![kind as u8].into()));
        let mut copy =
            Self { kind, header, wanted, is_filling: false, stored_position, sweep_from };
        if copy.wanted.is_empty() && !copy.prefixes().is_empty() {
            copy.begin_fill(table);
            copy.end_fill(table, Revision(0));
        }
        Ok(copy)
    }

    pub fn extent(&self) -> &Extent {
        &self.header.extent
    }

    pub fn prefixes(&self) -> &[Key] {
        &self.extent().prefixes
    }

    pub fn position(&self) -> Revision {
        self.extent().position
    }

    /// Whether it has never had a row.
    pub fn is_blank(&self) -> bool {
        self.header.generation == 0
            && self.header.changelog_bytes == 0
            && self.extent().since == Revision(0)
    }

    pub fn covers(&self, keys: &Keys) -> bool {
        self.extent().covers(keys)
    }

    pub fn serves(&self, txn: &Txn) -> bool {
        let is_served = |op: &Op| match op {
            Op::Read { keys, revision, .. } | Op::Scan { keys, revision, .. } => {
                self.covers(keys) && revision.is_none_or(|at| at == self.position())
            }
            op => matches!(op, Op::Nested(_)),
        };
        !self.prefixes().is_empty()
            && txn.ops().all(is_served)
            && txn.guards().all(|guard| self.covers(&guard.keys))
    }

    fn key(&self, generation: u64, part: u8, rest: &[u8]) -> Key {
        [&[self.kind as u8][..], &generation.to_be_bytes(), &[part], rest].concat().into()
    }

    fn rows<'a>(
        &self,
        table: &'a Table,
        part: u8,
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Key, bytes::Bytes), StoreError>> + use<'a> {
        let generation = self.header.generation;
        table.rows(self.key(generation, part, b""), self.key(generation, part, from))
    }

    pub fn get(&self, table: &Table, key: &[u8]) -> Result<Option<Record>, StoreError> {
        table.get(&self.key(self.header.generation, DATA, key))
    }

    /// Also returns whether there are more. It stops early at `bytes_max`, but not before the first.
    pub fn page(
        &self,
        table: &Table,
        keys: &Keys,
        limit: usize,
        bytes_max: usize,
    ) -> Result<(Vec<Record>, bool), StoreError> {
        if let Keys::One(key) = keys {
            return Ok((Vec::from_iter(self.get(table, key)?), false));
        }
        let (mut records, mut bytes) = (Vec::new(), 0);
        for row in self.rows(table, DATA, keys.start()) {
            let record: Record = decode(&row?.1)?;
            if !keys.contains(&record.key) {
                break;
            } else if records.len() == limit || bytes > bytes_max {
                return Ok((records, true));
            }
            bytes += record.bytes();
            records.push(record);
        }
        Ok((records, false))
    }

    /// Nothing has changed up to `revision`.
    pub fn skip_to(&mut self, revision: Revision) {
        self.header.extent.position = self.position().max(revision);
    }

    /// Takes all the changes after its position, up to `through`.
    pub fn advance(
        &mut self,
        table: &mut Table,
        records: &[Record],
        through: Revision,
    ) -> Result<(), StoreError> {
        self.skip_to(through);
        if records.is_empty() {
            return Ok(());
        }
        let generation = self.header.generation;
        for record in records {
            let key = self.key(generation, DATA, &record.key);
            if record.version == 0 {
                table.remove(key)
            } else {
                _ = table.set(key, record)
            }
            let place = [&record.mod_revision.0.to_be_bytes()[..], &record.key].concat();
            self.header.changelog_bytes +=
                table.set(self.key(generation, CHANGELOG, &place), record);
        }
        let (mut left, mut since, mut doomed) =
            (self.header.changelog_bytes, self.extent().since, Vec::new());
        let mut oldest = self.rows(table, CHANGELOG, &since.0.to_be_bytes());
        while left > CHANGELOG_BYTES_MAX
            && let Some((key, row)) = oldest.next().transpose()?
        {
            (left, since) =
                (left.saturating_sub(key.len() + row.len()), decode::<Record>(&row)?.mod_revision);
            doomed.push(key);
        }
        drop(oldest);
        for key in doomed {
            table.remove(key);
        }
        (self.header.changelog_bytes, self.header.extent.since) = (left, since);
        self.store(table);
        Ok(())
    }

    /// About `bytes` of the changes that `other` lacks.
    pub fn replay(
        &self,
        table: &Table,
        other: &Extent,
        bytes: usize,
    ) -> Result<Option<Replay>, StoreError> {
        if !self.extent().can_advance(other) {
            return Ok(None);
        }
        let mut replay =
            Replay { after: other.position, through: self.position(), records: Vec::new() };
        let (mut scanned, mut last) = (0, other.position);
        for row in self.rows(table, CHANGELOG, &other.position.next().0.to_be_bytes()) {
            let record: Record = decode(&row?.1)?;
            if (scanned > bytes && record.mod_revision > last) || scanned > REPLAY_BYTES_MAX {
                replay.through = record.mod_revision.previous();
                break;
            }
            (scanned, last) =
                (scanned + codec::encode(&record.key).len() + record.bytes(), record.mod_revision);
            replay.records.extend(
                other.prefixes.iter().any(|it| record.key.starts_with(it)).then_some(record),
            );
        }
        replay.records.retain(|record| record.mod_revision <= replay.through);
        Ok(Some(replay).filter(|it| it.through > it.after))
    }

    pub fn begin_fill(&mut self, table: &mut Table) {
        (self.header.issued, self.is_filling) = (self.header.issued + 1, true);
        self.sweep_from = Some(vec![self.kind as u8].into());
        self.store(table);
    }

    pub fn fill(&mut self, table: &mut Table, records: &[Record]) {
        for record in records {
            _ = table.set(self.key(self.header.issued, DATA, &record.key), record)
        }
    }

    pub fn end_fill(&mut self, table: &mut Table, position: Revision) {
        let (extent, issued) = (
            Extent { prefixes: self.wanted.clone(), position, since: position },
            self.header.issued,
        );
        (self.header, self.is_filling) =
            (Header { extent, generation: issued, issued, changelog_bytes: 0 }, false);
        self.sweep_from = Some(vec![self.kind as u8].into());
        self.store(table);
    }

    /// Stores the position, so that the next run knows how far there were no changes.
    pub fn store_position(&mut self, table: &mut Table) {
        if self.position() > self.stored_position && !self.prefixes().is_empty() {
            self.store(table);
        }
    }

    fn store(&mut self, table: &mut Table) {
        self.stored_position = self.position();
        table.set(header_key(self.kind), &self.header);
    }

    /// Removes some rows of abandoned generations.
    pub fn sweep(&mut self, table: &mut Table) -> Result<(), StoreError> {
        let kept = [Some(self.header.generation), self.is_filling.then_some(self.header.issued)];
        for _ in 0..SWEEP_STEP {
            let Some(from) = self.sweep_from.take() else { break };
            let Some((key, _)) =
                table.rows(vec![self.kind as u8].into(), from).next().transpose()?
            else {
                break;
            };
            let generation = key[1..].first_chunk().map(|bytes| u64::from_be_bytes(*bytes));
            self.sweep_from = Some(match generation.filter(|_| kept.contains(&generation)) {
                Some(generation) => self.key(generation, u8::MAX, b""),
                None => {
                    table.remove(key.clone());
                    successor(&key)
                }
            });
        }
        Ok(())
    }
}

fn header_key(kind: Kind) -> Key {
    vec![b'h', kind as u8].into()
}
