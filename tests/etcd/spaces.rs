//! etcd's clients cannot name a space, and get the home of their user.

use crate::support::*;

/// The space `shop` is on the last three peers, and is the home of `till`. Returns that user's credential.
async fn with_shop(peers: usize) -> (Cluster, String) {
    let cluster = Cluster::start(BINARY, &vec![[].as_slice(); peers]).await;
    let names = Vec::from_iter((peers - 3..peers).map(|it| format!("peer{it}"))).join(",");
    administer(&cluster, &["space", "create", "shop", "--peers", &names]);
    let credential =
        administer(&cluster, &["user", "add", "till", "--space", "shop", "--write", ""]);
    (cluster, credential)
}

async fn log_in(channel: &Channel, credential: &str) -> Result<Channel, Failure> {
    let request = AuthenticateRequest { name: "till".into(), password: credential.into() };
    let answer: AuthenticateResponse =
        channel.call("etcdserverpb.Auth/Authenticate", &request).await?;
    Ok(channel.with("token", &answer.token))
}

#[tokio::test]
async fn a_client_stays_in_its_space_at_any_peer_and_never_falls_into_default() {
    let (cluster, credential) = with_shop(4).await;
    administer(&cluster, &["auth", "disable"]);
    let mut tills = Vec::new();
    for peer in &cluster.peers[..2] {
        let till = log_in(&connect(peer).await, &credential).await.unwrap();
        let (lease, key) = (grant(&till, 600).await.unwrap(), &peer.name);
        let mut stream = watching(&till, watch(get(key), 0)).await;
        write(&till, PutRequest { lease, ..put(key, "1") }).await;
        assert_eq!(hear(&mut stream).await.events.len(), 1);
        assert!(peer.operator().space("shop").get(key).await.unwrap().is_some());
        tills.push(till);
    }
    administer(&cluster, &["user", "remove", "till"]);
    for till in tills {
        assert_status(till.put(put("late", "")).await, 16, "invalid auth token");
    }
    assert_eq!(cluster.client().range(&pulsetree::Range::prefix("")).await.unwrap().items, []);
}

/// The Go client signs in anew for each stream, with that stream's options.
#[tokio::test]
async fn a_client_that_requires_a_leader_signs_in_at_a_site_that_is_cut_off() {
    let (mut cluster, credential) = with_shop(6).await;
    let channel = connect(&cluster.peers[5]).await.with("hasleader", "true");
    log_in(&channel, &credential).await.unwrap();
    cluster.peers[..3].iter_mut().for_each(Peer::kill);
    let is_cut_off =
        async || cluster.peers[5].operator().status().await.ok().filter(|it| !it.primary);
    eventually("the cluster has no majority", is_cut_off).await;
    write(&log_in(&channel, &credential).await.unwrap(), put("stock", "1")).await;
}
