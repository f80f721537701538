//! `pulsetree-testbed wan`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};
use pulsetree::Status;

use super::network::{DOMAIN, host_part};
use super::router::{Router, Shaper};
use super::scope::{Scope, check_name};
use super::{
    Error, Network, Result, Testbed, Topology, cannot, cut_off, faults, measure, probe, testbed,
};

/// What `up` leaves in the testbed's directory for the other commands.
const TOPOLOGY_FILE: &str = "topology.toml";
const SHAPING_FILE: &str = "shaping";
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Subcommand)]
#[non_exhaustive]
pub enum Command {
    /// Run a peer on each host of a topology, until Ctrl-C or `down`
    Up {
        #[command(flatten)]
        links: Links,
        #[command(flatten)]
        name: Name,
        #[command(flatten)]
        binary: Binary,
    },
    /// Show the hosts, peers and cuts of a testbed that is up
    Status(Name),
    /// Cut hosts off from the rest, on top of any earlier cuts
    Partition {
        #[arg(required = true, value_delimiter = ',')]
        hosts: Vec<String>,
        /// Drop only what these hosts send
        #[arg(long)]
        one_way: bool,
        #[command(flatten)]
        name: Name,
    },
    /// Undo every cut
    Heal(Name),
    /// Stop a testbed, or remove what a killed one has left
    Down(Name),
    /// Measure the links of a topology, and fail if they are not as it says
    Probe {
        #[command(flatten)]
        links: Links,
        /// By how much a median round trip may be off, beyond the link's jitter
        #[arg(long, default_value = "2")]
        tolerance_ms: u16,
    },
    /// Run random transactions under a schedule of faults, and check the history
    Run {
        #[command(flatten)]
        links: Links,
        #[command(flatten)]
        binary: Binary,
        /// Fixes the faults and the transactions, but not their timing
        #[arg(long, default_value = "0")]
        seed: u64,
        #[arg(long, default_value = "60", value_parser = value_parser!(u16).range(1..=600))]
        seconds: u16,
        /// Fail if fewer writes are acknowledged [default: two for each second]
        #[arg(long)]
        writes_min: Option<usize>,
    },
    /// Give a site a space and cut it off, kill its root, restart its peers, and check the history
    CutOff {
        #[command(flatten)]
        links: Links,
        site: String,
        #[command(flatten)]
        binary: Binary,
        /// Fixes the transactions, but not their timing
        #[arg(long, default_value = "0")]
        seed: u64,
    },
    /// Measure latency, traffic, recovery and stability, and fail if a target is missed
    Measure {
        #[command(flatten)]
        options: measure::Options,
        #[command(flatten)]
        binary: Binary,
    },
}

#[derive(Args)]
pub struct Links {
    /// A TOML file, such as those in testbed/topologies
    topology: PathBuf,
    /// [default: netem, if the kernel has it]
    #[arg(long)]
    shaper: Option<Shaper>,
}

#[derive(Args)]
pub struct Name {
    /// Tells this testbed from others on the machine
    #[arg(long, default_value = "wan", value_parser = check_name)]
    name: String,
}

#[derive(Args)]
pub struct Binary {
    /// The pulsetree binary [default: the one beside this program]
    #[arg(long)]
    binary: Option<PathBuf>,
}

impl Links {
    fn up(&self, name: Option<&str>) -> Result<Network> {
        let network = Network::up_with(Topology::read(&self.topology)?, name, self.shaper)?;
        println!("{} hosts; {}", network.topology.hosts.len(), network.shaping);
        Ok(network)
    }
}

