//! `pulsetree import`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::Progress;
use super::entry::Entry;
use super::etcd;
use super::lines::Lines;
use super::loader::Loader;
use crate::cli::{Exit, Failure, Target};

#[derive(Args)]
#[command(
    after_help = r#"Each line is an object, such as {"key": "a", "value": "1"}. Bytes that are not UTF-8 go in key_base64 or value_base64.
Keys that exist are replaced, so an import that was cut short can be run again."#
)]
pub(in crate::cli) struct Import {
    /// JSON Lines, as `export` writes them; standard input if left out or -
    #[arg(conflicts_with = "Source")]
    file: Option<PathBuf>,
    /// Only the keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: OsString,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    etcd: etcd::Source,
}

impl Import {
    pub async fn run(self) -> Result<Exit, Failure> {
        let mut loader = Loader::new(self.target.client()?);
        let outcome = match self.etcd.from_etcd.as_deref() {
            Some(address) => {
                self.etcd.copy(address, self.prefix.as_encoded_bytes(), &mut loader).await.map(Some)
            }
            None => self.read(&mut loader).await.map(|()| None),
        };
        let Progress { keys, .. } = loader.progress;
        let revision = outcome.map_err(|failure| match keys {
            0 => failure,
            _ => failure.after_some().and(format!(
                "{} before that, and it is safe to start again",
                loader.progress.line()
            )),
        })?;
        let (mut fields, mut line) = (json!({ "keys": keys }), loader.progress.line());
        if let Some(revision) = revision {
            fields["etcd_revision"] = revision.into();
            line += &format!(" as of etcd's revision {revision}");
        }
        self.target.report(&fields, || line).map(|()| Exit::Done)
    }

    async fn read(&self, loader: &mut Loader) -> Result<(), Failure> {
        let Some(path) = self.file.as_deref().filter(|path| path.as_os_str() != "-") else {
            return load(self.entries("standard input", std::io::stdin()), loader).await;
        };
        let name = format!("{path:?}");
        let failed = |error| Failure::usage(format!("cannot read {name}: {error}"));
        let mut file = File::open(path).map_err(failed)?;
        // A pipe can be read only once.
        if file.metadata().map_err(failed)?.is_file() {
            let mut progress = Progress::new("checked", None);
            self.entries(&name, &file)
                .try_for_each(|entry| entry.map(|_| progress.advance(1)))
                .map_err(|failure| failure.and("nothing was imported"))?;
            loader.progress.total = Some(progress.keys);
            file.rewind().map_err(failed)?;
        }
        load(self.entries(&name, file), loader).await
    }

    fn entries(
        &self,
        name: &str,
        source: impl Read,
    ) -> impl Iterator<Item = Result<Entry, Failure>> {
        let (mut lines, prefix) = (Lines::new(source), self.prefix.as_encoded_bytes());
        let parse = |(number, line): (u64, String)| {
            Entry::parse(&line).map_err(|cause| format!("line {number}: {cause}"))
        };
        std::iter::from_fn(move || lines.next().transpose())
            .map(move |line| line.map_err(|error| error.to_string()).and_then(parse))
            .filter(move |entry| entry.as_ref().map_or(true, |it| it.key.starts_with(prefix)))
            .map(move |entry| {
                entry.map_err(|cause| Failure::usage(format!("cannot import {name}: {cause}")))
            })
    }
}

async fn load(
    entries: impl Iterator<Item = Result<Entry, Failure>>,
    loader: &mut Loader,
) -> Result<(), Failure> {
    for entry in entries {
        match entry {
            Ok(entry) => loader.push(entry).await?,
            // All the lines before the bad one are flushed, so that the import stops at a known
            // place.
            Err(failure) => return Err(loader.flush().await.map_or_else(Into::into, |()| failure)),
        }
    }
    Ok(loader.finish().await?)
}
