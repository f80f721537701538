//! Answers that are larger than the memory that they may take.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::gateway::post;
use crate::support::*;

const KEYS: usize = 70;

fn assert_whole(records: &[KeyValue], numbers: impl IntoIterator<Item = usize>) {
    assert!(records.iter().map(|it| it.key.clone()).eq(numbers.into_iter().map(nth)));
    assert!(records.iter().all(|it| it.value.starts_with(&it.key) && it.value.len() > 1_000_000));
}

#[tokio::test]
async fn a_large_range_comes_whole_in_every_order_and_place() {
    let (cluster, peers) = five().await;
    fill(&peers[0], KEYS, 1_000_000).await;
    let page = peers[1].range(RangeRequest { limit: 500, ..folder("many") }).await.unwrap();
    assert_whole(&page.kvs, 0..KEYS);
    assert_eq!((page.count, page.more), (KEYS as i64, false));
    for sort_target in [0, 3, 4] {
        let request = RangeRequest { limit: 65, sort_order: 2, sort_target, ..folder("many") };
        let page = peers[2].range(request).await.unwrap();
        assert_whole(&page.kvs, (5..KEYS).rev());
        assert_eq!((page.count, page.more), (KEYS as i64, true));
    }
    let min_mod_revision = page.kvs[10].mod_revision;
    let request = RangeRequest { limit: 40, min_mod_revision, ..folder("many") };
    let page = peers[3].range(request).await.unwrap();
    assert_whole(&page.kvs, 10..50);
    assert_eq!((page.count, page.more), (KEYS as i64, true));

    let nested = r#"{"success": [{"request_range": {"key": "YQ=="}}, {"request_txn": {"success": [
        {"request_range": {"key": "bWFueS8=", "range_end": "bWFueTA=", "limit": 20}},
        {"request_put": {"key": "YQ=="}}]}}]}"#;
    let (_, answer) = post(&cluster.peers[4], "/v3/kv/txn", nested).await;
    let answer: TxnResponse = serde_json::from_value(answer).unwrap();
    let Some(Response::ResponseTxn(inner)) = answer.responses[1].response.clone() else { panic!() };
    assert_eq!(inner.responses.len(), 2);
    assert_whole(&ranges(inner)[0].kvs, 0..20);

    // Single keys that are too much for one result, in a transaction that only reads and in one that writes.
    let gets = || (0..40).map(|index| Op::RequestRange(get(nth(index))));
    let replace = Op::RequestPut(PutRequest { prev_kv: true, ..put(nth(KEYS - 1), "small") });
    for request in [txn(gets()), txn(gets().chain([replace]))] {
        let answer = peers[0].txn(request).await.unwrap();
        if let Some(Response::ResponsePut(put)) = &answer.responses.last().unwrap().response {
            assert_whole(put.prev_kv.as_slice(), [KEYS - 1]);
        }
        assert_whole(&ranges(answer).into_iter().flat_map(|it| it.kvs).collect::<Vec<_>>(), 0..40);
    }

    let delete = DeleteRangeRequest { prev_kv: true, ..erase(folder("many")) };
    let mut deleted = peers[1].delete(delete).await.unwrap();
    assert_eq!(
        (deleted.deleted, deleted.prev_kvs.pop().unwrap().value),
        (KEYS as i64, bytes("small"))
    );
    assert_whole(&deleted.prev_kvs, 0..KEYS - 1);
}

#[tokio::test]
async fn clients_that_do_not_read_their_large_answers_take_bounded_memory_and_lose_nothing() {
    let cluster = Cluster::start(BINARY, &[&[]]).await;
    let channel = connect(&cluster.peers[0]).await;
    fill(&channel, 50, 1_000_000).await;
    let mut calls = Vec::new();
    for _ in 0..24 {
        let mut call = channel.open::<_, RangeResponse>("etcdserverpb.KV/Range").await.unwrap();
        call.send(&folder("many"));
        call.close();
        call.await_head().await.unwrap();
        calls.push(call);
    }
    // The answers come to 1,200 MB.
    assert!(cluster.peers[0].memory("VmHWM").is_none_or(|peak| peak < 800 << 20));
    write(&channel, put(nth(49), "later")).await;
    let read = async |mut call: Stream<_, RangeResponse>| {
        assert_whole(&call.next().await.unwrap().unwrap().kvs, 0..50)
    };
    soon(calls.into_iter().map(read).collect::<tokio::task::JoinSet<_>>().join_all()).await;
}

#[tokio::test]
async fn a_stream_of_a_range_adds_up_to_the_range_and_counts_follow_every_revision() {
    let (_cluster, peers) = five().await;
    fill(&peers[0], 12_000, 300).await;
    let count = async |peer: usize, from, revision| {
        let request = RangeRequest { key: nth(from), limit: 500, revision, ..folder("many") };
        let page = peers[peer].range(request).await.unwrap();
        assert!(page.more && page.kvs.len() == 500 && page.kvs.is_sorted_by(|a, b| a.key < b.key));
        (page.count, self::revision(page.header))
    };
    let mut history = vec![count(0, 0, 0).await];
    for round in 1..=10 {
        let (key, range_end) = (nth(1000 * round), nth(1000 * round + 20 * round));
        peers[1].delete(DeleteRangeRequest { key, range_end, prev_kv: false }).await.unwrap();
        let added = write(&peers[2], put(format!("many/{round:02}x"), "")).await;
        history.push((history[round - 1].0 - 20 * round as i64 + 1, added));
        for (peer, &(expected, revision)) in (0..5).cycle().zip(&history) {
            assert_eq!(count(peer, round, revision).await.0, expected - round as i64);
        }
    }
    for limit in [0, 1, 5000] {
        let request = RangeRequest { limit, ..folder("many") };
        let mut stream = peers[3].open("etcdserverpb.KV/RangeStream").await.unwrap();
        stream.send(&request);
        let mut merged = RangeResponse::default();
        while let Some(RangeStreamResponse { range_response }) = stream.next().await.unwrap() {
            assert!(merged.header.is_none(), "only the last has a header");
            let mut part = range_response.unwrap();
            merged.kvs.append(&mut part.kvs);
            merged = RangeResponse { kvs: merged.kvs, ..part };
        }
        assert!(merged == peers[3].range(request).await.unwrap());
    }
}

#[tokio::test]
async fn an_answer_that_a_compaction_overtakes_never_seems_whole() {
    let cluster = Cluster::start(BINARY, &[&[]]).await;
    let (channel, address) = (connect(&cluster.peers[0]).await, &cluster.peers[0].api);
    fill(&channel, 60, 1_000_000).await;
    let mut call = channel.open::<_, RangeResponse>("etcdserverpb.KV/Range").await.unwrap();
    call.send(&folder("many"));
    call.await_head().await.unwrap();
    let (mut socket, mut answer) = (TcpStream::connect(address).await.unwrap(), vec![0; 12]);
    let body = r#"{"key":"bWFueS8=","range_end":"bWFueTA="}"#;
    let head = format!("POST /v3/kv/range HTTP/1.1\r\nHost: {address}\r\nConnection: close");
    let request = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    socket.write_all(request.as_bytes()).await.unwrap();
    soon(socket.read_exact(&mut answer)).await.unwrap();

    let revision = write(&channel, put("later", "")).await;
    channel.call::<Done>(COMPACT, &CompactionRequest { revision }).await.unwrap();
    assert_status(soon(call.next()).await, 11, "compacted");
    soon(socket.read_to_end(&mut answer)).await.unwrap();
    assert!(answer.starts_with(b"HTTP/1.1 200") && !answer.ends_with(b"\r\n0\r\n\r\n"));
}
