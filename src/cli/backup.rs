//! `pulsetree backup` and `restore`.

use std::fs::{DirBuilder, File};
use std::io::{self, BufReader, BufWriter, IsTerminal, Read, Write};
use std::num::NonZeroUsize;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::{Args, Subcommand};
use pulsetree_base::codec;
use pulsetree_overlay::net::Token;
use pulsetree_pulse::Revision;
use pulsetree_storage::catalog::{DEFAULT_SPACE, Profile, Replicas};
use pulsetree_storage::model::{LeaseId, Record};
use serde_json::json;
use tokio::signal::unix::SignalKind;

use super::admin::Admin;
use super::input::TokenSource;
use super::keys::Reading;
use super::output::WholeFile;
use super::rescue::{next_steps, word};
use super::start::{DATA_DEFAULT, replicas};
use super::target::space_name;
use super::{Exit, Failure, print_line, remark, signalled};
use crate::backup::{BadBackup, Format, Header, Reader, Writer};
use crate::client::unexpected;
use crate::node::{First, Founding, check_label, host_name};
use crate::text::{counted, printable};
use crate::{Item, Range};

/// With `--keep`, a backup's name is its time between these two.
const NAME_START: &str = "pulsetree-";
const NAME_END: &str = ".backup";

#[derive(Args)]
#[command(
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true,
    disable_help_subcommand = true
)]
pub(super) struct Backup {
    #[command(subcommand)]
    other: Option<Other>,
    /// The file to write, or - for standard output. A file appears, or is replaced, only when the backup is whole
    #[arg(required = true)]
    file: Option<PathBuf>,
    /// Take FILE as a directory, write a backup there that is named after the time, and then delete all but the newest N. Those of another space go into spaces/NAME in there
    #[arg(long, value_name = "N")]
    keep: Option<NonZeroUsize>,
    /// With --keep, back up every space
    #[arg(long, requires = "keep", conflicts_with = "space")]
    all_spaces: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    admin: Admin,
}

#[derive(Subcommand)]
enum Other {
    /// Read a backup to its end, and say whether it is sound and what it holds
    Verify {
        /// The backup, or - for standard input
        file: PathBuf,
        /// Print the result as JSON
        #[arg(long, env = "PULSETREE_JSON", value_parser = clap::builder::BoolishValueParser::new())]
        json: bool,
    },
}

fn is_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

impl Backup {
    pub async fn run(mut self) -> Result<Exit, Failure> {
        let path = match (&self.other, &self.file) {
            (Some(Other::Verify { file, json }), _) => return verify(file, *json),
            (None, file) => file.as_deref().expect("it is required"),
        };
        if is_stream(path) {
            if self.keep.is_some() || io::stdout().is_terminal() {
                return Err(Failure::usage(
                    "with -, send the backup to a pipe or a file, and leave --keep out",
                ));
            }
            let (keys, revision) =
                self.write(BufWriter::new(io::stdout()), "to standard output").await?;
            remark(&format!("saved {} at revision {revision}", counted(keys, "key")));
            return Ok(Exit::Done);
        }
        let (path, mut missed) = (path.to_owned(), Vec::new());
        if !self.all_spaces {
            return self.save(&path).await;
        }
        self.admin.target.space = Some(DEFAULT_SPACE.to_owned());
        let others = self.admin.operator()?.backup_settings().await?.spaces;
        if others.is_empty() {
            return self.save(&path).await;
        }
        for space in [DEFAULT_SPACE.to_owned()].into_iter().chain(others) {
            let space = space_name(&space).map_err(|_| unexpected())?;
            self.admin.target.space = Some(space.clone());
            if let Err(failure) = self.save(&path).await {
                tracing::error!(
                    "cannot back up the space {space}: {}",
                    printable(failure.to_string())
                );
                missed.push(space);
            }
        }
        if missed.is_empty() {
            Ok(Exit::Done)
        } else {
            Err(Failure::not_done(format!(
                "these spaces have no new backup: {}",
                missed.join(", ")
            ))
            .after_some())
        }
    }

