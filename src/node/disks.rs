//! The threads that write the files, so that neither the core nor the network waits for a flush.

use std::thread::{self, JoinHandle};

use pulsetree_storage::disk::OfflineFile;
use pulsetree_storage::store::StoreWrite;
use pulsetree_storage::tentative::ShelfWrite;

use super::LogJob;
use super::data::{DataError, Files, Membership};
use super::driver::Input;

/// The queues need no limit of their own: the core bounds what it has in flight.
pub(super) struct Disks {
    files: Files,
    log: flume::Sender<Box<LogJob>>,
    store: flume::Sender<Box<StoreWrite>>,
    offline: flume::Sender<ShelfWrite>,
    threads: [JoinHandle<()>; 3],
}

impl Disks {
    pub fn start(files: &Files, file: OfflineFile, inputs: &flume::Sender<Input>) -> Self {
        let (log, log_thread) = writer("log", files, inputs, |files, jobs: Vec<Box<LogJob>>| {
            Input::Logged(files.write_log(&jobs).map(|()| jobs[jobs.len() - 1].receipt))
        });
        let (store, store_thread) =
            writer("store", files, inputs, |files, writes: Vec<Box<StoreWrite>>| {
                Input::StoreWritten(
                    writes.iter().try_for_each(|write| files.in_store(|store| store.write(write))),
                )
            });
        let (offline, offline_thread) =
            writer("offline", files, inputs, move |files, writes: Vec<ShelfWrite>| {
                Input::Shelved(
                    writes.iter().try_for_each(|write| files.in_offline(|| file.write(write))),
                )
            });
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

    pub fn shelve(&self, write: ShelfWrite) {
        let _ = self.offline.send(write);
    }

    /// Waits for the writes under way, so that the files close cleanly.
    pub fn finish(self) {
        drop((self.log, self.store, self.offline));
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

/// Starts a thread that gives `write` everything queued, and stops at the first failure: a later
/// write must never land without an earlier one.
fn writer<T: Send + 'static>(
    name: &str,
    files: &Files,
    inputs: &flume::Sender<Input>,
    write: impl Fn(&Files, Vec<T>) -> Input + Send + 'static,
) -> (flume::Sender<T>, JoinHandle<()>) {
    let (sender, queue) = flume::unbounded();
    let (files, inputs) = (files.clone(), inputs.clone());
    let work = move || {
        while let Ok(first) = queue.recv() {
            let outcome = write(&files, [first].into_iter().chain(queue.drain()).collect());
            let has_failed = matches!(
                outcome,
                Input::Logged(Err(_)) | Input::StoreWritten(Err(_)) | Input::Shelved(Err(_))
            );
            if inputs.send(outcome).is_err() || has_failed {
                break;
            }
        }
    };
    (
        sender,
        thread::Builder::new().name(name.to_owned()).spawn(work).expect("a thread can be started"),
    )
}
