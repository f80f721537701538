//! Mistakes get a message that names the cause, and harm nothing.

use std::io::Write;

use crate::support::*;

async fn assert_unharmed(cluster: &Cluster, members: usize) {
    assert!(cluster.await_steady().await.iter().all(|status| status.peers.len() == members));
    assert_eq!(items(&cluster.client(), "").await.len(), 10);
    assert_filled(&cluster.client(), 10).await;
}

async fn filled(size: usize) -> Cluster {
    let cluster = cluster(size).await;
    fill(&cluster.client(), 10).await;
    cluster
}

#[tokio::test]
async fn a_wrong_token_no_token_and_a_taken_name_are_refused() {
    let mut cluster = filled(1).await;
    let peer = cluster.add(&[]);
    peer.token = Some("not the token".into());
    assert_refuses(peer, "the cluster token is wrong").await;
    peer.token = None;
    assert_refuses(peer, "needs the cluster token").await;
    (peer.token, peer.name) = (Some(TOKEN.into()), "peer0".into());
    assert_refuses(peer, "the name \"peer0\" is taken").await;
    assert_unharmed(&cluster, 1).await;

    // The directory of the failed attempts is still good for joining.
    cluster.peers[1].name = "peer1".into();
    cluster.peers[1].start();
    assert_unharmed(&cluster, 2).await;
    assert!(cluster.peers.iter().all(|peer| !peer.log().contains(TOKEN)));
}

#[tokio::test]
async fn a_peer_of_another_cluster_is_refused_even_with_the_same_token() {
    let (ours, mut theirs) = (filled(1).await, cluster(2).await);
    theirs.peers[0].kill();
    theirs.peers[0].arguments = vec!["--bootstrap".into(), ours.peers[0].listen.clone()];
    theirs.peers[0].start();
    for peer in [&ours.peers[0], &theirs.peers[0]] {
        eventually("it says why", async || {
            peer.log().contains("belong to different clusters").then_some(())
        })
        .await;
    }
    assert_unharmed(&ours, 1).await;
    theirs.await_steady().await;
    assert!(items(&theirs.client(), "").await.is_empty());
}

#[tokio::test]
async fn a_busy_port_and_a_locked_directory_are_refused() {
    let mut cluster = filled(1).await;
    let first = &cluster.peers[0];
    let (listen, api, data) = (first.listen.clone(), first.api.clone(), first.data.clone());
    let peer = cluster.add(&[]);
    peer.listen = listen.clone();
    assert_refuses(peer, &format!("cannot listen for peers on {listen}: Address already in use"))
        .await;
    // libp2p alone would share this port.
    peer.listen = format!("/ip4/{}", listen.replace(':', "/tcp/"));
    assert_refuses(peer, "Address already in use").await;
    (peer.listen, peer.api) = (free_address().to_string(), api.clone());
    assert_refuses(peer, &format!("cannot listen for clients on {api}: Address already in use"))
        .await;
    (peer.api, peer.data) = (free_address().to_string(), data);
    assert_refuses(peer, "is locked by another pulsetree").await;
    assert_unharmed(&cluster, 1).await;
}

