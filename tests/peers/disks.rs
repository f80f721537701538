//! Disks that fill up, rot, vanish or go back in time.

use std::fs;
use std::path::Path;

use pulsetree::{Consistency, Range};

use crate::support::*;

async fn rejoin(cluster: &mut Cluster, index: usize) {
    let peer = &mut cluster.peers[index];
    peer.arguments.push("--rejoin".into());
    peer.start();
    let statuses = cluster.await_steady().await;
    assert!(statuses.iter().all(|status| (status.peers.len(), status.weight_total) == (3, 3)));
    cluster.peers[index].arguments.pop();
}

#[tokio::test]
async fn a_full_disk_stops_its_peer_alone_until_it_is_mended() {
    let mut cluster = cluster(3).await;
    assert!(cluster.peers[2].stop().await.success());
    // A limit on the size of files fails writes as a full disk does, and needs no privileges.
    cluster.peers[2].start_after("trap '' XFSZ; ulimit -f 8192");
    cluster.await_steady().await;
    let (client, value) = (cluster.client(), vec![7; 500_000]);
    for index in 0..40 {
        client.put(format!("big/{index}"), &value).await.unwrap();
    }
    assert_eq!(cluster.peers[2].ended().await.code(), Some(3));
    let log = cluster.peers[2].log();
    assert!(
        log.contains("File too large")
            && log.contains("mend the disk")
            && !log.contains("panicked"),
        "{log}"
    );

    cluster.peers[2].start();
    assert!(cluster.await_steady().await.iter().all(|status| status.keys == 40));
    assert!(items(&cluster.peers[2].client(), "big/").await.iter().all(|item| item.value == value));
}

fn spoil(file: &Path, pattern: &[u8]) {
    let mut bytes = fs::read(file).unwrap();
    let places: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(pattern)).collect();
    assert!(!places.is_empty());
    for at in places {
        bytes[at + pattern.len() - 1] ^= 1;
    }
    fs::write(file, bytes).unwrap();
}

#[tokio::test]
async fn damage_is_never_served_and_rejoining_mends_it() {
    let mut cluster = Cluster::start(BINARY, &[["--retention", "1s"].as_slice(); 3]).await;
    fill(&cluster.client(), 2000).await;
    for file in ["store.redb", "log.redb"] {
        let peer = &mut cluster.peers[2];
        let is_stored = async || {
            fs::read(peer.data.join("store.redb"))
                .unwrap()
                .windows(8)
                .any(|w| w == b"key/1234")
                .then_some(())
        };
        eventually("the keys are in the store", is_stored).await;
        peer.stop().await;
        spoil(&peer.data.join(file), if file == "log.redb" { b"peer2" } else { b"key/1234" });
        peer.start();
        let client = peer.client().with_consistency(Consistency::Local);
        let refuses = async || {
            if let Ok(page) = client.range(&Range::prefix("key/").limit(10_000)).await {
                assert!(page.items.is_empty(), "it served {} keys", page.items.len());
            }
            peer.log()
                .lines()
                .last()
                .filter(|line| line.contains("damaged") && line.contains("--rejoin"))
                .map(drop)
        };
        eventually("the damage is noticed", refuses).await;
        assert_eq!(peer.ended().await.code(), Some(3));
        assert_filled(&cluster.client(), 2000).await;
        rejoin(&mut cluster, 2).await;
        assert_filled(&cluster.peers[2].client(), 2000).await;
    }
    assert!(cluster.peers[2].data.join("set-aside-2/log.redb").exists());
}

#[tokio::test]
async fn a_peer_that_is_wiped_or_has_lost_a_file_is_told_to_rejoin() {
    let mut cluster = cluster(3).await;
    fill(&cluster.client(), 100).await;
    for lost in ["", "log.redb", "log.tail", "store.redb"] {
        let peer = &mut cluster.peers[2];
        peer.kill();
        if lost.is_empty() {
            fs::remove_dir_all(&peer.data)
        } else {
            fs::remove_file(peer.data.join(lost))
        }
        .unwrap();
        assert_refuses(peer, "--rejoin").await;
        rejoin(&mut cluster, 2).await;
        assert_filled(&cluster.peers[2].client(), 100).await;
    }
}

#[tokio::test]
async fn a_disk_that_fills_up_during_the_first_start_leaves_a_directory_that_works() {
    let mut cluster = Cluster::empty(BINARY);
    let peer = cluster.add(&[]);
    peer.start_after("trap '' XFSZ; ulimit -f 8");
    assert_eq!(peer.ended().await.code(), Some(3));
    // What redb leaves if it is killed before it writes its mark.
    fs::write(peer.data.join("store.new"), vec![0; 1 << 20]).unwrap();
    peer.start();
    assert_eq!(cluster.await_steady().await[0].keys, 0);
}

#[tokio::test]
async fn an_older_copy_and_a_clone_are_told_to_rejoin() {
    let mut cluster = cluster(3).await;
    cluster.peers[2].kill();
    let (data, copy) = (cluster.peers[2].data.clone(), cluster.path().join("copy"));
    copy_files(&data, &copy);
    cluster.peers[2].start();
    fill(&cluster.client(), 100).await;
    cluster.await_steady().await;

    let clone = cluster.add(&[]);
    copy_files(&copy, &clone.data);
    assert_refuses(clone, "--rejoin").await;
    clone.name = "peer2".into();
    clone.arguments.push("--rejoin".into());
    assert_refuses(clone, "\"peer2\" is running").await;
    assert!(cluster.await_steady().await.iter().all(|status| status.weight_connected == 3));

    cluster.peers[2].kill();
    copy_files(&copy, &data);
    assert_refuses(&mut cluster.peers[2], "--rejoin").await;
    // It remembers, even with nobody there to tell it.
    for peer in &mut cluster.peers[..2] {
        peer.kill();
    }
    assert_refuses(&mut cluster.peers[2], "--rejoin").await;
    for peer in &mut cluster.peers[..2] {
        peer.start();
    }
    rejoin(&mut cluster, 2).await;
    assert_filled(&cluster.peers[2].client(), 100).await;
}
