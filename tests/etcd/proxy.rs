//! Streams through nginx with its default settings, which buffer answers and close a silent
//! connection after a minute.

use std::time::Duration;

use pulsetree_testbed::real::processes::free_address;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::support::*;

/// Reads lines until one has these words.
async fn expect(lines: &mut Lines<BufReader<TcpStream>>, words: &str) {
    let find = async { while !lines.next_line().await.unwrap().unwrap().contains(words) {} };
    soon(find).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn watches_come_at_once_through_nginx_even_after_a_quiet_minute() {
    let cluster = Cluster::start(BINARY, &[&[]]).await;
    let (peer, http, grpc) = (&cluster.peers[0].api, free_address(), free_address());
    let places =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path .;"));
    let settings = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ access_log off; {}
            server {{ listen {http}; location / {{ proxy_pass http://{peer}; }} }}
            server {{ listen {grpc} http2; location / {{ grpc_pass {peer}; }} }}
        }}",
        places.concat()
    );
    std::fs::write(cluster.path().join("nginx.conf"), settings).unwrap();
    let mut nginx = Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(cluster.path());
    let _nginx = nginx.kill_on_drop(true).spawn().unwrap();

    let listens = async || Channel::connect(&grpc.to_string()).await.ok();
    let channel = eventually("nginx listens", listens).await;
    let mut over_grpc = watching(&channel, watch(get("a"), 0)).await;
    let open = async |line: &str, body: &str, first: &str| {
        let mut socket = TcpStream::connect(http).await.unwrap();
        let head = format!("{line} HTTP/1.1\r\nHost: proxy\r\nContent-Length: {}", body.len());
        socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
        let mut lines = BufReader::new(socket).lines();
        expect(&mut lines, first).await;
        lines
    };
    let mut native = open("GET /v1/watch?key=a", "", "event: progress").await;
    let mut gateway =
        open("POST /v3/watch", r#"{"create_request":{"key":"YQ=="}}"#, "created").await;
    // The silence is what is tested.
    for silence in [0, 65] {
        tokio::time::sleep(Duration::from_secs(silence)).await;
        write(&channel, put("a", "1")).await;
        expect(&mut native, "\"events\"").await;
        expect(&mut gateway, "\"events\"").await;
        assert_eq!(hear(&mut over_grpc).await.events.len(), 1);
    }
}
