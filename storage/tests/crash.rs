//! The real redb files, on a disk that loses power, fills up and rots.

mod machine;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId};
use pulsetree_pulse::{
    Archive, Batch, LogWrite, Number, Position, Promise, Pulse, Revision, Snapshot, Summary, Ticket,
};
use pulsetree_quorum::commit::{Acceptor, Ballot};
use pulsetree_quorum::{Configuration, Voters};
use pulsetree_storage::dht::AcceptorWrite;
use pulsetree_storage::disk::{
    DiskError, LogBatch, LogFile, Manifest, Memtable, Rows, StoreFile, StoreWrite, TentativeFile,
};
use pulsetree_storage::model::{Cursor, Head, LeaseId, Level, Stamp, Version};

use machine::{File, Image, Machine, power_cycle};

/// One of the files, beside a model of what it should hold.
trait Subject: Sized {
    type Model: Clone + Default + PartialEq;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError>;
    /// Makes one random change to both.
    fn change(
        &self,
        model: &mut Self::Model,
        level: Level,
        rng: &mut fastrand::Rng,
    ) -> Result<(), DiskError>;
    /// Writes some megabytes, and removes them.
    fn bloat(&self, model: &mut Self::Model, level: Level) -> Result<(), DiskError>;
    fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError>;
    fn read(&self) -> Result<Self::Model, DiskError>;
}

const BLOAT: [&[u8]; 45] = [&[7; 130_000]; 45];

fn noise(rng: &mut fastrand::Rng) -> Bytes {
    let length = if rng.u8(0..8) == 0 { rng.usize(..20_000) } else { rng.usize(..300) };
    std::iter::repeat_with(|| rng.u8(..)).take(length).collect()
}

fn snapshot(number: u64) -> Snapshot {
    let mut summary = Summary::founding(Configuration::Stable(Voters::default()), Revision(number));
    summary.position.number = Number(number);
    Snapshot { summary, state: Bytes::new() }
}

#[derive(Clone, Default, PartialEq)]
struct LogModel {
    promise: Promise,
    base: u64,
    pulses: Vec<Arc<Pulse>>,
    /// The round promised for each transaction above the floor.
    rounds: BTreeMap<Revision, u32>,
    floor: Revision,
}

impl LogModel {
    fn push(&mut self, action: Bytes) {
        let number = Number(self.base + self.pulses.len() as u64 + 1);
        let batch = Batch {
            origin: MemberId(0),
            incarnation: Incarnation(1),
            first: Ticket(0),
            actions: vec![action],
        };
        self.pulses.push(Arc::new(Pulse {
            position: Position { epoch: self.promise.epoch, number },
            revision: Revision(0),
            configuration: None,
            batches: vec![batch],
        }));
    }
}

fn log_batch(write: &LogWrite, level: Level) -> LogBatch {
    let mut batch = LogBatch::default();
    batch.write_log(write);
    if level >= Level::SECOND {
        batch.raise_format();
    }
    batch
}

impl Subject for LogFile {
    type Model = LogModel;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError> {
        LogFile::open(File::open(machine, 0), File::open(machine, 1))
    }

    fn change(
        &self,
        model: &mut LogModel,
        level: Level,
        rng: &mut fastrand::Rng,
    ) -> Result<(), DiskError> {
        model.promise.epoch = model.promise.epoch.next();
        // A snapshot takes the place of the whole log, and may be from before its start.
        let clear = rng.u8(..30) == 0;
        if clear {
            (model.base, model.pulses) =
                ((model.base + rng.u64(..9)).saturating_sub(2), Vec::new());
        }
        model.pulses.truncate(model.pulses.len().saturating_sub(rng.usize(..3)));
        let kept = model.pulses.len();
        for _ in 0..rng.u8(1..5) {
            model.push(noise(rng));
        }
        let pulses = model.pulses[kept..].to_vec();
        model.base += model.pulses.drain(..rng.usize(..=kept.min(2))).count() as u64;
        let log = LogWrite {
            promise: Some(model.promise),
            clear,
            pulses,
            base: Some(snapshot(model.base)),
            ..LogWrite::default()
        };

        model.floor.0 += rng.u64(..2);
        let round = model.promise.epoch.0 as u32;
        let records =
            [(); 2].map(|()| (Revision(model.floor.0 + rng.u64(1..8)), acceptor(round))).to_vec();
        model.rounds.extend(records.iter().map(|(revision, _)| (*revision, round)));
        model.rounds.retain(|revision, _| *revision > model.floor);

        let mut batch = log_batch(&log, level);
        batch.write_acceptors(&AcceptorWrite {
            records,
            floor: model.floor,
            ..AcceptorWrite::default()
        });
        self.write(batch)
    }

