//! The threads that write the files, so that neither the core nor the network waits for a flush.
//! Between writes, each gives back the space that its file no longer needs.

use std::ops::ControlFlow;
use std::time::Instant;

use pulsetree_storage::disk::{LogBatch, StoreWrite, TableWrite, TentativeFile};
use pulsetree_storage::model::Level;

use super::core::{LogJob, Receipt};
use super::data::{DataError, Files, Membership};
use super::workers::{Threads, Worker};

/// What a writing thread tells the core. After an error, the thread has stopped.
pub(super) enum DiskEvent {
    Logged(Receipt),
    StoreWritten,
    /// The store needs a write to go on giving space back.
    StoreWriteWanted,
    TentativeWritten,
}

type Report = Result<DiskEvent, DataError>;

/// The queues need no limit of their own: the core bounds what it has in flight.
pub(super) struct Disks {
    files: Files,
    log: flume::Sender<Box<LogJob>>,
    store: flume::Sender<Box<StoreWrite>>,
    offline: flume::Sender<TableWrite>,
    threads: [Worker; 3],
}

impl Disks {
    pub fn start<I: From<Report> + Send + 'static>(
        threads: Threads,
        files: &Files,
        file: TentativeFile,
        inputs: &flume::Sender<I>,
    ) -> Self {
        let (log, log_thread) = writer(
            threads,
            "log",
            files,
            inputs,
            |files, jobs: Vec<Box<LogJob>>| {
                write_log(files, &jobs).map(|()| DiskEvent::Logged(jobs[jobs.len() - 1].receipt))
            },
            |files, now| files.in_log(|log| log.shrink(now)),
        );
        let requests = inputs.clone();
        let (store, store_thread) = writer(
            threads,
            "store",
            files,
            inputs,
            |files, writes: Vec<Box<StoreWrite>>| {
                writes.iter().try_for_each(|write| files.in_store(|store| store.write(write)))?;
                Ok(DiskEvent::StoreWritten)
            },
            move |files, now| {
                let next = files.in_store(|store| store.shrink(now))?;
                if files.store.take_write_request() {
                    // The core may have stopped.
                    let _ = requests.send(Ok(DiskEvent::StoreWriteWanted).into());
                }
                Ok(next)
            },
        );
        let shrinking = file.clone();
        let (offline, offline_thread) = writer(
            threads,
            "offline",
            files,
            inputs,
            move |files, writes: Vec<TableWrite>| {
                writes.iter().try_for_each(|write| files.in_tentative(|| file.write(write)))?;
                Ok(DiskEvent::TentativeWritten)
            },
            move |files, now| files.in_tentative(|| shrinking.shrink(now)),
        );
        Self {
            files: files.clone(),
            log,
            store,
            offline,
            threads: [log_thread, store_thread, offline_thread],
        }
    }

    /// This one waits for the disk. It is rare, and commands read the token right afterwards.
    pub fn update(&self, membership: &Membership) -> Result<(), DataError> {
        self.files.update(membership)
    }

    // A thread that has stopped has reported why.

    pub fn log(&self, job: Box<LogJob>) {
        let _ = self.log.send(job);
    }

    pub fn store(&self, write: Box<StoreWrite>) {
        let _ = self.store.send(write);
    }

    pub fn store_tentative(&self, write: TableWrite) {
        let _ = self.offline.send(write);
    }

    /// Waits for the writes under way, so that the files close cleanly.
    pub fn finish(self) {
        drop((self.log, self.store, self.offline));
        for thread in self.threads {
            thread.join();
        }
    }
}

/// Starts a thread that gives `write` everything queued, and stops at the first failure: a later
/// write must never land without an earlier one. It calls `shrink` after each write, and at the
/// time that the last call returned.
fn writer<T: Send + 'static, I: From<Report> + Send + 'static>(
    threads: Threads,
    name: &str,
    files: &Files,
    inputs: &flume::Sender<I>,
    write: impl Fn(&Files, Vec<T>) -> Report + Send + 'static,
    shrink: impl Fn(&Files, Instant) -> Result<Option<Instant>, DataError> + Send + 'static,
) -> (flume::Sender<T>, Worker) {
    let (sender, queue) = flume::unbounded();
    let (files, inputs, rest) = (files.clone(), inputs.clone(), queue.clone());
    let step = move |first: Option<T>| {
        if let Some(first) = first {
            let outcome = write(&files, [first].into_iter().chain(rest.drain()).collect());
            let has_failed = outcome.is_err();
            if inputs.send(outcome.into()).is_err() || has_failed {
                return ControlFlow::Break(());
            }
        }
        match shrink(&files, Instant::now()) {
            Ok(next) => ControlFlow::Continue(next),
            Err(error) => {
                let _ = inputs.send(Err(error).into());
                ControlFlow::Break(())
            }
        }
    };
    (sender, Worker::start(threads, name, queue, step))
}

/// Stores the jobs with one flush. Every write waits for this before it is acknowledged.
fn write_log(files: &Files, jobs: &[Box<LogJob>]) -> Result<(), DataError> {
    let mut batch = LogBatch::default();
    for job in jobs {
        if let Some(write) = &job.log {
            batch.write_log(write);
        }
        if let Some(write) = &job.acceptors {
            batch.write_acceptors(write);
        }
        if let Some(peer_table) = &job.peer_table {
            batch.set("book", peer_table);
        }
        if job.level >= Level::SECOND {
            batch.raise_format();
        }
    }
    if let Some(job) = jobs.last() {
        batch.set("writes", &job.receipt.writes);
    }
    files.in_log(|log| log.write(batch))
}
