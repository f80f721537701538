//! The HTTP API, byte for byte.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn keys_are_put_read_and_deleted_with_preconditions() {
    let cluster = cluster(1).await;
    let peer = &cluster.peers[0];
    let path = "/v1/kv/a/b%20c%FF";
    let call = |method: &str, headers: &[&str], body: &[u8]| {
        http(peer, &format!("{method} {path}"), headers, body)
    };
    call("GET", &[], b"").assert_error(404, "not_found", "no such key");
    let first = call("PUT", &["If-None-Match: *"], b"\0\xff").json()["revision"].as_u64().unwrap();
    let read = call("GET", &[], b"");
    assert_eq!(
        (read.header("etag"), &read.body[..]),
        (Some(&*format!("\"{first}\"")), &b"\0\xff"[..])
    );
    let item = json!({"key_base64": "YS9iIGP/", "value_base64": "AP8=", "mod_revision": first, "create_revision": first, "version": 1});
    assert_eq!(
        http(peer, "GET /v1/kv?prefix=a/b+", &[], "").json(),
        json!({"revision": first, "items": [item], "more": false})
    );

    let matching = format!("If-Match: \"{first}\"");
    call("PUT", &["If-None-Match: *"], b"no").assert_error(
        412,
        "precondition_failed",
        "read it again",
    );
    assert_eq!(call("PUT", &[&matching], b"second").status, 200);
    assert_eq!(
        [call("PUT", &[&matching], b"no").status, call("DELETE", &[&matching], b"").status],
        [412; 2]
    );
    assert_eq!(http(peer, &format!("GET {path}?revision={first}"), &[], "").body, b"\0\xff");
    assert_eq!([(); 2].map(|()| call("DELETE", &[], b"").json()["deleted"].clone()), [1, 0]);
    http(peer, &format!("GET {path}?revision=999"), &[], "").assert_error(
        400,
        "future_revision",
        "latest",
    );
    assert_eq!(http(peer, "GET /health", &[], "").status, 200);
}

#[tokio::test]
async fn transactions_and_pages_span_slots() {
    let cluster = Cluster::start(BINARY, &[&["--replicas", "1"], &[], &[]]).await;
    let peer = &cluster.peers[1];
    fill(&peer.client(), 250).await;
    let post = |txn: serde_json::Value| http(peer, "POST /v1/txn", &[], txn.to_string());
    let claim = json!({
        "if": [{"key": "a", "mod_revision": 0}, {"key": "key/7", "value": "7"}, {"prefix": "key/", "version": 2, "is": "less"}],
        "then": [{"put": {"key": "a", "value": "1"}}, {"add": {"key": "a", "by": 4}}, {"delete": {"prefix": "key/24"}},
                 {"txn": {"if": [{"key": "a", "value": "5"}], "else": [{"get": {"key": "key/24"}}]}}],
        "else": [{"get": {"key": "a"}}],
    });
    let won = post(claim.clone()).json();
    let nested = json!({"txn": {"succeeded": false, "results": [{"get": null}]}});
    assert_eq!(
        won["results"],
        json!([{"put": {}}, {"add": {"value": 5}}, {"delete": {"deleted": 11}}, nested])
    );
    let lost = post(claim).json();
    assert_eq!((&won["succeeded"], &lost["succeeded"]), (&json!(true), &json!(false)));
    assert_eq!(lost["results"][0]["get"]["mod_revision"], won["revision"]);

    let puts =
        (0..20).map(|index| json!({"put": {"key": format!("never/{index}"), "value": "text"}}));
    let failing: Vec<_> = puts.chain([json!({"add": {"key": "never/3", "by": 1}})]).collect();
    post(json!({"then": failing})).assert_error(409, "not_a_number", "\"never/3\"");
    assert!(items(&peer.client(), "never/").await.is_empty());

    let mut page = http(peer, "GET /v1/kv?prefix=key/&limit=100", &[], "").json();
    post(json!({"then": [{"delete": {"prefix": ""}}]}));
    let mut keys: Vec<String> = Vec::new();
    loop {
        keys.extend(
            page["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| item["key"].as_str().unwrap().to_owned()),
        );
        if page["more"] == false {
            break;
        }
        let next = format!(
            "GET /v1/kv?prefix=key/&limit=100&after={}&revision={}",
            keys[keys.len() - 1],
            page["revision"]
        );
        page = http(peer, &next, &[], "").json();
    }
    assert!(keys.len() == 239 && keys.is_sorted_by(|a, b| a < b));
}

#[tokio::test]
async fn a_repeat_at_any_peer_returns_the_first_result_even_after_a_restart() {
    let mut cluster = Cluster::start(BINARY, &[&["--replicas", "1"], &[], &[]]).await;
    let txn = json!({"then": (0..8).map(|key| json!({"add": {"key": key.to_string(), "by": 1}})).collect::<Vec<_>>()}).to_string();
    let first = http(&cluster.peers[0], "POST /v1/txn", &["Idempotency-Key: one"], &txn).json();
    assert_eq!(
        http(&cluster.peers[0], "POST /v1/txn", &["Idempotency-Key: two"], &txn).json()["results"]
            [0]["add"]["value"],
        2
    );
    for peer in &mut cluster.peers {
        peer.kill();
    }
    for peer in &mut cluster.peers {
        peer.start();
    }
    cluster.await_steady().await;
    for peer in &cluster.peers {
        assert_eq!(http(peer, "POST /v1/txn", &["Idempotency-Key: one"], &txn).json(), first);
        http(peer, "PUT /v1/kv/0", &["Idempotency-Key: one"], "x").assert_error(
            422,
            "idempotency_key_reused",
            "new key",
        );
    }
    assert!(items(&cluster.client(), "").await.iter().all(|item| item.value == b"2"));
}

#[tokio::test]
async fn old_versions_are_compacted_after_the_retention() {
    let cluster = Cluster::start(BINARY, &[&["--retention", "1s"]]).await;
    let peer = &cluster.peers[0];
    let old = peer.client().put("a", "old").await.unwrap();
    let new = peer.client().put("a", "new").await.unwrap();
    let is_compacted =
        async || (peer.client().status().await.ok()?.compacted_revision == new).then_some(());
    eventually("the old version is compacted", is_compacted).await;
    http(peer, &format!("GET /v1/kv/a?revision={old}"), &[], "").assert_error(
        410,
        "compacted",
        &new.to_string(),
    );
    assert_eq!(http(peer, "GET /v1/kv/a", &[], "").body, b"new");
}
