//! Completions and manual pages, made from the same definitions as `--help`.

use std::path::PathBuf;

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::{Cli, Exit, Failure, print};

#[derive(Args)]
#[command(after_help = "Example:\n  source <(pulsetree completions bash)")]
pub(super) struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "pulsetree", &mut script);
        print(&script).map(|()| Exit::Done)
    }
}

#[derive(Args)]
pub(super) struct Man {
    /// Where to write a page for each command
    directory: PathBuf,
}

impl Man {
    pub fn run(self) -> Result<Exit, Failure> {
        std::fs::create_dir_all(&self.directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &self.directory))
            .map_err(|error| {
                Failure::not_done(format!("cannot write to {:?}: {error}", self.directory))
            })?;
        Ok(Exit::Done)
    }
}
