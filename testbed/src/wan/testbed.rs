//! A peer on each host of a network.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Child;

use pulsetree::{Client, Guard, Op, Status, Txn};
use pulsetree_storage::model::Slot;
use rustix::process::{Pid, Signal, kill_process};

use super::layout::{self, PEER_PORT};
use super::{Error, HostRuntime, Network, Result, Task, Topology, cannot, ensure, until};
use crate::real::processes::TOKEN;

/// The default, which each peer has to itself in its namespace.
pub(crate) const API: &str = "127.0.0.1:7401";

/// Dropping it kills the peers and removes the network.
pub struct Testbed {
    peers: BTreeMap<String, Process>,
    runtimes: BTreeMap<String, HostRuntime>,
    binary: PathBuf,
    pub network: Network,
}

/// Dropping it kills it.
pub(super) struct Process(pub Child);

impl Process {
    pub fn check_running(&mut self, name: &str) -> Result<()> {
        match self.0.try_wait().map_err(cannot(format!("wait for {name}")))? {
            Some(status) => {
                Err(cannot(format!("go on without {name}"))(format!("it ended, {status}")))
            }
            None => Ok(()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Runs a client of the peer on the runtime's host.
pub(super) fn call<F>(runtime: &HostRuntime, work: impl FnOnce(Client) -> F) -> Task<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    runtime.spawn(work(Client::new([API]).expect("a valid address")))
}

/// Creates four new keys in different slots, if none exists.
pub fn cross_slot_transaction() -> Txn {
    let mut keys = BTreeMap::new();
    while keys.len() < 4 {
        let key = format!("key{:016x}", fastrand::u64(..));
        keys.insert(Slot::of(key.as_bytes()), key);
    }
    keys.values().fold(Txn::new(), |txn, key| txn.when(Guard::absent(key)).then(Op::put(key, "1")))
}

impl Testbed {
    /// Brings up a topology with all its peers, and waits until they are steady.
    pub fn up(topology: Topology, binary: impl AsRef<Path>) -> Result<Self> {
        Self::empty(Network::up(topology)?, binary)?.with_all_started()
    }

    /// With no peer started.
    pub fn empty(network: Network, binary: impl AsRef<Path>) -> Result<Self> {
        let runtimes =
            network.topology.names().map(|name| Ok((name.into(), network.runtime(name)?)));
        let (runtimes, binary) = (runtimes.collect::<Result<_>>()?, binary.as_ref().to_owned());
        Ok(Self { peers: BTreeMap::new(), runtimes, binary, network })
    }

    pub(super) fn with_all_started(mut self) -> Result<Self> {
        let names = self.names();
        self.explained(|testbed| {
            names.iter().try_for_each(|name| testbed.join(name))?;
            testbed.await_steady()
        })?;
        Ok(self)
    }

    /// Of all hosts, in the topology's order.
    pub fn names(&self) -> Vec<String> {
        self.network.topology.names().map(str::to_owned).collect()
    }

    /// Of the hosts at a site.
    pub fn names_at(&self, site: &str) -> Vec<String> {
        let hosts = self.network.topology.hosts.iter();
        hosts
            .filter(|host| host.site.as_deref() == Some(site))
            .map(|host| host.name.clone())
            .collect()
    }

    /// Makes a space on the peers of a site, with that site's name.
    pub fn create_space(&self, site: &str) -> Result<()> {
        let host = self
            .names_at(site)
            .pop()
            .ok_or_else(|| Error::Input(format!("there is no site {site:?}")))?;
        let mut child = self.network.spawn(&host, &self.binary, |command| {
            command
                .args(["space", "create", site, "--zone", site, "--data"])
                .arg(self.network.data(&host));
        })?;
        let status = child.wait().map_err(cannot("make a space"))?;
        ensure(status.success(), || format!("`space create` ended with {status}"))
    }

    /// Starts a peer, and waits until it is in the primary component.
    pub fn join(&mut self, name: &str) -> Result<()> {
        self.start(name)?;
        until(&format!("{name} has joined"), || {
            self.check_running()?;
            ensure(self.status(name)?.primary, || "it is not primary".to_owned())
        })
    }

    /// The first host founds the cluster. Unless its arguments say otherwise, any other joins
    /// through the earliest that it can dial, and takes its site for its zone.
    pub fn start(&mut self, name: &str) -> Result<()> {
        let topology = &self.network.topology;
        let index = topology.index(name)?;
        let host = &topology.hosts[index];
        let lacks =
            |option| host.arguments.iter().all(|word| word.split('=').next() != Some(option));
        let mut arguments = host.arguments.clone();
        arguments
            .extend(host.site.iter().filter(|_| lacks("--zone")).map(|s| format!("--zone={s}")));
        if index > 0 && lacks("--bootstrap") {
            let (other, family) = topology.introducer(index).ok_or_else(|| {
                Error::Input(format!("{name} can dial no earlier host; reorder the hosts"))
            })?;
            let address = match topology.hosts[other].uplink {
                shared if shared == host.uplink => layout::private_host(shared, other),
                uplink => self.network.public(uplink, family),
            };
            arguments.push(format!("--bootstrap={}", SocketAddr::new(address, PEER_PORT)));
        }
        let child = self.network.spawn(name, &self.binary, |command| {
            command.args(["start", "--stop-with-stdin", "--name", name, "--data"]);
            command.arg(self.network.data(name)).args(arguments).env("PULSETREE_TOKEN", TOKEN);
            command.envs(std::env::var_os("PULSETREE_LOG").map(|filter| ("PULSETREE_LOG", filter)));
        })?;
        self.peers.insert(name.to_owned(), Process(child));
        Ok(())
    }

    /// With SIGKILL.
    pub fn kill(&mut self, name: &str) {
        self.peers.remove(name);
    }

    pub(super) fn pids(&self) -> Vec<u32> {
        self.peers.values().map(|process| process.0.id()).collect()
    }

    pub(super) fn signal(&self, name: &str, signal: Signal) -> Result<()> {
        kill_process(Pid::from_child(&self.peers[name].0), signal)
            .map_err(cannot(format!("signal {name}")))
    }

    /// Fails if a peer has ended by itself.
    pub(super) fn check_running(&mut self) -> Result<()> {
        self.peers.iter_mut().try_for_each(|(name, process)| process.check_running(name))
    }

    /// Runs a client of one peer, on that peer's host. Panics if there is no such host.
    pub fn call<F>(&self, name: &str, work: impl FnOnce(Client) -> F) -> Task<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        call(&self.runtimes[name], work)
    }

    pub fn status(&self, name: &str) -> Result<Status> {
        Ok(self.call(name, async |client| client.status().await).wait()?)
    }

    /// Of the running peers.
    pub fn statuses(&self) -> Result<Vec<Status>> {
        let ask = |name: &String| self.call(name, async |client| client.status().await);
        let tasks: Vec<_> = self.peers.keys().map(ask).collect();
        tasks.into_iter().map(|task| Ok(task.wait()?)).collect()
    }

    /// Waits until a guarded transaction over several slots commits at a peer.
    pub fn commit(&self, name: &str) -> Result<()> {
        until(&format!("{name} commits"), || {
            let task = self.call(name, async |client| client.txn(&cross_slot_transaction()).await);
            if task.wait()?.succeeded {
                Ok(())
            } else {
                Err(cannot("create new keys")("they exist"))
            }
        })
    }

    /// Waits until the running peers are one primary component, with one tree and nothing moving.
    pub fn await_steady(&mut self) -> Result<Vec<Status>> {
        until("the cluster is steady", || {
            self.check_running()?;
            let statuses = self.statuses()?;
            for status in &statuses {
                let connected = status.peers.iter().filter(|peer| peer.connected).count();
                let is_steady = status.primary
                    && !status.rebalancing
                    && status.transactions_waiting == 0
                    && connected == statuses.len()
                    && (&status.root, status.revision) == (&statuses[0].root, statuses[0].revision);
                ensure(is_steady, || format!("{status:?}"))?;
            }
            let edges: usize = statuses.iter().map(|status| status.children.len()).sum();
            ensure(edges + 1 == statuses.len(), || format!("the tree has {edges} edges"))?;
            Ok(statuses)
        })
    }

    /// Shows the ends of the peers' logs if `work` fails, since they go with the testbed.
    pub(super) fn explained<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        work(self).inspect_err(|_| self.network.show_logs())
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.network.show_logs();
        }
    }
}
