//! Tentative transactions and mirrors. A peer is cut off by killing those that make the majority.

use pulsetree::{Consistency, Op, Range, TentativeState, Txn};
use serde_json::json;

use crate::support::*;

const MIRROR: &[&str] = &["--mirror", "shop/", "--witness"];

/// The first peer is a majority by itself, and holds all the keys.
async fn outposts(count: usize) -> Cluster {
    let mut arguments = vec![MIRROR; count + 1];
    arguments[0] = &["--weight", "9"];
    Cluster::start(BINARY, &arguments).await
}

async fn cut_off(cluster: &mut Cluster) {
    let revision = cluster.peers[0].client().put("shop/open", "yes").await.unwrap();
    for peer in &cluster.peers[1..] {
        let is_current = async || {
            peer.client().status().await.ok()?.mirror_revision.filter(|&at| at >= revision)
        };
        eventually("its mirror is current", is_current).await;
    }
    cluster.peers[0].kill();
}

async fn await_held(peer: &Peer, count: u64) {
    eventually("it holds them", async || {
        peer.client().status().await.ok().filter(|it| it.tentative == count)
    })
    .await;
}

fn add_one() -> Txn {
    Txn::new().then(Op::add("shop/sales", 1))
}

#[tokio::test]
async fn a_kill_loses_none_and_two_carriers_apply_each_once_after_the_author_is_destroyed() {
    let mut cluster = outposts(3).await;
    cut_off(&mut cluster).await;
    for peer in &mut cluster.peers[1..3] {
        peer.kill();
    }
    let mut ids = Vec::new();
    for _ in 0..3 {
        for _ in 0..10 {
            ids.push(cluster.peers[3].client().tentative(&add_one()).await.unwrap().id.unwrap());
        }
        cluster.peers[3].kill();
        cluster.peers[3].start();
        await_held(&cluster.peers[3], ids.len() as u64).await;
    }
    for carrier in &mut cluster.peers[1..3] {
        carrier.start();
        await_held(carrier, 30).await;
    }
    let mut author = cluster.peers.pop().unwrap();
    author.kill();
    std::fs::remove_dir_all(&author.data).unwrap();
    cluster.peers[0].start();
    for (id, peer) in ids.into_iter().zip(cluster.peers[1..].iter().cycle()) {
        assert_eq!(
            peer.client().tentative_wait(id).await.unwrap().state,
            TentativeState::Committed
        );
    }
    assert_eq!(cluster.client().get("shop/sales").await.unwrap().unwrap().value, b"30");
}

#[tokio::test]
async fn a_rejoin_keeps_the_backlog() {
    let mut cluster = outposts(1).await;
    cut_off(&mut cluster).await;
    let id = cluster.peers[1].client().tentative(&add_one()).await.unwrap().id.unwrap();
    cluster.peers[1].kill();
    cluster.peers[0].start();
    cluster.peers[1].arguments.push("--rejoin".into());
    cluster.peers[1].start();
    let client = cluster.peers[0].client();
    eventually("it commits", async || {
        client.tentative_status(id).await.ok().filter(|it| it.state == TentativeState::Committed)
    })
    .await;
}

#[tokio::test]
async fn over_http_tentative_data_is_told_apart_and_bad_requests_are_refused() {
    let mut cluster = outposts(1).await;
    cut_off(&mut cluster).await;
    let peer = &cluster.peers[1];
    let accepted = http(peer, "PUT /v1/kv/shop/a?mode=tentative", &["If-None-Match: *"], "1");
    assert_eq!((accepted.status, &accepted.json()["state"]), (202, &json!("tentative")));
    http(peer, "PUT /v1/kv/shop/a?mode=tentative", &["If-None-Match: *"], "2").assert_error(
        412,
        "precondition_failed",
        "",
    );
    let read = http(peer, "GET /v1/kv/shop/a?read=tentative", &[], "");
    assert_eq!((&read.body[..], read.header("pulsetree-tentative")), (&b"1"[..], Some("true")));
    http(peer, "GET /v1/kv/shop/a?read=local", &[], "").assert_error(404, "not_found", "");
    let tag = format!("If-Match: {}", read.header("etag").unwrap());
    assert_eq!(http(peer, "PUT /v1/kv/shop/a?mode=tentative", &[&tag], "3").status, 202);

    let client = peer.client().with_consistency(Consistency::Tentative);
    let (mut next, mut listed) = (Some(Range::prefix("shop/").limit(1)), Vec::new());
    while let Some(range) = next {
        let page = client.range(&range).await.unwrap();
        next = range.next(&page);
        listed.extend(page.items.into_iter().map(|item| (item.value, item.tentative)));
    }
    assert_eq!(listed, [(b"3".to_vec(), true), (b"yes".to_vec(), false)]);
    let first = http(peer, "GET /v1/tentative?limit=1", &[], "").json();
    assert_eq!(
        (&first["transactions"][0]["id"], &first["next"]),
        (&accepted.json()["id"], &accepted.json()["id"])
    );

    let internal = "PUT /v1/kv/%FF%00pulsetree%00";
    for (request, header, status, code, words) in [
        (
            "GET /v1/kv?prefix=other&read=tentative",
            "A: b",
            503,
            "unavailable",
            "no peer that holds",
        ),
        (
            "GET /v1/kv/shop/a?read=tentative&revision=1",
            "A: b",
            400,
            "bad_request",
            "past revisions",
        ),
        ("PUT /v1/kv/a?mode=tentative&lease=1", "A: b", 400, "bad_request", "leases"),
        ("PUT /v1/kv/a?mode=tentative", "Idempotency-Key: a", 400, "bad_request", "guard it"),
        ("PUT /v1/kv/a?mode=soon", "A: b", 400, "bad_request", "tentative"),
        ("GET /v1/tentative/1", "A: b", 400, "bad_request", "looks like"),
        ("GET /v1/tentative/1-1", "A: b", 404, "no_such_tentative", "not heard"),
        (internal, "A: b", 409, "refused", "own"),
        (&format!("{internal}?mode=tentative"), "A: b", 400, "bad_request", "internal"),
    ] {
        http(peer, request, &[header], "").assert_error(status, code, words);
    }
}

