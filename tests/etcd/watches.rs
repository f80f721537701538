use std::collections::BTreeMap;

use crate::support::*;

#[tokio::test]
async fn a_large_revision_comes_whole_or_in_fragments_with_nothing_between() {
    let (_cluster, peers) = five().await;
    fill(&peers[0], 3000, 3000).await;
    let start = revision(peers[1].range(get("a")).await.unwrap().header) + 1;
    let request = WatchCreateRequest { prev_kv: true, ..watch(folder("many"), start) };
    let mut stream = watching(&peers[1], request.clone()).await;
    for _ in 0..2 {
        stream.ask(Verb::CreateRequest(WatchCreateRequest { fragment: true, ..request.clone() }));
        assert!(hear(&mut stream).await.created);
    }
    peers[2].delete(erase(folder("many"))).await.unwrap();
    let mut counts = BTreeMap::new();
    for _ in 0..3 {
        let mut parts = vec![hear(&mut stream).await];
        while parts.last().unwrap().fragment {
            parts.push(hear(&mut stream).await);
        }
        assert!(parts.iter().all(|part| part.watch_id == parts[0].watch_id));
        let events = parts.iter().flat_map(|part| &part.events);
        assert!(
            events.map(|event| event.prev_kv.as_ref().unwrap().key.clone()).eq((0..3000).map(nth))
        );
        counts.insert(parts[0].watch_id, parts.len());
    }
    assert!(counts[&0] == 1 && counts[&1] > 5 && counts[&2] > 5, "{counts:?}");
}

#[tokio::test]
async fn progress_neither_overtakes_events_nor_falls_behind_them() {
    let (_cluster, peers) = five().await;
    fill(&peers[0], 3000, 3000).await;
    let latest = revision(peers[1].range(get("a")).await.unwrap().header);
    let mut stream = peers[1].watch().await.unwrap();
    for request in [watch(folder("many"), 1), watch(get("busy"), 0), watch(get("busy"), i64::MAX)] {
        stream.ask(Verb::CreateRequest(request));
    }
    let writer = peers[2].clone();
    let writing = tokio::spawn(async move {
        for _ in 0..100_000 {
            write(&writer, put("busy", "")).await;
        }
    });
    // What each watcher has been told that it has had.
    let (mut reached, mut old_events, mut notices) = ([0; 2], 0, 0);
    stream.ask(Verb::ProgressRequest(Empty {}));
    while notices < 50 {
        let response = hear(&mut stream).await;
        let (id, through) = (response.watch_id, revision(response.header));
        if response.created {
            continue;
        }
        assert!(id < 2, "a watcher that starts in the future heard {response:?}");
        for (_, reached) in (0..).zip(&mut reached).filter(|(own, _)| id == *own || id == -1) {
            let mut revisions =
                response.events.iter().map(|event| event.kv.as_ref().unwrap().mod_revision);
            assert!(through >= *reached && revisions.all(|it| *reached < it && it <= through));
            *reached = through;
        }
        old_events += if id == 0 { response.events.len() } else { 0 };
        if response.events.is_empty() && id < 1 {
            assert!(old_events == 3000 && through >= latest);
            notices += 1;
            if notices == 25 {
                stream.ask(Verb::CancelRequest(WatchCancelRequest { watch_id: 2 }));
                while !hear(&mut stream).await.canceled {}
            }
            stream.ask(Verb::ProgressRequest(Empty {}));
        }
    }
    writing.abort();
}

