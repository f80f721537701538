//! Real files: how much space they take and give back, their formats, and rows of any size.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use pulsetree_base::{Incarnation, MemberId, codec};
use pulsetree_pulse::{
    Archive, Batch, LogWrite, Number, Position, Pulse, Revision, Snapshot, Summary, Ticket,
};
use pulsetree_quorum::{Configuration, Voters};
use pulsetree_storage::disk::{
    Backend, Disk, DiskError, LogBatch, LogFile, Manifest, Memtable, NamedFile, Rows, StoreFile,
    StoreWrite, TentativeFile,
};
use pulsetree_storage::model::{Cursor, Head, Level, Stamp, Version};
use redb::{BackendError, ReadableTable, StorageBackend, TableDefinition};

const MB: u64 = 1 << 20;

/// A directory that counts what its files do, and may claim to be on a small or simple file system.
#[derive(Debug)]
struct Directory {
    path: tempfile::TempDir,
    read_bytes: AtomicU64,
    written_bytes: AtomicU64,
    holes: AtomicU64,
    rewrites: AtomicU64,
    capacity: AtomicU64,
    reserve: AtomicU64,
    lacks_holes: AtomicBool,
    fails_renames: AtomicBool,
}

#[derive(Debug)]
struct Watched(Arc<dyn Backend>, Arc<Directory>);

impl Directory {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            path: tempfile::tempdir().unwrap(),
            read_bytes: 0.into(),
            written_bytes: 0.into(),
            holes: 0.into(),
            rewrites: 0.into(),
            capacity: u64::MAX.into(),
            reserve: 0.into(),
            lacks_holes: false.into(),
            fails_renames: false.into(),
        })
    }

    fn join(&self, name: &str) -> PathBuf {
        self.path.path().join(name)
    }

    fn file(self: &Arc<Self>, name: &str) -> Watched {
        let mut options = OpenOptions::new();
        let file = options.read(true).write(true).create(true).open(self.join(name)).unwrap();
        Watched(Arc::new(NamedFile::new(file, &self.join(name), 0).unwrap()), self.clone())
    }

    fn store(self: &Arc<Self>) -> Result<StoreFile, DiskError> {
        StoreFile::open(self.file("store"), self.file("sums"))
    }

    fn log(self: &Arc<Self>) -> Result<LogFile, DiskError> {
        LogFile::open(self.file("log"), self.file("tail"))
    }

    fn sum(&self, size: impl Fn(fs::Metadata) -> u64) -> u64 {
        fs::read_dir(&self.path).unwrap().map(|it| size(it.unwrap().metadata().unwrap())).sum()
    }

    fn length(&self) -> u64 {
        self.sum(|file| file.len())
    }

    fn allocated(&self) -> u64 {
        self.sum(|file| file.blocks() * 512)
    }

    /// The bytes that `work` reads and writes.
    fn cost<T>(&self, work: impl FnOnce() -> T) -> (T, u64) {
        let total = || self.read_bytes.load(Relaxed) + self.written_bytes.load(Relaxed);
        let before = total();
        (work(), total() - before)
    }

    /// The format that a closed file states, which is then replaced if there is a `new` one.
    fn format(&self, name: &str, new: Option<u8>) -> u8 {
        let database = redb::Database::open(self.join(name)).unwrap();
        let write = database.begin_write().unwrap();
        let mut meta = write.open_table(TableDefinition::<&str, &[u8]>::new("meta")).unwrap();
        let format = meta.get("format").unwrap().unwrap().value()[0];
        if let Some(new) = new {
            let sum = crc32fast::hash(&[b"format", &[new][..]].concat()).to_le_bytes();
            meta.insert("format", &[&[new][..], &sum].concat()[..]).unwrap();
        }
        drop(meta);
        write.commit().unwrap();
        format
    }
}

impl StorageBackend for Watched {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.1.read_bytes.fetch_add(out.len() as u64, Relaxed);
        self.0.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        assert!(self.1.allocated() <= self.1.capacity.load(Relaxed), "the disk has overflowed");
        self.0.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.1.written_bytes.fetch_add(data.len() as u64, Relaxed);
        self.0.write(offset, data)
    }
}

impl Backend for Watched {
    fn punch_hole(&self, bytes: Range<u64>) -> io::Result<()> {
        if self.1.lacks_holes.load(Relaxed) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        self.1.holes.fetch_add(1, Relaxed);
        self.0.punch_hole(bytes)
    }

    fn free_bytes(&self) -> io::Result<u64> {
        Ok(self.0.free_bytes()?.min(self.1.capacity.load(Relaxed) - self.1.allocated()))
    }

