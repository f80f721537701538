//! The threads that serve the network.

use std::io;
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::sync::oneshot;

const WORKERS_MAX: usize = 8;
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs `work` on this thread, where it may wait for the disk, and its tasks on others.
pub(super) fn block_on<T>(work: impl Future<Output = T>) -> io::Result<T> {
    // The core and the disks have threads of their own, so leave them half the processors.
    let workers = std::thread::available_parallelism().map_or(1, |count| count.get() / 2);
    // With one worker, this scheduler is quicker: it runs tasks strictly in turn, so a connection
    // sends many answers at once.
    let runtime = if workers <= 1 {
        Builder::new_current_thread().enable_all().build()?
    } else {
        Builder::new_multi_thread().worker_threads(workers.min(WORKERS_MAX)).enable_all().build()?
    };
    let (running, ended) = oneshot::channel::<()>();
    let outcome = std::thread::scope(|scope| {
        let network = std::thread::Builder::new().name("network".to_owned());
        network.spawn_scoped(scope, || runtime.block_on(ended))?;
        let _running = running;
        Ok(runtime.handle().block_on(work))
    });
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    outcome
}
