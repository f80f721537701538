//! The commands, as a user runs them.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn keys_are_written_and_read_with_telling_exit_codes() {
    let cluster = cluster(1).await;
    let run = |arguments: &[&str]| run(&cluster, 0, arguments);
    let json =
        |arguments: &[&str]| serde_json::from_str::<Value>(&run(arguments).success()).unwrap();
    run(&["get", "a"]).assert_failure(1, "no key \"a\"");
    let revision = json(&["put", "a", "one\x1b", "--json"])["revision"].clone();
    assert_eq!(run(&["get", "a"]).success(), "one\x1b");
    assert_eq!(json(&["get", "a", "--json", "--read", "local"])["mod_revision"], revision);
    assert_eq!(run(&["add", "n", "-3"]).success(), "-3\n");
    assert_eq!(run(&["get", "", "--prefix"]).success(), "a\tone\\u{1b}\nn\t-3\n");
    run(&["add", "a", "1"]).assert_failure(3, "not a decimal integer");
    run(&["put", "", "x"]).assert_failure(2, "must not be empty");
    run(&["txn", "{\"then\": 1}"]).assert_failure(2, "line 1 column 10");
    assert_eq!([run(&["del", "a"]).code, run(&["del", "a"]).code], [0, 1]);

    let claim = r#"{"if": [{"key": "b", "mod_revision": 0}], "then": [{"put": {"key": "b", "value": "é"}}]}"#;
    let utf_16: Vec<u8> =
        format!("\u{feff}{claim}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    run_with(cluster.command(["txn", "--api", &cluster.peers[0].api]), &utf_16).success();
    assert_eq!((run(&["txn", claim]).code, run(&["get", "b"]).success()), (1, "é".into()));

    fill(&cluster.client(), 2500).await;
    let listed = json(&["get", "key/", "--prefix", "--limit", "2200", "--json"]);
    assert_eq!(
        (listed["items"].as_array().unwrap().len(), &listed["more"]),
        (2200, &Value::Bool(true))
    );

    let nobody = free_address().to_string();
    run(&["get", "b", "--api", &nobody]).assert_failure(3, "cannot reach a peer");
    assert_eq!(
        run(&["get", "b", "--api", &format!("{nobody},{}", cluster.peers[0].api)]).success(),
        "é"
    );
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_exits_as_unknown() {
    let listener = std::net::TcpListener::bind(free_address()).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            BufReader::new(stream.unwrap()).read_line(&mut String::new()).unwrap();
        }
    });
    let cluster = Cluster::empty(BINARY);
    run_with(cluster.command(["put", "a", "1", "--api", &address]), b"")
        .assert_failure(4, "outcome is unknown");
    run_with(cluster.command(["get", "a", "--api", &address]), b"").assert_failure(3, "no answer");
}

#[tokio::test]
async fn a_founder_makes_a_token_and_its_invitation_admits_a_peer() {
    let mut cluster = Cluster::empty(BINARY);
    cluster.add(&[]).token = None;
    cluster.peers[0].start();
    cluster.await_steady().await;
    assert!(cluster.peers[0].log().contains("founded a new cluster"));
    let invitation = run(&cluster, 0, &["invite"]).success();
    let words: Vec<_> = invitation.split_whitespace().collect();
    assert_eq!(words[1..], ["pulsetree", "start", "--bootstrap", &cluster.peers[0].listen]);

    let file = cluster.path().join("token.txt");
    std::fs::write(
        &file,
        format!("\u{feff}{} \r\n\r\n", words[0].strip_prefix("PULSETREE_TOKEN=").unwrap()),
    )
    .unwrap();
    cluster.add(&["--token-file", file.to_str().unwrap()]).start();
    let root = cluster.root().await;
    let drawn = run(&cluster, 1, &["status"]).success();
    assert!(
        drawn.contains("peer1 is in the primary component")
            && drawn.contains(&format!("└── peer{}", 1 - root)),
        "{drawn}"
    );

    std::fs::write(&file, "another").unwrap();
    run(&cluster, 0, &["invite", "--token-file", file.to_str().unwrap()])
        .assert_failure(3, "wrong");
}

/// Returns what it printed, and how the commands that it suggested ran.
fn try_demo(cluster: &Cluster, arguments: &[&str]) -> (Vec<String>, Vec<Ran>) {
    let mut demo = cluster
        .command(arguments)
        .env("TMPDIR", cluster.path())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let shown: Vec<String> =
        lines.by_ref().take_while(|line| !line.starts_with("Ctrl-C")).collect();
    let suggested = shown.iter().filter_map(|line| line.trim().strip_prefix(BINARY));
    let tried =
        suggested.map(|line| run_with(cluster.command(line.split_whitespace()), b"")).collect();
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    (shown, tried)
}

/// One test, since two demos that start together could choose the same ports.
#[test]
fn the_demos_commit_a_transfer_cut_a_site_off_and_leave_nothing_behind() {
    let cluster = Cluster::empty(BINARY);
    let (shown, tried) = try_demo(&cluster, &["demo", "--sites"]);
    let text = shown.join("\n");
    assert!(
        ["fails with no_primary", "ms: sold = 3", "reads sold = 3"]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );
    assert!(
        tried.len() == 4 && tried.iter().all(|ran| ran.code == 0) && tried[2].out == "hello",
        "{tried:?}"
    );

    let (shown, tried) = try_demo(&cluster, &["demo"]);
    let text = shown.join("\n");
    assert!(
        ["in one phase, as the log showed", "account/alice = 70", "└── peer"]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );
    assert!(
        tried.len() == 6 && tried.iter().all(|ran| ran.code == 0) && tried[1].out == "hello",
        "{tried:?}"
    );
    let pids =
        shown.iter().filter_map(|line| line.split_once(" pid ")?.1.split(' ').next()?.parse().ok());
    let alive: Vec<bool> =
        pids.map(|pid| test_kill_process(Pid::from_raw(pid).unwrap()).is_ok()).collect();
    assert_eq!(alive, [false; 5]);
    std::fs::remove_file(cluster.path().join("demo.backup")).unwrap();
    assert_eq!(std::fs::read_dir(cluster.path()).unwrap().count(), 0);
}
