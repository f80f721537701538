//! `pulsetree demo`.

mod sites;

use std::fs::File;
use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use clap::Args;
use pulsetree_overlay::net::Token;
use pulsetree_storage::model::Slot;
use tokio::process::{Child, Command};
use tokio::signal::unix::SignalKind;

use super::{Exit, Failure, print_line, signalled, status};
use crate::text::shell_word;
use crate::{Client, Comparison, Guard, Op, OpResult, Txn};

const FIRST_PORT: u16 = 7400;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const STEADY_TIMEOUT: Duration = Duration::from_secs(120);
const PAYER: &str = "account/alice";
const PAYEE: &str = "account/carol";

#[derive(Args)]
pub(super) struct Demo {
    /// How many peers to run
    #[arg(long, env = "PULSETREE_PEERS", value_name = "N", default_value = "5", value_parser = clap::value_parser!(u8).range(1..=32))]
    peers: u8,
    /// Run two sites of three peers instead, give one a space, and cut it off for a moment
    #[arg(long, conflicts_with = "peers")]
    sites: bool,
}

struct Peer {
    name: String,
    api: String,
    process: Child,
}

impl Demo {
    pub async fn run(self) -> Result<Exit, Failure> {
        let stop =
            signalled([SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()])?;
        let directory = tempfile::Builder::new()
            .prefix("pulsetree-demo-")
            .tempdir()
            .map_err(Failure::not_done)?;
        let mut peers = Vec::new();
        let outcome = tokio::select! {
            failure = self.show(directory.path(), &mut peers) => failure,
            () = stop => Ok(()),
        };
        for peer in &mut peers {
            // It fails only for a peer that has ended already.
            let _ = peer.process.kill().await;
        }
        directory.close().map_err(Failure::not_done)?;
        outcome?;
        print_line("\nStopped the peers and deleted their data.")?;
        Ok(Exit::Done)
    }

    /// Returns only if something fails.
    async fn show(&self, directory: &Path, peers: &mut Vec<Peer>) -> Result<(), Failure> {
        let places = match self.sites {
            true => sites::places(),
            false => Vec::from_iter((1..=self.peers).map(|number| (format!("peer{number}"), None))),
        };
        print_line(&format!(
            "Starting {} peers on loopback, each a process of its own…",
            places.len()
        ))?;
        let (token, mut ports) =
            (Token::generate(), (FIRST_PORT..FIRST_PORT + 2000).filter(|&port| is_free(port)));
        let mut address = || {
            ports
                .next()
                .map(|port| format!("127.0.0.1:{port}"))
                .ok_or_else(|| Failure::not_done("no free port"))
        };
        let mut bootstrap = None;
        for (name, zone) in places {
            let (listen, api) = (address()?, address()?);
            let process =
                spawn(directory, &name, zone, &listen, &api, bootstrap.as_deref(), &token)
                    .map_err(Failure::not_done)?;
            print_line(&format!(
                "  {name:7} pid {:<8} API {api}",
                process.id().unwrap_or_default()
            ))?;
            peers.push(Peer { name, api, process });
            bootstrap.get_or_insert(listen);
            // One at a time, so that the keys land on the same peers in every run.
            await_steady(directory, peers).await?;
        }
        print_line("They found each other from one address, and shared out the keys.")?;
        let (first, last) = (&peers[0], &peers[peers.len() - 1]);
        if self.sites {
            sites::show(directory, peers).await?;
            return std::future::pending().await;
        }
        transfer(first, last).await?;
        print_line(&format!(
            "\nThe tree:\n{}",
            status::tree(&Client::new([&first.api])?.status().await?)
        ))?;
        suggest(directory, first, last)?;
        std::future::pending().await
    }
}

fn is_free(port: u16) -> bool {
    TcpListener::bind(("127.0.0.1", port)).is_ok() && UdpSocket::bind(("127.0.0.1", port)).is_ok()
}

fn this_program() -> std::io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    // The user's own settings could lead the demo into a real cluster.
    for (variable, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PULSETREE_"))
    {
        command.env_remove(variable);
    }
    Ok(command)
}