    fn reserve_bytes(&self) -> u64 {
        self.1.reserve.load(Relaxed)
    }

    fn check_name(&self) -> io::Result<()> {
        self.0.check_name()
    }

    fn create_replacement(&self) -> io::Result<Arc<dyn Backend>> {
        self.1.rewrites.fetch_add(1, Relaxed);
        Ok(Arc::new(Self(self.0.create_replacement()?, self.1.clone())))
    }

    fn remove_replacement(&self) -> io::Result<()> {
        self.0.remove_replacement()
    }

    fn rename_replacement(&self) -> io::Result<()> {
        if self.1.fails_renames.load(Relaxed) {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        self.0.rename_replacement()
    }
}

/// A store as a peer drives it, with a reader that is renewed after each write.
struct Store {
    reader: Arc<dyn Disk>,
    file: StoreFile,
    directory: Arc<Directory>,
    level: Level,
    now: Instant,
    revision: u64,
    /// The size of each version's value.
    sizes: BTreeMap<Cursor, usize>,
}

fn value(cursor: &Cursor, size: usize) -> Bytes {
    let mut value = vec![0; size];
    fastrand::Rng::with_seed(cursor.revision.0).fill(&mut value);
    value.into()
}

impl Store {
    fn new(level: Level) -> Self {
        let directory = Directory::new();
        let file = directory.store().unwrap();
        let (reader, now) = (file.reader().unwrap(), Instant::now());
        Self { reader, file, directory, level, now, revision: 0, sizes: BTreeMap::new() }
    }

    fn write(&mut self, sizes: &[usize], removals: Vec<Cursor>) {
        let mut versions = Memtable::default();
        for &size in sizes {
            self.revision += 1;
            let revision = Revision(self.revision);
            let cursor = Cursor { revision, key: format!("key/{}", self.revision % 1000).into() };
            let head = Head { revision, stamp: Some(Stamp::default()), backdated: None };
            versions.insert(Version { key: cursor.key.clone(), head, value: value(&cursor, size) });
            self.sizes.insert(cursor, size);
        }
        for cursor in removals.iter() {
            assert!(self.sizes.remove(cursor).is_some());
        }
        let (versions, manifest, level) = (Arc::new(versions), Manifest::default(), self.level);
        self.file
            .write(&StoreWrite { versions, removals, manifest, checkpoint: None, level })
            .unwrap();
        self.reader = self.file.reader().unwrap();
    }

    fn fill(&mut self, size: usize, bytes: u64) {
        for _ in 0..bytes / (4 * MB) {
            self.write(&vec![size; (4 << 20) / size], Vec::new());
        }
    }

    /// Removes the versions that `keeps` refuses, in writes as large as those of compaction.
    fn retain(&mut self, keeps: impl Fn(u64) -> bool) {
        let removals: Vec<_> =
            self.sizes.keys().filter(|it| !keeps(it.revision.0)).cloned().collect();
        for removals in removals.chunks(20_000) {
            self.write(&[], removals.to_vec());
        }
    }

    fn live_bytes(&self) -> u64 {
        self.sizes.values().sum::<usize>() as u64
    }

    /// Takes the steps that are due within `time`, and returns whether they have ended.
    fn shrink_for(&mut self, time: Duration) -> bool {
        let (end, directory) = (self.now + time, self.directory.clone());
        loop {
            let (next, cost) = directory.cost(|| self.file.shrink(self.now).unwrap());
            assert!(cost < 40 * MB, "a step moved {cost} bytes");
            if self.file.take_write_request() {
                self.write(&[], Vec::new());
            } else if let Some(next) = next.filter(|&next| next <= end) {
                self.now = next;
            } else {
                self.now = end;
                return next.is_none();
            }
        }
    }

    /// Takes the next step, of which there must be one.
    fn step(&mut self) -> Result<(), DiskError> {
        let next = self.file.shrink(self.now)?;
        if self.file.take_write_request() {
            self.write(&[], Vec::new());
        } else {
            self.now = next.expect("shrinking has ended");
        }
        Ok(())
    }

