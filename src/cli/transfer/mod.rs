//! `pulsetree export` and `import`.

mod entry;
mod etcd;
mod export;
mod import;
mod leases;
mod lines;
mod loader;

use std::time::{Duration, Instant};

pub(super) use export::Export;
pub(super) use import::Import;

use crate::text::counted;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Counts keys, and logs the count now and then.
struct Progress {
    verb: &'static str,
    keys: u64,
    total: Option<u64>,
    told_at: Instant,
}

impl Progress {
    fn new(verb: &'static str, total: Option<u64>) -> Self {
        Self { verb, keys: 0, total, told_at: Instant::now() }
    }

    fn advance(&mut self, keys: usize) {
        self.keys += keys as u64;
        if self.told_at.elapsed() >= PROGRESS_INTERVAL {
            self.told_at = Instant::now();
            let total = self.total.map(|total| format!(" of {total}")).unwrap_or_default();
            tracing::info!("{}{total} so far", self.line());
        }
    }

    fn line(&self) -> String {
        format!("{} {}", self.verb, counted(self.keys, "key"))
    }
}
