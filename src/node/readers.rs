//! The threads that run the reads which are too long for the core's.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use pulsetree_storage::dht::{READ_JOBS_MAX, ReadDone, ReadJob};

use super::backlog::Backlog;

/// The queue needs no limit of its own: the core never has more jobs out than there are threads.
pub(super) struct Readers {
    jobs: flume::Sender<Box<ReadJob>>,
    threads: Vec<JoinHandle<()>>,
    pub backlog: Arc<Backlog>,
}

impl Readers {
    pub fn start<I: From<ReadDone> + Send + 'static>(inputs: &flume::Sender<I>) -> Self {
        let (jobs, queue) = flume::unbounded::<Box<ReadJob>>();
        let backlog = Arc::<Backlog>::default();
        let start = |_| {
            let (queue, inputs, backlog) = (queue.clone(), inputs.clone(), backlog.clone());
            let work = move || {
                while let Ok(job) = queue.recv() {
                    if job.is_query() {
                        backlog.wait_for_room();
                    }
                    if inputs.send(job.run().into()).is_err() {
                        break;
                    }
                }
            };
            thread::Builder::new()
                .name("read".to_owned())
                .spawn(work)
                .expect("a thread can be started")
        };
        Self { jobs, threads: (0..READ_JOBS_MAX).map(start).collect(), backlog }
    }

    pub fn run(&self, job: Box<ReadJob>) {
        // The threads end only after the core has.
        let _ = self.jobs.send(job);
    }

    /// Waits until the store is no longer read. Dropping the core has cancelled the jobs.
    pub fn finish(self) {
        drop(self.jobs);
        for thread in self.threads {
            drop(thread.join());
        }
    }
}
