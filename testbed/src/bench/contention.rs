//! How often overlapping interactive transactions commit at the first try, on real peers.
//!
//! The first experiment is that of Paxos-CP (Patterson and others, VLDB 2012).

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use pulsetree::{Client, Counters, Error};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::bench::{self, BenchError};
use crate::real::processes::Cluster;

const TRANSACTIONS: u32 = 500;
const CLIENTS: u32 = 4;
const OPERATIONS: u32 = 10;
/// What the paper commits with one transaction per log position; and otherwise, by number of keys.
const BASELINE: f64 = 290.0;
const PAPER: [(u32, u32); 3] = [(20, 370), (100, 440), (500, 494)];
/// A client's time between its first operation and its commit.
const THOUGHT: Duration = Duration::from_millis(10);
const ISOLATIONS: [&str; 2] = ["strict", "interval"];
const SUMMARIES: u32 = 200;
const SUMMARISED: u32 = 100;

#[derive(Args)]
pub struct Options {
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// How often to repeat each run
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u16).range(1..=100))]
    runs: u16,
}

#[derive(Clone, Copy)]
struct Trial {
    isolation: &'static str,
    keys: u32,
    /// Between the starts of two transactions, which the clients take in turn.
    pace: Duration,
    /// Each also reads and writes one key that stands for the log position, so that of those that
    /// read at one position, only one commits.
    is_baseline: bool,
}

pub fn run(options: &Options) -> Result<(), BenchError> {
    let binary = bench::binary(options.binary.clone())?;
    bench::block_on(async {
        let cluster = Cluster::start(binary, &[[].as_slice(); 3]).await;
        for isolation in ISOLATIONS {
            let mut command = cluster.command(["isolation", "set", isolation, isolation]);
            let peer = &cluster.peers[0];
            let output = command
                .env("PULSETREE_API", &peer.api)
                .env("PULSETREE_DATA", &peer.data)
                .output()?;
            if !output.status.success() {
                return Err(std::io::Error::other(String::from_utf8_lossy(&output.stderr)).into());
            }
        }
        paxos_cp(&cluster, options.runs).await?;
        for isolation in ISOLATIONS {
            let (committed, updates) = summarise(&cluster, isolation).await?;
            println!(
                "{isolation}: {committed} of {SUMMARIES} summaries of {SUMMARISED} keys committed, among {updates} updates"
            );
        }
        Ok(())
    })
}

async fn paxos_cp(cluster: &Cluster, runs: u16) -> Result<(), Error> {
    let mut trial =
        Trial { isolation: "strict", keys: 100, pace: Duration::ZERO, is_baseline: true };
    let (mut quick, mut slow) = (THOUGHT / 2, THOUGHT * 3);
    for _ in 0..7 {
        trial.pace = (quick + slow) / 2;
        *if f64::from(trial.run(cluster).await?) < BASELINE { &mut quick } else { &mut slow } =
            trial.pace;
    }
    trial.pace = (quick + slow) / 2;
    println!("{TRANSACTIONS} transactions, one every {:.1?}; means of {runs} runs", trial.pace);
    println!("                    paper  commits (range)  promoted  combined  backdated");
    report(cluster, "one per position", BASELINE as u32, trial, runs).await?;
    for (keys, paper) in PAPER {
        for isolation in ISOLATIONS {
            let trial = Trial { isolation, keys, is_baseline: false, ..trial };
            report(cluster, &format!("{keys:>3} keys, {isolation}"), paper, trial, runs).await?;
        }
    }
    Ok(())
}

