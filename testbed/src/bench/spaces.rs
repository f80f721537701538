//! What spaces spare the busiest peer, what idle ones cost, and how they bear on each other.

use std::ops::Range;
use std::time::{Duration, Instant};

use pulsetree::Grants;

use super::fleet::{addresses, measure, measure_cluster};
use super::load::{Load, Work};
use super::{Bench, BenchError, MEGABYTE, Result, block_on, median};
use crate::real::processes::Cluster;
use crate::real::usage;

const KEYS: u32 = 100_000;
const IDLE_SPACES: usize = 100;
/// For the last writes to be stored and the timers to slow down.
const REST: Duration = Duration::from_secs(20);
const WATCHED: Duration = Duration::from_secs(20);

pub(super) async fn run(bench: &mut Bench<'_>) -> Result<()> {
    spread(bench).await?;
    idle(bench).await?;
    neighbours(bench).await
}

fn judge(bench: &mut Bench, what: &str, found: f64, limit: f64) {
    println!("{what}: {found:.2}; must be at most {limit}: {}", bench.verdict(found <= limit));
}

/// Returns the token of a user whose home it is.
async fn create(
    cluster: &Cluster,
    name: &str,
    peers: impl IntoIterator<Item = usize>,
) -> Result<Option<&'static str>> {
    let names =
        Vec::from_iter(peers.into_iter().map(|it| cluster.peers[it].name.as_str())).join(",");
    let made = cluster
        .command(["space", "create", name, "--peers", &names, "--data"])
        .arg(&cluster.peers[0].data)
        .output()?;
    if !made.status.success() {
        return Err(BenchError::Wrong("a space could not be made"));
    }
    cluster.peers[0].operator().space(name).put("first", "").await?;
    user(cluster, name, Grants::new().space(name)).await
}

async fn user(cluster: &Cluster, name: &str, grants: Grants) -> Result<Option<&'static str>> {
    Ok(cluster.peers[0]
        .operator()
        .add_user(name, &grants.write(""))
        .await?
        .leak()
        .split('.')
        .next())
}

async fn start(bench: &Bench<'_>, peers: usize) -> Cluster {
    Cluster::start(&bench.binary, &vec![[].as_slice(); peers]).await
}

/// The same clients put at the same peers, in turn in `default` and each in the space of its peer.
async fn spread(bench: &mut Bench<'_>) -> Result<()> {
    let cluster = start(bench, 12).await;
    let (all, pids) = (addresses(&cluster), Vec::from_iter(cluster.running().map(|it| it.pid())));
    let (load, mut in_spaces) = (bench.load(Work::Put(KEYS)), Vec::new());
    for (number, site) in all.chunks(3).enumerate() {
        let token = create(&cluster, &format!("site{number}"), 3 * number..3 * number + 3).await?;
        in_spaces.push((Load { token, clients: load.clients.div_ceil(4), ..load }, site.to_vec()));
    }
    let (token, mut ratios) = (user(&cluster, "everywhere", Grants::new()).await?, Vec::new());
    for _ in 0..bench.options.repeats {
        let (one, four) = (
            measure_cluster(&cluster, Load { token, ..load }).await?,
            measure(&pids, in_spaces.clone()).await?,
        );
        println!("one space    {one}\nfour spaces  {four}");
        if one.tally.failed + four.tally.failed > 0 {
            return Err(BenchError::Wrong("some requests were refused"));
        }
        ratios.push(four.cpu_of_busiest() / one.cpu_of_busiest());
    }
    judge(
        bench,
        "the busiest of twelve peers' time for a put, with four spaces against one",
        median(ratios),
        0.4,
    );
    Ok(())
}

