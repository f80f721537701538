//! The command line.

mod access;
mod accounts;
mod admin;
mod arguments;
mod backup;
mod config;
mod credential;
mod delete;
mod demo;
mod exit;
mod input;
mod isolation;
mod keys;
mod lease;
mod lock;
mod log;
mod maintenance;
mod manual;
mod output;
mod rescue;
mod space;
mod start;
mod status;
mod target;
mod tentative;
mod token;
mod transfer;
mod watch;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use crate::node::{NetworkThread, block_on};
use crate::text;
use exit::{Exit, Failure};
use target::Target;

const EXIT_CODES: &str = "Exit codes: 0 done; 1 a guard was false or a key is missing; 2 usage error; \
    3 not done; 4 outcome unknown.";

/// A transactional key-value store for machines spread over the internet.
#[derive(Parser)]
#[command(name = "pulsetree", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The form of the log on standard error. PULSETREE_LOG sets its filter, such as pulsetree=debug
    #[arg(
        long,
        global = true,
        env = "PULSETREE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        display_order = 900,
        hide_short_help = true
    )]
    log_format: log::Format,
    /// A TOML file with options of `start`, such as name = "first". Other commands take only `data` from it
    #[arg(long, global = true, env = "PULSETREE_CONFIG", value_name = "FILE", display_order = 899)]
    config: Option<std::path::PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a peer: found a cluster, join one, or resume
    Start(Box<start::Start>),
    /// Print the command that adds another machine to this cluster
    Invite(admin::Invite),
    /// Set a key
    Put(keys::Put),
    /// Print a key's value, or all keys with a prefix
    Get(keys::Get),
    /// Delete a key, or all keys with a prefix
    Del(delete::Del),
    /// Add to the integer in a key, and print the sum
    Add(keys::Add),
    /// Run a transaction written as JSON
    Txn(keys::Txn),
    /// Print the changes to a key, or to all keys with a prefix, as they happen
    Watch(watch::Watch),
    /// Make, renew, list or end leases, whose keys go when they run out
    #[command(subcommand)]
    Lease(lease::Command),
    /// Run a program while holding a lock
    Lock(lock::Lock),
    /// See what became of writes that were made with --tentative
    #[command(subcommand)]
    Tentative(tentative::Command),
    /// Show what is wrong, how many failures the cluster can take, and the tree
    Status(status::Show),
    /// Write keys out as JSON Lines, as of one revision
    Export(transfer::Export),
    /// Put the keys of a JSON Lines file, or of a running etcd
    Import(Box<transfer::Import>),
    /// Add, list, change or remove users, and print their credentials
    #[command(subcommand)]
    User(accounts::UserCommand),
    /// Add, list, change or remove roles, which several users can have
    #[command(subcommand)]
    Role(accounts::RoleCommand),
    /// Show who you are, or enable or disable users
    #[command(subcommand)]
    Auth(accounts::AuthCommand),
    /// Write a credential out as files and variables for etcdctl, curl, Python or Kubernetes
    Credential(credential::Unpack),
    /// List, change or remove peers
    #[command(subcommand)]
    Peer(admin::Peer),
    /// Make, list, change or delete spaces, which are keyspaces with logs of their own on some of the peers
    #[command(subcommand)]
    Space(space::Command),
    /// Change the number of copies of each key
    Replicas(maintenance::SetReplicas),
    /// Choose between strict and interval isolation, by prefix
    #[command(subcommand)]
    Isolation(isolation::Command),
    /// Give up old versions of keys now, to free their disk space
    Compact(maintenance::Compact),
    /// Finish an upgrade: make sure that the cluster is at a level, or name the peers that hold it back
    Level(maintenance::Level),
    /// Replace the cluster token
    #[command(subcommand)]
    Token(token::Command),
    /// Save all keys, as of one revision, from a running cluster
    Backup(Box<backup::Backup>),
    /// Make a new cluster's first peer, or a new space, from a backup
    Restore(backup::Restore),
    /// Make a cluster or a space anew from stopped survivors, after a majority is lost for good
    Recover(rescue::Recover),
    /// Run a cluster on this machine to try things on
    Demo(demo::Demo),
    /// Print a shell's completions
    Completions(manual::Completions),
    /// Write the manual pages
    Man(manual::Man),
}

