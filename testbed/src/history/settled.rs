//! Checking tentative transactions: each that committed must give, at its place in the order, what
//! its client was told.

use std::collections::BTreeMap;

use bytes::Bytes;
use pulsetree_pulse::Revision;
use pulsetree_storage::model::Key;
use pulsetree_storage::txn::OpResult;

use super::model::{Model, State};
use super::{Anomaly, Kind, Log, Operation, Verdict, anomaly};

/// Those that committed at each revision, in their order.
pub(super) type Batches<'a> = BTreeMap<Revision, Vec<&'a Operation>>;

pub(super) fn batches<'a>(
    history: &'a [Operation],
    markers: &State,
    log: &Log,
) -> Result<Batches<'a>, Anomaly> {
    let mut placed = BTreeMap::new();
    for operation in history {
        let Kind::Tentative(marker) = &operation.kind else { continue };
        let Some(record) = markers.get(marker) else { continue };
        let place = log
            .puts
            .get(&record.mod_revision)
            .and_then(|keys| keys.iter().position(|key| key == marker));
        match place {
            Some(place)
                if record.version == 1 && !matches!(operation.verdict, Verdict::NotDone) =>
            {
                placed.insert((record.mod_revision, place), operation);
            }
            _ => {
                return anomaly(
                    "a tentative write was applied twice, or although it was refused",
                    operation,
                );
            }
        }
    }
    let mut batches = Batches::new();
    for ((revision, _), it) in placed {
        batches.entry(revision).or_default().push(it);
    }
    Ok(batches)
}

pub(super) fn replay(
    batch: &[&Operation],
    mut state: State,
    revision: Revision,
) -> Result<State, Anomaly> {
    for operation in batch {
        let mut model = Model::default();
        model.push(Revision(0), state);
        let Ok(run) = model.run(&operation.txn, revision.previous()) else {
            return anomaly(
                "a tentative transaction that should have failed was applied",
                operation,
            );
        };
        if let Verdict::Done(reply) = &operation.verdict
            && (reply.succeeded, shown(&reply.results)) != (run.succeeded, shown(&run.results))
        {
            return anomaly(
                &format!("at {revision}, it would have seen {:?}", run.results),
                operation,
            );
        }
        state = run.state;
    }
    Ok(state)
}

/// What a tentative transaction's results promise: the branches, and the keys and values read.
fn shown(results: &[OpResult]) -> Vec<(bool, Vec<(&Key, &Bytes)>)> {
    let shown = results.iter().map(|result| match result {
        OpResult::Read { records, .. } => {
            (true, records.iter().map(|it| (&it.key, &it.value)).collect())
        }
        other => (*other != OpResult::Nested(false), Vec::new()),
    });
    shown.collect()
}
