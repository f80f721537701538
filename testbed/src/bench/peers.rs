//! Puts on ever more peers. They all share the machine, so the trend is in the busiest one's processor time.

use super::load::Work;
use super::plot::{self, Axis, Line};
use super::{Bench, Result};

const KEYS: u32 = 1_000_000;

pub(super) async fn run(bench: &Bench<'_>) -> Result<()> {
    let mut lines = Vec::new();
    for store in bench.stores() {
        let mut points = Vec::new();
        for &peers in &bench.options.peers {
            let fleet = store.start(peers.into()).await?;
            let measured = fleet.measure(bench.load(Work::Put(KEYS))).await?;
            println!("{peers:>2} peers {:<10}{measured}", store.name());
            points.push((f64::from(peers), measured.cpu_of_busiest()));
        }
        lines.push(Line { name: store.name(), points });
    }
    let axes = [Axis::Linear("peers"), Axis::Linear("µs of CPU per put at the busiest peer")];
    plot::lines(bench, "peers", axes, &lines)
}
