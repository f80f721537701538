//! Stories told in the simulator: a claim, a setup, a fault and an outcome.

mod accounts;
mod anomalies;
mod budgets;
mod census;
mod commit;
mod copies;
mod hostile;
mod interactive;
mod leases;
mod levels;
mod links;
mod offline;
mod optimism;
mod order;
mod replicas;
mod scrubs;
mod shortcuts;
mod sickness;
mod spaces;
mod support;
mod wan;
mod watches;

use pulsetree_testbed::sim;

#[test]
fn two_hundred_seeds_keep_the_guarantees_and_reach_the_rare_paths() {
    let report = sim::sweep(0..200, 1).unwrap();
    assert!(report.0.values().all(|&count| count > 0), "{report}");
}

#[test]
fn fifty_seeds_with_spaces_keep_the_guarantees_in_each() {
    let report = sim::sweep_spaces(0..50, 1).unwrap();
    assert!(report.0.values().all(|&count| count > 0), "{report}");
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(sim::run(7), sim::run(7));
    assert_eq!(sim::run_spaces(7), sim::run_spaces(7));
    assert_ne!(sim::run(7), sim::run(8));
}
