//! Peers that join, change and leave, and where the keys go.

use pulsetree::{Comparison, Guard, Op, PeerState, Status, Txn};

use crate::support::*;

fn copies(statuses: &[Status]) -> u64 {
    statuses.iter().map(|status| status.keys).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seventh_peer_joins_under_load_and_each_key_ends_with_three_balanced_copies() {
    const KEYS: usize = 10_000;
    let mut cluster = cluster(6).await;
    fill(&cluster.client(), KEYS).await;
    let (mut load, apis) =
        (Load::default(), cluster.peers.iter().map(|peer| peer.api.clone()).collect::<Vec<_>>());
    for api in apis {
        // Plain HTTP, since the client would hide errors by retrying.
        load.spawn(move |_| {
            let [a, b] = [(); 2].map(|()| fastrand::usize(..KEYS));
            let guard = Guard::value(format!("key/{a}"), Comparison::Equal, a.to_string());
            let txn = Txn::new().when(guard).then(Op::put(format!("key/{b}"), b.to_string()));
            let api = api.clone();
            let step = tokio::task::spawn_blocking(move || {
                let written =
                    http_at(&api, "POST /v1/txn", &[], serde_json::to_vec(&txn).unwrap()).json();
                assert_eq!(written["succeeded"], true, "{written}");
                assert_eq!(
                    http_at(&api, &format!("GET /v1/kv/key/{b}"), &[], "").body,
                    b.to_string().as_bytes()
                );
            });
            async { step.await.map(|()| true).unwrap() }
        });
    }
    load.advance(100).await;
    cluster.add(&[]).start();
    let joiner = cluster.peers[6].client();
    let has_joined =
        async || joiner.status().await.ok().filter(|status| status.primary && !status.rebalancing);
    assert!(eventually("the peer has joined", has_joined).await.counters.versions_copied > 0);
    load.advance(100).await;
    load.finish().await;

    let statuses = cluster.await_steady().await;
    let fullest =
        statuses.iter().map(|status| status.keys).max().unwrap() as f64 / (3.0 * KEYS as f64 / 7.0);
    println!("the fullest peer holds {fullest:.3} of its share");
    assert_eq!(copies(&statuses), 3 * KEYS as u64);
    assert!(fullest <= 1.25);
    assert!(statuses.iter().all(|status| status.children.len() <= 4 && status.weight_total == 7));
    assert_filled(&joiner, KEYS).await;
}

#[tokio::test]
async fn peers_are_removed_alive_or_dead_and_their_keys_copied() {
    let mut cluster = cluster(5).await;
    fill(&cluster.client(), 1000).await;
    let root = cluster.root().await;
    let (asked, dead) = ((root + 1) % 5, (root + 2) % 5);
    let [root_name, dead_name] = [root, dead].map(|index| cluster.peers[index].name.clone());

    assert_eq!(
        run(&cluster, asked, &["peer", "remove", &root_name]).success(),
        format!("removed {root_name}\n")
    );
    cluster.peers[root].ended().await;
    assert!(cluster.peers[root].log().contains("was removed from the cluster"));
    cluster.peers[dead].kill();
    cluster.await_steady().await;
    run(&cluster, asked, &["peer", "remove", &dead_name]).success();

    let statuses = cluster.await_steady().await;
    assert!(statuses.iter().all(|status| (status.keys, status.weight_total) == (1000, 3)));
    assert_eq!(run(&cluster, asked, &["peer", "list"]).success().lines().count(), 3);
    assert_refuses(&mut cluster.peers[dead], "was removed from the cluster").await;
    assert_filled(&cluster.client(), 1000).await;
}

#[tokio::test]
async fn a_change_that_would_lose_the_majority_or_a_last_copy_is_refused() {
    let mut cluster = Cluster::start(BINARY, &[&["--replicas", "1"]]).await;
    run(&cluster, 0, &["peer", "remove", "peer0"]).assert_failure(3, "no peer would have a vote");
    run(&cluster, 0, &["peer", "remove", "nobody"]).assert_failure(3, "no such peer");
    for _ in 0..2 {
        cluster.add(&[]).start();
    }
    cluster.await_steady().await;
    cluster.peers[2].kill();
    cluster.await_steady().await;
    run(&cluster, 0, &["peer", "remove", "peer2"]).assert_failure(3, "last copy");
    run(&cluster, 0, &["peer", "remove", "peer1"]).assert_failure(3, "majority");
    run(&cluster, 0, &["peer", "set", "peer2", "--weight", "2"]).assert_failure(3, "majority");
    http(&cluster.peers[0], "GET /health", &[], "").assert_error(503, "unavailable", "no replica");
    cluster.peers[2].start();
    assert!(cluster.await_steady().await.iter().all(|status| status.weight_total == 3));
}

#[tokio::test]
async fn weight_zone_and_root_priority_take_effect_and_a_witness_holds_nothing() {
    let east = ["--zone", "east"].as_slice();
    let cluster = Cluster::start(
        BINARY,
        &[&["--zone", "east", "--replicas", "2"], east, east, &["--witness"]],
    )
    .await;
    fill(&cluster.client(), 1000).await;
    run(
        &cluster,
        0,
        &["peer", "set", "peer2", "--zone", "west", "--weight", "2", "--root-priority", "5"],
    )
    .success();
    let is_root = async || {
        cluster
            .client()
            .status()
            .await
            .ok()
            .filter(|status| status.root.as_deref() == Some("peer2"))
    };
    eventually("the preferred peer is the root", is_root).await;
    let statuses = cluster.await_steady().await;
    // The west has one peer, which therefore holds one copy of everything.
    assert_eq!((copies(&statuses), statuses[2].keys, statuses[3].keys), (2000, 1000, 0));
    assert_eq!(statuses[0].weight_total, 5);
    assert_filled(&cluster.peers[3].client(), 1000).await;
}

#[tokio::test]
async fn the_keys_of_a_peer_that_stays_away_are_copied_elsewhere_until_it_returns() {
    let mut cluster = Cluster::start(BINARY, &[["--stale-after", "2s"].as_slice(); 4]).await;
    fill(&cluster.client(), 1000).await;
    cluster.peers[3].kill();
    let is_stale = |status: &Status| status.peers.iter().any(|peer| peer.state == PeerState::Stale);
    eventually("the peer is stale", async || cluster.client().status().await.ok().filter(is_stale))
        .await;
    assert!(cluster.await_steady().await.iter().all(|status| status.keys == 1000));
    cluster.client().txn(&Txn::new().then(Op::delete_prefix("key/"))).await.unwrap();
    fill(&cluster.client(), 400).await;

    cluster.peers[3].start();
    let statuses = cluster.await_steady().await;
    assert!(copies(&statuses) == 1200 && statuses[3].keys > 0);
    assert_filled(&cluster.peers[3].client(), 400).await;
}
