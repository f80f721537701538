//! How long a backlog of tentative transactions takes to settle, on real peers.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use pulsetree::{Client, Comparison, Error, Guard, Op, Txn};
use rustix::process::Signal;
use tokio::task::JoinSet;

use crate::bench::{self, BenchError};
use crate::real::processes::{Cluster, eventually};

const PEERS: usize = 5;
const WRITERS: u32 = 64;
const CHAIN: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Args)]
pub struct Options {
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// The larger backlog. The smaller is a tenth of it
    #[arg(long, default_value = "100000", value_parser = clap::value_parser!(u32).range(10..))]
    transactions: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    /// Each puts a key of its own, if that is absent.
    Independent,
    /// Each also needs the key of the one before.
    Chain,
}

pub fn run(options: &Options) -> Result<(), BenchError> {
    let binary = bench::binary(options.binary.clone())?;
    bench::block_on(async {
        let small = measure(&binary, options.transactions / 10, Shape::Independent).await?;
        let large = measure(&binary, options.transactions, Shape::Independent).await?;
        println!("ten times the backlog took {:.1} times as long", large.div_duration_f64(small));
        measure(&binary, CHAIN, Shape::Chain).await.map(drop)
    })
}

/// The last peer takes the writes while the others are frozen.
async fn measure(binary: &PathBuf, count: u32, shape: Shape) -> Result<Duration, BenchError> {
    let mut arguments: [&[&str]; PEERS] = [&[]; PEERS];
    arguments[PEERS - 1] = &["--mirror", "key"];
    let cluster = Cluster::start(binary, &arguments).await;
    let (outpost, others) = cluster.peers.split_last().expect("there are peers");
    let (author, ordinary) = (outpost.client(), others[0].client());
    eventually("its mirror is whole", async || author.status().await.ok()?.mirror_revision).await;
    for peer in others.iter() {
        peer.freeze();
    }
    let (mut writers, step, began) =
        (JoinSet::new(), if shape == Shape::Chain { 1 } else { WRITERS }, Instant::now());
    for first in 0..step {
        writers.spawn(write(author.clone(), (first..count).step_by(step as usize), shape));
    }
    writers.join_all().await.into_iter().collect::<Result<(), _>>()?;
    let rate = f64::from(count) / began.elapsed().as_secs_f64();
    for peer in others.iter() {
        peer.signal(Signal::CONT);
    }

    let (healed, mut puts, mut slowest) = (Instant::now(), 0, Duration::ZERO);
    while author.status().await?.tentative > 0 && healed.elapsed() < TIMEOUT {
        let asked = Instant::now();
        ordinary.put("ordinary", "write").await?;
        // The first waits for the peers to find each other again.
        (slowest, puts) = (if puts > 0 { slowest.max(asked.elapsed()) } else { slowest }, puts + 1);
    }
    let took = healed.elapsed();
    let (written, found) = (count as usize, bench::count_keys(&ordinary).await?);
    if found != written {
        return Err(BenchError::Lost { written, found });
    }
    let mut commits = 0;
    for peer in &cluster.peers {
        commits += peer.client().status().await?.counters.interactive_commits;
    }
    let name = if shape == Shape::Chain { "in a chain" } else { "independent" };
    println!(
        "{count} {name}, accepted at {rate:.0}/s: settled in {took:.2?}, by {commits} commits"
    );
    let memory = bench::megabytes(cluster.peers.iter().map(|peer| peer.memory("VmHWM")));
    println!(
        "  meanwhile {puts} ordinary puts, the slowest in {slowest:.0?}; peak memory {memory} MB"
    );
    Ok(took)
}

async fn write(
    client: Client,
    numbers: impl Iterator<Item = u32>,
    shape: Shape,
) -> Result<(), Error> {
    for number in numbers {
        let key = format!("key{number:010}");
        let mut txn = Txn::new().when(Guard::absent(&key)).then(Op::put(&key, "value"));
        if shape == Shape::Chain && number > 0 {
            txn = txn.when(Guard::value(
                format!("key{:010}", number - 1),
                Comparison::Equal,
                "value",
            ));
        }
        client.tentative(&txn).await?;
    }
    Ok(())
}
