//! Checking what clients saw for strict serializability, or under interval isolation, serializability.
//!
//! Each writing transaction also puts a *marker* key of its own, so the final data tells which
//! were applied, how often and at what revision, even those whose answer was lost. The checker
//! replays those on a model in revision order, and demands that every answer matches the model and
//! that the order agrees with real time. It needs nothing from inside the peers, except when
//! each lease began and ended, when isolation changed, and the order within a batch of tentative ones.

mod model;
mod serial;
mod settled;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pulsetree_base::Time;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::Isolation;
use pulsetree_storage::dht::Reply;
use pulsetree_storage::model::{Key, Keys, LeaseId, Record};
use pulsetree_storage::store::Event;
use pulsetree_storage::txn::{Failure, Txn};

use model::{Model, State};

/// The first byte of every marker, and of no other key.
pub const MARKER: u8 = b'~';

/// One request, with all its retries.
#[derive(Clone, Debug)]
pub struct Operation {
    pub txn: Arc<Txn>,
    pub kind: Kind,
    pub began: Time,
    pub ended: Time,
    pub verdict: Verdict,
}

#[derive(Clone, Debug)]
pub enum Kind {
    /// Every path of the transaction puts this marker once.
    Write(Key),
    /// The same, but it is answered before it commits, if it ever does.
    Tentative(Key),
    Read,
    /// Or any other read of an earlier state: a preview, or the commit of what only read.
    LocalRead,
}

#[derive(Clone, Debug)]
pub enum Verdict {
    Done(Reply),
    /// It ran and failed on the data.
    Failed(Failure),
    NotDone,
    Unknown,
}

/// What one watcher was told of the revisions from `from` to `through`.
#[derive(Clone, Debug)]
pub struct Watched {
    pub keys: Keys,
    pub with_previous: bool,
    pub from: Revision,
    pub through: Revision,
    pub events: Vec<Event>,
}

/// Each revision at which a lease began or ended, with whether it then exists.
pub type Tenures = BTreeMap<Revision, (LeaseId, bool)>;

/// What the log has that no client can tell.
#[derive(Default)]
pub struct Log {
    pub tenures: Tenures,
    pub isolations: BTreeMap<Revision, (Key, Option<Isolation>)>,
    /// The keys that each batch puts, in order.
    pub puts: BTreeMap<Revision, Vec<Key>>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Anomaly(String);

fn anomaly<T>(what: &str, operation: &Operation) -> Result<T, Anomaly> {
    Err(Anomaly(format!("{what}: {operation:?}")))
}

/// `last` is all the data, read after every operation had ended or could no longer take effect.
pub fn check(history: &[Operation], last: &[Record]) -> Result<(), Anomaly> {
    check_all(history, &Log::default(), &[], last)
}

/// The same, with leases, interval isolation and watchers.
pub fn check_all(
    history: &[Operation],
    log: &Log,
    watched: &[Watched],
    last: &[Record],
) -> Result<(), Anomaly> {
    let (markers, data): (State, State) = last
        .iter()
        .map(|record| (record.key.clone(), record.clone()))
        .partition(|(key, _)| key[0] == MARKER);
    let applied = applied(history, &markers)?;
    let model = replay(&applied, &settled::batches(history, &markers, log)?, &log.tenures)?;
    let history = &history
        .iter()
        .filter(|it| !matches!(it.kind, Kind::Tentative(_)))
        .cloned()
        .collect::<Vec<_>>();
    if *model.at(Revision(u64::MAX)) != data {
        return Err(Anomaly(format!(
            "the data is {data:?}, not {:?}",
            model.at(Revision(u64::MAX))
        )));
    }
    let clock = Clock::new(history);
    for (&revision, operation) in &applied {
        if revision <= clock.seen_before(operation.began) {
            return anomaly("a write was ordered before something that had ended", operation);
        }
    }
    history.iter().try_for_each(|operation| check_answer(operation, &model, &clock, &applied))?;
    serial::check(history, &applied, &model, log)?;
    watched.iter().try_for_each(|watched| check_events(watched, &model))
}

fn replay(
    applied: &BTreeMap<Revision, &Operation>,
    batches: &settled::Batches<'_>,
    tenures: &Tenures,
) -> Result<Model, Anomaly> {
    let mut model = Model::default();
    model.leases =
        tenures.iter().map(|(&revision, &(lease, exists))| ((lease, revision), exists)).collect();
    for revision in
        applied.keys().chain(batches.keys()).chain(tenures.keys()).copied().collect::<BTreeSet<_>>()
    {
        let mut state = match applied.get(&revision) {
            Some(operation) => match model.run(&operation.txn, revision.previous()) {
                Ok(run) => run.state,
                Err(_) => {
                    return anomaly("a transaction that should have failed was applied", operation);
                }
            },
            None => settled::replay(
                batches.get(&revision).map_or(&[], Vec::as_slice),
                model.at(revision).clone(),
                revision,
            )?,
        };
        let ended = tenures.get(&revision).filter(|(_, exists)| !exists).map(|(lease, _)| *lease);
        state.retain(|key, record| key[0] != MARKER && Some(record.lease) != ended);
        model.push(revision, state);
    }
    Ok(model)
}

fn check_events(watched: &Watched, model: &Model) -> Result<(), Anomaly> {
    let revisions =
        model.revisions().filter(|revision| (watched.from..=watched.through).contains(revision));
    let events: Vec<_> =
        revisions.flat_map(|at| model.events(&watched.keys, at, watched.with_previous)).collect();
    if events != watched.events {
        return Err(Anomaly(format!("a watcher should have seen {events:?}: {watched:?}")));
    }
    Ok(())
}

/// The writes that took effect, by revision.
fn applied<'a>(
    history: &'a [Operation],
    markers: &State,
) -> Result<BTreeMap<Revision, &'a Operation>, Anomaly> {
    let mut applied = BTreeMap::new();
    for operation in history {
        let Kind::Write(marker) = &operation.kind else { continue };
        match (markers.get(marker), &operation.verdict) {
            (None, Verdict::Done(_)) => {
                return anomaly("an acknowledged write was lost", operation);
            }
            (None, _) => {}
            (Some(_), Verdict::NotDone | Verdict::Failed(_)) => {
                return anomaly("a refused write was applied", operation);
            }
            (Some(record), _) if record.version != 1 => {
                return anomaly("a write was applied twice", operation);
            }
            (Some(record), Verdict::Done(reply)) if reply.revision != record.mod_revision => {
                return anomaly("a write was applied at another revision", operation);
            }
            (Some(record), _) => {
                if applied.insert(record.mod_revision, operation).is_some() {
                    return anomaly("two writes share a revision", operation);
                }
            }
        }
    }
    Ok(applied)
}

