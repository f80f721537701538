//! Interactive transactions over HTTP and in the client.

use std::time::Duration;

use pulsetree::{Begin, Client, Error, Item, Op, Range, Txn};
use serde_json::json;
use tokio::task::JoinSet;

use crate::support::*;

fn begin(peer: &Peer, body: &str) -> String {
    http(peer, "POST /v1/transactions", &[], body).json()["id"].as_str().unwrap().to_owned()
}

fn commit(peer: &Peer, id: &str) -> Answer {
    http(peer, &format!("POST /v1/transactions/{id}/commit"), &[], "")
}

fn number(item: Option<Item>) -> i64 {
    item.map_or(0, |item| std::str::from_utf8(&item.value).unwrap().parse().unwrap())
}

async fn total(client: &Client, key: &str) -> i64 {
    number(client.get(key).await.unwrap())
}

#[tokio::test]
async fn over_http_it_sees_its_own_writes_commits_once_and_names_a_conflict() {
    let cluster = cluster(3).await;
    let (peer, client) = (&cluster.peers[1], cluster.client());
    client.put("k/old", "1").await.unwrap();
    let [winner, loser, abandoned] = [(); 3].map(|()| begin(peer, ""));
    for id in [&winner, &loser, &abandoned] {
        assert!(http(peer, &format!("PUT /v1/kv/k/new?txn={id}"), &[], id).status < 300);
        assert!(http(peer, &format!("DELETE /v1/kv/k/old?txn={id}"), &[], "").status < 300);
        let page = http(peer, &format!("GET /v1/kv?prefix=k/&txn={id}"), &[], "").json();
        let [item] = &page["items"].as_array().unwrap()[..] else { panic!("{page}") };
        assert_eq!((&item["value"], &item["version"]), (&json!(id), &json!(0)));
    }
    assert_eq!(client.get("k/new").await.unwrap(), None);
    assert_eq!(http(peer, &format!("DELETE /v1/transactions/{abandoned}"), &[], "").status, 200);
    commit(peer, &abandoned).assert_error(404, "no_such_transaction", "begin again");
    commit(&cluster.peers[0], &winner).assert_error(404, "no_such_transaction", "another peer");
    let revision = commit(peer, &winner).json()["revision"].as_u64().unwrap();
    assert_eq!(commit(peer, &winner).json()["revision"], revision);
    let more = r#"{"then": [{"delete": {"key": "k/new"}}]}"#;
    http(peer, &format!("POST /v1/transactions/{winner}/commit"), &[], more).assert_error(
        409,
        "committing",
        "only repeat",
    );
    let conflict = commit(peer, &loser);
    conflict.assert_error(409, "conflict", "the prefix \"k/\"");
    assert_eq!(conflict.json()["error"]["read"], json!({"prefix": "k/"}));
    let [item] = &items(&client, "k/").await[..] else { panic!() };
    assert_eq!((&item.value[..], item.mod_revision), (winner.as_bytes(), revision));
    let metrics = String::from_utf8(http(peer, "GET /metrics", &[], "").body).unwrap();
    assert!(metrics.contains("\npulsetree_conflicts_total 1\n"), "{metrics}");
}

