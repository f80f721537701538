//! The real redb files, on a disk that loses power, fills up and rots.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use pulsetree_pulse::{
    Archive, Batch, LogWrite, Number, Position, Promise, Pulse, Revision, Snapshot, Summary, Ticket,
};
use pulsetree_quorum::commit::{Acceptor, Ballot};
use pulsetree_quorum::{Configuration, Incarnation, MemberId, Voters};
use pulsetree_storage::Level;
use pulsetree_storage::dht::JournalWrite;
use pulsetree_storage::disk::{DiskError, LogBatch, LogFile, StoreFile};
use pulsetree_storage::store::{Cursor, Head, Ledger, Memtable, Stamp, StoreWrite, Version};
use redb::{BackendError, StorageBackend};

const SECTOR_BYTES: usize = 512;

/// The files of one machine. Once its budget of operations is spent, they all fail.
#[derive(Debug, Default)]
struct Machine {
    files: [Image; 2],
    budget: Option<u32>,
}

#[derive(Clone, Debug, Default)]
struct Image {
    cached: Vec<u8>,
    flushed: Vec<u8>,
}

#[derive(Clone, Debug)]
struct File(Arc<Mutex<Machine>>, usize);

impl File {
    fn change(&self, change: impl FnOnce(&mut Image)) -> Result<(), BackendError> {
        let machine = &mut *self.0.lock().unwrap();
        if machine.budget == Some(0) {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        machine.budget = machine.budget.map(|budget| budget - 1);
        change(&mut machine.files[self.1]);
        Ok(())
    }
}

impl StorageBackend for File {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().unwrap().files[self.1].cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let machine = self.0.lock().unwrap();
        let bytes = machine.files[self.1].cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(bytes.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|image| image.cached.resize(len as usize, 0))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|image| image.flushed.clone_from(&image.cached))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|image| image.cached[offset as usize..][..data.len()].copy_from_slice(data))
    }
}

/// The machine after a power loss: each unflushed sector, and each change of length, may or may
/// not have reached the disk.
fn power_cycle(machine: &Mutex<Machine>, rng: &mut fastrand::Rng) -> Arc<Mutex<Machine>> {
    let share = rng.choice([0.0, 0.5, 0.95, 1.0]).unwrap();
    let files = machine.lock().unwrap().files.clone().map(|Image { cached, mut flushed }| {
        if rng.f32() < share {
            flushed.resize(cached.len(), 0);
        }
        for (old, new) in flushed.chunks_mut(SECTOR_BYTES).zip(cached.chunks(SECTOR_BYTES)) {
            if old.len() == new.len() && rng.f32() < share {
                old.copy_from_slice(new);
            }
        }
        Image { cached: flushed.clone(), flushed }
    });
    Arc::new(Mutex::new(Machine { files, budget: None }))
}

/// One of the two files, beside a model of what it should hold.
trait Subject: Sized {
    type Model: Clone + Default + PartialEq;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError>;
    /// Makes one random change to both.
    fn change(&self, model: &mut Self::Model, rng: &mut fastrand::Rng) -> Result<(), DiskError>;
    fn read(&self) -> Result<Self::Model, DiskError>;
}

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

impl Subject for LogFile {
    type Model = LogModel;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError> {
        LogFile::open(File(machine.clone(), 0), File(machine.clone(), 1))
    }