fn check_answer(
    operation: &Operation,
    model: &Model,
    clock: &Clock,
    applied: &BTreeMap<Revision, &Operation>,
) -> Result<(), Anomaly> {
    let floor = if matches!(operation.kind, Kind::LocalRead) {
        Revision(0)
    } else {
        clock.seen_before(operation.began)
    };
    let run = |after| match operation.kind {
        Kind::LocalRead => model.preview(&operation.txn, after).1,
        _ => model.run(&operation.txn, after),
    };
    match &operation.verdict {
        Verdict::Done(reply) => {
            if reply.revision < floor {
                return anomaly("a read missed something that had ended", operation);
            }
            if applied.range(..=reply.revision).any(|(_, write)| write.began > operation.ended) {
                return anomaly("an answer reflects a write that had not begun", operation);
            }
            let after = if matches!(operation.kind, Kind::Write(_)) {
                reply.revision.previous()
            } else {
                reply.revision
            };
            match run(after) {
                Ok(run) if (run.succeeded, &run.results) == (reply.succeeded, &reply.results) => {
                    Ok(())
                }
                run => anomaly(
                    &format!(
                        "the answer should be {:?}",
                        run.map(|run| (run.succeeded, run.results))
                    ),
                    operation,
                ),
            }
        }
        // The model does not know when compaction runs, and a local read may lag.
        Verdict::Failed(Failure::Compacted(_) | Failure::SnapshotGone(_) | Failure::FutureRevision(_))
        // These are checked with the serial order.
        | Verdict::Failed(Failure::Conflict(_))
        | Verdict::NotDone
        | Verdict::Unknown => Ok(()),
        Verdict::Failed(failure) => {
            let mut moments =
                [floor].into_iter().chain(model.revisions().filter(|&revision| revision > floor));
            match moments
                .any(|after| run(after).err().as_ref() == Some(failure))
            {
                true => Ok(()),
                false => anomaly("a transaction failed that could not have", operation),
            }
        }
    }
}

/// The highest revision that any client had been told, by time.
struct Clock(Vec<(Time, Revision)>);

impl Clock {
    fn new(history: &[Operation]) -> Self {
        let told = history.iter().filter_map(|operation| match &operation.verdict {
            Verdict::Done(reply) => Some((operation.ended, reply.revision)),
            _ => None,
        });
        let mut told: Vec<_> = told.collect();
        told.sort();
        let mut highest = Revision(0);
        for (_, revision) in &mut told {
            highest = highest.max(*revision);
            *revision = highest;
        }
        Self(told)
    }

