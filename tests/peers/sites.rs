//! Other sites' pages cannot use the API through a browser.

use crate::support::*;

#[tokio::test]
async fn foreign_hosts_and_origins_are_refused_on_every_kind_of_route() {
    let cluster = Cluster::start(BINARY, &[&["--api-host", "proxy.example"]]).await;
    let peer = &cluster.peers[0];
    let gateway = r#"{"key": "YQ==", "value": "MQ=="}"#;
    for request in ["PUT /v1/kv/a", "POST /v3/kv/put", "GET /v1/status", "GET /metrics", "GET /"] {
        for host in [
            "evil.example",
            "localhost.evil.example:1",
            "127.0.0.1.evil.example",
            "evil@localhost",
            "192.0.2.1",
            "é",
        ] {
            http(peer, request, &[&format!("Host: {host}")], gateway).assert_error(
                403,
                "foreign_host",
                "--api-host",
            );
        }
        for origin in [
            "http://evil.example",
            "null",
            "http://localhost:1",
            "http://proxy.example.evil.example",
            "",
        ] {
            let answer = http(peer, request, &[&format!("Origin: {origin}")], gateway);
            answer.assert_error(403, "foreign_origin", "other sites");
            assert!(!answer.head.contains("access-control"));
        }
    }
    // After a name is pointed at loopback, its page may claim to speak gRPC.
    let grpc = ["Host: evil.example", "Content-Type: application/grpc"];
    let answer = http(peer, "POST /etcdserverpb.KV/Put", &grpc, b"\0\0\0\0\x03\x0a\x01a");
    assert_eq!(answer.header("grpc-status"), Some("12"));
    assert_eq!(peer.client().get("a").await.unwrap(), None);

    let own = format!("Origin: http://{}", peer.api);
    for headers in [
        [own.as_str()].as_slice(),
        &["Host: LocalHost:9", "Origin: http://localhost:9"],
        &["Host: [::1]:9"],
        &["Host: proxy.example"],
        &["Origin: https://proxy.example:8443"],
    ] {
        assert_eq!(http(peer, "PUT /v1/kv/a", headers, "1").status, 200, "{headers:?}");
    }
}

#[tokio::test]
async fn the_dashboard_is_served_without_the_token_but_its_data_is_not() {
    let mut cluster = Cluster::empty(BINARY);
    cluster.add(&[]).start_after("export PULSETREE_API_TOKEN=an-api-token-for-this-test");
    let peer = &cluster.peers[0];
    eventually("it listens", async || peer.log().contains("serving clients").then_some(())).await;
    for path in ["/", "/dashboard/main.js"] {
        let answer = http(peer, &format!("GET {path}"), &[], "");
        assert!(
            answer.status == 200
                && answer.header("content-security-policy").unwrap().contains("'none'")
        );
    }
    for path in ["/v1/status", "/v1/ring", "/metrics", "/dashboard/../v1/kv"] {
        assert_eq!(http(peer, &format!("GET {path}"), &[], "").status, 401, "{path}");
    }
}
