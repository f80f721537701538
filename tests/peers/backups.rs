//! Backups through pipes, their verification, and their rotation.

use crate::support::*;

fn names(directory: &std::path::Path) -> Vec<String> {
    let mut names = Vec::from_iter(
        std::fs::read_dir(directory)
            .unwrap()
            .map(|it| it.unwrap().file_name().into_string().unwrap()),
    );
    names.sort();
    names
}

#[tokio::test]
async fn a_backup_goes_through_a_pipe_and_damage_is_found_without_restoring() {
    let cluster = cluster(1).await;
    fill(&cluster.client(), 1200).await;
    let piped = cluster.command(["backup", "-", "--data", "peer0"]).output().unwrap();
    assert!(piped.status.success() && !cluster.path().join("-").exists());
    let verify = |bytes: &[u8]| run_with(cluster.command(["backup", "verify", "-"]), bytes);
    assert!(verify(&piped.stdout).success().contains("sound: 1200 keys"));
    verify(&piped.stdout[..piped.stdout.len() - 1]).assert_failure(1, "cut short");
    verify(b"\x1f\x8b\x08 and more than the magic words").assert_failure(1, "gunzip");

    let mut restored = Cluster::empty(BINARY);
    restored.add(&[]);
    run_with(
        restored.command(["restore", "-", "--name", "peer0", "--data", "peer0"]),
        &piped.stdout,
    )
    .success();
    restored.peers[0].start();
    restored.await_steady().await;
    assert_filled(&restored.client(), 1200).await;

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(
        cluster
            .command(["backup", "-", "--data", "peer0"])
            .stdout(writer)
            .output()
            .unwrap()
            .status
            .code(),
        Some(3)
    );
}

#[tokio::test]
async fn only_the_newest_backups_are_kept_and_a_killed_one_leaves_nothing() {
    let cluster = cluster(1).await;
    let directory = cluster.path().join("backups");
    std::fs::create_dir(&directory).unwrap();
    std::fs::write(directory.join("pulsetree-by-hand.backup"), "").unwrap();
    let written =
        [(); 4].map(|()| run(&cluster, 0, &["backup", "backups", "--keep", "2"]).success());
    let kept = names(&directory);
    assert!(
        kept.len() == 3 && written[2].contains(&kept[0]) && written[3].contains(&kept[1]),
        "{kept:?}"
    );

    cluster.peers[0].freeze();
    let mut child =
        cluster.command(["backup", "backups", "--keep", "1", "--data", "peer0"]).spawn().unwrap();
    let has_begun = async || {
        let open = std::fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap();
        open.flatten()
            .filter_map(|it| std::fs::read_link(it.path()).ok())
            .find(|it| it.starts_with(&directory))
    };
    eventually("the file is open", has_begun).await;
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(names(&directory), kept);
}
