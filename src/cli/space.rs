//! `pulsetree space`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use clap::{ArgGroup, Subcommand};
use pulsetree_storage::catalog::Replicas;
use serde_json::json;

use super::admin::Admin;
use super::start::replicas;
use super::target::space_name;
use super::{Exit, Failure, Target, is_confirmed, remark, status};
use crate::client::Operator;
use crate::client::json::NewSpace;
use crate::text::{counted, printable};
use crate::{ErrorKind, PeerState, Severity, Space, Status};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a command waits for a space that has no majority, or for a peer that does not answer.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a space on some of the peers
    #[command(group(ArgGroup::new("where").required(true)))]
    Create {
        #[arg(value_parser = space_name)]
        name: String,
        /// On all the peers that are in this zone now
        #[arg(long, value_name = "ZONE", group = "where")]
        zone: Option<String>,
        /// On the peers with these names
        #[arg(long, value_name = "A,B,C", value_delimiter = ',', group = "where")]
        peers: Option<Vec<String>>,
        /// Copies of each key [default: 3]
        #[arg(long, value_name = "N|all", value_parser = replicas)]
        replicas: Option<Replicas>,
        #[command(flatten)]
        admin: Admin,
    },
    /// List the spaces other than default, with their peers and their health
    List(Target),
    /// Show what is wrong in a space, how many failures it can take, and its tree
    Show {
        #[arg(value_parser = space_name)]
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// Add a peer to a space, or change its weight there. A peer that has lost its files of the space is admitted anew
    Add {
        #[arg(value_parser = space_name)]
        name: String,
        peer: String,
        /// How much its vote counts in the space; 0 never votes [default: what it has, or 1]
        #[arg(long, value_name = "N")]
        weight: Option<u32>,
        /// Return before it has its keys
        #[arg(long)]
        no_wait: bool,
        #[command(flatten)]
        admin: Admin,
    },
    /// Remove a peer from a space, after its keys have been copied to the others
    Remove {
        #[arg(value_parser = space_name)]
        name: String,
        peer: String,
        /// Return once the removal has begun
        #[arg(long)]
        no_wait: bool,
        #[command(flatten)]
        admin: Admin,
    },
    /// Delete a space with all its keys
    Delete {
        #[arg(value_parser = space_name)]
        name: String,
        /// Do not ask
        #[arg(long)]
        yes: bool,
        /// Give up a space that has lost its majority. Its peers keep their files, and any that are cut off go on until they hear of it
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        admin: Admin,
    },
}

