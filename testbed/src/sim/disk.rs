//! A peer's files, in memory. Only confirmed writes are ever here.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use pulsetree::node::duties::Records;
use pulsetree::node::{Boot, LogJob, keyspace};
use pulsetree_base::MemberId;
use pulsetree_overlay::Contact;
use pulsetree_overlay::mesh::{Incarnations, PeerTable};
use pulsetree_pulse::{Archive, ArchiveError, Number, Promise, Pulse, Revision, Saved, Snapshot};
use pulsetree_storage::dht::AcceptorRecords;
use pulsetree_storage::disk::{Memtable, Rows, StoreError, StoreWrite, Stored, TableWrite};
use pulsetree_storage::model::{Key, Level};
use pulsetree_storage::tentative::{self, Author};

use super::store::{Reads, StoreView};

#[derive(Clone)]
pub struct Contents {
    pub incarnations: Incarnations,
    /// Only a member of a space has a key, and only a peer of `default` has records.
    pub(super) key: Bytes,
    pub records: Records,
    peer_table: PeerTable,
    promise: Promise,
    pub decided: Number,
    pub base: Snapshot,
    pub pulses: BTreeMap<Number, Arc<Pulse>>,
    pub acceptors: AcceptorRecords,
    pub versions: Arc<Memtable>,
    /// Values up to here were written at level 1, and are read whenever their keys are listed.
    pub(super) inline_through: Revision,
    pub reads: Arc<Reads>,
    stored: Stored,
    table: BTreeMap<Key, Bytes>,
    pub flushes: u64,
    pub checkpoints: u64,
}

/// Each is written by a thread of its own, and can be slow or hang by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum File {
    Log,
    Store,
    Offline,
}

impl File {
    pub const ALL: [Self; 3] = [Self::Log, Self::Store, Self::Offline];
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Contents>>);

impl SimDisk {
    pub fn new(base: Snapshot, peer_table: PeerTable) -> Self {
        Self::with(Contents {
            incarnations: Incarnations::default(),
            key: Bytes::new(),
            records: Records::default(),
            peer_table,
            promise: Promise::default(),
            decided: Number(0),
            base,
            pulses: BTreeMap::new(),
            acceptors: AcceptorRecords::default(),
            versions: Arc::default(),
            inline_through: Revision(0),
            reads: Arc::default(),
            stored: Stored::default(),
            table: BTreeMap::new(),
            flushes: 0,
            checkpoints: 0,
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
        disk.incarnations.begin(nonce);
        let mut log = Saved::new(disk.base.clone(), disk.promise, disk.decided);
        for pulse in disk.pulses.values() {
            log.push(pulse);
        }
        Boot {
            me,
            incarnations: disk.incarnations.clone(),
            peer_table: disk.peer_table.clone(),
            contact: Contact {
                key: disk.key.clone(),
                addresses: vec![me.to_string()],
                ..Contact::default()
            },
            keyspace: keyspace::Boot {
                log,
                archive: Box::new(self.clone()),
                acceptors: disk.acceptors.clone(),
                stored: disk.stored.clone(),
                disk: Arc::new(StoreView::new(self, &disk)),
                offline: tentative::Boot {
                    rows: Box::new(self.clone()),
                    author: Author(nonce),
                    since_1970,
                },
            },
        }
    }

    pub fn write_log(&self, job: LogJob) {
        let disk = &mut *self.contents();
        disk.flushes += 1;
        disk.incarnations.set_writes(job.receipt.writes);
        if let Some(peer_table) = job.peer_table {
            disk.peer_table = peer_table;
        }
        if let Some(write) = job.acceptors {
            disk.acceptors.records.extend(write.records);
            disk.acceptors.floor = disk.acceptors.floor.max(write.floor);
            disk.acceptors.records.retain(|&revision, _| revision > write.floor);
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

    pub fn write_table(&self, write: &TableWrite) {
        let table = &mut self.contents().table;
        for (key, row) in write.iter() {
            table.remove(key);
            table.extend(row.clone().map(|row| (key.clone(), row)));
        }
    }

    pub fn write_store(&self, write: StoreWrite) {
        let disk = &mut *self.contents();
        disk.flushes += 1;
        for version in write.versions.versions() {
            Arc::make_mut(&mut disk.versions).insert(version.clone());
            if write.level < Level::SECOND {
                disk.inline_through = disk.inline_through.max(version.head.revision);
            }
        }
        for cursor in &write.removals {
            Arc::make_mut(&mut disk.versions).remove(cursor);
        }
        disk.checkpoints += u64::from(write.checkpoint.is_some());
        disk.stored = Stored {
            manifest: write.manifest,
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
            .table
            .range(Key::copy_from_slice(from)..)
            .next()
            .map(|(key, row)| (key.clone(), row.clone())))
    }
}
