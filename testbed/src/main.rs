//! The testbed's commands.

use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use pulsetree_testbed::bench::{self, backlog, contention, heavy, watchers};
use pulsetree_testbed::sim::{self, mutants};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(about = "Simulates and measures pulsetree")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run seeds in the simulator. Set PULSETREE_LOG=info to see what the peers log
    Simulate(Simulate),
    /// Grow a simulated cluster, measure its links and idle traffic, and commit under churn
    Scale {
        #[arg(long, default_value = "256", value_parser = clap::value_parser!(u16).range(16..=1024))]
        peers: u16,
        #[arg(long, default_value = "0")]
        seed: u64,
        /// Measure instead how puts are spread with a space on each four peers
        #[arg(long)]
        spaces: bool,
    },
    /// Measure real peers, in turn with etcd
    Bench(bench::Options),
    /// Measure what small requests that cause much work cost on real peers
    Heavy(heavy::Options),
    /// Measure what idle watchers cost on real peers
    Watchers(watchers::Options),
    /// Count how many overlapping interactive transactions commit on real peers
    Contention(contention::Options),
    /// Measure how long tentative transactions take to settle on real peers
    Backlog(backlog::Options),
    /// Run real peers in network namespaces, behind delay, loss and NAT. Needs root
    #[cfg(target_os = "linux")]
    #[command(subcommand)]
    Wan(pulsetree_testbed::wan::Command),
    /// Plant bugs in a copy of the source, and check that the simulator's tests catch each
    Mutants {
        /// Only those whose names contain one of these
        filters: Vec<String>,
    },
}

#[derive(Args)]
struct Simulate {
    /// The first seed
    #[arg(long, default_value = "0")]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value = "1")]
    seeds: u64,
    /// Stop after this many seeds have failed
    #[arg(long, default_value = "1")]
    failures: usize,
    /// Make, move and delete spaces during each run, and check those
    #[arg(long)]
    spaces: bool,
}

fn main() -> ExitCode {
    let filter = tracing_subscriber::EnvFilter::try_from_env("PULSETREE_LOG")
        .unwrap_or_else(|_| "off".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .without_time()
        .init();
    let outcome = match Cli::parse().command {
        Command::Simulate(Simulate { seed, seeds, failures, spaces }) => {
            (if spaces { sim::sweep_spaces } else { sim::sweep })(
                seed..seed.saturating_add(seeds),
                failures,
            )
            .map(|report| print!("{report}"))
            .map_err(|e| e.to_string())
        }
        Command::Scale { peers, seed, spaces: true } => {
            sim::scale::run_spaces(seed, peers.into());
            Ok(())
        }
        Command::Scale { peers, seed, .. } => {
            sim::scale::run(seed, peers.into()).map_err(|e| e.to_string())
        }
        Command::Mutants { filters } => mutants::run(&filters).map_err(|error| error.to_string()),
        Command::Heavy(options) => heavy::run(&options).map_err(|error| error.to_string()),
        Command::Watchers(options) => watchers::run(&options).map_err(|e| e.to_string()),
        Command::Bench(options) => bench::run(&options).map_err(|error| error.to_string()),
        Command::Backlog(options) => backlog::run(&options).map_err(|error| error.to_string()),
        Command::Contention(options) => {
            contention::run(&options).map_err(|error| error.to_string())
        }
        #[cfg(target_os = "linux")]
        Command::Wan(command) => command.run().map_err(|error| error.to_string()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
