//! One cluster of three, measured as it fills.

use std::time::Duration;

use pulsetree::Range;
use tokio::time::Instant;

use super::fleet::{addresses, measure_cluster};
use super::load::{self, Work};
use super::{Bench, BenchError, MEGABYTE, Result, median};
use crate::real::processes::{Cluster, eventually};

const PAGES: usize = 201;
const PAGE_KEYS: u32 = 100;
const RESTART_MAX: Duration = Duration::from_secs(5);
const SLOWDOWN_MAX: f64 = 2.0;
/// What still counts as flat, or as the same.
const LEEWAY: f64 = 1.25;

#[derive(Clone, Copy)]
struct Size {
    rate: f64,
    memory: f64,
    page_milliseconds: f64,
}

pub(super) async fn run(bench: &mut Bench<'_>) -> Result<()> {
    let mut cluster = Cluster::start(&bench.binary, &[[].as_slice(); 3]).await;
    let (mut sizes, mut filled, mut overwritten) = (Vec::new(), 0, 0);
    let value_bytes = usize::from(bench.options.value_bytes);
    let record_bytes = (load::key(0).len() + value_bytes) as f64;
    for &keys in &bench.options.keys {
        load::fill(&addresses(&cluster), filled..keys, value_bytes).await?;
        filled = filled.max(keys);
        // The peak of memory is then that of the load, and not of the filling.
        restart(&mut cluster).await;
        let measured = measure_cluster(&cluster, bench.load(Work::Put(keys))).await?;
        println!("{keys} keys: puts {measured}");
        let took = restart(&mut cluster).await;
        println!(
            "  serving {took:.1?} after SIGKILL of all: {}",
            bench.verdict(took <= RESTART_MAX)
        );
        if cluster.await_steady().await.iter().any(|status| status.keys != u64::from(filled)) {
            return Err(BenchError::Wrong("a peer has the wrong number of keys"));
        }
        let page_milliseconds = page(&cluster, keys).await?;
        println!("  a page of {PAGE_KEYS} keys takes {page_milliseconds:.2} ms");
        overwritten += measured.tally.written.len();
        let stored = (filled as usize + overwritten) as f64 * record_bytes;
        let disk = cluster.peers[0].disk_bytes() as f64;
        println!(
            "  {:.2} bytes of disk for each byte of all versions' keys and values",
            disk / stored
        );
        sizes.push(Size { rate: measured.rate, memory: measured.memory, page_milliseconds });
    }
    if let [first, .., last] = sizes[..] {
        for (what, ratio, limit) in [
            ("time for a put", first.rate / last.rate, SLOWDOWN_MAX),
            ("peak memory", last.memory / first.memory, LEEWAY),
            ("time for a page", last.page_milliseconds / first.page_milliseconds, LEEWAY),
        ] {
            let verdict = bench.verdict(ratio <= limit);
            println!("largest to smallest, {what}: {ratio:.2}; at most {limit}: {verdict}");
        }
    }
    let (keys, took) = join(&mut cluster).await?;
    let speed = keys as f64 * record_bytes / MEGABYTE / took.as_secs_f64();
    println!("a fourth peer copied {keys} keys in {took:.1?}: {speed:.0} MB/s");
    Ok(())
}

/// Returns how long it took until a linearizable read was answered.
async fn restart(cluster: &mut Cluster) -> Duration {
    for peer in &mut cluster.peers {
        peer.kill();
    }
    let restarted = Instant::now();
    for peer in &mut cluster.peers {
        peer.start();
    }
    let client = cluster.client();
    eventually("it serves", async || client.get(load::key(0)).await.ok()).await;
    let took = restarted.elapsed();
    cluster.await_steady().await;
    took
}

/// The median for a page, from a random key on, of the range of all keys.
async fn page(cluster: &Cluster, keys: u32) -> Result<f64> {
    let (client, mut times) = (cluster.client(), Vec::new());
    for _ in 0..PAGES {
        let after = load::key(fastrand::u32(..keys - PAGE_KEYS));
        let (range, began) = (Range::prefix("key").after(after).limit(PAGE_KEYS), Instant::now());
        if client.range(&range).await?.items.len() != PAGE_KEYS as usize {
            return Err(BenchError::Wrong("a page is short"));
        }
        times.push(began.elapsed().as_secs_f64() * 1e3);
    }
    Ok(median(times))
}

/// How many keys a new peer was given, and how long that took.
async fn join(cluster: &mut Cluster) -> Result<(u64, Duration)> {
    let (began, joiner) = (Instant::now(), cluster.add(&[]));
    joiner.start();
    let (client, mut written) = (joiner.client(), 0);
    loop {
        // It may take as long as it likes, while it makes progress.
        let progress = async || {
            let status = client.status().await.ok().filter(|status| status.primary)?;
            let copied = status.counters.versions_copied;
            (copied > written || (status.keys > 0 && !status.rebalancing)).then_some(status)
        };
        let status = eventually("the copy goes on", progress).await;
        if status.keys > 0 && !status.rebalancing {
            return Ok((status.keys, began.elapsed()));
        }
        written = status.counters.versions_copied;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