    fn bloat(&self, model: &mut LogModel, level: Level) -> Result<(), DiskError> {
        for _ in 0..1500 {
            model.push(Bytes::from_static(&[7; 3000]));
        }
        let pulses = model.pulses.clone();
        self.write(log_batch(&LogWrite { pulses, ..LogWrite::default() }, level))?;
        // The pulses that stay keep redb from cutting the file's end off.
        model.base += model.pulses.drain(..model.pulses.len() - 100).count() as u64;
        let base = Some(snapshot(model.base));
        self.write(log_batch(&LogWrite { base, ..LogWrite::default() }, level))
    }

    fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError> {
        self.shrink(now)
    }

    fn read(&self) -> Result<LogModel, DiskError> {
        let Some(saved) = self.load()? else { return Ok(LogModel::default()) };
        let pulses =
            saved.heads.iter().map(|head| self.pulse(head.position.number).unwrap()).collect();
        let acceptors = self.load_acceptors::<pulsetree_storage::txn::Facts>()?;
        let round = |mut acceptor: Acceptor<_>| {
            acceptor.promise(Ballot::first(MemberId(0))).unwrap_err().round
        };
        let rounds = acceptors
            .records
            .into_iter()
            .map(|(revision, acceptor)| (revision, round(acceptor)))
            .collect();
        Ok(LogModel {
            promise: saved.promise,
            base: saved.base.summary.revision.0,
            pulses,
            rounds,
            floor: acceptors.floor,
        })
    }
}

fn acceptor<V: Clone>(round: u32) -> Acceptor<V> {
    let mut acceptor = Acceptor::default();
    assert!(acceptor.promise(Ballot { round, ..Ballot::first(MemberId(0)) }).is_ok());
    acceptor
}

#[derive(Clone, Default, PartialEq)]
struct StoreModel {
    checkpoint: u64,
    versions: BTreeMap<Cursor, Version>,
}

impl StoreModel {
    /// Returns the write that does the same.
    fn apply(&mut self, values: Vec<Bytes>, removals: Vec<Cursor>, level: Level) -> StoreWrite {
        self.versions.retain(|cursor, _| !removals.contains(cursor));
        let mut versions = Memtable::default();
        for value in values {
            self.checkpoint += 1;
            let stamp = Stamp { lease: LeaseId(self.checkpoint as i64 % 2), ..Stamp::default() };
            let stamp = (value.len() % 3 > 0).then_some(stamp);
            let head = Head { backdated: None, revision: Revision(self.checkpoint), stamp };
            let version = Version { key: format!("key{}", value.len() % 60).into(), head, value };
            self.versions.insert(version.cursor(), version.clone());
            versions.insert(version);
        }
        let (versions, checkpoint) = (Arc::new(versions), Some(snapshot(self.checkpoint)));
        StoreWrite { versions, removals, manifest: Manifest::default(), checkpoint, level }
    }
}

impl Subject for StoreFile {
    type Model = StoreModel;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError> {
        StoreFile::open(File::open(machine, 0), File::open(machine, 1))
    }

    fn change(
        &self,
        model: &mut StoreModel,
        level: Level,
        rng: &mut fastrand::Rng,
    ) -> Result<(), DiskError> {
        let removals: Vec<_> =
            model.versions.keys().filter(|_| rng.u8(0..10) == 0).cloned().collect();
        let values = (0..rng.u8(1..30)).map(|_| noise(rng)).collect();
        self.write(&model.apply(values, removals, level))
    }

