//! Spaces on real peers: using them through any peer, moving them, and getting them back.

use std::collections::BTreeSet;

use pulsetree::{
    Client, Consistency, ErrorCode, ErrorKind, Grants, Op, Right, TentativeState, Txn, Watch,
};
use serde_json::Value;

use crate::support::*;

/// The space `shop` is on the last three of the peers.
async fn with_shop(peers: usize) -> Cluster {
    let zones = Vec::from_iter(
        (0..peers).map(|index| if index + 3 < peers { &[][..] } else { &["--zone", "shop"] }),
    );
    let cluster = Cluster::start(BINARY, &zones).await;
    let made = run(&cluster, 0, &["space", "create", "shop", "--zone", "shop"]).success();
    assert!(made.starts_with("made the space shop on peer"), "{made}");
    cluster
}

fn shop(cluster: &Cluster, peer: usize) -> Client {
    cluster.peers[peer].client().space("shop")
}

async fn value(client: &Client, key: &str) -> String {
    let item = eventually("the key is read", async || client.get(key).await.ok()).await;
    item.map(|it| String::from_utf8(it.value).unwrap()).unwrap_or_default()
}

fn space_directories(peer: &Peer) -> Vec<std::path::PathBuf> {
    std::fs::read_dir(peer.data.join("spaces"))
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().path())
        .collect()
}

