//! Disk space that comes back while the peers serve.

use std::fs;
use std::os::unix::fs::MetadataExt;

use pulsetree::{Op, Txn};

use crate::support::*;

const MB: u64 = 1 << 20;

/// The blocks of a peer's files, in bytes. A file may be renamed while they are counted.
fn allocated(peer: &Peer) -> u64 {
    let files = fs::read_dir(&peer.data).unwrap().filter_map(|file| file.ok()?.metadata().ok());
    files.map(|file| file.blocks() * 512).sum()
}

fn value(index: usize) -> Vec<u8> {
    vec![index as u8; [300, 5000, 100_000][index % 3]]
}

#[tokio::test]
async fn the_files_shrink_to_their_data_while_the_peers_serve() {
    let mut cluster = Cluster::start(BINARY, &[["--retention", "1s"].as_slice(); 3]).await;
    let client = cluster.client();
    let key = |index: usize| {
        format!("{}/{index:04}", if index.is_multiple_of(50) { "kept" } else { "gone" })
    };
    for first in (0..1200).step_by(4) {
        let puts = (first..first + 4).map(|index| Op::put(key(index), value(index)));
        client.txn(&puts.fold(Txn::new(), Txn::then)).await.unwrap();
    }
    let peers = &cluster.peers;
    let are_full = async || {
        let is_full =
            |peer: &Peer| peer.data.join("store.redb").metadata().unwrap().len() > 40 * MB;
        peers.iter().all(is_full).then_some(())
    };
    eventually("the values are in the stores", are_full).await;

    let (mut load, writer) = (Load::default(), client.clone());
    load.spawn(move |_| {
        let client = writer.clone();
        async move { client.add("count", 1).await.is_ok() }
    });
    client.txn(&Txn::new().then(Op::delete_prefix("gone/"))).await.unwrap();
    let are_small = async || {
        let is_small = |peer: &Peer| peer.disk_bytes() < 12 * MB && allocated(peer) < 8 * MB;
        peers.iter().all(is_small).then_some(())
    };
    eventually("the files have shrunk", are_small).await;
    load.advance(10).await;
    let count = load.finish().await;

    for peer in &mut cluster.peers {
        peer.kill();
    }
    for peer in &mut cluster.peers {
        peer.start();
    }
    cluster.await_steady().await;
    for peer in &cluster.peers {
        let kept = items(&peer.client(), "kept/").await.into_iter().map(|item| item.value);
        assert!(kept.eq((0..1200).step_by(50).map(value)));
        assert_eq!(peer.client().add("count", 0).await.unwrap(), count as i64);
    }
}
