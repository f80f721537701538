//! Small requests that cause a great deal of work, and what they cost everybody else.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use pulsetree::{Client, Comparison, Guard, Op, OpResult, Range, Txn};
use tokio::task::JoinSet;

use super::{BenchError, MEGABYTE, Result};
use crate::real::processes::{Cluster, Peer, eventually};
use crate::real::usage;

const MEBIBYTE: usize = 1 << 20;
/// The number of a key that a fourth peer is given.
const MOVED_KEY: usize = 2;
const WAIT_MAX: Duration = Duration::from_millis(250);
const MEMORY_BYTES_MAX: u64 = 300_000_000;
const READ_PER_SENT_MAX: f64 = 3.0;
const PROBE_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Args)]
pub struct Options {
    /// [default: all]
    cases: Vec<Case>,
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// One transaction with 1,000 guards over 100,000 keys, and another whose guards all differ
    Guards,
    /// 20 transactions at once that each append a byte to 100 values of 1 MiB
    Appends,
    /// Deleting a prefix of 500,000 keys twice, then reading it 1,000 times in one transaction
    Deletes,
    /// Compacting at an early one of 1,000 versions of 1 MiB, and then joining a fourth peer
    History,
}

/// What the cluster went through while a case ran.
pub struct Outcome {
    pub took: Duration,
    /// The slowest write and read of another key.
    pub waited: Duration,
    pub memory_bytes: u64,
    pub elections: u64,
    /// For a copy: what its sources read from their files, and what they sent.
    pub copied: Option<(u64, u64)>,
}

pub fn run(options: &Options) -> Result<()> {
    let binary = super::binary(options.binary.clone())?;
    let cases = if options.cases.is_empty() { Case::value_variants() } else { &options.cases };
    super::block_on(async {
        let mut missed = 0;
        for &case in cases {
            let Outcome { took, waited, memory_bytes, elections, copied } =
                measure(&binary, case, 1).await?;
            let megabytes = |bytes: u64| bytes as f64 / MEGABYTE;
            println!(
                "{case:?}: done in {took:.1?}; another key waited at most {waited:.0?}; peak memory {:.0} MB; {elections} elections",
                megabytes(memory_bytes)
            );
            if let Some((read, sent)) = copied {
                println!(
                    "  the copy read {:.0} MB to send {:.0} MB",
                    megabytes(read),
                    megabytes(sent)
                );
                missed += usize::from(read as f64 > READ_PER_SENT_MAX * sent as f64);
            }
            missed += usize::from(waited > WAIT_MAX) + usize::from(memory_bytes > MEMORY_BYTES_MAX);
        }
        if missed == 0 { Ok(()) } else { Err(BenchError::Missed(missed)) }
    })
}

/// Runs a case on three peers, with `divisor` times less data. Fails if any answer is wrong.
pub async fn measure(binary: &Path, case: Case, divisor: usize) -> Result<Outcome> {
    let mut cluster = Cluster::start(binary, &[[].as_slice(); 3]).await;
    let client = cluster.peers[0].client();
    let count = match case {
        Case::Guards => 100_000,
        Case::Appends => 100,
        Case::Deletes => 500_000,
        Case::History => 1000,
    } / divisor;
    let early = prepare(&client, case, count).await?;
    let epoch = cluster.await_steady().await[0].epoch;

    let (is_over, mut probes) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
    for peer in &cluster.peers {
        probes.spawn(probe(peer.client(), format!("other/{}", peer.name), is_over.clone()));
    }
    let (began, mut copied) = (Instant::now(), None);
    match case {
        Case::Guards => guards(&client, count).await?,
        Case::Appends => appends(&client, count).await?,
        Case::Deletes => deletes(&client, count).await?,
        Case::History => copied = Some(history(&mut cluster, early, count).await?),
    }
    let took = began.elapsed();
    // The probes go on until every peer has applied all of it.
    let is_idle = async |peer: &Peer| {
        peer.client().status().await.is_ok_and(|it| it.transactions_waiting == 0)
    };
    for peer in &cluster.peers {
        eventually("the peer is idle", async || is_idle(peer).await.then_some(())).await;
    }
    is_over.store(true, Ordering::Relaxed);
    let waits = probes.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(Outcome {
        took,
        waited: waits.into_iter().max().unwrap_or_default(),
        memory_bytes: cluster
            .peers
            .iter()
            .filter_map(|it| it.memory("VmHWM"))
            .max()
            .unwrap_or_default(),
        elections: cluster.await_steady().await[0].epoch - epoch,
        copied,
    })
}

fn key(index: usize) -> String {
    format!("k{index:06}")
}

