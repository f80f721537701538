//! The targets for wide-area networks, each measured and judged.

mod catch_up;
mod idle;
mod latency;
mod recovery;
mod requests;
mod spaces;
mod stability;
mod traffic;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum, value_parser};
use pulsetree::{Client, Status};

use super::etcd::Gateway;
use super::{Error, Network, Result, Testbed, Topology, ensure, until};

/// How long the root and the tree must have stood still before a measurement begins.
const CALM: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// An etcd binary, to measure beside pulsetree
    #[arg(long)]
    etcd: Option<PathBuf>,
    /// The sizes of cluster whose traffic is measured
    #[arg(long, default_value = "15,31", value_delimiter = ',', value_parser = value_parser!(u8).range(7..=64))]
    peers: Vec<u8>,
    /// How long to watch each bad network for elections
    #[arg(long, default_value = "60", value_parser = value_parser!(u16).range(1..=3600))]
    seconds: u16,
    /// How many keys the store has that a peer catches up with
    #[arg(long, default_value = "1000000", value_parser = value_parser!(u32).range(10_000..=10_000_000))]
    keys: u32,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Latency,
    Traffic,
    Recovery,
    Stability,
    CatchUp,
    Idle,
    Spaces,
}

/// What the parts share: the options, and the verdicts so far.
struct Bench<'a> {
    options: &'a Options,
    binary: &'a Path,
    judged: usize,
    missed: usize,
}

pub(super) fn run(options: &Options, binary: &Path) -> Result<()> {
    if let Some(path) = options.etcd.as_ref().filter(|path| !path.is_file()) {
        return Err(Error::Input(format!("there is no etcd at {path:?}")));
    }
    let mut bench = Bench { options, binary, judged: 0, missed: 0 };
    let parts = if options.parts.is_empty() { Part::value_variants() } else { &options.parts };
    for part in parts {
        match part {
            Part::Latency => latency::run(&mut bench)?,
            Part::Traffic => traffic::run(&mut bench)?,
            Part::Recovery => recovery::run(&mut bench)?,
            Part::Stability => stability::run(&mut bench)?,
            Part::CatchUp => catch_up::run(&mut bench)?,
            Part::Idle => idle::run(&mut bench)?,
            Part::Spaces => spaces::run(&mut bench)?,
        }
    }
    ensure(bench.missed == 0, || format!("{} of {} targets missed", bench.missed, bench.judged))
}

impl Bench<'_> {
    fn network(&self, title: &str, toml: &str) -> Result<Network> {
        let network = Network::up(Topology::parse(toml)?)?;
        println!("{title}; {}", network.shaping);
        Ok(network)
    }

    fn testbed(&self, title: &str, toml: &str) -> Result<Testbed> {
        Testbed::empty(self.network(title, toml)?, self.binary)?.with_all_started()
    }

    fn judge(&mut self, what: &str, found: f64, limit: f64) {
        let verdict = if found <= limit { "met   " } else { "MISSED" };
        println!("  {verdict} {what}: {found:.2}, target at most {limit:.2}");
        self.judged += 1;
        self.missed += usize::from(verdict == "MISSED");
    }
}

/// Prints a figure that has no target.
fn note(what: &str, found: f64) {
    println!("         {what}: {found:.2}");
}

/// A topology of hosts named `p0` and so on, with the same link between all.
fn uniform(hosts: usize, link: &str) -> String {
    let hosts: String = (0..hosts).map(|index| format!("[[host]]\nname = 'p{index}'\n")).collect();
    format!("default = {{ {link} }}\n{hosts}")
}

/// Waits until the peers are steady, and have kept their root and tree for a while.
fn calm(testbed: &mut Testbed) -> Result<Vec<Status>> {
    let (mut known, mut since) = (Vec::new(), Instant::now());
    testbed.await_steady()?;
    until("the tree stands still", || {
        let statuses = testbed.statuses()?;
        let shape: Vec<_> = statuses.iter().map(|peer| (peer.epoch, peer.parent.clone())).collect();
        if shape != known {
            (known, since) = (shape, Instant::now());
        }
        ensure(since.elapsed() >= CALM, || format!("it became {known:?}")).map(|()| statuses)
    })
}

/// A client of either store.
trait Store: Clone + Send + Sync + 'static {
    fn set(&self, key: &str, value: &[u8]) -> impl Future<Output = Result<()>> + Send;

    /// Puts random bytes under a new key.
    fn put_random(&self, bytes: usize) -> impl Future<Output = Result<()>> + Send {
        let mut value = vec![0; bytes];
        fastrand::fill(&mut value);
        async move { self.set(&format!("key{:016x}", fastrand::u64(..)), &value).await }
    }
}

impl Store for Client {
    async fn set(&self, key: &str, value: &[u8]) -> Result<()> {
        Ok(self.put(key, value).await.map(drop)?)
    }
}

impl Store for Gateway {
    async fn set(&self, key: &str, value: &[u8]) -> Result<()> {
        self.put(key, value).await
    }
}

async fn put_many(store: impl Store, count: usize, bytes: usize) -> Result<()> {
    for _ in 0..count {
        store.put_random(bytes).await?;
    }
    Ok(())
}