#[tokio::test]
async fn a_quiet_watcher_hears_of_progress_and_an_old_one_of_compaction() {
    let (_cluster, peers) = five().await;
    let request = WatchCreateRequest {
        progress_notify: true,
        watch_id: 7,
        filters: vec![0],
        ..watch(get("a"), 0)
    };
    let mut stream = watching(&peers[0], request).await;
    stream.close();
    let (first, second) =
        (write(&peers[0], put("a", "1")).await, write(&peers[0], put("a", "2")).await);
    eventually("a notice covers the writes", async || {
        let notice = hear(&mut stream).await;
        assert!(notice.watch_id == 7 && notice.events.is_empty());
        (revision(notice.header) >= second).then_some(())
    })
    .await;

    peers[1].call::<Done>(COMPACT, &CompactionRequest { revision: second }).await.unwrap();
    let ended = hear(&mut watching(&peers[1], watch(get("a"), first)).await).await;
    assert_eq!((ended.canceled, ended.compact_revision), (true, second));
    let kept = hear(&mut watching(&peers[1], watch(get("a"), second)).await).await;
    assert_eq!(kept.events[0].kv.as_ref().unwrap().value, "2");
}

#[tokio::test]
async fn a_watcher_that_is_not_read_holds_nobody_up_and_misses_nothing() {
    let (_cluster, peers) = five().await;
    let mut slow = watching(&peers[0], watch(folder("many"), 0)).await;
    let mut quick = watching(&peers[0], watch(get("done"), 0)).await;
    fill(&peers[0], 200, 100_000).await;
    write(&peers[0], put("done", "")).await;
    assert_eq!(hear(&mut quick).await.events.len(), 1);
    let mut keys = Vec::new();
    while keys.len() < 200 {
        keys.extend(hear(&mut slow).await.events.into_iter().map(|event| event.kv.unwrap().key));
    }
    assert!(keys.into_iter().eq((0..200).map(nth)));
}

#[tokio::test]
async fn streams_end_without_a_leader_if_they_require_one_and_when_the_peer_stops() {
    let (mut cluster, peers) = five().await;
    let demanding = peers[0].with("hasleader", "true");
    let mut strict = watching(&demanding, watch(get("a"), 0)).await;
    let mut lenient = watching(&peers[0], watch(get("a"), 0)).await;
    let mut renewals = peers[0].open::<Lease, LeaseResponse>(KEEP_ALIVE).await.unwrap();
    for peer in &mut cluster.peers[2..] {
        peer.kill();
    }
    assert_status(soon(strict.next()).await, 14, "etcdserver: no leader");
    assert_status(demanding.watch().await.unwrap().next().await, 14, "etcdserver: no leader");
    assert_status(peers[0].put(put("a", "lost")).await, 14, "etcdserver: no leader");

    for peer in &mut cluster.peers[2..] {
        peer.start();
    }
    cluster.await_steady().await;
    write(&peers[1], put("a", "back")).await;
    assert_eq!(hear(&mut lenient).await.events[0].kv.as_ref().unwrap().value, "back");
    cluster.peers[0].signal(rustix::process::Signal::TERM);
    assert_status(soon(lenient.next()).await, 14, "etcdserver: server stopped");
    assert_status(soon(renewals.next()).await, 14, "etcdserver: server stopped");
}

#[tokio::test]
async fn a_call_that_requires_a_leader_waits_while_a_peer_that_has_just_started_finds_it() {
    let (mut cluster, _) = five().await;
    // With one away, the others cannot all greet it, so it keeps to itself for a while.
    cluster.peers[4].kill();
    cluster.peers[3].kill();
    cluster.peers[3].start();
    let began = std::time::Instant::now();
    let demanding = connect(&cluster.peers[3]).await.with("hasleader", "true");
    let created = eventually("it has opened its files", async || {
        let mut stream = demanding.watch().await.unwrap();
        stream.ask(Verb::CreateRequest(watch(get("a"), 0)));
        let answer = soon(stream.next()).await;
        let is_starting = matches!(&answer, Err(Failure::Status(_, it)) if it.contains("starting"));
        (!is_starting).then_some(answer)
    });
    match created.await {
        Ok(response) => assert!(response.unwrap().created),
        refused => assert!(began.elapsed().as_secs() >= 3, "{refused:?}"),
    }
}