    fn seen_before(&self, time: Time) -> Revision {
        self.0[..self.0.partition_point(|(ended, _)| *ended < time)]
            .last()
            .map_or(Revision(0), |(_, revision)| *revision)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use pulsetree_storage::txn::{Op, OpResult, ReadSet};

    use super::*;

    fn record(key: &'static str, value: &'static str, revision: u64) -> Record {
        let revision = Revision(revision);
        Record {
            key: key.into(),
            value: value.into(),
            create_revision: revision,
            mod_revision: revision,
            version: 1,
            lease: LeaseId::NONE,
        }
    }

    fn operation(
        ops: Vec<Op>,
        kind: Kind,
        second: u64,
        revision: u64,
        results: Vec<OpResult>,
    ) -> Operation {
        let began = Time::ZERO + Duration::from_secs(second);
        let verdict =
            Verdict::Done(Reply { revision: Revision(revision), succeeded: true, results });
        Operation {
            txn: Arc::new(Txn::of(ops).unwrap()),
            kind,
            began,
            ended: began + Duration::from_millis(1),
            verdict,
        }
    }

    /// At second 1 and revision 5, `a` and `b` are put together.
    fn write() -> (Operation, Vec<Record>) {
        let ops = ["a", "b", "~1"].map(|key| Op::Put { key: key.into(), value: "x".into() });
        let write = operation(ops.into(), Kind::Write("~1".into()), 1, 5, vec![OpResult::Put; 3]);
        (write, ["a", "b", "~1"].map(|key| record(key, "x", 5)).into())
    }

    fn read(kind: Kind, second: u64, revision: u64, found: [bool; 2]) -> Operation {
        let result = |key, found: bool| OpResult::Read {
            records: Vec::from_iter(found.then(|| record(key, "x", 5))),
            more: false,
        };
        let results = vec![result("a", found[0]), result("b", found[1])];
        operation(vec![Op::get("a".into()), Op::get("b".into())], kind, second, revision, results)
    }

    fn complaint(history: &[Operation], last: &[Record]) -> String {
        check(history, last).unwrap_err().0
    }

    #[test]
    fn a_sound_history_passes() {
        let (write, last) = write();
        let reads = [
            read(Kind::Read, 0, 0, [false; 2]),
            read(Kind::Read, 2, 5, [true; 2]),
            read(Kind::LocalRead, 3, 0, [false; 2]),
        ];
        check(&[&[write], &reads[..]].concat(), &last).unwrap();
    }

    #[test]
    fn stale_torn_and_prescient_reads_are_caught() {
        let (write, last) = write();
        for (read, words) in [
            (read(Kind::Read, 2, 0, [false; 2]), "missed"),
            (read(Kind::LocalRead, 2, 5, [true, false]), "should be"),
            (read(Kind::Read, 0, 5, [true; 2]), "ordered before"),
        ] {
            assert!(complaint(&[write.clone(), read], &last).contains(words), "{words}");
        }
    }

    #[test]
    fn a_stale_commit_passes_only_under_interval_isolation_and_in_some_serial_order() {
        let commit = |read: &'static str, keys: [&'static str; 2], revision| {
            let ops = keys.map(|key| Op::Put { key: key.into(), value: "x".into() });
            let mut write = operation(
                ops.into(),
                Kind::Write(keys[1].into()),
                1,
                revision,
                vec![OpResult::Put; 2],
            );
            let reads = vec![Keys::One(read.into())];
            let read_set = ReadSet {
                snapshot: Revision(1),
                reads,
                sealed_after: Revision(1),
                reservation: LeaseId::NONE,
                may_backdate: true,
            };
            write.txn = Arc::new((*write.txn).clone().with_read_set(read_set).unwrap());
            write
        };
        let last =
            [record("a", "x", 5), record("b", "x", 6), record("~1", "x", 5), record("~2", "x", 6)];
        let history =
            |first_reads| [commit(first_reads, ["a", "~1"], 5), commit("a", ["b", "~2"], 6)];
        let isolations = [(Revision(1), (Key::new(), Some(Isolation::Interval)))].into();
        let interval = Log { isolations, ..Log::default() };
        assert!(complaint(&history("c"), &last).contains("had been replaced"));
        check_all(&history("c"), &interval, &[], &last).unwrap();
        let skew = check_all(&history("b"), &interval, &[], &last).unwrap_err();
        assert!(skew.0.contains("no serial order"));
    }

    #[test]
    fn missed_and_repeated_events_are_caught() {
        let (write, last) = write();
        let passes = |seen: &[usize]| {
            let events = seen
                .iter()
                .map(|&index| Event { record: last[index].clone(), previous: None })
                .collect();
            let keys = Keys::Range { start: "a".into(), end: Some("z".into()) };
            let watched = Watched {
                keys,
                with_previous: false,
                from: Revision(1),
                through: Revision(5),
                events,
            };
            check_all(std::slice::from_ref(&write), &Log::default(), &[watched], &last).is_ok()
        };
        assert!(passes(&[0, 1]) && !passes(&[0]) && !passes(&[1, 0]) && !passes(&[0, 1, 1]));
    }

    #[test]
    fn lost_partial_repeated_and_disowned_writes_are_caught() {
        let (write, last) = write();
        let history = std::slice::from_ref(&write);
        assert!(complaint(history, &[]).contains("lost"));
        assert!(complaint(history, &last[1..]).contains("the data is"));
        assert!(complaint(history, &[Record { version: 2, ..last[2].clone() }]).contains("twice"));
        assert!(
            complaint(&[Operation { verdict: Verdict::NotDone, ..write }], &last)
                .contains("refused")
        );
    }
}
