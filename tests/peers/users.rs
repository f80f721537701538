//! Users and roles, through the HTTP API, the Rust client and the commands.

use pulsetree::{
    Access, Client, Comparison, Consistency, Error, ErrorCode, Grants, Guard, KeySet, Op, Range,
    Right, Txn, Watch,
};
use serde_json::{Value, json};
use std::time::Duration;

use crate::support::*;

/// Returns the user's credential.
async fn add(peer: &Peer, name: &str, grants: Grants) -> String {
    peer.operator().add_user(name, &grants).await.unwrap()
}

fn at(peer: &Peer, credential: &str) -> Client {
    Client::builder([&peer.api]).credential(credential).build().unwrap()
}

fn bearer(credential: &str) -> String {
    format!("Authorization: Bearer {credential}")
}

#[track_caller]
fn assert_denied<T: std::fmt::Debug>(outcome: Result<T, Error>) {
    assert_eq!(outcome.unwrap_err().error_code(), ErrorCode::PermissionDenied);
}

/// A new route fails this test until it has a line here. Each request is about the key `secret`, or
/// about things of another user's that hold that key.
#[tokio::test]
async fn every_route_has_a_rule_and_refuses_strangers_and_users_without_permission() {
    let cluster = Cluster::start(BINARY, &[&["--mirror", "secret"]]).await;
    let (peer, root) = (&cluster.peers[0], cluster.peers[0].operator());
    let lease = root.grant(Duration::from_secs(600)).await.unwrap().id;
    root.put_leased("secret", "the-value", lease).await.unwrap();
    let doomed = root.tentative(&Txn::new().then(Op::add("secret", 1))).await.unwrap().id.unwrap();
    root.tentative_wait(doomed).await.unwrap();
    let (owner, nobody) = (
        bearer(&add(peer, "owner", Grants::new().write("")).await),
        bearer(&add(peer, "nobody", Grants::new().write("own/")).await),
    );
    let session = http(peer, "POST /v1/transactions", &[&owner], "{}").json()["id"]
        .as_str()
        .unwrap()
        .to_owned();

    run(&cluster, 0, &["space", "create", "shop", "--peers", "peer0"]).success();
    let description = http(peer, "GET /openapi.json", &[&owner], "").json();
    let mut walked = 0;
    for (path, item) in description["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let (open, forbidden, unknown) = (None, Some(403), Some(404));
            let (status, id, body) = match operation["operationId"].as_str().unwrap() {
                "health" | "alive" | "ready" | "etcdVersion" | "dashboard" | "logIn" => {
                    (open, String::new(), json!({}))
                }
                // These tell nothing of others, or leave out what the caller may not see.
                "describe" | "identity" | "listLeases" | "listTentative" => {
                    (Some(200), String::new(), json!({}))
                }
                "getLease" => (Some(200), lease.to_string(), json!({})),
                "grant" => (Some(200), String::new(), json!({"ttl": 1})),
                "list" | "get" | "put" | "delete" | "watch" | "compact" => {
                    (forbidden, "secret".into(), json!({}))
                }
                "transact" => {
                    (forbidden, String::new(), json!({"then": [{"get": {"key": "secret"}}]}))
                }
                "begin" => (forbidden, String::new(), json!({"writes": [{"key": "secret"}]})),
                "abandon" | "commit" => (unknown, session.clone(), json!({})),
                "getTentative" | "dismissTentative" | "retryTentative" => {
                    (forbidden, doomed.to_string(), json!({}))
                }
                "revoke" | "leaseKeys" | "renew" => (forbidden, lease.to_string(), json!({})),
                "listUsers" | "addUser" | "changeUser" | "removeUser" | "rotateUser"
                | "listRoles" | "addRole" | "changeRole" | "removeRole" | "setUsersEnabled"
                | "adminStatus" | "changePeer" | "removePeer" | "raiseLevel" | "rotateToken"
                | "setIsolation" | "unsetIsolation" | "setReplicas" | "replaceCa"
                | "listSpaces" | "getSpace" | "createSpace" | "deleteSpace" | "addToSpace"
                | "removeFromSpace" | "backupSettings" | "status" | "ring" | "activity"
                | "metrics" => (forbidden, "nobody".into(), json!({})),
                "healthInSpace" | "aliveInSpace" | "readyInSpace" => {
                    (open, String::new(), json!({}))
                }
                other if other.ends_with("InSpace") => (forbidden, "secret".into(), json!({})),
                other => panic!("{other} has no rule"),
            };
            let target = ["{key}", "{id}", "{name}"]
                .iter()
                .fold(path.replace("{space}", "shop"), |path, it| path.replace(it, &id));
            let request = format!("{} {target}", method.to_uppercase());
            let [stranger, user] = [&[][..], &[&*nobody]]
                .map(|headers| http(peer, &request, headers, body.to_string()));
            assert_eq!(operation["security"] == json!([]), status.is_none(), "{request}");
            if let Some(status) = status {
                assert!(matches!(stranger.status, 401 | 403), "{request}: {}", stranger.status);
                assert_eq!(
                    user.status,
                    status,
                    "{request}: {}",
                    String::from_utf8_lossy(&user.body)
                );
            }
            let said = String::from_utf8_lossy(&[stranger.body, user.body].concat()).into_owned();
            assert!(
                !said.contains("the-value")
                    && (id == doomed.to_string() || !said.contains(&doomed.to_string())),
                "{request}: {said}"
            );
            walked += 1;
        }
    }
    assert!(walked > 50, "{walked}");
    assert_eq!(root.get("secret").await.unwrap().unwrap().value, b"the-value");
    assert!(at(peer, &nobody[22..]).leases().await.unwrap().iter().all(|it| it.id != lease));
}