    async fn save(&self, path: &Path) -> Result<Exit, Failure> {
        let space = self.admin.target.other_space().filter(|_| self.keep.is_some());
        let path = &space.map_or(path.to_owned(), |name| path.join("spaces").join(name));
        if self.keep.is_some() {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
            made.map_err(|error| {
                Failure::not_done(format!("cannot make the directory {path:?}: {error}"))
            })?;
        } else if path.is_dir() {
            return Err(Failure::usage(format!(
                "{path:?} is a directory; name a file, or give --keep"
            )));
        }
        let time =
            humantime::format_rfc3339_millis(SystemTime::now()).to_string().replace(['-', ':'], "");
        let path = if self.keep.is_some() {
            path.join(format!("{NAME_START}{time}{NAME_END}"))
        } else {
            path.to_owned()
        };
        let failed = |error| Failure::not_done(format!("cannot write {path:?}: {error}"));
        let stop =
            signalled([SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()])?;
        let (mut file, name) = (WholeFile::create(&path).map_err(failed)?, format!("{path:?}"));
        let (keys, revision) = tokio::select! {
            written = self.write(&mut file, &name) => written?,
            () = stop => return Err(Failure::not_done("interrupted; nothing was written")),
        };
        file.finish().map_err(failed)?;
        if let Some(keep) = self.keep {
            prune(&path, keep.get()).map_err(|error| {
                Failure::new(
                    Exit::Unknown,
                    format!("wrote {name}, but cannot delete older backups: {error}"),
                )
            })?;
        }
        let place = self.keep.map(|_| format!(" to {}", word(&path))).unwrap_or_default();
        let line = || format!("saved {} at revision {revision}{place}", counted(keys, "key"));
        self.admin.target.report(
            &json!({ "keys": keys, "revision": revision, "file": path.to_string_lossy() }),
            line,
        )?;
        Ok(Exit::Done)
    }

    /// Returns the number of keys, and their revision.
    async fn write(&self, file: impl Write, name: &str) -> Result<(u64, Revision), Failure> {
        let settings = self.admin.operator()?.backup_settings().await?;
        if !settings.spaces.is_empty() && !self.all_spaces && self.admin.target.space.is_none() {
            tracing::warn!(
                "this backs up only the space default, and not {}; see --space and --all-spaces",
                printable(settings.spaces.join(", "))
            );
        }
        let decode = |text| codec::decode(&BASE64_STANDARD.decode(text).ok()?).ok();
        let security = settings
            .users_base64
            .map_or(Some(Default::default()), decode)
            .ok_or_else(unexpected)?;
        let client = self.reading.committed_client(&self.admin.target)?;
        let failed = |error| Failure::not_done(format!("cannot write {name}: {error}"));
        let range = Range::prefix("").limit(10_000);
        let mut page = client.range(&range).await?;
        // These come after the revision is fixed, so that only leases which have ended since are missing.
        let leases = client.leases().await?.iter().map(|it| (LeaseId(it.id.0), it.ttl)).collect();
        let header = Header::new(Revision(page.revision), settings.replicas, leases, security);
        let (mut writer, mut keys) =
            (Writer::new(file, Format::Plain, &header).map_err(failed)?, 0);
        loop {
            let next = range.next(&page);
            keys += page.items.len() as u64;
            page.items
                .into_iter()
                .try_for_each(|item| writer.write(record(item)))
                .map_err(failed)?;
            let Some(next) = next else { break };
            page = client.range(&next).await?;
        }
        writer.finish().map_err(failed)?;
        Ok((keys, header.revision))
    }
}

/// Deletes the oldest backups beside `newest`. That one stays even if the clock has been set back.
fn prune(newest: &Path, keep: usize) -> io::Result<()> {
    let is_backup = |path: &PathBuf| {
        let time = path
            .file_name()
            .and_then(|it| it.to_str()?.strip_prefix(NAME_START)?.strip_suffix(NAME_END));
        time.is_some_and(|it| {
            it.replace(|c: char| c.is_ascii_digit(), "0") == "00000000T000000.000Z"
        })
    };
    let entries = std::fs::read_dir(newest.parent().expect("it is in the directory"))?;
    let mut others = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    others.retain(|path| is_backup(path) && path != newest);
    others.sort();
    others.iter().rev().skip(keep - 1).try_for_each(std::fs::remove_file)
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

fn open(path: &Path) -> Result<(Reader<impl Read>, Header), BadBackup> {
    let source: Box<dyn Read> = match is_stream(path) {
        true if io::stdin().is_terminal() => {
            return Err(BadBackup::Io(io::Error::other("standard input is a terminal")));
        }
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).map_err(BadBackup::Io)?),
    };
    Reader::new(BufReader::new(source))
}

