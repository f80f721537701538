//! Reading what users give in files and on standard input.

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use clap::Args;
use pulsetree_overlay::net::Token;

use super::Failure;
use crate::material::Source;

/// Reads a file, or with `None` standard input, refusing one that is longer than `bytes_max`.
pub(super) fn read(path: Option<&Path>, bytes_max: usize) -> Result<Vec<u8>, Failure> {
    let name = path.map_or("standard input".to_owned(), |path| format!("{path:?}"));
    let failed = |error| Failure::usage(format!("cannot read {name}: {error}"));
    let source: Box<dyn Read> = match path {
        Some(path) => Box::new(File::open(path).map_err(failed)?),
        None => {
            if std::io::stdin().is_terminal() {
                super::remark("reading from the terminal; end with Ctrl-D on a line of its own");
            }
            Box::new(std::io::stdin())
        }
    };
    let mut bytes = Vec::new();
    source.take(bytes_max as u64 + 1).read_to_end(&mut bytes).map_err(failed)?;
    if bytes.len() > bytes_max {
        return Err(Failure::usage(format!("{name} is too large; the limit is {bytes_max} bytes")));
    }
    Ok(bytes)
}

#[derive(Args)]
pub(super) struct TokenSource {
    /// A file with the cluster token; or set PULSETREE_TOKEN to the token itself
    #[arg(long, env = "PULSETREE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl TokenSource {
    pub fn file(path: PathBuf) -> Self {
        Self { token_file: Some(path) }
    }

    pub fn read(&self) -> Result<Option<Token>, Failure> {
        let source = Source::choose(self.token_file.as_deref(), "PULSETREE_TOKEN");
        Ok(source.map(|source| source.read("token")?.token()).transpose()?)
    }
}
