//! `pulsetree backup`, `restore` and `recover`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use clap::Args;
use pulsetree_overlay::net::Token;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{Profile, Replicas};
use pulsetree_storage::model::{LeaseId, Record, SLOTS};
use serde_json::json;

use super::admin::Admin;
use super::input::TokenSource;
use super::keys::Reading;
use super::output::WholeFile;
use super::start::{DATA_DEFAULT, replicas};
use super::{Exit, Failure, print_line};
use crate::backup::{Format, Header, Reader, Writer};
use crate::node::{Founding, Recovery, check_label, host_name};
use crate::text::{counted, printable, shell_word};
use crate::{Item, Range};

#[derive(Args)]
pub(super) struct Backup {
    /// The file to write. It appears, or is replaced, only when the backup is whole
    file: PathBuf,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    admin: Admin,
}

impl Backup {
    pub async fn run(self) -> Result<Exit, Failure> {
        let (_, _, status) = self.admin.connect().await?;
        let client = self.reading.committed_client(&self.admin.target)?;
        let failed = |error| Failure::not_done(format!("cannot write {:?}: {error}", self.file));
        let mut file = WholeFile::create(&self.file).map_err(failed)?;
        let range = Range::prefix("").limit(10_000);
        let mut page = client.range(&range).await?;
        let replicas =
            status.replicas.and_then(NonZeroU16::new).map_or(Replicas::All, Replicas::Count);
        // After the revision is fixed, so that only leases which have ended since are missing.
        let leases = client.leases().await?.iter().map(|it| (LeaseId(it.id.0), it.ttl)).collect();
        let header = Header { revision: Revision(page.revision), replicas, leases };
        let (mut writer, mut keys) =
            (Writer::new(&mut file, Format::Plain, &header).map_err(failed)?, 0);
        loop {
            let next = range.next(&page);
            keys += page.items.len();
            page.items
                .into_iter()
                .try_for_each(|item| writer.write(record(item)))
                .map_err(failed)?;
            let Some(next) = next else { break };
            page = client.range(&next).await?;
        }
        writer.finish().map(drop).and_then(|()| file.finish()).map_err(failed)?;
        let revision = header.revision;
        let line = || format!("saved {} at revision {revision}", counted(keys as u64, "key"));
        self.admin.target.report(&json!({ "keys": keys, "revision": revision }), line)?;
        Ok(Exit::Done)
    }
}

fn record(item: Item) -> Record {
    Record {
        key: item.key.into(),
        value: item.value.into(),
        create_revision: Revision(item.create_revision),
        mod_revision: Revision(item.mod_revision),
        version: item.version,
        lease: item.lease.map_or(LeaseId::NONE, |id| LeaseId(id.0)),
    }
}

#[derive(Args)]
pub(super) struct Restore {
    /// A file written by `pulsetree backup`
    file: PathBuf,
    /// The data directory to make
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    data: PathBuf,
    /// The name of the new cluster's first peer [default: the host name]
    #[arg(long, env = "PULSETREE_NAME", value_parser = check_label)]
    name: Option<String>,
    /// Copies of each key [default: as in the old cluster]
    #[arg(long, env = "PULSETREE_REPLICAS", value_name = "N|all", value_parser = replicas)]
    replicas: Option<Replicas>,
    #[command(flatten)]
    token: TokenSource,
}

impl Restore {
    pub fn run(self) -> Result<Exit, Failure> {
        let bad = |cause: &dyn std::fmt::Display| {
            Failure::not_done(format!("cannot restore {:?}: {cause}", self.file))
        };
        let name = self.name.map_or_else(host_name, Ok).map_err(Failure::usage)?;
        let token = self.token.read()?.unwrap_or_else(Token::generate);
        let file = File::open(&self.file).map_err(|error| bad(&error))?;
        let (mut reader, header) =
            Reader::new(BufReader::new(file)).map_err(|error| bad(&error))?;
        let mut founding = Founding::in_empty(&self.data).map_err(Failure::not_done)?;
        founding.keep_leases(header.leases);
        let mut records =
            std::iter::from_fn(|| reader.read().map_err(|error| bad(&error)).transpose());
        if let Err(failure) =
            records.try_for_each(|record| founding.insert(record?).map_err(Failure::not_done))
        {
            founding.abandon();
            return Err(failure);
        }
        let profile = Profile::new(Default::default(), name);
        let replicas = self.replicas.unwrap_or(header.replicas);
        let founded = founding
            .finish(profile, replicas, token, header.revision)
            .map_err(Failure::not_done)?;
        print_line(&format!(
            "restored {} from revision {} into a new cluster, whose revisions follow {}\n\
             Start it with `pulsetree start --data {data}`; `pulsetree invite --data {data}` then shows how to add peers.",
            counted(founded.keys, "key"),
            header.revision,
            founded.revision,
            data = word(&self.data),
        ))?;
        Ok(Exit::Done)
    }
}

