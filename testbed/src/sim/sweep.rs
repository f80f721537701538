//! Running many seeds.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Mutex;

/// How often things happened, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report(pub BTreeMap<&'static str, u64>);

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(f, "{count:>10}  {name}"))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("seeds {0:?} failed; replay one with `cargo run -p pulsetree-testbed -- simulate{1} --seed {first}`", first = .0[0])]
pub struct FailedSeeds(Vec<u64>, &'static str);

/// Runs the seeds on all processors, until `failures_max` of them have failed.
pub fn sweep(seeds: Range<u64>, failures_max: usize) -> Result<Report, FailedSeeds> {
    sweep_with(super::run, "", seeds, failures_max)
}

/// The same for runs with spaces.
pub fn sweep_spaces(seeds: Range<u64>, failures_max: usize) -> Result<Report, FailedSeeds> {
    sweep_with(super::run_spaces, " --spaces", seeds, failures_max)
}

fn sweep_with(
    run: fn(u64) -> Report,
    option: &'static str,
    seeds: Range<u64>,
    failures_max: usize,
) -> Result<Report, FailedSeeds> {
    let shared = Mutex::new((seeds, Report::default(), Vec::new()));
    let lock = || shared.lock().expect("no panic holds the lock");
    let next = || {
        let (seeds, _, failed) = &mut *lock();
        seeds.next().filter(|_| failed.len() < failures_max)
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, Into::into) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    let run = std::thread::Builder::new()
                        .name(format!("seed {seed}"))
                        .spawn(move || run(seed));
                    let outcome = run.expect("a thread can be started").join();
                    let (_, total, failed) = &mut *lock();
                    match outcome {
                        Ok(report) => {
                            for (name, n) in report.0 {
                                *total.0.entry(name).or_default() += n;
                            }
                        }
                        Err(_) => failed.push(seed),
                    }
                }
            });
        }
    });
    let (_, report, failed) = std::mem::take(&mut *lock());
    if failed.is_empty() { Ok(report) } else { Err(FailedSeeds(failed, option)) }
}
