use std::io::Write;

use prost::Message;
use pulsetree_testbed::real::grpc::frame;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

async fn ask<A: Message + Default>(
    channel: &Channel,
    method: &str,
    question: impl Message,
) -> Result<A, Failure> {
    channel.call(&format!("etcdserverpb.Maintenance/{method}"), &question).await
}

async fn status(channel: &Channel) -> StatusResponse {
    ask(channel, "Status", Empty {}).await.unwrap()
}

#[tokio::test]
async fn a_snapshot_is_a_backup_and_all_peers_have_one_hash() {
    let (cluster, peers) = five().await;
    fill(&peers[0], 3000, 2000).await;
    let lease = grant(&peers[0], 600).await.unwrap();
    let revision = write(&peers[0], PutRequest { lease, ..put("leased", "1") }).await;
    let mut stream = peers[1].open("etcdserverpb.Maintenance/Snapshot").await.unwrap();
    stream.send(&Empty {});
    let mut parts: Vec<SnapshotResponse> = vec![stream.next().await.unwrap().unwrap()];
    write(&peers[0], put(nth(2999), "too late")).await;
    while let Some(part) = stream.next().await.unwrap() {
        assert!(parts.last().unwrap().remaining_bytes > 0);
        parts.push(part);
    }
    assert_eq!(parts.last().unwrap().remaining_bytes, 0);
    let file = cluster.path().join("snapshot");
    std::fs::write(&file, parts.into_iter().flat_map(|it| it.blob).collect::<Vec<_>>()).unwrap();
    let mut restored = Cluster::empty(BINARY);
    let data = restored.add(&[]).data.clone();
    let mut restore = restored.command(["restore", "--name", "peer0", "--data"]);
    assert!(restore.args([data, file]).output().unwrap().status.success());
    restored.peers[0].start();
    restored.await_steady().await;

    let hash = async |channel: &Channel, revision| {
        ask::<HashKvResponse>(channel, "HashKV", HashKvRequest { revision }).await.map(|it| it.hash)
    };
    let saved = hash(&connect(&restored.peers[0]).await, 0).await;
    for peer in &peers {
        assert_eq!(hash(peer, revision).await, saved);
    }
    let current = async || hash(&peers[0], 0).await.ok().filter(|it| Ok(*it) != saved);
    let current = eventually("the last write shows", current).await;
    assert_eq!(ask::<HashResponse>(&peers[0], "Hash", Empty {}).await.unwrap().hash, current);
    assert_status(hash(&peers[0], i64::MAX).await, 11, "future");
    assert_eq!(restored.client().lease(pulsetree::LeaseId(lease)).await.unwrap().ttl, 600);
}

#[tokio::test]
async fn the_leader_moves_and_a_dead_peer_stays_in_the_member_list() {
    let (mut cluster, peers) = five().await;
    let root = cluster.root().await;
    let (next, dead) = ((root + 1) % 5, (root + 2) % 5);
    let id = async |peer: usize| status(&peers[peer]).await.header.unwrap().member_id;
    let (next_id, dead_id) = (id(next).await, id(dead).await);
    let lead = async |at: usize, target_id| {
        ask::<Done>(&peers[at], "MoveLeader", MoveLeaderRequest { target_id }).await
    };
    assert_status(lead(next, next_id).await, 9, "etcdserver: not leader");
    assert_status(lead(root, 7).await, 9, "etcdserver: bad leader transferee");
    lead(root, next_id).await.unwrap();
    assert_eq!(status(&peers[next]).await.leader, next_id);

    cluster.peers[dead].kill();
    let is_missed = async || {
        let status = cluster.peers[next].client().status().await.ok()?;
        status.peers.iter().any(|peer| !peer.connected).then_some(())
    };
    eventually("the peer is missed", is_missed).await;
    assert_status(lead(next, dead_id).await, 9, "etcdserver: bad leader transferee");
    let list = peers[root].call("etcdserverpb.Cluster/MemberList", &Empty {}).await;
    let list: MemberListResponse = list.unwrap();
    for peer in &cluster.peers {
        let member = list.members.iter().find(|member| member.name == peer.name).unwrap();
        assert_eq!(member.client_ur_ls, [format!("http://{}", peer.api)]);
    }
}