fn verify(path: &Path, as_json: bool) -> Result<Exit, Failure> {
    let bad = |cause: BadBackup| {
        let exit = if matches!(cause, BadBackup::Io(_)) { Exit::NotDone } else { Exit::No };
        Failure::new(exit, format!("{path:?} cannot be restored: {cause}"))
    };
    let ((mut reader, header), mut keys) = (open(path).map_err(bad)?, 0);
    while reader.read().map_err(bad)?.is_some() {
        keys += 1;
    }
    let (revision, leases, users) =
        (header.revision, header.leases.len() as u64, header.security.accounts.users.len() as u64);
    print_line(&match as_json {
        true => json!({ "keys": keys, "revision": revision, "leases": leases, "users": users })
            .to_string(),
        false => format!(
            "the backup is sound: {} at revision {revision}, {} and {}",
            counted(keys, "key"),
            counted(leases, "lease"),
            counted(users, "user")
        ),
    })?;
    Ok(Exit::Done)
}

#[derive(Args)]
pub(super) struct Restore {
    /// A file written by `pulsetree backup`, or - for standard input
    file: PathBuf,
    /// The data directory to make; with --space, that of a stopped peer
    #[arg(long, env = "PULSETREE_DATA", value_name = "DIR", default_value = DATA_DEFAULT)]
    data: PathBuf,
    /// Make a new space with this name in the cluster of that peer, rather than a new cluster. The backup's users are left out
    #[arg(long, env = "PULSETREE_SPACE", value_name = "NAME", value_parser = space_name)]
    space: Option<String>,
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
        let bad = |cause| Failure::not_done(format!("cannot restore {:?}: {cause}", self.file));
        let name = self.name.map_or_else(host_name, Ok).map_err(Failure::usage)?;
        let token = self.token.read()?.unwrap_or_else(Token::generate);
        let (mut reader, header) = open(&self.file).map_err(bad)?;
        let space = self.space.filter(|name| name != DEFAULT_SPACE);
        let begun = space.as_ref().map_or_else(
            || Founding::in_empty(&self.data),
            |name| Founding::of_space(&self.data, name),
        );
        let (mut founding, destination) = begun.map_err(Failure::not_done)?;
        founding.keep_leases(header.leases);
        let mut records = std::iter::from_fn(|| reader.read().map_err(bad).transpose());
        if let Err(failure) =
            records.try_for_each(|record| founding.insert(record?).map_err(Failure::not_done))
        {
            founding.abandon();
            return Err(failure);
        }
        let (profile, replicas) =
            (Profile::new(Default::default(), name), self.replicas.unwrap_or(header.replicas));

        let tls = if header.security.authority.is_some() { " --tls auto" } else { "" };
        // The users are read apart from the keys, and may be newer.
        let last = header.revision.max(header.security.accounts.changed);
        let founded = founding
            .finish(
                destination,
                First { profile, security: header.security, token },
                replicas,
                last,
            )
            .map_err(Failure::not_done)?;
        if let Some(space) = space {
            print_line(&format!(
                "restored {} from revision {} into the new space {space}, whose revisions follow {}\n{}",
                counted(founded.keys, "key"),
                header.revision,
                founded.revision,
                next_steps(&space)
            ))?;
            return Ok(Exit::Done);
        }
        print_line(&format!(
            "restored {} from revision {} into a new cluster, whose revisions follow {}\n\
             Start it with `pulsetree start --data {data}{tls}`; `pulsetree invite --data {data}` then shows how to add peers.",
            counted(founded.keys, "key"),
            header.revision,
            founded.revision,
            data = word(&self.data),
        ))?;
        Ok(Exit::Done)
    }
}
