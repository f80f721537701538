use crate::gateway::post;
use crate::support::*;

const AUTHENTICATE: &str = "etcdserverpb.Auth/Authenticate";
pub const PASSWORD: &str = "the-first-api-token";

/// Makes a peer ask for `PASSWORD` from its next start on. Returns the token's file.
pub fn protect(peer: &mut Peer) -> std::path::PathBuf {
    let file = peer.data.with_extension("token");
    std::fs::write(&file, PASSWORD).unwrap();
    peer.arguments.extend(["--api-token-file".to_owned(), file.display().to_string()]);
    file
}

#[tokio::test]
async fn the_api_token_is_the_password_and_replacing_it_ends_streams() {
    let (mut cluster, peers) = five().await;
    let peer = &mut cluster.peers[4];
    peer.stop().await;
    let file = protect(peer);
    peer.start();
    let guest = connect(peer).await;
    let login = async |password: &str| {
        let request = AuthenticateRequest { name: "anybody".into(), password: password.into() };
        guest.call::<AuthenticateResponse>(AUTHENTICATE, &request).await
    };
    let token = eventually("the peer serves", async || login(PASSWORD).await.ok()).await.token;
    assert_status(login("wrong").await, 3, "etcdserver: authentication failed");
    assert_status(login(&"x".repeat(9000)).await, 3, "too large");
    assert_status(guest.put(put("a", "")).await, 3, "etcdserver: user name is empty");
    assert_status(guest.watch().await.unwrap().next().await, 3, "etcdserver: user name is empty");
    assert_status(
        guest.with("token", "wrong").range(get("a")).await,
        16,
        "etcdserver: invalid auth token",
    );
    assert_eq!(
        post(peer, "/v3/kv/range", r#"{"key":"YQ=="}"#).await.1["error"],
        "etcdserver: user name is empty"
    );
    assert_eq!(post(peer, "/v3/../v1/txn", "{}").await.0, 400);

    let user = guest.with("token", &token);
    let mut stream = watching(&user, watch(get("a"), 0)).await;
    write(&peers[0], put("a", "open")).await;
    assert_eq!(hear(&mut stream).await.events.len(), 1);
    std::fs::write(file, "the-second-api-token").unwrap();
    peer.signal(rustix::process::Signal::HUP);
    eventually("the token is replaced", async || login("the-second-api-token").await.ok()).await;
    write(&peers[0], put("a", "secret")).await;
    assert_status(soon(stream.next()).await, 16, "etcdserver: invalid auth token");
}

#[tokio::test]
async fn the_member_list_has_the_urls_that_are_known_and_the_status_names_the_root() {
    let mut arguments = [[].as_slice(); 5];
    arguments[1] = &["--member-url", "peer0=https://first.example:7401/,gone=http://gone.example"];
    let cluster = Cluster::start(BINARY, &arguments).await;
    let (root, channel) = (cluster.root().await, connect(&cluster.peers[1]).await);
    let request = MemberListRequest { linearizable: true };
    let mut members = channel
        .call::<MemberListResponse>("etcdserverpb.Cluster/MemberList", &request)
        .await
        .unwrap()
        .members;
    members.sort_by_key(|member| member.name.clone());
    let urls: Vec<_> = members.iter().map(|member| member.client_ur_ls.join(" ")).collect();
    let announced = cluster.peers[1..].iter().map(|peer| format!("http://{}", peer.api));
    assert_eq!(
        urls,
        Vec::from_iter(["https://first.example:7401".to_owned()].into_iter().chain(announced))
    );
    let status: StatusResponse =
        channel.call("etcdserverpb.Maintenance/Status", &Empty {}).await.unwrap();
    assert_eq!(
        (status.leader, status.header.unwrap().member_id),
        (members[root].id, members[1].id)
    );
    assert!(status.errors.is_empty() && status.raft_term > 0);
}