#[tokio::test]
async fn every_part_of_a_request_is_checked_whichever_branch_would_run() {
    let cluster = Cluster::start(BINARY, &[&["--mirror", "secret"]]).await;
    let peer = &cluster.peers[0];
    let grants = Grants::new()
        .write("shop/")
        .read("config/")
        .permission(KeySet::Prefix(b"drop/".into()), Access::Write);
    let (credential, root) = (add(peer, "shop", grants).await, peer.operator());
    let shop = Client::from_credential(&credential).unwrap();
    let nested = |op| Txn::new().otherwise(Op::txn(Txn::new().otherwise(op)));
    for op in [
        Op::put("shop/a", "1"),
        Op::add("shop/n", 1),
        Op::get("config/a"),
        Op::put("drop/a", "1"),
        Op::delete_prefix("shop/x"),
    ] {
        shop.txn(&Txn::new().then(op.clone())).await.unwrap();
        shop.txn(&nested(op)).await.unwrap();
    }
    let wide = Range::prefix("shop");
    for op in [
        Op::get("secret"),
        Op::put("config/a", ""),
        Op::get("drop/a"),
        Op::add("drop/a", 0),
        Op::append("drop/a", ""),
        Op::range(&wide),
        Op::range(&wide.clone().keys_only()),
        Op::delete_prefix(""),
        Op::put("shop0", ""),
    ] {
        assert_denied(shop.txn(&nested(op.clone())).await);
        assert_denied(shop.tentative(&nested(op)).await);
    }
    assert_denied(
        shop.txn(&Txn::new().when(Guard::mod_revision("secret", Comparison::Equal, 0))).await,
    );
    for consistency in [Consistency::Local, Consistency::Tentative] {
        assert_denied(shop.with_consistency(consistency).get("secret").await);
    }
    let lease = shop.grant(Duration::from_secs(600)).await.unwrap().id;
    shop.put_leased("shop/held", "", lease).await.unwrap();
    assert_eq!(shop.lease_keys(lease).await.unwrap(), [b"shop/held"]);
    root.put_leased("secret", "", lease).await.unwrap();
    assert_denied(shop.put_leased("shop/more", "", lease).await);
    assert_denied(shop.revoke(lease).await);

    let header = bearer(&credential);
    let id = http(peer, "POST /v1/transactions", &[&header], "").json()["id"]
        .as_str()
        .unwrap()
        .to_owned();
    for request in ["GET /v1/kv/secret", "PUT /v1/kv/config/a"] {
        http(peer, &format!("{request}?txn={id}"), &[&header], "").assert_error(
            403,
            "permission_denied",
            "\"shop\" may not",
        );
    }
    assert_eq!(http(peer, &format!("PUT /v1/kv/shop/late?txn={id}"), &[&header], "").status, 200);
    root.change_user("shop", &Grants::new(), &Grants::new().write("shop/")).await.unwrap();
    assert_eq!(
        http(peer, &format!("POST /v1/transactions/{id}/commit"), &[&header], "").status,
        403
    );
    assert!(root.get("shop/late").await.unwrap().is_none());
}

