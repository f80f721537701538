//! A peer's files, in memory. Only confirmed writes are ever here.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use pulsetree::node::{Boot, LogJob};
use pulsetree_overlay::Contact;
use pulsetree_overlay::mesh::{Book, Lives};
use pulsetree_pulse::{Archive, ArchiveError, Number, Promise, Pulse, Revision, Saved, Snapshot};
use pulsetree_quorum::MemberId;
use pulsetree_storage::dht::Journal;
use pulsetree_storage::disk::Stored;
use pulsetree_storage::store::{Cursor, Disk, Head, Memtable, StoreError, StoreWrite};
use pulsetree_storage::tentative::{self, Author, Rows, ShelfWrite};
use pulsetree_storage::txn::{Key, LeaseId};

#[derive(Clone)]
pub struct Contents {
    pub lives: Lives,
    book: Book,
    promise: Promise,
    pub decided: Number,
    pub base: Snapshot,
    pub pulses: BTreeMap<Number, Arc<Pulse>>,
    pub journal: Journal,
    pub versions: Memtable,
    stored: Stored,
    shelf: BTreeMap<Key, Bytes>,
    pub flushes: u64,
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Contents>>);

impl SimDisk {
    pub fn new(base: Snapshot, book: Book) -> Self {
        Self::with(Contents {
            lives: Lives::default(),
            book,
            promise: Promise::default(),
            decided: Number(0),
            base,
            pulses: BTreeMap::new(),
            journal: Journal::default(),
            versions: Memtable::default(),
            stored: Stored::default(),
            shelf: BTreeMap::new(),
            flushes: 0,
        })
    }

    pub fn with(contents: Contents) -> Self {
        Self(Arc::new(Mutex::new(contents)))
    }

    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().expect("the simulator has one thread")
    }

    pub fn boot(&self, me: MemberId, nonce: u64, since_1970: Duration) -> Boot {
        let mut disk = self.contents();
        disk.lives.begin(nonce);
        let mut log = Saved::new(disk.base.clone(), disk.promise, disk.decided);
        disk.pulses.values().for_each(|pulse| log.push(pulse));
        Boot {
            me,
            lives: disk.lives.clone(),
            book: disk.book.clone(),
            contact: Contact { addresses: vec![me.to_string()], ..Contact::default() },
            log,
            archive: Box::new(self.clone()),
            journal: disk.journal.clone(),
            stored: disk.stored.clone(),
            disk: Box::new(self.clone()),
            offline: tentative::Boot {
                rows: Box::new(self.clone()),
                author: Author(nonce),
                since_1970,
            },
        }
    }

    pub fn write_log(&self, job: LogJob) {
        let disk = &mut *self.contents();
        disk.flushes += 1;
        disk.lives.set_writes(job.receipt.writes);
        if let Some(book) = job.book {
            disk.book = book;
        }
        if let Some(write) = job.journal {
            disk.journal.records.extend(write.records);
            disk.journal.floor = disk.journal.floor.max(write.floor);
            disk.journal.records.retain(|&revision, _| revision > write.floor);
        }
        let Some(write) = job.log else { return };
        (disk.promise, disk.decided) = (write.promise.unwrap_or(disk.promise), write.decided);
        if write.clear {
            disk.pulses.clear();
        }
        if let Some(first) = write.pulses.first() {
            disk.pulses.split_off(&first.position.number);
        }
        disk.pulses.extend(write.pulses.into_iter().map(|pulse| (pulse.position.number, pulse)));
        if let Some(base) = write.base {
            disk.pulses = disk.pulses.split_off(&base.summary.position.number.next());
            disk.base = base;
        }
    }

    pub fn write_shelf(&self, write: &ShelfWrite) {
        let shelf = &mut self.contents().shelf;
        for (key, row) in write.iter() {
            shelf.remove(key);
            shelf.extend(row.clone().map(|row| (key.clone(), row)));
        }
    }

    pub fn write_store(&self, write: StoreWrite) {
        let disk = &mut *self.contents();
        disk.flushes += 1;
        write.versions.versions().for_each(|version| disk.versions.insert(version.clone()));
        write.removals.iter().for_each(|cursor| disk.versions.remove(cursor));
        disk.stored = Stored {
            ledger: write.ledger,
            checkpoint: write.checkpoint.or(disk.stored.checkpoint.take()),
        };
    }
}

impl Archive for SimDisk {
    fn pulse(&self, number: Number) -> Result<Arc<Pulse>, ArchiveError> {
        self.contents()
            .pulses
            .get(&number)
            .cloned()
            .ok_or_else(|| ArchiveError { number, cause: "missing".into() })
    }
}

impl Rows for SimDisk {
    fn first(&self, from: &[u8]) -> Result<Option<(Key, Bytes)>, StoreError> {
        Ok(self
            .contents()
            .shelf
            .range(Key::copy_from_slice(from)..)
            .next()
            .map(|(key, row)| (key.clone(), row.clone())))
    }
}

impl Disk for SimDisk {
    fn head(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        Ok(self.contents().versions.latest(key, at).map(|version| version.head))
    }

    fn head_after(&self, key: &[u8], at: Revision) -> Result<Option<Head>, StoreError> {
        Ok(self.contents().versions.next(key, at).map(|version| version.head))
    }

    fn value(&self, key: &[u8], revision: Revision) -> Result<Bytes, StoreError> {
        let disk = self.contents();
        let version =
            disk.versions.latest(key, revision).filter(|version| version.head.revision == revision);
        version
            .map(|version| version.value.clone())
            .ok_or_else(|| StoreError("a value is missing".into()))
    }

    fn key_from(&self, from: &[u8]) -> Result<Option<Key>, StoreError> {
        Ok(self.contents().versions.key_from(from))
    }

    fn leased_from(&self, lease: LeaseId, from: &[u8]) -> Result<Option<Key>, StoreError> {
        Ok(self.contents().versions.leased_from(lease, from))
    }

    fn changes(&self, from: &Cursor, count: usize) -> Result<Vec<Cursor>, StoreError> {
        Ok(self.contents().versions.changes(from, count))
    }

    fn refresh(&mut self) -> Result<(), StoreError> {
        Ok(())
    }
}
