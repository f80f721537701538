//! Peers that die, stall or are cut off.

use pulsetree::{Consistency, Op, Txn};
use rustix::process::Signal;

use crate::support::*;

async fn await_weight(peer: &Peer, connected: u64) {
    let is_there =
        async || (peer.client().status().await.ok()?.weight_connected == connected).then_some(());
    eventually("the others are missed", is_there).await;
}

#[tokio::test]
async fn the_heavy_peer_commits_alone_and_the_light_ones_refuse_then_catch_up() {
    let cluster = Cluster::start(BINARY, &[&[], &["--weight", "3"], &[]]).await;
    let (heavy, light) = (&cluster.peers[1], [&cluster.peers[0], &cluster.peers[2]]);
    let shared = heavy.client().put("colour", "red").await.unwrap();
    assert!(cluster.await_steady().await.iter().all(|status| status.weight_total == 5));

    // Only one side runs at a time, so neither hears the other.
    for peer in light.iter() {
        peer.freeze();
    }
    await_weight(heavy, 3).await;
    let alone = heavy.client().put("colour", "blue").await.unwrap();
    heavy.freeze();
    for peer in light.iter() {
        peer.signal(Signal::CONT);
    }
    for peer in light {
        await_weight(peer, 2).await;
        http(peer, "PUT /v1/kv/colour", &[], "green").assert_error(503, "no_primary", "majority");
        http(peer, "PUT /v1/kv/refused", &[], "x").assert_error(503, "no_primary", "majority");
        http(peer, "GET /v1/kv/colour", &[], "").assert_error(503, "no_primary", "read=local");
        http(peer, "GET /health", &[], "").assert_error(503, "no_primary", "majority");
        assert_eq!(http(peer, "GET /v1/kv/colour?read=local", &[], "").body, b"red");
        let status = peer.client().status().await.unwrap();
        assert_eq!((status.primary, status.revision, status.keys), (false, shared, 1));
    }
    run(&cluster, 0, &["put", "colour", "green"]).assert_failure(3, "no_primary");

    heavy.signal(Signal::CONT);
    assert!(
        cluster
            .await_steady()
            .await
            .iter()
            .all(|status| (status.revision, status.keys) == (alone, 1))
    );
    for peer in light {
        let own = items(&peer.client().with_consistency(Consistency::Local), "").await;
        assert_eq!(own.iter().map(|item| &item.value[..]).collect::<Vec<_>>(), [b"blue"]);
    }
}

#[tokio::test]
async fn every_key_works_with_any_two_of_five_peers_dead() {
    let mut cluster = cluster(5).await;
    // Enough keys to fall in every slot, all but certainly.
    let keys = 4000;
    fill(&cluster.client(), keys).await;
    for (a, b) in (0..5).flat_map(|a| (0..a).map(move |b| (a, b))) {
        for index in [a, b] {
            cluster.peers[index].kill();
        }
        assert!(cluster.await_steady().await.iter().all(|status| status.slots_unavailable == 0));
        assert_filled(&cluster.client(), keys).await;
        for chunk in (0..keys).collect::<Vec<_>>().chunks(1000) {
            let adds = chunk.iter().map(|index| Op::add(format!("key/{index}"), 0));
            assert!(
                cluster.client().txn(&adds.fold(Txn::new(), Txn::then)).await.unwrap().succeeded
            );
        }
        for index in [a, b] {
            cluster.peers[index].start();
        }
        cluster.await_steady().await;
    }
    assert!(items(&cluster.client(), "key/").await.iter().all(|item| item.version == 11));
}

#[tokio::test]
async fn losing_an_inner_peer_keeps_the_root_and_the_epoch() {
    let mut cluster = Cluster::start(BINARY, &[["--fan-out", "2"].as_slice(); 7]).await;
    let before = cluster.await_steady().await;
    assert!(before.iter().all(|status| status.children.len() <= 2));
    let inner = before
        .iter()
        .position(|status| status.parent.is_some() && !status.children.is_empty())
        .unwrap();
    cluster.peers[inner].kill();
    let after = cluster.await_steady().await;
    for status in &after {
        let old = before.iter().find(|old| old.name == status.name).unwrap();
        assert_eq!((status.epoch, &status.root), (old.epoch, &old.root));
        assert!(status.children.len() <= 2);
        cluster
            .peers
            .iter()
            .find(|peer| peer.name == status.name)
            .unwrap()
            .client()
            .add("n", 1)
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn a_cluster_on_quic_alone_outlives_its_root() {
    let mut cluster = Cluster::empty(BINARY);
    for _ in 0..3 {
        let (peer, address) = (cluster.add(&[]), free_address());
        peer.listen = format!("/ip4/{}/udp/{}/quic-v1", address.ip(), address.port());
        peer.start();
    }
    let root = cluster.root().await;
    fill(&cluster.client(), 100).await;
    cluster.peers[root].kill();
    cluster.await_steady().await;
    assert_filled(&cluster.client(), 100).await;
}

#[tokio::test]
async fn a_cluster_restarts_without_its_bootstrap_peer_and_keeps_its_identities() {
    let mut cluster = cluster(3).await;
    fill(&cluster.client(), 100).await;
    let before = cluster.await_steady().await;
    for peer in &mut cluster.peers {
        peer.kill();
    }
    for peer in &mut cluster.peers[1..] {
        peer.token = None;
        peer.arguments.extend(["--weight", "9"].map(String::from));
        peer.start();
    }
    for (new, old) in cluster.await_steady().await.iter().zip(&before[1..]) {
        assert_eq!(
            (&new.peer_id, &new.cluster_id, new.weight_total),
            (&old.peer_id, &old.cluster_id, 3)
        );
    }
    assert!(cluster.peers[1].log().contains("ignoring --weight"));
    assert_filled(&cluster.client(), 100).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_adds_exactly_once_through_kills() {
    let mut cluster = cluster(3).await;
    let mut load = Load::default();
    for first in 0..6 {
        let client = pulsetree::Client::new(
            cluster.peers.iter().cycle().skip(first).take(3).map(|peer| &peer.api),
        )
        .unwrap();
        load.spawn(move |_| {
            let client = client.clone();
            async move { client.add("total", 1).await.unwrap() > 0 }
        });
    }
    for index in 0..3 {
        load.advance(100).await;
        cluster.peers[index].kill();
        load.advance(100).await;
        cluster.peers[index].start();
        await_weight(&cluster.peers[index], 3).await;
    }
    let added = load.finish().await;
    assert_eq!(
        cluster.client().get("total").await.unwrap().unwrap().value,
        added.to_string().as_bytes()
    );
}

#[tokio::test]
async fn a_root_that_is_stopped_hands_over_first_and_stays_a_member() {
    let mut cluster = cluster(3).await;
    let root = cluster.root().await;
    assert!(cluster.peers[root].stop().await.success());
    // The old root outlasts the election, so its successor is in place by now.
    let mut successors = 0;
    for peer in cluster.running() {
        let status = peer.client().status().await.unwrap();
        successors += usize::from(status.root == Some(status.name));
        assert_eq!((status.weight_total, status.peers.len()), (3, 3));
    }
    assert_eq!(successors, 1);
}