fn check(is_right: bool, what: &'static str) -> Result<()> {
    if is_right { Ok(()) } else { Err(BenchError::Wrong(what)) }
}

/// Returns the revision of an early write.
async fn prepare(client: &Client, case: Case, count: usize) -> Result<u64> {
    let mut revisions = Vec::new();
    if matches!(case, Case::Guards | Case::Deletes) {
        for first in (0..count).step_by(1000) {
            let puts = (first..count.min(first + 1000)).map(|index| Op::put(key(index), "v"));
            revisions.push(client.txn(&puts.fold(Txn::new(), Txn::then)).await?.revision);
        }
    } else {
        // A link may compress any other value.
        let mut value = vec![0; MEBIBYTE];
        fastrand::fill(&mut value);
        for index in 0..count {
            revisions.push(
                client
                    .put(key(if case == Case::History { MOVED_KEY } else { index }), &value)
                    .await?,
            );
        }
    }
    Ok(revisions[revisions.len() / 50])
}

/// Returns the longest that a write or a read took.
async fn probe(client: Client, key: String, is_over: Arc<AtomicBool>) -> Result<Duration> {
    let mut slowest = Duration::ZERO;
    while !is_over.load(Ordering::Relaxed) {
        let began = Instant::now();
        let sum = client.add(&key, 1).await?;
        let written = Instant::now();
        let item = client.get(&key).await?;
        slowest = slowest.max(written - began).max(written.elapsed());
        check(
            item.is_some_and(|it| it.value == sum.to_string().as_bytes()),
            "a read missed a write",
        )?;
        tokio::time::sleep(PROBE_INTERVAL).await;
    }
    Ok(slowest)
}

async fn guards(client: &Client, count: usize) -> Result<()> {
    let holds = async |guard: fn(u64) -> Guard| -> Result<bool> {
        let txn = (0..1000).map(|index| guard(index).over_prefix()).fold(Txn::new(), Txn::when);
        Ok(client.txn(&txn.then(Op::put("passed", ""))).await?.succeeded)
    };
    let varied = |index| Guard::version("k", Comparison::NotEqual, 2 + index);
    check(holds(|_| Guard::version("k", Comparison::Greater, 0)).await?, "a true guard failed")?;
    check(holds(varied).await?, "a true guard failed")?;
    client.put(key(count - 1), "again").await?;
    check(!holds(varied).await?, "a false guard held")
}

async fn appends(client: &Client, count: usize) -> Result<()> {
    let txn = (0..count).map(|index| Op::append(key(index), "+")).fold(Txn::new(), Txn::then);
    let mut callers = JoinSet::new();
    for _ in 0..20 {
        let (client, txn) = (client.clone(), txn.clone());
        callers.spawn(async move { client.txn(&txn).await });
    }
    callers.join_all().await.into_iter().try_for_each(|answer| answer.map(drop))?;
    let last = client.get(key(count - 1)).await?;
    check(last.is_some_and(|it| it.value[MEBIBYTE..] == [b'+'; 20]), "an append is missing")
}

async fn deletes(client: &Client, count: usize) -> Result<()> {
    for expected in [count as u64, 0] {
        let results = client.txn(&Txn::new().then(Op::delete_prefix("k"))).await?.results;
        check(
            matches!(results[..], [OpResult::Delete { deleted, .. }] if deleted == expected),
            "a count is wrong",
        )?;
    }
    let reads =
        (0..1000).map(|_| Op::range(&Range::prefix("k").limit(1))).fold(Txn::new(), Txn::then);
    let results = client.txn(&reads).await?.results;
    check(
        results.iter().all(|it| matches!(it, OpResult::Range { items, .. } if items.is_empty())),
        "a key is back",
    )
}

async fn history(cluster: &mut Cluster, early: u64, count: usize) -> Result<(u64, u64)> {
    cluster.client().compact(Some(early)).await?;
    let totals = async |cluster: &Cluster| -> Result<(u64, u64)> {
        let (mut read, mut sent) = (0, 0);
        for peer in &cluster.peers[..3] {
            read += usage::bytes_read(peer.pid()).unwrap_or_default();
            sent += peer.client().status().await?.counters.bytes_sent;
        }
        Ok((read, sent))
    };
    let before = totals(cluster).await?;
    cluster.add(&[]).start();
    let is_ready = async || {
        let status = cluster.peers[3].client().status().await.ok()?;
        (status.primary && !status.rebalancing).then_some(status)
    };
    let copied = eventually("the joiner is ready", is_ready).await.counters.versions_copied;
    check(copied as usize > count / 2, "the joiner was not given the key")?;
    let after = totals(cluster).await?;
    Ok((after.0 - before.0, after.1 - before.1))
}