#[tokio::test]
async fn each_user_has_idempotency_keys_of_its_own() {
    let cluster = cluster(1).await;
    let peer = &cluster.peers[0];
    let [ann, bob] = [
        add(peer, "ann", Grants::new().write("")).await,
        add(peer, "bob", Grants::new().write("")).await,
    ];
    let count = |user: &str| {
        let answer = http(
            peer,
            "POST /v1/txn",
            &[&bearer(user), "Idempotency-Key: same"],
            r#"{"then": [{"add": {"key": "n", "by": 1}}]}"#,
        );
        answer.json()["results"][0]["add"]["value"].clone()
    };
    assert_eq!([count(&ann), count(&bob), count(&ann)], [1, 2, 1].map(Value::from));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_has_not_heard_of_a_change_neither_serves_the_revoked_nor_refuses_the_new() {
    let cluster =
        Cluster::start(BINARY, &[&["--root-priority", "9"], &[], &["--require-auth"]]).await;
    let (first, late, root) = (&cluster.peers[0], &cluster.peers[2], cluster.peers[0].operator());
    for round in 0..10 {
        let old = at(late, &add(first, "old", Grants::new().write("")).await);
        old.put("k", "allowed").await.unwrap();
        late.freeze();
        root.remove_user("old").await.unwrap();
        let new = at(late, &add(first, &format!("new{round}"), Grants::new().read("")).await);
        let thaw = async {
            tokio::task::yield_now().await;
            late.signal(rustix::process::Signal::CONT);
        };
        let (put, get, welcome, ()) =
            tokio::join!(old.put("k", "revoked"), old.get("k"), new.get("k"), thaw);
        assert_eq!(
            [put.unwrap_err(), get.unwrap_err()].map(|it| it.error_code()),
            [ErrorCode::Unauthenticated; 2]
        );
        assert_eq!(welcome.unwrap().unwrap().value, b"allowed");
        assert_eq!(root.get("k").await.unwrap().unwrap().value, b"allowed");
    }
}

#[tokio::test]
async fn an_open_watch_ends_with_its_permission_and_shows_nothing_later() {
    let cluster = cluster(3).await;
    let (root, other) = (cluster.peers[0].operator(), &cluster.peers[1]);
    let mut anonymous = other.client().watch(&Watch::prefix("a")).await.unwrap();
    root.add_role("readers", &Grants::new().read("a")).await.unwrap();
    let reader = at(other, &add(&cluster.peers[0], "ann", Grants::new().role("readers")).await);
    let mut watcher = reader.watch(&Watch::prefix("a")).await.unwrap();
    root.put("a", "seen").await.unwrap();
    assert_eq!(anonymous.next().await.unwrap_err().error_code(), ErrorCode::Unauthenticated);
    assert_eq!(watcher.next().await.unwrap().events.len(), 1);
    root.remove_role("readers").await.unwrap();
    root.put("a", "unseen").await.unwrap();
    assert_denied(watcher.next().await);
}

#[tokio::test]
async fn the_rights_are_separate_and_the_commands_work_by_them() {
    let cluster = cluster(1).await;
    let as_user = |credential: &str, arguments: &[&str]| {
        let mut command = cluster.command(arguments);
        command.env("PULSETREE_CREDENTIAL", credential);
        run_with(command, b"")
    };
    let tasks: [&[&str]; 5] =
        [&["backup", "b"], &["status"], &["user", "list"], &["peer", "list"], &["put", "k", "v"]];
    for (right, allowed) in
        [("backup", [0].as_slice()), ("monitor", &[1]), ("administer", &[1, 2, 3])]
    {
        let credential = run(&cluster, 0, &["user", "add", right, "--right", right]).success();
        for (index, task) in tasks.iter().enumerate() {
            let ran = as_user(&credential, task);
            if allowed.contains(&index) {
                drop(ran.success())
            } else {
                ran.assert_failure(3, "permission_denied")
            }
        }
        as_user(&credential, &["invite"]).assert_failure(2, "needs the cluster token");
    }
    let old = run(&cluster, 0, &["user", "add", "shop", "--write", "shop/", "--read", "config/"])
        .success();
    as_user(&old, &["export", "--prefix", "shop/"]).success();
    as_user(&old, &["export"]).assert_failure(3, "may not read");
    let new = run(&cluster, 0, &["user", "rotate", "shop"]).success();
    as_user(&old, &["put", "shop/a", "1"]).assert_failure(3, "has been revoked");
    as_user(&new, &["put", "shop/a", "1"]).success();
    as_user(&new[..new.len() - 9], &["put", "shop/a", "1"]).assert_failure(2, "cut short");
    let listed = run(&cluster, 0, &["user", "list"]).success();
    assert!(
        listed.ends_with("read the prefix \"config/\"; read and write the prefix \"shop/\"\n"),
        "{listed}"
    );
    run(&cluster, 0, &["user", "add", "shop"]).assert_failure(3, "user rotate");
    run(&cluster, 0, &["user", "add", "x", "--role", "absent"]).assert_failure(3, "no_such_role");
    run(&cluster, 0, &["user", "add", "a\nb"]).assert_failure(2, "control characters");
    let log = cluster.peers[0].log();
    assert!(
        log.lines()
            .any(|it| it.contains("made a credential for \"shop\"")
                && it.contains("the data directory")),
        "{log}"
    );
    assert!(
        log.lines().any(|it| it.contains("refused a request") && it.contains("user=\"monitor\"")),
        "{log}"
    );
}

#[tokio::test]
async fn secrets_are_stored_only_as_hashes_and_guessing_is_slowed() {
    let mut cluster = cluster(1).await;
    let (password, root) = ("correct horse", cluster.peers[0].operator());
    let credential = add(&cluster.peers[0], "ann", Grants::new().right(Right::Monitor)).await;
    root.set_password("ann", Some(password)).await.unwrap();
    cluster.peers[0].kill();
    cluster.peers[0].start();
    cluster.await_steady().await;
    let peer = &cluster.peers[0];
    let log_in = |name: &str, password: &str| {
        http(peer, "POST /v1/login", &[], json!({"name": name, "password": password}).to_string())
    };
    let token = log_in("ann", password).json()["token"].as_str().unwrap().to_owned();
    assert_eq!(http(peer, "GET /v1/auth", &[&bearer(&token)], "").json()["user"], "ann");
    log_in(password, password).assert_error(401, "unauthenticated", "the name or the password");

    let guesses = std::thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..40).map(|_| scope.spawn(|| log_in("ann", "guess").status)));
        Vec::from_iter(threads.into_iter().map(|it| it.join().unwrap()))
    });
    assert!(
        guesses.contains(&503) && guesses.iter().all(|it| [401, 503].contains(it)),
        "{guesses:?}"
    );

    peer.operator().set_password("ann", Some("another")).await.unwrap();
    assert_eq!(http(peer, "GET /v1/status", &[&bearer(&token)], "").status, 401);
    let files =
        std::fs::read_dir(&peer.data).unwrap().map(|it| std::fs::read(it.unwrap().path()).unwrap());
    for bytes in files.chain([peer.log().into_bytes()]) {
        let text = String::from_utf8_lossy(&bytes);
        assert!(
            [password, &token, credential.split('.').next().unwrap()]
                .iter()
                .all(|it| !text.contains(it))
        );
    }
}

#[tokio::test]
async fn oversized_changes_are_refused_and_leave_the_log_working() {
    let cluster = cluster(2).await;
    let (peer, many) =
        (&cluster.peers[1], json!({"grant": {"rights": vec!["backup"; 100_000]}}).to_string());
    http(peer, &format!("PATCH /v1/roles/{}", "r".repeat(1000)), &[], &many).assert_error(
        400,
        "bad_request",
        "255 bytes",
    );
    http(peer, "PATCH /v1/roles/r", &[], &many).assert_error(413, "too_large", "1024");
    peer.client().put("a", "").await.unwrap();
}