async fn await_peers(cluster: &Cluster, names: &[&str]) {
    eventually("the space has these peers", async || {
        let space = cluster.peers[0].operator().spaces().await.ok()?.pop()?;
        let is_so = BTreeSet::from_iter(space.peers.iter().map(String::as_str))
            == BTreeSet::from_iter(names.iter().copied());
        (is_so && space.peers.len() == names.len() && space.primary && !space.rebalancing)
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn everything_works_in_a_space_through_its_own_peers_and_through_others() {
    let cluster = with_shop(4).await;
    for peer in [0, 1] {
        let (client, key) = (shop(&cluster, peer), |name| format!("{peer}/{name}"));
        let mut watcher = client.watch(&Watch::prefix(key("w"))).await.unwrap();
        let revision = client.put(key("watched"), "1").await.unwrap();
        let change = eventually("the event comes", async || {
            Some(watcher.next().await.unwrap()).filter(|it| !it.events.is_empty())
        })
        .await;
        assert_eq!(change.revision, revision);
        client.put(key("large"), vec![7; 1 << 20]).await.unwrap();
        assert_eq!(client.get(key("large")).await.unwrap().unwrap().value, vec![7; 1 << 20]);
        assert_eq!(
            client
                .with_consistency(Consistency::Local)
                .get(key("watched"))
                .await
                .unwrap()
                .unwrap()
                .value,
            b"1"
        );
        let accepted = client.tentative(&Txn::new().then(Op::add(key("sold"), 2))).await.unwrap();
        assert_eq!(
            client.tentative_wait(accepted.id.unwrap()).await.unwrap().state,
            TentativeState::Committed
        );
        let at =
            |arguments: &[&str]| run(&cluster, peer, &[arguments, &["--space", "shop"]].concat());
        at(&["put", &key("brief"), "x", "--ttl", "1s"]).success();
        eventually("the lease has ended", async || {
            client.get(key("brief")).await.unwrap().is_none().then_some(())
        })
        .await;
        at(&["isolation", "set", "n/", "interval"]).success();
        at(&["lock", "door", "--", "true"]).success();
        assert!(at(&["export"]).success().contains(&key("sold")));
        assert!(at(&["status"]).success().contains("in the primary component of the space shop."));
        let metrics = http(&cluster.peers[peer], "GET /v1/spaces/shop/metrics", &[], "");
        assert!(String::from_utf8(metrics.body).unwrap().contains("pulsetree_weight_voters 3"));
    }
    assert_eq!(items(&cluster.client(), "").await, []);
    assert!(cluster.client().status().await.unwrap().isolation.is_empty());
    assert!(space_directories(&cluster.peers[0]).is_empty());
    let metrics = String::from_utf8(http(&cluster.peers[1], "GET /metrics", &[], "").body).unwrap();
    assert!(metrics.contains("pulsetree_space_revision{space=\"shop\"}"), "{metrics}");
    assert_eq!(http(&cluster.peers[1], "PUT /v1/spaces/default/kv/a", &[], "1").status, 200);
    assert_eq!(value(&cluster.client(), "a").await, "1");
}

#[tokio::test]
async fn transactions_and_idempotency_keys_hold_whichever_peer_is_asked() {
    let cluster = with_shop(5).await;
    let [first, second, member] = [0, 1, 2].map(|index| &cluster.peers[index]);
    let add = |peer| {
        http(
            peer,
            "POST /v1/spaces/shop/txn",
            &["Idempotency-Key: once"],
            r#"{"then": [{"add": {"key": "n", "by": 1}}]}"#,
        )
        .json()
    };
    assert_eq!([add(first), add(second)], [add(member), add(member)]);
    assert_eq!(value(&shop(&cluster, 0), "n").await, "1");
    let id = http(first, "POST /v1/spaces/shop/transactions", &[], "{}").json()["id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(http(second, &format!("PUT /v1/spaces/shop/kv/n?txn={id}"), &[], "5").status, 200);
    http(first, &format!("PUT /v1/kv/n?txn={id}"), &[], "6").assert_error(
        404,
        "no_such_transaction",
        "another space",
    );
    assert_eq!(
        http(&cluster.peers[4], &format!("POST /v1/spaces/shop/transactions/{id}/commit"), &[], "")
            .status,
        200
    );
    assert_eq!(value(&shop(&cluster, 0), "n").await, "5");
}

#[tokio::test]
async fn mistakes_with_spaces_get_clear_refusals() {
    let cluster = with_shop(3).await;
    let (peer, fails) = (&cluster.peers[0], |arguments: &[&str], code, words| {
        run(&cluster, 0, arguments).assert_failure(code, words)
    });
    http(peer, "GET /v1/spaces/shoq/kv/a", &[], "").assert_error(404, "no_such_space", "\"shoq\"");
    for name in ["", "a%2Fb", "..", "a,b", &"x".repeat(64)] {
        http(peer, &format!("GET /v1/spaces/{name}/kv/a"), &[], "").assert_error(
            400,
            "bad_request",
            "name",
        );
    }
    http(peer, "GET /v1/spaces/shop/users", &[], "").assert_error(
        404,
        "no_such_route",
        "whole cluster",
    );
    let spanning = r#"{"then": [{"put": {"key": "a", "value": "1", "space": "default"}}]}"#;
    http(peer, "POST /v1/spaces/shop/txn", &[], spanning).assert_error(
        400,
        "bad_request",
        "no request spans spaces",
    );
    fails(&["get", "a", "--space", "shop,default"], 2, "no request spans spaces");
    fails(&["space", "create", "shop", "--peers", "peer0"], 3, "already");
    fails(&["space", "create", "default", "--peers", "peer0"], 3, "already");
    fails(&["space", "create", "other", "--peers", "peer0,nobody"], 3, "no peer \"nobody\"");
    fails(&["space", "create", "other", "--zone", "moon"], 3, "zone \"moon\"");
    fails(&["space", "delete", "default"], 3, "cannot be deleted");
    fails(&["peer", "remove", "peer1", "--space", "shop"], 2, "space remove shop");
    fails(&["user", "add", "till", "--space", "shoq"], 3, "no space");
    run(&cluster, 0, &["space", "create", "solo", "--peers", "peer2"]).success();
    fails(&["space", "remove", "solo", "peer2"], 3, "no peer would have a vote");
    fails(&["space", "remove", "solo", "peer1"], 3, "not in the space");
    fails(&["peer", "remove", "peer2"], 3, "only peer of the space \"solo\"");
}

#[tokio::test]
async fn a_space_moves_to_other_peers_under_load_and_is_then_deleted() {
    let cluster = with_shop(6).await;
    fill(&shop(&cluster, 0), 2000).await;
    let (mut load, client) = (Load::default(), cluster.client().space("shop"));
    load.spawn(move |_| {
        let client = client.clone();
        async move {
            client
                .add("count", 1)
                .await
                .inspect_err(|it| assert_eq!(it.kind(), ErrorKind::NotDone, "{it}"))
                .is_ok()
        }
    });
    for (verb, peer) in [
        ("add", "peer0"),
        ("add", "peer1"),
        ("remove", "peer3"),
        ("add", "peer2"),
        ("remove", "peer4"),
        ("remove", "peer5"),
    ] {
        run(&cluster, 5, &["space", verb, "shop", peer]).success();
        load.advance(10).await;
    }
    let added = load.finish().await;
    await_peers(&cluster, &["peer0", "peer1", "peer2"]).await;
    assert_filled(&shop(&cluster, 5), 2000).await;
    assert_eq!(value(&shop(&cluster, 4), "count").await, added.to_string());
    run(&cluster, 0, &["space", "add", "shop", "peer1", "--weight", "3"]).success();
    assert_eq!(
        shop(&cluster, 1).status().await.unwrap().peers.iter().map(|it| it.weight).sum::<u32>(),
        5
    );
    let [mut early, mut late] = [
        shop(&cluster, 1)
            .with_consistency(Consistency::Local)
            .watch(&Watch::prefix(""))
            .await
            .unwrap(),
        shop(&cluster, 4).watch(&Watch::prefix("")).await.unwrap(),
    ];
    run(&cluster, 4, &["space", "delete", "shop"]).success();
    let ending = async |watcher: &mut pulsetree::Watcher| {
        eventually("the watch ends", async || watcher.next().await.err()).await.error_code()
    };
    assert_eq!(ending(&mut early).await, ErrorCode::NoSuchSpace);
    assert_eq!(
        shop(&cluster, 4).put("late", "").await.unwrap_err().error_code(),
        ErrorCode::NoSuchSpace
    );
    eventually("no peer has its files", async || {
        cluster.peers.iter().all(|it| space_directories(it).is_empty()).then_some(())
    })
    .await;
    run(&cluster, 0, &["space", "create", "shop", "--peers", "peer0"]).success();
    assert_eq!(items(&shop(&cluster, 3), "").await, []);
    assert_eq!(ending(&mut late).await, ErrorCode::Compacted);
}

#[tokio::test]
async fn a_space_goes_on_without_the_cluster_and_a_revocation_names_its_peers() {
    let mut cluster = with_shop(7).await;
    let credential =
        run(&cluster, 0, &["user", "add", "till", "--space", "shop", "--write", ""]).success();
    let unpacked = run_with(
        cluster.command(["credential", "etcdctl", "--credential-file", "/dev/stdin"]),
        credential.as_bytes(),
    )
    .success();
    let place = |peer: &Peer| unpacked.find(&peer.api).unwrap();
    assert!(cluster.peers[4..].iter().all(|it| place(it) < place(&cluster.peers[0])), "{unpacked}");
    let till = |cluster: &Cluster, peer: usize| {
        Client::builder([&cluster.peers[peer].api]).credential(&credential).build().unwrap()
    };
    till(&cluster, 0).put("stock", "1").await.unwrap();
    eventually("all have stored the user", async || {
        cluster.peers[0]
            .operator()
            .status()
            .await
            .ok()?
            .unaware_of_revocation
            .is_empty()
            .then_some(())
    })
    .await;
    for peer in &mut cluster.peers[4..] {
        peer.kill();
    }
    assert_eq!(till(&cluster, 0).get("stock").await.unwrap_err().kind(), ErrorKind::NotDone);
    let removed = run(&cluster, 0, &["user", "remove", "till"]);
    assert!(
        removed.code == 0 && ["peer4", "peer5", "peer6"].iter().all(|it| removed.err.contains(it)),
        "{removed:?}"
    );
    for peer in &mut cluster.peers[..4] {
        peer.kill();
    }
    for peer in &mut cluster.peers[4..] {
        peer.start();
    }
    eventually("the space takes writes", async || till(&cluster, 5).put("stock", "2").await.ok())
        .await;
    assert_eq!(
        shop(&cluster, 5).get("stock").await.unwrap_err().error_code(),
        ErrorCode::Unauthenticated
    );
    for peer in &mut cluster.peers[..4] {
        peer.start();
    }
    eventually("the user is refused", async || {
        till(&cluster, 5)
            .get("stock")
            .await
            .err()
            .filter(|it| it.error_code() == ErrorCode::Unauthenticated)
    })
    .await;
    assert_eq!(value(&cluster.peers[0].operator().space("shop"), "stock").await, "2");
}

#[tokio::test]
async fn a_user_has_only_its_own_spaces() {
    let cluster = with_shop(4).await;
    run(&cluster, 0, &["space", "create", "other", "--peers", "peer0"]).success();
    let operator = cluster.peers[0].operator();
    let user = async |name, grants: Grants| {
        let credential = operator.add_user(name, &grants).await.unwrap();
        [0, 1].map(|peer| {
            Client::builder([&cluster.peers[peer].api]).credential(&credential).build().unwrap()
        })
    };
    let is_denied = |error: Option<pulsetree::Error>| {
        error.is_some_and(|it| it.error_code() == ErrorCode::PermissionDenied)
    };
    for owner in user("owner", Grants::new().space("shop").role("root")).await {
        owner.put("a", "1").await.unwrap();
        owner.compact(None).await.unwrap();
        for elsewhere in ["default", "other", "unknown"].map(|name| owner.space(name)) {
            assert!(
                is_denied(elsewhere.get("a").await.err())
                    && is_denied(elsewhere.status().await.err())
                    && is_denied(elsewhere.leases().await.err())
            );
        }
        assert!(
            is_denied(owner.add_user("more", &Grants::new()).await.err())
                && is_denied(owner.spaces().await.err())
        );
    }
    for plain in user("plain", Grants::new().write("")).await {
        plain.put("a", "2").await.unwrap();
        assert!(is_denied(plain.space("shop").get("a").await.err()));
    }
    for watcher in user("watcher", Grants::new().write("").right(Right::Monitor)).await {
        watcher.space("shop").status().await.unwrap();
        assert!(is_denied(watcher.space("shop").get("a").await.err()));
        assert!(is_denied(
            watcher.space("shop").grant(std::time::Duration::from_secs(60)).await.err()
        ));
    }
    let [both, _] = user("both", Grants::new().read("a").space("shop").space("default")).await;
    assert_eq!([value(&both, "a").await, value(&both.space("default"), "a").await], ["1", "2"]);
    assert!(is_denied(both.put("a", "3").await.err()));
    let mut watch = both.space("default").watch(&Watch::prefix("a")).await.unwrap();
    run(&cluster, 0, &["user", "revoke", "both", "--in-space", "default"]).success();
    assert!(is_denied(Some(eventually("the watch ends", async || watch.next().await.err()).await)));
    run(&cluster, 0, &["user", "revoke", "both", "--in-space", "shop"])
        .assert_failure(3, "home space");
    run(&cluster, 0, &["user", "grant", "plain", "--in-space", "shop"])
        .assert_failure(3, "home space");
    let guest = run(&cluster, 0, &["user", "add", "guest", "--space", "default", "--role", "root"])
        .success();
    let guest = Client::from_credential(guest).unwrap();
    guest.put("a", "3").await.unwrap();
    assert!(
        is_denied(guest.add_user("more", &Grants::new()).await.err())
            && is_denied(guest.space("shop").get("a").await.err())
    );
    for (space, status) in [("shop", 200), ("unknown", 503)] {
        assert_eq!(
            http(&cluster.peers[0], &format!("GET /v1/spaces/{space}/readyz"), &[], "").status,
            status
        );
    }
    run(&cluster, 0, &["space", "delete", "shop"]).success();
    run(&cluster, 0, &["space", "create", "shop", "--peers", "peer0"])
        .assert_failure(3, "earlier space of that name");
}

#[tokio::test]
async fn a_forward_that_gets_no_answer_is_unknown_and_the_next_finds_another_member() {
    let mut cluster = with_shop(5).await;
    for peer in 2..5 {
        eventually("each member is fit", async || shop(&cluster, peer).put("a", "0").await.ok())
            .await;
    }
    let serving = eventually("a fit member serves", async || {
        shop(&cluster, 0).status().await.ok().filter(|it| it.primary)
    })
    .await
    .name;
    let member = cluster.peers.iter().position(|it| it.name == serving).unwrap();
    cluster.peers[member].freeze();
    http(&cluster.peers[0], "PUT /v1/spaces/shop/kv/a", &[], "1").assert_error(504, "unknown", "");
    cluster.peers[member].kill();
    eventually("another member serves", async || shop(&cluster, 0).put("a", "2").await.ok()).await;
}

#[tokio::test]
async fn a_peer_that_lost_its_files_of_a_space_goes_on_without_it_until_it_is_added_again() {
    let mut cluster = with_shop(3).await;
    fill(&shop(&cluster, 0), 100).await;
    let problem = async |peer: &Peer| {
        peer.client().status().await.ok()?.problems.into_iter().find(|it| it.code == "space_failed")
    };
    for is_missing in [true, false] {
        cluster.peers[2].stop().await;
        let (files, copy) =
            (space_directories(&cluster.peers[2]).remove(0), cluster.path().join("copy"));
        if !is_missing {
            // The copy is of the same run, and the other members are not there to object to it.
            cluster.peers[2].start();
            eventually("it runs the space", async || {
                shop(&cluster, 2).status().await.ok().filter(|it| it.name == "peer2" && it.primary)
            })
            .await;
            cluster.peers[2].freeze();
            copy_files(&files, &copy);
            cluster.peers[2].signal(rustix::process::Signal::CONT);
            eventually("it takes a write", async || shop(&cluster, 2).put("later", "").await.ok())
                .await;
            fill(&shop(&cluster, 2), 100).await;
            for peer in cluster.peers.iter_mut().rev() {
                peer.stop().await;
            }
        }
        std::fs::remove_dir_all(&files).unwrap();
        if !is_missing {
            copy_files(&copy, &files);
        }
        cluster.peers[2].start();
        let found = eventually("it tells of that", async || problem(&cluster.peers[2]).await).await;
        assert!(found.advice.contains("pulsetree space add shop peer2"), "{found:?}");
        if !is_missing {
            cluster.peers[..2].iter_mut().for_each(Peer::start);
        }
        cluster.await_steady().await;
        value(&shop(&cluster, 2), "key/0").await;
        assert_filled(&shop(&cluster, 2), 100).await;
        run(&cluster, 2, &["space", "add", "shop", "peer2"]).success();
        await_peers(&cluster, &["peer0", "peer1", "peer2"]).await;
        eventually("it is well", async || problem(&cluster.peers[2]).await.is_none().then_some(()))
            .await;
    }
}

#[tokio::test]
async fn removing_and_rejoining_a_peer_need_the_consent_of_its_spaces() {
    let mut cluster = with_shop(7).await;
    fill(&shop(&cluster, 0), 100).await;
    cluster.peers[6].kill();
    std::fs::remove_dir_all(&cluster.peers[6].data).unwrap();
    cluster.peers[6].arguments.push("--rejoin".to_owned());
    cluster.peers[6].start();
    eventually("it has its part again", async || {
        shop(&cluster, 6).status().await.ok().filter(|it| it.name == "peer6" && it.keys == 100)
    })
    .await;
    await_peers(&cluster, &["peer4", "peer5", "peer6"]).await;
    run(&cluster, 0, &["space", "add", "shop", "peer3"]).success();
    run(&cluster, 0, &["peer", "remove", "peer6"]).success();
    cluster.peers[6].ended().await;
    await_peers(&cluster, &["peer3", "peer4", "peer5"]).await;
    cluster.await_steady().await;
    for peer in &mut cluster.peers[4..6] {
        peer.kill();
    }
    eventually("the space has lost its majority", async || {
        shop(&cluster, 3).status().await.ok().filter(|it| !it.primary)
    })
    .await;
    run(&cluster, 0, &["peer", "remove", "peer5"])
        .assert_failure(3, "the space \"shop\" cannot let \"peer5\" go");
    let forced = run(&cluster, 0, &["peer", "remove", "peer5", "--force", "--json"]).success();
    assert_eq!(serde_json::from_str::<Value>(&forced).unwrap()["endangered"][0], "shop");
}

#[tokio::test]
async fn a_space_that_lost_its_majority_is_recovered_alone() {
    let mut cluster = with_shop(7).await;
    fill(&shop(&cluster, 4), 100).await;
    let (old, last) = (
        cluster.client().spaces().await.unwrap().remove(0).id,
        shop(&cluster, 4).put("last", "1").await.unwrap(),
    );
    for peer in &mut cluster.peers[4..] {
        peer.kill();
    }
    run(&cluster, 0, &["recover", "--space", "shop", "--yes"]).assert_failure(3, "locked");
    let told = run(&cluster, 4, &["recover", "--space", "shop", "--yes"]).success();
    assert!(
        told.contains("cannot stop the space's old peers") && told.contains("recovered 101 keys"),
        "{told}"
    );
    cluster.peers[4].start();
    assert!(
        eventually("it serves", async || shop(&cluster, 0).put("next", "").await.ok()).await > last
    );
    assert_filled(&shop(&cluster, 0), 100).await;
    assert_ne!(cluster.client().spaces().await.unwrap()[0].id, old);
    cluster.peers[5].start();
    eventually("the old member has stepped aside", async || {
        cluster.peers[5].data.join("set-aside-shop-1/log.redb").exists().then_some(())
    })
    .await;
    run(&cluster, 0, &["space", "add", "shop", "peer5"]).success();
    assert_eq!(shop(&cluster, 5).status().await.unwrap().keys, 102);
}

#[tokio::test]
async fn recovering_the_cluster_keeps_the_spaces_that_it_can_and_names_the_others() {
    let mut cluster = with_shop(3).await;
    run(&cluster, 0, &["space", "create", "far", "--peers", "peer2"]).success();
    run(&cluster, 0, &["space", "create", "twice", "--peers", "peer0"]).success();
    fill(&shop(&cluster, 0), 100).await;
    for peer in &mut cluster.peers {
        peer.stop().await;
    }
    run(&cluster, 0, &["recover", "--space", "twice", "--yes"]).success();
    let told = run(&cluster, 0, &["recover", "--yes"]).success();
    assert!(
        told.contains("The space far WILL BE LEFT OUT") && told.contains("The space shop:"),
        "{told}"
    );
    run(&cluster, 0, &["recover", "--space", "far", "--with", "peer2", "--yes"]).success();
    cluster.peers[0].start();
    eventually("all are listed", async || {
        cluster
            .client()
            .spaces()
            .await
            .ok()
            .filter(|all| all.len() == 3 && all.iter().all(|it| it.primary))
    })
    .await;
    assert_filled(&shop(&cluster, 0), 100).await;
}

#[tokio::test]
async fn a_space_is_backed_up_and_restored_under_any_free_name() {
    let mut cluster = with_shop(4).await;
    fill(&shop(&cluster, 0), 100).await;
    assert!(run(&cluster, 0, &["backup", "one"]).err.contains("not shop"));
    run(&cluster, 0, &["backup", "all", "--keep", "1", "--all-spaces"]).success();
    let file = std::fs::read_dir(cluster.path().join("all/spaces/shop"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    cluster.peers[1].stop().await;
    run(&cluster, 1, &["restore", file.to_str().unwrap(), "--space", "shop"])
        .assert_failure(3, "already");
    run(&cluster, 1, &["restore", file.to_str().unwrap(), "--space", "copy"]).success();
    cluster.peers[1].start();
    let copy = cluster.peers[0].client().space("copy");
    eventually("it serves", async || copy.get("key/0").await.ok()).await;
    assert_filled(&copy, 100).await;
    assert_filled(&restore(&file).await.client(), 100).await;
}

#[tokio::test]
async fn a_mirror_of_a_space_serves_a_member_that_is_alone() {
    let mut cluster = Cluster::start(BINARY, &[&["--space-mirror", "shop=key/"], &[], &[]]).await;
    run(
        &cluster,
        0,
        &["space", "create", "shop", "--peers", "peer0,peer1,peer2", "--replicas", "1"],
    )
    .success();
    fill(&shop(&cluster, 0), 50).await;
    let revision = shop(&cluster, 0).status().await.unwrap().revision;
    eventually("the mirror is whole", async || {
        shop(&cluster, 0).status().await.ok().filter(|it| it.mirror_revision >= Some(revision))
    })
    .await;
    for peer in &mut cluster.peers[1..] {
        peer.kill();
    }
    assert_filled(&shop(&cluster, 0).with_consistency(Consistency::Local), 50).await;
}

#[tokio::test]
async fn a_space_that_is_set_aside_leaves_its_tentative_transactions_for_a_person() {
    let mut cluster = with_shop(5).await;
    eventually("its own member serves", async || {
        shop(&cluster, 2).status().await.ok().filter(|it| it.name == "peer2" && it.primary)
    })
    .await;
    cluster.peers[3..].iter_mut().for_each(Peer::kill);
    shop(&cluster, 2).tentative(&Txn::new().then(Op::put("unsettled", "1"))).await.unwrap();
    eventually("the cluster has a root", async || cluster.client().put("a", "").await.ok()).await;
    run(&cluster, 0, &["space", "delete", "shop", "--force"]).success();
    eventually("the files are set aside", async || {
        cluster.peers[2].data.join("set-aside-shop-1").exists().then_some(())
    })
    .await;
    let saved = std::fs::read_dir(&cluster.peers[2].data)
        .unwrap()
        .map(|it| it.unwrap().path())
        .find(|it| it.extension().is_some_and(|it| it == "jsonl"));
    let line = std::fs::read_to_string(saved.unwrap()).unwrap();
    assert_eq!(http(&cluster.peers[0], "POST /v1/txn", &[], line).status, 200);
    assert_eq!(value(&cluster.client(), "unsettled").await, "1");
}

#[tokio::test]
async fn a_peer_restarts_with_as_many_spaces_as_it_may_have() {
    let mut cluster = crate::support::cluster(1).await;
    let create = |cluster: &Cluster, number| {
        run(cluster, 0, &["space", "create", &format!("s{number}"), "--peers", "peer0"])
    };
    for number in 0..128 {
        create(&cluster, number).success();
    }
    create(&cluster, 128).assert_failure(3, "128 spaces");
    cluster.peers[0].kill();
    cluster.peers[0].start();
    let are_well =
        |all: &Vec<pulsetree::Space>| all.len() == 128 && all.iter().all(|it| it.primary);
    eventually("all have started", async || cluster.client().spaces().await.ok().filter(are_well))
        .await;
}

#[tokio::test]
async fn a_site_that_is_cut_off_backs_up_shrinks_and_deletes_its_space() {
    let mut cluster = with_shop(6).await;
    fill(&shop(&cluster, 3), 10).await;
    cluster.await_steady().await;
    cluster.peers[..3].iter_mut().for_each(Peer::kill);
    let partly = run(&cluster, 3, &["backup", "all", "--keep", "1", "--all-spaces"]);
    assert!(
        partly.code != 0
            && partly.err.contains("no new backup: default")
            && partly.out.contains("saved 10 keys"),
        "{partly:?}"
    );
    run(&cluster, 3, &["space", "remove", "shop", "peer5"]).success();
    run(&cluster, 3, &["space", "delete", "shop"]).success();
    assert_eq!(
        shop(&cluster, 4).put("late", "").await.unwrap_err().error_code(),
        ErrorCode::NoSuchSpace
    );
}
