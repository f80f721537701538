//! A copy that has come to differ although its checksums hold.

use pulsetree::Consistency;
use pulsetree_pulse::Revision;
use pulsetree_storage::disk::{NamedFile, StoreFile, StoreWrite};
use pulsetree_storage::model::{Cursor, Level};

use crate::support::*;

const OFTEN: &[&str] = &["--scrub-every", "1s"];

/// Puts a key, and takes it out of the last peer's store while that is stopped.
async fn lose_a_key(cluster: &mut Cluster) {
    let revision = cluster.client().put("precious", [1; 10_000]).await.unwrap();
    let peer = cluster.peers.last_mut().unwrap();
    // Until the log has been trimmed, a start would write the key again.
    eventually("all have a checkpoint", async || {
        (peer.client().status().await.ok().filter(|it| it.revision >= revision)?.log_bytes < 5000)
            .then_some(())
    })
    .await;
    peer.stop().await;
    let open = |name| {
        let path = peer.data.join(name);
        NamedFile::new(
            std::fs::File::options().read(true).write(true).open(&path).unwrap(),
            &path,
            0,
        )
        .unwrap()
    };
    let store = StoreFile::open(open("store.redb"), open("store.sums")).unwrap();
    let stored = store.load().unwrap();
    assert!(stored.checkpoint.unwrap().summary.revision.0 >= revision);
    let removals = vec![Cursor { revision: Revision(revision), key: "precious".into() }];
    store
        .write(&StoreWrite {
            versions: Default::default(),
            removals,
            manifest: stored.manifest,
            checkpoint: None,
            level: Level::LATEST,
        })
        .unwrap();
    drop(store);
    peer.start();
}

#[tokio::test]
async fn a_scrub_mends_the_copy_that_two_others_contradict() {
    let mut cluster = Cluster::start(BINARY, &[OFTEN; 3]).await;
    lose_a_key(&mut cluster).await;
    let client = cluster.peers[2].client();
    eventually("it is mended", async || {
        client.status().await.ok().filter(|it| it.counters.slots_mended == 1)
    })
    .await;
    let statuses = cluster.await_steady().await;
    assert!(statuses.iter().all(|it| it.keys == 1 && it.problems.is_empty()), "{statuses:?}");
    assert!(client.with_consistency(Consistency::Local).get("precious").await.unwrap().is_some());
    assert!(cluster.peers[2].log().contains("differs from most others"));
}

#[tokio::test]
async fn two_copies_that_differ_are_a_problem_in_the_status() {
    let mut cluster = Cluster::start(BINARY, &[OFTEN; 2]).await;
    lose_a_key(&mut cluster).await;
    let client = cluster.peers[0].client();
    eventually("it is reported", async || {
        client.status().await.ok()?.problems.into_iter().find(|it| it.code == "copies_differ")
    })
    .await;
    assert!(client.get("precious").await.unwrap().is_some());
}
