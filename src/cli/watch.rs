//! `pulsetree watch`.

use std::ffi::OsString;
use std::num::NonZeroU64;

use clap::Args;
use serde_json::json;

use super::keys::{Reading, item_line};
use super::{Exit, Failure, Target, print_to_reader};
use crate::text::printable;
use crate::{Change, Event};

#[derive(Args)]
pub(super) struct Watch {
    key: OsString,
    /// Follow all keys that start with KEY
    #[arg(long)]
    prefix: bool,
    /// Start with the changes of this revision [default: the next change]
    #[arg(long, value_name = "N")]
    from: Option<u64>,
    /// Also print the value that each change replaced
    #[arg(long)]
    previous: bool,
    /// Stop after this many revisions
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    target: Target,
}

impl Watch {
    pub async fn run(self) -> Result<Exit, Failure> {
        let key = self.key.as_encoded_bytes();
        let watch = if self.prefix { crate::Watch::prefix(key) } else { crate::Watch::key(key) };
        let watch = self.from.into_iter().fold(watch, crate::Watch::from_revision);
        let watch = if self.previous { watch.with_previous() } else { watch };
        let mut watcher = self.reading.committed_client(&self.target)?.watch(&watch).await?;
        for _ in 0..self.count.map_or(u64::MAX, Into::into) {
            let change = watcher.next().await?;
            let text =
                if self.target.json { format!("{}\n", json!(change)) } else { lines(&change) };
            if !print_to_reader(text.as_bytes())? {
                break;
            }
        }
        Ok(Exit::Done)
    }
}

fn lines(Change { revision, events }: &Change) -> String {
    let line = |Event { key, item, previous }: &Event| {
        let what = match item {
            Some(item) => format!("put\t{}", item_line(item)),
            None => format!("delete\t{}", printable(key)),
        };
        let previous = previous.as_ref().map(|old| format!("\twas\t{}", printable(&old.value)));
        format!("{revision}\t{what}{}\n", previous.unwrap_or_default())
    };
    events.iter().map(line).collect()
}
