//! The experiments of the papers on the pulse protocol and on the transactional DHT.

use super::fleet::{addresses, measure_cluster};
use super::load::{self, Load, Work};
use super::plot::{self, Axis, Line};
use super::{Bench, Result};
use crate::real::processes::Cluster;

const LAN_PEERS: usize = 14;
/// At 560, the paper's WAN was saturated.
const CLIENT_COUNTS: [usize; 5] = [14, 56, 140, 560, 1400];
const KEYS: u32 = 1_000_000;
const DHT_PEERS: usize = 16;
const DHT_CLIENTS_PER_PEER: [usize; 3] = [2, 10, 50];

pub(super) async fn run(bench: &Bench<'_>) -> Result<()> {
    let puts = bench.load(Work::Put(KEYS));
    let puts = Load { length: puts.length / 3, ..puts };
    let mut lines = vec![Line { name: "14 peers on a LAN", points: lan(bench, puts).await? }];
    #[cfg(target_os = "linux")]
    if rustix::process::geteuid().is_root() {
        lines.push(Line { name: "7 sites on a WAN", points: wan(bench, puts)? });
    } else {
        println!("the WAN is left out, since it needs root");
    }
    plot::lines(
        bench,
        "pulse",
        [Axis::Logarithmic("clients"), Axis::Linear("puts a second")],
        &lines,
    )?;
    dht(bench, puts).await
}

/// As in the paper, every peer stores every action.
async fn lan(bench: &Bench<'_>, puts: Load) -> Result<Vec<(f64, f64)>> {
    let cluster = Cluster::start(&bench.binary, &[["--replicas=all"].as_slice(); LAN_PEERS]).await;
    let mut points = Vec::new();
    for clients in CLIENT_COUNTS {
        let measured = measure_cluster(&cluster, Load { clients, ..puts }).await?;
        println!("LAN, {clients:>4} clients: {measured}");
        points.push((clients as f64, measured.rate));
    }
    Ok(points)
}

#[cfg(target_os = "linux")]
fn wan(bench: &Bench<'_>, puts: Load) -> Result<Vec<(f64, f64)>> {
    use crate::wan::{API, Task, Testbed, Topology};

    let topology = include_str!("../../topologies/continent.toml");
    let topology = topology.replace("{ name = ", r#"{ arguments = ["--replicas=all"], name = "#);
    let testbed = Testbed::up(Topology::parse(topology)?, &bench.binary)?;
    let (sites, mut points) = (testbed.names(), Vec::new());
    for clients in CLIENT_COUNTS {
        let load = Load { clients: clients / sites.len(), ..puts };
        let window = load.window();
        let start =
            |site: &String| testbed.call(site, |_| load.run(vec![API.to_owned()], window.clone()));
        let tasks: Vec<_> = sites.iter().map(start).collect();
        let tally: load::Tally = tasks.into_iter().map(Task::wait).collect::<Result<_>>()?;
        let (rate, median) =
            (tally.count() as f64 / load.length.as_secs_f64(), tally.milliseconds_at(0.5));
        println!(
            "WAN, {clients:>4} clients: {rate:>6.0}/s  p50 {median:.0} ms  {} failed",
            tally.failed
        );
        points.push((clients as f64, rate));
    }
    Ok(points)
}

/// As in the paper, each key has four copies.
async fn dht(bench: &Bench<'_>, puts: Load) -> Result<()> {
    let cluster = Cluster::start(&bench.binary, &[["--replicas=4"].as_slice(); DHT_PEERS]).await;
    let keys = DHT_CLIENTS_PER_PEER.into_iter().fold(0, usize::max) * DHT_PEERS;
    load::fill(&addresses(&cluster), 0..keys as u32, puts.value_bytes).await?;
    for (name, work) in [("read", Work::Read(keys as u32)), ("increment", Work::Increment)] {
        for clients in DHT_CLIENTS_PER_PEER.map(|each| each * DHT_PEERS) {
            let measured = measure_cluster(&cluster, Load { work, clients, ..puts }).await?;
            println!("{name}, {clients:>3} clients: {measured}");
        }
    }
    Ok(())
}