pub fn main() -> ExitCode {
    let Cli { command, log_format, .. } = arguments::parse();
    log::start(log_format);
    arguments::warn_of_unknown_variables();
    let outcome =
        block_on(async |network| run(command, network).await).map_err(Failure::not_done).flatten();
    outcome.unwrap_or_else(|failure| failure.report(log_format)).into()
}

async fn run(command: Command, network: NetworkThread) -> Result<Exit, Failure> {
    match command {
        Command::Start(start) => start.run(network).await,
        Command::Invite(invite) => invite.run().await,
        Command::Put(put) => put.run().await,
        Command::Get(get) => get.run().await,
        Command::Del(del) => del.run().await,
        Command::Add(add) => add.run().await,
        Command::Txn(txn) => txn.run().await,
        Command::Watch(watch) => watch.run().await,
        Command::Lease(lease) => lease.run().await,
        Command::Tentative(tentative) => tentative.run().await,
        Command::Status(status) => status.run().await,
        Command::Lock(lock) => lock.run().await,
        Command::User(user) => user.run().await,
        Command::Role(role) => role.run().await,
        Command::Auth(auth) => auth.run().await,
        Command::Credential(credential) => credential.run(),
        Command::Replicas(replicas) => replicas.run().await,
        Command::Export(export) => export.run().await,
        Command::Import(import) => import.run().await,
        Command::Space(space) => space.run().await,
        Command::Peer(peer) => peer.run().await,
        Command::Isolation(isolation) => isolation.run().await,
        Command::Compact(command) => command.run().await,
        Command::Level(command) => command.run().await,
        Command::Token(token) => token.run().await,
        Command::Backup(backup) => backup.run().await,
        Command::Restore(restore) => restore.run(),
        Command::Recover(recover) => recover.run(),
        Command::Demo(demo) => demo.run().await,
        Command::Completions(completions) => completions.run(),
        Command::Man(man) => man.run(),
    }
}

fn print_line(line: &str) -> Result<(), Failure> {
    print(format!("{line}\n").as_bytes())
}

fn print(bytes: &[u8]) -> Result<(), Failure> {
    print_to_reader(bytes).map(drop)
}

/// Returns whether anyone still reads.
fn print_to_reader(bytes: &[u8]) -> Result<bool, Failure> {
    let mut stdout = std::io::stdout().lock();
    // JSON leaves some control characters as they are. Other output has none left by now.
    let escaped =
        stdout.is_terminal().then(|| text::printable_json(&String::from_utf8_lossy(bytes)));
    match stdout
        .write_all(escaped.as_ref().map_or(bytes, String::as_bytes))
        .and_then(|()| stdout.flush())
    {
        // A reader that has seen enough, such as `head`, is no failure.
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            // Whatever was asked for has happened, so this must not claim that it has not.
            Err(Failure::new(Exit::Unknown, format!("cannot print the result: {error}")))
        }
        outcome => Ok(outcome.is_ok()),
    }
}

/// Asks on standard error. Only the word yes confirms.
fn is_confirmed(question: &str) -> bool {
    let mut answer = String::new();
    write!(std::io::stderr(), "{question} Type yes: ").is_ok()
        && std::io::stdin().read_line(&mut answer).is_ok()
        && answer.trim().eq_ignore_ascii_case("yes")
}

/// Tells the user something beside the result.
fn remark(line: &str) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Catches `kinds` from now on, and returns a future for the first to arrive.
fn signalled<const N: usize>(kinds: [SignalKind; N]) -> Result<impl Future<Output = ()>, Failure> {
    let mut signals =
        kinds.into_iter().map(signal).collect::<Result<Vec<_>, _>>().map_err(Failure::not_done)?;
    Ok(std::future::poll_fn(move |context| {
        let has_arrived = signals.iter_mut().any(|signal| signal.poll_recv(context).is_ready());
        if has_arrived { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
    }))
}
