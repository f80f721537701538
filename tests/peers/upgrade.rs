//! Upgrading a running cluster, one peer at a time.

use std::path::PathBuf;

use pulsetree::{ErrorKind, Status};

use crate::bank::Bank;
use crate::support::*;

/// The codes at which a client may try again, with the same idempotency key.
const PASSING: [&str; 7] =
    ["unreachable", "stopping", "starting", "no_primary", "unavailable", "aborted", "unknown"];

async fn restart(cluster: &mut Cluster, index: usize, binary: impl Into<PathBuf>) -> Status {
    assert!(cluster.peers[index].stop().await.success());
    cluster.peers[index].binary = binary.into();
    cluster.peers[index].start();
    ready(cluster, index).await
}

/// What an operator waits for. Under load, the peers are never all at one revision.
async fn ready(cluster: &Cluster, index: usize) -> Status {
    let is_ready =
        |it: &Status| it.primary && !it.rebalancing && it.peers.iter().all(|it| it.connected);
    eventually("the peer is ready", async || {
        cluster.peers[index].client().status().await.ok().filter(is_ready)
    })
    .await
}

async fn await_level(cluster: &Cluster, level: u32) {
    for peer in cluster.running() {
        let has_level = async || peer.client().status().await.ok().filter(|it| it.level == level);
        assert!(eventually("the level rises", has_level).await.level_held_back_by.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released binary; run .ci/upgrade"]
async fn five_peers_of_the_first_release_are_upgraded_under_load() {
    let released =
        PathBuf::from(std::env::var_os("RELEASED_PULSETREE").expect("RELEASED_PULSETREE names it"));
    let mut cluster =
        Cluster::start(&released, &[["--fan-out", "1", "--retention", "2s"].as_slice(); 5]).await;
    let (bank, mut load) = Bank::open(&cluster).await;
    for index in 0..4 {
        load.advance(100).await;
        let mut status = restart(&mut cluster, index, BINARY).await;
        // They are listed in the order in which they joined, and they all started at once.
        status.level_held_back_by.sort();
        let older: Vec<_> =
            cluster.peers[index + 1..].iter().map(|peer| peer.name.clone()).collect();
        assert_eq!((status.level, status.level_held_back_by), (1, older));
    }

    // Each release joins through the other, and copies from both.
    for (binary, through) in [(released.clone(), 0), (BINARY.into(), 4)] {
        let bootstrap = cluster.peers[through].listen.clone();
        let joiner = cluster.add(&[]);
        (joiner.binary, joiner.arguments) = (binary, vec!["--bootstrap".into(), bootstrap]);
        joiner.start();
        ready(&cluster, cluster.peers.len() - 1).await;
        load.advance(100).await;
    }
    let command = |cluster: &Cluster, arguments: &[&str]| {
        let mut command = std::process::Command::new(BINARY);
        command
            .args(arguments)
            .args(["--api", &cluster.peers[0].api, "--data"])
            .arg(&cluster.peers[0].data);
        run_with(command, b"")
    };
    command(&cluster, &["level", "2"]).assert_failure(3, r#"waits for ["peer4", "peer5"]"#);

    // Until the level rises, an upgrade can be undone.
    restart(&mut cluster, 1, &released).await;
    for index in [1, 5, 4] {
        load.advance(100).await;
        restart(&mut cluster, index, BINARY).await;
    }
    await_level(&cluster, 2).await;
    command(&cluster, &["level", "2"]).success();
    load.advance(300).await;
    // The first release says this in the moment before it exits. Its successors must not.
    bank.errors.lock().unwrap().remove("overloaded");
    for index in 0..5 {
        restart(&mut cluster, index, BINARY).await;
        load.advance(100).await;
    }
    load.finish().await;
    cluster.await_steady().await;
    bank.check(&cluster).await;
    for (code, error) in bank.errors.lock().unwrap().iter() {
        assert!(
            error.kind() != ErrorKind::Invalid && PASSING.contains(&&**code),
            "{code}: {error}"
        );
    }
    for log in cluster.peers.iter().map(Peer::log) {
        assert!(!["panicked", "malformed", "ERROR"].iter().any(|word| log.contains(word)), "{log}");
    }

    assert_refuses(cluster.add(&[]), "the cluster is at level 2").await;
    assert!(cluster.peers[2].stop().await.success());
    cluster.peers[2].binary = released;
    assert_refuses(&mut cluster.peers[2], "it has format 2").await;
    cluster.peers[2].binary = BINARY.into();
    cluster.peers[2].start();
    cluster.await_steady().await;
    bank.check(&cluster).await;
}

#[tokio::test]
async fn an_operator_can_hold_the_level_back() {
    let mut cluster = Cluster::start(BINARY, &[&["--max-level", "1"], &[], &[]]).await;
    let status = run(&cluster, 1, &["status"]).success();
    assert!(
        status.contains("level 1,") && status.contains("stays at level 1 because of peer0."),
        "{status}"
    );
    run(&cluster, 1, &["level", "2"])
        .assert_failure(3, r#"needs cluster level 2, which waits for ["peer0"]"#);

    cluster.peers[0].arguments.clear();
    restart(&mut cluster, 0, BINARY).await;
    await_level(&cluster, 2).await;
    run(&cluster, 1, &["level", "2"]).success();
    run(&cluster, 1, &["level", "3"]).assert_failure(3, "needs cluster level 3");
    assert_refuses(cluster.add(&["--max-level", "1"]), "the cluster is at level 2").await;
}
