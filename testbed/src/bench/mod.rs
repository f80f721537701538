//! Measuring real peers on loopback, beside etcd where it can do the same work.

pub mod backlog;
pub mod contention;
mod events;
mod fleet;
mod growth;
pub mod heavy;
mod load;
mod papers;
mod peers;
mod plot;
mod soak;
mod spaces;
mod users;
mod versus;
pub mod watchers;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use pulsetree::{Client, Range};

use crate::real::grpc;
use load::{Load, Work};

const MEGABYTE: f64 = 1e6;

#[derive(Args)]
pub struct Options {
    /// [default: all that compare with etcd]
    parts: Vec<Part>,
    /// An etcd binary, to measure in turn with pulsetree
    #[arg(long)]
    etcd: Option<PathBuf>,
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    /// How often to measure each part that has a target
    #[arg(long, default_value = "3", value_parser = value_parser!(u8).range(1..))]
    repeats: u8,
    /// How long a load is measured, after warming up. `tail` takes four times as long, and `soak` forty
    #[arg(long, default_value = "15", value_parser = value_parser!(u16).range(1..=600))]
    seconds: u16,
    /// Each has one operation in flight
    #[arg(long, default_value = "512", value_parser = value_parser!(u16).range(1..=4096))]
    clients: u16,
    /// How many clients share a connection
    #[arg(long, default_value = "10", value_parser = value_parser!(u16).range(1..))]
    clients_per_connection: u16,
    #[arg(long, default_value = "256", value_parser = value_parser!(u16).range(16..))]
    value_bytes: u16,
    /// The numbers of keys for `growth`
    #[arg(long, default_value = "1000000,10000000", value_delimiter = ',', value_parser = value_parser!(u32).range(1000..))]
    keys: Vec<u32>,
    /// The sizes of cluster for `peers`
    #[arg(long, default_value = "3,7,15,31", value_delimiter = ',', value_parser = value_parser!(u8).range(1..=64))]
    peers: Vec<u8>,
    /// A directory to draw plots in, as SVG
    #[arg(long)]
    plots: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Puts on three peers, and their memory
    Puts,
    /// Linearizable reads on three peers
    Reads,
    /// Reading two keys and swapping them, on five peers
    Swaps,
    /// Pages of 500 values of 4 KB out of 20,000, on three peers and on five
    Pages,
    /// One page of a range of 500,000 small keys, and one of 50,000
    LongRange,
    /// Reads of prefixes that have ten keys
    Prefixes,
    /// Reading a value of 4 KB and replacing it under a guard
    Updates,
    /// From a put to its event, with 1,000 watchers and under load
    Events,
    /// One client's puts
    Single,
    /// The slowest puts at etcd's peak rate
    Tail,
    /// From killing the root to the next commit
    Failover,
    /// Large stores: puts, memory, pages, restarts, disk and copying
    Growth,
    /// What checking permissions costs puts and reads
    Users,
    /// What spaces spare the busiest peer, what idle ones cost, and how they bear on each other
    Spaces,
    /// Puts on ever more peers
    Peers,
    /// The experiments of the papers. Their WAN needs root
    Papers,
    /// Memory and disk under long overwriting
    Soak,
}

#[derive(Debug, thiserror::Error)]
pub enum BenchError {
    #[error("there is no binary at {0:?}")]
    NoBinary(PathBuf),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("a request failed: {0}")]
    Request(#[from] pulsetree::Error),
    #[error(transparent)]
    Call(#[from] grpc::Failure),
    #[cfg(target_os = "linux")]
    #[error(transparent)]
    Wan(#[from] crate::wan::Error),
    #[error("cannot draw a plot: {0}")]
    Plot(String),
    #[error("{written} keys were acknowledged, but {found} are there in the end")]
    Lost { written: usize, found: usize },
    #[error("the data is wrong: {0}")]
    Wrong(&'static str),
    #[error("{0} targets were missed")]
    Missed(usize),
}

type Result<T, E = BenchError> = std::result::Result<T, E>;

/// What the parts share.
struct Bench<'a> {
    options: &'a Options,
    binary: PathBuf,
    missed: usize,
}

pub fn run(options: &Options) -> Result<()> {
    let mut bench = Bench { options, binary: binary(options.binary.clone())?, missed: 0 };
    if let Some(etcd) = options.etcd.as_ref().filter(|path| !path.is_file()) {
        return Err(BenchError::NoBinary(etcd.clone()));
    }
    let parts = if options.parts.is_empty() { &versus::PARTS[..] } else { &options.parts };
    block_on(async {
        versus::run(&mut bench, parts).await?;
        for part in parts {
            match part {
                Part::Growth => growth::run(&mut bench).await?,
                Part::Users => users::run(&mut bench).await?,
                Part::Spaces => spaces::run(&mut bench).await?,
                Part::Peers => peers::run(&bench).await?,
                Part::Papers => papers::run(&bench).await?,
                Part::Soak => soak::run(&bench).await?,
                _ => {}
            }
        }
        if bench.missed == 0 { Ok(()) } else { Err(BenchError::Missed(bench.missed)) }
    })
}

impl Bench<'_> {
    /// With the clients and the length that the options give.
    fn load(&self, work: Work) -> Load {
        let &Options { clients, clients_per_connection, value_bytes, seconds, .. } = self.options;
        Load {
            work,
            clients: clients.into(),
            clients_per_connection: clients_per_connection.into(),
            value_bytes: value_bytes.into(),
            length: Duration::from_secs(seconds.into()),
            rate: None,
            token: None,
        }
    }

    fn verdict(&mut self, is_met: bool) -> &'static str {
        self.missed += usize::from(!is_met);
        if is_met { "met" } else { "MISSED" }
    }
}

/// The one given, or the one beside this program.
fn binary(given: Option<PathBuf>) -> Result<PathBuf> {
    let binary = given.unwrap_or(std::env::current_exe()?.with_file_name("pulsetree"));
    if binary.is_file() { Ok(binary) } else { Err(BenchError::NoBinary(binary)) }
}

/// Clients get one thread, since they share the machine with the peers.
fn block_on<E: From<std::io::Error>>(work: impl Future<Output = Result<(), E>>) -> Result<(), E> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

async fn count_keys(client: &Client) -> Result<usize, pulsetree::Error> {
    let (mut next, mut count) = (Some(Range::prefix("key").limit(10_000)), 0);
    while let Some(range) = next {
        let page = client.range(&range).await?;
        count += page.items.len();
        next = range.next(&page);
    }
    Ok(count)
}

fn megabytes(figures: impl Iterator<Item = Option<u64>>) -> String {
    let texts = figures.map(|bytes| {
        bytes.map_or("?".to_owned(), |bytes| format!("{:.0}", bytes as f64 / MEGABYTE))
    });
    texts.collect::<Vec<_>>().join("/")
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    let middle = |index: usize| figures.get(index / 2).copied().unwrap_or(f64::NAN);
    f64::midpoint(middle(figures.len()), middle(figures.len().saturating_sub(1)))
}
