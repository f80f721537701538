//! A site with a space of its own is cut off. It loses its root, and then all its peers restart, under random transactions.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use pulsetree::{Client, Watch};

use super::faults::{CLIENTS_PER_PEER, KEYS, check, read_all, transact};
use super::{Error, Result, TIMEOUT, Testbed, ensure, until};
use crate::history::{Kind, Operation, Verdict};
use crate::sim::Workload;

/// So many writes must be acknowledged in each stage.
const STAGE_WRITES: usize = 100;

#[derive(Default)]
struct Progress {
    writes: AtomicUsize,
    is_over: AtomicBool,
}

impl Progress {
    fn goes_on(&self, history: &[Operation]) -> bool {
        let is_written = matches!(
            history.last(),
            Some(Operation { kind: Kind::Write(_), verdict: Verdict::Done(_), .. })
        );
        self.writes.fetch_add(is_written.into(), Ordering::Relaxed);
        !self.is_over.load(Ordering::Relaxed)
    }

    fn await_writes(&self, stage: &str) -> Result<()> {
        let (began, before) = (Instant::now(), self.writes.load(Ordering::Relaxed));
        until(&format!("the space takes writes {stage}"), || {
            let count = self.writes.load(Ordering::Relaxed) - before;
            ensure(count >= STAGE_WRITES, || format!("it has taken {count}"))
        })?;
        println!("{STAGE_WRITES} writes {stage}, in {:.1} s", began.elapsed().as_secs_f64());
        Ok(())
    }
}

pub(super) fn run(testbed: &mut Testbed, site: &str, seed: u64) -> Result<()> {
    let members = testbed.names_at(site);
    let outsider = testbed.names().into_iter().find(|name| !members.contains(name));
    let outsider = outsider.filter(|_| members.len() >= 3).ok_or_else(|| {
        Error::Input(format!(
            "the topology needs three hosts at the site {site:?}, and others elsewhere"
        ))
    })?;
    testbed.create_space(site)?;
    let (workload, progress, start) = (
        Arc::new(Mutex::new(Workload::new(seed, KEYS))),
        Arc::<Progress>::default(),
        Instant::now(),
    );
    let clients =
        Vec::from_iter(members.iter().flat_map(|name| [name; CLIENTS_PER_PEER]).map(|name| {
            let progress = progress.clone();
            testbed.call(name, |client| {
                transact(client.space(site), workload.clone(), start, move |history| {
                    progress.goes_on(history)
                })
            })
        }));
    let outcome = suffer(testbed, site, &members, &progress);
    progress.is_over.store(true, Ordering::Relaxed);
    let mut history = Vec::new();
    for client in clients {
        history.extend(client.wait()?);
    }
    outcome?;

    testbed.network.heal()?;
    let healed = Instant::now();
    // A peer's writes keep their order, so after these no earlier one can take effect.
    for name in &members {
        let put = |client: Client| async move { client.put("~last", "").await };
        until(&format!("{name} commits"), || {
            Ok(testbed.call(name, |client| put(client.space(site))).wait()?)
        })?;
    }
    let last = until("another site reads the space", || {
        Ok(testbed.call(&outsider, |client| read_all(client.space(site))).wait()?)
    })?;
    println!("{outsider} has read the space {:.1} s after healing", healed.elapsed().as_secs_f64());
    check(&history, &last)?;
    until("another site watches the space", || {
        testbed.call(&outsider, |client| watch_a_put(client.space(site))).wait()
    })?;
    println!("{outsider} has watched a put");
    testbed.await_steady().map(drop)
}

fn suffer(
    testbed: &mut Testbed,
    site: &str,
    members: &[String],
    progress: &Progress,
) -> Result<()> {
    progress.await_writes("while connected")?;
    testbed.network.partition(&Vec::from_iter(members.iter().map(String::as_str)))?;
    until("the site notices the cut", || {
        let status = testbed.status(&members[0])?;
        let reached = status.peers.iter().filter(|peer| peer.connected).count();
        ensure(reached == members.len(), || format!("it reaches {reached} peers"))
    })?;
    progress.await_writes("while cut off")?;
    let root = until("the space has a root", || {
        let ask = |client: Client| async move { client.status().await };
        let status = testbed.call(&members[0], |client| ask(client.space(site))).wait()?;
        status.root.ok_or_else(|| Error::Check("it has none".to_owned()))
    })?;
    testbed.kill(&root);
    progress.await_writes("after the death of its root")?;
    members.iter().for_each(|name| testbed.kill(name));
    members.iter().try_for_each(|name| testbed.start(name))?;
    progress.await_writes("after a restart of all its peers")?;
    testbed.check_running()
}

async fn watch_a_put(client: Client) -> Result<()> {
    let mut watcher = client.watch(&Watch::prefix("~watched")).await?;
    let revision = client.put("~watched", "").await?;
    let seen = async {
        while watcher.next().await?.events.is_empty() {}
        Ok(())
    };
    tokio::time::timeout(TIMEOUT, seen)
        .await
        .map_err(|_| Error::Check(format!("the put at revision {revision} was not seen")))?
}
