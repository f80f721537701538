//! What peers cost while no client asks for anything, and how soon they then replace a root that hangs.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::{Bench, calm, note, uniform};
use crate::real::usage;
use crate::wan::{Error, Result, Testbed, until};

const WATCHED: Duration = Duration::from_secs(20);
const MANY: usize = 64;

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    bench.testbed("3 idle peers on a LAN", &uniform(3, ""))?.explained(|testbed| {
        let (_, sent) = watch(testbed)?;
        bench.judge("kB that the busiest peer sends each second", sent / 1000.0, 1.0);
        failover(testbed)
    })?;
    bench.testbed(&format!("{MANY} idle peers on a LAN"), &uniform(MANY, ""))?.explained(
        |testbed| {
            let (share, _) = watch(testbed)?;
            bench.judge("percent of a core that a peer takes on average", 100.0 * share, 0.5);
            failover(testbed)
        },
    )
}

/// Returns the share of a core that a peer takes, and the most bytes that one sends in a second, headers included.
fn watch(testbed: &mut Testbed) -> Result<(f64, f64)> {
    calm(testbed)?;
    let pids = testbed.pids();
    let cpu = || pids.iter().filter_map(|&pid| usage::cpu(pid)).sum::<Duration>();
    let (began, used, before) = (Instant::now(), cpu(), testbed.network.traffic()?);
    std::thread::sleep(WATCHED);
    let (used, after, took) = (cpu() - used, testbed.network.traffic()?, began.elapsed());
    let sent = after
        .iter()
        .map(|(name, traffic)| traffic.sent - before[name].sent)
        .max()
        .unwrap_or_default();
    Ok((used.div_duration_f64(took) / pids.len() as f64, sent as f64 / took.as_secs_f64()))
}

fn failover(testbed: &Testbed) -> Result<()> {
    let names = testbed.names();
    let root =
        testbed.status(&names[0])?.root.ok_or_else(|| Error::Check("there is no root".into()))?;
    let other = names.iter().find(|name| **name != root).expect("there are several");
    let began = Instant::now();
    testbed.signal(&root, Signal::STOP)?;
    until("a put commits", || {
        testbed.call(other, async |client| Ok(client.put("key", "").await?)).wait()
    })?;
    note("seconds from freezing the root until a put has committed", began.elapsed().as_secs_f64());
    Ok(())
}
