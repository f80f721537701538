//! Applying the pending writes to committed data.

use std::collections::BTreeMap;

use pulsetree_base::tentative::Id;
use pulsetree_pulse::Revision;

use super::answer::Error;
use super::backlog::{Backlog, REQUEST_COST_MAX};
use super::context::Context;
use super::local::Local;
use super::record::Tentative;
use super::state::State;
use crate::dht::{self, Lost, Reply};
use crate::disk::StoreError;
use crate::model::{Key, Keys, Record, successor};
use crate::store::{Cost, cost_of_bytes};
use crate::txn::{Op, OpResult, RANGE_LIMIT_MAX, RESULT_BYTES_MAX, Txn};

const PENDING_BYTES_MAX: usize = RESULT_BYTES_MAX / 4;
/// This many more keys are read, in case pending writes delete some while the replicas are being
/// asked. Beyond it, a page ends early.
const SLACK: u32 = 16;
/// What it costs to find a record and to copy it.
const RECORD_COST: Cost = 4;
const FOLDS_MAX: usize = 4096;
const FOLD_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The request sees the pending writes, and may add to them.
    Tentative,
    /// The request reads only committed data, from the mirror.
    MirrorRead,
}

pub(super) struct Need {
    pub keys: Keys,
    /// How many records are needed. More `committed` ones may be, since pending writes may delete
    /// some.
    count: u32,
    pub committed: u32,
}

/// The data that a transaction needs.
#[derive(Default)]
pub(super) struct View {
    pub state: State,
    /// The last key that is known, of each range that goes on.
    pub cuts: BTreeMap<Keys, Key>,
    /// The revision of the committed data of each part. `revision` is the latest of these.
    pub revisions: BTreeMap<Keys, Revision>,
    pub revision: Revision,
}

/// What the pending writes have made of single keys, so that a long run of updates is not applied
/// anew for each read.
#[derive(Default)]
pub(super) struct Folds {
    version: u64,
    /// With the modify revision under it, and the last transaction that it includes.
    records: BTreeMap<Key, (Option<Revision>, Id, Option<Record>)>,
}

/// Keeps only the keys up to and with `last`.
pub(super) fn through(keys: &Keys, last: &Key) -> Keys {
    Keys::Range { start: keys.start().clone(), end: Some(successor(last)) }
}

/// Works out which committed records the transaction needs.
pub(super) fn needs(
    cx: &Context,
    local: &mut Local,
    txn: &Txn,
    purpose: Purpose,
) -> Result<Result<Vec<Need>, Error>, StoreError> {
    let deletions = txn.ops().filter_map(|op| match op {
        Op::Delete(Keys::One(_)) => Some(1),
        Op::Delete(_) => Some(RANGE_LIMIT_MAX),
        _ => None,
    });
    let (deleted, mut counts) = (deletions.sum::<u32>(), BTreeMap::new());
    let guarded = txn.guards().map(|guard| (&guard.keys, RANGE_LIMIT_MAX));
    let read = txn.ops().filter_map(|op| {
        if let Op::Read { keys, limit, .. } = op { Some((keys, limit + deleted)) } else { None }
    });
    for (keys, count) in guarded.chain(read) {
        let most = counts.entry(keys.clone()).or_default();
        *most = count.min(RANGE_LIMIT_MAX).max(*most);
    }
    if purpose == Purpose::Tentative && !counts.is_empty() {
        local.review(cx)?;
    }
    let began = local.backlog.meter.spent();
    let needs = counts.into_iter().map(|(keys, count)| {
        if purpose == Purpose::MirrorRead {
            return Ok(Need { keys, count, committed: RANGE_LIMIT_MAX.min(count + SLACK) });
        }
        check_cost(local, began)?;
        let reach = local.backlog.reach(&keys, count as usize, PENDING_BYTES_MAX);
        let near = local
            .backlog
            .written(&keys)
            .take_while(|key| reach.as_ref().is_none_or(|last| *key <= last));
        let spare = if local.backlog.erases(&keys) {
            RANGE_LIMIT_MAX
        } else {
            near.take(RANGE_LIMIT_MAX as usize).count() as u32
        };
        Ok(Need {
            keys: keys.clone(),
            count,
            committed: RANGE_LIMIT_MAX.min(count + spare + SLACK),
        })
    });
    Ok(needs.collect())
}

/// `began` is the reading of the backlog's meter when this step of the request began.
pub(super) fn check_cost(local: &Local, began: Cost) -> Result<(), Error> {
    if local.backlog.meter.spent() - began > REQUEST_COST_MAX {
        Err(Error::TooCostly)
    } else {
        Ok(())
    }
}

