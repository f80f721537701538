use prost::Message;
use pulsetree::{Access, Grants, KeySet};

use pulsetree_testbed::real::grpc::frame;

use crate::support::*;

const DENIED: &str = "etcdserver: permission denied";

/// A new call fails this test until it has a line here.
#[tokio::test]
async fn every_call_has_a_rule_and_refuses_strangers_and_users_without_permission() {
    let (cluster, peers) = five().await;
    let lease = grant(&peers[0], 600).await.unwrap();
    write(&peers[0], PutRequest { lease, ..put("secret/a", "hidden") }).await;
    let credential =
        cluster.peers[0].operator().add_user("nobody", &Grants::new().write("own/")).await.unwrap();
    let (stranger, user) = (&peers[4], peers[4].with("token", &credential));
    let (name, key) = (bytes("secret"), bytes("secret/a"));
    let leader = Some(LeaderKey { name: name.clone(), key: key.clone(), rev: 1, lease });
    for path in pulsetree::etcd_paths() {
        let (is_allowed, request) = match path.split_once('/').unwrap().1 {
            "Authenticate" | "Check" => continue,
            "Watch" if path.starts_with("grpc.health") => continue,
            "Status" | "MemberList" | "AuthStatus" | "LeaseGrant" => (true, Vec::new()),
            "Range" | "RangeStream" => {
                (false, RangeRequest { count_only: true, ..folder("secret") }.encode_to_vec())
            }
            "Put" => (false, put(&key, "").encode_to_vec()),
            "DeleteRange" => (false, erase(get(&key)).encode_to_vec()),
            "Txn" => (
                false,
                message!(TxnRequest {
                    failure: ops([Op::RequestTxn(txn([Op::RequestRange(get(&key))]))])
                })
                .encode_to_vec(),
            ),
            "Compact" => (false, message!(CompactionRequest { revision: 1 }).encode_to_vec()),
            "Watch" => (
                false,
                WatchRequest { request: Some(Verb::CreateRequest(watch(get(&key), 1))) }
                    .encode_to_vec(),
            ),
            "LeaseRevoke" | "LeaseKeepAlive" => (false, Lease { id: lease }.encode_to_vec()),
            "LeaseTimeToLive" => {
                (false, LeaseTimeToLiveRequest { id: lease, keys: true }.encode_to_vec())
            }
            "Lock" | "Campaign" | "Leader" | "Observe" => {
                (false, LeaderRequest { name: name.clone() }.encode_to_vec())
            }
            "Unlock" => (false, UnlockRequest { key: key.clone() }.encode_to_vec()),
            "Proclaim" | "Resign" => {
                (false, ResignRequest { leader: leader.clone() }.encode_to_vec())
            }
            "Alarm" => (false, message!(AlarmRequest { action: 2 }).encode_to_vec()),
            "LeaseLeases"
            | "Defragment"
            | "Hash"
            | "HashKV"
            | "MoveLeader"
            | "Snapshot"
            | "AuthEnable"
            | "AuthDisable"
            | "UserAdd"
            | "UserGet"
            | "UserList"
            | "UserDelete"
            | "UserChangePassword"
            | "UserGrantRole"
            | "UserRevokeRole"
            | "RoleAdd"
            | "RoleGet"
            | "RoleList"
            | "RoleDelete"
            | "RoleGrantPermission"
            | "RoleRevokePermission" => (false, Vec::new()),
            other => panic!("{other} has no rule"),
        };
        if path.ends_with("/Watch") {
            let mut stream = user.watch().await.unwrap();
            stream.send(&WatchRequest::decode(&request[..]).unwrap());
            assert!(hear(&mut stream).await.cancel_reason.ends_with(DENIED));
            assert_status(stranger.watch().await.unwrap().next().await, 3, "user name is empty");
            continue;
        }
        let call = async |channel: &Channel| {
            soon(channel.call_raw::<Empty>(path, frame(&request))).await.map_err(|it| (path, it))
        };
        let outcome = call(&user).await;
        assert_eq!(outcome.is_ok(), is_allowed, "{path}");
        assert!(
            is_allowed
                || matches!(&outcome, Err((_, Failure::Status(7, message))) if message == DENIED),
            "{outcome:?}"
        );
        assert_status(call(stranger).await.map_err(|(_, it)| it), 3, "user name is empty");
    }
}

#[tokio::test]
async fn what_a_write_replaced_needs_reading_and_one_watcher_ends_without_the_others() {
    let (cluster, peers) = five().await;
    let root = cluster.peers[0].operator();
    let grants = Grants::new()
        .permission(KeySet::Prefix(b"drop/".into()), Access::Write)
        .write("a/")
        .write("b/");
    let user = peers[3].with("token", &root.add_user("ann", &grants).await.unwrap());
    write(&user, put("drop/a", "hidden")).await;
    assert_status(user.put(PutRequest { prev_kv: true, ..put("drop/a", "") }).await, 7, DENIED);
    assert_status(
        user.delete(DeleteRangeRequest { prev_kv: true, ..erase(folder("drop")) }).await,
        7,
        DENIED,
    );

    let mut stream = watching(&user, watch(folder("a"), 0)).await;
    stream.ask(Verb::CreateRequest(watch(folder("b"), 0)));
    let kept = hear(&mut stream).await.watch_id;
    root.change_user("ann", &Grants::new(), &Grants::new().write("a/")).await.unwrap();
    root.put("a/1", "unseen").await.unwrap();
    root.put("b/1", "seen").await.unwrap();
    let (ended, event) = (hear(&mut stream).await, hear(&mut stream).await);
    assert!(
        ended.canceled && ended.cancel_reason.ends_with(DENIED) && ended.events.is_empty(),
        "{ended:?}"
    );
    assert_eq!((event.watch_id, event.events.len()), (kept, 1));
    root.remove_user("ann").await.unwrap();
    assert_status(soon(stream.next()).await, 16, "invalid auth token");
}