#[tokio::test]
async fn the_commands_show_retry_and_dismiss_one_that_aborted() {
    let mut cluster = outposts(1).await;
    cut_off(&mut cluster).await;
    let copy = r#"{"if":[{"key":"shop/open","value":"yes"}],"then":[{"put":{"key":"shop/order","value":"tea"}}]}"#;
    let id = run(&cluster, 1, &["txn", "--tentative", copy])
        .success()
        .trim()
        .strip_prefix("tentative ")
        .unwrap()
        .to_owned();
    run(&cluster, 1, &["add", "--tentative", "shop/sales"]).success();
    assert_eq!(
        run(&cluster, 1, &["get", "--prefix", "shop/or", "--read", "tentative"]).success(),
        "shop/order\ttea\ttentative\n"
    );
    run(&cluster, 1, &["tentative", "wait", &id, "--timeout", "1s"])
        .assert_failure(4, "not settled");
    for command in ["backup", "watch"] {
        run(&cluster, 1, &[command, "shop", "--read", "tentative"])
            .assert_failure(2, "only committed");
    }
    run(&cluster, 1, &["tentative", "dismiss", &id]).assert_failure(3, "aborted");
    cluster.peers[1].kill();
    cluster.peers[0].start();
    let client = cluster.peers[0].client();
    eventually("it closes", async || client.put("shop/open", "no").await.ok()).await;
    cluster.peers[1].start();
    await_held(&cluster.peers[1], 0).await;

    let waited = run(&cluster, 1, &["tentative", "wait", &id]);
    assert!(
        waited.code == 1 && waited.out.contains("guard on the key \"shop/open\""),
        "{waited:?}"
    );
    assert_eq!(run(&cluster, 0, &["tentative", "list"]).success(), waited.out);
    let shown = run(&cluster, 0, &["tentative", "show", &id]).success();
    let parsed = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    assert_eq!(parsed(shown.lines().nth(1).unwrap()), parsed(copy));
    client.put("shop/open", "yes").await.unwrap();
    let again = parsed(&run(&cluster, 0, &["tentative", "retry", &id, "--json"]).success());
    run(&cluster, 0, &["tentative", "wait", again["id"].as_str().unwrap()]).success();
    run(&cluster, 1, &["tentative", "dismiss", &id]).success();
    eventually("it is gone", async || {
        client.tentative_list(None).await.ok().filter(|it| it.transactions.is_empty())
    })
    .await;
    assert_eq!(run(&cluster, 0, &["tentative", "wait", &id]).code, 1);
    assert_eq!((items(&client, "").await.len(), client.status().await.unwrap().keys), (3, 3));
}

#[tokio::test]
async fn a_recovery_writes_out_what_was_not_settled() {
    let mut cluster = Cluster::start(BINARY, &[&["--weight", "9"], &MIRROR[..2]]).await;
    cut_off(&mut cluster).await;
    cluster.peers[1].client().tentative(&add_one()).await.unwrap();
    let earlier = cluster.peers[1].client().status().await.unwrap().cluster_id;
    cluster.peers[1].kill();
    let recovered = run(&cluster, 1, &["recover", "--yes"]);
    assert!(recovered.code == 0 && (recovered.out + &recovered.err).contains("tentative"));
    cluster.peers[1].start();
    eventually("it serves", async || cluster.peers[1].client().get("a").await.ok()).await;
    let saved = cluster.peers[1].data.join(format!("unsettled-{earlier}.jsonl"));
    run(&cluster, 1, &["txn", saved.to_str().unwrap()]).success();
    assert_eq!(run(&cluster, 1, &["get", "shop/sales"]).success(), "1");
}
