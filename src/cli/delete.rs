//! `pulsetree del`.

use std::ffi::OsString;
use std::io::IsTerminal;

use clap::Args;

use super::{Exit, Failure, Target, is_confirmed, remark, tentative};
use crate::client::unexpected;
use crate::text::{counted, is_control, printable, shell_word};
use crate::{Deleted, Op, OpResult, Range};

/// From this many keys on, it asks first.
const ASKING_KEYS_MIN: usize = 100;
/// From this many on, it tells how to get them back.
const UNDO_KEYS_MIN: u64 = 10;
const COUNTED_KEYS_MAX: u32 = 10_000;

#[derive(Args)]
pub(super) struct Del {
    key: OsString,
    /// Delete all keys that start with KEY, at one revision. On a terminal, it asks before deleting all keys, or 100 or more
    #[arg(long)]
    prefix: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    mode: tentative::Mode,
    #[command(flatten)]
    target: Target,
}

impl Del {
    pub async fn run(self) -> Result<Exit, Failure> {
        let key = self.key.as_encoded_bytes();
        let may_ask = self.prefix
            && !self.yes
            && std::io::stdin().is_terminal()
            && std::io::stderr().is_terminal();
        if may_ask && self.question(key).await?.is_some_and(|it| !is_confirmed(&it)) {
            return Err(Failure::not_done("nothing was deleted; answer yes, or give --yes"));
        }
        let op = if self.prefix { Op::delete_prefix(key) } else { Op::delete(key) };
        if self.mode.tentative {
            return tentative::write(&self.target, op).await;
        }
        let (revision, OpResult::Delete { deleted }) = self.target.client()?.one(op).await? else {
            return Err(unexpected().into());
        };
        self.target.report(&Deleted { revision, deleted }, || {
            format!("deleted {deleted}, revision {revision}")
        })?;
        if deleted >= UNDO_KEYS_MIN || (deleted > 0 && key.is_empty()) {
            let (options, before) = (self.target.options(), revision - 1);
            remark(&format!(
                "To get the keys back before their history is compacted, by default in an hour, run this. It replaces any that have been put again:\n  \
                 pulsetree export --revision {before} --prefix={}{options} | pulsetree import{options}",
                quoted(key)
            ));
        }
        Ok(Exit::done_if(deleted > 0))
    }

    /// A user who may not read the keys cannot count them.
    async fn question(&self, prefix: &[u8]) -> Result<Option<String>, Failure> {
        let range = Range::prefix(prefix).keys_only().limit(COUNTED_KEYS_MAX);
        let client = self.target.client()?.with_consistency(crate::Consistency::Local);
        let (keys, more) =
            client.range(&range).await.map_or((0, false), |page| (page.items.len(), page.more));
        let count =
            format!("{}{}", if more { "more than " } else { "" }, counted(keys as u64, "key"));
        Ok(match prefix {
            [] if keys == 0 => Some("The prefix is empty. Delete ALL keys?".to_owned()),
            [] => Some(format!("The prefix is empty. Delete ALL keys ({count})?")),
            _ => (keys >= ASKING_KEYS_MIN)
                .then(|| format!("Delete {count} that start with \"{}\"?", printable(prefix))),
        })
    }
}

/// Makes any bytes one word for bash or zsh, which is safe to print.
fn quoted(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) if !text.contains(is_control) => shell_word(text).into_owned(),
        _ => format!("$'{}'", bytes.escape_ascii()),
    }
}