impl Binary {
    fn find(self) -> Result<PathBuf> {
        let program = std::env::current_exe().map_err(cannot("find this program"))?;
        let path = self.binary.unwrap_or(program.with_file_name("pulsetree"));
        path.canonicalize().ok().filter(|path| path.is_file()).ok_or_else(|| {
            Error::Input(format!("there is no binary at {path:?}; build the whole workspace"))
        })
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Up { links, name, binary } => up(&links, &name.name, &binary.find()?),
            Self::Status(name) => status(&Scope::find(&name.name)?),
            Self::Partition { hosts, one_way, name } => {
                let scope = Scope::find(&name.name)?;
                let (router, topology) = (Router::of(&scope), topology_of(&scope)?);
                let side: Vec<_> = hosts.iter().map(String::as_str).collect();
                let rest: Vec<_> = topology.names().filter(|name| !side.contains(name)).collect();
                match one_way {
                    true => router.cut(&topology, &side, &rest),
                    false => router.partition(&topology, &side),
                }
            }
            Self::Heal(name) => Router::of(&Scope::find(&name.name)?).heal(),
            Self::Down(name) => Scope::find(&name.name)?.tear_down(),
            Self::Probe { links, tolerance_ms } => {
                probe::check(&links.up(None)?, Duration::from_millis(tolerance_ms.into()))
            }
            Self::Run { links, binary, seed, seconds, writes_min } => {
                let (binary, length) = (binary.find()?, Duration::from_secs(seconds.into()));
                let writes_min = writes_min.unwrap_or(2 * usize::from(seconds));
                Testbed::empty(links.up(None)?, binary)?
                    .with_all_started()?
                    .explained(|testbed| faults::run(testbed, seed, length, writes_min))
            }
            Self::CutOff { links, site, binary, seed } => {
                Testbed::empty(links.up(None)?, binary.find()?)?
                    .with_all_started()?
                    .explained(|testbed| cut_off::run(testbed, &site, seed))
            }
            Self::Measure { options, binary } => measure::run(&options, &binary.find()?),
        }
    }
}

fn up(links: &Links, name: &str, binary: &Path) -> Result<()> {
    let network = links.up(Some(name))?;
    let scope = network.scope().clone();
    scope.write(TOPOLOGY_FILE, &network.topology.source)?;
    scope.write(SHAPING_FILE, network.shaping.to_string())?;
    let testbed = Testbed::empty(network, binary)?.with_all_started()?;
    status(&scope)?;
    let first = scope.namespace(&host_part(&testbed.names()[0]));
    println!("Logs are in {:?}. To use a peer:", scope.directory());
    println!("  ip netns exec {} {binary:?} status", first.name());
    println!("Up. Stop it with Ctrl-C, or with `wan down --name {name}`.");
    loop {
        std::thread::park();
    }
}

fn topology_of(scope: &Scope) -> Result<Topology> {
    Topology::read(&scope.directory().join(TOPOLOGY_FILE))
}

fn status(scope: &Scope) -> Result<()> {
    let read = |file| {
        std::fs::read_to_string(scope.directory().join(file)).map_err(cannot("read the testbed"))
    };
    let (topology, addresses) = (topology_of(scope)?, read("hosts")?);
    println!("testbed {}; {}", scope.name(), read(SHAPING_FILE)?);
    for host in &topology.hosts {
        let line_end = format!(" {}{DOMAIN}", host.name);
        let address = addresses.lines().find_map(|line| line.strip_suffix(&line_end));
        let runtime = scope.namespace(&host_part(&host.name)).runtime()?;
        let answer = testbed::call(&runtime, async |client| {
            tokio::time::timeout(STATUS_TIMEOUT, client.status()).await.ok()?.ok()
        });
        println!(
            "{:<14} {:<14} NAT {:<10} {}",
            host.name,
            address.unwrap_or_default(),
            format!("{:?}", host.nat).to_lowercase(),
            answer.wait().as_ref().map_or("no answer".to_owned(), describe)
        );
    }
    let cuts = Vec::from_iter(Router::of(scope).cuts()?);
    println!("cuts: {}", if cuts.is_empty() { "none".to_owned() } else { cuts.join(" ") });
    Ok(())
}

fn describe(status: &Status) -> String {
    let place = match &status.parent {
        _ if !status.primary => "not primary".to_owned(),
        Some(parent) => format!("under {parent}"),
        None => "root".to_owned(),
    };
    let Status { weight_connected, weight_total, epoch, revision, .. } = status;
    format!("{place}, weight {weight_connected}/{weight_total}, epoch {epoch}, revision {revision}")
}