/// Puts together what the transaction sees. `reply` is what the replicas gave for the `remote` needs.
pub(super) fn build(
    cx: &Context,
    local: &mut Local,
    folds: &mut Folds,
    remote: &[Need],
    reply: Reply,
    mirrored: &[Need],
    purpose: Purpose,
) -> Result<Result<View, Error>, StoreError> {
    let (mut view, mut bytes, mut fetched) = (View::default(), 0, reply.results.into_iter());
    if purpose == Purpose::Tentative && remote.len() + mirrored.len() > 0 {
        local.review(cx)?;
    }
    let began = local.backlog.meter.spent();
    for (index, Need { keys, count, committed }) in remote.iter().chain(mirrored).enumerate() {
        if let Err(error) = check_cost(local, began) {
            return Ok(Err(error));
        }
        let (records, more, revision) = match fetched.next() {
            Some(OpResult::Read { records, more }) if index < remote.len() => {
                (records, more, reply.revision)
            }
            None if index >= remote.len() && local.mirror.covers(keys) => {
                let room = (RESULT_BYTES_MAX / 2).saturating_sub(bytes);
                let (records, more) =
                    local.mirror.page(&local.table, keys, *committed as usize, room)?;
                (records, more, local.mirror.position())
            }
            _ => return Ok(Err(dht::Error::Unavailable.into())),
        };
        let mut cut = records.last().filter(|_| more).map(|last| last.key.clone());
        if purpose == Purpose::Tentative {
            cut.take_if(|last| local.backlog.erases_all(&keys.clone().after(last)));
            cut = cut
                .into_iter()
                .chain(local.backlog.reach(keys, *count as usize, PENDING_BYTES_MAX))
                .min();
        }
        let (known, mut part) =
            (cut.as_ref().map_or(keys.clone(), |last| through(keys, last)), State::default());
        part.extend(records);
        if purpose == Purpose::Tentative {
            folds.apply(&local.backlog, &mut part, &known, revision);
        }
        for size in part.select(&known).map(Record::bytes) {
            bytes += size;
            local.backlog.meter.add(RECORD_COST + cost_of_bytes(size));
        }
        if bytes > RESULT_BYTES_MAX {
            return Ok(Err(dht::Error::Unreadable(Lost::TooLarge).into()));
        }
        view.state.extend(part.select(&known).cloned());
        view.cuts.extend(cut.map(|last| (keys.clone(), last)));
        view.revisions.insert(keys.clone(), revision);
        view.revision = view.revision.max(revision);
    }
    Ok(Ok(view))
}

impl Folds {
    /// Applies the pending writes to `state`, which has `keys` as of `revision`.
    fn apply(&mut self, backlog: &Backlog, state: &mut State, keys: &Keys, revision: Revision) {
        let (Keys::One(key), false) = (keys, backlog.has_committed() || backlog.erases(keys))
        else {
            apply(state, keys, backlog.pending(keys, revision));
            return;
        };
        if std::mem::replace(&mut self.version, backlog.version) != backlog.version
            || self.records.len() >= FOLDS_MAX
        {
            self.records.clear();
        }
        let base = state.select(keys).next().map(|record| record.mod_revision);
        let fold = self.records.remove(key).filter(|(under, ..)| *under == base);
        let last = match fold
            .and_then(|(_, last, record)| Some((last, record, backlog.writers_after(key, last)?)))
        {
            Some((last, record, later)) => {
                *state = State::default();
                state.extend(record);
                apply(state, keys, later).or(Some(last))
            }
            None => apply(state, keys, backlog.pending(keys, revision)),
        };
        let record = state.select(keys).next().cloned();
        let last = last.filter(|_| record.as_ref().is_none_or(|it| it.bytes() <= FOLD_BYTES_MAX));
        self.records.extend(last.map(|last| (Key::copy_from_slice(key), (base, last, record))));
    }
}

/// Returns the last one's id.
fn apply<'a>(
    state: &mut State,
    keys: &Keys,
    tentatives: impl IntoIterator<Item = &'a Tentative>,
) -> Option<Id> {
    tentatives.into_iter().fold(None, |_, tentative| {
        let ops = tentative.writes().filter(|op| op.writes().is_some_and(|own| own.overlaps(keys)));
        // One that fails here will abort, unless the data changes first.
        for op in ops {
            drop(state.write(op, tentative.revision()));
        }
        Some(tentative.id)
    })
}
