//! How soon a peer is back after its address has changed.

use std::time::{Duration, Instant};

use super::{Bench, Store, calm};
use crate::wan::{Error, Result, Testbed, ensure, until};

const TOPOLOGY: &str = "default = { round_trip_ms = 40 }
host = [{ name = 'first' }, { name = 'public' }, { name = 'home', nat = 'cone' }]";
/// Short, so that an attempt which is stuck does not hide the moment of return.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    bench.testbed("Three peers, 40 ms apart, one behind NAT", TOPOLOGY)?.explained(|testbed| {
        for (event, name, restarts) in [
            ("a restart on a new address", "public", true),
            ("a change of address while it runs", "public", false),
            ("a change of its NAT's address", "home", false),
        ] {
            calm(testbed)?;
            let time = time_to_return(testbed, name, restarts)?.as_secs_f64();
            bench.judge(&format!("seconds until a peer commits after {event}"), time, 10.0);
        }
        Ok(())
    })
}

fn time_to_return(testbed: &mut Testbed, name: &str, restarts: bool) -> Result<Duration> {
    if restarts {
        testbed.kill(name);
    }
    testbed.network.change_address(name)?;
    let changed = Instant::now();
    if restarts {
        testbed.start(name)?;
    }
    until(&format!("{name} is back"), || {
        let put = testbed.call(name, async |client| {
            tokio::time::timeout(ATTEMPT_TIMEOUT, client.put_random(1)).await
        });
        put.wait().map_err(|elapsed| Error::Check(elapsed.to_string()))??;
        let is_whole = |peer: &pulsetree::Status| peer.weight_connected == peer.weight_total;
        ensure(testbed.statuses()?.iter().all(is_whole), || "some peer misses it".to_owned())
    })?;
    Ok(changed.elapsed())
}