    fn bloat(&self, model: &mut StoreModel, level: Level) -> Result<(), DiskError> {
        let mut large = BLOAT.map(Bytes::from_static).to_vec();
        if level >= Level::SECOND {
            // These leave their leaves half empty, which calls for a sweep.
            let small = vec![Bytes::from_static(&[7; 2060]); 1150];
            self.write(&model.apply(small, Vec::new(), Level::FIRST))?;
            // This is more than one write removes.
            large.extend(large.clone());
        }
        let count = large.len();
        self.write(&model.apply(large, Vec::new(), level))?;
        let removals = model.versions.keys().rev().take(count).skip(1).cloned().collect();
        self.write(&model.apply(Vec::new(), removals, level))
    }

    fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError> {
        self.shrink(now)
    }

    fn read(&self) -> Result<StoreModel, DiskError> {
        let (disk, mut versions) = (self.reader()?, BTreeMap::new());
        let mut cursors = Vec::new();
        disk.changes(&Cursor::default(), &mut |cursor, _| {
            cursors.push(cursor);
            true
        })?;
        for cursor in cursors {
            let head = disk.head(&cursor.key, cursor.revision)?.expect("the index lacks a key");
            let value = disk.value(&cursor.key, cursor.revision)?;
            versions.insert(cursor.clone(), Version { key: cursor.key, head, value });
        }
        let mut leased: Vec<_> = (versions.values())
            .filter(|it| it.head.stamp.is_some_and(|stamp| stamp.lease == LeaseId(1)))
            .map(|it| it.key.clone())
            .collect();
        leased.sort();
        leased.dedup();
        let mut from = Vec::new();
        for expected in leased.into_iter().map(Some).chain([None]) {
            assert_eq!(disk.leased_from(LeaseId(1), &from)?, expected);
            from = [&expected.unwrap_or_default()[..], &[0]].concat();
        }
        let checkpoint =
            self.load()?.checkpoint.map_or(0, |checkpoint| checkpoint.summary.revision.0);
        Ok(StoreModel { checkpoint, versions })
    }
}

impl Subject for TentativeFile {
    type Model = BTreeMap<Bytes, Bytes>;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError> {
        TentativeFile::open(File::open(machine, 0))
    }

    fn change(
        &self,
        model: &mut Self::Model,
        _: Level,
        rng: &mut fastrand::Rng,
    ) -> Result<(), DiskError> {
        let row = |_| (vec![rng.u8(..60)].into(), rng.bool().then(|| noise(rng)));
        let rows: BTreeMap<Bytes, _> = (0..10).map(row).collect();
        model.retain(|key, _| !rows.contains_key(key));
        model.extend(rows.iter().filter_map(|(key, row)| Some((key.clone(), row.clone()?))));
        self.write(&Arc::new(rows))
    }

    fn bloat(&self, model: &mut Self::Model, _: Level) -> Result<(), DiskError> {
        let rows = (100..).map(|key| Bytes::from(vec![key])).zip(BLOAT.map(Bytes::from_static));
        self.write(&Arc::new(rows.clone().map(|(key, row)| (key, Some(row))).collect()))?;
        model.extend(rows.clone().last());
        self.write(&Arc::new(rows.take(BLOAT.len() - 1).map(|(key, _)| (key, None)).collect()))
    }

    fn shrink(&self, now: Instant) -> Result<Option<Instant>, DiskError> {
        self.shrink(now)
    }

    fn read(&self) -> Result<Self::Model, DiskError> {
        let (mut model, mut from) = (BTreeMap::new(), Vec::new());
        while let Some((key, row)) = self.first(&from)? {
            from = [&key[..], &[0]].concat();
            model.insert(key, row);
        }
        Ok(model)
    }
}

/// The first write at the second level raises the format, whatever the level of later ones.
fn level(rng: &mut fastrand::Rng) -> Level {
    if rng.u8(..12) == 0 { Level::SECOND } else { Level::FIRST }
}

