//! A cluster of either store, and what a load costs it.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use pulsetree::etcd_proto::{Empty, KeyValue, RangeRequest, StatusResponse};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use super::load::{self, Load, Tally};
use super::{Bench, MEGABYTE, Result};
use crate::real::etcd::Etcd;
use crate::real::grpc::Channel;
use crate::real::processes::{Cluster, eventually};
use crate::real::usage;

const PAGE_KEYS: u32 = 5000;

#[derive(Clone, Copy)]
pub(super) enum Store<'a> {
    Pulsetree(&'a Path),
    Etcd(&'a Path),
}

pub(super) enum Fleet {
    Pulsetree(Cluster),
    Etcd(Etcd),
}

pub(super) struct Measured {
    pub tally: Tally,
    pub rate: f64,
    /// Microseconds of processor time for each operation, at each peer.
    pub cpu: Vec<f64>,
    pub cpu_of_clients: f64,
    /// The most that any peer has had since it started, in megabytes.
    pub memory: f64,
    /// The share of the machine's time that its host withheld.
    stolen: f64,
}

impl Bench<'_> {
    /// etcd first, if there is one.
    pub(super) fn stores(&self) -> impl Iterator<Item = Store<'_>> {
        let etcd = self.options.etcd.as_deref().map(Store::Etcd);
        etcd.into_iter().chain([Store::Pulsetree(&self.binary)])
    }
}

impl Store<'_> {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pulsetree(_) => "pulsetree",
            Self::Etcd(_) => "etcd",
        }
    }

    /// With its default settings.
    pub async fn start(self, peers: usize) -> Result<Fleet> {
        Ok(match self {
            Self::Pulsetree(binary) => {
                Fleet::Pulsetree(Cluster::start(binary, &vec![[].as_slice(); peers]).await)
            }
            Self::Etcd(binary) => Fleet::Etcd(Etcd::start(binary, peers, &[]).await?),
        })
    }
}

impl Fleet {
    pub fn addresses(&self) -> Vec<String> {
        match self {
            Self::Pulsetree(cluster) => addresses(cluster),
            Self::Etcd(etcd) => etcd.addresses(),
        }
    }

    /// With SIGKILL.
    pub fn kill(&mut self, peer: usize) {
        match self {
            Self::Pulsetree(cluster) => cluster.peers[peer].kill(),
            Self::Etcd(etcd) => etcd.kill(peer),
        }
    }

    /// Kills all peers at once, and starts them again.
    pub async fn crash(&mut self) -> Result<()> {
        for peer in 0..self.addresses().len() {
            self.kill(peer);
        }
        match self {
            Self::Pulsetree(cluster) => {
                for peer in &mut cluster.peers {
                    peer.start();
                }
                cluster.await_steady().await;
            }
            Self::Etcd(etcd) => etcd.start_all().await?,
        }
        Ok(())
    }

    /// The index of the root or leader.
    pub async fn leader(&self) -> usize {
        eventually("some peer leads", async || {
            for (index, address) in self.addresses().iter().enumerate() {
                let channel = Channel::connect(address).await.ok()?;
                let status: StatusResponse =
                    channel.call("etcdserverpb.Maintenance/Status", &Empty {}).await.ok()?;
                if status.leader == status.header?.member_id {
                    return Some(index);
                }
            }
            None
        })
        .await
    }

    pub async fn measure(&self, load: Load) -> Result<Measured> {
        match self {
            Self::Pulsetree(cluster) => measure_cluster(cluster, load).await,
            Self::Etcd(etcd) => measure(&etcd.pids(), vec![(load, etcd.addresses())]).await,
        }
    }

    /// Shows `look` every stored key that has a number below `keys`.
    pub async fn read_all(&self, keys: u32, mut look: impl FnMut(KeyValue)) -> Result<()> {
        let channel = Channel::connect(&self.addresses()[0]).await?;
        for first in (0..keys).step_by(PAGE_KEYS as usize) {
            let [key, range_end] = [first, keys.min(first + PAGE_KEYS)].map(load::key);
            let page = channel.range(RangeRequest { key, range_end, ..Default::default() }).await?;
            for item in page.kvs {
                look(item);
            }
        }
        Ok(())
    }
}

pub(super) fn addresses(cluster: &Cluster) -> Vec<String> {
    cluster.running().map(|peer| peer.api.clone()).collect()
}

pub(super) async fn measure_cluster(cluster: &Cluster, load: Load) -> Result<Measured> {
    let pids: Vec<_> = cluster.running().map(|peer| peer.pid()).collect();
    measure(&pids, vec![(load, addresses(cluster))]).await
}

/// Runs loads of one length at once, each at its addresses.
pub(super) async fn measure(pids: &[u32], loads: Vec<(Load, Vec<String>)>) -> Result<Measured> {
    let (load, window) = (loads[0].0, loads[0].0.window());
    let runs: JoinSet<_> =
        loads.into_iter().map(|(load, addresses)| load.run(addresses, window.clone())).collect();
    let used_by = async |time| {
        sleep_until(time).await;
        let all = pids.iter().copied().chain([std::process::id()]);
        let cpu: Vec<_> = all.map(|pid| usage::cpu(pid).unwrap_or_default()).collect();
        (cpu, usage::stolen().unwrap_or_default())
    };
    let (tally, (before, stolen_before), (after, stolen_after)) =
        tokio::join!(runs.join_all(), used_by(window.start), used_by(window.end));
    let tally = tally.into_iter().collect::<Result<Tally>>()?;
    let count = tally.count() as f64;
    let each =
        |(after, before): (Duration, _)| after.saturating_sub(before).as_secs_f64() * 1e6 / count;
    let mut cpu: Vec<_> = after.into_iter().zip(before).map(each).collect();
    let peak = pids.iter().filter_map(|&pid| usage::memory(pid, "VmHWM")).max();
    Ok(Measured {
        tally,
        rate: count / load.length.as_secs_f64(),
        cpu_of_clients: cpu.pop().unwrap_or_default(),
        cpu,
        memory: peak.map_or(f64::NAN, |bytes| bytes as f64 / MEGABYTE),
        stolen: stolen_after.saturating_sub(stolen_before).div_duration_f64(load.length),
    })
}

impl Measured {
    pub fn cpu_of_busiest(&self) -> f64 {
        self.cpu.iter().copied().fold(0.0, f64::max)
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tally, rate, cpu_of_clients, memory, stolen, .. } = self;
        let [median, slow, slowest] = [0.5, 0.99, 0.999].map(|share| tally.milliseconds_at(share));
        let (all, busiest) = (self.cpu.iter().sum::<f64>(), self.cpu_of_busiest());
        write!(f, "{rate:>6.0}/s  p50/p99/p99.9 {median:.2}/{slow:.1}/{slowest:.1} ms  ")?;
        write!(f, "CPU/op {all:.0} µs (busiest {busiest:.0}, clients {cpu_of_clients:.0})  ")?;
        write!(f, "peak {memory:.0} MB  stolen {:.0}%", stolen * 100.0)?;
        if tally.failed > 0 { write!(f, "  {} FAILED", tally.failed) } else { Ok(()) }
    }
}