    fn change(&self, model: &mut LogModel, rng: &mut fastrand::Rng) -> Result<(), DiskError> {
        model.promise.epoch = model.promise.epoch.next();
        model.pulses.truncate(model.pulses.len().saturating_sub(rng.usize(..3)));
        let kept = model.pulses.len();
        for _ in 0..rng.u8(1..5) {
            let position = Position {
                epoch: model.promise.epoch,
                number: Number(model.base + model.pulses.len() as u64 + 1),
            };
            let batch = Batch {
                origin: MemberId(0),
                incarnation: Incarnation(1),
                first: Ticket(0),
                actions: vec![noise(rng)],
            };
            model.pulses.push(Arc::new(Pulse {
                position,
                revision: Revision(0),
                configuration: None,
                batches: vec![batch],
            }));
        }
        let pulses = model.pulses[kept..].to_vec();
        model.base += model.pulses.drain(..rng.usize(..=kept.min(2))).count() as u64;
        let log = LogWrite {
            promise: Some(model.promise),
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

        let mut batch = LogBatch::default();
        batch.write_log(&log);
        batch.write_journal(&JournalWrite {
            records,
            floor: model.floor,
            ..JournalWrite::default()
        });
        self.commit(batch)
    }

    fn read(&self) -> Result<LogModel, DiskError> {
        let Some(saved) = self.load()? else { return Ok(LogModel::default()) };
        let pulses =
            saved.heads.iter().map(|head| self.pulse(head.position.number).unwrap()).collect();
        let journal = self.load_journal()?;
        let round = |mut acceptor: Acceptor<_>| {
            acceptor.promise(Ballot::first(MemberId(0))).unwrap_err().round
        };
        let rounds = journal
            .records
            .into_iter()
            .map(|(revision, acceptor)| (revision, round(acceptor)))
            .collect();
        Ok(LogModel {
            promise: saved.promise,
            base: saved.base.summary.revision.0,
            pulses,
            rounds,
            floor: journal.floor,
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

impl Subject for StoreFile {
    type Model = StoreModel;

    fn open(machine: &Arc<Mutex<Machine>>) -> Result<Self, DiskError> {
        StoreFile::open(File(machine.clone(), 0), File(machine.clone(), 1))
    }

    fn change(&self, model: &mut StoreModel, rng: &mut fastrand::Rng) -> Result<(), DiskError> {
        let removals: Vec<_> =
            model.versions.keys().filter(|_| rng.u8(0..10) == 0).cloned().collect();
        model.versions.retain(|cursor, _| !removals.contains(cursor));
        let mut versions = Memtable::default();
        for _ in 0..rng.u8(1..30) {
            model.checkpoint += 1;
            let head = Head {
                backdated: None,
                revision: Revision(model.checkpoint),
                stamp: rng.bool().then(Stamp::default),
            };
            let version =
                Version { key: format!("key{}", rng.u8(..60)).into(), head, value: noise(rng) };
            model.versions.insert(version.cursor(), version.clone());
            versions.insert(version);
        }
        let checkpoint = Some(snapshot(model.checkpoint));
        self.write(&StoreWrite {
            versions: Arc::new(versions),
            removals,
            ledger: Ledger::default(),
            checkpoint,
            level: Level::FIRST,
        })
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
        let checkpoint =
            self.load()?.checkpoint.map_or(0, |checkpoint| checkpoint.summary.revision.0);
        Ok(StoreModel { checkpoint, versions })
    }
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
                    while subject.change(&mut attempted, &mut rng).is_ok() {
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

fn never_serves_damage<S: Subject>() {
    let (mut rng, machine) = (fastrand::Rng::with_seed(1), Arc::<Mutex<Machine>>::default());
    let (subject, mut model) = (S::open(&machine).unwrap(), S::Model::default());
    (0..20).for_each(|_| subject.change(&mut model, &mut rng).unwrap());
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
    (0..changes).for_each(|_| log.change(&mut model, &mut rng).unwrap());
    let killed = machine.lock().unwrap().files.clone();
    drop(log);
    (killed, machine.lock().unwrap().files.clone(), model)
}

fn read_log(files: [Image; 2]) -> Result<LogModel, DiskError> {
    <LogFile as Subject>::open(&Arc::new(Mutex::new(Machine { files, budget: None })))?.read()
}

#[test]
fn a_log_whose_tail_has_gone_round_is_whole_and_refuses_any_other_tail() {
    let ([log, tail], _, model) = written_log(900);
    assert!(read_log([log.clone(), tail.clone()]).unwrap() == model);
    let [mut spoiled, mut zeroed] = [tail.clone(), tail];
    spoiled.cached[20] ^= 1;
    zeroed.cached.fill(0);
    let [older, newer] = [10, 1800].map(|changes| written_log(changes).0[1].clone());
    for wrong in [spoiled, zeroed, older, newer, Image::default()] {
        assert!(matches!(read_log([log.clone(), wrong]), Err(DiskError::Damaged(_))));
    }
}

#[test]
fn a_log_that_was_closed_needs_no_tail() {
    let (_, [log, _], model) = written_log(10);
    assert!(read_log([log, Image::default()]).unwrap() == model);
}

#[test]
fn lost_page_checksums_are_rebuilt_from_a_sound_store() {
    let (mut rng, machine) = (fastrand::Rng::with_seed(1), Arc::<Mutex<Machine>>::default());
    let mut model = StoreModel::default();
    <StoreFile as Subject>::open(&machine).unwrap().change(&mut model, &mut rng).unwrap();
    machine.lock().unwrap().files[1] = Image::default();
    assert!(<StoreFile as Subject>::open(&machine).unwrap().read().unwrap() == model);
}