impl Command {
    pub async fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::Create { name, zone, peers, replicas, admin } => {
                let replicas = replicas
                    .map(|it| if let Replicas::Count(count) = it { Some(count) } else { None });
                let operator = admin.operator()?;
                operator
                    .create_space(&NewSpace { name: name.clone(), zone, peers, replicas })
                    .await?;
                let status =
                    wait(&operator.in_space(&name), "the space has been made", |_| Some(true))
                        .await?;
                let peers = Vec::from_iter(status.peers.iter().map(|peer| &*peer.name));
                admin.target.report(&json!({ "name": name, "peers": peers }), || {
                    format!("made the space {name} on {}", printable(peers.join(", ")))
                })?;
            }
            Self::List(target) => {
                let spaces = target.client()?.spaces().await?;
                target.report(&json!({ "spaces": spaces }), || list(&spaces))?;
            }
            Self::Show { name, target } => {
                let status = target.client()?.space(name).status().await?;
                target.report(&status, || status::describe(&status))?;
            }
            Self::Add { name, peer, weight, no_wait, admin } => {
                let operator = admin.operator()?;
                operator.add_to_space(&name, &peer, weight).await?;
                if !no_wait {
                    let is_ready = |status: &Status| {
                        let found = status.peers.iter().find(|it| {
                            it.name == peer && it.connected && it.state != PeerState::Leaving
                        });
                        found.map(|it| {
                            it.state == PeerState::Ready
                                && weight.is_none_or(|weight| weight == it.weight)
                        })
                    };
                    wait(
                        &operator.in_space(&name),
                        "the peer will join the space when it can",
                        is_ready,
                    )
                    .await?;
                }
                let word = if no_wait { "adding" } else { "added" };
                admin
                    .target
                    .report(&json!({ "name": name, "peer": peer, "added": !no_wait }), || {
                        format!("{word} {} to {name}", printable(&peer))
                    })?;
            }
            Self::Remove { name, peer, no_wait, admin } => {
                let operator = admin.operator()?;
                operator.remove_from_space(&name, &peer).await?;
                if !no_wait {
                    wait(&operator.in_space(&name), "the removal has begun", |status| {
                        Some(status.peers.iter().all(|it| it.name != peer))
                    })
                    .await?;
                }
                let word = if no_wait { "removing" } else { "removed" };
                admin
                    .target
                    .report(&json!({ "name": name, "peer": peer, "removed": !no_wait }), || {
                        format!("{word} {} from {name}", printable(&peer))
                    })?;
            }
            Self::Delete { name, yes, force, admin } => {
                let question = format!(
                    "Delete the space {name} with all its keys? Only a backup can bring them back."
                );
                if !yes && std::io::stdin().is_terminal() && !is_confirmed(&question) {
                    return Err(Failure::not_done("nothing was deleted"));
                }
                admin.operator()?.delete_space(&name, force).await?;
                if force {
                    remark(
                        "Its peers move their files aside when they hear of this. Any that are cut off may go on serving it until then.",
                    );
                }
                admin
                    .target
                    .report(&json!({ "name": name }), || format!("deleted the space {name}"))?;
            }
        }
        Ok(Exit::Done)
    }
}

/// Waits until the space has a root and `is_done`. That gives `None` while nothing is getting on. `begun` says what holds in any case.
async fn wait(
    space: &Operator,
    begun: &str,
    is_done: impl Fn(&Status) -> Option<bool>,
) -> Result<Status, Failure> {
    let (started, mut progress_at, mut has_said) = (Instant::now(), Instant::now(), false);
    loop {
        let cause = match space.status().await {
            Ok(status) if status.primary => match is_done(&status) {
                Some(true) => return Ok(status),
                Some(false) => {
                    progress_at = Instant::now();
                    String::new()
                }
                None => "the space cannot reach that peer".to_owned(),
            },
            Ok(_) => "no majority of the space can be reached".to_owned(),
            Err(error) if error.kind() == ErrorKind::Invalid => return Err(error.into()),
            Err(error) => error.to_string(),
        };
        if progress_at.elapsed() > PATIENCE {
            return Err(Failure::new(Exit::Unknown, format!("{begun}, but {cause}")));
        }
        if started.elapsed() > Duration::from_secs(3) && !std::mem::replace(&mut has_said, true) {
            let cause = if cause.is_empty() { "keys are being copied" } else { &cause };
            tracing::info!(
                "waiting, since {}; the change goes on if you interrupt this",
                printable(cause)
            );
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn list(spaces: &[Space]) -> String {
    let Some(width) = spaces.iter().map(|it| it.name.len()).max() else {
        return "there are no spaces but default; see `pulsetree space create --help`".to_owned();
    };
    let line = |space: &Space| {
        let peers = space.peers.iter().map(|it| {
            if space.root.as_ref() == Some(it) { format!("{it} (root)") } else { it.clone() }
        });
        let health = match space
            .problems
            .first()
            .filter(|it| it.severity != Severity::Notice || space.rebalancing)
        {
            Some(problem) if problem.severity == Severity::Error => {
                format!("ERROR: {}", problem.message)
            }
            Some(problem) if problem.severity == Severity::Warning => {
                format!("WARNING: {}", problem.message)
            }
            Some(problem) => problem.message.clone(),
            None => format!("can take {}", counted(space.failures_tolerated, "failure")),
        };
        printable(format!(
            "{:width$}  on {}; {health}",
            space.name,
            Vec::from_iter(peers).join(", ")
        ))
    };
    Vec::from_iter(spaces.iter().map(line)).join("\n")
}
