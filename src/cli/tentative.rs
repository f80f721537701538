//! `pulsetree tentative`, and `--tentative`.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;

use super::start::period;
use super::{Exit, Failure, Target, keys, print_line};
use crate::text::printable;
use crate::{Op, Tentative, TentativeId, TentativeResponse, TentativeState, Txn};

#[derive(Args)]
pub(super) struct Mode {
    /// Have one peer accept the write, with or without a majority; it is settled later
    #[arg(long)]
    pub tentative: bool,
}

pub(super) async fn write(target: &Target, op: Op) -> Result<Exit, Failure> {
    report(target, &target.client()?.tentative(&Txn::new().then(op)).await?)
}

pub(super) fn report(target: &Target, response: &TentativeResponse) -> Result<Exit, Failure> {
    target.report(response, || {
        let mut lines =
            vec![response.id.map_or("nothing to write".to_owned(), |id| format!("tentative {id}"))];
        lines.extend((!response.succeeded).then(|| "a guard was false".to_owned()));
        keys::describe(&response.results, 1, &mut lines);
        lines.join("\n")
    })?;
    Ok(Exit::done_if(response.succeeded))
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// List those that are unsettled, or have aborted and are not dismissed
    List(Target),
    /// Print one's state, and its content unless it has committed
    Show(Named),
    /// Wait until one has committed (exit code 0) or aborted (1)
    Wait {
        #[command(flatten)]
        named: Named,
        /// Give up after this long, with exit code 4
        #[arg(long, value_name = "TIME", value_parser = period)]
        timeout: Option<Duration>,
    },
    /// Run an aborted one again, as a new tentative transaction
    Retry(Named),
    /// Drop an aborted one's content, at every peer
    Dismiss(Named),
}

#[derive(Args)]
pub(super) struct Named {
    id: TentativeId,
    #[command(flatten)]
    target: Target,
}

impl Command {
    pub async fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::List(target) => list(&target).await?,
            Self::Show(Named { id, target }) => {
                let known = target.client()?.tentative_status(id).await?;
                let content = known
                    .txn
                    .as_ref()
                    .map(|txn| format!("\n{}", printable(json!(txn).to_string())));
                target.report(&known, || line(&known) + &content.unwrap_or_default())?;
            }
            Self::Wait { named: Named { id, target }, timeout } => {
                let client = target.client()?;
                let waited = tokio::time::timeout(
                    timeout.unwrap_or(Duration::MAX),
                    client.tentative_wait(id),
                )
                .await;
                let known = waited.map_err(|_| {
                    Failure::new(Exit::Unknown, format!("{id} is not settled yet"))
                })??;
                target.report(&known, || line(&known))?;
                return Ok(match known.state {
                    TentativeState::Committed => Exit::Done,
                    TentativeState::Aborted => Exit::No,
                    _ => Exit::Unknown,
                });
            }
            Self::Retry(Named { id, target }) => {
                return report(&target, &target.client()?.tentative_retry(id).await?);
            }
            Self::Dismiss(Named { id, target }) => {
                target.client()?.tentative_dismiss(id).await?;
                target.report(&json!({}), || format!("dismissed {id}"))?;
            }
        }
        Ok(Exit::Done)
    }
}

/// A line for each, also in JSON.
async fn list(target: &Target) -> Result<(), Failure> {
    let (client, mut after) = (target.client()?, None);
    loop {
        let page = client.tentative_list(after).await?;
        for known in &page.transactions {
            print_line(&if target.json { json!(known).to_string() } else { line(known) })?;
        }
        after = page.next;
        if after.is_none() {
            return Ok(());
        }
    }
}

fn line(Tentative { id, state, losing, reason, .. }: &Tentative) -> String {
    let remark = if *losing {
        Some("it conflicts with an earlier one, and is likely to abort")
    } else {
        reason.as_deref()
    };
    let remark = remark.map(|text| format!("\t{}", printable(text))).unwrap_or_default();
    format!("{id}\t{}{remark}", json!(state).as_str().unwrap_or_default())
}
