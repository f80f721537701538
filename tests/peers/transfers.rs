//! The main job: guarded transfers between accounts in different slots, through kills.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pulsetree::{Client, Comparison, ErrorKind, Guard, Item, Op, OpResult, Range, Txn};

use crate::support::*;

const ACCOUNTS: usize = 40;
const OPENING: i64 = 100;

/// What each transfer's client was told, by receipt: its revision, or that it was not done.
type Told = Arc<Mutex<BTreeMap<String, Option<u64>>>>;

fn account(index: usize) -> String {
    format!("account/{index:02}")
}

fn balance(item: &Item) -> i64 {
    std::str::from_utf8(&item.value).unwrap().parse().unwrap()
}

/// Moves 1 between two accounts and leaves a receipt that says which.
async fn transfer(client: Client, id: String, told: Told) -> bool {
    let from = fastrand::usize(..ACCOUNTS);
    let to = (from + fastrand::usize(1..ACCOUNTS)) % ACCOUNTS;
    let read =
        client.txn(&Txn::new().then(Op::get(account(from))).then(Op::get(account(to)))).await;
    let Ok([OpResult::Get(Some(payer)), OpResult::Get(Some(payee))]) =
        read.as_ref().map(|read| &read.results[..])
    else {
        assert!(read.is_err(), "{read:?}");
        tokio::time::sleep(Duration::from_millis(10)).await;
        return false;
    };
    let receipt = format!("receipt/{{{}}}/{id}", account(from));
    let txn = Txn::new()
        .when(Guard::mod_revision(&payer.key, Comparison::Equal, payer.mod_revision))
        .when(Guard::mod_revision(&payee.key, Comparison::Equal, payee.mod_revision))
        .then(Op::put(&payer.key, (balance(payer) - 1).to_string()))
        .then(Op::put(&payee.key, (balance(payee) + 1).to_string()))
        .then(Op::put(&receipt, format!("{from} {to}")));
    let revision = match client.txn(&txn).await {
        Ok(response) => response.succeeded.then_some(response.revision),
        Err(error) if error.kind() == ErrorKind::Unknown => return false,
        Err(_) => None,
    };
    told.lock().unwrap().insert(receipt, revision);
    revision.is_some()
}

async fn audit(client: Client, opened: u64) -> bool {
    match client.range(&Range::prefix("account/")).await {
        // A local read may be from before the accounts were opened.
        Ok(page) if page.revision < opened => assert_eq!(page.items, []),
        Ok(page) => assert_eq!(
            page.items.iter().map(balance).sum::<i64>(),
            OPENING * ACCOUNTS as i64,
            "half a transfer"
        ),
        Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
    }
    false
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_through_five_peers_survive_killing_the_root_and_then_everyone() {
    let mut cluster = cluster(5).await;
    let opening = (0..ACCOUNTS).map(|index| Op::put(account(index), OPENING.to_string()));
    let opened = cluster.client().txn(&opening.fold(Txn::new(), Txn::then)).await.unwrap().revision;
    cluster.settle().await;
    let (mut load, told) = (Load::default(), Told::default());
    for (index, peer) in cluster.peers.iter().cycle().take(10).enumerate() {
        let (client, told) = (peer.client(), told.clone());
        load.spawn(move |turn| transfer(client.clone(), format!("{index}-{turn}"), told.clone()));
    }
    for (peer, consistency) in cluster
        .peers
        .iter()
        .zip([pulsetree::Consistency::Local, Default::default()].into_iter().cycle())
    {
        let client = peer.client().with_consistency(consistency);
        load.spawn(move |_| audit(client.clone(), opened));
    }

    load.advance(400).await;
    let (mut paxos, mut one_phase) = (0, 0);
    for peer in &cluster.peers {
        let counters = peer.client().status().await.unwrap().counters;
        assert!(counters.paxos_commits > 0, "{} led none", peer.name);
        (paxos, one_phase) =
            (paxos + counters.paxos_commits, one_phase + counters.one_phase_commits);
    }
    assert!(paxos > one_phase, "{paxos} by Paxos Commit, {one_phase} in one phase");

    let root = cluster.client().status().await.unwrap().root.unwrap();
    let root = cluster.peers.iter().position(|peer| peer.name == root).unwrap();
    cluster.peers[root].kill();
    let killed = Instant::now();
    eventually("a transfer commits", async || {
        transfer(cluster.client(), format!("probe-{}", fastrand::u64(..)), told.clone())
            .await
            .then_some(())
    })
    .await;
    let pause = killed.elapsed();
    println!("{paxos} by Paxos Commit, {one_phase} in one phase; commits resumed after {pause:?}");
    assert!(pause < Duration::from_secs(3));
    load.advance(200).await;

    cluster.peers.iter_mut().for_each(Peer::kill);
    cluster.peers.iter_mut().for_each(Peer::start);
    load.advance(200).await;
    load.finish().await;
    cluster.settle().await;

    let told = told.lock().unwrap().clone();
    for peer in &cluster.peers {
        let all = items(&peer.client(), "").await;
        let (accounts, receipts) = all.split_at(ACCOUNTS);
        let revisions: BTreeMap<_, _> =
            receipts.iter().map(|item| (item.key.as_slice(), item.mod_revision)).collect();
        for (receipt, revision) in &told {
            assert_eq!(
                revisions.get(receipt.as_bytes()),
                revision.as_ref(),
                "{receipt} at {}",
                peer.name
            );
        }
        let mut expected = [OPENING; ACCOUNTS];
        for receipt in receipts {
            let (from, to) = std::str::from_utf8(&receipt.value).unwrap().split_once(' ').unwrap();
            expected[from.parse::<usize>().unwrap()] -= 1;
            expected[to.parse::<usize>().unwrap()] += 1;
        }
        assert_eq!(accounts.iter().map(balance).collect::<Vec<_>>(), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_the_origin_in_mid_commit_frees_its_keys() {
    let mut cluster = cluster(5).await;
    let keys = || (0..ACCOUNTS).map(account);
    // A kill lands in mid-commit only most of the time, so repeat it until one has.
    for _ in 0..20 {
        let origin = (cluster.root().await + 1) % 5;
        let mut load = Load::default();
        for _ in 0..16 {
            let client = cluster.peers[origin].client();
            load.spawn(move |_| {
                let [from, to] = [(); 2].map(|()| account(fastrand::usize(..ACCOUNTS)));
                let (client, txn) =
                    (client.clone(), Txn::new().then(Op::add(from, -1)).then(Op::add(to, 1)));
                async move { client.txn(&txn).await.is_ok() }
            });
        }
        load.advance(100).await;
        cluster.peers[origin].kill();
        let killed = Instant::now();
        let touch = keys().map(|key| Op::add(key, 0)).fold(Txn::new(), Txn::then);
        let results = cluster.client().txn(&touch).await.unwrap().results;
        let pause = killed.elapsed();
        assert!(pause < Duration::from_secs(3));
        let values = results
            .iter()
            .map(|result| if let OpResult::Add { value, .. } = result { *value } else { panic!() });
        assert_eq!(values.sum::<i64>(), 0);
        load.finish().await;
        let statuses = cluster.settle().await;
        if statuses
            .iter()
            .any(|status| status.counters.takeovers + status.counters.resolved_by_log > 0)
        {
            return println!("the keys were free after {pause:?}");
        }
        cluster.peers[origin].start();
    }
    panic!("no kill landed in mid-commit");
}
