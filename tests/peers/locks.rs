//! `pulsetree lock`.

use crate::support::*;

fn lock(cluster: &Cluster, peer: usize, options: &[&str], script: &str) -> std::process::Command {
    let mut command = cluster.command(["lock", "job", "--api", &cluster.peers[peer].api]);
    command.args(options).args(["--", "sh", "-c", script]);
    command
}

#[tokio::test]
async fn holders_take_turns_with_rising_numbers_and_pass_their_exit_codes_on() {
    let cluster = cluster(3).await;
    let script = "mkdir held || exit 9; echo $PULSETREE_LOCK_REVISION >>turns; sync turns; rmdir held; exit 7";
    for mut child in
        Vec::from_iter((0..12).map(|index| lock(&cluster, index % 3, &[], script).spawn().unwrap()))
    {
        assert_eq!(child.wait().unwrap().code(), Some(7));
    }
    let turns = std::fs::read_to_string(cluster.path().join("turns")).unwrap();
    let turns = Vec::from_iter(turns.lines().map(|it| it.parse::<u64>().unwrap()));
    assert!(turns.len() == 12 && turns.is_sorted_by(|a, b| a < b), "{turns:?}");
    assert!(items(&cluster.client(), "job/").await.is_empty());
}

#[tokio::test]
async fn a_holder_that_is_cut_off_has_its_program_stopped() {
    let cluster = cluster(1).await;
    let script = "trap '' TERM; echo $$ >pid.new; mv pid.new pid; exec sleep 60";
    let mut holder = lock(&cluster, 0, &["--ttl", "6s"], script).spawn().unwrap();
    let pid = eventually("the program runs", async || {
        std::fs::read_to_string(cluster.path().join("pid")).ok()
    })
    .await;
    run_with(lock(&cluster, 0, &["--wait", "0"], "exit 0"), b"")
        .assert_failure(1, "the lock is taken");
    cluster.peers[0].freeze();
    assert_eq!(holder.wait().unwrap().code(), Some(4));
    assert!(!std::path::Path::new("/proc").join(pid.trim()).exists());
}

#[tokio::test]
async fn a_lock_notices_that_its_key_is_deleted_and_does_not_wait_behind_data() {
    let cluster = cluster(1).await;
    let script =
        format!("{BINARY} del $PULSETREE_LOCK_KEY --api {}; exec sleep 60", cluster.peers[0].api);
    run_with(lock(&cluster, 0, &[], &script), b"").assert_failure(4, "could not be kept");
    cluster.client().put("job/data", "").await.unwrap();
    run_with(lock(&cluster, 0, &[], "exit 0"), b"").assert_failure(2, "has no lease");
}
