//! What idle watchers cost, in memory and in the throughput of puts.

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use clap::Args;
use pulsetree::etcd_proto::watch_request::Request;
use pulsetree::etcd_proto::{PutRequest, WatchCreateRequest};
use tokio::task::JoinSet;

use crate::real::grpc::{Channel, Failure, WatchStream};
use crate::real::processes::Cluster;

const WARM_UP: Duration = Duration::from_secs(1);
const STREAMS_PER_CONNECTION: usize = 10;
const KEYS: u32 = 100_000;
const VALUE_BYTES: usize = 256;

#[derive(Args)]
pub struct Options {
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u8).range(1..=32))]
    peers: u8,
    /// All at the first peer; half on one key, and half on a prefix, among the keys that are put
    #[arg(long, default_value = "10000", value_parser = clap::value_parser!(u32).range(1..=i64::from(KEYS)))]
    watchers: u32,
    /// How many gRPC streams they share, with ten streams to a connection
    #[arg(long, default_value = "1000", value_parser = clap::value_parser!(u16).range(1..=30_000))]
    streams: u16,
    /// Each has a connection of its own, to one of the peers, and one put in flight
    #[arg(long, default_value = "512", value_parser = clap::value_parser!(u16).range(1..=4096))]
    clients: u16,
    /// How long each measurement takes
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u16).range(1..))]
    seconds: u16,
    /// How often to measure both with the watchers and without
    #[arg(long, default_value = "6", value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

pub fn run(options: &Options) -> Result<(), Box<dyn Error>> {
    let binary = super::binary(options.binary.clone())?;
    super::block_on(measure(options, binary))
}

async fn measure(options: &Options, binary: PathBuf) -> Result<(), Box<dyn Error>> {
    let &Options { peers, watchers, streams, clients, seconds, rounds, .. } = options;
    let cluster = Cluster::start(binary, &vec![[].as_slice(); peers.into()]).await;
    println!("{peers} peers, {clients} clients, {watchers} watchers on {streams} streams");
    let host = &cluster.peers[0];
    let memory = || host.memory("VmRSS").map(|bytes| bytes as f64 / 1e6).ok_or("cannot read /proc");

    // Before any load, since memory that a load had freed would hide theirs.
    let before = memory()?;
    let idle = open(options, &host.api).await?;
    println!("the watchers take {:.1} MB, on top of {before:.1} MB", memory()? - before);
    prove_alive(idle, options, &host.api).await?;

    let mut channels = Vec::new();
    for peer in cluster.peers.iter().cycle().take(clients.into()) {
        channels.push(Channel::connect(&peer.api).await?);
    }
    let (length, mut totals) = (Duration::from_secs(seconds.into()), [0.0; 2]);
    put_for(&channels, length).await?;
    for round in 0..usize::from(rounds) {
        let mut rates = [0.0; 2];
        // The order alternates, so that the growth of the store weighs on both alike.
        for turn in [round % 2, 1 - round % 2] {
            let idle = if turn == 1 { Some(open(options, &host.api).await?) } else { None };
            rates[turn] = put_for(&channels, length).await?;
            totals[turn] += rates[turn] / f64::from(rounds);
            if let Some(idle) = idle {
                prove_alive(idle, options, &host.api).await?;
            }
        }
        println!("{:>8.0} puts/s without them {:>8.0} with", rates[0], rates[1]);
    }
    let [without, with] = totals;
    let lost = 100.0 * (1.0 - with / without);
    println!("mean {without:.0} puts/s without them and {with:.0} with: {lost:.1}% lost");
    Ok(())
}

fn watched_key(watcher: u32, options: &Options) -> String {
    format!("key{:010}/", watcher * (KEYS / options.watchers))
}

async fn open(options: &Options, address: &str) -> Result<Vec<WatchStream>, Failure> {
    let (mut streams, mut channel) = (Vec::new(), Channel::connect(address).await?);
    for index in 0..u32::from(options.streams).min(options.watchers) {
        let mut stream = channel.watch().await?;
        for watcher in (index..options.watchers).step_by(options.streams.into()) {
            let key = watched_key(watcher, options);
            let end = if watcher % 2 == 0 { String::new() } else { key.replace('/', "0") };
            let create =
                WatchCreateRequest { key: key.into(), range_end: end.into(), ..Default::default() };
            stream.ask(Request::CreateRequest(create));
            let created = stream.next().await?.filter(|it| it.created && !it.canceled);
            created.ok_or_else(|| Failure::Broken("a watcher was refused".to_owned()))?;
        }
        streams.push(stream);
        if streams.len() % STREAMS_PER_CONNECTION == 0 {
            channel = Channel::connect(address).await?;
        }
    }
    Ok(streams)
}

/// Watchers that had died would cost nothing, so some must show an event. Then all are dropped.
async fn prove_alive(
    mut streams: Vec<WatchStream>,
    options: &Options,
    address: &str,
) -> Result<(), Box<dyn Error>> {
    let channel = Channel::connect(address).await?;
    let step = streams.len().div_ceil(20) | 1;
    for (watcher, stream) in (0..).zip(&mut streams).step_by(step) {
        let key = Bytes::from(watched_key(watcher, options));
        channel.put(PutRequest { key: key.clone(), ..Default::default() }).await?;
        let response = tokio::time::timeout(Duration::from_secs(30), stream.next()).await??;
        let mut events = response.into_iter().flat_map(|response| response.events);
        events
            .next()
            .and_then(|event| event.kv)
            .filter(|kv| kv.key == key)
            .ok_or("a watcher missed its event")?;
    }
    Ok(())
}

/// Returns the puts per second.
async fn put_for(channels: &[Channel], length: Duration) -> Result<f64, Failure> {
    let (start, mut tasks) = (Instant::now() + WARM_UP, JoinSet::new());
    for channel in channels {
        let channel = channel.clone();
        tasks.spawn(async move {
            let (mut value, mut count) = (vec![0; VALUE_BYTES], 0);
            while Instant::now() < start + length {
                fastrand::fill(&mut value);
                let key = format!("key{:010}", fastrand::u32(..KEYS)).into();
                channel
                    .put(PutRequest { key, value: value.clone().into(), ..Default::default() })
                    .await?;
                count += u64::from((start..start + length).contains(&Instant::now()));
            }
            Ok(count)
        });
    }
    let puts = tasks.join_all().await.into_iter().sum::<Result<u64, Failure>>()?;
    Ok(puts as f64 / length.as_secs_f64())
}
