//! `pulsetree token`.

use std::path::PathBuf;

use clap::Subcommand;
use pulsetree_overlay::net::Token;
use serde_json::json;

use super::admin::Admin;
use super::input::TokenSource;
use super::{Exit, Failure};
use crate::ErrorKind;
use crate::client::Operator;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Replace the token on all peers, and print the new one. The old one then admits nobody
    Rotate {
        /// A file with the new token [default: a random one]
        #[arg(long, value_name = "FILE")]
        new_token_file: Option<PathBuf>,
        #[command(flatten)]
        admin: Admin,
    },
}

impl Command {
    pub async fn run(self) -> Result<Exit, Failure> {
        let Self::Rotate { new_token_file, admin } = self;
        let given = new_token_file.map(|path| TokenSource::file(path).read()).transpose()?;
        let new = given.flatten().unwrap_or_else(Token::generate);
        let (operator, old, _) = admin.connect_with_token().await?;
        if new.matches(&old) {
            return Err(Failure::usage("the new token is the same as the old one"));
        }
        let successor = Operator { client: operator.client.clone(), token: Some(new.clone()) };
        match operator.rotate_token(&new).await {
            Ok(()) => {}
            // A repeat is refused if the first attempt worked.
            Err(_) if successor.status().await.is_ok() => {}
            Err(error) if error.kind() == ErrorKind::Unknown => {
                let advice = "the file `token` in a peer's data directory shows which token holds";
                return Err(Failure::new(Exit::Unknown, format!("{error}; {advice}")));
            }
            Err(error) => return Err(error.into()),
        }
        admin.target.report(&json!({ "token": new.reveal() }), || new.reveal().to_owned())?;
        Ok(Exit::Done)
    }
}