#[tokio::test]
async fn sizes_and_alarms_follow_the_disk() {
    let limits =
        ["--disk-max", "64MiB", "--disk-reserve", "32MiB", "--advertise-api", "https://a.test"];
    let cluster = Cluster::start(BINARY, &[&limits]).await;
    let peer = connect(&cluster.peers[0]).await;
    let list: MemberListResponse =
        peer.call("etcdserverpb.Cluster/MemberList", &Empty {}).await.unwrap();
    assert_eq!(list.members[0].client_ur_ls, ["https://a.test"]);
    let empty = status(&peer).await;
    assert!(0 < empty.db_size_in_use && empty.db_size_in_use <= empty.db_size, "{empty:?}");
    assert!((31 << 20..33 << 20).contains(&empty.db_size_quota), "{empty:?}");

    let alarms = async |action, member_id| {
        let request = AlarmRequest { action, member_id, alarm: 0 };
        ask::<AlarmResponse>(&peer, "Alarm", request).await.map(|it| it.alarms)
    };
    assert_eq!(alarms(0, 0).await, Ok(Vec::new()));
    let is_refused =
        async || peer.put(put(nth(fastrand::usize(..1000)), vec![1; 1 << 20])).await.err();
    assert_status(
        Err::<(), _>(eventually("the disk is full", is_refused).await),
        8,
        "space exceeded",
    );
    let member_id = empty.header.unwrap().member_id;
    assert_eq!(alarms(0, 0).await, Ok(vec![AlarmMember { member_id, alarm: 1 }]));
    assert_status(alarms(2, member_id).await, 9, "ends by itself");
    assert!(status(&peer).await.db_size > 30 << 20);

    peer.delete(erase(folder("many"))).await.unwrap();
    cluster.client().compact(None).await.unwrap();
    eventually("the space is given back", async || {
        ask::<Done>(&peer, "Defragment", Empty {}).await.unwrap();
        (status(&peer).await.db_size < 20 << 20 && alarms(0, 0).await.unwrap().is_empty())
            .then_some(())
    })
    .await;
    assert_eq!(alarms(2, member_id).await, Ok(Vec::new()));
}

#[tokio::test]
async fn bursts_of_small_frames_compression_and_health_checks_are_taken() {
    let cluster = Cluster::start(BINARY, &[&[]]).await;
    let peer = connect(&cluster.peers[0]).await;
    let id = grant(&peer, 600).await.unwrap();
    let mut streams = Vec::new();
    for _ in 0..3 {
        streams.push(peer.open::<Lease, LeaseResponse>(KEEP_ALIVE).await.unwrap());
    }
    // The answers are not read meanwhile, so the peer cannot take the requests as they come.
    for _ in 0..40_000 {
        for stream in &mut streams {
            stream.send(&Lease { id });
        }
    }
    let renew = async |mut stream: Stream<Lease, LeaseResponse>| {
        for _ in 0..40_000 {
            assert_eq!(stream.next().await.unwrap().unwrap().ttl, 600);
        }
    };
    soon(streams.into_iter().map(renew).collect::<tokio::task::JoinSet<_>>().join_all()).await;

    let squeezed = async |value_bytes| {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(&put("a", vec![7; value_bytes]).encode_to_vec()).unwrap();
        let body = [&[1], &frame(&gzip.finish().unwrap())[1..]].concat();
        let channel = peer.with("grpc-encoding", "gzip");
        channel.call_raw::<PutResponse>("etcdserverpb.KV/Put", body.into()).await
    };
    squeezed(100_000).await.unwrap();
    assert_status(squeezed(20 << 20).await, 3, "too large");
    assert_eq!(peer.range(get("a")).await.unwrap().kvs[0].value, vec![7; 100_000]);

    let check = async |service: &str| {
        let request = HealthCheckRequest { service: service.to_owned() };
        peer.call::<HealthCheckResponse>("grpc.health.v1.Health/Check", &request).await
    };
    assert_eq!(check("").await.unwrap().status, 1);
    assert_status(check("other").await, 5, "unknown service");
    let mut changes = peer.open("grpc.health.v1.Health/Watch").await.unwrap();
    changes.send(&HealthCheckRequest::default());
    assert_eq!(changes.next().await, Ok(Some(HealthCheckResponse { status: 1 })));
}

#[tokio::test]
async fn without_a_majority_a_peer_is_alive_but_not_ready() {
    let mut cluster = Cluster::start(BINARY, &[&[], &[]]).await;
    let address = cluster.peers[0].api.clone();
    let probe = async |path: &str| {
        let (mut socket, mut answer) = (TcpStream::connect(&address).await.unwrap(), String::new());
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        soon(socket.read_to_string(&mut answer)).await.unwrap();
        answer[9..12].parse::<u16>().unwrap()
    };
    assert_eq!(probe("/readyz").await, 200);
    cluster.peers[1].kill();
    for (path, status) in [
        ("/readyz", 503),
        ("/livez", 200),
        ("/readyz?exclude=linearizable_read", 200),
        ("/health?serializable=true", 200),
        ("/livez/nonsense", 404),
    ] {
        assert_eq!(probe(path).await, status, "{path}");
    }
}
