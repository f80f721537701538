//! The small things that the commands do for a person at a terminal.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn a_large_deletion_prints_a_command_that_undoes_it() {
    let cluster = cluster(1).await;
    fill(&cluster.client(), 30).await;
    assert_eq!(
        run(&cluster, 0, &["get", "key/1", "--prefix", "--keys-only", "--limit", "2"]).success(),
        "key/1\nkey/10\n"
    );
    let ran = run(&cluster, 0, &["del", "", "--prefix"]);
    assert!(items(&cluster.client(), "").await.is_empty());
    let mut undo = Command::new("sh");
    undo.args([
        "-c",
        &ran.err.lines().last().unwrap().replace("pulsetree ", &format!("{BINARY} ")),
    ]);
    run_with(undo, b"").success();
    assert_filled(&cluster.client(), 30).await;
}

#[tokio::test]
#[ignore = "needs script, from util-linux"]
async fn on_a_terminal_deleting_all_keys_asks_first_and_put_says_that_it_waits() {
    let cluster = cluster(1).await;
    let on_terminal = |arguments: &str, typed: &[u8]| {
        let mut script = Command::new("script");
        script.args([
            "-qec",
            &format!("{BINARY} {arguments} --api {}", cluster.peers[0].api),
            "/dev/null",
        ]);
        run_with(script, typed)
    };
    assert!(on_terminal("put a", b"typed\n\x04").success().contains("end with Ctrl-D"));
    let refused = on_terminal("del '' --prefix", b"no\n");
    assert!(refused.code == 3 && refused.out.contains("Delete ALL keys (1 key)?"), "{refused:?}");
    assert!(on_terminal("del '' --prefix", b"yes\n").success().contains("deleted 1"));
}

#[tokio::test]
async fn a_key_with_a_time_to_live_goes_and_the_check_fails_once_a_peer_is_down() {
    let mut cluster = cluster(3).await;
    run(&cluster, 0, &["put", "brief", "1", "--ttl", "1s"]).success();
    eventually("the key goes", async || {
        cluster.client().get("brief").await.unwrap().is_none().then_some(())
    })
    .await;
    run(&cluster, 0, &["status", "--check"]).success();
    cluster.peers[2].kill();
    eventually("the check fails", async || {
        (run(&cluster, 0, &["status", "--check"]).code == 1).then_some(())
    })
    .await;
    assert_eq!(
        [run(&cluster, 0, &["status"]).code, run(&cluster, 2, &["status", "--check"]).code],
        [0, 3]
    );
    run(&cluster, 0, &["status", "--ready"]).success();
    cluster.peers[1].kill();
    eventually("the last peer is not ready", async || {
        (run(&cluster, 0, &["status", "--ready"]).code == 1).then_some(())
    })
    .await;
}

#[test]
fn habits_from_other_stores_and_curly_quotes_are_named() {
    let cluster = Cluster::empty(BINARY);
    for (arguments, words) in [
        (["set", "a", "b"], "'put'"),
        (["start", "--join", "a"], "'--bootstrap'"),
        (["txn", "{“then”: []}", "--json"], "curly quotes"),
    ] {
        run_with(cluster.command(arguments), b"").assert_failure(2, words);
    }
}

#[tokio::test]
async fn a_directory_without_a_peer_and_an_empty_credential_lead_to_no_other_access() {
    let mut cluster = cluster(1).await;
    let put = |cluster: &Cluster, data: &str| cluster.command(["put", "a", "1", "--data", data]);
    let mut emptied = put(&cluster, "peer0");
    emptied.env("PULSETREE_CREDENTIAL", "");
    run_with(emptied, b"").assert_failure(2, "PULSETREE_CREDENTIAL is empty");
    run_with(put(&cluster, "mistyped"), b"").assert_failure(3, "No such file");
    cluster.peers[0].stop().await;
    run_with(put(&cluster, "peer0"), b"").assert_failure(3, "no peer is running in it");
}
