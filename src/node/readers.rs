//! The threads that run the reads which are too long for the core's.

use std::ops::ControlFlow;
use std::sync::Arc;

use pulsetree_storage::dht::{READ_JOBS_MAX, ReadDone, ReadJob};

use super::backlog::Backlog;
use super::workers::{Threads, Worker};

/// The queue needs no limit of its own: the core never has more jobs out than there are threads.
pub(super) struct Readers {
    jobs: flume::Sender<Box<ReadJob>>,
    threads: Vec<Worker>,
    pub backlog: Arc<Backlog>,
}

impl Readers {
    pub fn start<I: From<ReadDone> + Send + 'static>(
        threads: Threads,
        inputs: &flume::Sender<I>,
    ) -> Self {
        let (jobs, queue) = flume::unbounded::<Box<ReadJob>>();
        let backlog = Arc::<Backlog>::default();
        let start = |_| {
            let (queue, inputs, backlog) = (queue.clone(), inputs.clone(), backlog.clone());
            Worker::start(threads, "read", queue, move |job: Option<Box<ReadJob>>| {
                let Some(job) = job else { return ControlFlow::Continue(None) };
                if job.is_query() {
                    backlog.wait_for_room();
                }
                inputs
                    .send(job.run().into())
                    .map_or(ControlFlow::Break(()), |()| ControlFlow::Continue(None))
            })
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
            thread.join();
        }
    }
}
