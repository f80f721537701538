use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::{JoinHandle, JoinSet};

use crate::support::*;

const PAUSE: Duration = Duration::from_millis(50);

async fn lock(channel: &Channel, lease: i64) -> Result<LockResponse, Failure> {
    channel.call(LOCK, &LockRequest { name: bytes("lock"), lease }).await
}

async fn await_queue(channel: &Channel, name: &str, length: i64) {
    let probe = async || (channel.range(folder(name)).await.unwrap().count == length).then_some(());
    eventually("the queue has that length", probe).await;
}

#[tokio::test]
async fn a_lock_goes_to_its_waiters_in_turn_and_skips_those_that_left() {
    let (_cluster, peers) = five().await;
    let held = lock(&peers[0], 0).await.unwrap();
    let mut waiters: Vec<(i64, JoinHandle<_>)> = Vec::new();
    for (length, peer) in (2..).zip(peers[1..].iter().cloned()) {
        let lease = grant(&peer, 600).await.unwrap();
        waiters.push((lease, tokio::spawn(async move { lock(&peer, lease).await })));
        await_queue(&peers[0], "lock", length).await;
    }
    let [(_, cancelled), (lease, expired), (next_lease, next), (_, last)] =
        waiters.try_into().unwrap();
    cancelled.abort();
    peers[0].call::<Done>(REVOKE, &Lease { id: lease }).await.unwrap();
    assert_status(soon(expired).await.unwrap(), 2, "session is expired");
    await_queue(&peers[0], "lock", 3).await;
    assert!(!next.is_finished());

    let unlock =
        async |key| peers[0].call::<Done>("v3lockpb.Lock/Unlock", &UnlockRequest { key }).await;
    let released = revision(unlock(held.key).await.unwrap().header);
    let held = soon(next).await.unwrap().unwrap();
    assert!(held.key == format!("lock/{next_lease:x}") && revision(held.header) >= released);
    assert_eq!(lock(&peers[0], next_lease).await.unwrap().key, held.key);
    let released = revision(unlock(held.key).await.unwrap().header);
    assert!(revision(soon(last).await.unwrap().unwrap().header) >= released);
    assert_status(lock(&peers[0], lease).await, 2, "etcdserver: requested lease not found");
}

#[tokio::test]
async fn an_observer_sees_each_leader_and_what_it_proclaims() {
    let (_cluster, peers) = five().await;
    let (method, name) =
        (|verb| format!("v3electionpb.Election/{verb}"), LeaderRequest { name: bytes("chief") });
    let leader = async || peers[0].call::<LeaderResponse>(&method("Leader"), &name).await;
    assert_status(leader().await, 2, "election: no leader");
    let mut observer = peers[1].open::<_, LeaderResponse>(&method("Observe")).await.unwrap();
    observer.send(&name);
    observer.close();
    let mut observe = async || soon(observer.next()).await.unwrap().unwrap().kv.unwrap().value;
    let campaign = |peer: Channel, value| {
        let (method, request) = (
            method("Campaign"),
            CampaignRequest { name: bytes("chief"), lease: 0, value: bytes(value) },
        );
        tokio::spawn(async move {
            peer.call::<CampaignResponse>(&method, &request).await.unwrap().leader
        })
    };
    let ann = campaign(peers[2].clone(), "ann").await.unwrap();
    assert_eq!(observe().await, "ann");
    let bob = campaign(peers[3].clone(), "bob");
    await_queue(&peers[0], "chief", 2).await;
    let proclamation = ProclaimRequest { leader: ann.clone(), value: bytes("still ann") };
    peers[4].call::<Done>(&method("Proclaim"), &proclamation).await.unwrap();
    assert_eq!(observe().await, "still ann");
    assert!(leader().await.unwrap().kv.unwrap().value == "still ann" && !bob.is_finished());
    peers[4].call::<Done>(&method("Resign"), &ResignRequest { leader: ann }).await.unwrap();
    assert_eq!(observe().await, "bob");
    assert_eq!(soon(bob).await.unwrap().unwrap().key, leader().await.unwrap().kv.unwrap().key);
    assert_status(
        peers[4].call::<Done>(&method("Proclaim"), &proclamation).await,
        2,
        "election: not leader",
    );
}

