//! Peers that run and are connected, but whose disks are slow, hung or nearly full.

use std::time::Duration;

use pulsetree::{Client, Op, PeerState, Status, Txn};

use crate::support::*;

const MEBIBYTE: usize = 1 << 20;

fn large(index: usize) -> (String, Vec<u8>) {
    (format!("large/{index}"), vec![index as u8; MEBIBYTE])
}

async fn put_large(client: &Client, index: usize) -> Result<u64, pulsetree::Error> {
    let (key, value) = large(index);
    client.put(key, value).await
}

async fn status_where(peer: &Peer, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
    eventually(what, async || peer.client().status().await.ok().filter(&holds)).await
}

fn has_problem(status: &Status, code: &str) -> bool {
    status.problems.iter().any(|problem| problem.code == code)
}

fn state_of(status: &Status, name: &str) -> Option<PeerState> {
    status.peers.iter().find(|peer| peer.name == name).map(|peer| peer.state)
}

#[tokio::test]
#[ignore = "needs strace and root"]
async fn a_slow_store_that_is_needed_slows_the_writers_and_outlives_the_other_copy() {
    let puts = std::env::var("PULSETREE_SLOW_PUTS").map_or(130, |count| count.parse().unwrap());
    let mut cluster = Cluster::start(BINARY, &[["--stale-after", "2s"].as_slice(); 3]).await;
    cluster.peers[2].kill();
    status_where(&cluster.peers[0], "it is stale", |it| {
        state_of(it, "peer2") == Some(PeerState::Stale)
    })
    .await;
    let (tracer, client) =
        (cluster.peers[1].delay_store(Duration::from_secs(3)).await, cluster.peers[0].client());
    for index in 0..puts {
        put_large(&client, index).await.unwrap();
    }
    let status =
        status_where(&cluster.peers[0], "it is throttled", |it| has_problem(it, "throttled")).await;
    assert_eq!(state_of(&status, "peer1"), Some(PeerState::Ready));

    cluster.peers[0].kill();
    cluster.peers[2].start();
    drop(tracer);
    let client = cluster.peers[2].client();
    for (key, value) in (0..puts).map(large) {
        let item = eventually("it is read", async || client.get(&key).await.ok()).await;
        assert!(item.is_some_and(|item| item.value == value), "{key}");
    }
}

#[tokio::test]
#[ignore = "needs strace and root"]
async fn a_root_whose_store_hangs_makes_way_and_is_not_healthy() {
    let cluster = Cluster::start(BINARY, &[&["--root-priority", "1"], &[], &[]]).await;
    let (root, other) = (&cluster.peers[0], &cluster.peers[1]);
    status_where(other, "it is the root", |it| it.root.as_deref() == Some("peer0")).await;
    let (tracer, client) = (root.delay_store(Duration::from_secs(600)).await, other.client());
    for index in 0..40 {
        put_large(&client, index).await.unwrap();
    }
    client
        .put_leased("leased", "", client.grant(Duration::from_secs(3)).await.unwrap().id)
        .await
        .unwrap();
    eventually("the lease ends", async || client.get("leased").await.ok()?.is_none().then_some(()))
        .await;
    let status = status_where(other, "the role moves", |it| {
        it.primary && it.root.as_deref() != Some("peer0")
    })
    .await;
    assert!(
        has_problem(&status, "peer_disks_stalled") && status.failures_tolerated == 0,
        "{status:?}"
    );
    status_where(root, "it follows", |it| it.primary).await;
    http(root, "GET /health", &[], "").assert_error(
        503,
        "disk_stalled",
        "not finishing its writes",
    );
    http(root, "PUT /v1/kv/key", &[], "").assert_error(503, "disk_stalled", "try another peer");
    assert_eq!(http(other, "GET /health", &[], "").status, 200);

    drop(tracer);
    status_where(root, "all is well", |it| {
        it.problems.is_empty() && it.root.as_deref() == Some("peer0")
    })
    .await;
}

#[tokio::test]
async fn a_joiner_whose_disk_fills_during_its_copy_never_votes_and_can_be_removed() {
    let mut cluster = cluster(1).await;
    for index in 0..20 {
        put_large(&cluster.client(), index).await.unwrap();
    }
    cluster.add(&[]).start_after("trap '' XFSZ; ulimit -f 16384");
    assert_eq!(cluster.peers[1].ended().await.code(), Some(3));
    cluster.client().put("key", "").await.unwrap();
    let status = cluster.client().status().await.unwrap();
    assert_eq!((status.weight_total, status.peers.len()), (1, 2));
    run(&cluster, 0, &["peer", "remove", "peer1"]).success();
}

#[tokio::test]
async fn a_nearly_full_cluster_warns_then_refuses_growth_and_recovers_by_deleting() {
    let cluster = Cluster::start(BINARY, &[["--disk-max", "160MiB"].as_slice(); 3]).await;
    let (client, peer, mut was_warned) = (cluster.client(), &cluster.peers[0], false);
    for index in 0.. {
        assert!(index < 160, "the limit was passed");
        if let Err(error) = put_large(&client, index).await {
            assert_eq!(error.code(), "no_space", "{error}");
            break;
        }
        was_warned |= has_problem(&client.status().await.unwrap(), "disk_filling");
    }
    assert!(was_warned);
    assert_eq!(client.get("large/0").await.unwrap().unwrap().value, large(0).1);

    client.txn(&Txn::new().then(Op::delete_prefix("large/"))).await.unwrap();
    run(&cluster, 0, &["compact"]).success();
    status_where(peer, "there is room", |it| it.problems.is_empty()).await;
    put_large(&client, 0).await.unwrap();
}
