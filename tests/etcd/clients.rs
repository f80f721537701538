//! Other people's clients, unchanged.

use std::process::Stdio;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::access::{PASSWORD, protect};
use crate::support::*;

struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

/// Debian's, with the arguments that `line` has between spaces.
fn etcdctl(endpoints: &str, line: &str) -> Command {
    let mut command = Command::new("etcdctl");
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("ETCDCTL_API", "3");
    command
        .args(["--endpoints", endpoints, "--command-timeout", "60s", "--dial-timeout", "60s"])
        .args(line.split(' '));
    command
}

/// All that it printed, and whether it succeeded.
async fn finish(mut command: Command, input: &str) -> (bool, String) {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
    let output = soon(child.wait_with_output()).await.unwrap();
    (
        output.status.success(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    )
}

async fn succeed(command: Command) -> String {
    let (is_success, text) = finish(command, "").await;
    assert!(is_success, "{text}");
    text
}

impl Running {
    fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    async fn line(&mut self) -> String {
        soon(self.lines.next_line()).await.unwrap().unwrap()
    }

    async fn interrupt(mut self) {
        let pid = rustix::process::Pid::from_raw(self.child.id().unwrap() as i32).unwrap();
        rustix::process::kill_process(pid, rustix::process::Signal::INT).unwrap();
        soon(self.child.wait()).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs etcdctl"]
async fn etcdctl_works() {
    let mut cluster = five().await.0;
    let all = cluster.peers.iter().map(|peer| peer.api.as_str()).collect::<Vec<_>>().join(",");
    let run = async |line: &str| succeed(etcdctl(&all, line)).await;
    let start = |line: &str| Running::start(etcdctl(&all, line));

    let first: Value = serde_json::from_str(&run("put k/a 1 -w json").await).unwrap();
    let first = &first["header"]["revision"];
    let mut watch = start(&format!("watch --prefix k/ --rev {first}"));
    assert_eq!(run("put k/b 2").await, "OK\n");
    assert_eq!(run("put k/a 3 --prev-kv").await, "OK\nk/a\n1\n");
    assert_eq!(run("get --prefix k/ --sort-by MODIFY --order ASCEND").await, "k/b\n2\nk/a\n3\n");
    assert_eq!(run(&format!("get k/a --rev {first} --print-value-only")).await, "1\n");
    let script = "value(\"k/a\") = \"3\"\n\nput k/c 4\nget k/b\n\nput k/c 5\n\n";
    assert_eq!(
        finish(etcdctl(&all, "txn"), script).await,
        (true, "SUCCESS\n\nOK\n\nk/b\n2\n".into())
    );
    assert_eq!(run("del k/b").await, "1\n");
    for expected in "PUT k/a 1 PUT k/b 2 PUT k/a 3 PUT k/c 4 DELETE k/b ".split(' ') {
        assert_eq!(watch.line().await, expected);
    }

    let granted = run("lease grant 600").await;
    let lease = granted.split(' ').nth(1).unwrap();
    run(&format!("put leased yes --lease {lease}")).await;
    assert!(
        run(&format!("lease timetolive {lease} --keys")).await.contains("attached keys([leased])")
    );
    assert!(
        start(&format!("lease keep-alive {lease}"))
            .line()
            .await
            .ends_with("keepalived with TTL(600)")
    );
    assert!(run("lease list").await.contains(lease));
    run(&format!("lease revoke {lease}")).await;
    assert_eq!(run("get leased").await, "");

    for (verb, name) in [("lock door", "door"), ("elect chief ann", "chief")] {
        let mut holder = start(verb);
        let key = holder.line().await;
        let mut waiter = start(verb);
        let queue = async || run(&format!("get --prefix {name}/ --keys-only")).await;
        eventually("it waits", async || {
            (queue().await.split_whitespace().count() == 2).then_some(())
        })
        .await;
        if name == "chief" {
            assert_eq!(start("elect chief --listen").line().await, key);
        }
        holder.interrupt().await;
        let next = waiter.line().await;
        assert!(next != key && queue().await.trim() == next);
    }
    assert_eq!(run("lock other echo inside").await, "inside\n");

    let latest: Value = serde_json::from_str(&run("put k/a 6 -w json").await).unwrap();
    assert!(
        run(&format!("compaction {}", latest["header"]["revision"])).await.starts_with("compacted")
    );
    for line in [format!("get k/a --rev {first}"), format!("watch k/a --rev {first}")] {
        let (is_success, text) = finish(etcdctl(&all, &line), "").await;
        assert!(!is_success && text.contains("required revision has been compacted"), "{text}");
    }

    let health = succeed(etcdctl(&cluster.peers[0].api, "endpoint health --cluster")).await;
    assert_eq!(health.matches("is healthy").count(), 5);
    let statuses = run("endpoint status").await;
    assert_eq!(
        (statuses.matches(", 3.7.0, ").count(), statuses.matches("B, true, ").count()),
        (5, 1)
    );
    assert_eq!(run("member list").await.matches(", started, peer").count(), 5);
    assert_eq!(run("alarm list").await, "");

    // The watch moves to another peer by itself, whichever served it.
    for index in 0..5 {
        cluster.peers[index].stop().await;
        cluster.peers[index].start();
        cluster.await_steady().await;
    }
    run("put k/z last").await;
    for expected in "PUT k/a 6 PUT k/z last".split(' ') {
        assert_eq!(watch.line().await, expected);
    }

    let peer = &mut cluster.peers[4];
    peer.stop().await;
    protect(peer);
    peer.start();
    let get = |password| etcdctl(&peer.api, &format!("get k/z --user root:{password}"));
    eventually("the peer serves", async || {
        (finish(get(PASSWORD), "").await.1 == "k/z\nlast\n").then_some(())
    })
    .await;
    assert!(finish(get("wrong"), "").await.1.contains("authentication failed"));
}

/// Runs a script of `python/` against peers that all ask for the password.
async fn run_script(name: &str) {
    let mut cluster = five().await.0;
    for peer in &mut cluster.peers {
        peer.kill();
        protect(peer);
        peer.start();
    }
    for peer in &cluster.peers {
        let channel = connect(peer).await.with("token", PASSWORD);
        eventually("the peer serves", async || channel.range(folder("a")).await.ok()).await;
    }
    let mut command = Command::new(installed("bin/python"));
    command.env_clear().arg(format!("{}/tests/etcd/python/{name}", env!("CARGO_MANIFEST_DIR")));
    command.arg(PASSWORD).args(cluster.peers.iter().map(|peer| &peer.api));
    command.env("FIRST_PEER", cluster.peers[0].pid().to_string());
    let text = succeed(command).await;
    assert!(text.starts_with("done\n"), "{text}");
}

#[tokio::test]
#[ignore = "needs aetcd"]
async fn a_python_client_works_over_grpc() {
    run_script("over_grpc.py").await;
}

#[tokio::test]
#[ignore = "needs grpcio"]
async fn a_list_of_addresses_and_compression_work_with_grpcio() {
    run_script("address_list.py").await;
}

#[tokio::test]
#[ignore = "needs etcdctl 3.7"]
async fn the_current_etcdctl_maintains_a_cluster() {
    let (mut cluster, peers) = five().await;
    write(&peers[0], put("k", "v")).await;
    let (first, directory) = (cluster.peers[0].api.clone(), cluster.path().to_owned());
    let command = |line: &str| {
        let mut command = Command::new(installed("etcdctl"));
        command.env_clear().current_dir(&directory).args(["--endpoints", &first]);
        command.args(line.split(' '));
        command
    };
    let table = succeed(command("endpoint status --cluster -w table")).await;
    assert_eq!(table.matches(" 3.7.0 ").count(), 10, "{table}");
    assert_eq!(succeed(command("defrag --cluster")).await.matches("Finished").count(), 5);
    assert_eq!(succeed(command("endpoint hashkv --cluster")).await.lines().count(), 5);
    assert_eq!(succeed(command("alarm disarm")).await, "");
    assert!(succeed(command("snapshot save saved")).await.contains("Snapshot saved at saved"));
    let mut restore = cluster.command(["restore", "saved", "--name", "again", "--data", "again"]);
    assert!(
        restore.current_dir(&directory).output().unwrap().stdout.starts_with(b"restored 1 key")
    );
    cluster.peers[4].kill();
    cluster.peers[0].client().put("k", "w").await.unwrap();
    let (is_success, text) = finish(command("endpoint health --cluster"), "").await;
    assert!(
        !is_success && text.contains(&format!("{} is unhealthy", cluster.peers[4].api)),
        "{text}"
    );
}

#[tokio::test]
#[ignore = "needs Patroni"]
async fn patroni_elects_and_follows_a_leader_over_the_gateway() {
    run_script("over_gateway.py").await;
}
