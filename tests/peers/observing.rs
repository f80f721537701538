//! What the status, the metrics and the log tell.

use serde_json::Value;

use crate::support::*;

fn metrics(peer: &Peer) -> String {
    String::from_utf8(http(peer, "GET /metrics", &[], "").body).unwrap()
}

#[tokio::test]
async fn the_status_counts_the_failures_left_and_says_what_to_do() {
    let mut cluster = cluster(5).await;
    let client = cluster.peers[0].client();
    let await_status = async |tolerated: u64, codes: &str| {
        eventually(codes, async || {
            let status = client.status().await.ok()?;
            let found: Vec<_> = status.problems.iter().map(|it| it.code.as_str()).collect();
            (status.failures_tolerated == tolerated && found.join(" ") == codes).then_some(status)
        })
        .await
    };
    await_status(2, "").await;
    assert!(run(&cluster, 0, &["status"]).success().contains("can take 2 more failures."));

    cluster.peers[4].kill();
    let status = await_status(1, "peers_unreachable copies_missing").await;
    let lost = status.peers.iter().find(|peer| peer.name == "peer4").unwrap().slots;
    assert!(lost > 0 && status.slots_short == lost);
    let ring = http(&cluster.peers[0], "GET /v1/ring", &[], "").json();
    let absent =
        ring["peers"].as_array().unwrap().iter().find(|it| it["connected"] == false).unwrap();
    assert_eq!(
        (absent["name"].as_str(), absent["slots"].as_array().unwrap().len() as u64),
        (Some("peer4"), lost)
    );
    let text = run(&cluster, 0, &["status"]).success();
    assert!(
        text.contains("Cannot reach peer4.") && text.contains("pulsetree peer remove"),
        "{text}"
    );
    let logs = async |peer: &Peer, words| {
        eventually(words, async || peer.log().contains(words).then_some(())).await
    };
    logs(&cluster.peers[0], "Cannot reach peer4.").await;
    cluster.peers[4].start();
    logs(&cluster.peers[0], "no longer so: Cannot reach peer4.").await;

    for peer in &mut cluster.peers[3..] {
        peer.kill();
    }
    await_status(0, "peers_unreachable copies_missing").await;
    for peer in &mut cluster.peers[1..] {
        peer.kill();
    }
    await_status(0, "no_primary unavailable peers_unreachable copies_missing").await;
    assert!(run(&cluster, 0, &["status"]).success().contains("reaches weight 1 of 5 and needs 3"));
    assert!(metrics(&cluster.peers[0]).contains("\npulsetree_problem{code=\"no_primary\"} 1\n"));
}

#[tokio::test]
async fn too_few_copies_limit_the_failures_as_too_few_votes_do() {
    let cluster = Cluster::start(BINARY, &[&["--replicas", "1"], &[], &[]]).await;
    let status = cluster.client().status().await.unwrap();
    assert!(
        status.failures_tolerated == 0
            && status.problems[0].advice.contains("pulsetree replicas 3")
    );
}

#[tokio::test]
async fn the_metrics_count_requests_keep_names_as_text_and_have_all_that_the_alerts_use() {
    let mut cluster = Cluster::empty(BINARY);
    cluster.add(&[]).name = r#"a"} 9 \n"#.to_owned();
    cluster.peers[0].start();
    cluster.await_steady().await;
    let (peer, client) = (&cluster.peers[0], cluster.client());
    client.put("a", "text").await.unwrap();
    client.add("a", 1).await.unwrap_err();
    client.get("a").await.unwrap();
    let text = metrics(peer);
    for line in [
        r#"pulsetree_peer_connected{peer="a\"} 9 \\n"} 1"#,
        r#"pulsetree_requests_total{kind="write",outcome="done"} 1"#,
        r#"pulsetree_requests_total{kind="write",outcome="refused"} 1"#,
        r#"pulsetree_request_duration_seconds_count{kind="read"} 1"#,
        "pulsetree_keys 1",
    ] {
        assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
    }
    let words = include_str!("../../packaging/alerts.yml")
        .split(|c: char| !c.is_alphanumeric() && c != '_');
    let used: Vec<_> = words.filter(|word| word.starts_with("pulsetree_")).collect();
    assert!(used.len() > 10);
    for name in used {
        assert!(text.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
}

#[tokio::test]
async fn the_log_tells_of_joining_in_json_and_then_stays_quiet() {
    let mut cluster = Cluster::start(BINARY, &[&["--log-format", "json"]]).await;
    fill(&cluster.client(), 100).await;
    cluster.add(&["--log-format", "json"]).start();
    cluster.await_steady().await;
    let is_ready = |peer: &Peer| peer.log().contains("ready: ");
    eventually("both say so", async || cluster.peers.iter().all(is_ready).then_some(())).await;
    let before = cluster.peers[1].log();
    assert!(
        before.contains("to join its cluster") && before.contains("512 slots with 100 keys"),
        "{before}"
    );
    for _ in 0..20 {
        fill(&cluster.peers[1].client(), 1000).await;
    }
    assert_eq!(cluster.peers[1].log(), before);

    let taken = cluster.peers[0].data.clone();
    let peer = cluster.add(&["--log-format", "json"]);
    peer.data = taken;
    assert_refuses(peer, r#""exit_code":3"#).await;
    for line in cluster.peers.iter().map(Peer::log).collect::<String>().lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        assert!(
            ["timestamp", "level", "message"].iter().all(|field| line[field].is_string()),
            "{line}"
        );
    }
}
