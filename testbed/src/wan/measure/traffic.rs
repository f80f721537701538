//! What the busiest peer sends for each byte written, and how many messages an action costs.

use pulsetree::Status;

use super::{Bench, calm, note, put_many, uniform};
use crate::wan::etcd::Etcd;
use crate::wan::{Error, Network, Result, Task, Testbed};

const VALUE_BYTES: usize = 10_000;
const PUTS: usize = 1000;
const SMALL_VALUE_BYTES: usize = 256;
const CLIENT_COUNTS: [usize; 4] = [1, 16, 128, 512];
/// How far above the paper's figure still counts as approaching it.
const LEEWAY: f64 = 1.25;

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    for peers in bench.options.peers.iter().map(|&peers| usize::from(peers)) {
        let toml = uniform(peers, "");
        bench.testbed(&format!("{peers} peers on a LAN"), &toml)?.explained(|testbed| {
            bytes(bench, testbed)?;
            messages(bench, testbed)
        })?;
        if let Some(binary) = &bench.options.etcd {
            let etcd = Etcd::start(bench.network("etcd likewise", &toml)?, binary)?;
            let ratio = amplification(&etcd.network, |client, count| {
                etcd.call(client, |gateway| put_many(gateway, count, VALUE_BYTES))
            })?;
            note("bytes sent by the busiest member per byte written, clients spread", ratio);
        }
    }
    Ok(())
}

fn bytes(bench: &mut Bench, testbed: &mut Testbed) -> Result<()> {
    let (statuses, names) = (calm(testbed)?, testbed.names());
    let inner = statuses.iter().filter(|peer| peer.parent.is_some());
    let inner = inner.max_by_key(|peer| peer.children.len()).map(|peer| peer.name.clone());
    let inner = inner.ok_or_else(|| Error::Check("there is no tree".to_owned()))?;
    for (clients, places) in [("spread", names), ("all at one inner peer", vec![inner])] {
        let ratio = amplification(&testbed.network, |client, count| {
            let place = &places[client % places.len()];
            testbed.call(place, |client| put_many(client, count, VALUE_BYTES))
        })?;
        let what = format!("bytes sent by the busiest peer per byte written, clients {clients}");
        bench.judge(&what, ratio, 5.0);
    }
    Ok(())
}

/// `start` is given a client's number, and how many puts it is to make. There is one for each host.
fn amplification(
    network: &Network,
    start: impl Fn(usize, usize) -> Task<Result<()>>,
) -> Result<f64> {
    let before = network.traffic()?;
    let (clients, count) = (before.len(), PUTS / before.len());
    let tasks: Vec<_> = (0..clients).map(|client| start(client, count)).collect();
    tasks.into_iter().try_for_each(Task::wait)?;
    // A put is answered before the slowest peers have it.
    std::thread::sleep(std::time::Duration::from_secs(1));
    let after = network.traffic()?;
    let busiest = after.iter().map(|(name, traffic)| traffic.sent - before[name].sent).max();
    Ok(busiest.unwrap_or_default() as f64 / (clients * count * VALUE_BYTES) as f64)
}

fn messages(bench: &mut Bench, testbed: &mut Testbed) -> Result<()> {
    let names = testbed.names();
    for clients in CLIENT_COUNTS {
        let (before, count) = (testbed.await_steady()?, (300 / clients).max(20));
        let start =
            |name: &String| testbed.call(name, |client| put_many(client, count, SMALL_VALUE_BYTES));
        let tasks: Vec<_> = names.iter().cycle().take(clients).map(start).collect();
        tasks.into_iter().try_for_each(Task::wait)?;
        let after = testbed.await_steady()?;
        // Summed over the peers, each of which delivers every action.
        let grown = |counter: fn(&Status) -> u64| {
            (after.iter().map(counter).sum::<u64>() - before.iter().map(counter).sum::<u64>())
                as f64
        };
        let delivered = grown(|peer| peer.counters.actions_delivered);
        let per_pulse = delivered / grown(|peer| peer.counters.pulses_delivered);
        let (actions, links) = (delivered / names.len() as f64, (names.len() - 1) as f64);
        let found = grown(|peer| peer.counters.messages_sent) / links / actions;
        let paper = 1.0 + 2.0 / per_pulse;
        let what = format!(
            "messages per link per action, {clients} clients (Δ = {per_pulse:.1}, 1 + 2/Δ = {paper:.2})"
        );
        match CLIENT_COUNTS.last() == Some(&clients) {
            true => bench.judge(&what, found, LEEWAY * paper),
            false => note(&what, found),
        }
    }
    Ok(())
}
