//! A founder that starts on an empty directory, and clusters that only look like one.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

/// Kills the founder and takes its directory away. Returns where that is now.
fn unmount(cluster: &mut Cluster) -> PathBuf {
    let volume = cluster.path().join("volume");
    cluster.peers[0].kill();
    fs::rename(&cluster.peers[0].data, &volume).unwrap();
    volume
}

/// Starts a peer, and waits until it has taken a write.
async fn start_and_write(peer: &mut Peer, key: &str) {
    peer.start();
    eventually("it takes a write", async || peer.client().put(key, "1").await.ok()).await;
}

/// Waits until the peer has refused others in several rounds of dials, and checks that it still serves.
async fn assert_outlasts_callers(peer: &Peer) {
    let refusals = || peer.log().matches("refused it: the two peers belong to different").count();
    let before = refusals();
    eventually("it is called", async || (refusals() >= before + 4).then_some(())).await;
    peer.client().put("still", "serving").await.unwrap();
}

#[tokio::test]
async fn an_empty_founder_stops_for_good_keeps_its_writes_and_rejoins() {
    let mut cluster = cluster(3).await;
    fill(&cluster.client(), 10).await;
    let token = run(&cluster, 1, &["token", "rotate"]).success();
    cluster.await_steady().await;
    for peer in &mut cluster.peers[1..] {
        peer.kill();
    }
    unmount(&mut cluster);
    start_and_write(&mut cluster.peers[0], "stray").await;
    for peer in &mut cluster.peers[1..] {
        peer.arguments.clear();
        peer.start();
    }
    assert_eq!(cluster.peers[0].ended().await.code(), Some(3));
    assert!(cluster.peers[0].log().lines().last().unwrap().contains("--rejoin"));

    // Nobody dials this address.
    cluster.peers[0].listen = free_address().to_string();
    assert_refuses(&mut cluster.peers[0], "founded a second cluster").await;

    cluster.peers[0].arguments =
        ["--rejoin", "--bootstrap", &cluster.peers[1].listen].map(String::from).into();
    cluster.peers[0].token = Some(token);
    cluster.peers[0].start();
    eventually("it has replaced the old founder", async || {
        cluster.await_steady().await.iter().all(|status| status.peers.len() == 3).then_some(())
    })
    .await;
    assert_eq!(items(&cluster.peers[0].client(), "").await.len(), 10);

    let mut second = Cluster::empty(BINARY);
    copy_files(&cluster.peers[0].data.join("set-aside-1"), &second.add(&[]).data);
    run(&second, 0, &["recover", "--yes"]).success();
    second.peers[0].start();
    second.await_steady().await;
    assert!(second.client().get("stray").await.unwrap().is_some());
}

#[tokio::test]
async fn it_is_found_at_a_new_address_that_is_a_bootstrap_address_and_resumes_on_its_volume() {
    let mut cluster = cluster(2).await;
    fill(&cluster.client(), 10).await;
    let volume = unmount(&mut cluster);
    cluster.peers[0].listen = free_address().to_string();
    cluster.peers[1].kill();
    cluster.peers[1].arguments = vec!["--bootstrap".into(), cluster.peers[0].listen.clone()];
    cluster.peers[1].start();
    assert_refuses(&mut cluster.peers[0], "mount it").await;
    fs::remove_dir_all(&cluster.peers[0].data).unwrap();
    fs::rename(volume, &cluster.peers[0].data).unwrap();
    cluster.peers[0].start();
    cluster.await_steady().await;
    assert_filled(&cluster.client(), 10).await;
}

#[tokio::test]
async fn a_cluster_without_the_token_stops_nobody() {
    let mut cluster = cluster(2).await;
    unmount(&mut cluster);
    cluster.peers[0].token = Some("the token of another cluster".into());
    start_and_write(&mut cluster.peers[0], "own").await;
    assert_outlasts_callers(&cluster.peers[0]).await;
}

#[tokio::test]
async fn the_older_cluster_goes_on_although_it_is_alone_and_the_newer_misses_a_member() {
    let mut cluster = cluster(1).await;
    let volume = unmount(&mut cluster);
    cluster.peers[0].start();
    cluster.add(&[]).start();
    cluster.await_steady().await;
    cluster.peers[0].kill();
    cluster.peers[0].data = volume;
    start_and_write(&mut cluster.peers[0], "own").await;
    assert_outlasts_callers(&cluster.peers[0]).await;
}

#[tokio::test]
async fn a_newer_cluster_that_someone_has_joined_goes_on() {
    let (mut older, mut newer) = (cluster(2).await, cluster(2).await);
    older.peers[0].kill();
    newer.peers[0].kill();
    newer.peers[0].listen = older.peers[0].listen.clone();
    start_and_write(&mut newer.peers[0], "own").await;
    assert_outlasts_callers(&newer.peers[0]).await;
}

#[tokio::test]
async fn a_recovered_cluster_goes_on_when_the_lost_peers_turn_up() {
    let mut cluster = cluster(2).await;
    for peer in &mut cluster.peers {
        peer.kill();
    }
    run(&cluster, 0, &["recover", "--yes"]).success();
    start_and_write(&mut cluster.peers[0], "own").await;
    cluster.peers[1].start();
    assert_outlasts_callers(&cluster.peers[0]).await;
}
