//! Go's and Java's clients and Kubernetes, as programs that `.ci/etcd-tools` has built.
//!
//! A program finds the peers in `ENDPOINTS`. It asks for a fault with a line on its standard output,
//! and is sent a line once the cluster has recovered.

use std::process::Stdio;

use pulsetree_testbed::real::etcd::Etcd;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use crate::support::*;

async fn cluster(peers: usize) -> Cluster {
    Cluster::start(BINARY, &vec![[].as_slice(); peers]).await
}

fn addresses(cluster: &Cluster) -> Vec<String> {
    cluster.peers.iter().map(|peer| peer.api.clone()).collect()
}

async fn disturb(cluster: &mut Cluster, fault: &str) {
    let victims = match fault {
        "kill the root" => vec![cluster.root().await],
        "restart all" | "wipe all" => (0..cluster.peers.len()).collect(),
        _ => panic!("there is no fault named {fault:?}"),
    };
    for &victim in &victims {
        cluster.peers[victim].kill();
        if fault == "wipe all" {
            std::fs::remove_dir_all(&cluster.peers[victim].data).unwrap();
        }
    }
    if victims.len() == 1 {
        let is_served = async || cluster.client().put("probe", "").await.ok();
        eventually("the others go on", is_served).await;
    }
    for victim in victims {
        cluster.peers[victim].start();
    }
    cluster.await_steady().await;
}

/// Returns the lines that the program printed.
async fn run(
    mut command: Command,
    addresses: &[String],
    mut disturb: impl AsyncFnMut(&str),
) -> Vec<String> {
    let urls: Vec<_> = addresses.iter().map(|address| format!("http://{address}")).collect();
    let log = tempfile::NamedTempFile::new().unwrap();
    command.env("ENDPOINTS", urls.join(",")).stderr(log.reopen().unwrap());
    let command = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    let (mut child, mut printed) = (command.spawn().unwrap(), Vec::new());
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        if let Some(fault) = line.strip_prefix("fault: ") {
            disturb(fault).await;
            child.stdin.as_mut().unwrap().write_all(b"\n").await.unwrap();
        }
        printed.push(line);
    }
    if !child.wait().await.unwrap().success() {
        let log = std::fs::read_to_string(log.path()).unwrap();
        let last: Vec<_> = log.lines().skip(log.lines().count().saturating_sub(40)).collect();
        let shown: Vec<_> = printed
            .iter()
            .filter(|it| !it.starts_with("=== ") && !it.contains("--- PASS"))
            .cloned()
            .collect();
        panic!("{}\n{}", shown.join("\n"), last.join("\n"));
    }
    printed
}

fn go_tests(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(installed(program));
    command.args(["-test.v", "-test.timeout=30m"]).args(arguments);
    command
}

/// Returns how many tests and subtests passed.
async fn pass(cluster: &mut Cluster, command: Command) -> usize {
    let lines = run(command, &addresses(cluster), async |it| disturb(cluster, it).await).await;
    lines.iter().filter(|line| line.trim_start().starts_with("--- PASS")).count()
}

#[tokio::test]
#[ignore = "needs Go"]
async fn the_go_client_and_its_concurrency_package_work() {
    assert_eq!(pass(&mut cluster(5).await, go_tests("clients.test", &[])).await, 7);
}

#[tokio::test]
#[ignore = "needs Java"]
async fn jetcd_works() {
    let (mut cluster, mut command) = (cluster(5).await, Command::new("java"));
    let directory = installed("java");
    command.arg("-cp").arg(format!("{0}:{0}/*", directory.display())).arg("Jetcd");
    let addresses = addresses(&cluster);
    let lines = run(command, &addresses, async |it| disturb(&mut cluster, it).await);
    assert_eq!(soon(lines).await, ["fault: restart all"]);
}

/// Left out are the calls that add and remove members, tokens that the test signs itself, and an
/// alarm that needs etcd's own quota. `TestAuthority` is about something else.
#[tokio::test]
#[ignore = "needs Go"]
async fn the_tests_of_users_and_roles_that_etcd_has_for_etcdctl_pass() {
    let chosen = [
        "-test.run",
        "^Test(Auth|User|Role|RootRole)|Auth$",
        "-test.skip",
        "^TestAuth(MemberAdd|MemberRemove|JWTOnly|Alarm|ority)$|Downgrade",
    ];
    let mut tests = go_tests("auth.test", &chosen);
    tests.env("ETCDCTL", installed("etcdctl"));
    let passed = pass(&mut cluster(3).await, tests).await;
    println!("{passed} passed");
    assert!(passed > 50, "{passed}");
}

