//! One configuration for all machines: `--expect`, `--config` and variables.

use crate::support::*;

/// Three peers, not yet started, that each list all three.
fn alike(arguments: &[&str]) -> Cluster {
    let mut cluster = Cluster::empty(BINARY);
    let all = [(); 3].map(|()| cluster.add(&[]).listen.clone()).join(",");
    for peer in &mut cluster.peers {
        peer.arguments =
            ["--bootstrap", &all].iter().chain(arguments).map(|&it| it.to_owned()).collect();
    }
    cluster
}

async fn await_line(peer: &Peer, words: &str) {
    eventually(words, async || peer.log().contains(words).then_some(())).await;
}

fn foundings(cluster: &Cluster) -> usize {
    cluster.peers.iter().map(|it| it.log().matches("founded a new cluster").count()).sum()
}

#[tokio::test]
async fn expected_peers_found_one_cluster_and_wiped_ones_join_it_again() {
    let mut cluster = alike(&["--expect", "3"]);
    cluster.peers[0].start();
    cluster.peers[1].start();
    await_line(&cluster.peers[0], "2 peers of 3").await;
    assert_eq!(foundings(&cluster), 0);
    cluster.peers[2].start();
    let id = cluster.await_steady().await[0].cluster_id.clone();
    fill(&cluster.client(), 100).await;
    for index in 0..3 {
        cluster.peers[index].kill();
        std::fs::remove_dir_all(&cluster.peers[index].data).unwrap();
        cluster.peers[index].start();
        assert!(
            cluster
                .await_steady()
                .await
                .iter()
                .all(|it| it.cluster_id == id && it.peers.len() == 3)
        );
    }
    assert_eq!(foundings(&cluster), 1);
    assert_filled(&cluster.client(), 100).await;
}

#[tokio::test]
async fn peers_that_all_wait_to_join_say_what_to_do() {
    let mut cluster = alike(&[]);
    for peer in &mut cluster.peers {
        peer.start();
    }
    for peer in &cluster.peers {
        await_line(peer, "Start the first peer without --bootstrap").await;
    }
}

#[tokio::test]
async fn a_lone_founder_that_is_given_an_invite_stops_until_it_is_told_to_rejoin() {
    let (other, mut lone) = (cluster(1).await, cluster(1).await);
    let peer = &mut lone.peers[0];
    peer.stop().await;
    peer.arguments = vec!["--bootstrap".into(), other.peers[0].listen.clone()];
    assert_refuses(peer, "has a cluster of its own").await;
    peer.token = Some("the token of some other cluster".into());
    assert_refuses(peer, "--rejoin").await;
}

#[tokio::test]
async fn options_come_before_variables_and_those_before_the_file() {
    let mut cluster = Cluster::empty(BINARY);
    let file = cluster.path().join("peer.toml");
    std::fs::write(&file, "\u{feff}name = 'unused'\r\nzone = 'file'\nweight = 5\nroot_priority = -3\nmirror = ['a', 'b']\nmdns = false\ndata = 'peer0'\n").unwrap();
    cluster.add(&["--config", file.to_str().unwrap()]).start_after(
        "export PULSETREE_WEIGHT=2 PULSETREE_ZONE= PULSETREE_BOOTSTRAP= PULSETREE_BOOSTRAP=x",
    );
    let own = cluster.await_steady().await.remove(0).peers.remove(0);
    assert_eq!(
        (&*own.name, own.zone.as_deref(), own.weight, own.root_priority),
        ("peer0", Some("file"), 2, -3)
    );
    await_line(&cluster.peers[0], "PULSETREE_BOOSTRAP; did you mean PULSETREE_BOOTSTRAP?").await;
    let mut elsewhere = cluster.command(["peer", "list", "--config"]);
    elsewhere.arg(&file).current_dir("/");
    assert!(run_with(elsewhere, b"").success().contains("zone file"));

    for (text, words) in [
        ("boostrap = 'a'", "did you mean `bootstrap`?"),
        ("\nweight = 'heavy'", "`weight` has a wrong value"),
        ("witness = 'yes'", "true or false"),
        ("\n\nname = “a”", "line 3"),
        ("name = “a”", "curly quotes"),
        ("[peer]\nname = 'a'", "is a table"),
        ("fan-out = 1\nfan_out = 2", "set twice"),
    ] {
        std::fs::write(&file, text).unwrap();
        run_with(cluster.command(["start", "--config", "peer.toml"]), b"").assert_failure(2, words);
    }
}

#[tokio::test]
async fn the_number_of_replicas_changes_while_the_cluster_serves() {
    let mut cluster = Cluster::start(BINARY, &[&["--replicas", "1"], &[], &[]]).await;
    fill(&cluster.client(), 600).await;
    for (replicas, copies) in [("all", 3), ("2", 2)] {
        run(&cluster, 1, &["replicas", replicas]).success();
        let has_moved = async || {
            (cluster.await_steady().await.iter().map(|it| it.keys).sum::<u64>() == 600 * copies)
                .then_some(())
        };
        eventually("the keys have moved", has_moved).await;
    }
    cluster.peers[2].kill();
    eventually("the others go on", async || cluster.client().put("probe", "").await.ok()).await;
    assert_filled(&cluster.client(), 600).await;
    run(&cluster, 1, &["replicas", "1"]).assert_failure(3, "cannot be reached");
}

#[tokio::test]
async fn a_witness_leaves_the_founding_to_another_peer() {
    let mut cluster = alike(&["--expect", "3"]);
    for peer in &mut cluster.peers[..2] {
        peer.arguments.push("--witness".into());
    }
    for peer in &mut cluster.peers {
        peer.start();
    }
    cluster.await_steady().await;
    assert!(cluster.peers[2].log().contains("founded a new cluster"));
}

/// Each peer gets a hosts file of its own, in which one name has the addresses of all five.
#[tokio::test]
#[ignore = "needs root"]
async fn more_peers_than_expected_behind_one_name_still_found_one_cluster() {
    let mut cluster = Cluster::empty(BINARY);
    let (hosts, own) = (cluster.path().join("hosts"), free_address());
    let [_, a, b, c] = own.ip().octets();
    let addresses = [0, 1, 2, 3, 4].map(|index| format!("127.{}.{b}.{c}", 128 + (a + index) % 64));
    std::fs::write(
        &hosts,
        addresses.iter().map(|it| format!("{it} all.test\n")).collect::<String>(),
    )
    .unwrap();
    for address in addresses {
        let peer = cluster.add(&[]);
        peer.listen = format!("{address}:{}", own.port());
        peer.arguments = ["--expect", "3", "--bootstrap", &format!("all.test:{}", own.port())]
            .map(str::to_owned)
            .into();
        let mount = format!("mount --bind {} /etc/hosts && exec \"$0\" \"$@\"", hosts.display());
        peer.start_after(&format!(
            "RESOLV_MULTI=on exec unshare --mount sh -c '{mount}' \"$0\" \"$@\""
        ));
    }
    assert_eq!(cluster.await_steady().await[0].peers.len(), 5);
    assert_eq!(foundings(&cluster), 1);
}
