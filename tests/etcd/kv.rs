use prost::Message;
use pulsetree_testbed::real::grpc::frame;

use crate::support::*;

#[tokio::test]
async fn ranges_beyond_a_page_are_counted_sorted_and_see_their_transaction() {
    let (_cluster, peers) = five().await;
    let count = 10_500;
    fill(&peers[0], count, 10).await;
    let page = peers[1].range(RangeRequest { limit: 3, ..folder("many") }).await.unwrap();
    assert_eq!((page.kvs.len(), page.more, page.count), (3, true, count as i64));
    let last = RangeRequest { limit: 150, sort_order: 2, ..folder("many") };
    let page = peers[2].range(last.clone()).await.unwrap();
    assert!(page.kvs.iter().map(|kv| kv.key.clone()).eq((count - 150..count).rev().map(nth)));
    assert!(page.kvs.iter().all(|kv| kv.value.starts_with(&kv.key)));

    let lease = grant(&peers[0], 600).await.unwrap();
    let request = txn([
        Op::RequestRange(folder("many")),
        Op::RequestPut(put(nth(count), "new")),
        Op::RequestPut(put(nth(count - 1), "changed")),
        Op::RequestPut(PutRequest { lease, ignore_value: true, ..put(nth(count - 2), "") }),
        Op::RequestDeleteRange(erase(get(nth(count - 3)))),
        Op::RequestRange(folder("many")),
        Op::RequestRange(last.clone()),
    ]);
    let before = peers[3].range(folder("many")).await.unwrap();
    let seen = ranges(peers[3].txn(request).await.unwrap());
    let after = peers[4].range(folder("many")).await.unwrap();
    assert!(seen[0].kvs == before.kvs && seen[1].kvs == after.kvs && before.kvs != after.kvs);
    assert!(seen[2].kvs == peers[4].range(last).await.unwrap().kvs);
    let deleted = peers[0]
        .delete(DeleteRangeRequest { prev_kv: true, ..erase(folder("many")) })
        .await
        .unwrap();
    assert!(deleted.prev_kvs == after.kvs && deleted.deleted == count as i64);
}

#[tokio::test]
async fn bad_requests_get_the_statuses_of_etcd_and_change_nothing() {
    let (cluster, peers) = five().await;
    let (peer, write_a) = (&peers[1], || Op::RequestPut(put("a", "2")));
    let first = write(peer, put("a", "1")).await;
    assert_status(peer.put(put("", "")).await, 3, "etcdserver: key is not provided");
    assert_status(peer.put(put([7; 5000], "")).await, 3, "too long");
    assert_status(
        peer.put(put("a", vec![0; 2 << 20])).await,
        3,
        "etcdserver: request is too large",
    );
    assert_status(peer.put(PutRequest { lease: 9, ..put("a", "") }).await, 5, "lease not found");
    assert_status(peer.range(RangeRequest { revision: i64::MAX, ..get("a") }).await, 11, "future");
    assert_status(peer.range(RangeRequest { sort_order: 9, ..get("a") }).await, 3, "invalid sort");
    assert_status(
        peer.txn(txn([write_a(), Op::RequestTxn(txn([write_a()]))])).await,
        3,
        "duplicate key",
    );
    let absent = Op::RequestPut(PutRequest { ignore_lease: true, ..put("b", "") });
    assert_status(peer.txn(txn([write_a(), absent])).await, 3, "etcdserver: key not found");

    let raw = async |body| peer.call_raw::<TxnResponse>(TXN, body).await;
    let peak = || cluster.peers[1].memory("VmHWM").unwrap_or_default();
    let before = peak();
    assert_status(raw(frame(&[0x12, 0].repeat(700_000))).await, 3, "too many operations");
    let mut deep = Vec::new();
    for tag in [0x22, 0x12].repeat(100_000) {
        let length = deep.len();
        let mut head = vec![tag];
        prost::encode_length_delimiter(length, &mut head).unwrap();
        deep.extend(head.into_iter().rev());
    }
    deep.reverse();
    assert_status(raw(frame(&deep)).await, 3, "too many operations");
    assert_status(raw(frame(&[0x7b; 100_000])).await, 3, "malformed");
    assert_status(raw(bytes([0, 0xff, 0xff, 0xff, 0xff])).await, 3, "too large");
    assert_status(raw(bytes([1, 0, 0, 0, 0])).await, 12, "compression");
    assert!(peak() - before < 64 << 20);
    let whole = frame(&txn([write_a()]).encode_to_vec());
    for length in 0..whole.len() {
        assert_status(raw(whole.slice(..length)).await, 3, "malformed");
    }
    assert_eq!(peer.range(get("a")).await.unwrap().kvs[0].mod_revision, first);

    let call = async |method| peer.call::<Done>(method, &Empty {}).await;
    assert_status(call("etcdserverpb.Cluster/MemberAdd").await, 12, "pulsetree invite");
    assert_status(call("etcdserverpb.Auth/UserAdd").await, 3, "user name is empty");
    assert_status(call("etcdserverpb.Maintenance/Downgrade").await, 12, "--max-level");
    assert_status(call("etcdserverpb.Auth/Authenticate").await, 9, "not enabled");
}

#[tokio::test]
async fn a_serializable_range_at_a_mirror_asks_no_other_peer() {
    let cluster = Cluster::start(BINARY, &[&[], &[], &[], &[], &["--mirror", "many/"]]).await;
    let channel = connect(&cluster.peers[4]).await;
    fill(&channel, 300, 10).await;
    let is_current = async || {
        let status = cluster.peers[4].client().status().await.ok()?;
        (status.keys < 300 && status.mirror_revision >= Some(status.revision)).then_some(())
    };
    eventually("its mirror is current", is_current).await;
    for peer in &cluster.peers[..4] {
        peer.freeze();
    }
    for (limit, keys) in [(0, 300), (7, 7)] {
        let page = channel
            .range(RangeRequest { serializable: true, limit, ..folder("many") })
            .await
            .unwrap();
        assert_eq!((page.kvs.len(), page.count), (keys, 300));
    }
}
