//! `pulsetree lease`.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;

use super::start::period;
use super::{Exit, Failure, Target, print, print_line};
use crate::client::json;
use crate::text::printable;
use crate::{Client, Error, ErrorCode, Lease, LeaseId};

const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a lease, and print its id for `put --lease`
    Grant {
        /// How long it lasts without a renewal, such as 30s or 5m
        #[arg(value_name = "TIME", value_parser = ttl)]
        ttl: Duration,
        #[command(flatten)]
        target: Target,
    },
    /// Give a lease its whole time again
    Renew {
        #[command(flatten)]
        lease: Named,
        /// Go on renewing it until interrupted, or until it is gone
        #[arg(long)]
        keep: bool,
    },
    /// End a lease now, and delete its keys
    Revoke(Named),
    /// Print how long a lease has left, and its keys
    Show(Named),
    /// List the leases
    List(Target),
}

#[derive(Args)]
pub(super) struct Named {
    #[arg(allow_negative_numbers = true)]
    id: i64,
    #[command(flatten)]
    target: Target,
}

/// A bare number is seconds.
pub(super) fn ttl(text: &str) -> Result<Duration, &'static str> {
    period(text).or_else(|_| period(&format!("{text}s")))
}

impl Command {
    pub async fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::Grant { ttl, target } => {
                let lease = target.client()?.grant(ttl).await?;
                target.report(&lease, || lease.id.to_string())?;
            }
            Self::Renew { lease: Named { id, target }, keep } => {
                let client = target.client()?;
                let lease = client.renew(LeaseId(id)).await.map_err(missing)?;
                target.report(&lease, || line(&lease))?;
                if keep {
                    return Err(missing(keep_alive(&client, lease).await));
                }
            }
            Self::Revoke(Named { id, target }) => {
                let revision = target.client()?.revoke(LeaseId(id)).await.map_err(missing)?;
                target.report(&json::Written { revision }, || {
                    format!("revoked, revision {revision}")
                })?;
            }
            Self::Show(Named { id, target }) => show(LeaseId(id), &target).await?,
            Self::List(target) => {
                let leases = target.client()?.leases().await?;
                match target.json {
                    true => print_line(&json!(json::Leases { leases }).to_string())?,
                    false => print(
                        leases
                            .iter()
                            .map(|lease| line(lease) + "\n")
                            .collect::<String>()
                            .as_bytes(),
                    )?,
                }
            }
        }
        Ok(Exit::Done)
    }
}

async fn show(id: LeaseId, target: &Target) -> Result<(), Failure> {
    let client = target.client()?;
    let (lease, keys) =
        tokio::try_join!(client.lease(id), client.lease_keys(id)).map_err(missing)?;
    let mut fields = json!(lease);
    fields["keys"] = json!(keys.iter().map(json::Key::new).collect::<Vec<_>>());
    target.report(&fields, || {
        keys.iter().fold(line(&lease), |text, key| format!("{text}\n  {}", printable(key)))
    })
}

/// Returns only when the lease is gone, or may no longer be renewed.
async fn keep_alive(client: &Client, lease: Lease) -> Error {
    let interval = Duration::from_secs(lease.ttl) / 3;
    let mut pause = interval;
    loop {
        tokio::time::sleep(pause).await;
        pause = match client.renew(lease.id).await {
            Ok(_) => interval,
            Err(error)
                if error.error_code() == ErrorCode::NoSuchLease
                    || error.error_code() == ErrorCode::PermissionDenied =>
            {
                return error;
            }
            Err(error) => {
                if pause == interval {
                    tracing::warn!(
                        "cannot renew the lease, and will keep trying: {}",
                        printable(error.to_string())
                    );
                }
                RETRY_PAUSE
            }
        };
    }
}

fn missing(error: Error) -> Failure {
    if error.error_code() == ErrorCode::NoSuchLease {
        Failure::new(Exit::No, printable(error.to_string()))
    } else {
        error.into()
    }
}

fn line(Lease { id, ttl, remaining_ms }: &Lease) -> String {
    format!("{id}\t{:.1} of {ttl} s left", *remaining_ms as f64 / 1000.0)
}