/// The first four take each write's revision to be the last plus one. The fifth wants an error from a
/// watch that starts at the compacted revision, where etcd has lost the previous value and we have not.
const NOT_FOR_US: [&str; 2] = [
    "-test.skip",
    "^(TestCompact|TestCompactConflict|TestCompactRevision|TestConsistentList)$|^TestWatch$/^WatchFromZero$",
];

async fn pass_the_storage_tests(peers: usize, fault: &str) {
    let mut cluster = cluster(peers).await;
    cluster.client().put("earlier", "").await.unwrap();
    disturb(&mut cluster, fault).await;
    let passed = pass(&mut cluster, go_tests("storage.test", &NOT_FOR_US)).await;
    println!("{passed} passed");
    assert!(passed > 300, "{passed}");
}

#[tokio::test]
#[ignore = "needs Go"]
async fn the_storage_tests_of_kubernetes_pass_on_three_peers() {
    pass_the_storage_tests(3, "restart all").await;
}

#[tokio::test]
#[ignore = "needs Go"]
async fn the_storage_tests_of_kubernetes_pass_on_five_peers() {
    pass_the_storage_tests(5, "kill the root").await;
}

#[tokio::test]
#[ignore = "needs Go"]
async fn an_api_server_works_through_kills_and_restarts() {
    for peers in [3, 5] {
        let tests = go_tests("apiserver.test", &["-test.skip=HundredThousand|TwoSpaces"]);
        assert_eq!(pass(&mut cluster(peers).await, tests).await, 2);
    }
}

#[tokio::test]
#[ignore = "needs Go"]
async fn two_api_servers_use_two_spaces_as_two_users_and_neither_sees_the_other() {
    let mut cluster = Cluster::start(BINARY, &[["--tls", "auto"].as_slice(); 5]).await;
    let mut credentials = Vec::new();
    for (name, peers) in [("north", "peer0,peer1,peer2"), ("south", "peer2,peer3,peer4")] {
        administer(&cluster, &["space", "create", name, "--peers", peers]);
        credentials
            .push(administer(&cluster, &["user", "add", name, "--space", name, "--write", ""]));
        let mut unpack = cluster.command(["credential", "kubernetes", "--dir", name]);
        assert!(
            unpack
                .env("PULSETREE_CREDENTIAL", credentials.last().unwrap())
                .output()
                .unwrap()
                .status
                .success()
        );
    }
    let mut tests = go_tests("apiserver.test", &["-test.run=TwoSpaces"]);
    tests.env("CREDENTIALS", cluster.path());
    assert_eq!(pass(&mut cluster, tests).await, 1);
    let all = pulsetree::Range::prefix("");
    assert_eq!(cluster.peers[0].operator().range(&all).await.unwrap().items, []);
    for (credential, [own, other]) in
        credentials.iter().zip([["north", "south"], ["south", "north"]])
    {
        let client = pulsetree::Client::from_credential(credential).unwrap();
        let items = client.range(&all).await.unwrap().items;
        let has =
            |name: &str| items.iter().any(|it| it.key.ends_with(format!("only-{name}").as_bytes()));
        assert!(has(own) && !has(other));
        assert_eq!(client.space(other).range(&all).await.unwrap_err().code(), "permission_denied");
    }
}

#[tokio::test]
#[ignore = "needs Go, and takes minutes"]
async fn kubernetes_at_scale_beside_etcd() {
    let measure = async |name: &str, addresses: Vec<String>| {
        let tests = go_tests("apiserver.test", &["-test.run=HundredThousand"]);
        let lines = run(tests, &addresses, async |_| unreachable!()).await;
        let figures: Vec<_> = lines.iter().filter_map(|it| it.strip_prefix("measured: ")).collect();
        println!("{name}\n{}", figures.join("\n"));
        assert_eq!(figures.len(), 6);
    };
    let etcd = Etcd::start(&installed("etcd"), 3, &[]).await.unwrap();
    measure("etcd", etcd.addresses()).await;
    let peak = |pid| pulsetree_testbed::real::usage::memory(pid, "VmHWM").unwrap() / 1_000_000;
    println!("peak memory, MB: {:?}", etcd.pids().into_iter().map(peak).collect::<Vec<_>>());
    drop(etcd);
    let release = std::env::var_os("RELEASE_BINARY").expect("run this test through .ci/long");
    let cluster = Cluster::start(release, &[[].as_slice(); 3]).await;
    measure("pulsetree", addresses(&cluster)).await;
    println!(
        "peak memory, MB: {:?}",
        cluster.peers.iter().map(|it| peak(it.pid())).collect::<Vec<_>>()
    );
}
