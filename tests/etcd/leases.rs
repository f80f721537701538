use crate::support::*;

#[tokio::test]
async fn a_lease_lasts_while_it_is_renewed_and_then_its_keys_go_at_one_revision() {
    let (_cluster, peers) = five().await;
    let lease = grant(&peers[0], 5).await.unwrap();
    // This one is granted later and for longer, so its end shows that the other has outlived its time.
    let timer = grant(&peers[0], 6).await.unwrap();
    let leased = |key, lease| Op::RequestPut(PutRequest { lease, ..put(key, "") });
    let puts = txn([leased("k/1", lease), leased("k/2", lease), leased("k/timer", timer)]);
    let start = revision(peers[1].txn(puts).await.unwrap().header) + 1;
    let mut stream = watching(&peers[2], watch(folder("k"), start)).await;
    let mut renewals = peers[3].open::<Lease, LeaseResponse>(KEEP_ALIVE).await.unwrap();
    eventually("the other lease ends", async || {
        for id in [lease, 404] {
            renewals.send(&Lease { id });
        }
        for expected in [(lease, 5), (404, 0)] {
            assert_eq!(renewals.next().await.unwrap().map(|it| (it.id, it.ttl)), Some(expected));
        }
        (peers[4].range(get("k/timer")).await.unwrap().count == 0).then_some(())
    })
    .await;
    let ask = async || {
        let request = LeaseTimeToLiveRequest { id: lease, keys: true };
        peers[4].call::<LeaseTimeToLiveResponse>(TIME_TO_LIVE, &request).await.unwrap()
    };
    let left = ask().await;
    assert_eq!((left.granted_ttl, left.keys), (5, vec![bytes("k/1"), bytes("k/2")]));
    renewals.close();
    assert_eq!(renewals.next().await, Ok(None));

    assert_eq!(hear(&mut stream).await.events.len(), 1);
    let gone: Vec<_> = hear(&mut stream)
        .await
        .events
        .into_iter()
        .map(|it| (it.r#type, it.kv.unwrap().mod_revision))
        .collect();
    assert_eq!(gone, [(1, gone[0].1); 2]);
    assert_eq!(ask().await.ttl, -1);
    assert_status(peers[0].call::<Done>(REVOKE, &Lease { id: lease }).await, 5, "lease not found");
}
