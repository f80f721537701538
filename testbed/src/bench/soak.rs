//! Overwriting the same keys for long, to show that neither memory nor the files grow.

use super::fleet::measure_cluster;
use super::load::{Load, Work};
use super::{Bench, Result, megabytes};
use crate::real::processes::Cluster;

const KEYS: u32 = 100_000;
const ROUNDS: u32 = 10;

pub(super) async fn run(bench: &Bench<'_>) -> Result<()> {
    let cluster = Cluster::start(&bench.binary, &[["--retention=10s"].as_slice(); 3]).await;
    let puts = bench.load(Work::Put(KEYS));
    for round in 1..=ROUNDS {
        let rate = measure_cluster(&cluster, Load { length: 4 * puts.length, ..puts }).await?.rate;
        let memory = megabytes(cluster.peers.iter().map(|peer| peer.memory("VmRSS")));
        let disk = megabytes(cluster.peers.iter().map(|peer| Some(peer.disk_bytes())));
        println!("round {round:>2}: {rate:>6.0} puts/s   memory {memory} MB   disk {disk} MB");
    }
    Ok(())
}
