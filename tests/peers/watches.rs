//! Watches and leases, over HTTP and through the client and the commands.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use pulsetree::{Guard, LeaseId, Op, Txn, Watch};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_watcher_misses_and_repeats_nothing_while_its_peers_die() {
    let mut cluster = cluster(5).await;
    let mut watcher = cluster.client().watch(&Watch::prefix("n/")).await.unwrap();
    let (mut load, client) = (Load::default(), cluster.client());
    load.spawn(move |_| {
        let (client, both) =
            (client.clone(), Txn::new().then(Op::add("n/a", 1)).then(Op::add("n/b", 1)));
        async move { client.txn(&both).await.is_ok() }
    });
    for count in 1..=300 {
        let events = watcher.next().await.unwrap().events;
        let seen: Vec<_> =
            events.into_iter().map(|event| (event.key, event.item.unwrap().value)).collect();
        assert_eq!(seen, ["n/a", "n/b"].map(|key| (key.into(), count.to_string().into_bytes())));
        match count {
            100 => cluster.peers[0].kill(),
            200 => cluster.peers[1].kill(),
            _ => {}
        }
    }
    load.finish().await;
}

#[tokio::test]
async fn a_revision_larger_than_a_page_arrives_as_one_change() {
    let cluster = cluster(4).await;
    let client = cluster.client();
    fill(&client, 30_000).await;
    let mut watcher = client.watch(&Watch::prefix("key/").with_previous()).await.unwrap();
    let revision = client.txn(&Txn::new().then(Op::delete_prefix("key/"))).await.unwrap().revision;
    let change = watcher.next().await.unwrap();
    assert_eq!(
        (change.revision, change.events.len(), watcher.revision()),
        (revision, 30_000, revision)
    );
    assert!(change.events.is_sorted_by(|a, b| a.key < b.key));
    assert!(
        change
            .events
            .iter()
            .all(|it| it.item.is_none() && it.previous.as_ref().unwrap().value == it.key[4..])
    );
}

#[tokio::test]
async fn the_stream_is_server_sent_events_that_resume_and_report_compaction() {
    let cluster = Cluster::start(BINARY, &[&["--retention", "1s"]]).await;
    let (peer, client) = (&cluster.peers[0], cluster.client());
    let mut stream = TcpStream::connect(&peer.api).unwrap();
    let first = client.put("a", "1").await.unwrap();
    let second = client.put("a", "line\n\nbreak").await.unwrap();
    write!(stream, "GET /v1/watch?key=a&from=1 HTTP/1.0\r\nLast-Event-ID: {first}\r\n\r\n")
        .unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    let head: Vec<_> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
    assert!(head.contains(&"content-type: text/event-stream".to_owned()), "{head:?}");
    let item = json!({"key": "a", "value": "line\n\nbreak", "mod_revision": second, "create_revision": first, "version": 2});
    let data = lines.find_map(|line| {
        Some(line.strip_prefix("data: ")?.to_owned()).filter(|it| it.contains("events"))
    });
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&data.unwrap()).unwrap(),
        json!({"revision": second, "events": [{"put": item}]})
    );
    assert_eq!(lines.next().unwrap(), format!("id: {second}"));

    eventually("it compacts", async || {
        (client.status().await.ok()?.compacted_revision == second).then_some(())
    })
    .await;
    http(peer, &format!("GET /v1/watch?prefix=&from={first}"), &[], "").assert_error(
        410,
        "compacted",
        &second.to_string(),
    );
    http(peer, "GET /v1/watch?key=a&prefix=b", &[], "").assert_error(
        400,
        "bad_request",
        "exactly one",
    );
    http(peer, "GET /v1/watch", &["Last-Event-ID: x"], "").assert_error(
        400,
        "bad_request",
        "Last-Event-ID",
    );
    let printed = run(
        &cluster,
        0,
        &["watch", "a", "--from", &second.to_string(), "--count", "1", "--previous"],
    );
    assert_eq!(printed.success(), format!("{second}\tput\ta\tline\\n\\nbreak\twas\t1\n"));
}

#[tokio::test]
async fn a_lease_lives_while_renewed_and_its_keys_go_together() {
    let mut cluster = cluster(5).await;
    let client = cluster.client();
    let id = client.grant(Duration::from_secs(600)).await.unwrap().id;
    let keys = (0..20).map(|index| format!("held/{index:02}"));
    client
        .txn(&keys.clone().map(|key| Op::put_leased(key, "", id)).fold(Txn::new(), Txn::then))
        .await
        .unwrap();
    for peer in &mut cluster.peers {
        peer.kill();
    }
    for peer in &mut cluster.peers {
        peer.start();
    }
    cluster.await_steady().await;
    assert_eq!(client.renew(id).await.unwrap().ttl, 600);
    assert_eq!(
        client.lease_keys(id).await.unwrap(),
        keys.map(String::into_bytes).collect::<Vec<_>>()
    );
    assert!(
        client.txn(&Txn::new().when(Guard::lease("held/03", Some(id)))).await.unwrap().succeeded
    );

    let mut watcher = client.watch(&Watch::prefix("held/")).await.unwrap();
    let revision = client.revoke(id).await.unwrap();
    let change = watcher.next().await.unwrap();
    assert_eq!((change.revision, change.events.len()), (revision, 20));
    assert_eq!(client.put_leased("late", "", id).await.unwrap_err().code(), "no_such_lease");

    let short = eventually("a key is put in time", async || {
        let short = client.grant(Duration::from_secs(1)).await.unwrap().id;
        client.put_leased("held/short", "", short).await.ok().map(|_| short)
    })
    .await;
    assert_eq!(watcher.next().await.unwrap().events[0].item.as_ref().unwrap().lease, Some(short));
    assert_eq!(watcher.next().await.unwrap().events[0].item, None);
    assert_eq!(client.renew(short).await.unwrap_err().code(), "no_such_lease");
}

#[tokio::test]
async fn leases_have_commands_and_survive_a_restore() {
    let cluster = cluster(1).await;
    let id = run(&cluster, 0, &["lease", "grant", "10m"]).success().trim().to_owned();
    run(&cluster, 0, &["put", "a\x1b", "1", "--lease", &id]).success();
    let shown = run(&cluster, 0, &["lease", "show", &id]).success();
    assert!(
        shown.contains("of 600 s left") && shown.lines().count() == 2 && !shown.contains('\x1b'),
        "{shown}"
    );
    assert!(run(&cluster, 0, &["lease", "list"]).success().starts_with(&id));
    run(&cluster, 0, &["lease", "renew", "5", "--keep"]).assert_failure(1, "no lease 5");
    let grant = |body: &str| http(&cluster.peers[0], "POST /v1/leases", &[], body);
    grant(r#"{"ttl": 0}"#).assert_error(400, "bad_request", "`ttl` must be");
    grant(&format!(r#"{{"ttl": 5, "id": {id}}}"#)).assert_error(409, "lease_exists", &id);

    run(&cluster, 0, &["backup", "backup"]).success();
    let restored = restore(&cluster.path().join("backup")).await;
    let (client, lease) = (restored.client(), LeaseId(id.parse().unwrap()));
    assert_eq!(client.lease(lease).await.unwrap().ttl, 600);
    assert_eq!(client.get("a\x1b").await.unwrap().unwrap().lease, Some(lease));
    run(&restored, 0, &["lease", "revoke", &id]).success();
    assert_eq!(client.get("a\x1b").await.unwrap(), None);
}
