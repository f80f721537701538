//! `pulsetree isolation`.

use std::ffi::OsString;

use clap::{Subcommand, ValueEnum};
use serde_json::json;

use super::admin::Admin;
use super::{Exit, Failure, Target};
use crate::text::printable;
use crate::{Isolation, PrefixIsolation};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Set the isolation of the keys with a prefix. The longest prefix that a key has counts
    Set {
        prefix: OsString,
        #[arg(value_enum)]
        level: Level,
        #[command(flatten)]
        admin: Admin,
    },
    /// Have a prefix follow the shorter ones again
    Unset {
        prefix: OsString,
        #[command(flatten)]
        admin: Admin,
    },
    /// List the prefixes that have an isolation of their own
    List(Target),
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Level {
    /// Strictly serializable
    Strict,
    /// Serializable, with fewer conflicts: a transaction may commit in the past
    Interval,
}

impl Command {
    pub async fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::Set { prefix, level, admin } => {
                let isolation = match level {
                    Level::Strict => Isolation::Strict,
                    Level::Interval => Isolation::Interval,
                };
                let rule = PrefixIsolation { prefix: prefix.into_encoded_bytes(), isolation };
                admin.operator()?.isolate(&rule).await?;
                admin.target.report(&rule, || line(&rule))?;
            }
            Self::Unset { prefix, admin } => {
                admin.operator()?.unset_isolation(prefix.as_encoded_bytes()).await?;
                let done = || {
                    format!(
                        "\"{}\" has no isolation of its own",
                        printable(prefix.as_encoded_bytes())
                    )
                };
                admin.target.report(&json!({}), done)?;
            }
            Self::List(target) => {
                let rules = target.client()?.status().await?.isolation;
                let lines = || {
                    rules.iter().map(|rule| line(rule) + "\n").collect::<String>()
                        + "all other keys are strict"
                };
                target.report(&json!({ "isolation": rules }), lines)?;
            }
        }
        Ok(Exit::Done)
    }
}

fn line(PrefixIsolation { prefix, isolation }: &PrefixIsolation) -> String {
    format!("\"{}\"\t{}", printable(prefix), json!(isolation).as_str().unwrap_or_default())
}
