//! The main job: guarded transfers between accounts in different slots, through kills.

use std::time::{Duration, Instant};

use pulsetree::{Op, OpResult, Txn};

use crate::bank::{ACCOUNTS, Bank, account};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn transfers_through_five_peers_survive_killing_the_root_and_then_everyone() {
    let mut cluster = cluster(5).await;
    let (bank, mut load) = Bank::open(&cluster).await;

    load.advance(400).await;
    let mut paxos = 0;
    for peer in &cluster.peers {
        let counters = peer.client().status().await.unwrap().counters;
        assert!(
            counters.optimistic_commits + counters.paxos_commits > 0,
            "none at {} spanned peers",
            peer.name
        );
        paxos += counters.paxos_commits;
    }
    assert!(paxos > 0, "no transfer met another, and so needed a vote");

    let root = cluster.client().status().await.unwrap().root.unwrap();
    let root = cluster.peers.iter().position(|peer| peer.name == root).unwrap();
    cluster.peers[root].kill();
    let killed = Instant::now();
    eventually("a transfer commits", async || {
        bank.clone()
            .transfer(cluster.client(), format!("probe-{}", fastrand::u64(..)))
            .await
            .then_some(())
    })
    .await;
    let pause = killed.elapsed();
    println!("{paxos} by Paxos Commit; commits resumed after {pause:?}");
    assert!(pause < Duration::from_secs(3));
    load.advance(200).await;

    for peer in &mut cluster.peers {
        peer.kill();
    }
    for peer in &mut cluster.peers {
        peer.start();
    }
    load.advance(200).await;
    load.finish().await;
    cluster.await_steady().await;

    bank.check(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_the_origin_in_mid_commit_frees_its_keys() {
    let mut cluster = cluster(5).await;
    let keys = || (0..ACCOUNTS).map(account);
    // A kill lands in mid-commit only most of the time, so repeat it until one has.
    for _ in 0..20 {
        let origin = (cluster.root().await + 1) % 5;
        let mut load = Load::default();
        for _ in 0..16 {
            let client = cluster.peers[origin].client();
            load.spawn(move |_| {
                let [from, to] = [(); 2].map(|()| account(fastrand::usize(..ACCOUNTS)));
                let (client, txn) =
                    (client.clone(), Txn::new().then(Op::add(from, -1)).then(Op::add(to, 1)));
                async move { client.txn(&txn).await.is_ok() }
            });
        }
        load.advance(100).await;
        cluster.peers[origin].kill();
        let killed = Instant::now();
        let touch = keys().map(|key| Op::add(key, 0)).fold(Txn::new(), Txn::then);
        let results = cluster.client().txn(&touch).await.unwrap().results;
        let pause = killed.elapsed();
        assert!(pause < Duration::from_secs(3));
        let values = results
            .iter()
            .map(|result| if let OpResult::Add { value, .. } = result { *value } else { panic!() });
        assert_eq!(values.sum::<i64>(), 0);
        load.finish().await;
        let statuses = cluster.await_steady().await;
        if statuses
            .iter()
            .any(|status| status.counters.takeovers + status.counters.resolved_by_log > 0)
        {
            return println!("the keys were free after {pause:?}");
        }
        cluster.peers[origin].start();
    }
    panic!("no kill landed in mid-commit");
}