    fn shrink_fully(&mut self) {
        assert!(self.shrink_for(Duration::from_secs(30)), "shrinking does not end");
        assert_holds(&*self.reader, &self.sizes);
    }
}

fn changes(reader: &dyn Disk) -> Vec<Cursor> {
    let mut cursors = Vec::new();
    let mut visit = |cursor, _| {
        cursors.push(cursor);
        true
    };
    reader.changes(&Cursor::default(), &mut visit).unwrap();
    cursors
}

fn assert_holds(reader: &dyn Disk, sizes: &BTreeMap<Cursor, usize>) {
    assert!(changes(reader).iter().eq(sizes.keys()));
    for (cursor @ Cursor { revision, key }, &size) in sizes {
        assert_eq!(reader.head(key, *revision).unwrap().unwrap().revision, *revision);
        assert!(reader.value(key, *revision).unwrap() == value(cursor, size), "{cursor:?}");
    }
}

#[test]
fn values_of_any_size_take_little_more_than_that() {
    for size in [256, 590, 601, 1024, 1400, 2100, 4096, 4200, 8200, 66_000, 1 << 20, 3 << 19] {
        let mut store = Store::new(Level::SECOND);
        store.fill(size, 16 * MB);
        let ratio = store.directory.allocated() as f64 / store.live_bytes() as f64;
        println!("{size} bytes take {ratio:.2} times as much");
        assert!(ratio < if size < 1000 { 1.4 } else { 1.2 }, "{size} bytes: {ratio}");
        assert_holds(&*store.reader, &store.sizes);
    }
}

#[test]
fn values_that_come_one_at_a_time_fill_their_pages_too() {
    let mut store = Store::new(Level::SECOND);
    for _ in 0..10 {
        store.write(&[2100], Vec::new());
    }
    let before = store.directory.allocated();
    for _ in 0..600 {
        store.write(&[2100], Vec::new());
    }
    let growth = store.directory.allocated() - before;
    assert!(growth < 600 * 2100 * 13 / 10, "{growth}");
}

#[test]
fn listing_reads_no_large_value_and_a_write_removes_only_some() {
    let mut store = Store::new(Level::SECOND);
    store.fill(1 << 20, 48 * MB);
    let directory = store.directory.clone();
    let (_, cost) = directory.cost(|| assert_eq!(changes(&*store.reader).len(), 48));
    assert!(cost < MB / 4, "{cost}");
    let (_, cost) = directory.cost(|| store.retain(|revision| revision == 48));
    assert!(cost < 12 * MB, "{cost}");

    // The rest follows, even after a restart.
    let sizes = store.sizes.clone();
    drop(store);
    let file = directory.store().unwrap();
    let reader = file.reader().unwrap();
    let mut store = Store { reader, file, directory, sizes, ..Store::new(Level::SECOND) };
    store.shrink_fully();
    assert!(store.directory.allocated() < 2 * MB);
}

#[test]
fn a_store_shrinks_to_its_data_on_a_nearly_full_disk() {
    for (level, size) in [(Level::FIRST, 300), (Level::FIRST, 70_000), (Level::SECOND, 5000)] {
        let mut store = Store::new(level);
        store.fill(size, 32 * MB);
        let full = store.directory.allocated();
        store.directory.capacity.store(full + 8 * MB, Relaxed);
        // Too much stays for a rewrite, so this comes back through holes.
        let last = store.revision;
        store.retain(|revision| revision > last / 4);
        store.shrink_fully();
        assert!(store.directory.allocated() < full / 100 * 85, "{size}");
        assert_eq!(store.directory.rewrites.load(Relaxed), 0);

        store.retain(|revision| revision > last - last / 16);
        store.shrink_fully();
        let (live, Store { directory, .. }) = (store.live_bytes(), &store);
        assert!(directory.allocated() < 2 * live + MB, "{size}: {}", directory.allocated());
        assert!(directory.length() < 4 * live + MB, "{size}: {}", directory.length());
    }
}

#[test]
fn values_removed_here_and_there_give_their_space_back_on_a_nearly_full_disk() {
    for size in [300, 1500, 5000] {
        let mut store = Store::new(Level::SECOND);
        store.fill(size, 24 * MB);
        store.retain(|revision| revision % 2 == 0);
        store.directory.capacity.store(store.directory.allocated() + 20 * MB, Relaxed);
        store.shrink_for(Duration::from_secs(30));
        assert_holds(&*store.reader, &store.sizes);
        let ratio = store.directory.allocated() as f64 / store.live_bytes() as f64;
        println!("{size} bytes take {ratio:.2} times as much");
        assert!(ratio < 1.7, "{size} bytes: {ratio}");
    }
}

#[test]
fn a_store_shrinks_where_holes_cannot_be_punched_and_waits_for_room_to_do_so() {
    let mut store = Store::new(Level::SECOND);
    store.directory.lacks_holes.store(true, Relaxed);
    store.fill(1000, 24 * MB);
    store.retain(|revision| revision % 20 == 0);
    store.directory.capacity.store(store.directory.allocated() + 8 * MB, Relaxed);
    assert!(!store.shrink_for(Duration::from_secs(30)));
    let (directory, minute) = (store.directory.clone(), Duration::from_secs(60));
    assert_eq!(directory.cost(|| store.shrink_for(minute)), (false, 0));

    directory.capacity.store(u64::MAX, Relaxed);
    store.shrink_fully();
    assert!(directory.length() < 4 * MB, "{}", directory.length());
}

/// One that calls for a rewrite.
fn mostly_empty_store() -> Store {
    let mut store = Store::new(Level::SECOND);
    store.fill(20_000, 24 * MB);
    store.retain(|revision| revision % 20 == 0);
    store
}

#[test]
fn a_rewrite_stays_out_of_the_reserve() {
    let mut store = mostly_empty_store();
    let directory = store.directory.clone();
    directory.capacity.store(100 * MB, Relaxed);
    directory.reserve.store(90 * MB, Relaxed);
    store.shrink_for(Duration::from_secs(30));
    assert_eq!(directory.rewrites.load(Relaxed), 0);
    directory.reserve.store(50 * MB, Relaxed);
    store.shrink_fully();
    assert!(directory.length() < 4 * MB, "{}", directory.length());
}

#[test]
fn a_rewrite_leaves_alone_the_files_that_have_come_to_have_its_path() {
    let (mut store, elsewhere) = (mostly_empty_store(), tempfile::tempdir().unwrap());
    let (path, moved) = (store.directory.join(""), elsewhere.path().join("moved"));
    fs::rename(&path, &moved).unwrap();
    fs::create_dir(&path).unwrap();
    fs::write(path.join("store"), "another peer's").unwrap();
    store.shrink_fully();
    assert_eq!(fs::read(path.join("store")).unwrap(), b"another peer's");
    assert!(fs::metadata(moved.join("store")).unwrap().len() < 4 * MB);
}

#[test]
fn a_file_that_is_a_link_is_not_rewritten() {
    for link in [fs::hard_link::<PathBuf, PathBuf>, std::os::unix::fs::symlink] {
        let (mut store, elsewhere) = (mostly_empty_store(), tempfile::tempdir().unwrap());
        let (name, original) = (store.directory.join("store"), elsewhere.path().join("store"));
        fs::rename(&name, &original).unwrap();
        link(original.clone(), name.clone()).unwrap();
        store.shrink_fully();
        assert_eq!(fs::metadata(name).unwrap().ino(), fs::metadata(original).unwrap().ino());
    }
}

#[test]
fn a_link_that_is_made_during_a_rewrite_ends_only_the_rewrite() {
    let (mut store, elsewhere) = (mostly_empty_store(), tempfile::tempdir().unwrap());
    while store.directory.rewrites.load(Relaxed) == 0 {
        store.step().unwrap();
    }
    fs::hard_link(store.directory.join("store"), elsewhere.path().join("copy")).unwrap();
    store.shrink_fully();
    assert_eq!(fs::metadata(store.directory.join("store")).unwrap().nlink(), 2);
}

#[test]
fn a_store_is_sound_after_its_replacement_could_not_be_renamed() {
    let mut store = mostly_empty_store();
    store.directory.fails_renames.store(true, Relaxed);
    while store.step().is_ok() {}
    let Store { reader, file, directory, sizes, .. } = store;
    drop((reader, file));
    assert_eq!(fs::metadata(directory.join("sums")).unwrap().len(), 0);
    assert_holds(&*directory.store().unwrap().reader().unwrap(), &sizes);
}

#[test]
fn an_old_reader_keeps_its_view_and_the_space_returns_after_it() {
    let mut store = Store::new(Level::SECOND);
    store.fill(20_000, 24 * MB);
    let (oldest, all) = (store.file.reader().unwrap(), store.sizes.clone());
    store.retain(|revision| revision % 50 == 0);
    assert!(!store.shrink_for(Duration::from_secs(30)));
    assert_holds(&*oldest, &all);
    drop(oldest);

    // This one outlives the file that it reads.
    let old = store.file.reader().unwrap();
    assert!(!store.shrink_for(Duration::from_secs(30)));
    assert!(store.directory.length() < 2 * MB, "{}", store.directory.length());
    assert_holds(&*old, &store.sizes);
    drop(old);
    store.shrink_fully();
}

#[test]
fn a_steady_load_keeps_the_space_that_it_reuses() {
    let mut store = Store::new(Level::SECOND);
    for round in 0..40 {
        let removals = store.sizes.keys().take(if round < 6 { 0 } else { 400 }).cloned().collect();
        store.write(&[5000; 400], removals);
        store.shrink_for(Duration::from_secs(1));
        if round == 16 {
            store.directory.holes.store(0, Relaxed);
        }
    }
    let Directory { holes, rewrites, .. } = &*store.directory;
    assert_eq!([holes, rewrites].map(|count| count.load(Relaxed)), [0, 0]);
}

#[test]
fn large_values_of_the_first_format_go_into_pieces_at_the_second_level() {
    let mut store = Store::new(Level::FIRST);
    store.fill(1 << 20, 24 * MB);
    store.level = Level::SECOND;
    store.write(&[], Vec::new());
    store.shrink_fully();
    assert!(store.directory.allocated() < 27 * MB, "{}", store.directory.allocated());
}

#[test]
fn only_the_second_level_raises_the_format_and_a_newer_one_is_refused() {
    for level in [Level::FIRST, Level::SECOND] {
        let mut store = Store::new(level);
        store.write(&[100_000], Vec::new());
        let (directory, mut batch) = (store.directory.clone(), LogBatch::default());
        drop(store);
        if level == Level::SECOND {
            batch.raise_format();
        }
        directory.log().unwrap().write(batch).unwrap();
        for name in ["store", "log"] {
            assert_eq!(u32::from(directory.format(name, Some(3))), level.0);
        }
        assert!(matches!(directory.store(), Err(DiskError::Format(3))));
        assert!(matches!(directory.log(), Err(DiskError::Format(3))));
    }
}

fn snapshot(number: u64, state: Bytes) -> Option<Snapshot> {
    let mut summary = Summary::founding(Configuration::Stable(Voters::default()), Revision(0));
    summary.position.number = Number(number);
    Some(Snapshot { summary, state })
}

fn pulse(number: u64, action: Bytes) -> Arc<Pulse> {
    let (origin, incarnation) = (MemberId(0), Incarnation(1));
    Arc::new(Pulse {
        position: Position { number: Number(number), ..Position::default() },
        revision: Revision(0),
        configuration: None,
        batches: vec![Batch { origin, incarnation, first: Ticket(0), actions: vec![action] }],
    })
}

fn commit(log: &LogFile, pulses: Vec<Arc<Pulse>>, base: Option<Snapshot>) {
    let mut batch = LogBatch::default();
    batch.raise_format();
    batch.write_log(&LogWrite { pulses, base, ..LogWrite::default() });
    log.write(batch).unwrap();
}

#[test]
fn a_long_log_is_trimmed_in_steps() {
    let (directory, action) = (Directory::new(), Bytes::from(vec![1; 1_000_000]));
    let log = directory.log().unwrap();
    for number in 1..=60 {
        commit(&log, vec![pulse(number, action.clone())], None);
    }
    let (_, cost) = directory.cost(|| commit(&log, Vec::new(), snapshot(59, Bytes::new())));
    assert!(cost < 16 * MB, "{cost}");
    assert_eq!(log.load().unwrap().unwrap().heads.len(), 1);
    let mut next = Some(Instant::now());
    while let Some(now) = next {
        let cost;
        (next, cost) = directory.cost(|| log.shrink(now).unwrap());
        assert!(cost < 16 * MB, "{cost}");
    }
    assert!(directory.length() < 5 * MB, "{}", directory.length());
    assert!(log.pulse(Number(60)).unwrap() == pulse(60, action));
}

#[test]
fn rows_too_large_for_a_frame_are_read_back() {
    let (directory, huge) = (Directory::new(), Bytes::from(vec![1; codec::BYTES_MAX + 1]));
    let base = snapshot(0, huge.clone());
    commit(&directory.log().unwrap(), vec![pulse(1, huge.clone())], base.clone());
    let log = directory.log().unwrap();
    assert!(log.load().unwrap().unwrap().base.state == huge);
    assert!(log.pulse(Number(1)).unwrap() == pulse(1, huge.clone()));

    let (versions, manifest, level) = (Arc::default(), Manifest::default(), Level::FIRST);
    let write = StoreWrite { versions, removals: Vec::new(), manifest, checkpoint: base, level };
    directory.store().unwrap().write(&write).unwrap();
    assert!(directory.store().unwrap().load().unwrap().checkpoint.unwrap().state == huge);

    let offline = TentativeFile::open(directory.file("offline")).unwrap();
    offline.write(&Arc::new([(Bytes::new(), Some(huge.clone()))].into())).unwrap();
    assert!(offline.first(&[]).unwrap().unwrap().1 == huge);
}
