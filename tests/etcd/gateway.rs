use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::*;

/// Returns the status, and the connection at the start of the body. HTTP/1.0 has no chunks.
async fn send(peer: &Peer, path: &str, body: &str) -> (u16, BufReader<TcpStream>) {
    let mut socket = BufReader::new(TcpStream::connect(&peer.api).await.unwrap());
    let request = format!("POST {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while soon(socket.read_line(&mut head)).await.unwrap() > 2 {}
    (head[9..12].parse().unwrap(), socket)
}

pub async fn post(peer: &Peer, path: &str, body: &str) -> (u16, Value) {
    let ((status, mut socket), mut text) = (send(peer, path, body).await, String::new());
    soon(socket.read_to_string(&mut text)).await.unwrap();
    (status, serde_json::from_str(&text).unwrap())
}

#[tokio::test]
async fn the_gateway_speaks_the_json_of_etcd_and_streams_it_line_by_line() {
    let (mut cluster, _) = five().await;
    let peer = &cluster.peers[2];
    let (_, watch) =
        send(peer, "/v3/watch", r#"{"create_request":{"key":"YQ==","filters":["NODELETE"]}}"#)
            .await;
    let mut lines = watch.lines();
    let mut line = async || {
        serde_json::from_str::<Value>(&soon(lines.next_line()).await.unwrap().unwrap()).unwrap()
    };
    assert_eq!(line().await["result"]["created"], true);

    let (_, lease) = post(peer, "/v3alpha/lease/grant", r#"{"TTL":600,"ID":"7"}"#).await;
    assert_eq!((&lease["ID"], &lease["TTL"]), (&json!("7"), &json!("600")));
    assert_eq!(post(peer, "/v3/lease/keepalive", "{\"ID\":7}\n").await.1["result"]["TTL"], "600");
    let request = r#" {"compare":[{"key":"YQ==","target":"CREATE","result":0,"createRevision":"0"}],
        "success":[{"requestPut":{"key":"YQ==","value":"/w==","lease":7,"prev_kv":null,"novel":[1]}}]}"#;
    let (status, answer) = post(peer, "/v3beta/kv/txn", request).await;
    assert_eq!((status, &answer["succeeded"]), (200, &json!(true)));
    let at = &answer["header"]["revision"];
    let kv = json!({"key": "YQ==", "value": "/w==", "create_revision": at, "mod_revision": at, "version": "1", "lease": "7"});
    assert_eq!(post(peer, "/v3/kv/range", r#"{"key":"YQ=="}"#).await.1["kvs"], json!([kv]));
    assert_eq!(line().await["result"]["events"], json!([{ "kv": kv }]));

    let message = "etcdserver: requested lease not found";
    let error = json!({"error": message, "code": 5, "message": message});
    assert_eq!(post(peer, "/v3/kv/lease/revoke", r#"{"ID":8}"#).await, (404, error));
    for (path, body, status, words) in [
        ("/v3/kv/put", String::new(), 400, "key is not provided"),
        ("/v3/kv/put", r#"{"key":"#.into(), 400, "broke off"),
        ("/v3/kv/put", r#"{"key":"!"}"#.into(), 400, "malformed"),
        ("/v3/watch", "[]".into(), 400, "expected a JSON object"),
        ("/v3/kv/put", format!(r#"{{"key":"{}"}}"#, "A".repeat(3 << 20)), 400, "too large"),
        ("/v3/kv/txn", r#"{"success":[{"request_txn":"#.repeat(50_000), 400, "too many operations"),
        (
            "/v3/kv/txn",
            format!(r#"{{"success":[{}{{}}]}}"#, "{},".repeat(500_000)),
            400,
            "too many operations",
        ),
        ("/v3/maintenance/downgrade", "{}".into(), 501, "--max-level"),
    ] {
        let (got, answer) = post(peer, path, &body).await;
        assert!(
            got == status && answer["error"].as_str().unwrap().contains(words),
            "{got} {answer}"
        );
    }

    cluster.peers[2].stop().await;
    assert_eq!(line().await["error"]["grpc_code"], 14);
}
