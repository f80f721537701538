//! The thread that runs tokio's tasks, and its loan of that work to the core's thread.
//!
//! Waking a thread takes longer than a small request does. So while the core has little to do, it
//! runs the network's tasks itself as it waits for inputs. It lets go of them for each turn. If a
//! turn hangs on the disk, the network's own thread can therefore take them back.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

const WORKERS_MAX: usize = 8;
/// A busy space has a driver, three writers and four readers, and must not keep the others from theirs.
const POOL_THREADS_MAX: usize = 8 * pulsetree_storage::catalog::SPACES_PER_PEER_MAX + 512;
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// The network's thread takes its tasks back when one turn has lasted from one such look to the next.
const STANDBY_INTERVAL: Duration = Duration::from_millis(250);
/// The load is judged over periods of this length.
const PERIOD: Duration = Duration::from_millis(50);
/// The core borrows the tasks while its load is below the first figure, and gives them back above the
/// second. A load of 1 means that the process uses a whole processor, or that turns take half the time.
const LOADS: (f64, f64) = (0.5, 0.85);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Runner {
    Network,
    Core,
    /// The program is ending.
    Nobody,
}

struct Shared {
    runner: watch::Sender<Runner>,
    /// This rises when the core begins and when it ends a wait, so it is even during turns.
    steps: AtomicU64,
}

/// Lets the core wait for its inputs in the cheapest way.
pub(crate) struct NetworkThread {
    /// This is dangling if the runtime has workers of its own, which cannot lend their tasks.
    runtime: Weak<Runtime>,
    thread: Thread,
    shared: Arc<Shared>,
    period_began: Instant,
    /// The processor time that the process had used by then.
    used: Duration,
    waited: Duration,
}

/// Runs `work` on this thread, where it may wait for the disk, and its tasks on others.
pub(crate) fn block_on<T>(work: impl AsyncFnOnce(NetworkThread) -> T) -> io::Result<T> {
    // The core and the disks have threads of their own, so leave them half the processors.
    let workers = thread::available_parallelism().map_or(1, |count| count.get() / 2);
    block_on_with(workers.min(WORKERS_MAX), work)
}

fn block_on_with<T>(workers: usize, work: impl AsyncFnOnce(NetworkThread) -> T) -> io::Result<T> {
    // With one worker, this scheduler is quicker: it runs tasks strictly in turn, so a connection
    // sends many answers at once.
    let mut builder =
        if workers <= 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = Arc::new(
        builder
            .worker_threads(workers.max(1))
            .max_blocking_threads(POOL_THREADS_MAX)
            .enable_all()
            .build()?,
    );
    let shared =
        Arc::new(Shared { runner: watch::Sender::new(Runner::Network), steps: AtomicU64::new(0) });
    let outcome = thread::scope(|scope| {
        let builder = thread::Builder::new().name("network".to_owned());
        let thread = builder.spawn_scoped(scope, || shared.serve(&runtime))?.thread().clone();
        let _ending = Ending(&shared, thread.clone());
        let lent = if workers <= 1 { Arc::downgrade(&runtime) } else { Weak::new() };
        let (shared, period_began) = (shared.clone(), Instant::now());
        let network = NetworkThread {
            runtime: lent,
            thread,
            shared,
            period_began,
            used: processor_time(),
            waited: Duration::ZERO,
        };
        Ok(runtime.handle().block_on(work(network)))
    });
    // Otherwise a core is still waiting in it, and drops it afterwards.
    if let Some(runtime) = Arc::into_inner(runtime) {
        runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    }
    outcome
}

/// Ends the network's thread when it is dropped, and so also after a panic.
struct Ending<'a>(&'a Shared, Thread);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.runner.send_replace(Runner::Nobody);
        self.1.unpark();
    }
}

impl Shared {
    fn serve(&self, runtime: &Runtime) {
        let (mut runner, mut seen) = (self.runner.subscribe(), None);
        loop {
            let current = *runner.borrow_and_update();
            match current {
                Runner::Nobody => return,
                Runner::Network => drop(runtime.block_on(runner.changed())),
                Runner::Core => {
                    let steps = self.steps.load(Ordering::Relaxed);
                    if seen.replace(steps) == Some(steps) && steps.is_multiple_of(2) {
                        self.pass(Runner::Core, Runner::Network);
                    } else {
                        thread::park_timeout(STANDBY_INTERVAL);
                    }
                }
            }
        }
    }

    fn pass(&self, from: Runner, to: Runner) {
        self.runner.send_if_modified(|runner| {
            let is_passed = *runner == from;
            if is_passed {
                *runner = to;
            }
            is_passed
        });
    }
}

impl NetworkThread {
    /// Returns the next input, or `None` after the timeout.
    pub(super) fn receive<T>(
        &mut self,
        inputs: &flume::Receiver<T>,
        timeout: Duration,
    ) -> Option<T> {
        let began = Instant::now();
        self.review(began);
        let is_lent = *self.shared.runner.borrow() == Runner::Core;
        self.shared.steps.fetch_add(1, Ordering::Relaxed);
        let input = match self.runtime.upgrade().filter(|_| is_lent) {
            Some(runtime) => runtime.block_on(async {
                if timeout.is_zero() || !inputs.is_empty() {
                    // The last turn's messages and answers must go out, however much is waiting.
                    tokio::task::yield_now().await;
                    return inputs.try_recv().ok();
                }
                tokio::time::timeout(timeout, inputs.recv_async()).await.ok()?.ok()
            }),
            None => inputs.recv_timeout(timeout).ok(),
        };
        self.shared.steps.fetch_add(1, Ordering::Relaxed);
        self.waited += began.elapsed();
        input
    }

    fn review(&mut self, now: Instant) {
        let period = now - self.period_began;
        if period < PERIOD {
            return;
        }
        let busy = 1.0 - std::mem::take(&mut self.waited).div_duration_f64(period);
        let before = std::mem::replace(&mut self.used, processor_time());
        let load = self.used.saturating_sub(before).div_duration_f64(period).max(2.0 * busy);
        self.period_began = now;
        if load > LOADS.1 {
            self.give_back();
        } else if load < LOADS.0 && self.runtime.strong_count() > 0 {
            self.shared.pass(Runner::Network, Runner::Core);
        }
    }

    fn give_back(&self) {
        self.shared.pass(Runner::Core, Runner::Network);
        self.thread.unpark();
    }
}

fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

impl Drop for NetworkThread {
    fn drop(&mut self) {
        self.give_back();
    }
}

#[cfg(test)]
mod tests {
    use tokio::runtime::Handle;

    use super::*;

    #[test]
    fn an_idle_core_runs_the_tasks_and_a_hung_one_loses_them() {
        let test = async |mut network: NetworkThread| {
            let tasks = Handle::current();
            let core = move || {
                let (sender, inputs) = flume::unbounded();
                let ask = || {
                    let sender = sender.clone();
                    tasks.spawn(async move { sender.send(thread::current().id()) });
                };
                let has_borrowed = (0..10_000).any(|_| {
                    ask();
                    let runner = network.receive(&inputs, Duration::from_secs(60));
                    assert_eq!(network.receive(&inputs, PERIOD / 10), None);
                    runner == Some(thread::current().id())
                });
                assert!(has_borrowed);
                // This stands for a turn that does not end.
                ask();
                assert_ne!(
                    inputs.recv_timeout(Duration::from_secs(60)).unwrap(),
                    thread::current().id()
                );
            };
            thread::spawn(core).join().unwrap();
        };
        block_on_with(1, test).unwrap();
    }
}
