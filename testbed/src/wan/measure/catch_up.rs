//! What a peer's link carries when it returns, after the others have given it up and have compacted what it missed.

use std::time::{Duration, Instant};

use pulsetree::{Client, Op, PeerState, Txn};

use super::{Bench, note};
use crate::wan::{Result, Testbed, ensure, until};

const TOPOLOGY: &str = "default = {}
host = [
    { name = 'a', arguments = ['--stale-after', '2s'] },
    { name = 'b', arguments = ['--stale-after', '2s'] },
    { name = 'laptop' },
]";
const KEY_BYTES: usize = 16;
const VALUE_BYTES: usize = 100;
const BATCH: usize = 1000;
/// This is long enough for a few checkpoints, after which the others have compacted.
const SETTLING: Duration = Duration::from_secs(10);

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let keys = bench.options.keys as usize;
    bench
        .testbed(
            &format!("3 peers with {keys} keys on a LAN, where nothing is compressed"),
            TOPOLOGY,
        )?
        .explained(|testbed| {
            testbed.call("a", |client| apply(client, (0..keys).map(put).collect())).wait()?;
            let stored = keys * (KEY_BYTES + VALUE_BYTES);
            note("MB of keys and values", stored as f64 / 1e6);
            let scattered = |first| (first..keys).step_by(100);
            for (what, puts, deletions) in [
                ("one put", vec![0], Vec::new()),
                ("a put of every hundredth key", scattered(1).collect(), Vec::new()),
                ("a deletion of every hundredth key", Vec::new(), scattered(2).collect()),
            ] {
                let changed = puts.len() * (KEY_BYTES + VALUE_BYTES) + deletions.len() * KEY_BYTES;
                let ops = puts
                    .into_iter()
                    .map(put)
                    .chain(deletions.into_iter().map(|it| Op::delete(key(it))));
                let (bytes, took) = miss(testbed, ops.collect())?;
                note(&format!("seconds to catch up with {what}"), took.as_secs_f64());
                bench.judge(
                    "MB that its link carried, both ways",
                    bytes as f64 / 1e6,
                    (2 * changed + stored / 100) as f64 / 1e6,
                );
            }
            Ok(())
        })
}

fn key(number: usize) -> String {
    format!("{number:0KEY_BYTES$}")
}

fn put(number: usize) -> Op {
    Op::put(
        key(number),
        Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(VALUE_BYTES)),
    )
}

async fn apply(client: Client, ops: Vec<Op>) -> Result<()> {
    for batch in ops.chunks(BATCH) {
        client.txn(&batch.iter().cloned().fold(Txn::new(), Txn::then)).await?;
    }
    Ok(())
}

/// Has the laptop miss the operations. Returns the bytes and the time that it then needs.
fn miss(testbed: &mut Testbed, ops: Vec<Op>) -> Result<(u64, Duration)> {
    testbed.await_steady()?;
    std::thread::sleep(SETTLING);
    testbed.kill("laptop");
    until("it is given up", || {
        let peers = testbed.status("a")?.peers;
        ensure(peers.iter().any(|peer| peer.state == PeerState::Stale), || {
            "it still counts".to_owned()
        })
    })?;
    testbed
        .call("a", async |client| -> Result<()> {
            apply(client.clone(), ops).await?;
            let revision = client.put("compacted", "").await?;
            Ok(client.compact(Some(revision)).await.map(drop)?)
        })
        .wait()?;
    std::thread::sleep(SETTLING);
    let carried = |testbed: &Testbed| {
        testbed.network.traffic().map(|all| all["laptop"].received + all["laptop"].sent)
    };
    let (began, before) = (Instant::now(), carried(testbed)?);
    testbed.start("laptop")?;
    let statuses = testbed.await_steady()?;
    ensure(statuses.iter().all(|it| it.keys == statuses[0].keys), || {
        "the peers have different keys".to_owned()
    })?;
    Ok((carried(testbed)? - before, began.elapsed()))
}
