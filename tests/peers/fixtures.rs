//! Files written by each format, which every later version must open.
//!
//! A fixture holds the data directories of three peers that were killed with work in their logs,
//! and a backup. To add one for a new format, run
//! `PULSETREE_FIXTURE=NAME cargo test --test peers -- --ignored write_a_fixture`, and list it below.

use std::fs::File;
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use pulsetree::{Client, LeaseId, Op, TentativeState, Txn};

use crate::support::*;

const FIXTURES: [&str; 2] = ["format-1", "format-2"];
const PEERS: [&[&str]; 3] = [
    &["--replicas", "2", "--zone", "east"],
    &["--weight", "2"],
    &["--root-priority", "1", "--mirror", "key/"],
];
const LEASE: LeaseId = LeaseId(7);
const TRANSFER: &str = r#"{"then": [{"add": {"key": "n/a", "by": -1}}, {"add": {"key": "n/b", "by": 1}}, {"add": {"key": "n/c", "by": 1}}]}"#;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/{name}.tar.gz"))
}

#[tokio::test]
#[ignore = "writes a fixture into the source tree"]
async fn write_a_fixture() {
    let name = std::env::var("PULSETREE_FIXTURE").expect("PULSETREE_FIXTURE names the fixture");
    let mut cluster = Cluster::empty(BINARY);
    for arguments in PEERS {
        start_on_localhost(cluster.add(arguments));
    }
    cluster.await_steady().await;
    let client = cluster.client();
    fill(&client, 120).await;
    client.put(b"\xff\0", b"old").await.unwrap();
    let is_stored = |peer: &Peer| {
        std::fs::read(peer.data.join("store.redb")).unwrap().windows(4).any(|w| w == b"key/")
    };
    eventually("the keys are in the stores", async || {
        cluster.peers.iter().all(is_stored).then_some(())
    })
    .await;
    client.put(b"\xff\0", b"\0\xff").await.unwrap();
    client
        .txn(
            &(100..120).map(|index| Op::delete(format!("key/{index}"))).fold(Txn::new(), Txn::then),
        )
        .await
        .unwrap();
    assert_eq!(
        http(&cluster.peers[0], "POST /v1/txn", &["Idempotency-Key: fixture"], TRANSFER).status,
        200
    );
    http(&cluster.peers[0], "POST /v1/leases", &[], r#"{"id": 7, "ttl": 3600}"#);
    client.put_leased("leased", "", LEASE).await.unwrap();
    run(&cluster, 0, &["backup", "backup"]).success();
    run(&cluster, 0, &["isolation", "set", "n/", "interval"]).success();
    let tentative = async |cluster: &Cluster, op| {
        cluster.peers[2].client().tentative(&Txn::new().then(op)).await.unwrap().id.unwrap()
    };
    let aborted = tentative(&cluster, Op::add("leased", 1)).await;
    cluster.peers[2].client().tentative_wait(aborted).await.unwrap();
    for peer in &mut cluster.peers[..2] {
        peer.kill();
    }
    tentative(&cluster, Op::add("unsettled", 1)).await;
    cluster.peers[2].kill();

    pack(&cluster, &name, &["backup"]);
}

fn pack(cluster: &Cluster, name: &str, files: &[&str]) {
    let mut archive = tar::Builder::new(GzEncoder::new(
        File::create_new(path(name)).unwrap(),
        flate2::Compression::best(),
    ));
    archive.mode(tar::HeaderMode::Deterministic);
    for file in files {
        archive.append_path_with_name(cluster.path().join(file), file).unwrap();
    }
    for peer in &cluster.peers {
        let _ = std::fs::remove_file(peer.data.join("local.credential"));
        archive.append_dir_all(&peer.name, &peer.data).unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap();
}

fn unpack(name: &str) -> Cluster {
    let cluster = Cluster::empty(BINARY);
    tar::Archive::new(GzDecoder::new(File::open(path(name)).unwrap()))
        .unpack(cluster.path())
        .unwrap();
    cluster
}

/// Stored addresses are dialed wherever the test runs, so they must be loopback everywhere.
fn start_on_localhost(peer: &mut Peer) {
    for address in [&mut peer.listen, &mut peer.api] {
        *address = address.replace(address.split(':').next().unwrap(), "127.0.0.1");
    }
    peer.start();
}

async fn assert_whole(client: &Client) {
    assert_filled(client, 100).await;
    assert_eq!(client.lease_keys(LEASE).await.unwrap(), [b"leased"]);
    let binary = client.get(b"\xff\0").await.unwrap().unwrap();
    assert_eq!((&binary.value[..], binary.version), (&b"\0\xff"[..], 2));
    let counters = items(client, "n/").await;
    assert_eq!(
        counters.iter().map(|item| &item.value[..]).collect::<Vec<_>>(),
        [&b"-1"[..], b"1", b"1"]
    );
}

/// `etcdctl snapshot save` wrote this file, from a cluster that was restored from a fixture's backup.
#[tokio::test]
async fn a_backup_of_the_second_format_is_restored_whole() {
    assert_whole(&restore(&path("").with_file_name("backup-2")).await.client()).await;
}

#[tokio::test]
async fn the_files_of_every_format_open_whole() {
    for name in FIXTURES {
        let mut cluster = unpack(name);
        for arguments in PEERS.iter() {
            cluster.add(arguments).start();
        }
        cluster.await_steady().await;
        let unsettled =
            eventually("it is settled", async || cluster.client().get("unsettled").await.ok()?)
                .await;
        assert_eq!(unsettled.value, b"1");
        let listed = async || {
            cluster.peers[2]
                .client()
                .tentative_list(None)
                .await
                .ok()
                .filter(|it| it.transactions.len() == 1)
        };
        assert_eq!(
            eventually("only one is left", listed).await.transactions[0].state,
            TentativeState::Aborted
        );
        let statuses = cluster.await_steady().await;
        assert_eq!(statuses[0].isolation[0].prefix, b"n/");
        assert_eq!(
            (statuses.iter().map(|status| status.keys).sum::<u64>(), statuses[0].weight_total),
            (2 * 106, 4)
        );
        assert_eq!(
            http(&cluster.peers[1], "POST /v1/txn", &["Idempotency-Key: fixture"], TRANSFER).status,
            200
        );
        for peer in &cluster.peers {
            assert_whole(&peer.client()).await;
        }
        let created = cluster.client().get(b"\xff\0").await.unwrap().unwrap().create_revision;
        assert_eq!(
            http(&cluster.peers[2], &format!("GET /v1/kv/%FF%00?revision={created}"), &[], "").body,
            b"old"
        );

        assert_whole(&restore(&cluster.path().join("backup")).await.client()).await;
    }
}

#[tokio::test]
#[ignore = "writes a fixture into the source tree"]
async fn write_the_fixture_of_users() {
    let mut cluster = restore(&unpack("format-2").path().join("backup")).await;
    cluster.peers[0].kill();
    cluster.peers[0].arguments = vec!["--tls".into(), "auto".into()];
    start_on_localhost(&mut cluster.peers[0]);
    cluster.await_steady().await;
    std::fs::write(cluster.path().join("password"), "secret").unwrap();
    let credential =
        run(&cluster, 0, &["user", "add", "shop", "--read", "", "--password-file", "password"])
            .success();
    std::fs::write(cluster.path().join("credential"), credential).unwrap();
    run(&cluster, 0, &["backup", "backup"]).success();
    cluster.peers[0].kill();
    pack(&cluster, "users", &["backup", "credential"]);
}

#[tokio::test]
async fn users_and_the_ca_survive_in_a_data_directory_and_in_a_backup_of_the_third_format() {
    let mut cluster = unpack("users");
    let credential = std::fs::read(cluster.path().join("credential")).unwrap();
    cluster.add(&[]);
    let mut restored = restore(&cluster.path().join("backup")).await;
    let login = http(
        &restored.peers[0],
        "POST /v1/login",
        &[],
        r#"{"name": "shop", "password": "secret"}"#,
    );
    assert_eq!(login.status, 200);
    for peer in [&mut cluster.peers[0], &mut restored.peers[0]] {
        peer.kill();
        peer.arguments = vec!["--tls".into(), "auto".into()];
        peer.start();
        let shop = Client::builder([&peer.api]).credential(&credential).build().unwrap();
        eventually("the user is served", async || shop.get("a").await.ok()).await;
        assert_whole(&shop).await;
        assert_eq!(shop.put("a", "").await.unwrap_err().code(), "permission_denied");
    }
}

/// One space is founded on two peers and joined by a third, one is restored, and one is deleted. The last peer is in none.
#[tokio::test]
#[ignore = "writes a fixture into the source tree"]
async fn write_the_fixture_of_spaces() {
    let mut cluster = Cluster::empty(BINARY);
    for _ in 0..4 {
        start_on_localhost(cluster.add(&[]));
    }
    cluster.await_steady().await;
    cluster.peers[2].stop().await;
    let backup = unpack("format-2");
    run(
        &cluster,
        2,
        &["restore", backup.path().join("backup").to_str().unwrap(), "--space", "old"],
    )
    .success();
    cluster.peers[2].start();
    for words in [
        "create gone --peers peer0",
        "delete gone",
        "create shop --peers peer0,peer1",
        "add shop peer2 --weight 2",
    ] {
        run(&cluster, 0, &Vec::from_iter(["space"].into_iter().chain(words.split(' ')))).success();
    }
    fill(&cluster.client().space("shop"), 100).await;
    let is_well = |all: &Vec<pulsetree::Space>| {
        all.len() == 2 && all.iter().all(|it| it.primary && !it.rebalancing)
    };
    eventually("both are well", async || cluster.client().spaces().await.ok().filter(is_well))
        .await;
    let credential =
        run(&cluster, 0, &["user", "add", "till", "--space", "shop", "--write", ""]).success();
    std::fs::write(cluster.path().join("credential"), credential).unwrap();
    cluster.peers[..2].iter_mut().for_each(Peer::kill);
    cluster.peers[2]
        .operator()
        .space("shop")
        .tentative(&Txn::new().then(Op::add("unsettled", 1)))
        .await
        .unwrap();
    cluster.peers[2..].iter_mut().for_each(Peer::kill);
    pack(&cluster, "spaces", &["credential"]);
}

#[tokio::test]
async fn spaces_survive_with_their_peers_users_and_tentative_transactions() {
    let mut cluster = unpack("spaces");
    for _ in 0..4 {
        cluster.add(&[]).start();
    }
    cluster.await_steady().await;
    let (credential, outsider) =
        (std::fs::read(cluster.path().join("credential")).unwrap(), &cluster.peers[3]);
    let till = Client::builder([&outsider.api]).credential(&credential).build().unwrap();
    assert_eq!(
        eventually("it is settled", async || till.get("unsettled").await.ok()?).await.value,
        b"1"
    );
    assert_filled(&till, 100).await;
    assert_whole(&outsider.operator().space("old")).await;
    assert_eq!(outsider.operator().space("shop").status().await.unwrap().weight_total, 4);
    let spaces = Vec::from_iter(
        outsider.operator().spaces().await.unwrap().into_iter().map(|it| (it.name, it.peers.len())),
    );
    assert_eq!(spaces, [("old".into(), 1), ("shop".into(), 3)]);
}