fn spawn(
    directory: &Path,
    name: &str,
    zone: Option<&str>,
    listen: &str,
    api: &str,
    bootstrap: Option<&str>,
    token: &Token,
) -> std::io::Result<Child> {
    let mut command = this_program()?;
    command
        .args([
            "start",
            "--name",
            name,
            "--listen",
            listen,
            "--api",
            api,
            "--stop-with-stdin",
            "--data",
        ])
        .arg(directory.join(name));
    command.args(bootstrap.into_iter().flat_map(|address| ["--bootstrap", address]));
    command.args(zone.into_iter().flat_map(|zone| ["--zone", zone]));
    command.env("PULSETREE_TOKEN", token.reveal());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(File::create(directory.join(format!("{name}.log")))?);
    command.kill_on_drop(true).spawn()
}

/// Waits until every peer votes and holds its share.
async fn await_steady(directory: &Path, peers: &mut [Peer]) -> Result<(), Failure> {
    let (started, count) = (Instant::now(), peers.len());
    for index in 0..count {
        let client = Client::new([&peers[index].api])?;
        while !client
            .status()
            .await
            .is_ok_and(|s| s.primary && !s.rebalancing && s.weight_connected == count as u64)
        {
            for peer in peers.iter_mut() {
                if !matches!(peer.process.try_wait(), Ok(None)) {
                    let log = std::fs::read_to_string(directory.join(format!("{}.log", peer.name)))
                        .unwrap_or_default();
                    return Err(Failure::not_done(format!(
                        "{} ended: {}",
                        peer.name,
                        log.lines().last().unwrap_or_default()
                    )));
                }
            }
            if started.elapsed() > STEADY_TIMEOUT {
                return Err(Failure::not_done("the peers did not form a cluster in time"));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
    Ok(())
}

async fn transfer(first: &Peer, last: &Peer) -> Result<(), Failure> {
    let (writer, reader) = (Client::new([&first.api])?, Client::new([&last.api])?);
    let opened =
        writer.txn(&Txn::new().then(Op::put(PAYER, "100")).then(Op::put(PAYEE, "0"))).await?;
    let [from, to] = [PAYER, PAYEE].map(|key| Slot::of(key.as_bytes()).index());
    print_line(&format!(
        "\nMoving 30 from {PAYER} (100, slot {from}) to {PAYEE} (0, slot {to}) through {}:",
        first.name
    ))?;
    let guard = Guard::mod_revision(PAYER, Comparison::Equal, opened.revision);
    let (before, started) = (writer.status().await?.counters, Instant::now());
    let response = writer
        .txn(&Txn::new().when(guard).then(Op::add(PAYER, -30)).then(Op::add(PAYEE, 30)))
        .await?;
    let milliseconds = started.elapsed().as_secs_f32() * 1000.0;
    if !response.succeeded {
        return Err(Failure::not_done("something else changed the account"));
    }
    let after = writer.status().await?.counters;
    let how = if after.paxos_commits > before.paxos_commits {
        "by Paxos Commit"
    } else if after.optimistic_commits > before.optimistic_commits {
        "in one phase, as the log showed that nobody else had touched the keys"
    } else {
        "in one phase, as the same peers hold both keys"
    };
    print_line(&format!(
        "  committed at revision {} in {milliseconds:.1} ms, {how}",
        response.revision
    ))?;
    for result in reader.txn(&Txn::new().then(Op::get(PAYER)).then(Op::get(PAYEE))).await?.results {
        if let OpResult::Get(Some(item)) = result {
            let [key, value] = [&item.key, &item.value].map(crate::text::printable);
            print_line(&format!("  {} reads {key} = {value}", last.name))?;
        }
    }
    Ok(())
}

fn suggest(directory: &Path, first: &Peer, last: &Peer) -> Result<(), Failure> {
    let program = std::env::args().next().unwrap_or_default();
    let (program, one, other) = (shell_word(&program), &first.api, &last.api);
    print_line(&format!(
        "\nTry these in another terminal:\n  \
         {program} put greeting hello --api {one}\n  \
         {program} get greeting --api {other}\n  \
         {program} get account/ --prefix --api {other}\n  \
         curl http://{other}/v1/kv/greeting\n  \
         kill -9 {pid}    # {name}; the rest go on if they are a majority\n  \
         {program} status --api {other}\n\n\
         Administration needs a peer's data directory, which also tells where that peer listens:\n  \
         {program} peer list --data {data}\n  \
         {program} backup demo.backup --data {data}\n\n\
         The dashboard is at http://{other}/\n\
         Ctrl-C stops the peers and deletes their data.",
        data = shell_word(&directory.join(&last.name).to_string_lossy()),
        pid = first.process.id().unwrap_or_default(),
        name = first.name,
    ))
}
