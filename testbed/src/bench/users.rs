//! What it costs to check each request against a user's permissions.

use pulsetree::Grants;

use super::fleet::{addresses, measure_cluster};
use super::load::{self, Load, Work};
use super::{Bench, BenchError, Result, median};
use crate::real::processes::Cluster;

const KEYS: u32 = 100_000;
const USERS: usize = 100;
const PREFIXES: usize = 20;
const RATIO_MIN: f64 = 0.95;

/// Rounds with users enabled and without them take turns on one cluster, and each goes first in every other pair.
pub(super) async fn run(bench: &mut Bench<'_>) -> Result<()> {
    let cluster = Cluster::start(&bench.binary, &[[].as_slice(); 3]).await;
    load::fill(&addresses(&cluster), 0..KEYS, bench.options.value_bytes.into()).await?;
    let (operator, mut credential) = (cluster.peers[0].operator(), String::new());
    let grants = (0..PREFIXES)
        .fold(Grants::new().write("key"), |grants, it| grants.read(format!("other{it}/")));
    for number in 0..USERS {
        credential = operator.add_user(&format!("user{number}"), &grants).await?;
    }
    let token = credential.leak().split('.').next();
    for (name, work) in [("puts", Work::Put(KEYS)), ("reads", Work::Read(KEYS))] {
        let mut ratios = Vec::new();
        for pair in 0..2 * bench.options.repeats {
            let mut rates = [0.0; 2];
            for is_checked in [pair % 2 == 0, pair % 2 == 1] {
                operator.set_users_enabled(is_checked).await?;
                let measured = measure_cluster(
                    &cluster,
                    Load { token: token.filter(|_| is_checked), ..bench.load(work) },
                )
                .await?;
                if measured.tally.failed > 0 {
                    return Err(BenchError::Wrong("some requests were refused"));
                }
                println!("{name:<9}{:<10}{measured}", if is_checked { "checked" } else { "open" });
                rates[usize::from(is_checked)] = measured.rate;
            }
            ratios.push(rates[1] / rates[0]);
        }
        let [lowest, highest] =
            [f64::min, f64::max].map(|pick| ratios.iter().copied().fold(ratios[0], pick));
        let ratio = median(ratios);
        let verdict = bench.verdict(ratio >= RATIO_MIN);
        println!(
            "checked {name} reach {ratio:.3} ({lowest:.2} to {highest:.2}) of the rate; must {RATIO_MIN}: {verdict}"
        );
    }
    Ok(())
}