async fn report(
    cluster: &Cluster,
    name: &str,
    paper: u32,
    trial: Trial,
    runs: u16,
) -> Result<(), Error> {
    let (before, mut commits) = (counters(cluster).await?, Vec::new());
    for _ in 0..runs {
        commits.push(trial.run(cluster).await?);
    }
    commits.sort_unstable();
    let after = counters(cluster).await?;
    let [promoted, combined, backdated] =
        [0, 1, 2].map(|at| (after[at] - before[at]) as f64 / f64::from(runs));
    let (mean, least, most) = (
        f64::from(commits.iter().sum::<u32>()) / f64::from(runs),
        commits[0],
        commits[commits.len() - 1],
    );
    println!(
        "{name:<20}{paper:>5}{mean:>7.0} ({least}-{most}){promoted:>10.0}{combined:>10.1}{backdated:>11.0}"
    );
    Ok(())
}

async fn counters(cluster: &Cluster) -> Result<[u64; 3], Error> {
    let mut sums = [0; 3];
    for peer in &cluster.peers {
        let Counters { promoted, combined, backdated, .. } = peer.client().status().await?.counters;
        sums = [sums[0] + promoted, sums[1] + combined, sums[2] + backdated];
    }
    Ok(sums)
}

impl Trial {
    /// Returns how many committed.
    async fn run(self, cluster: &Cluster) -> Result<u32, Error> {
        let (start, mut clients) = (Instant::now(), JoinSet::new());
        for (first, peer) in (0..CLIENTS).zip(cluster.peers.iter().cycle()) {
            let client = peer.client();
            clients.spawn(async move {
                let mut committed = 0;
                for number in (first..TRANSACTIONS).step_by(CLIENTS as usize) {
                    sleep_until(start + self.pace * number + self.pace.mul_f64(fastrand::f64()))
                        .await;
                    committed += u32::from(self.transact(&client).await?);
                }
                Ok(committed)
            });
        }
        clients.join_all().await.into_iter().sum()
    }

    async fn transact(self, client: &Client) -> Result<bool, Error> {
        let (began, mut txn) = (Instant::now(), client.begin().await?);
        let key = |name: &dyn std::fmt::Display| format!("{}/{{group}}{name}", self.isolation);
        let mut writes: Vec<_> = (0..OPERATIONS).map(|index| index % 2 == 0).collect();
        fastrand::shuffle(&mut writes);
        for is_write in writes {
            let key = key(&fastrand::u32(..self.keys));
            if is_write { txn.put(key, "value") } else { drop(txn.get(key).await?) }
        }
        if self.is_baseline {
            let position = key(&"position");
            txn.get(&position).await?;
            txn.put(position, "taken");
        }
        sleep_until(began + THOUGHT).await;
        verdict(txn.commit().await)
    }
}

/// Reads keys that four clients keep updating, and writes one other. Returns commits and updates.
async fn summarise(cluster: &Cluster, isolation: &'static str) -> Result<(u32, u32), Error> {
    let key = move |index: u32| format!("{isolation}/hot/{index}");
    let (stop, stopped) = tokio::sync::watch::channel(());
    let mut updaters = JoinSet::new();
    for peer in cluster.peers.iter().cycle().take(CLIENTS as usize) {
        let (client, stopped) = (peer.client(), stopped.clone());
        updaters.spawn(async move {
            let mut updates = 0;
            while stopped.has_changed().is_ok() {
                client.add(key(fastrand::u32(..SUMMARISED)), 1).await?;
                updates += 1;
            }
            Ok(updates)
        });
    }
    let (client, mut committed) = (cluster.peers[1].client(), 0);
    for _ in 0..SUMMARIES {
        let mut txn = client.begin().await?;
        let items = txn.get_many((0..SUMMARISED).map(key)).await?;
        sleep(THOUGHT).await;
        txn.put(format!("{isolation}/summary"), items.iter().flatten().count().to_string());
        committed += u32::from(verdict(txn.commit().await)?);
    }
    drop(stop);
    Ok((committed, updaters.join_all().await.into_iter().sum::<Result<_, Error>>()?))
}

fn verdict(outcome: Result<u64, Error>) -> Result<bool, Error> {
    outcome
        .map(|_| true)
        .or_else(|error| if error.code() == "conflict" { Ok(false) } else { Err(error) })
}