#[derive(Default)]
struct Ledger {
    acknowledged: BTreeSet<Bytes>,
    fenced: usize,
    is_over: bool,
}

async fn count(channel: &Channel) -> Result<usize, Failure> {
    let counter = channel.range(get("counter")).await?.kvs.pop();
    Ok(counter.map_or(0, |kv| std::str::from_utf8(&kv.value).unwrap().parse().unwrap()))
}

/// Reads the counter and writes it back. Nothing but the lock's revision guards the write, which
/// also leaves a receipt. A holder that stalls goes on only when another has counted.
async fn increment(address: &str, stalls: bool, ledger: &Mutex<Ledger>) -> Result<(), Failure> {
    let channel = Channel::connect(address).await?;
    let lease = grant(&channel, 3).await?;
    let key = lock(&channel, lease).await?.key;
    let Some(held) = channel.range(get(&key)).await?.kvs.pop() else { return Ok(()) };
    let seen = count(&channel).await?;
    while stalls && !ledger.lock().unwrap().is_over && count(&channel).await? == seen {
        tokio::time::sleep(PAUSE).await;
    }
    let receipt = put(format!("receipts/{:06}/{lease}", seen + 1), "");
    let request = TxnRequest {
        compare: vec![message!(Compare { key, target: 1, create_revision: held.create_revision })],
        ..txn([put("counter", (seen + 1).to_string()), receipt.clone()].map(Op::RequestPut))
    };
    if channel.txn(request).await?.succeeded {
        ledger.lock().unwrap().acknowledged.insert(receipt.key);
    } else {
        ledger.lock().unwrap().fenced += 1;
    }
    channel.call::<Done>(REVOKE, &Lease { id: lease }).await.map(drop)
}

#[tokio::test]
async fn a_lock_with_fencing_protects_a_counter_while_roots_are_killed() {
    let (mut cluster, _) = five().await;
    let (ledger, mut workers) = (Arc::new(Mutex::new(Ledger::default())), JoinSet::new());
    for (worker, peer) in cluster.peers.iter().enumerate() {
        let (address, ledger) = (peer.api.clone(), ledger.clone());
        workers.spawn(async move {
            for turn in (0..).take_while(|_| !ledger.lock().unwrap().is_over) {
                if increment(&address, worker == 4 && turn % 16 == 1, &ledger).await.is_err() {
                    tokio::time::sleep(PAUSE).await;
                }
            }
        });
    }
    let progress = || ledger.lock().map(|it| (it.acknowledged.len(), it.fenced)).unwrap();
    let advance = async || {
        let goal = progress().0 + 25;
        eventually("the counter advances", async || {
            (progress().0 >= goal && progress().1 > 0).then_some(())
        })
        .await;
    };
    for _ in 0..3 {
        advance().await;
        let name =
            eventually("there is a root", async || cluster.client().status().await.ok()?.root)
                .await;
        let root = cluster.peers.iter_mut().find(|peer| peer.name == name).unwrap();
        root.kill();
        advance().await;
        root.start();
    }
    advance().await;
    ledger.lock().unwrap().is_over = true;
    soon(workers.join_all()).await;

    cluster.await_steady().await;
    let channel = connect(&cluster.peers[0]).await;
    let receipts: Vec<_> =
        channel.range(folder("receipts")).await.unwrap().kvs.into_iter().map(|kv| kv.key).collect();
    assert_eq!(count(&channel).await, Ok(receipts.len()));
    assert!(
        (1..)
            .zip(&receipts)
            .all(|(n, key)| key.starts_with(format!("receipts/{n:06}/").as_bytes()))
    );
    assert!(ledger.lock().unwrap().acknowledged.iter().all(|key| receipts.contains(key)));
}