/// Each life ends at a random operation, perhaps while recovering from the last.
fn survives_failures<S: Subject>() {
    let (mut lost, mut landed) = (0, 0);
    for seed in 0..25 {
        let (mut rng, mut machine) =
            (fastrand::Rng::with_seed(seed), Arc::<Mutex<Machine>>::default());
        drop(S::open(&machine).unwrap());
        let (mut confirmed, mut attempted) = (S::Model::default(), S::Model::default());
        for _ in 0..20 {
            machine.lock().unwrap().budget = Some(rng.u32(..120));
            match S::open(&machine) {
                Err(error) => assert!(matches!(error, DiskError::Io(_)), "seed {seed}: {error}"),
                Ok(subject) => {
                    let found = subject.read().unwrap();
                    assert!(
                        found == confirmed || found == attempted,
                        "seed {seed}: a confirmed write is lost or torn"
                    );
                    *(if found == attempted { &mut landed } else { &mut lost }) += 1;
                    (confirmed, attempted) = (found.clone(), found);
                    while subject.change(&mut attempted, level(&mut rng), &mut rng).is_ok() {
                        confirmed = attempted.clone();
                    }
                }
            }
            // Otherwise the disk was only full, and has been mended.
            if rng.u8(0..4) > 0 {
                machine = power_cycle(&machine, &mut rng);
            }
        }
    }
    assert!(lost > 100 && landed > 30, "{lost} writes under way were lost and {landed} landed");
}

#[test]
fn the_log_keeps_every_confirmed_write_through_power_loss_and_a_full_disk() {
    survives_failures::<LogFile>();
}

#[test]
fn the_store_keeps_every_confirmed_write_through_power_loss_and_a_full_disk() {
    survives_failures::<StoreFile>();
}

/// Shrinks to the end, with a change after each of the first steps.
fn shrink_under_load<S: Subject>(
    subject: &S,
    [confirmed, attempted]: &mut [S::Model; 2],
    level: Level,
) -> Result<(), DiskError> {
    let (mut rng, mut now) = (fastrand::Rng::with_seed(2), Instant::now());
    for step in 0..1000 {
        let next = subject.shrink(now)?;
        now = next.unwrap_or(now);
        if step < 16 {
            subject.change(attempted, level, &mut rng)?;
            confirmed.clone_from(attempted);
        } else if next.is_none() {
            return Ok(());
        }
    }
    panic!("shrinking does not end");
}

/// The power fails at each operation in turn, other than the writes between them.
fn survives_failures_while_shrinking<S: Subject>(level: Level) {
    let (mut rng, machine) = (fastrand::Rng::with_seed(1), Arc::<Mutex<Machine>>::default());
    let (subject, mut model) = (S::open(&machine).unwrap(), S::Model::default());
    for _ in 0..10 {
        subject.change(&mut model, Level::FIRST, &mut rng).unwrap();
    }
    subject.bloat(&mut model, level).unwrap();
    let bloated = machine.lock().unwrap().files.clone();
    for budget in 1.. {
        let machine = Machine::with(bloated.clone());
        let (subject, mut models) = (S::open(&machine).unwrap(), [model.clone(), model.clone()]);
        let mut state = machine.lock().unwrap();
        (state.budget, state.has_free_writes) = (Some(budget), true);
        drop(state);
        let outcome = shrink_under_load(&subject, &mut models, level);
        assert!(matches!(outcome, Ok(()) | Err(DiskError::Io(_))), "{budget}: {outcome:?}");

        let after = power_cycle(&machine, &mut rng);
        let found = S::open(&after).unwrap().read().unwrap();
        assert!(models.contains(&found), "budget {budget}: a confirmed write is lost or torn");
        assert!(after.lock().unwrap().replacements.iter().all(Option::is_none));
        drop(subject);
        let state = machine.lock().unwrap();
        if state.budget != Some(0) {
            let [before, after] = [&bloated, &state.files].map(|files| files[0].cached.len());
            assert!(state.holes > 0 && state.renames > 0, "{} holes", state.holes);
            assert!(after < before / 2, "{before} bytes became {after}");
            break;
        }
    }
}

#[test]
fn the_log_keeps_every_confirmed_write_while_it_shrinks() {
    survives_failures_while_shrinking::<LogFile>(Level::FIRST);
    survives_failures_while_shrinking::<LogFile>(Level::SECOND);
}