async fn idle(bench: &mut Bench<'_>) -> Result<()> {
    let cluster = start(bench, 3).await;
    let before = at_rest(&cluster).await;
    for number in 0..IDLE_SPACES {
        create(&cluster, &format!("idle{number}"), 0..3).await?;
    }
    let after = at_rest(&cluster).await;
    println!("a peer without spaces takes {:.0} MB and {:.2}% of a core", before.0, before.1);
    println!("with {IDLE_SPACES} idle ones it takes {:.0} MB", after.0);
    judge(bench, "MB that those cost", after.0 - before.0, 100.0);
    judge(bench, "percent of a core that the whole peer takes", after.1, 2.0);
    Ok(())
}

/// The most megabytes, and the most percent of a core, that a peer takes.
async fn at_rest(cluster: &Cluster) -> (f64, f64) {
    tokio::time::sleep(REST).await;
    let used =
        || Vec::from_iter(cluster.running().map(|it| usage::cpu(it.pid()).unwrap_or_default()));
    let (began, before) = (Instant::now(), used());
    tokio::time::sleep(WATCHED).await;
    let most = used()
        .into_iter()
        .zip(before)
        .map(|(after, before)| after - before)
        .max()
        .unwrap_or_default();
    let memory = cluster.running().filter_map(|it| it.memory("VmRSS")).max().unwrap_or_default();
    (memory as f64 / MEGABYTE, 100.0 * most.div_duration_f64(began.elapsed()))
}

/// One client puts in a space on three of five peers, while another space is saturated or stuck.
async fn neighbours(bench: &mut Bench<'_>) -> Result<()> {
    let (cluster, elsewhere) = (start(bench, 5).await, start(bench, 3).await);
    let (load, near) = (bench.load(Work::Put(KEYS)), addresses(&cluster)[..3].to_vec());
    let probe = Load { token: create(&cluster, "probed", 0..3).await?, clients: 1, ..load };
    let busy = Load { token: create(&cluster, "busy", 0..3).await?, ..load };
    let stuck =
        Load { token: create(&cluster, "stuck", [0, 3, 4]).await?, rate: Some(1000.0), ..load };
    let beside = async |other: Option<(Load, Vec<String>)>| {
        let (window, first) = (load.window(), near[..1].to_vec());
        let timing = tokio::task::spawn_blocking({
            let window = window.clone();
            move || time(probe, first, window)
        });
        if let Some((load, addresses)) = other {
            load.run(addresses, window).await?;
        }
        timing.await.expect("it does not panic")
    };
    let mut ratios = [Vec::new(), Vec::new(), Vec::new()];
    for _ in 0..bench.options.repeats {
        let (quiet, saturated, apart) = (
            beside(None).await?,
            beside(Some((busy, near.clone()))).await?,
            beside(Some((load, addresses(&elsewhere)))).await?,
        );
        println!(
            "a put takes {quiet:.2} ms alone, {saturated:.2} beside a saturated space, and {apart:.2} beside a saturated cluster on the same machine"
        );
        ratios[0].push(saturated / quiet);
        ratios[1].push(saturated / apart);
    }
    drop(elsewhere);
    cluster.peers[3..].iter().for_each(|peer| peer.freeze());
    for _ in 0..bench.options.repeats {
        let (quiet, blocked) =
            (beside(None).await?, beside(Some((stuck, near[..1].to_vec()))).await?);
        println!("a put takes {quiet:.2} ms alone, and {blocked:.2} beside a stuck space");
        ratios[2].push(blocked / quiet);
    }
    let [saturated, apart, blocked] = ratios.map(median);
    judge(bench, "beside a saturated space, against alone", saturated, 2.0);
    println!("and against the same load on other processes: {apart:.2}");
    judge(bench, "beside a stuck space, against alone", blocked, 2.0);
    Ok(())
}

/// Returns the median in milliseconds. It takes a thread of its own, so that it never waits behind other clients.
fn time(probe: Load, addresses: Vec<String>, window: Range<tokio::time::Instant>) -> Result<f64> {
    let mut found = f64::NAN;
    block_on(async {
        let tally = probe.run(addresses, window).await?;
        found = tally.milliseconds_at(0.5);
        if tally.failed > 0 { Err(BenchError::Wrong("some requests were refused")) } else { Ok(()) }
    })?;
    Ok(found)
}
