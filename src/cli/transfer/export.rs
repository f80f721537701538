//! `pulsetree export`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::Progress;
use super::entry::{CUT_SHORT, Line, TTL_OF_ENDED};
use crate::Range;
use crate::cli::keys::Reading;
use crate::cli::output::WholeFile;
use crate::cli::{Exit, Failure, Target, print_line, print_to_reader};
use crate::client::json;

#[derive(Args)]
pub(in crate::cli) struct Export {
    /// It appears, or is replaced, only when it is whole; standard output if left out or -
    file: Option<PathBuf>,
    /// Only the keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: OsString,
    /// The data as it was at this revision
    #[arg(long, value_name = "N")]
    revision: Option<u64>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    target: Target,
}

impl Export {
    pub async fn run(self) -> Result<Exit, Failure> {
        let path = self.file.as_deref().filter(|path| path.as_os_str() != "-");
        let outcome = self.write(path).await;
        if outcome.is_err() && path.is_none() && !std::io::stdout().is_terminal() {
            let _ = print_line(CUT_SHORT);
        }
        outcome
    }

    async fn write(&self, path: Option<&Path>) -> Result<Exit, Failure> {
        let client = self.reading.committed_client(&self.target)?;
        let failed = |error| {
            Failure::not_done(format!("cannot write {:?}: {error}", path.unwrap_or("-".as_ref())))
        };
        let mut file = path.map(WholeFile::create).transpose().map_err(failed)?;
        let range = Range::prefix(self.prefix.as_encoded_bytes()).limit(10_000);
        let range = self.revision.into_iter().fold(range, Range::revision);
        let mut page = client.range(&range).await?;
        let (revision, mut progress) = (page.revision, Progress::new("exported", None));
        let ttls: BTreeMap<_, _> =
            client.leases().await?.iter().map(|it| (it.id, it.ttl)).collect();
        loop {
            let (next, mut lines) = (range.next(&page), Vec::new());
            progress.advance(page.items.len());
            for item in page.items {
                let ttl = item.lease.map(|id| ttls.get(&id).copied().unwrap_or(TTL_OF_ENDED));
                lines.extend(json::encode(&Line::new(item, ttl)).into_iter().chain([b'\n']));
            }
            match &mut file {
                Some(file) => file.write_all(&lines).map_err(failed)?,
                None if print_to_reader(&lines)? => {}
                None => return Ok(Exit::Done),
            }
            let Some(next) = next else { break };
            page = client.range(&next).await?;
        }
        let line = format!("{} at revision {revision}", progress.line());
        match file {
            Some(file) => {
                file.finish().map_err(failed)?;
                self.target
                    .report(&json!({ "keys": progress.keys, "revision": revision }), || line)?;
            }
            None => tracing::info!("{line}"),
        }
        Ok(Exit::Done)
    }
}