#[test]
fn the_store_keeps_every_confirmed_write_while_it_shrinks() {
    survives_failures_while_shrinking::<StoreFile>(Level::FIRST);
    survives_failures_while_shrinking::<StoreFile>(Level::SECOND);
}

#[test]
fn offline_work_keeps_every_confirmed_write_while_it_shrinks() {
    survives_failures_while_shrinking::<TentativeFile>(Level::FIRST);
}

fn never_serves_damage<S: Subject>() {
    let (mut rng, machine) = (fastrand::Rng::with_seed(1), Arc::<Mutex<Machine>>::default());
    let (subject, mut model) = (S::open(&machine).unwrap(), S::Model::default());
    for level in [[Level::FIRST; 10], [Level::SECOND; 10]].concat() {
        subject.change(&mut model, level, &mut rng).unwrap();
    }
    drop(subject);
    let mut noticed = 0;
    for _ in 0..600 {
        let damaged = power_cycle(&machine, &mut rng);
        {
            let bytes = &mut damaged.lock().unwrap().files[0].cached;
            let page = rng.usize(..bytes.len() / 4096) * 4096;
            // The start of a page is where redb keeps its structure and the keys.
            match rng.u8(0..8) {
                0 => bytes[page..page + 4096].fill(0),
                1..=5 => bytes[page + rng.usize(..300)] ^= 1 << rng.u8(..8),
                _ => bytes[page + rng.usize(..4096)] ^= 1 << rng.u8(..8),
            }
        }
        match S::open(&damaged).and_then(|subject| subject.read()) {
            Ok(found) => assert!(found == model, "damage was served"),
            Err(error) => {
                assert!(matches!(error, DiskError::Damaged(_)), "{error}");
                noticed += 1;
            }
        }
    }
    assert!(noticed > 50, "{noticed}");
}

#[test]
fn a_damaged_log_is_refused() {
    never_serves_damage::<LogFile>();
}

#[test]
fn a_damaged_store_is_refused() {
    never_serves_damage::<StoreFile>();
}

/// A log with `changes` since it was last opened, as a kill leaves it and as a close does.
fn written_log(changes: usize) -> ([Image; 2], [Image; 2], LogModel) {
    let (mut rng, machine) = (fastrand::Rng::with_seed(1), Arc::<Mutex<Machine>>::default());
    let (log, mut model) = (<LogFile as Subject>::open(&machine).unwrap(), LogModel::default());
    for _ in 0..changes {
        log.change(&mut model, Level::FIRST, &mut rng).unwrap();
    }
    let killed = machine.lock().unwrap().files.clone();
    drop(log);
    (killed, machine.lock().unwrap().files.clone(), model)
}

fn read_log(files: [Image; 2]) -> Result<LogModel, DiskError> {
    <LogFile as Subject>::open(&Machine::with(files))?.read()
}

#[test]
fn a_log_whose_wal_has_gone_round_is_whole_and_refuses_any_other_wal() {
    let ([log, wal], _, model) = written_log(900);
    assert!(read_log([log.clone(), wal.clone()]).unwrap() == model);
    let [mut spoiled, mut zeroed] = [wal.clone(), wal];
    spoiled.cached[20] ^= 1;
    zeroed.cached.fill(0);
    let [older, newer] = [10, 1800].map(|changes| written_log(changes).0[1].clone());
    for wrong in [spoiled, zeroed, older, newer, Image::default()] {
        assert!(matches!(read_log([log.clone(), wrong]), Err(DiskError::Damaged(_))));
    }
}

#[test]
fn a_log_that_was_closed_needs_no_wal() {
    let (_, [log, _], model) = written_log(10);
    assert!(read_log([log, Image::default()]).unwrap() == model);
}

#[test]
fn lost_page_checksums_are_rebuilt_from_a_sound_store() {
    let (mut rng, machine) = (fastrand::Rng::with_seed(1), Arc::<Mutex<Machine>>::default());
    let mut model = StoreModel::default();
    <StoreFile as Subject>::open(&machine)
        .unwrap()
        .change(&mut model, Level::FIRST, &mut rng)
        .unwrap();
    machine.lock().unwrap().files[1] = Image::default();
    assert!(<StoreFile as Subject>::open(&machine).unwrap().read().unwrap() == model);
}