#[tokio::test]
async fn what_is_too_large_is_refused_and_leaves_the_transaction_as_it_was() {
    let cluster = cluster(1).await;
    let peer = &cluster.peers[0];
    let send = |id: &str, ops: Vec<serde_json::Value>| {
        http(peer, &format!("POST /v1/txn?txn={id}"), &[], json!({"then": ops}).to_string())
    };
    let id = begin(peer, "{}");
    let puts = |count| {
        (0..count).map(|key| json!({"put": {"key": format!("k{key}"), "value": ""}})).collect()
    };
    assert_eq!(send(&id, puts(1000)).status, 200);
    send(&id, puts(25)).assert_error(413, "too_large", "split it");
    send(&id, vec![json!({"txn": {}})]).assert_error(400, "bad_request", "nothing nested");
    assert_eq!(commit(peer, &id).status, 200);
    assert_eq!(items(&cluster.client(), "k").await.len(), 1000);

    let id = begin(peer, "{}");
    let leased = |lease| send(&id, vec![json!({"put": {"key": "a", "value": "", "lease": lease}})]);
    assert!((1..=128).all(|lease| leased(lease).status == 200));
    leased(129).assert_error(413, "too_large", "leases");
    commit(peer, &id).assert_error(404, "no_such_lease", "");

    for _ in 0..4096 {
        drop(begin(peer, r#"{"timeout": 600}"#));
    }
    http(peer, "POST /v1/transactions", &[], "").assert_error(503, "overloaded", "");
}

#[tokio::test]
async fn an_abandoned_one_expires_and_frees_what_it_reserved() {
    let cluster = cluster(3).await;
    let (peer, client) = (&cluster.peers[1], cluster.peers[2].client());
    let id = begin(peer, r#"{"writes": [{"prefix": "a"}], "timeout": 1}"#);
    eventually("the key is free", async || client.put("a1", "x").await.ok()).await;
    commit(peer, &id).assert_error(404, "no_such_transaction", "idle");
}

#[tokio::test]
async fn a_closure_that_always_loses_ends_up_reserving_and_commits() {
    let cluster = cluster(3).await;
    let (client, rival) = (cluster.client(), cluster.peers[2].client());
    let copy = client.transact(async |mut txn| {
        let seen = number(txn.get("hot").await?);
        let added =
            rival.add("hot", 1).await.inspect_err(|error| assert_eq!(error.code(), "reserved"));
        txn.put("copy", seen.to_string());
        Ok::<_, Error>(added.is_ok())
    });
    assert!(!copy.await.unwrap());
    assert_eq!([total(&client, "copy").await, total(&client, "hot").await], [4, 4]);

    let reserving = client
        .begin_with(&Begin::new().reserve("hot").timeout(Duration::from_secs(60)))
        .await
        .unwrap();
    reserving.abandon().await.unwrap();
    assert_eq!(rival.add("hot", 1).await.unwrap(), 5);
}

#[tokio::test]
async fn closures_keep_a_sum_through_the_death_of_their_peer() {
    let mut cluster = cluster(3).await;
    let (root, mut load) = (cluster.root().await, Load::default());
    for _ in 0..6 {
        let client = cluster.client();
        load.spawn(move |turn| {
            let (client, keys) =
                (client.clone(), [turn, turn + 1].map(|at| format!("account{}", at % 4)));
            async move {
                let transfer = client.transact(async |mut txn| {
                    for (key, change) in [(&keys[0], -1), (&keys[1], 1)] {
                        let balance = number(txn.get(key).await?);
                        txn.put(key, (balance + change).to_string());
                    }
                    txn.add("transfers", 1);
                    Ok::<_, Error>(())
                });
                transfer.await.is_ok()
            }
        });
    }
    load.advance(40).await;
    cluster.peers[root].kill();
    load.advance(40).await;
    let (done, client) = (load.finish().await as i64, cluster.client());
    assert_eq!(items(&client, "account").await.into_iter().map(Some).map(number).sum::<i64>(), 0);
    // Each client may have lost the answer to one commit.
    assert!((done..=done + 6).contains(&total(&client, "transfers").await));
}

#[tokio::test]
async fn sixty_four_clients_update_the_same_keys_without_an_abort() {
    let cluster = cluster(3).await;
    let mut clients = JoinSet::new();
    for (index, peer) in (0..64).zip(cluster.peers.iter().cycle()) {
        let client = peer.client();
        clients.spawn(async move {
            for _ in 0..10 {
                let mut txn = client.begin().await.unwrap();
                txn.add("sum", 1);
                for op in [Op::min("least", index), Op::max("most", index), Op::append("log", "x")]
                {
                    txn.write(op);
                }
                txn.commit().await.unwrap();
                client.txn(&Txn::new().then(Op::add("sum", 1))).await.unwrap();
            }
        });
    }
    clients.join_all().await;
    let client = cluster.client();
    assert_eq!(
        [total(&client, "sum").await, total(&client, "least").await, total(&client, "most").await],
        [1280, 0, 63]
    );
    assert_eq!(client.get("log").await.unwrap().unwrap().value.len(), 640);
}

#[tokio::test]
async fn a_summary_of_changing_keys_commits_where_their_prefix_is_set_to_interval() {
    let cluster = cluster(3).await;
    let client = cluster.client();
    let commits = async |arguments: &[&str]| {
        run(&cluster, 0, &[&["isolation"], arguments].concat()).success();
        for key in ["s/k/1", "s/k/2", "s/k/3"] {
            client.add(key, 1).await.unwrap();
        }
        let (mut txn, mut next) =
            (client.begin().await.unwrap(), Some(Range::prefix("s/k/").limit(2)));
        while let Some(range) = next {
            next = range.next(&txn.range(&range).await.unwrap());
        }
        client.add("s/k/3", 1).await.unwrap();
        txn.put("s/sum", "x");
        txn.commit().await.inspect_err(|error| assert_eq!(error.code(), "conflict")).is_ok()
    };
    assert!(!commits(&["set", "s/sum", "strict"]).await);
    assert!(!commits(&["set", "s/", "interval"]).await);
    assert!(commits(&["unset", "s/sum"]).await);
    assert_eq!(
        run(&cluster, 1, &["isolation", "list"]).success().trim(),
        "\"s/\"\tinterval\nall other keys are strict"
    );
}
