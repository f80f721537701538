//! Durable puts through real peers, measured from the clients' side.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use clap::Args;
use pulsetree::{Client, Range};

use crate::processes::{Cluster, eventually};

const WARM_UP: Duration = Duration::from_secs(2);
const MEGABYTE: f64 = 1e6;

#[derive(Args)]
pub struct Options {
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u8).range(1..=32))]
    peers: u8,
    /// Each has a connection of its own, to one of the peers, and one put in flight
    #[arg(long, default_value = "512", value_parser = clap::value_parser!(u16).range(1..=4096))]
    clients: u16,
    #[arg(long, default_value = "256")]
    value_bytes: usize,
    /// Puts go to keys drawn at random from this many
    #[arg(long, default_value = "1000000", value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// How long to measure, after two seconds of warming up
    #[arg(long, default_value = "30", value_parser = clap::value_parser!(u16).range(1..))]
    seconds: u16,
    /// How many lines to print on the way, each for an equal part of the time
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u16).range(1..))]
    lines: u16,
    /// Further arguments for every `pulsetree start`
    #[arg(last = true)]
    arguments: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum BenchError {
    #[error("there is no binary at {0:?}; build it with `cargo build --release`")]
    NoBinary(PathBuf),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("a request failed: {0}")]
    Request(#[from] pulsetree::Error),
    #[error("{written} keys were acknowledged, but {found} are there in the end")]
    Lost { written: usize, found: usize },
}

struct Tally {
    /// How many puts took each number of tenths of a millisecond.
    latencies: Vec<u64>,
    written: Vec<bool>,
}

impl Tally {
    fn puts(&self) -> u64 {
        self.latencies.iter().sum()
    }

    fn milliseconds_at(&self, share: f64) -> f64 {
        let mut rank = (self.puts() as f64 * share).ceil() as i64;
        let is_reached = |&count: &u64| {
            rank -= count as i64;
            rank <= 0
        };
        self.latencies.iter().position(is_reached).unwrap_or_default() as f64 / 10.0
    }
}

/// The one given, or the one beside this program.
pub(crate) fn binary(given: Option<PathBuf>) -> Result<PathBuf, BenchError> {
    let binary = given.unwrap_or(std::env::current_exe()?.with_file_name("pulsetree"));
    if binary.is_file() { Ok(binary) } else { Err(BenchError::NoBinary(binary)) }
}

pub fn run(options: &Options) -> Result<(), BenchError> {
    let binary = binary(options.binary.clone())?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(measure(options, binary))
}

async fn measure(options: &Options, binary: PathBuf) -> Result<(), BenchError> {
    let &Options { peers, clients, value_bytes, keys, seconds, lines, .. } = options;
    let arguments: Vec<&str> = options.arguments.iter().map(String::as_str).collect();
    let mut cluster = Cluster::start(binary, &vec![arguments.as_slice(); peers.into()]).await;
    println!("{peers} peers, {clients} clients, {value_bytes}-byte values, {keys} keys");
    let tally = Arc::new(Mutex::new(Tally {
        latencies: vec![0; 100_000],
        written: vec![false; keys as usize],
    }));
    let lock = || tally.lock().expect("no panic holds the lock");
    let (start, length) = (Instant::now() + WARM_UP, Duration::from_secs(seconds.into()));
    let mut tasks = tokio::task::JoinSet::new();
    for (_, peer) in (0..clients).zip(cluster.peers.iter().cycle()) {
        tasks.spawn(put_until(peer.client(), tally.clone(), value_bytes, start..start + length));
    }
    let (part, mut counted) = (length / u32::from(lines), 0);
    for line in 1..=u32::from(lines) {
        tokio::time::sleep_until((start + part * line).into()).await;
        let puts = lock().puts();
        let rate = (puts - std::mem::replace(&mut counted, puts)) as f64 / part.as_secs_f64();
        let memory = megabytes(cluster.peers.iter().map(|peer| peer.memory("VmRSS")));
        let disk = megabytes(cluster.peers.iter().map(|peer| Some(peer.disk_bytes())));
        println!(
            "{:>5.0} s {rate:>8.0} puts/s   memory {memory} MB   disk {disk} MB",
            (part * line).as_secs_f64()
        );
    }
    tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;
    let [median, tail] = [0.5, 0.99].map(|share| lock().milliseconds_at(share));
    println!(
        "{:.0} puts/s, median {median:.1} ms, 99th percentile {tail:.1} ms",
        lock().puts() as f64 / length.as_secs_f64()
    );
    println!("peak memory {} MB", megabytes(cluster.peers.iter().map(|peer| peer.memory("VmHWM"))));

    cluster.peers.iter_mut().for_each(|peer| peer.kill());
    cluster.peers.iter_mut().for_each(|peer| peer.start());
    let restarted = Instant::now();
    eventually("the cluster serves again", async || cluster.client().get("key").await.ok()).await;
    println!("serving {:.1} s after SIGKILL of all peers", restarted.elapsed().as_secs_f64());
    cluster.settle().await;
    let found = count_keys(&cluster.client()).await?;
    let written = lock().written.iter().filter(|&&written| written).count();
    if found != written {
        return Err(BenchError::Lost { written, found });
    }
    println!("all {written} acknowledged keys are there");
    Ok(())
}

async fn put_until(
    client: Client,
    tally: Arc<Mutex<Tally>>,
    value_bytes: usize,
    measured: std::ops::Range<Instant>,
) -> Result<(), pulsetree::Error> {
    let keys = tally.lock().expect("no panic holds the lock").written.len();
    let mut value = vec![0; value_bytes];
    while Instant::now() < measured.end {
        let (key, began) = (fastrand::usize(..keys), Instant::now());
        fastrand::fill(&mut value);
        client.put(format!("key{key:010}"), &value).await?;
        let (ended, mut tally) = (Instant::now(), tally.lock().expect("no panic holds the lock"));
        tally.written[key] = true;
        let bucket = ((ended - began).as_micros() as usize / 100).min(tally.latencies.len() - 1);
        tally.latencies[bucket] += u64::from(measured.contains(&ended));
    }
    Ok(())
}

pub(crate) async fn count_keys(client: &Client) -> Result<usize, pulsetree::Error> {
    let (mut next, mut count) = (Some(Range::prefix("key").limit(10_000)), 0);
    while let Some(range) = next {
        let page = client.range(&range).await?;
        count += page.items.len();
        next = range.next(&page);
    }
    Ok(count)
}

pub(crate) fn megabytes(figures: impl Iterator<Item = Option<u64>>) -> String {
    let texts = figures.map(|bytes| {
        bytes.map_or("?".to_owned(), |bytes| format!("{:.0}", bytes as f64 / MEGABYTE))
    });
    texts.collect::<Vec<_>>().join("/")
}
