//! The commands that read and write keys.

use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::path::Path;

use clap::{Args, ValueEnum};
use serde_json::json;

use super::{Exit, Failure, Target, input, print, print_line, tentative};
use crate::client::json;
use crate::client::protocol::BODY_BYTES_MAX;
use crate::client::unexpected;
use crate::text::printable;
use crate::{Client, Consistency, Item, LeaseId, Op, OpResult, Page, Range};

const PAGE_ITEMS: u32 = 1000;

#[derive(Args)]
pub(super) struct Put {
    key: OsString,
    /// Read from standard input, byte for byte, if left out
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Delete the key when this lease ends
    #[arg(long, value_name = "ID", allow_negative_numbers = true, conflicts_with = "tentative")]
    lease: Option<i64>,
    /// Delete the key after this long, such as 30s or 5m, through a lease of its own
    #[arg(long, value_name = "TIME", value_parser = super::lease::ttl, conflicts_with_all = ["lease", "tentative"])]
    ttl: Option<std::time::Duration>,
    #[command(flatten)]
    mode: tentative::Mode,
    #[command(flatten)]
    target: Target,
}

impl Put {
    pub async fn run(self) -> Result<Exit, Failure> {
        let value = match self.value {
            Some(value) => value.into_encoded_bytes(),
            None => input::read(None, BODY_BYTES_MAX)?,
        };
        let (client, key) = (self.target.client()?, self.key.as_encoded_bytes());
        if self.mode.tentative {
            return tentative::write(&self.target, Op::put(key, value)).await;
        }
        if let Some(ttl) = self.ttl {
            let lease = client.grant(ttl).await?.id;
            let revision = client.put_leased(key, value, lease).await?;
            self.target.report(&json!({ "revision": revision, "lease": lease }), || {
                format!("revision {revision}, lease {lease}")
            })?;
            return Ok(Exit::Done);
        }
        let revision = match self.lease {
            Some(lease) => client.put_leased(key, value, LeaseId(lease)).await?,
            None => client.put(key, value).await?,
        };
        self.target.report(&json!({ "revision": revision }), || format!("revision {revision}"))?;
        Ok(Exit::Done)
    }
}

#[derive(Args)]
pub(super) struct Reading {
    /// How fresh reads must be
    #[arg(long, env = "PULSETREE_READ", value_enum, default_value = "linearizable")]
    read: Read,
}

#[derive(Clone, Copy, ValueEnum)]
enum Read {
    /// See every acknowledged write
    Linearizable,
    /// Possibly old, but needs no majority
    Local,
    /// Local, with the tentative writes that the peer knows
    Tentative,
}

impl Reading {
    /// For what would pass tentative writes off as committed.
    pub fn committed_client(&self, target: &Target) -> Result<Client, Failure> {
        if matches!(self.read, Read::Tentative) {
            return Err(Failure::usage("this command takes only committed data; use --read local"));
        }
        self.client(target)
    }

    pub fn client(&self, target: &Target) -> Result<Client, Failure> {
        Ok(target.client()?.with_consistency(match self.read {
            Read::Linearizable => Consistency::Linearizable,
            Read::Local => Consistency::Local,
            Read::Tentative => Consistency::Tentative,
        }))
    }
}

#[derive(Args)]
pub(super) struct Get {
    key: OsString,
    /// List all keys that start with KEY, each with a tab and its value
    #[arg(long)]
    prefix: bool,
    /// List the keys without their values
    #[arg(long, requires = "prefix")]
    keys_only: bool,
    /// List at most this many keys
    #[arg(long, value_name = "N", requires = "prefix")]
    limit: Option<std::num::NonZeroU32>,
    /// Read the data as it was at this revision
    #[arg(long, value_name = "N")]
    revision: Option<u64>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    target: Target,
}

impl Get {
    pub async fn run(self) -> Result<Exit, Failure> {
        let (client, key) = (self.reading.client(&self.target)?, self.key.as_encoded_bytes());
        if self.prefix {
            return self.list(&client, key).await;
        }
        let op = self.revision.map_or_else(|| Op::get(key), |revision| Op::get_at(key, revision));
        let (_, OpResult::Get(item)) = client.one(op).await? else {
            return Err(unexpected().into());
        };
        let item = item.ok_or_else(|| {
            Failure::new(Exit::No, format!("there is no key \"{}\"", printable(key)))
        })?;
        if item.tentative && !self.target.json {
            let _ = writeln!(std::io::stderr(), "this value is tentative");
        }
        if self.target.json {
            print_line(&json!(item).to_string())?;
        } else if std::io::stdout().is_terminal() {
            item.value
                .split(|&byte| byte == b'\n')
                .try_for_each(|line| print_line(&printable(line)))?;
        } else {
            print(&item.value)?;
        }
        Ok(Exit::Done)
    }

    /// Pages through one snapshot, printing as it goes.
    async fn list(&self, client: &Client, prefix: &[u8]) -> Result<Exit, Failure> {
        let mut range = self.revision.into_iter().fold(Range::prefix(prefix), Range::revision);
        if self.keys_only {
            range = range.keys_only();
        }
        let (mut left, mut is_first) = (self.limit.map_or(u32::MAX, Into::into), true);
        loop {
            let page = client.range(&range.clone().limit(left.min(PAGE_ITEMS))).await?;
            left = left.saturating_sub(page.items.len() as u32);
            let next = range.next(&page).filter(|_| left > 0);
            let text = match self.target.json {
                true => json_piece(&page, self.keys_only, is_first, next.is_none()),
                false if self.keys_only => {
                    page.items.iter().map(|item| printable(&item.key) + "\n").collect()
                }
                false => page.items.iter().map(|item| item_line(item) + "\n").collect(),
            };
            print(text.as_bytes())?;
            let Some(next) = next else { return Ok(Exit::Done) };
            (range, is_first) = (next, false);
        }
    }
}

