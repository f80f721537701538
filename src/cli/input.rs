//! Reading what users give in files and on standard input.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;
use pulsetree_overlay::net::Token;

use super::Failure;
use crate::text;

const TOKEN_BYTES_MAX: usize = 4096;

/// Reads a file, or with `None` standard input, refusing one that is longer than `bytes_max`.
pub(super) fn read(path: Option<&Path>, bytes_max: usize) -> Result<Vec<u8>, Failure> {
    let name = path.map_or("standard input".to_owned(), |path| format!("{path:?}"));
    let failed = |error| Failure::usage(format!("cannot read {name}: {error}"));
    let source: Box<dyn Read> = match path {
        Some(path) => Box::new(File::open(path).map_err(failed)?),
        None => Box::new(std::io::stdin()),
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
        let (name, bytes) = match (&self.token_file, std::env::var_os("PULSETREE_TOKEN")) {
            (Some(path), _) => {
                (format!("the token file {path:?}"), read(Some(path), TOKEN_BYTES_MAX)?)
            }
            (None, Some(token)) => ("PULSETREE_TOKEN".to_owned(), token.into_encoded_bytes()),
            (None, None) => return Ok(None),
        };
        let text =
            text::decode(&bytes).map_err(|error| Failure::usage(format!("{name}: {error}")))?;
        match Token::new(&text) {
            Some(token) if token.reveal().contains(text::is_control) => {
                Err(Failure::usage(format!("{name} must hold the token alone, on one line")))
            }
            Some(token) => Ok(Some(token)),
            None => Err(Failure::usage(format!("{name} is empty"))),
        }
    }
}
