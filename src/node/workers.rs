//! Working through a queue of jobs that may block, on a thread of its own or on the pool that all spaces share.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use flume::RecvTimeoutError;

/// A worker keeps its thread of the pool for this long, in case another job follows.
const LINGER: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Threads {
    Own,
    /// A worker with nothing to do has no thread.
    Pool,
}

/// Whether to go on; and if so, when to be called again should there be no job.
pub(super) type Next = ControlFlow<(), Option<Instant>>;

pub(super) struct Worker(flume::Receiver<()>);

impl Worker {
    /// Calls `step` at once without a job, and then for each job and whenever it asks, until the queue is closed.
    pub fn start<T: Send + 'static>(
        threads: Threads,
        name: &str,
        queue: flume::Receiver<T>,
        step: impl FnMut(Option<T>) -> Next + Send + 'static,
    ) -> Self {
        let (alive, ended) = flume::bounded(0);
        let mut work = Work { queue, step, _alive: alive };
        if threads == Threads::Own {
            let thread = std::thread::Builder::new().name(name.to_owned());
            thread.spawn(move || work.run(None, None)).expect("a thread can be started");
            return Self(ended);
        }
        tokio::spawn(async move {
            let mut job = None;
            // The work ends on the pool too, since closing a file may wait for the disk.
            while let Ok(Some((rested, due))) = tokio::task::spawn_blocking(move || {
                work.run(job, Some(LINGER)).continue_value().map(|due| (work, due))
            })
            .await
            {
                work = rested;
                let next = work.queue.recv_async();
                job = match due {
                    Some(due) => {
                        tokio::time::timeout_at(due.into(), next).await.ok().and_then(Result::ok)
                    }
                    None => next.await.ok(),
                };
            }
        });
        Self(ended)
    }

    /// Waits until it has ended, and has dropped all that it had.
    pub fn join(self) {
        let _ = self.0.recv();
    }
}

struct Work<T, F> {
    queue: flume::Receiver<T>,
    step: F,
    /// This comes last, so that it is dropped last.
    _alive: flume::Sender<()>,
}

impl<T, F: FnMut(Option<T>) -> Next> Work<T, F> {
    /// Goes on until it has had nothing to do for `linger`.
    fn run(&mut self, mut job: Option<T>, linger: Option<Duration>) -> Next {
        loop {
            let due = (self.step)(job)?;
            let until = due.into_iter().chain(linger.map(|it| Instant::now() + it)).min();
            let received = match until {
                Some(until) => self.queue.recv_deadline(until),
                None => self.queue.recv().map_err(|_| RecvTimeoutError::Disconnected),
            };
            job = match received {
                Ok(job) => Some(job),
                Err(RecvTimeoutError::Timeout) if until == due => None,
                Err(RecvTimeoutError::Timeout) => return ControlFlow::Continue(due),
                Err(RecvTimeoutError::Disconnected) => return ControlFlow::Break(()),
            };
        }
    }
}