#[derive(Args)]
pub(super) struct Recover {
    /// A stopped survivor's data directory. It becomes the new cluster's first peer
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    data: PathBuf,
    /// Another stopped survivor's data directory, or a copy of it; repeatable. Give all there are
    #[arg(long, value_name = "DIR")]
    with: Vec<PathBuf>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub fn run(self) -> Result<Exit, Failure> {
        let recovery = Recovery::plan(&self.data, &self.with).map_err(Failure::not_done)?;
        print_line(&forecast(&recovery))?;
        if !self.yes && !is_confirmed() {
            return Err(Failure::not_done(
                "nothing was changed; answer yes, or give --yes, to recover",
            ));
        }
        let (founded, undecidable) = recovery.run().map_err(Failure::not_done)?;
        print_line(&format!(
            "recovered {} into a new cluster, whose revisions follow {}",
            counted(founded.keys, "key"),
            founded.revision
        ))?;
        if undecidable > 0 {
            print_line(&format!(
                "{undecidable} of the last transactions were left out, as they depended on lost keys."
            ))?;
        }
        if let Some(aside) = &founded.set_aside {
            print_line(&format!("The old files are in {}.", word(aside)))?;
        }
        print_line(
            "Start this peer without --bootstrap. Start every other once with --rejoin and --bootstrap pointing at it.\n\
             Never start the lost peers as they were: a majority of them would resume the old cluster, and take writes.",
        )?;
        Ok(Exit::Done)
    }
}

/// What recovery would keep and lose.
fn forecast(Recovery { salvage, names, .. }: &Recovery) -> String {
    let members = salvage.catalog.members().values().map(|member| &member.profile.name);
    let list =
        |names: Vec<&String>| names.into_iter().map(printable).collect::<Vec<_>>().join(", ");
    let missing: Vec<_> = members.filter(|name| !names.contains(name)).collect();
    let share = |count: usize| {
        format!(
            "{count} of the {SLOTS} slots, about {:.0}% of the keys",
            100.0 * count as f32 / SLOTS as f32
        )
    };
    let last = salvage.catalog.last_write();
    let lines = [
        Some(format!(
            "This makes a new cluster from the data of: {}.",
            list(names.iter().collect())
        )),
        (!missing.is_empty()).then(|| {
            format!(
                "It goes without: {}. If enough of them can come back, start them instead.",
                list(missing)
            )
        }),
        Some(match salvage.is_log_complete {
            true => format!(
                "The survivors' log has every acknowledged write; the last is revision {last}."
            ),
            false => {
                format!("Writes after revision {last} may be lost, even if they were acknowledged.")
            }
        }),
        Some("Unsettled tentative transactions are left out; each peer that has any writes them to a file when it next starts.".to_owned()),
        Some(match salvage.lost.len() {
            0 => "Every key has a surviving copy.".to_owned(),
            count => format!(
                "No survivor holds {}. These WILL BE LOST; add other survivors with --with.",
                share(count)
            ),
        }),
        (!salvage.outdated.is_empty())
            .then(|| format!("Only an old copy survives of {}.", share(salvage.outdated.len()))),
    ];
    lines.into_iter().flatten().collect::<Vec<_>>().join("\n")
}

fn is_confirmed() -> bool {
    let mut answer = String::new();
    write!(std::io::stderr(), "Recover? Type yes: ").is_ok()
        && std::io::stdin().read_line(&mut answer).is_ok()
        && answer.trim().eq_ignore_ascii_case("yes")
}

fn word(path: &Path) -> String {
    printable(&*shell_word(&path.to_string_lossy()))
}
