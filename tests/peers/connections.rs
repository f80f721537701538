//! HTTP/2, and the limits on clients' connections.

use std::future::poll_fn;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use pulsetree::Client;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::pki::*;
use crate::support::*;

const SECURE: &str = "--tls-cert cert --tls-key key --api-token-file token";

async fn secure_peer() -> (Cluster, Authority, Client) {
    let (mut cluster, authority) = prepare();
    launch(&mut cluster, SECURE, "true");
    let builder = Client::builder([&cluster.peers[0].api]).ca_pem(authority.pem());
    let client = builder.api_token(API_TOKEN).build().unwrap();
    serving(&client).await;
    (cluster, authority, client)
}

fn is_closed(mut stream: &TcpStream) -> bool {
    stream.set_nonblocking(true).unwrap();
    !matches!(stream.read(&mut [0]), Err(error) if error.kind() == ErrorKind::WouldBlock)
}

#[tokio::test]
async fn http2_is_served_with_and_without_tls() {
    let (plain, (secure, authority, _)) = (cluster(1).await, secure_peer().await);
    let connections = [
        open_http2(tokio::net::TcpStream::connect(&plain.peers[0].api).await.unwrap()).await,
        open_http2(authority.connect(&secure.peers[0], "h2").await).await,
    ];
    let value: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(3 << 19).collect();
    for connection in &connections {
        // The first request is larger than all that a stranger may send.
        let token = [("token", API_TOKEN)];
        assert_eq!(http2(connection, "PUT /v1/kv/a", &token, &value).await.0, 200);
        assert!(http2(connection, "GET /v1/kv/a", &token, b"").await == (200, value.clone()));
        let mut puts = JoinSet::new();
        for index in 0..1000 {
            let (connection, request) = (connection.clone(), format!("PUT /v1/kv/{index}"));
            puts.spawn(async move { http2(&connection, &request, &token, b"1").await.0 });
        }
        assert_eq!(puts.join_all().await, [200; 1000]);
    }
    // One good request does not vouch for the next.
    assert_eq!(http2(&connections[1], "GET /v1/kv/a", &[], b"").await.0, 401);
}

#[tokio::test]
async fn idle_strangers_give_way_to_clients_and_are_closed_in_time() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let (cluster, authority, client) = secure_peer().await;
    let peer = &cluster.peers[0];
    let admitted = open_http2(authority.connect(peer, "h2").await).await;
    let status = async || http2(&admitted, "GET /v1/status", &[("token", API_TOKEN)], b"").await.0;
    assert_eq!(status().await, 200);

    let mut strangers: Vec<_> = (0..600).map(|_| TcpStream::connect(&peer.api).unwrap()).collect();
    strangers[599].write_all(b"\x16\x03\x01").unwrap();
    // The handshake shows that all before it have been accepted, and that a newcomer gets in.
    let mut silent = authority.connect(peer, "http/1.1").await;
    let are_closed = |streams: &[TcpStream]| streams.iter().all(is_closed).then_some(());
    eventually("the oldest are closed", async || are_closed(&strangers[..89])).await;
    assert!(!is_closed(&strangers[89]));
    client.put("a", "1").await.unwrap();

    eventually("the rest are closed", async || are_closed(&strangers)).await;
    assert!(!matches!(silent.read(&mut [0]).await, Ok(1)));
    assert_eq!(status().await, 200);
}

#[tokio::test]
async fn a_stranger_is_refused_before_it_sends_its_body() {
    let (cluster, authority, _) = secure_peer().await;
    let mut stream = authority.connect(&cluster.peers[0], "http/1.1").await;
    let head = "PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000000\r\n\r\n";
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.starts_with("HTTP/1.1 401") && answer.contains("connection: close"), "{answer}");

    // Over HTTP/2 the stream stays open for a moment, so that the answer is not lost in a reset.
    let connection = open_http2(authority.connect(&cluster.peers[0], "h2").await).await;
    let request = hyper::Request::put("http://localhost/v1/kv/a").body(()).unwrap();
    let mut ready = connection.clone().ready().await.unwrap();
    let (answer, mut sending) = ready.send_request(request, false).unwrap();
    assert_eq!(answer.await.unwrap().status(), 401);
    assert_eq!(http2(&connection, "GET /health", &[], b"").await.0, 200);
    sending.send_data("late".into(), true).unwrap();
}

#[tokio::test]
async fn a_client_that_stops_reading_is_dropped() {
    let cluster = cluster(1).await;
    let peer = &cluster.peers[0];
    peer.client().put("a", vec![0; 1 << 20]).await.unwrap();
    let mut stream = TcpStream::connect(&peer.api).unwrap();
    stream.write_all(&b"GET /v1/kv/a HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(64)).unwrap();
    let connection = open_http2(tokio::net::TcpStream::connect(&peer.api).await.unwrap()).await;
    let request = hyper::Request::get("http://localhost/v1/kv/a").body(()).unwrap();
    let mut ready = connection.clone().ready().await.unwrap();
    let (_unread, mut sending) = ready.send_request(request, true).unwrap();
    let reset = tokio::spawn(poll_fn(move |context| sending.poll_reset(context)));

    let started = std::time::Instant::now();
    eventually("the connection is broken", async || stream.write(b"\n").err()).await;
    assert!(started.elapsed().as_secs() >= 20, "a slow client was given no time");
    eventually("the stream is reset", async || reset.is_finished().then_some(())).await;
    assert_eq!(reset.await.unwrap().unwrap(), h2::Reason::CANCEL);
    assert_eq!(http2(&connection, "GET /v1/kv/a", &[], b"").await.1.len(), 1 << 20);
}
