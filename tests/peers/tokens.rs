//! Rotating the cluster token, and what strangers can do at the peers' port.

use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

fn rotate(cluster: &Cluster, peer: usize) -> String {
    run(cluster, peer, &["token", "rotate"]).success().trim().to_owned()
}

#[tokio::test]
async fn a_rotated_token_admits_and_administers_nothing() {
    let mut cluster = cluster(3).await;
    let new = rotate(&cluster, 1);
    assert!(run(&cluster, 1, &["invite"]).success().contains(&new));
    for peer in &cluster.peers {
        let mut command =
            cluster.command(["peer", "set", "peer0", "--weight", "5", "--api", &peer.api]);
        command.env("PULSETREE_TOKEN", TOKEN);
        run_with(command, b"").assert_failure(3, "missing or wrong");
    }
    assert_refuses(cluster.add(&[]), "token is wrong").await;
    cluster.peers[3].token = Some(new.clone());
    cluster.peers[3].start();
    cluster.await_steady().await;

    // They are still started with the old token.
    for peer in &mut cluster.peers {
        peer.kill();
    }
    for peer in &mut cluster.peers {
        peer.start();
    }
    cluster.await_steady().await;
    assert_refuses(cluster.add(&[]), "token is wrong").await;
    for peer in &cluster.peers[..4] {
        assert_eq!(std::fs::read_to_string(peer.data.join("token")).unwrap().trim(), new);
        for file in std::fs::read_dir(&peer.data).unwrap() {
            assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
        }
        assert!(!peer.log().contains(&new) && !peer.log().contains(TOKEN));
    }
}

#[tokio::test]
async fn a_peer_that_is_still_given_the_old_token_can_rejoin() {
    let mut cluster = cluster(3).await;
    rotate(&cluster, 2);
    let peer = &mut cluster.peers[2];
    let old = peer.client().status().await.unwrap().peer_id;
    peer.stop().await;
    peer.arguments.push("--rejoin".into());
    peer.start();
    assert_ne!(cluster.await_steady().await[2].peer_id, old);
}

#[tokio::test]
async fn a_new_token_must_be_long_and_new() {
    let cluster = cluster(1).await;
    let rotate_to = |text: &str| {
        std::fs::write(cluster.path().join("new"), text).unwrap();
        run(&cluster, 0, &["token", "rotate", "--new-token-file", "new"])
    };
    rotate_to("short").assert_failure(2, "16 to 1024 bytes");
    rotate_to(TOKEN).assert_failure(2, "the same");
    rotate_to(" \n").assert_failure(2, "empty");
    assert_eq!(
        rotate_to("\u{feff}a token of one's own choice\r\n").success(),
        "a token of one's own choice\n"
    );
    http(
        &cluster.peers[0],
        "PUT /v1/admin/token",
        &[],
        r#"{"token": "a stranger's choice of token"}"#,
    )
    .assert_error(403, "wrong_token", "cluster token");
}

#[tokio::test]
async fn a_peer_that_missed_two_rotations_catches_up_from_peers_it_never_met() {
    let mut cluster = Cluster::start(BINARY, &[&["--weight", "2"], &[]]).await;
    cluster.peers[1].kill();
    rotate(&cluster, 0);
    let token = rotate(&cluster, 0);
    let newcomer = cluster.add(&["--weight", "9"]);
    newcomer.token = Some(token.clone());
    newcomer.start();
    eventually("the newcomer is the majority", async || {
        let status = cluster.peers[2].client().status().await.ok()?;
        (status.weight_total == 12 && status.peers[2].slots == 512).then_some(())
    })
    .await;
    cluster.peers[2].client().put("news", "1").await.unwrap();
    assert!(cluster.peers[0].stop().await.success());

    cluster.peers[1].start();
    let client = cluster.peers[1].client();
    eventually("it has the news", async || client.get("news").await.ok().flatten()).await;
    assert!(run(&cluster, 1, &["invite"]).success().contains(&token));
}

#[tokio::test]
async fn a_peer_removed_while_away_is_shut_out_after_a_rotation() {
    let mut cluster = cluster(3).await;
    cluster.peers[2].kill();
    run(&cluster, 0, &["peer", "remove", "peer2"]).success();
    rotate(&cluster, 0);
    assert_refuses(&mut cluster.peers[2], "was removed").await;
    cluster.peers[2].arguments.push("--rejoin".into());
    assert_refuses(&mut cluster.peers[2], "token is wrong").await;
    assert_eq!(cluster.await_steady().await[0].peers.len(), 2);
}

#[tokio::test]
async fn silent_strangers_are_few_and_do_not_stay() {
    let mut cluster = cluster(1).await;
    let strangers: Vec<_> =
        (0..100).map(|_| TcpStream::connect(&cluster.peers[0].listen).unwrap()).collect();
    for stream in strangers.iter() {
        stream.set_nonblocking(true).unwrap();
    }
    let open = || {
        let is_open = |mut stream: &TcpStream| {
            stream
                .read(&mut [0; 64])
                .map_or_else(|e| e.kind() == std::io::ErrorKind::WouldBlock, |count| count > 0)
        };
        strangers.iter().filter(|stream| is_open(stream)).count()
    };
    let kept =
        eventually("most are turned away", async || Some(open()).filter(|&count| count <= 16))
            .await;
    assert_eq!(kept, 16);
    cluster.add(&[]).start();
    cluster.await_steady().await;
    eventually("the rest are dropped", async || (open() == 0).then_some(())).await;
}

#[tokio::test]
async fn advertised_addresses_are_the_only_ones_announced() {
    let mut cluster = Cluster::empty(BINARY);
    let port = free_address().port();
    let (name, peer) = (format!("localhost:{port}"), cluster.add(&[]));
    peer.listen = format!("127.0.0.1:{port}");
    peer.arguments = vec!["--advertise".into(), name.clone()];
    peer.start();
    cluster.await_steady().await;
    let invitation = eventually("it knows its address", async || {
        Some(run(&cluster, 0, &["invite"])).filter(|ran| ran.code == 0)
    });
    assert!(invitation.await.out.ends_with(&format!("--bootstrap {name}\n")));
    assert_refuses(cluster.add(&["--advertise", "0.0.0.0:7400"]), "--help").await;
    assert!(cluster.peers[1].log().contains("wildcard"));
}
