//! Backup, restore and recover.

use std::fs;

use pulsetree::{Item, Op, Txn};

use crate::support::*;

/// Transfers among `n/0` … `n/9`, whose sum stays 0.
fn transfers(cluster: &Cluster) -> Load {
    let mut load = Load::default();
    for peer in &cluster.peers {
        let client = peer.client();
        load.spawn(move |_| {
            let [from, to] = [(); 2].map(|()| format!("n/{}", fastrand::u8(..10)));
            let (client, txn) = (
                client.clone(),
                Txn::new().then(Op::add(from, -1)).then(Op::add(to, 1)).then(Op::add("a count", 1)),
            );
            async move { client.txn(&txn).await.is_ok() }
        });
    }
    load
}

fn sum(items: &[Item]) -> i64 {
    items.iter().map(|item| std::str::from_utf8(&item.value).unwrap().parse::<i64>().unwrap()).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_is_one_revision_and_restores_into_a_new_cluster() {
    let old = Cluster::start(BINARY, &[&["--replicas", "2"], &[], &[]]).await;
    fill(&old.client(), 25_000).await;
    old.client().put(b"\xff\0", b"\0\xff").await.unwrap();
    let mut load = transfers(&old);
    load.advance(50).await;
    let file = old.path().join("backup");
    let path = file.to_str().unwrap();
    let saved: serde_json::Value =
        serde_json::from_str(&run(&old, 1, &["backup", path, "--json"]).success()).unwrap();
    load.advance(50).await;
    load.finish().await;
    let last = old.client().put("after", "the backup").await.unwrap();

    let mut new = Cluster::empty(BINARY);
    new.add(&[]);
    let restore = ["restore", path, "--name", "peer0"];
    let whole = fs::read(&file).unwrap();
    fs::write(&file, &whole[..whole.len() - 1]).unwrap();
    run(&new, 0, &restore).assert_failure(3, "cut short");
    fs::write(&file, whole).unwrap();
    run(&new, 0, &restore).success();
    run(&new, 0, &restore).assert_failure(3, "holds a peer's data already");

    let token = fs::read_to_string(new.peers[0].data.join("token")).unwrap();
    new.add(&[]);
    for peer in &mut new.peers {
        peer.token = Some(token.clone());
        peer.start();
    }
    let statuses = new.await_steady().await;
    assert!(
        statuses.iter().all(|status| status.keys == saved["keys"] && status.replicas == Some(2))
    );
    assert_ne!(statuses[0].cluster_id, old.client().status().await.unwrap().cluster_id);
    let client = new.peers[1].client();
    let then = pulsetree::Range::prefix("n/").revision(saved["revision"].as_u64().unwrap());
    assert_eq!(items(&client, "n/").await, old.client().range(&then).await.unwrap().items);
    assert_eq!(client.get(b"\xff\0").await.unwrap().unwrap().value, b"\0\xff");
    assert_eq!(client.get("after").await.unwrap(), None);
    assert_filled(&client, 25_000).await;
    assert!(client.put("new", "").await.unwrap() > last);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_survivors_of_five_recover_after_saying_what_is_lost() {
    // With four copies, any two peers have every key between them, and neither has all.
    let mut cluster = Cluster::start(BINARY, &[&["--replicas", "4"], &[], &[], &[], &[]]).await;
    fill(&cluster.client(), 2000).await;
    let mut load = transfers(&cluster);
    load.advance(300).await;
    let seen = sum(&items(&cluster.peers[3].client(), "a count").await);
    for peer in &mut cluster.peers {
        peer.kill();
    }
    load.finish().await;

    let declined = run(&cluster, 3, &["recover"]);
    declined.assert_failure(3, "nothing was changed");
    assert!(declined.out.contains("about 20% of the keys. These WILL BE LOST"), "{declined:?}");
    let mut recover = cluster.command(["recover", "--data"]);
    recover.arg(&cluster.peers[3].data).arg("--with").arg(&cluster.peers[4].data);
    let said = run_with(recover, b"yes\n").success();
    for words in
        ["without: peer", "may be lost", "Every key has a surviving copy", "recovered 2011 keys"]
    {
        assert!(said.contains(words), "{said}");
    }

    cluster.peers[4].arguments =
        ["--rejoin", "--bootstrap", &cluster.peers[3].listen].map(String::from).into();
    for peer in &mut cluster.peers[3..] {
        peer.start();
    }
    assert!(
        cluster
            .await_steady()
            .await
            .iter()
            .all(|status| (status.keys, status.weight_total) == (2011, 2))
    );
    let client = cluster.peers[4].client();
    assert_filled(&client, 2000).await;
    assert_eq!(sum(&items(&client, "n/").await), 0);
    assert!(sum(&items(&client, "a count").await) >= seen);

    // The lost peers turn up after all, and cannot get in.
    for peer in &mut cluster.peers[..3] {
        peer.start();
    }
    eventually("they are refused", async || {
        cluster.peers[3].log().contains("different clusters").then_some(())
    })
    .await;
    assert_eq!(client.status().await.unwrap().peers.len(), 2);
}

#[tokio::test]
async fn recovery_keeps_the_surviving_keys_when_a_last_copy_is_gone() {
    let mut cluster = Cluster::start(BINARY, &[&["--replicas", "1"], &[], &[]]).await;
    fill(&cluster.client(), 900).await;
    let kept: u64 = cluster.await_steady().await[..2].iter().map(|status| status.keys).sum();
    for peer in &mut cluster.peers {
        peer.kill();
    }
    let other = cluster.peers[1].data.to_str().unwrap();
    let said = run(&cluster, 0, &["recover", "--yes", "--with", other]).success();
    assert!(
        said.contains("has every acknowledged write")
            && said.contains(&format!("recovered {kept} keys")),
        "{said}"
    );
    cluster.peers[0].start();
    cluster.await_steady().await;
    assert_filled(&cluster.client(), kept as usize).await;
}

#[tokio::test]
async fn the_copy_that_a_stale_peer_has_kept_is_recovered_rather_than_an_older_one() {
    let arguments = ["--stale-after", "1s", "--weight", "3"];
    let mut cluster = Cluster::start(BINARY, &[&arguments, &arguments[..2], &arguments[..2]]).await;
    cluster.peers[1].kill();
    fill(&cluster.client(), 100).await;
    eventually("it is stored", async || {
        (cluster.client().status().await.ok()?.log_bytes < 500).then_some(())
    })
    .await;
    cluster.peers[2].kill();
    let is_stale = |status: pulsetree::Status| {
        status.peers.iter().filter(|it| it.state == pulsetree::PeerState::Stale).count() == 2
    };
    eventually("it is stale", async || {
        is_stale(cluster.client().status().await.ok()?).then_some(())
    })
    .await;
    cluster.client().put("missed", "").await.unwrap();
    // With no room for the key that it has missed, it cannot become whole again.
    cluster.peers[2].arguments.extend(["--disk-reserve".into(), "1000PB".into()]);
    cluster.peers[2].start();
    let is_copying = |status: pulsetree::Status| {
        status.counters.versions_copied == 0 && status.slots_moving > 0 && status.log_bytes < 500
    };
    eventually("it copies", async || {
        is_copying(cluster.peers[2].client().status().await.ok()?).then_some(())
    })
    .await;
    for peer in &mut cluster.peers {
        peer.kill();
    }

    run(&cluster, 2, &["recover", "--yes", "--with", cluster.peers[1].data.to_str().unwrap()])
        .success();
    cluster.peers[2].arguments.clear();
    cluster.peers[2].start();
    cluster.await_steady().await;
    assert_filled(&cluster.client(), 100).await;
}