/// One page's part of a single JSON object that holds them all.
fn json_piece(page: &Page, keys_only: bool, is_first: bool, is_last: bool) -> String {
    let write = |item: &Item| {
        let mut fields = json!(item);
        if let Some(fields) = fields.as_object_mut().filter(|_| keys_only) {
            fields.retain(|name, _| !name.starts_with("value"));
        }
        fields.to_string()
    };
    let items: Vec<String> = page.items.iter().map(write).collect();
    let opening = match is_first {
        true => format!("{{\"revision\":{},\"items\":[", page.revision),
        false => if items.is_empty() { "" } else { "," }.to_owned(),
    };
    let closing = if is_last { format!("],\"more\":{}}}\n", page.more) } else { String::new() };
    opening + &items.join(",") + &closing
}

pub(super) fn item_line(item: &Item) -> String {
    format!(
        "{}\t{}{}",
        printable(&item.key),
        printable(&item.value),
        if item.tentative { "\ttentative" } else { "" }
    )
}

#[derive(Args)]
pub(super) struct Add {
    /// Its value must be a decimal integer; an absent key counts as 0
    key: OsString,
    #[arg(allow_negative_numbers = true, default_value = "1")]
    by: i64,
    #[command(flatten)]
    mode: tentative::Mode,
    #[command(flatten)]
    target: Target,
}

impl Add {
    pub async fn run(self) -> Result<Exit, Failure> {
        let op = Op::add(self.key.as_encoded_bytes(), self.by);
        if self.mode.tentative {
            return tentative::write(&self.target, op).await;
        }
        let (revision, OpResult::Add { value }) = self.target.client()?.one(op).await? else {
            return Err(unexpected().into());
        };
        self.target
            .report(&json!({ "revision": revision, "value": value }), || value.to_string())?;
        Ok(Exit::Done)
    }
}

#[derive(Args)]
#[command(after_help = r#"Example:
  pulsetree txn '{"if":   [{"key": "a", "value": "free"}],
                  "then": [{"put": {"key": "a", "value": "mine"}}, {"add": {"key": "n", "by": 1}}],
                  "else": [{"get": {"key": "a"}}]}'"#)]
pub(super) struct Txn {
    /// The JSON itself, or a file that holds it; standard input if left out or -
    #[arg(value_name = "JSON|FILE")]
    source: Option<OsString>,
    #[command(flatten)]
    mode: tentative::Mode,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    target: Target,
}

impl Txn {
    pub async fn run(self) -> Result<Exit, Failure> {
        let bytes = match self.source.filter(|source| source != "-") {
            Some(json) if json.as_encoded_bytes().trim_ascii_start().starts_with(b"{") => {
                json.into_encoded_bytes()
            }
            // Room for UTF-16 and indentation, which are gone by the time it is sent.
            path => input::read(path.as_deref().map(Path::new), 4 * BODY_BYTES_MAX)?,
        };
        let txn = crate::Txn(json::Txn::parse(&bytes).map_err(Failure::usage)?);
        if self.mode.tentative {
            return tentative::report(&self.target, &self.target.client()?.tentative(&txn).await?);
        }
        let response = self.reading.client(&self.target)?.txn(&txn).await?;
        self.target.report(&response, || {
            let mut lines =
                vec![format!("{}, revision {}", verdict(response.succeeded), response.revision)];
            describe(&response.results, 1, &mut lines);
            lines.join("\n")
        })?;
        Ok(Exit::done_if(response.succeeded))
    }
}

fn verdict(succeeded: bool) -> &'static str {
    if succeeded { "succeeded" } else { "a guard was false" }
}

pub(super) fn describe(results: &[OpResult], depth: usize, lines: &mut Vec<String>) {
    let indent = "  ".repeat(depth);
    for result in results {
        match result {
            OpResult::Get(Some(item)) => lines.push(format!("{indent}get: {}", item_line(item))),
            OpResult::Get(None) => lines.push(format!("{indent}get: no such key")),
            OpResult::Range { items, more } => {
                lines.push(format!(
                    "{indent}range: {} keys{}",
                    items.len(),
                    if *more { ", and more" } else { "" }
                ));
                lines.extend(items.iter().map(|item| format!("{indent}  {}", item_line(item))));
            }
            OpResult::Put {} => lines.push(format!("{indent}put: done")),
            OpResult::Add { value } => lines.push(format!("{indent}add: {value}")),
            OpResult::Min { value } => lines.push(format!("{indent}min: {value}")),
            OpResult::Max { value } => lines.push(format!("{indent}max: {value}")),
            OpResult::Append { length } => {
                lines.push(format!("{indent}append: {length} bytes in all"))
            }
            OpResult::Buffered {} => {}
            OpResult::Delete { deleted } => lines.push(format!("{indent}delete: {deleted}")),
            OpResult::Txn { succeeded, results } => {
                lines.push(format!("{indent}txn: {}", verdict(*succeeded)));
                describe(results, depth + 1, lines);
            }
        }
    }
}