#[tokio::test]
async fn malformed_and_oversized_requests_are_refused() {
    let cluster = filled(1).await;
    let peer = &cluster.peers[0];
    let put = r#"{"put": {"key": "a", "value": "1"}}"#;
    let nested =
        |depth| format!("{}{put}{}", r#"{"txn": {"then": ["#.repeat(depth), "]}}".repeat(depth));
    for (body, words) in [
        (format!("{{\"then\": [{put}"), "malformed JSON: EOF while parsing a list at line 1"),
        (format!("[[], [{put}]]"), "expected an object"),
        (String::new(), "expected an object"),
        (format!(r#"{{"iff": [], "then": [{put}]}}"#), "unknown field `iff`"),
        (format!(r#"{{"if": [{{"key": "a"}}], "then": [{put}]}}"#), "exactly one of `value`"),
        (format!(r#"{{"then": [{put}, {{"put": {{"key": "b"}}}}]}}"#), "missing field `value`"),
        (r#"{"then": [{"put": {"key": "", "value": ""}}]}"#.into(), "must not be empty"),
        (r#"{"then": [{"put": {"key_base64": "*", "value": ""}}]}"#.into(), "not base64"),
        (r#"{"then": [{"delete": {}}]}"#.into(), "exactly one of `key`"),
        (r#"{"then": [{"add": {"key": "a", "by": 1.5}}]}"#.into(), "expected a whole number"),
        (format!(r#"{{"then": [{}]}}"#, nested(16)), "nested at most 16 deep"),
        (format!(r#"{{"then": [{}]}}"#, nested(50_000)), "recursion limit"),
    ] {
        http(peer, "POST /v1/txn", &[], body).assert_error(400, "bad_request", words);
    }
    http(peer, "PUT /v1/kv/a?colour=x", &[], "1").assert_error(
        400,
        "bad_request",
        "unknown parameter \"colour\"",
    );
    http(peer, "PUT /v1/kv/a", &["If-Match: abc"], "1").assert_error(
        400,
        "bad_request",
        "If-Match",
    );
    http(peer, "GET /v1/kv?limit=10001", &[], "").assert_error(400, "bad_request", "1 to 10000");
    http(peer, "GET /v1/nothing", &[], "").assert_error(404, "no_such_route", "/v1/kv");
    http(peer, "POST /v1/kv/a", &[], "").assert_error(405, "bad_method", "GET, HEAD, PUT, DELETE");
    http(peer, "DELETE /v1/admin/peers/peer0", &[], "").assert_error(
        403,
        "wrong_token",
        "cluster token",
    );

    let (limit, many) = (3 << 19, format!(r#"{{"then": [{}]}}"#, [put; 1025].join(",")));
    for size in [limit + 1, 20 << 20] {
        http(peer, "PUT /v1/kv/a", &[], vec![0; size]).assert_error(413, "too_large", "1.5 MiB");
    }
    http(peer, &format!("PUT /v1/kv/{}", "k".repeat(4097)), &[], "").assert_error(
        413,
        "too_large",
        "4097 bytes",
    );
    http(peer, "POST /v1/txn", &[], many).assert_error(413, "too_large", "at most 1024");
    assert_unharmed(&cluster, 1).await;

    let (longest, largest) = ([0xff; 4096], vec![7; limit]);
    peer.client().put(longest, &largest).await.unwrap();
    assert!(peer.client().get(longest).await.unwrap().unwrap().value == largest);
}

#[tokio::test]
async fn noise_on_the_ports_harms_nothing() {
    let cluster = filled(2).await;
    let (mut rng, peer) = (fastrand::Rng::with_seed(1), &cluster.peers[0]);
    let udp = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for _ in 0..50 {
        let noise: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(1200).collect();
        udp.send_to(&noise, &peer.listen).unwrap();
        for address in [&peer.listen, &peer.api] {
            std::net::TcpStream::connect(address).unwrap().write_all(&noise).unwrap();
        }
    }
    assert_unharmed(&cluster, 2).await;
}

#[tokio::test]
async fn a_joiner_says_why_it_waits_and_joins_when_the_bootstrap_peer_appears() {
    let mut cluster = Cluster::empty(BINARY);
    cluster.add(&[]);
    cluster.add(&[]).start();
    let joiner = &cluster.peers[1];
    eventually("it says why", async || joiner.log().contains("Connection refused").then_some(()))
        .await;
    http(joiner, "GET /health", &[], "").assert_error(503, "no_primary", "joining");
    cluster.peers[0].start();
    assert_eq!(cluster.await_steady().await[1].weight_total, 2);
}

#[tokio::test]
async fn overload_is_refused_and_passes() {
    let cluster = filled(1).await;
    let (peer, body) = (&cluster.peers[0], vec![0; 1 << 20]);
    // Bodies that never end take up the room for all bodies.
    let hold = || {
        let mut stream = std::net::TcpStream::connect(&peer.api).unwrap();
        write!(
            stream,
            "PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n",
            body.len() + 1
        )
        .unwrap();
        stream.write_all(&body).unwrap();
        stream
    };
    let mut held: Vec<_> = std::iter::repeat_with(hold).take(60).collect();
    // It is not JSON, so it writes nothing if it gets in.
    let probe = |status| {
        Some(http(peer, "POST /v1/txn", &[], vec![b'x'; 3 << 19]))
            .filter(|answer| answer.status == status)
    };
    let fill_up = async || {
        held.push(hold());
        probe(503)
    };
    eventually("there is no room", fill_up).await.assert_error(503, "overloaded", "try again");
    drop(held);
    eventually("there is room again", async || probe(400)).await;
    assert_unharmed(&cluster, 1).await;
}
