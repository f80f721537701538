//! Telling the core how full its disk is.

use std::path::PathBuf;
use std::time::Duration;

use super::data::Quota;
use super::handle::Handle;

/// The disk is looked at often once it has less free than this many reserves.
const RESERVES_NEAR: u64 = 4;
const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_NEAR: Duration = Duration::from_millis(50);

/// Tells the core of each change. A disk that hangs holds up only this task.
pub(super) async fn watch(handle: Handle, directory: PathBuf, quota: Quota) {
    let mut told = None;
    loop {
        let directory = directory.clone();
        let reading = tokio::task::spawn_blocking(move || quota.measure(&directory)).await;
        let space = reading.ok().and_then(Result::ok);
        if let Some(space) = space.filter(|_| space != told) {
            let telling = handle.inspect(move |driver| driver.core.set_disk_space(space));
            told = telling.await.ok().map(|()| space);
        }
        let is_near = space.is_some_and(|it| it.free_bytes / RESERVES_NEAR < it.reserve_bytes);
        tokio::time::sleep(if is_near { INTERVAL_NEAR } else { INTERVAL }).await;
    }
}
